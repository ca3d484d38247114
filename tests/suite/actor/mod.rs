//! The hold as an account of its own, with tokens from the reference PDS.

mod admins;
mod crew;
mod repo;

use std::process::Command;

use serde_json::{Value, json};

use crate::{cli::run, support::*};

pub struct Ship {
    pub net: Testnet,
    pub muster: Muster,
    pub owner: Account,
    pub url: String,
    pub did: String,
}

impl Ship {
    /// A hold that keeps its own repo, and has no source.
    pub async fn launch(extra: &[&str]) -> Self {
        let net = Testnet::start(&[]).await;
        let port = free_port();
        let owner = net.account("skipper.test").await;
        let flags = [
            net.resolvers(),
            vec![format!("--hold-listen=127.0.0.1:{port}"), format!("HOLD_OWNER={}", owner.did)],
        ];
        let muster = Muster::serve(flags.concat(), extra).await;

        Self {
            net,
            muster,
            owner,
            url: format!("http://localhost:{port}"),
            did: format!("did:web:localhost%3A{port}"),
        }
    }

    pub async fn restart(&mut self, extra: &[&str]) {
        self.muster.kill();
        self.muster.args.extend(extra.iter().map(ToString::to_string));
        self.muster.resume().await;
    }

    pub fn post(&self, method: &str) -> reqwest::RequestBuilder {
        client().post(format!("{}/xrpc/{method}", self.url))
    }

    async fn request(
        &self,
        who: &Account,
        method: &str,
        mut input: Value,
    ) -> reqwest::RequestBuilder {
        let method = format!("com.atproto.repo.{method}");
        input["repo"] = self.did.clone().into();
        self.post(&method).bearer_auth(self.net.token(who, &self.did, &method).await).json(&input)
    }

    async fn write(&self, who: &Account, method: &str, input: Value) -> (u16, Value) {
        read(self.request(who, method, input).await).await
    }

    /// Deletes, given a null record.
    pub async fn set(&self, who: &Account, collection: &str, key: &str, record: Value) -> Outcome {
        let method = if record.is_null() { "deleteRecord" } else { "putRecord" };
        outcome(
            self.write(
                who,
                method,
                json!({"collection": collection, "rkey": key, "record": record}),
            )
            .await,
        )
    }

    pub async fn owner_sets(&self, collection: &str, key: &str, record: Value) {
        assert_eq!(self.set(&self.owner, collection, key, record).await, is(200, "ok"));
    }

    async fn get(&self, method: &str, params: &[(&str, &str)]) -> Value {
        let request = client().get(format!("{}/xrpc/com.atproto.{method}", self.url));
        read(request.query(&[("did", &self.did), ("repo", &self.did)]).query(params)).await.1
    }

    pub async fn head(&self) -> Value {
        self.get("sync.getLatestCommit", &[]).await
    }

    /// Each record's CID by its path, once the reference libraries have accepted the repo and its
    /// stream, and the view has been found to have the same records.
    async fn verified(&self) -> serde_json::Map<String, Value> {
        let tests = concat!(env!("CARGO_MANIFEST_DIR"), "/tests");
        let mut script = Command::new(format!("{tests}/testnet/testnet"));
        let (code, out, error) =
            run(script.args(["--run", &format!("{tests}/hold-repo.mjs"), &self.url, &self.did]))
                .await;
        assert_eq!(code, 0, "{error}");

        let rules =
            self.muster.ok("listRules", &[("hold", &self.did), ("limit", "1000")]).await["rules"]
                .take();
        let path =
            |rule: &Value| rule["uri"].as_str().unwrap().splitn(4, '/').last().unwrap().to_owned();
        let in_view = rules
            .as_array()
            .unwrap()
            .iter()
            .map(|rule| (path(rule), rule["cid"].clone()))
            .collect();
        assert_eq!(serde_json::from_str::<serde_json::Map<_, _>>(&out).unwrap(), in_view);
        in_view
    }
}

fn write(verb: &str, collection: &str, key: &str, value: Value) -> Value {
    json!({"$type": format!("com.atproto.repo.applyWrites#{verb}"), "collection": collection, "rkey": key, "value": value})
}
