//! Operator tokens, which allow only a part of the query API.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use crate::{
    cli::{fails_with, run},
    support::*,
};

const ROOT_TOKEN: &str = "all-powerful";
const SCOPES: [&str; 5] = ["check", "metrics", "read", "audit", "admin"];

fn xrpc(method: &str) -> String {
    format!("/xrpc/io.atcr.acl.{method}")
}

async fn call(muster: &Muster, token: &str, method: &str, input: Value) -> (u16, Value) {
    read(muster.post(&xrpc(method)).bearer_auth(token).json(&input)).await
}

async fn status_of(muster: &Muster, token: &str) -> u16 {
    read(muster.get(&xrpc("getStatus")).bearer_auth(token)).await.0
}

/// A token that is named for its scopes.
async fn token_with(muster: &Muster, scopes: &[&str]) -> String {
    let input = json!({"name": scopes.join("+"), "scopes": scopes});
    let (status, made) = call(muster, ROOT_TOKEN, "createToken", input).await;
    assert_eq!(status, 200, "{made}");
    made["token"].as_str().unwrap().into()
}

/// A server that asks for a token, and follows one hold.
struct Guarded {
    muster: Muster,
    owner: String,
    hold: String,
    _fake: Fake,
}

impl Guarded {
    async fn start() -> Self {
        let fake = Fake::start().await;
        let (owner, hold) = fake.owner("skipper.test", &["*"]);
        let muster = Muster::serve(fake.flags("--relay"), &["--api-token", ROOT_TOKEN]).await;
        Self { muster, owner, hold, _fake: fake }
    }

    /// `muster` with these words, as the holder of `token`.
    fn command(&self, token: &str, line: &str) -> std::process::Command {
        let mut command = command();
        command.args(line.split(' ')).args(["--server", &self.muster.url, "--api-token", token]);
        command
    }

    /// A well-formed request for each route, with the scopes besides `admin` that allow it.
    async fn routes(&self) -> Vec<Route> {
        let Self { muster, owner, hold, .. } = self;
        let (_, key) = call(muster, ROOT_TOKEN, "createKey", json!({"did": owner})).await;
        let spare_token = token_with(muster, &["check"]).await;
        let question = json!({"hold": hold, "subject": owner});
        let evaluation = json!({"subject": {"type": "account", "id": owner}, "resource": {"type": "hold", "id": hold}, "action": {"name": "write"}});

        let get = |method, params: Value, scopes| Route::get(&xrpc(method), params, scopes);
        let post = |method, body: Value, scopes| Route::post(&xrpc(method), body, scopes);
        let of_hold = || json!({"hold": hold});
        vec![
            Route::get("/healthz", json!({}), "check metrics read audit"),
            Route::get("/readyz", json!({}), "check metrics read audit"),
            Route::get("/.well-known/authzen-configuration", json!({}), "check metrics read audit"),
            get("check", question.clone(), "check read"),
            post("checkMany", json!({"checks": [question]}), "check read"),
            Route::post("/access/v1/evaluation", evaluation.clone(), "check read"),
            Route::post("/access/v1/evaluations", evaluation, "check read"),
            get("watch", json!({}), "check read"),
            get("resolveHandle", json!({"handle": "skipper.test"}), "check read"),
            Route::get("/metrics", json!({}), "metrics read"),
            get("getStatus", json!({}), "metrics read"),
            get("explain", question, "read"),
            get("listRules", of_hold(), "read"),
            get("listMembers", of_hold(), "read"),
            get("listHolds", json!({}), "read"),
            get("listProblems", json!({}), "read"),
            get("history", of_hold(), "read"),
            get("diff", json!({"hold": hold, "from": "1"}), "read"),
            post("simulate", of_hold(), "read"),
            get("listDecisions", json!({}), "audit read"),
            get("getHead", json!({}), "audit read"),
            get("exportAudit", json!({}), "audit"),
            post("createKey", json!({"did": owner}), ""),
            get("listKeys", json!({}), ""),
            post("revokeKey", json!({"id": key["key"]["id"]}), ""),
            post("createToken", json!({"name": "more", "scopes": ["admin"]}), ""),
            get("listTokens", json!({}), ""),
            post("revokeToken", json!({"id": spare_token}), ""),
            get("getBackup", json!({}), ""),
        ]
    }
}

/// One route of the query API, and who may call it.
struct Route {
    path: String,
    is_post: bool,
    input: Value,
    scopes: &'static str,
}

impl Route {
    fn get(path: &str, input: Value, scopes: &'static str) -> Self {
        Self { path: path.into(), is_post: false, input, scopes }
    }

    fn post(path: &str, input: Value, scopes: &'static str) -> Self {
        Self { is_post: true, ..Self::get(path, input, scopes) }
    }

    async fn status(&self, muster: &Muster, token: &str) -> u16 {
        let request = if self.is_post {
            muster.post(&self.path).json(&self.input)
        } else {
            muster.get(&self.path).query(&self.input)
        };
        request.bearer_auth(token).send().await.unwrap().status().as_u16()
    }
}

#[tokio::test]
async fn every_route_answers_200_or_403_to_every_scope() {
    let server = Guarded::start().await;
    let routes = server.routes().await;

    // A unit test holds the document to the router, so no route can be missing here.
    let document: Value = serde_json::from_str(include_str!("../../schema/openapi.json")).unwrap();
    let described = BTreeSet::from_iter(document["paths"].as_object().unwrap().keys());
    assert_eq!(BTreeSet::from_iter(routes.iter().map(|route| &route.path)), described);

    for scope in SCOPES {
        let token = token_with(&server.muster, &[scope]).await;
        for route in &routes {
            let is_allowed = scope == "admin" || route.scopes.contains(scope);
            let expected = if is_allowed { 200 } else { 403 };
            assert_eq!(
                route.status(&server.muster, &token).await,
                expected,
                "{scope} {}",
                route.path
            );
        }
    }
}

#[tokio::test]
async fn a_token_is_made_listed_and_revoked_from_the_command_line_and_leaves_a_trail() {
    let mut server = Guarded::start().await;
    let create = "token create gateway --scope check --scope metrics";
    let (_, token, _) = run(&mut server.command(ROOT_TOKEN, create)).await;
    let token = token.trim();

    let check = format!("check {} {}", server.hold, server.owner);
    assert_eq!(run(&mut server.command(token, &check)).await.0, 0);
    fails_with(&mut server.command(token, "audit head"), "the scope `audit`").await;
    let auditor = token_with(&server.muster, &["audit"]).await;
    let by_handle = "audit decisions --subject skipper.test";
    fails_with(&mut server.command(&auditor, by_handle), "give its DID").await;
    assert_eq!(status_of(&server.muster, &format!("{token}x")).await, 401);

    let (_, list, _) = run(&mut server.command(ROOT_TOKEN, "token list")).await;
    assert!(list.contains("gateway") && list.contains("check, metrics"), "{list}");
    let asked = "audit decisions --token-name Gateway";
    let (_, decisions, _) = run(&mut server.command(ROOT_TOKEN, asked)).await;
    assert!(decisions.contains("operator-token gateway"), "{decisions}");

    assert_eq!(run(&mut server.command(ROOT_TOKEN, &format!("token revoke {token}"))).await.0, 0);
    assert_eq!(status_of(&server.muster, token).await, 401);
    let (_, export, _) = run(&mut server.command(ROOT_TOKEN, "audit export")).await;
    let lines: Vec<Value> =
        export.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    for act in ["tokenCreated", "tokenRevoked"] {
        let entry = lines.iter().find(|line| line["admin"]["act"][act]["name"] == "gateway");
        assert_eq!(entry.unwrap()["admin"]["by"]["operatorToken"]["name"], "--api-token");
    }

    server.muster.kill();
    let secret = token.rsplit('_').next().unwrap().as_bytes();
    for file in files_under(&server.muster.data()) {
        let bytes = std::fs::read(&file).unwrap();
        assert!(!bytes.windows(secret.len()).any(|window| window == secret), "{file:?}");
    }
    server.muster.resume().await;
    assert_eq!(status_of(&server.muster, token).await, 401);
}

#[tokio::test]
async fn unclear_terms_make_no_token() {
    let Guarded { muster, .. } = &Guarded::start().await;
    for input in [
        json!({"name": "ci"}),
        json!({"name": "ci", "scopes": []}),
        json!({"name": "ci", "scopes": ["write"]}),
        json!({"name": "--api-token", "scopes": ["check"]}),
        json!({"name": "ci", "scopes": ["check"], "expires": "2999-01-01T00:00:00Z"}),
        json!({"name": "ci", "scopes": ["check"], "expiresAt": "2020-01-01T00:00:00Z"}),
    ] {
        let answer = call(muster, ROOT_TOKEN, "createToken", input.clone()).await;
        assert_eq!(outcome(answer), is(400, "InvalidRequest"), "{input}");
    }
}

#[tokio::test]
async fn a_token_expires() {
    let server = Guarded::start().await;
    let create = "token create brief --scope metrics --expires 3s";

    // On a slow machine, a token may expire before its first use.
    let token = until(async || {
        let token = run(&mut server.command(ROOT_TOKEN, create)).await.1.trim().to_owned();
        let status = status_of(&server.muster, &token).await;
        (status == 200).then_some(token).ok_or(format!("a new token got {status}"))
    })
    .await;
    until(async || {
        let status = status_of(&server.muster, &token).await;
        (status == 401).then_some(()).ok_or(format!("an old token got {status}"))
    })
    .await;
}

#[tokio::test]
async fn a_watch_ends_when_its_token_is_revoked() {
    let Guarded { muster, .. } = &Guarded::start().await;
    let token = token_with(muster, &["check"]).await;
    let mut stream = muster.get(&xrpc("watch")).bearer_auth(&token).send().await.unwrap();
    assert!(stream.chunk().await.unwrap().is_some());

    assert_eq!(call(muster, ROOT_TOKEN, "revokeToken", json!({"id": token})).await.0, 200);
    let to_its_end = async { while let Ok(Some(_)) = stream.chunk().await {} };
    tokio::time::timeout(PATIENCE, to_its_end).await.expect("the stream goes on");
}

#[tokio::test]
async fn a_token_that_is_revoked_before_its_requests_body_comes_makes_nothing() {
    let Guarded { muster, owner, .. } = &Guarded::start().await;
    for (method, input) in [
        ("createToken", json!({"name": "more", "scopes": ["admin"]})),
        ("createKey", json!({"did": owner})),
    ] {
        let token = token_with(muster, &["admin"]).await;
        let body = input.to_string();
        let head = format!(
            "POST {} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\n\
             Content-Type: application/json\r\nContent-Length: {}\r\nExpect: 100-continue\r\n\r\n",
            xrpc(method),
            body.len()
        );

        // The server asks for the body only once it has accepted the token.
        let socket = TcpStream::connect(muster.url.trim_start_matches("http://")).await.unwrap();
        let mut lines = BufReader::new(socket).lines();
        lines.get_mut().write_all(head.as_bytes()).await.unwrap();
        assert_eq!(lines.next_line().await.unwrap().unwrap(), "HTTP/1.1 100 Continue");
        lines.next_line().await.unwrap();

        assert_eq!(call(muster, ROOT_TOKEN, "revokeToken", json!({"id": token})).await.0, 200);
        lines.get_mut().write_all(body.as_bytes()).await.unwrap();
        assert_eq!(lines.next_line().await.unwrap().unwrap(), "HTTP/1.1 401 Unauthorized");
    }
}

#[tokio::test]
async fn a_token_works_at_once_on_every_node_and_is_revoked_on_all() {
    let (fake, nats) = tokio::join!(Fake::start(), Nats::start(1));
    let flags = [fake.flags("--relay"), vec![format!("--api-token={ROOT_TOKEN}")]].concat();
    let nodes = [nats.node("a", flags.clone()).await, nats.node("b", flags).await];

    for [maker, other] in [[&nodes[0], &nodes[1]], [&nodes[1], &nodes[0]]] {
        let token = token_with(maker, &["metrics"]).await;
        assert_eq!(status_of(other, &token).await, 200);

        assert_eq!(call(other, ROOT_TOKEN, "revokeToken", json!({"id": token})).await.0, 200);
        assert_eq!(status_of(other, &token).await, 401);
        until(async || {
            let status = status_of(maker, &token).await;
            (status == 401).then_some(()).ok_or(format!("a revoked token got {status}"))
        })
        .await;
    }
}
