//! Spaces, against the counterpart in `tests/spaces`, which shares no code with muster.

mod authority;
mod managing;
mod syncer;

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::*;

const BINDING: &str = "io.atcr.hold.space";
const FORUM: &str = "com.example.forum";

fn space_of(authority: &str, key: &str) -> String {
    format!("at:space/{authority}/{FORUM}/{key}")
}

fn with(mut base: Value, more: Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

/// The status of the call that a control made, and its error's name or else `ok`.
fn ended(answer: &Value) -> Outcome {
    outcome((answer["status"].as_u64().unwrap() as u16, answer["body"].clone()))
}

/// The fake's accounts, at a PDS that has spaces.
struct Peer {
    fake: Fake,
    url: String,
    _process: tokio::process::Child,
}

impl Peer {
    async fn start() -> Self {
        let fake = Fake::start().await;
        let mut node = tokio::process::Command::new("node");
        node.args([
            concat!(env!("CARGO_MANIFEST_DIR"), "/tests/spaces/counterpart.mjs"),
            &fake.url,
        ]);
        let mut process =
            node.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let line = BufReader::new(process.stdout.take().unwrap())
            .lines()
            .next_line()
            .await
            .unwrap()
            .unwrap();
        let url = serde_json::from_str::<Value>(&line).unwrap()["url"].as_str().unwrap().into();
        Self { fake, url, _process: process }
    }

    fn flags(&self) -> Vec<String> {
        let fake = &self.fake.url;
        let url = &self.url;
        vec![
            format!("--relay={fake}"),
            format!("--handle-resolver={fake}"),
            format!("--plc={url}"),
            "--allow-private-network".into(),
        ]
    }

    async fn run(&self, control: &str, input: Value) -> Value {
        let (status, answer) =
            read(client().post(format!("{}/control/{control}", self.url)).json(&input)).await;
        assert_eq!(status, 200, "{control} {input}: {answer}");
        answer
    }

    async fn token(&self, space: &str, who: &str, tweak: Value) -> Value {
        self.run("token", json!({"space": space, "as": who, "tweak": tweak})).await["token"].take()
    }

    async fn attestation(&self, space: &str, app: &str, tweak: Value) -> Value {
        self.run("attest", json!({"space": space, "app": app, "tweak": tweak})).await["token"]
            .take()
    }

    fn app(&self, name: &str) -> String {
        format!("{}/apps/{name}/client-metadata.json", self.url)
    }

    /// Asks the space's host for a credential, for `who` unless that is empty.
    async fn authorize(&self, space: &str, who: &str, more: Value) -> Value {
        let mut input = json!({"space": space});
        if !who.is_empty() {
            input["delegationToken"] = self.token(space, who, json!({})).await;
        }
        self.run("authorize", with(input, more)).await
    }

    /// Waits for an item in one of the counterpart's lists of what it has received.
    async fn receives(&self, list: &str, is_it: impl Fn(&Value) -> bool) -> Value {
        until(async || {
            let all = self.run("state", json!({})).await[list].take();
            all.as_array()
                .unwrap()
                .iter()
                .find(|it| is_it(it))
                .cloned()
                .ok_or(format!("{list}: {all}"))
        })
        .await
    }
}

/// A hold that keeps its own repo.
struct Host {
    peer: Peer,
    muster: Muster,
    owner: String,
    url: String,
    did: String,
}

impl Host {
    async fn launch(peer: Peer, extra: &[&str]) -> Self {
        let owner = peer.fake.account("captain.test");
        let port = free_port();
        let ours = vec![format!("--hold-listen=127.0.0.1:{port}"), format!("--hold-owner={owner}")];
        let muster = Muster::serve([peer.flags(), ours].concat(), extra).await;
        Self {
            peer,
            muster,
            owner,
            url: format!("http://localhost:{port}"),
            did: format!("did:web:localhost%3A{port}"),
        }
    }

    async fn call(&self, who: &str, method: &str, input: Value) -> (u16, Value) {
        let token = self.peer.fake.token(who, &self.did, method);
        read(client().post(format!("{}/xrpc/{method}", self.url)).bearer_auth(token).json(&input))
            .await
    }

    /// Deletes, given a null record.
    async fn set_as(&self, who: &str, collection: &str, key: &str, record: Value) -> Outcome {
        let method =
            format!("com.atproto.repo.{}Record", if record.is_null() { "delete" } else { "put" });
        outcome(
            self.call(
                who,
                &method,
                json!({"repo": self.did, "collection": collection, "rkey": key, "record": record}),
            )
            .await,
        )
    }

    async fn set(&self, collection: &str, key: &str, record: Value) {
        assert_eq!(self.set_as(&self.owner, collection, key, record).await, is(200, "ok"));
    }

    async fn member(&self, handle: &str, role: &str) -> String {
        let did = self.peer.fake.account(handle);
        self.set(CREW, handle, json!({"member": did, "role": role})).await;
        did
    }

    /// Makes a space under the hold's DID, and binds it to the hold.
    async fn bind(&self, key: &str, more: Value) -> String {
        let space = space_of(&self.did, key);
        self.set(BINDING, key, with(json!({"space": space, "hold": self.did}), more)).await;
        space
    }

    /// The answer to the space's authority: `r` for read, and `w` for write.
    async fn access(&self, space: &str, more: Value) -> String {
        let answer = self
            .peer
            .run(
                "checkAccess",
                with(json!({"app": format!("{}#muster", self.did), "space": space}), more),
            )
            .await;
        assert_eq!(answer["status"], 200, "{answer}");

        ["read", "write"]
            .into_iter()
            .filter(|it| answer["body"][it].as_bool().unwrap())
            .map(|it| &it[..1])
            .collect()
    }

    async fn access_becomes(&self, space: &str, who: &str, expected: &str) {
        until(async || {
            let access = self.access(space, json!({"repo": who})).await;
            (access == expected)
                .then_some(())
                .ok_or(format!("{who} has {access:?}, not {expected:?}"))
        })
        .await;
    }
}
