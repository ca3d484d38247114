//! The audit trails: what they record, and what their exports prove.

mod calls;
mod exports;
mod key_proofs;

use data_encoding::HEXLOWER;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::{cli::run, support::*};

async fn export(muster: &Muster, args: &[&str]) -> String {
    let (code, out, error) =
        run(command().args(["audit", "export", "--server", &muster.url]).args(args)).await;
    assert_eq!(code, 0, "{error}");
    out
}

/// A whole export of changes, once it has a key history with at least this many operations.
async fn export_with_history(muster: &Muster, operations: usize) -> String {
    until(async || {
        let text = export(muster, &[]).await;
        let mut histories = parsed(&text).into_iter().filter(|line| line["type"] == "keyHistory");
        let has_it =
            histories.any(|line| line["operations"].as_array().unwrap().len() >= operations);
        has_it.then_some(text).ok_or("the key history has not come".into())
    })
    .await
}

async fn verify(text: impl AsRef<[u8]>, args: &[&str]) -> (i32, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let (code, out, _) = run(command().args(["audit", "verify"]).arg(file.path()).args(args)).await;
    (code, out)
}

async fn fails_at(text: impl AsRef<[u8]>, line: usize, cause: &str) {
    let (code, out) = verify(text, &[]).await;
    assert!(
        code == 1 && out.contains(&format!("line {line}: ")) && out.contains(cause),
        "line {line}, {cause}: {out}"
    );
}

fn parsed(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// What a forger does after an edit: the line hashes are no secret.
fn resealed(lines: &[String]) -> String {
    let mut hash = [0; 32];
    let seal = |line: &String| {
        let body = line.rsplit_once(",\"chain\":\"").unwrap().0;
        hash = Sha256::new().chain_update(hash).chain_update(body).finalize().into();
        format!("{body},\"chain\":\"{}\"}}\n", HEXLOWER.encode(&hash))
    };
    lines.iter().map(seal).collect()
}

/// A hold whose owner barred Alice, changed their key and lifted the bar, and its export.
struct Exported {
    net: Testnet,
    muster: Muster,
    owner: Account,
    hold: String,
    alice: Account,
    clean: String,
    lines: Vec<String>,
}

impl Exported {
    async fn new() -> Self {
        let net = Testnet::start(&[]).await;
        let (owner, hold) = net.owner("skipper.test").await;
        let alice = net.account("alice.test").await;
        let muster = Muster::serve(net.flags(), &[]).await;
        muster.follows(&hold).await;

        // Each of these commits must be an entry of its own, and a read would merge them.
        let bar = json!({"member": alice.did, "reason": "left"});
        muster.applies(net.put(&owner, CREW, "a", rule(&alice.did))).await;
        muster.applies(net.put(&owner, BARRED, "a", bar)).await;
        muster.becomes(&hold, &alice.did, "barred").await;

        net.rotate_key(&owner).await;
        net.delete(&owner, BARRED, "a").await;
        muster.becomes(&hold, &alice.did, "member").await;

        let clean = export_with_history(&muster, 2).await;
        let lines = clean.lines().map(String::from).collect();
        Self { net, muster, owner, hold, alice, clean, lines }
    }
}

fn edited(lines: &[String], edit: &dyn Fn(&mut Vec<String>)) -> Vec<String> {
    let mut lines = lines.to_vec();
    edit(&mut lines);
    lines
}
