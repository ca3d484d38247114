//! The reference PDS and PLC directory, started empty for each test.

use std::process::Stdio;

use futures_util::StreamExt;
use ipld_core::ipld::Ipld;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    net::TcpStream,
    process::{Child, Command},
};
use tokio_tungstenite::{WebSocketStream, tungstenite::Message};

use super::{Event, client};

/// The running reference servers.
pub struct Testnet {
    pub pds: String,
    pub plc: String,
    ready: Value,
    client: reqwest::Client,
    /// The servers stop when their standard input closes.
    _process: Child,
}

/// An account at a reference PDS, with its session.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Account {
    pub did: String,
    access_jwt: String,
    /// Its PDS, if that is not the first.
    #[serde(skip)]
    host: Option<String>,
}

impl Testnet {
    pub async fn start(options: &[&str]) -> Self {
        let mut command =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/testnet/testnet"));
        command.args([
            "--handle-domains",
            ".test,.company.test,.eng.company.test,.example.test,.spam-pds.test",
        ]);
        let mut process =
            command.args(options).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let line =
            BufReader::new(process.stdout.as_mut().unwrap()).lines().next_line().await.unwrap();
        let ready: Value = serde_json::from_str(&line.expect("the testnet did not start")).unwrap();
        let url = |name: &str| ready[name].as_str().unwrap().to_owned();
        Self { pds: url("pds"), plc: url("plc"), ready, client: client(), _process: process }
    }

    /// Flags that resolve here, with no source.
    pub fn resolvers(&self) -> Vec<String> {
        vec![format!("--plc={}", self.plc), format!("--handle-resolver={}", self.pds)]
    }

    /// Flags that also follow the PDS.
    pub fn flags(&self) -> Vec<String> {
        [self.resolvers(), vec![format!("--pds={}", self.pds)]].concat()
    }

    async fn send(request: reqwest::RequestBuilder) -> Value {
        let response = request.send().await.unwrap();
        let status = response.status();
        let text = response.text().await.unwrap();
        assert!(status.is_success(), "{status}: {text}");
        serde_json::from_str(&text).unwrap_or_default()
    }

    fn post(&self, method: &str) -> reqwest::RequestBuilder {
        self.client.post(format!("{}/xrpc/com.atproto.{method}", self.pds))
    }

    pub async fn call(&self, account: &Account, method: &str, body: Value) -> Value {
        let request =
            self.client.post(self.url_for(account, method)).bearer_auth(&account.access_jwt);
        Self::send(if body.is_null() { request } else { request.json(&body) }).await
    }

    fn url_for(&self, account: &Account, method: &str) -> String {
        format!("{}/xrpc/com.atproto.{method}", account.host.as_ref().unwrap_or(&self.pds))
    }

    /// The PDS that `--second-pds` starts.
    pub fn second_pds(&self) -> String {
        self.ready["secondPds"].as_str().unwrap().into()
    }

    /// Imports the repo of `from` into `to`, which may be the same account.
    pub async fn copy_repo(&self, from: &Account, to: &Account) {
        let export = self
            .client
            .get(self.url_for(from, "sync.getRepo"))
            .query(&[("did", &from.did)])
            .bearer_auth(&from.access_jwt);
        let archive =
            export.send().await.unwrap().error_for_status().unwrap().bytes().await.unwrap();
        let import =
            self.client.post(self.url_for(to, "repo.importRepo")).bearer_auth(&to.access_jwt);
        Self::send(import.header("content-type", "application/vnd.ipld.car").body(archive)).await;
    }

    /// Moves an account to the second PDS, and gives its session there. The first PDS is not told.
    pub async fn migrate(&self, account: &Account, handle: &str) -> Account {
        let host = self.second_pds();
        let server =
            Self::send(self.client.get(format!("{host}/xrpc/com.atproto.server.describeServer")))
                .await;
        let method = "com.atproto.server.createAccount";
        let token = self.token(account, server["did"].as_str().unwrap(), method).await;
        let input = json!({
            "did": account.did, "handle": handle, "email": "moved@example.com", "password": "correct horse",
        });
        let create =
            self.client.post(format!("{host}/xrpc/{method}")).bearer_auth(token).json(&input);
        let moved = Account {
            host: Some(host),
            ..serde_json::from_value(Self::send(create).await).unwrap()
        };
        self.copy_repo(account, &moved).await;

        let recommended =
            self.client.get(self.url_for(&moved, "identity.getRecommendedDidCredentials"));
        let mut change = Self::send(recommended.bearer_auth(&moved.access_jwt)).await;
        let control = self.ready["control"].as_str().unwrap();
        let mailed =
            Self::send(self.client.post(format!("{control}/plc-token?did={}", account.did)));
        change["token"] = mailed.await["result"].take();
        let signed = self.call(account, "identity.signPlcOperation", change).await;
        self.call(&moved, "identity.submitPlcOperation", signed).await;
        self.set_active(&moved, true).await;
        moved
    }

    pub async fn account(&self, handle: &str) -> Account {
        let body = json!({"handle": handle, "email": format!("{handle}@example.com"), "password": "correct horse"});
        serde_json::from_value(Self::send(self.post("server.createAccount").json(&body)).await)
            .unwrap()
    }

    /// An account that declares the hold `team`, and that hold's id.
    pub async fn owner(&self, handle: &str) -> (Account, String) {
        let owner = self.account(handle).await;
        self.put(&owner, "io.atcr.hold", "team", json!({})).await;
        let hold = super::team(&owner.did);
        (owner, hold)
    }

    /// Gives the commit's revision.
    pub async fn put(
        &self,
        account: &Account,
        collection: &str,
        key: &str,
        mut record: Value,
    ) -> String {
        record["$type"] = collection.into();
        let body = json!({"repo": account.did, "collection": collection, "rkey": key, "record": record, "validate": false});
        self.call(account, "repo.putRecord", body).await["commit"]["rev"].as_str().unwrap().into()
    }

    pub async fn delete(&self, account: &Account, collection: &str, key: &str) {
        self.call(
            account,
            "repo.deleteRecord",
            json!({"repo": account.did, "collection": collection, "rkey": key}),
        )
        .await;
    }

    pub async fn rename(&self, account: &Account, handle: &str) {
        self.call(account, "identity.updateHandle", json!({"handle": handle})).await;
    }

    pub async fn set_active(&self, account: &Account, active: bool) {
        if active {
            self.call(account, "server.activateAccount", Value::Null).await
        } else {
            self.call(account, "server.deactivateAccount", json!({})).await
        };
    }

    pub async fn take_down(&self, account: &Account, applied: bool) {
        let subject = json!({"$type": "com.atproto.admin.defs#repoRef", "did": account.did});
        let request = self
            .post("admin.updateSubjectStatus")
            .basic_auth("admin", self.ready["adminPassword"].as_str());
        Self::send(request.json(&json!({"subject": subject, "takedown": {"applied": applied}})))
            .await;
    }

    pub async fn rotate_key(&self, account: &Account) {
        let control = self.ready["control"].as_str().unwrap();
        Self::send(self.client.post(format!("{control}/rotate-key?did={}", account.did))).await;
    }

    /// The flags and variables that keep blobs in its S3 server.
    pub fn bucket(&self) -> Vec<String> {
        vec![
            "--s3-bucket=testnet".into(),
            format!("--s3-endpoint={}", self.s3("endpoint")),
            format!("AWS_ACCESS_KEY_ID={}", self.s3("accessKeyId")),
            format!("AWS_SECRET_ACCESS_KEY={}", self.s3("secretAccessKey")),
        ]
    }

    pub fn s3(&self, setting: &str) -> String {
        self.ready["s3"][setting].as_str().unwrap().into()
    }

    async fn service_token(
        &self,
        account: &Account,
        audience: &str,
        method: &str,
        seconds: u64,
    ) -> String {
        let expiry = (std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + seconds).to_string();
        let params = [("aud", audience), ("lxm", method), ("exp", &expiry)];
        let request =
            self.client.get(format!("{}/xrpc/com.atproto.server.getServiceAuth", self.pds));
        let given: Vec<_> = params.into_iter().filter(|(_, value)| !value.is_empty()).collect();
        Self::send(request.query(&given).bearer_auth(&account.access_jwt)).await["token"]
            .as_str()
            .unwrap()
            .into()
    }

    /// With no method, the PDS allows only a minute.
    pub async fn token(&self, account: &Account, audience: &str, method: &str) -> String {
        self.service_token(account, audience, method, if method.is_empty() { 55 } else { 600 })
            .await
    }

    pub async fn brief_token(&self, account: &Account, audience: &str) -> String {
        self.service_token(account, audience, "", 4).await
    }

    /// The firehose from its start.
    pub async fn tap(&self) -> Tap {
        self.subscribe("?cursor=0").await
    }

    /// The firehose from now on. The PDS sends a live event some time after it answers the write.
    pub async fn live_tap(&self) -> Tap {
        self.subscribe("").await
    }

    async fn subscribe(&self, query: &str) -> Tap {
        let socket =
            TcpStream::connect(self.pds.replace("http://localhost", "127.0.0.1")).await.unwrap();
        let url = format!("{}{query}", self.ready["firehose"].as_str().unwrap());
        Tap(tokio_tungstenite::client_async(url, socket).await.unwrap().0)
    }
}

/// A subscription to the reference PDS's firehose.
pub struct Tap(WebSocketStream<TcpStream>);

impl Tap {
    /// Skips to the commit with this revision.
    pub async fn commit(&mut self, rev: &str) -> Event {
        loop {
            let Message::Binary(bytes) = self.0.next().await.unwrap().unwrap() else { continue };
            let mut decoder = serde_ipld_dagcbor::de::Deserializer::from_slice(&bytes);
            let header = Value::deserialize(&mut decoder).unwrap();
            let event =
                Event::new(header["t"].as_str().unwrap(), Ipld::deserialize(&mut decoder).unwrap());
            if event.kind == "#commit" && event.body["rev"] == rev.into() {
                return event;
            }
        }
    }
}
