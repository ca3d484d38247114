//! The ways in which S3 and its imitators differ from the server that the tests run.

use aws_sdk_s3::types::{BucketVersioningStatus, VersioningConfiguration};

use super::{
    s3_proxy::{Quirk, S3Proxy},
    *,
};
use crate::cli::run;

/// A hold that reaches its bucket through a proxy, and that copies any blob over 6 MiB in parts.
struct Proxied {
    dock: Dock,
    proxy: S3Proxy,
    token: String,
}

impl Proxied {
    async fn new(quirk: Quirk) -> Self {
        let mut dock = Dock::new(true).await;
        let proxy = S3Proxy::start(dock.net.s3("endpoint")).await;
        dock.flags.retain(|flag| !flag.starts_with("--s3-endpoint"));
        dock.restart(&["--s3-endpoint", &proxy.url, "--s3-copy-threshold=6MiB"]).await;
        proxy.set(quirk);
        Self { token: dock.token(&dock.alice).await, dock, proxy }
    }

    /// Begins an upload, and sends these parts. Gives the input of `completeUpload`.
    async fn send(&self, parts: &[&[u8]]) -> Value {
        let id = self.dock.begin(&self.token).await;
        let mut sent = Vec::new();
        for (number, part) in (1..).zip(parts) {
            sent.push(self.dock.put(&self.token, &id, number, part).await);
        }
        json!({"uploadId": id, "digest": sha256(&parts.concat()), "parts": sent})
    }

    async fn complete(&self, input: &Value) -> (u16, Value) {
        self.dock.call(&self.token, "completeUpload", input.clone()).await
    }
}

#[tokio::test]
async fn an_empty_200_fails_the_upload_and_loses_none_of_it() {
    let hold = Proxied::new(Quirk::None).await;
    for (seed, call, length) in [
        (1, "CopyObject", 1_000),
        (2, "CompleteMultipartUpload", 1_000),
        (3, "UploadPartCopy", 7 << 20),
    ] {
        let blob = bytes(seed, length);
        let input = hold.send(&[&blob]).await;
        hold.proxy.set(Quirk::EmptyAnswer(call));
        assert_eq!(hold.complete(&input).await.0, 500, "{call}");

        hold.proxy.set(Quirk::None);
        assert_eq!(outcome(hold.complete(&input).await), is(200, "ok"), "{call}");
        assert!(hold.dock.holds(&hold.token, &blob).await, "{call}");
    }
    assert_eq!(hold.dock.leftovers().await, [""; 0]);
}

#[tokio::test]
async fn a_join_that_stays_silent_is_waited_for() {
    let hold = Proxied::new(Quirk::Silent("CompleteMultipartUpload")).await;
    let blob = bytes(1, 1_000);
    assert_eq!(outcome(hold.complete(&hold.send(&[&blob]).await).await), is(200, "ok"));
    assert!(hold.dock.holds(&hold.token, &blob).await);
}

#[tokio::test]
async fn r2_gets_copies_that_it_supports() {
    let hold = Proxied::new(Quirk::R2).await;
    let blob = bytes(1, PART + (2 << 20));
    assert_eq!(hold.dock.push(&hold.token, &sha256(&blob), &blob).await, is(200, "ok"));
    assert!(hold.dock.holds(&hold.token, &blob).await);
}

#[tokio::test]
async fn r2s_refusal_of_uneven_parts_says_to_send_equal_ones() {
    let hold = Proxied::new(Quirk::R2).await;
    let input = hold.send(&[&bytes(1, PART), &bytes(2, PART + 1), b"the end"]).await;
    let (status, refusal) = hold.complete(&input).await;
    assert_eq!(status, 400);
    assert!(refusal["message"].as_str().unwrap().contains("send equal parts"), "{refusal}");
}

#[tokio::test]
async fn an_empty_part_needs_no_etag() {
    let Proxied { dock, token, .. } = &Proxied::new(Quirk::Garage).await;
    let empty = tempfile::NamedTempFile::new().unwrap();
    let mut push = command();
    push.args(["blob", "push", "--hold-url", &dock.url, "--hold-token", token]).arg(empty.path());
    let (code, out, error) = run(&mut push).await;
    assert_eq!((code, out.trim()), (0, &*sha256(b"")), "{error}");

    // Some clients end a blob that fills its parts with an empty one.
    let blob = bytes(1, PART);
    let id = dock.begin(token).await;
    let full = dock.put(token, &id, 1, &blob).await;
    let (status, last) = dock.post(token, &id, 2, b"").await;
    assert_eq!(status, 200, "{last}");

    let parts = [full, json!({"partNumber": 2, "etag": last["etag"]})];
    assert_eq!(dock.complete(token, &id, &sha256(&blob), &parts).await, is(200, "ok"));
    assert!(dock.holds(token, &blob).await);
}

#[tokio::test]
async fn a_versioned_bucket_keeps_each_blob_once_and_no_rejected_upload() {
    let dock = Dock::new(true).await;
    let s3 = dock.s3.as_ref().unwrap();
    let enabled = VersioningConfiguration::builder().status(BucketVersioningStatus::Enabled);
    let enable = s3.put_bucket_versioning().bucket("testnet");
    enable.versioning_configuration(enabled.build()).send().await.unwrap();

    let token = dock.token(&dock.alice).await;
    let blob = bytes(1, 1_000);
    for _ in 0..2 {
        assert_eq!(dock.push(&token, &sha256(&blob), &blob).await, is(200, "ok"));
    }

    let id = dock.begin(&token).await;
    let parts = [dock.put(&token, &id, 1, b"not that blob").await];
    assert_eq!(dock.complete(&token, &id, &sha256(&blob), &parts).await, is(400, "InvalidDigest"));
    assert_eq!(dock.call(&token, "abortUpload", json!({"uploadId": id})).await.0, 200);

    let listing = s3.list_object_versions().bucket("testnet").send().await.unwrap();
    let keys = Vec::from_iter(listing.versions().iter().filter_map(|version| version.key()));
    assert!(matches!(keys[..], [only] if only.starts_with("docker/")), "{keys:?}");
}

#[tokio::test]
async fn doctor_names_each_call_that_a_policy_forbids() {
    let Proxied { dock, proxy, .. } = &Proxied::new(Quirk::None).await;
    let bucket_line = async || {
        let mut doctor = command();
        doctor.args(["doctor", "--listen=127.0.0.1:0", "--data"]).arg(dock.muster.data());
        for arg in &dock.muster.args {
            match arg.split_once('=') {
                Some((name, value)) if name.starts_with("AWS_") => doctor.env(name, value),
                _ => doctor.arg(arg),
            };
        }
        let report = run(&mut doctor).await.1;
        report.lines().find(|line| line.contains(" bucket ")).unwrap().to_owned()
    };
    assert!(bucket_line().await.starts_with("ok"));
    assert_eq!(dock.leftovers().await, [""; 0]);

    for (call, permission) in [
        ("ListParts", "s3:ListMultipartUploadParts"),
        ("ListObjectsV2", "s3:ListBucket"),
        ("ListMultipartUploads", "s3:ListBucketMultipartUploads"),
        ("CreateMultipartUpload", "s3:PutObject"),
        ("UploadPart", "s3:PutObject"),
        ("CompleteMultipartUpload", "s3:PutObject"),
        ("PutObject", "s3:PutObject"),
        ("GetObject", "s3:GetObject"),
        ("CopyObject", "s3:GetObject"),
        ("UploadPartCopy", "s3:GetObject"),
        ("AbortMultipartUpload", "s3:AbortMultipartUpload"),
        ("DeleteObject", "s3:DeleteObject"),
    ] {
        proxy.set(Quirk::Denied(call));
        let line = bucket_line().await;
        let is_named = line.contains(&format!(" {call} on ")) && line.contains(permission);
        assert!(line.starts_with("FAIL") && is_named, "{call}: {line}");
    }
}
