//! A muster that keeps a hold's own repo, and whose callers are the fake's accounts.

use serde_json::{Value, json};

use super::{Fake, Muster, Outcome, client, free_port, is, outcome, read};

pub struct OwnHold {
    pub fake: Fake,
    pub muster: Muster,
    pub owner: String,
    port: u16,
}

impl OwnHold {
    pub const DID: &str = "did:web:hold.test";

    pub async fn start(fake: Fake, extra: &[&str]) -> Self {
        let owner = fake.account("captain.test");
        let port = free_port();
        let mut flags = fake.flags("--relay");
        flags.extend([
            format!("--hold-listen=127.0.0.1:{port}"),
            format!("--hold-did={}", Self::DID),
            format!("--hold-owner={owner}"),
        ]);
        Self { muster: Muster::serve(flags, extra).await, fake, owner, port }
    }

    pub fn url(&self) -> String {
        format!("http://localhost:{}", self.port)
    }

    pub async fn call(&self, credential: &str, method: &str, input: Value) -> (u16, Value) {
        let request = client().post(format!("{}/xrpc/{method}", self.url()));
        read(request.bearer_auth(credential).json(&input)).await
    }

    pub async fn call_as(&self, who: &str, method: &str, input: Value) -> (u16, Value) {
        self.call(&self.fake.token(who, Self::DID, method), method, input).await
    }

    /// Writes a record as the owner, or deletes it if the record is null.
    pub async fn set(&self, who: &str, collection: &str, key: &str, record: Value) -> Outcome {
        let verb = if record.is_null() { "delete" } else { "put" };
        let input =
            json!({"repo": Self::DID, "collection": collection, "rkey": key, "record": record});
        outcome(self.call_as(who, &format!("com.atproto.repo.{verb}Record"), input).await)
    }

    pub async fn owner_sets(&self, collection: &str, key: &str, record: Value) {
        assert_eq!(self.set(&self.owner, collection, key, record).await, is(200, "ok"));
    }

    pub async fn begin_upload(&self, credential: &str) -> Outcome {
        outcome(self.call(credential, "io.atcr.hold.initiateUpload", json!({"digest": "x"})).await)
    }
}
