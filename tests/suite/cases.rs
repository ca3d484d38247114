//! `decision-cases.json`, with its records in the reference PDS.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::support::*;

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn list(value: &Value) -> &Vec<Value> {
    value.as_array().unwrap()
}

/// The directory lies about the people whose documents no honest PDS would write.
async fn people(net: &Testnet, plc: &Fake, people: &Value) -> BTreeMap<String, Account> {
    let mut accounts = BTreeMap::new();
    for (name, person) in people.as_object().unwrap() {
        let honest = person["handle"].as_str().filter(|_| person["verified"] != false);
        let account = net.account(honest.unwrap_or(&format!("real-{name}.test"))).await;
        let path = format!("/{}", account.did);
        if honest.is_none() {
            let mut document: Value =
                client().get(net.plc.clone() + &path).send().await.unwrap().json().await.unwrap();
            document["alsoKnownAs"] =
                person["handle"].as_str().iter().map(|handle| format!("at://{handle}")).collect();
            plc.reply(&path, Reply::Body(document.to_string().into()));
        }
        if person["document"] == "unavailable" {
            plc.reply(&path, Reply::Status(503));
        }
        accounts.insert(name.clone(), account);
    }
    accounts
}

async fn assert_every_api_agrees(muster: &Muster, case: &Value) {
    let questions = list(&case["checks"])
        .iter()
        .map(|it| json!({"hold": it["hold"], "subject": it["subject"], "action": it["action"]}));
    let (_, many) = muster
        .call("/xrpc/io.atcr.acl.checkMany", &json!({"checks": questions.collect::<Vec<_>>()}))
        .await;
    let all_holds = muster.pages("listHolds", &[], "holds").await;
    for (check, in_many) in list(&case["checks"]).iter().zip(list(&many["results"])) {
        let context = format!("{}: {check}", case["name"]);
        let params = ["hold", "subject", "action"]
            .map(|name| (name, check[name].as_str().unwrap_or_default()));
        let [hold, subject, action] = params;
        let evaluation = json!({
            "subject": {"type": "account", "id": check["subject"].as_str().unwrap_or("anonymous")},
            "resource": {"type": "hold", "id": hold.1},
            "action": {"name": action.1},
        });
        let from_authzen = |it: &Value| json!({"allowed": it["decision"], "reason": it["context"]["reason"], "rule": it["context"]["rule"]});
        let answers = [
            muster.ok("check", &params).await,
            muster.ok("check", &[hold, subject, action, ("at", &many["seq"].to_string())]).await,
            muster.ok("explain", &params).await,
            from_authzen(&muster.call("/access/v1/evaluation", &evaluation).await.1),
            from_authzen(
                &muster
                    .call("/access/v1/evaluations", &json!({"evaluations": [evaluation]}))
                    .await
                    .1["evaluations"][0],
            ),
            in_many.clone(),
        ];
        for answer in &answers {
            let found = (&answer["allowed"], &answer["reason"], &answer["rule"]);
            assert_eq!(found, (&check["allowed"], &check["reason"], &in_many["rule"]), "{context}");
        }

        let has = |items: &Value, field: &str, value: &Value| {
            list(items).iter().any(|item| item[field] == *value)
        };
        let reason = text(&check["reason"]);
        let rule = &in_many["rule"];
        assert_eq!(has(&all_holds, "hold", &check["hold"]), reason != "unknown-hold", "{context}");

        if !subject.1.is_empty() {
            let holds = muster.pages("listHolds", &[subject, action], "holds").await;
            assert_eq!(has(&holds, "hold", &check["hold"]), check["allowed"], "{context}");
        }
        let (status, members) = muster.query("listMembers", &[hold, action]).await;
        assert_eq!(status == 400, reason == "unknown-hold", "{context}");

        if status == 400 {
            continue;
        }
        let listed = has(&members["members"], "did", &check["subject"]);
        let agrees = match reason {
            "owner" | "member" => listed,
            "pattern" => has(&members["patterns"], "uri", rule) && members["complete"] == false,
            "public" => members["public"] == true && members["complete"] == false,
            "barred" => !listed && has(&members["bars"], "uri", rule),
            _ => !listed,
        };
        assert!(agrees, "{context}: {members}");
        assert!(
            rule.is_null() || has(&muster.pages("listRules", &[hold], "rules").await, "uri", rule),
            "{context}"
        );
    }
    assert_eq!(list(&many["results"]).len(), list(&case["checks"]).len());
}

#[tokio::test]
async fn every_case_passes_through_every_api_live_and_by_backfill() {
    let file: Value = serde_json::from_str(include_str!("../decision-cases.json")).unwrap();
    let net = Testnet::start(&[]).await;
    let plc = Fake::start().await;
    plc.world().plc = Some(net.plc.clone());
    let mut accounts = people(&net, &plc, &file["people"]).await;
    let flags = vec![
        format!("--pds={}", net.pds),
        format!("--plc={}", plc.url),
        format!("--handle-resolver={}", net.pds),
    ];
    let live = Muster::serve(flags.clone(), &["--poll-interval=1h"]).await;

    let mut cases = Vec::new();
    for (number, case) in list(&file["cases"]).iter().enumerate() {
        let mut filled = case.to_string();
        for name in ["owner", "hold", "other"] {
            let writes = list(&case["records"]).iter().any(|record| record["repo"] == name);
            if writes || filled.contains(&format!("${name}")) {
                accounts.insert(name.into(), net.account(&format!("{name}-{number}.test")).await);
            }
        }

        for (name, account) in &accounts {
            filled = filled.replace(&format!("${name}"), &account.did);
        }

        let case: Value = serde_json::from_str(&filled).unwrap();
        for record in list(&case["records"]) {
            // A probe record has the repo read first, so that the case's record comes as a frame.
            let repo = &accounts[text(&record["repo"])];
            let probe = format!("at://{}/io.atcr.hold/probe", repo.did);
            if live.reason(&probe, "").await == "unknown-hold" {
                net.put(repo, "io.atcr.hold", "probe", json!({})).await;
                live.becomes(&probe, "", "no-grant").await;
                live.follows(&probe).await;
            }

            let (collection, key) = text(&record["path"]).split_once('/').unwrap();
            live.applies(net.put(repo, collection, key, record["value"].clone())).await;
        }
        cases.push(case);
    }

    // A look-up is logged behind every commit above, so its answer shows that they are in effect.
    let (last, hold) = net.owner("latecomer.test").await;
    net.put(&last, CREW, "all", rule("*")).await;
    live.becomes(&hold, "did:plc:nobody", "pattern").await;

    let backfilled = Muster::serve(flags, &[]).await;
    assert_eq!(backfilled.metric("\"applied\"").await, 0);
    for muster in [&live, &backfilled] {
        for case in &cases {
            assert_every_api_agrees(muster, case).await;
        }
    }
    assert_eq!(cases.len(), 21);
}
