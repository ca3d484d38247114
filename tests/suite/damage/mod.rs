//! Data folders that have been damaged, and those that only seem to be.

mod permissions;
mod seeded;
mod stories;

use std::{
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use serde_json::{Value, json};

use crate::{cli::run, support::*};

const PAGE: usize = 4096;

/// A stopped server. Its grants are in tables. Its journal also has what came later: a bar on Alice
/// in each of two holds, the revocation of her key, and then many other writes.
struct Stopped {
    own: OwnHold,
    /// A hold at the fake PDS.
    followed: String,
    alice: String,
    revoked_key: String,
    /// The length of the journal before the bars were written.
    journal_before_bars: usize,
    /// The file `MARK` as it was then.
    mark_before_bars: Vec<u8>,
}

impl Stopped {
    async fn new() -> Self {
        let fake = Fake::start().await;
        let alice = fake.account("alice.test");
        let (skipper, followed) = fake.owner("skipper.test", &[&alice]);

        let mut own = OwnHold::start(fake, &[]).await;
        own.owner_sets(CREW, "alice", rule(&alice)).await;
        let key = own.muster.call("/xrpc/io.atcr.acl.createKey", &json!({"did": alice})).await.1;
        own.muster.becomes(&followed, &alice, "member").await;
        assert!(own.muster.terminate().await.success());

        flush_to_tables(&own.muster.data(), "");
        let journal_before_bars = used_length(&journal(&own.muster.data()));
        let mark_before_bars = fs::read(own.muster.data().join("MARK")).unwrap_or_default();

        own.muster.resume().await;
        own.muster.ready().await;
        own.fake.put(&skipper, BARRED, "alice", rule(&alice));
        own.muster.becomes(&followed, &alice, "barred").await;
        own.owner_sets(BARRED, "alice", rule(&alice)).await;
        let which = json!({"id": key["key"]["id"]});
        assert_eq!(own.muster.call("/xrpc/io.atcr.acl.revokeKey", &which).await.0, 200);

        for number in 0..8 {
            let member = rule(&format!("did:key:z{number}"));
            own.owner_sets(CREW, &format!("later{number}"), member).await;
        }
        assert!(own.muster.terminate().await.success());

        let revoked_key = key["secret"].as_str().unwrap().into();
        Self { own, followed, alice, revoked_key, journal_before_bars, mark_before_bars }
    }

    fn data(&self) -> PathBuf {
        self.own.muster.data()
    }

    /// Tokens are dated in whole seconds, and those from the second of a repair are refused.
    async fn owner_bars_alice_again(&self) {
        until(async || {
            let written = self.own.set(&self.own.owner, BARRED, "alice", rule(&self.alice)).await;
            (written == is(200, "ok")).then_some(()).ok_or(format!("{written:?}"))
        })
        .await;
    }

    /// What commands say of the folder, or the first error that one gives.
    async fn answers(&self, data: &Path) -> Result<Vec<Value>, String> {
        let head = ask(data, "audit head").await?;
        let at = format!("--at {}", head["seq"]);
        Ok(vec![
            ask(data, &format!("check {} {} {at}", self.followed, self.alice)).await?,
            ask(data, &format!("rules {} {at}", OwnHold::DID)).await?,
            ask(data, "key list").await?,
            json!([head["seq"], head["hash"]]),
        ])
    }
}

/// The exit code of a command on a data folder, and all that it printed.
async fn on_folder(data: &Path, line: &str) -> (i32, String) {
    let (code, out, error) = run(command().args(line.split(' ')).arg("--data").arg(data)).await;
    (code, out + &error)
}

async fn ask(data: &Path, line: &str) -> Result<Value, String> {
    let (code, out, error) =
        run(command().args(line.split(' ')).args(["--json", "--data"]).arg(data)).await;
    if code > 1 {
        return Err(error);
    }
    Ok(serde_json::from_str(&out).unwrap())
}

fn journal(data: &Path) -> PathBuf {
    data.join("db/0.jnl")
}

/// A file's length, less the zeros that pad a journal.
fn used_length(path: &Path) -> usize {
    let bytes = fs::read(path).unwrap();
    if path.extension().is_none_or(|extension| extension != "jnl") {
        return bytes.len();
    }
    let pages = bytes.chunks(PAGE).take_while(|page| page != &[0; PAGE]).count();
    let used = &bytes[..bytes.len().min(pages * PAGE)];
    used.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)
}

fn overwrite(path: &Path, offset: usize, bytes: &[u8]) {
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(bytes, offset as u64).unwrap();
}

fn cut(path: &Path, length: usize) {
    fs::File::options().write(true).open(path).unwrap().set_len(length as u64).unwrap();
}
