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

/// The fields of both objects.
fn with(base: &Value, more: Value) -> Value {
    let mut fields = base.as_object().unwrap().clone();
    fields.extend(more.as_object().unwrap().clone());
    fields.into()
}

fn xrpc(method: &str) -> String {
    format!("/xrpc/io.atcr.acl.{method}")
}

/// Requests with their responses, and the lines of exports, for the schemas to judge.
#[derive(Default)]
struct Transcript {
    exchanges: Vec<Value>,
    lines: Vec<Value>,
}

impl Transcript {
    /// Sends a GET if `body` is null, and otherwise a POST.
    async fn send(&mut self, muster: &Muster, path: &str, params: Value, body: Value) {
        let request = if body.is_null() {
            muster.get(path).query(&params)
        } else {
            muster.post(path).json(&body)
        };
        let response = request.send().await.unwrap();
        let status = response.status().as_u16();
        let text = response.text().await.unwrap();

        if path.ends_with("exportAudit") {
            self.lines
                .extend(text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
        }
        let response = serde_json::from_str(&text).unwrap_or(Value::Null);
        self.exchanges.push(json!({"path": path, "params": params, "body": body, "status": status, "response": response}));
    }

    async fn query(&mut self, muster: &Muster, method: &str, params: Value) {
        self.send(muster, &xrpc(method), params, Value::Null).await;
    }

    async fn post(&mut self, muster: &Muster, path: &str, body: Value) {
        self.send(muster, path, json!({}), body).await;
    }

    async fn add_authzen_and_health(&mut self, harbour: &Harbour) {
        let Harbour { muster, hold, alice, .. } = harbour;
        let evaluation = json!({"subject": {"type": "account", "id": alice}, "resource": {"type": "hold", "id": hold}, "action": {"name": "write"}});
        let batch = with(&evaluation, json!({"evaluations": [{}, {"action": {"name": "fly"}}]}));
        self.post(muster, "/access/v1/evaluation", evaluation).await;
        self.post(muster, "/access/v1/evaluation", json!({"subject": 1})).await;
        self.post(muster, "/access/v1/evaluations", batch).await;

        for path in ["/.well-known/authzen-configuration", "/healthz", "/readyz", "/metrics"] {
            self.send(muster, path, json!({}), Value::Null).await;
        }
    }

    async fn add_queries(&mut self, harbour: &Harbour) {
        let Harbour { fake, muster, owner, hold, alice, bob, .. } = harbour;
        let rev = fake.repo(owner, |repo| repo.rev());
        let now = muster.metric("log_seq").await.to_string();
        let question = json!({"hold": hold, "subject": bob, "action": "write"});
        let page = json!({"at": now, "limit": "3", "cursor": ""});
        let digest = format!("sha256:{}", "0".repeat(64));
        let calls = json!({"entry": "query", "method": "check", "credential": "api-key", "tokenName": "ci", "digest": digest, "repository": "team/app"});

        for (method, params) in [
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
            (
                "listDecisions",
                with(&page, json!({"hold": hold, "subject": bob, "allowed": "false"})),
            ),
            ("listDecisions", json!({})),
            ("listDecisions", calls.clone()),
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
            ("exportAudit", with(&calls, json!({"trail": "decisions"}))),
        ] {
            self.query(muster, method, params).await;
        }

        let checks = json!({"checks": [question], "at": now, "minSeq": 1});
        self.post(muster, &xrpc("checkMany"), checks).await;
        let what_if = json!({"hold": hold, "add": [{"collection": BARRED, "rkey": "x", "record": {"member": "alice.corp.test"}}], "remove": [format!("{BARRED}/bob")], "subjects": [bob], "at": now});
        self.post(muster, &xrpc("simulate"), what_if).await;
    }

    async fn add_keys(&mut self, harbour: &Harbour, older_key: &Value) {
        let Harbour { muster, alice, .. } = harbour;
        let named = json!({"did": alice, "name": "ci", "expiresAt": "2999-01-01T00:00:00Z"});
        self.post(muster, &xrpc("createKey"), named).await;
        self.post(muster, &xrpc("revokeKey"), json!({"id": older_key["id"]})).await;
        self.query(muster, "listKeys", json!({})).await;
    }

    async fn add_tokens(&mut self, muster: &Muster) {
        let terms = json!({"name": "ci", "scopes": ["check"], "expiresAt": "2999-01-01T00:00:00Z"});
        self.post(muster, &xrpc("createToken"), terms).await;
        let id = self.exchanges.last().unwrap()["response"]["id"].clone();
        self.post(muster, &xrpc("revokeToken"), json!({"id": id})).await;
        self.query(muster, "listTokens", json!({})).await;
        self.query(muster, "exportAudit", json!({})).await;
    }

    async fn add_watch(&mut self, harbour: &Harbour) {
        let Harbour { muster, hold, alice, .. } = harbour;
        let mut watcher =
            muster.watch(&[("hold", hold), ("subject", alice), ("cursor", "0")]).await;
        let events = watcher.until(|event| event["active"] == true).await;
        self.exchanges.push(json!({"path": xrpc("watch"), "params": {"hold": 1, "subject": 1, "cursor": 1}, "status": 200, "response": events}));
    }

    /// A node of a cluster has more to say, and more still once another node has died.
    async fn add_cluster_node(&mut self, harbour: &Harbour) {
        let nats = Nats::start(1).await;
        let node = nats.node("a", harbour.fake.flags("--relay")).await;
        let mut dead = nats.node("b", harbour.fake.flags("--relay")).await;
        node.check(&harbour.hold, "").await;
        node.export("decisions").await;
        dead.kill();

        self.send(&node, "/readyz", json!({}), Value::Null).await;
        for method in ["getStatus", "listDecisions", "exportAudit"] {
            self.query(&node, method, json!({})).await;
        }
        self.query(&node, "exportAudit", json!({"trail": "decisions"})).await;
    }

    async fn add_groups(&mut self) {
        let Fleet { fake, hold, alice, .. } = &Fleet::new().await;
        let muster = Muster::serve(fake.flags("--relay"), &[]).await;
        muster.becomes(hold, alice, "pattern").await;

        for (method, params) in [
            ("explain", json!({"hold": hold, "subject": alice})),
            ("history", json!({"hold": hold, "subject": alice})),
            ("listMembers", json!({"hold": hold})),
            ("diff", json!({"hold": hold, "from": "1"})),
            ("listHolds", json!({"subject": alice})),
            ("listDecisions", json!({})),
            ("exportAudit", json!({"trail": "decisions"})),
        ] {
            self.query(&muster, method, params).await;
        }
    }

    /// Has the schemas judge the transcript, and one record of each kind.
    async fn validate(&self, harbour: &Harbour) -> (i32, String, String) {
        let Harbour { owner, hold, alice, .. } = harbour;
        let records = [
            with(&rule("*.test"), json!({"$type": CREW})),
            with(&rule(alice), json!({"$type": BARRED})),
            json!({"$type": "io.atcr.hold.trustList", "pds": ["https://pds.test"]}),
            json!({"$type": "io.atcr.hold.space", "space": format!("at:space/{owner}/a.b.c/k"), "hold": hold, "allowedApps": ["https://app.test/c.json"]}),
        ];
        check(json!({"exchanges": self.exchanges, "records": records, "lines": self.lines})).await
    }
}

/// A hold whose history also has a new grant, and a takedown that has ended.
async fn eventful_harbour() -> Harbour {
    let harbour = Harbour::new().await;
    let Harbour { fake, muster, owner, hold, alice, bob, .. } = &harbour;
    fake.put(owner, CREW, "alice", json!({"member": alice, "role": "admin"}));
    fake.emit(Event::account(owner, Some("takendown")));
    muster.becomes(hold, bob, "hold-inactive").await;

    fake.emit(Event::account(owner, None));
    muster.becomes(hold, alice, "member").await;
    harbour
}

#[tokio::test]
async fn every_route_and_export_fits_its_lexicon_and_schema() {
    let harbour = eventful_harbour().await;
    let (_, created) =
        harbour.muster.call(&xrpc("createKey"), &json!({"did": harbour.alice})).await;

    let mut transcript = Transcript::default();
    transcript.add_authzen_and_health(&harbour).await;
    transcript.add_queries(&harbour).await;
    transcript.add_keys(&harbour, &created["key"]).await;
    transcript.add_tokens(&harbour.muster).await;
    transcript.add_watch(&harbour).await;
    transcript.add_cluster_node(&harbour).await;
    transcript.add_groups().await;

    let (code, _, error) = transcript.validate(&harbour).await;
    assert_eq!(code, 0, "{error}");

    // The schemas must be strict enough to notice a field that they do not name.
    transcript.exchanges[0]["response"]["surprise"] = true.into();
    assert_eq!(transcript.validate(&harbour).await.0, 1);
}
