//! A 2 GiB blob into the folder, beside hashing and writing the same bytes: `cargo bench --bench upload`.

mod common;

use std::{io::Write, time::Instant};

use axum::body::Bytes;
use common::*;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

const PART: usize = 16 << 20;
const PARTS: usize = 128;
const TARGET: f64 = 0.7;

/// Hashes, writes and syncs in the plainest way. Gives the digest and the seconds taken.
fn baseline(muster: &Muster, part: &[u8]) -> (String, f64) {
    let began = Instant::now();
    let mut hasher = Sha256::new();
    let mut file = tempfile::tempfile_in(muster.data()).unwrap();
    for piece in (0..PARTS).flat_map(|_| part.chunks(1 << 20)) {
        hasher.update(piece);
        file.write_all(piece).unwrap();
    }

    file.sync_all().unwrap();
    (
        format!("sha256:{}", data_encoding::HEXLOWER.encode(&hasher.finalize())),
        began.elapsed().as_secs_f64(),
    )
}

/// From `initiateUpload` to the answer of `completeUpload`, four parts at a time.
async fn upload(url: &str, key: &str, part: &Bytes, digest: &str) -> f64 {
    let began = Instant::now();
    let http = client();
    let call = async |method: &str, input: Value| -> Value {
        let request =
            http.post(format!("{url}/xrpc/io.atcr.hold.{method}")).bearer_auth(key).json(&input);
        request.send().await.unwrap().error_for_status().unwrap().json().await.unwrap()
    };
    let id = call("initiateUpload", json!({"digest": digest})).await["uploadId"].take();
    let parts = stream::iter(1..=PARTS).map(async |number| {
        let place = call("getPartUploadUrl", json!({"uploadId": id, "partNumber": number})).await;
        let response =
            http.put(place["url"].as_str().unwrap()).body(part.clone()).send().await.unwrap();
        json!({"partNumber": number, "etag": response.headers()["etag"].to_str().unwrap()})
    });

    let parts: Vec<_> = parts.buffered(4).collect().await;
    call("completeUpload", json!({"uploadId": id, "digest": digest, "parts": parts})).await;
    began.elapsed().as_secs_f64()
}

#[tokio::main]
async fn main() {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("owner.test", &[]);
    let muster = Muster::serve(
        fake.flags("--relay"),
        &["--hold-listen=127.0.0.1:0", "--no-manage-allow-all", "--hold-acl", &hold],
    )
    .await;
    let url =
        muster.output().split(" is at ").nth(1).unwrap().split(',').next().unwrap().to_owned();
    let key =
        muster.call("/xrpc/io.atcr.acl.createKey", &json!({"did": owner})).await.1["secret"].take();
    let before = memory(&muster, "VmHWM");

    let mut ratios = Vec::new();
    for seed in 0..3 {
        let mut part = vec![0; PART];
        fastrand::Rng::with_seed(seed).fill(&mut part);
        let (digest, plain) = baseline(&muster, &part);
        let ours = upload(&url, key.as_str().unwrap(), &part.into(), &digest).await;
        println!(
            "upload {ours:.2} s, hashing and writing {plain:.2} s: {:.0}%",
            100.0 * plain / ours
        );
        ratios.push(plain / ours);
    }

    ratios.sort_by(f64::total_cmp);
    println!(
        "median {:.0}%; peak memory {before} before, {} after",
        100.0 * ratios[1],
        memory(&muster, "VmHWM")
    );
    assert!(ratios[1] >= TARGET, "under the target of {TARGET}");
}
