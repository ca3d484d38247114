//! One suite for both blob stores, with tokens from the reference PDS and a real S3 server.

mod callers;
mod client;
mod lifecycle;
mod other_stores;
mod s3_proxy;

use std::cell::RefCell;

use aws_sdk_s3::config::{BehaviorVersion, Credentials, Region};
pub use client::calls_fit_the_lexicons;
use data_encoding::HEXLOWER;
use reqwest::Response;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::*;

const AUDIENCE: &str = "did:web:hold.test";
/// The least that S3 takes for any part but the last.
const PART: usize = 5 << 20;

fn bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn sha256(bytes: &[u8]) -> String {
    format!("sha256:{}", HEXLOWER.encode(&Sha256::digest(bytes)))
}

struct Dock {
    net: Testnet,
    muster: Muster,
    s3: Option<aws_sdk_s3::Client>,
    owner: Account,
    hold: String,
    /// Both may write.
    alice: Account,
    bob: Account,
    url: String,
    flags: Vec<String>,
    http: reqwest::Client,
    /// Every call that succeeded, for the lexicons.
    calls: RefCell<Vec<Value>>,
}

impl Dock {
    async fn new(on_s3: bool) -> Self {
        let net = Testnet::start(if on_s3 { &["--s3"] } else { &[] }).await;
        let (owner, hold) = net.owner("skipper.test").await;
        let alice = net.account("alice.test").await;
        let bob = net.account("bob.test").await;
        net.put(&owner, CREW, "a", rule(&alice.did)).await;
        net.put(&owner, CREW, "b", rule(&bob.did)).await;
        let port = free_port();
        let mut flags = [
            net.flags(),
            vec![
                format!("--hold-listen=127.0.0.1:{port}"),
                format!("--hold-did={AUDIENCE}"),
                format!("--hold-acl={hold}"),
            ],
        ]
        .concat();

        let s3 = on_s3.then(|| {
            let [endpoint, id, secret] =
                ["endpoint", "accessKeyId", "secretAccessKey"].map(|name| net.s3(name));
            flags.extend([
                "--s3-bucket=testnet".into(),
                format!("--s3-endpoint={endpoint}"),
                format!("AWS_ACCESS_KEY_ID={id}"),
                format!("AWS_SECRET_ACCESS_KEY={secret}"),
            ]);
            let config = aws_sdk_s3::Config::builder()
                .behavior_version(BehaviorVersion::latest())
                .region(Region::new("us-east-1"));
            let config = config
                .credentials_provider(Credentials::new(id, secret, None, None, "testnet"))
                .endpoint_url(endpoint);
            aws_sdk_s3::Client::from_conf(config.force_path_style(true).build())
        });

        let muster = Muster::serve(flags.clone(), &[]).await;
        let url = format!("http://localhost:{port}");
        Self {
            net,
            muster,
            s3,
            owner,
            hold,
            alice,
            bob,
            url,
            flags,
            http: client(),
            calls: RefCell::default(),
        }
    }

    /// Kills it, and starts it again with these further flags.
    async fn restart(&mut self, extra: &[&str]) {
        self.muster.kill();
        self.muster.args =
            self.flags.iter().cloned().chain(extra.iter().map(ToString::to_string)).collect();
        self.muster.resume().await;
        self.muster.ready().await;
        self.http = client();
    }

    /// As ATCR asks for one.
    async fn token(&self, who: &Account) -> String {
        self.net.token(who, AUDIENCE, "com.atproto.repo.getRecord").await
    }

    async fn call(&self, token: &str, method: &str, input: Value) -> (u16, Value) {
        let id = format!("io.atcr.hold.{method}");
        let (status, output) =
            read(self.http.post(format!("{}/xrpc/{id}", self.url)).bearer_auth(token).json(&input))
                .await;
        self.calls
            .borrow_mut()
            .push(json!({"id": id, "input": input, "status": status, "output": output}));
        (status, output)
    }

    async fn try_begin(&self, token: &str) -> (u16, Value) {
        self.call(token, "initiateUpload", json!({"digest": "uploads/../temp-1"})).await
    }

    async fn begin(&self, token: &str) -> String {
        let (_, output) = self.try_begin(token).await;
        output["uploadId"].as_str().unwrap_or_else(|| panic!("{output}")).into()
    }

    async fn part_url(&self, token: &str, id: &str, number: usize) -> String {
        self.call(token, "getPartUploadUrl", json!({"uploadId": id, "partNumber": number})).await.1
            ["url"]
            .as_str()
            .unwrap()
            .into()
    }

    /// Sends a part to the URL that the hold gives.
    async fn put(&self, token: &str, id: &str, number: usize, bytes: &[u8]) -> Value {
        let response = self
            .http
            .put(self.part_url(token, id, number).await)
            .body(bytes.to_vec())
            .send()
            .await
            .unwrap();
        json!({"partNumber": number, "etag": response.error_for_status().unwrap().headers()["etag"].to_str().unwrap()})
    }

    /// Sends a part through the hold.
    async fn post(&self, token: &str, id: &str, number: usize, bytes: &[u8]) -> (u16, Value) {
        let request =
            self.http.post(format!("{}/xrpc/io.atcr.hold.uploadPart", self.url)).bearer_auth(token);
        let (status, output) = read(
            request.header("x-upload-id", id).header("x-part-number", number).body(bytes.to_vec()),
        )
        .await;
        self.calls
            .borrow_mut()
            .push(json!({"id": "io.atcr.hold.uploadPart", "status": status, "output": output}));
        (status, output)
    }

    async fn complete(&self, token: &str, id: &str, digest: &str, parts: &[Value]) -> Outcome {
        outcome(
            self.call(
                token,
                "completeUpload",
                json!({"uploadId": id, "digest": digest, "parts": parts}),
            )
            .await,
        )
    }

    async fn push(&self, token: &str, digest: &str, bytes: &[u8]) -> Outcome {
        let id = self.begin(token).await;
        let mut parts = Vec::new();
        for (number, part) in (1..).zip(bytes.chunks(PART)) {
            parts.push(self.put(token, &id, number, part).await);
        }
        self.complete(token, &id, digest, &parts).await
    }

    fn blob(&self, digest: &str) -> String {
        format!("{}/xrpc/com.atproto.sync.getBlob?did={AUDIENCE}&cid={digest}", self.url)
    }

    async fn get(&self, token: &str, digest: &str) -> Response {
        self.http.get(self.blob(digest)).bearer_auth(token).send().await.unwrap()
    }

    async fn holds(&self, token: &str, bytes: &[u8]) -> bool {
        self.get(token, &sha256(bytes)).await.bytes().await.unwrap() == bytes
    }

    /// All that is in the store but blobs.
    async fn leftovers(&self) -> Vec<String> {
        let data = self.muster.data();
        let mut left: Vec<_> =
            [files_under(&data.join("uploads")), files_under(&data.join("scratch"))]
                .concat()
                .iter()
                .map(|path| format!("{path:?}"))
                .collect();
        if let Some(s3) = &self.s3 {
            let objects = s3.list_objects_v2().bucket("testnet").send().await.unwrap();
            left.extend(
                objects
                    .contents()
                    .iter()
                    .filter_map(|object| object.key.clone())
                    .filter(|key| !key.starts_with("docker/")),
            );
            let uploads = s3.list_multipart_uploads().bucket("testnet").send().await.unwrap();
            left.extend(uploads.uploads().iter().filter_map(|upload| upload.key.clone()));
        }
        left
    }
}

async fn suite(on_s3: bool) {
    let mut dock = Dock::new(on_s3).await;
    lifecycle::blobs_go_in_and_come_back(&dock).await;
    lifecycle::downloads_are_opaque_and_take_ranges(&dock).await;
    client::blobs_are_found_as_atcrs_appview_asks_for_them(&dock).await;
    lifecycle::only_hashed_bytes_are_published(&dock).await;
    lifecycle::an_abort_breaks_off_its_parts(&dock).await;
    lifecycle::an_existing_blob_is_never_replaced(&dock).await;
    callers::bad_tokens_are_refused(&dock).await;
    callers::every_call_is_decided(&dock).await;
    callers::api_keys_stand_for_their_account(&dock).await;
    client::an_oci_image_goes_in_and_comes_back(&dock).await;
    lifecycle::open_uploads_survive_a_kill(&mut dock).await;
    lifecycle::abandoned_uploads_are_swept(&mut dock).await;
    lifecycle::limits_are_kept(&mut dock).await;
    callers::strict_tokens_are_exact_and_used_once(&mut dock).await;
    calls_fit_the_lexicons(dock.calls.take().into(), 5).await;
    if on_s3 {
        lifecycle::a_large_blob_is_copied_in_parts(&mut dock).await;
        client::a_wrong_bucket_or_credential_stops_the_start(&dock).await;
    }
}

#[tokio::test]
async fn on_a_folder() {
    suite(false).await;
}

#[tokio::test]
async fn on_s3() {
    suite(true).await;
}
