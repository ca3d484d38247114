//! What muster publishes about its formats, against what it really sends.

use std::process::Command;

use serde_json::{Value, json};

use crate::{cli::run, groups::Fleet, queries::Harbour, support::*};

async fn check(input: Value) -> (i32, String, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, input.to_string()).unwrap();
    run(Command::new("node")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/schemas.mjs"))
        .arg(file.path()))
    .await
}

pub async fn lines_fit(lines: &[Value]) {
    let (code, _, error) = check(json!({"lines": lines})).await;
    assert_eq!(code, 0, "{error}");
}

#[tokio::test]
async fn every_route_and_export_fits_its_lexicon_and_schema() {
    let Harbour { fake, muster, owner, hold, alice, bob, .. } = &Harbour::new().await;
    fake.put(owner, CREW, "alice", json!({"member": alice, "role": "admin"}));
    fake.emit(Event::account(owner, Some("takendown")));
    muster.becomes(hold, bob, "hold-inactive").await;
    fake.emit(Event::account(owner, None));
    muster.becomes(hold, alice, "member").await;
    let (rev, now) =
        (fake.repo(owner, |repo| repo.rev()), muster.metric("log_seq").await.to_string());
    let question = json!({"hold": hold, "subject": bob, "action": "write"});
    let evaluation = json!({"subject": {"type": "account", "id": alice}, "resource": {"type": "hold", "id": hold}, "action": {"name": "write"}});
    let what_if = json!({"hold": hold, "add": [{"collection": BARRED, "rkey": "x", "record": {"member": "alice.corp.test"}}], "remove": [format!("{BARRED}/bob")], "subjects": [bob], "at": now});
    let with = |base: &Value, more: Value| {
        Value::from_iter(
            base.as_object().unwrap().clone().into_iter().chain(more.as_object().unwrap().clone()),
        )
    };
    let page = json!({"at": now, "limit": "3", "cursor": ""});

    let mut calls = vec![
        ("/access/v1/evaluation".to_owned(), json!({}), evaluation.clone()),
        ("/access/v1/evaluation".into(), json!({}), json!({"subject": 1})),
        (
            "/access/v1/evaluations".into(),
            json!({}),
            with(&evaluation, json!({"evaluations": [{}, {"action": {"name": "fly"}}]})),
        ),
    ];
    calls.extend(
        ["/.well-known/authzen-configuration", "/healthz", "/readyz", "/metrics"]
            .map(|path| (path.into(), json!({}), Value::Null)),
    );
    let queries = [
        ("check", with(&question, json!({"minRev": rev, "minSeq": now}))),
        ("check", json!({"hold": hold, "at": now})),
        ("check", json!({"hold": "nonsense"})),
        ("explain", with(&question, json!({"minRev": rev, "minSeq": now}))),
        ("explain", json!({"hold": hold, "subject": alice, "at": now})),
        ("listRules", with(&page, json!({"hold": hold}))),
        ("listRules", json!({"hold": hold})),
        ("listRules", json!({"hold": hold, "only": "patterns", "q": "corp"})),
        ("listHolds", json!({"q": "owner"})),
        ("getStatus", json!({})),
        ("getBackup", json!({"proof": "unneeded"})),
        ("listDecisions", with(&page, json!({"hold": hold, "subject": bob, "allowed": "false"}))),
        ("listDecisions", json!({})),
        ("listMembers", with(&page, json!({"hold": hold, "action": "write"}))),
        ("listMembers", json!({"hold": hold})),
        ("listHolds", with(&page, json!({"subject": alice, "action": "write"}))),
        ("listProblems", with(&page, json!({"hold": hold}))),
        ("listProblems", json!({"repo": owner})),
        ("history", with(&page, with(&question, json!({"since": "1"})))),
        ("history", json!({"hold": hold})),
        ("diff", json!({"hold": hold, "from": "1", "to": now})),
        ("resolveHandle", json!({"handle": "alice.corp.test", "at": now})),
        ("getHead", json!({"at": now})),
        (
            "exportAudit",
            json!({"trail": "changes", "format": "jsonl", "hold": hold, "subject": bob, "since": "1", "until": now}),
        ),
        ("exportAudit", json!({})),
        ("exportAudit", json!({"trail": "decisions"})),
    ];
    let xrpc = |method: &str| format!("/xrpc/io.atcr.acl.{method}");
    calls.extend(queries.map(|(method, params)| (xrpc(method), params, Value::Null)));
    calls.extend(
        [
            ("checkMany", json!({"checks": [question], "at": now, "minSeq": 1})),
            ("simulate", what_if),
        ]
        .map(|(method, body)| (xrpc(method), json!({}), body)),
    );

    let key = muster.call(&xrpc("createKey"), &json!({"did": alice})).await.1["key"]["id"].take();
    calls.push((
        xrpc("createKey"),
        json!({}),
        json!({"did": alice, "name": "ci", "expiresAt": "2999-01-01T00:00:00Z"}),
    ));
    calls.extend([
        (xrpc("revokeKey"), json!({}), json!({"id": key})),
        (xrpc("listKeys"), json!({}), Value::Null),
    ]);

    let (mut exchanges, mut lines) = (Vec::new(), Vec::new());
    // A node of a cluster has more to say, and more still once another has died.
    let nats = Nats::start(1).await;
    let (node, mut dead) =
        (nats.node("a", fake.flags("--relay")).await, nats.node("b", fake.flags("--relay")).await);
    node.check(hold, "").await;
    node.export("decisions").await;
    dead.kill();
    let of_node = [
        ("/readyz".into(), json!({})),
        (xrpc("getStatus"), json!({})),
        (xrpc("listDecisions"), json!({})),
        (xrpc("exportAudit"), json!({})),
        (xrpc("exportAudit"), json!({"trail": "decisions"})),
    ];
    let fleet = Fleet::new().await;
    let grouped = Muster::serve(fleet.fake.flags("--relay"), &[]).await;
    grouped.becomes(&fleet.hold, &fleet.alice, "pattern").await;
    let (hold_alone, with_alice) =
        (json!({"hold": fleet.hold}), json!({"hold": fleet.hold, "subject": fleet.alice}));
    let of_groups = [
        ("explain", with_alice.clone()),
        ("history", with_alice),
        ("listMembers", hold_alone.clone()),
        ("diff", with(&hold_alone, json!({"from": "1"}))),
        ("listHolds", json!({"subject": fleet.alice})),
        ("listDecisions", json!({})),
        ("exportAudit", json!({"trail": "decisions"})),
    ];
    let of_groups =
        of_groups.map(|(method, params)| (&grouped, (xrpc(method), params, Value::Null)));
    let of_node = of_node.map(|(path, params)| (&node, (path, params, Value::Null)));
    for (muster, (path, params, body)) in
        calls.into_iter().map(|call| (muster, call)).chain(of_node).chain(of_groups)
    {
        let request = if body.is_null() {
            muster.get(&path).query(&params)
        } else {
            muster.post(&path).json(&body)
        };
        let response = request.send().await.unwrap();
        let (status, text) = (response.status().as_u16(), response.text().await.unwrap());
        if path.ends_with("exportAudit") {
            lines.extend(text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
        }
        let response = serde_json::from_str(&text).unwrap_or(Value::Null);
        exchanges.push(json!({"path": path, "params": params, "body": body, "status": status, "response": response}));
    }
    let mut watcher = muster.watch(&[("hold", hold), ("subject", alice), ("cursor", "0")]).await;
    let events = watcher.until(|event| event["active"] == true).await;
    exchanges.push(json!({"path": xrpc("watch"), "params": {"hold": 1, "subject": 1, "cursor": 1}, "status": 200, "response": events}));

    let validate = async |exchanges: &[Value]| {
        let records = [
            with(&rule("*.test"), json!({"$type": CREW})),
            with(&rule(alice), json!({"$type": BARRED})),
            json!({"$type": "io.atcr.hold.trustList", "pds": ["https://pds.test"]}),
            json!({"$type": "io.atcr.hold.space", "space": format!("at:space/{owner}/a.b.c/k"), "hold": hold, "allowedApps": ["https://app.test/c.json"]}),
        ];
        check(json!({"exchanges": exchanges, "records": records, "lines": lines})).await
    };
    let (code, _, error) = validate(&exchanges).await;
    assert_eq!(code, 0, "{error}");
    exchanges[0]["response"]["surprise"] = true.into();
    assert_eq!(validate(&exchanges).await.0, 1);
}
