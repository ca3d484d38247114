//! The query methods, beyond their agreement on the contract's cases.

use serde_json::{Value, json};

use crate::support::*;

/// A hold with one of everything.
pub struct Harbour {
    pub fake: Fake,
    pub muster: Muster,
    pub owner: String,
    pub hold: String,
    /// Matches the team's glob.
    pub alice: String,
    /// Matches the glob too, and has a grant by DID, but is barred.
    pub bob: String,
    /// Has a grant to write until 2999, and a grant to read that ends sooner.
    pub carol: String,
    /// Has written herself a grant.
    pub mallory: String,
}

impl Harbour {
    pub async fn new() -> Self {
        let fake = Fake::start().await;
        let [alice, bob, carol, mallory] =
            ["alice.corp.test", "bob.corp.test", "carol.test", "mallory.test"]
                .map(|handle| fake.account(handle));
        let (owner, hold) = fake.owner("owner.test", &[]);
        let crew = [
            ("team", json!({"memberPattern": ["*.corp.test", "!bot*"], "role": "write"})),
            ("bob", rule(&bob)),
            (
                "carol",
                json!({"hold": hold, "member": carol, "role": "write", "expiresAt": "2999-01-01T00:00:00Z"}),
            ),
            (
                "carol2",
                json!({"hold": hold, "member": carol, "role": "read", "expiresAt": "2998-01-01T00:00:00Z"}),
            ),
            (
                "old",
                json!({"member": mallory, "role": "write", "expiresAt": "2020-01-01T00:00:00Z"}),
            ),
            ("typo", json!({"member": "mallory.test", "role": "write"})),
        ];
        let bar = json!({"member": bob, "reason": "=1+1 \u{1b}[31m\u{9b}é,\"x\"\n"});
        let records = crew
            .map(|(key, record)| (format!("{CREW}/{key}"), Some(record)))
            .into_iter()
            .chain([(format!("{BARRED}/bob"), Some(bar))]);
        drop(fake.repo(&owner, |repo| repo.commit(records)));
        drop(fake.repo(&mallory, |repo| {
            repo.put(
                &format!("{CREW}/me"),
                json!({"hold": hold, "member": mallory, "role": "admin"}),
            )
        }));
        let muster = Muster::serve(fake.flags("--relay"), &[]).await;
        Self { fake, muster, owner, hold, alice, bob, carol, mallory }
    }
}

/// Gives a line for each item, with the text of the fields at `pointers`. A record shows as its key.
pub fn rows(items: &Value, pointers: &[&str]) -> Vec<String> {
    let text = |value: &Value| match value.as_str() {
        Some(uri) if uri.starts_with("at://") => uri.rsplit('/').next().unwrap().to_owned(),
        other => other.map_or(value.to_string(), String::from),
    };
    let row = |item: &Value| {
        pointers
            .iter()
            .filter_map(|pointer| item.pointer(pointer))
            .map(text)
            .collect::<Vec<_>>()
            .join(" ")
    };
    items.as_array().unwrap().iter().map(row).collect()
}

#[tokio::test]
async fn explain_shows_what_matched_what_nearly_did_and_what_would_change_it() {
    let Harbour { fake, muster, hold, bob, carol, mallory, .. } = &Harbour::new().await;
    let bot = fake.account("bot.corp.test");
    let faker = fake.account("ceo.corp.test");
    fake.world().disowned.push("ceo.corp.test".into());
    for (who, expected) in [
        (bob, &["decides bob", "matches bob", "matches team"][..]),
        (carol, &["decides carol", "other-action carol2"]),
        (mallory, &["decides old", "faulty typo", "ignored me"]),
        (&bot, &["excepted team"]),
        (&faker, &["unverified team"]),
    ] {
        let explained = muster.ok("explain", &[("hold", hold), ("subject", who)]).await;
        assert_eq!(rows(&explained["rules"], &["/outcome", "/rule/uri"]), expected, "{who}");
        assert!(explained["identity"]["checkedAt"].is_string(), "{explained}");
        assert_eq!(
            explained["identity"]["handleStatus"],
            if *who == faker { "refuted" } else { "verified" }
        );
    }

    let explained = muster.ok("explain", &[("hold", hold), ("subject", bob)]).await;
    assert_eq!(
        explained["wouldChange"][0],
        format!("Deleting the matching bars ({BARRED}/bob) would make it allowed: member.")
    );
}

#[tokio::test]
async fn problems_have_their_kind_cause_and_fix() {
    let Harbour { muster, owner, hold, .. } = &Harbour::new().await;
    let own = ["shadowed bob", "shadowed carol2", "expired old", "faulty typo"];
    for (params, foreign) in
        [(vec![("hold", hold.as_str())], true), (vec![("repo", owner)], false), (vec![], true)]
    {
        let problems = muster.pages("listProblems", &params, "problems").await;
        let mut found = rows(&problems, &["/kind", "/rule/uri"]);
        found.sort_by_key(|row| row == "ignored me");
        assert_eq!(
            found,
            own.into_iter().chain(foreign.then_some("ignored me")).collect::<Vec<_>>()
        );
        assert!(
            rows(&problems, &["/cause", "/fix"]).iter().any(
                |row| row.contains("is not a DID, so it has no effect write the account's DID")
            )
        );
    }
}

#[tokio::test]
async fn a_list_with_a_pattern_never_looks_complete_and_an_unknown_hold_never_empty() {
    let Harbour { fake, muster, owner, hold, carol, .. } = &Harbour::new().await;
    let list = muster.ok("listMembers", &[("hold", hold)]).await;
    assert_eq!(
        rows(&list["members"], &["/did", "/reason"]),
        [format!("{owner} owner"), format!("{carol} member")]
    );
    assert_eq!(
        (rows(&list["patterns"], &["/memberPattern/1"]), rows(&list["bars"], &["/uri"])),
        (vec!["!bot*".into()], vec!["bob".into()])
    );
    assert_eq!(list["complete"], false);
    assert_eq!(
        muster.ok("listMembers", &[("hold", hold), ("action", "admin")]).await["complete"],
        true
    );

    for method in ["listMembers", "listRules", "listProblems", "history"] {
        let (status, body) = muster.query(method, &[("hold", "did:web:nobody.test")]).await;
        assert_eq!((status, &body["error"]), (400, &json!("UnknownHold")), "{method}");
    }

    fake.emit(Event::account(owner, Some("takendown")));
    muster.becomes(hold, carol, "hold-inactive").await;
    let list = muster.ok("listMembers", &[("hold", hold), ("action", "admin")]).await;
    assert_eq!((&list["closed"], &list["complete"]), (&json!("hold-inactive"), &json!(false)));
}

#[tokio::test]
async fn later_pages_come_from_the_first_pages_position() {
    let Harbour { fake, muster, owner, hold, alice, .. } = &Harbour::new().await;
    let all = muster.pages("listRules", &[("hold", hold)], "rules").await;
    let first = muster.ok("listRules", &[("hold", hold), ("limit", "3")]).await;
    fake.emit(fake.repo(owner, |repo| {
        repo.commit([(format!("{CREW}/team"), None), (format!("{CREW}/zed"), Some(rule(alice)))])
    }));
    muster.becomes(hold, alice, "member").await;

    let rest = muster
        .ok("listRules", &[("hold", hold), ("cursor", first["cursor"].as_str().unwrap())])
        .await;
    assert_eq!((&rest["seq"], &rest["cursor"]), (&first["seq"], &Value::Null));
    assert_eq!(
        [rows(&first["rules"], &["/uri"]), rows(&rest["rules"], &["/uri"])].concat(),
        rows(&all, &["/uri"])
    );
    assert_eq!(muster.query("listRules", &[("hold", hold), ("cursor", "nonsense")]).await.0, 400);
}

#[tokio::test]
async fn simulate_names_who_would_gain_and_lose_and_changes_nothing() {
    let Harbour { muster, owner, hold, alice, bob, carol, mallory, .. } = &Harbour::new().await;
    assert_eq!(muster.reason(hold, alice).await, "pattern");
    let simulate = async |mut body: Value| {
        body["hold"] = json!(hold);
        let (status, result) = muster.call("/xrpc/io.atcr.acl.simulate", &body).await;
        assert_eq!(status, 200, "{result}");

        let who = |field: &str| rows(&result[field], &["/did", "/actions", "/after"]);
        (
            who("gains"),
            who("losses"),
            result["complete"] == true,
            rows(&result["problems"], &["/kind"]),
        )
    };
    let both = |who: &str, reason: &str| format!(r#"{who} ["read","write"] {reason}"#);
    assert_eq!(
        simulate(json!({"remove": [format!("at://{owner}/{BARRED}/bob")]})).await,
        (vec![both(bob, "member")], vec![], true, vec![])
    );

    let bar = json!({"add": [{"record": {"$type": BARRED, "memberPattern": "*a*"}}]});
    assert_eq!(
        simulate(bar).await,
        (vec![], vec![both(carol, "barred"), both(alice, "barred")], false, vec![])
    );

    let spoil = json!({"add": [{"collection": CREW, "rkey": "carol", "record": {"member": carol, "role": "pirate"}}], "subjects": [mallory]});
    assert_eq!(
        simulate(spoil).await,
        (vec![], vec![format!(r#"{carol} ["write"] no-grant"#)], true, vec!["faulty".into()])
    );
    assert_eq!(
        muster
            .call(
                "/xrpc/io.atcr.acl.simulate",
                &json!({"hold": hold, "remove": [format!("{CREW}/absent")]})
            )
            .await
            .0,
        400
    );
    assert_eq!(
        (muster.reason(hold, alice).await, muster.reason(hold, bob).await),
        ("pattern".into(), "barred".into())
    );
}

#[tokio::test]
async fn a_thousand_checks_share_one_position() {
    let Harbour { muster, hold, alice, .. } = &Harbour::new().await;
    let mut checks: Vec<_> =
        (0..999).map(|n| json!({"hold": hold, "subject": format!("did:key:z{n}")})).collect();
    checks.push(json!({"hold": hold, "subject": alice}));

    // A machine too slow to look them all up in time says so, and carries on.
    let body = until(async || {
        match muster.call("/xrpc/io.atcr.acl.checkMany", &json!({"checks": checks})).await {
            (200, body) => Ok(body),
            (_, error) => Err(error.to_string()),
        }
    });
    let body = body.await;
    assert!(
        rows(&body["results"], &["/seq"])
            .iter()
            .all(|seq| seq.parse().ok() == body["seq"].as_u64())
    );
    assert_eq!(body["results"][999]["reason"], "pattern");

    checks.push(json!({"hold": hold}));
    for (checks, expected) in [
        (json!(checks), "over 1000"),
        (json!([{"hold": hold}, {"hold": hold, "acton": "admin"}]), "`checks[1]`"),
    ] {
        let (status, error) =
            muster.call("/xrpc/io.atcr.acl.checkMany", &json!({"checks": checks})).await;
        assert!(status == 400 && error["message"].as_str().unwrap().contains(expected), "{error}");
    }
}

#[tokio::test]
async fn an_incomplete_item_of_an_authzen_batch_is_denied_and_the_others_are_decided() {
    let Harbour { muster, hold, alice, .. } = &Harbour::new().await;
    let resource = json!({"type": "hold", "id": hold});
    let request = json!({
        "subject": {"type": "account", "id": alice},
        "action": {"name": "write"},
        "evaluations": [{"resource": resource}, {}, {"resource": {"type": "hold"}}, {"resource": resource}],
    });

    let (status, body) = muster.call("/access/v1/evaluations", &request).await;
    assert_eq!(status, 200, "{body}");
    assert_eq!(
        rows(&body["evaluations"], &["/decision", "/context/error/status"]),
        ["true", "false 400", "false 400", "true"]
    );
}

#[tokio::test]
async fn authzen_follows_its_standard_at_the_edges() {
    let Harbour { muster, hold, alice, bob, .. } = &Harbour::new().await;
    let subject = |id: &str| json!({"subject": {"type": "account", "id": id, "properties": {}}});
    let mut request = json!({"resource": {"type": "hold", "id": hold}, "action": {"name": "write"}, "unknown": 1});
    request["evaluations"] =
        json!([subject(alice), subject("not a DID"), subject(bob), subject(alice)]);
    for (semantic, expected) in [
        ("execute_all", &["true pattern", "false 400", "false barred", "true pattern"][..]),
        ("deny_on_first_deny", &["true pattern", "false 400"]),
        ("permit_on_first_permit", &["true pattern"]),
    ] {
        request["options"] = json!({"evaluations_semantic": semantic});
        let (_, body) = muster.call("/access/v1/evaluations", &request).await;
        assert_eq!(
            rows(&body["evaluations"], &["/decision", "/context/reason", "/context/error/status"]),
            expected
        );
    }

    request["evaluations"] = json!([]);
    let missing = muster
        .post("/access/v1/evaluations")
        .header("x-request-id", "r1")
        .json(&request)
        .send()
        .await
        .unwrap();
    assert_eq!(
        (missing.status().as_u16(), missing.headers()["x-request-id"].to_str().unwrap()),
        (400, "r1")
    );

    request["subject"] = json!({"type": "group", "id": alice});
    assert_eq!(muster.call("/access/v1/evaluations", &request).await.1["decision"], false);
}

#[tokio::test]
async fn authzens_metadata_names_its_endpoints() {
    let Harbour { muster, .. } = &Harbour::new().await;
    let metadata: Value = muster
        .get("/.well-known/authzen-configuration")
        .send()
        .await
        .unwrap()
        .json()
        .await
        .unwrap();
    assert_eq!(metadata["policy_decision_point"], muster.url);
    assert_eq!(
        metadata["access_evaluation_endpoint"],
        format!("{}/access/v1/evaluation", muster.url)
    );
}

#[tokio::test]
async fn a_write_is_seen_at_once_with_its_min_rev_every_time() {
    let net = Testnet::start(&[]).await;
    let muster = Muster::serve(net.flags(), &[]).await;
    let owner = net.account("skipper.test").await;
    let alice = net.account("alice.test").await;
    let hold = team(&owner.did);
    for n in 0..200 {
        let (role, expected) = [("write", "member"), ("read", "no-grant")][n % 2];
        let rev = net
            .put(&owner, CREW, "a", json!({"hold": hold, "member": alice.did, "role": role}))
            .await;
        let answer =
            muster.ok("check", &[("hold", &hold), ("subject", &alice.did), ("minRev", &rev)]).await;
        assert_eq!(answer["reason"], expected, "write {n}");
    }
}

#[tokio::test]
async fn min_rev_asks_the_pds_for_a_withheld_commit_and_gives_up_on_one_that_never_comes() {
    let Harbour { fake, muster, owner, hold, alice, .. } = &Harbour::new().await;
    drop(fake.repo(owner, |repo| repo.put(&format!("{BARRED}/a"), rule(alice))));
    let rev = fake.repo(owner, |repo| repo.rev());
    assert_eq!(
        muster.ok("check", &[("hold", hold), ("subject", alice), ("minRev", &rev)]).await["reason"],
        "barred"
    );

    let (status, error) =
        muster.query("check", &[("hold", hold), ("minRev", "7777777777777")]).await;
    assert_eq!((status, &error["error"]), (503, &json!("NotCaughtUp")));
}

#[tokio::test]
async fn another_program_can_embed_muster() {
    let fake = Fake::start().await;
    let alice = fake.account("alice.test");
    let (owner, hold) = fake.owner("owner.test", &["alice.*"]);
    let folder = tempfile::tempdir().unwrap();
    let url = fake.url.parse::<muster::ServiceUrl>().unwrap();
    let mut config = muster::Config::new(folder.path());
    assert!(muster::Muster::start(config.clone()).await.is_err_and(|error| !error.is_temporary()));

    config.relay = vec![url.clone()];
    config.plc = Some(url.clone());
    config.handle_resolver = Some(url);
    let hold = hold.parse().unwrap();
    let subject = alice.parse().unwrap();

    let embedded = muster::Muster::start(config.clone()).await.unwrap();
    embedded.ready().await.unwrap();
    assert_eq!(
        embedded.check(&hold, Some(&subject), muster::Action::Write).await.unwrap().reason,
        muster::Reason::Pattern
    );

    fake.put(&owner, BARRED, "a", rule(&alice));
    embedded.reach(&hold, fake.repo(&owner, |repo| repo.rev()).parse().unwrap()).await.unwrap();
    embedded.stop().await.unwrap();
    let embedded = muster::Muster::start(config).await.unwrap();
    assert!(!embedded.check(&hold, Some(&subject), muster::Action::Write).await.unwrap().allowed);
}

#[tokio::test]
async fn a_first_page_lists_only_accounts_that_it_has_looked_up() {
    let fake = Fake::start().await;
    let crew =
        ["bad1", "bad2", "bad3", "bad4", "good"].map(|name| fake.account(&format!("{name}.test")));
    let (owner, hold) = fake.owner("owner.test", &crew.each_ref().map(String::as_str));
    drop(fake.repo(&owner, |repo| repo.put(&format!("{BARRED}/b"), rule("bad*"))));
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;

    let first = muster.ok("listMembers", &[("hold", &hold), ("limit", "4")]).await;
    assert_eq!(rows(&first["members"], &["/did"]), [owner.as_str()]);
    let cursor = first["cursor"].as_str().unwrap();
    let rest = muster.ok("listMembers", &[("hold", &hold), ("cursor", cursor)]).await;
    assert_eq!(rows(&rest["members"], &["/degraded"]), ["true"; 3]);
    assert_eq!(muster.query("listRules", &[("hold", &hold), ("cursor", cursor)]).await.0, 400);

    // A named account's takedown is a fact even though no check has asked about it.
    let mut watcher = muster.watch(&[]).await;
    fake.repo(&crew[4], |repo| repo.inactive = Some("takendown"));
    fake.emit(Event::account(&crew[4], Some("takendown")));
    let seq =
        watcher.until(|event| event["kind"] == "account").await.pop().unwrap()["seq"].to_string();
    assert_eq!(
        muster.ok("check", &[("hold", &hold), ("subject", &crew[4]), ("at", &seq)]).await["reason"],
        "account-inactive"
    );
}

#[tokio::test]
async fn a_record_that_alone_makes_a_hold_known_matters_to_everyone() {
    let fake = Fake::start().await;
    let (owner, _) = fake.owner("owner.test", &["did:key:ann", "did:key:bob"]);
    let hold = format!("at://{owner}/io.atcr.hold/other");
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;

    for method in ["listProblems", "history", "exportAudit"] {
        assert_eq!(muster.query(method, &[("hold", &hold)]).await.1["error"], "UnknownHold");
    }

    fake.put(&owner, CREW, "only", json!({"hold": hold, "member": "did:key:ann", "role": "read"}));
    muster.becomes(&hold, "did:key:bob", "member").await;
    assert_eq!(muster.ok("listProblems", &[("hold", &hold)]).await["problems"], json!([]));

    let public =
        json!({"hold": hold, "add": [{"record": {"$type": "io.atcr.hold", "public": true}}]});
    let (_, what_if) = muster.call("/xrpc/io.atcr.acl.simulate", &public).await;
    assert_eq!(
        (rows(&what_if["gains"], &["/did", "/after"]), &what_if["complete"]),
        (vec!["public".into()], &json!(false))
    );

    let mut watcher = muster.watch(&[("hold", &hold), ("subject", "did:key:bob")]).await;
    fake.emit(fake.repo(&owner, |repo| repo.delete(&format!("{CREW}/only"))));
    watcher.until(|event| event["rules"][0]["op"] == "delete").await;
    assert_eq!(muster.reason(&hold, "did:key:bob").await, "unknown-hold");
}
