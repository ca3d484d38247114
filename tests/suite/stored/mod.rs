//! What earlier releases stored must open whole in this one.
//!
//! Each folder of `tests/stored` holds files that one release wrote, and the answers that it gave
//! from them. `make` writes such a folder, and `open` reads them all.

mod make;
mod open;

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{cli::run, support::*};

/// The hold whose repo the data folder keeps. Its DID does not depend on a port.
const OWN_HOLD: &str = "did:web:hold.test";
const BLOB: &str = "a layer that was pushed before the upgrade\n";
/// Long enough that no stored decision expires while the files are in use.
const RETENTION: &str = "--audit-retention=36500d";

/// The contents of `answers.json`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Expected {
    owner: String,
    api_key: String,
    blob_digest: String,
    /// The last commit of the hold's own repo.
    own_commit: Value,
    data: Vec<StoredAnswer>,
    recording: Vec<StoredAnswer>,
    cluster: Vec<StoredAnswer>,
    decisions: Vec<Value>,
    export_report: Value,
}

/// A command, and the JSON that the release printed for it.
#[derive(Serialize, Deserialize)]
struct StoredAnswer {
    command: String,
    answer: Value,
}

/// One message of a cluster's stream.
#[derive(Serialize, Deserialize)]
struct StoredMessage {
    subject: String,
    headers: Vec<(String, String)>,
    base64: String,
}

/// One of a cluster's streams, as NATS had it.
#[derive(Serialize, Deserialize)]
struct StoredStream {
    config: Value,
    messages: Vec<StoredMessage>,
}

fn release_folder(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored").join(name)
}

/// Runs a command with `--json`. `target` is its `--data` or `--server` flag.
async fn ask(line: &str, target: &str) -> Value {
    let (code, out, error) = run(command().args(line.split(' ')).args(["--json", target])).await;
    assert!(code < 2, "{line}: {error}");
    serde_json::from_str(&out).unwrap()
}

/// The decision lines of an export, less their hashes, which depend on the time of the export.
async fn decisions(target: &str) -> Vec<Value> {
    let export = succeeds(command().args(["audit", "export", "--trail=decisions", target])).await;
    let mut decisions = Vec::new();
    for line in export.lines() {
        let mut line: Value = serde_json::from_str(line).unwrap();
        if line["type"] == "decision" {
            line.as_object_mut().unwrap().remove("chain");
            decisions.push(line);
        }
    }
    decisions
}

async fn succeeds(command: &mut Command) -> String {
    let name = format!("{command:?}");
    let (code, out, error) = run(command).await;
    assert_eq!(code, 0, "{name}\n{out}{error}");
    out
}

fn data_flag(folder: &Path) -> String {
    format!("--data={}", folder.display())
}

fn own_hold_flags(port: u16, owner: &str) -> Vec<String> {
    vec![
        format!("--hold-listen=127.0.0.1:{port}"),
        format!("--hold-did={OWN_HOLD}"),
        format!("--hold-owner={owner}"),
        RETENTION.into(),
    ]
}

async fn own_commit(port: u16) -> Value {
    let url = format!("http://localhost:{port}/xrpc/com.atproto.sync.getLatestCommit");
    read(client().get(url).query(&[("did", OWN_HOLD)])).await.1
}
