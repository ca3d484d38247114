//! `muster backup` and `muster restore`.

use std::{
    cell::Cell,
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use serde_json::{Value, json};

use super::output;
use crate::{cli::fails_with, support::*};

fn restore(file: &Path, data: &Path) -> std::process::Command {
    let mut restore = command();
    restore.arg("restore").arg(file).arg("--data").arg(data);
    restore
}

const PUT: &str = "com.atproto.repo.putRecord";

/// A server that follows one hold and keeps another, and the places for its backup.
struct Original {
    fake: Fake,
    muster: Muster,
    owner: String,
    alice: String,
    bob: String,
    /// The hold that it follows.
    hold: String,
    /// The hold that it keeps, and that hold's URL.
    own: String,
    url: String,
    /// The backup.
    file: PathBuf,
    /// The folder into which the backup is restored.
    data: PathBuf,
    _folder: tempfile::TempDir,
}

impl Original {
    async fn start() -> Self {
        let fake = Fake::start().await;
        let [alice, bob] = ["alice.test", "bob.test"].map(|handle| fake.account(handle));
        let (owner, hold) = fake.owner("owner.test", &[&alice]);

        let port = free_port();
        let own = format!("did:web:localhost%3A{port}");
        let url = format!("http://localhost:{port}");
        let flags = [format!("--hold-listen=127.0.0.1:{port}"), format!("HOLD_OWNER={owner}")];
        let muster = Muster::serve(fake.flags("--relay"), &[&flags[0], &flags[1]]).await;

        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("muster.backup");
        let data = folder.path().join("restored");
        Self { fake, muster, owner, alice, bob, hold, own, url, file, data, _folder: folder }
    }

    /// The owner's token for one write to the kept hold.
    fn token(&self) -> String {
        self.fake.token(&self.owner, &self.own, PUT)
    }

    async fn put(&self, token: &str, key: &str, record: Value) -> (u16, Value) {
        let input = json!({"repo": self.own, "collection": CREW, "rkey": key, "record": record});
        let request = client().post(format!("{}/xrpc/{PUT}", self.url)).bearer_auth(token);
        read(request.json(&input)).await
    }

    /// Changes Bob's grant in the kept hold, and gives the status. An odd `n` lets him write.
    async fn change_bob(&self, n: usize) -> u16 {
        let role = if n.is_multiple_of(2) { "read" } else { "write" };
        let record = json!({"member": self.bob, "role": role, "reason": n.to_string()});
        self.put(&self.token(), "bob", record).await.0
    }

    async fn document(&self) -> Value {
        read(client().get(format!("{}/.well-known/did.json", self.url))).await.1
    }
}

/// A grant to Alice that came after the backup, and those who have seen it.
struct LostWrite {
    spent_token: String,
    follower: Muster,
    watch_cursor: String,
}

#[tokio::test]
async fn a_backup_taken_under_load_restores_the_same_decisions_and_history() {
    let mut original = Original::start().await;
    let input = json!({"did": original.owner});
    let key = original.muster.call("/xrpc/io.atcr.acl.createKey", &input).await.1;
    original.muster.becomes(&original.hold, &original.alice, "member").await;

    let acknowledged = back_up_under_load(&original).await;
    let lost = write_after_the_backup(&original).await;
    a_restore_replaces_no_other_key(&original).await;
    the_restored_folder_answers_alike(&original, acknowledged).await;

    assert_eq!(original.muster.admin_acts("backupTaken").await[0]["by"], "localCaller");

    let restored = the_restored_server_takes_over_and_catches_up(&mut original).await;
    assert!(restored.admin_acts("restored").await[0]["by"]["systemUser"]["uid"].is_u64());
    whoever_saw_the_lost_write_learns_of_the_restore(&original, &restored, &lost).await;
    new_writes_and_an_old_key_work(&original, &restored, key["secret"].as_str().unwrap()).await;
}

/// Gives the end of the log just before the backup began.
async fn back_up_under_load(original: &Original) -> u64 {
    let Original { fake, muster, owner, bob, hold, file, .. } = original;
    let rounds = Cell::new(0);
    let done = Cell::new(false);
    let load = async {
        while !done.get() {
            let n = rounds.replace(rounds.get() + 1);
            fake.put(
                owner,
                CREW,
                &format!("k{}", n % 7),
                json!({"member": bob, "role": "write", "reason": n.to_string()}),
            );
            assert_eq!(original.change_bob(n).await, 200);
            muster.check(hold, bob).await;
        }
    };

    let rounds_more = async |more: usize| {
        let goal = rounds.get() + more;
        until(async || (rounds.get() >= goal).then_some(()).ok_or("the load has stopped".into()))
            .await;
    };
    let save = async {
        rounds_more(30).await;
        let acknowledged = muster.metric("muster_log_seq").await;
        output(command().args(["backup", "--server", &muster.url]).arg(file)).await;
        rounds_more(10).await;
        done.set(true);
        acknowledged
    };
    let ((), acknowledged) = tokio::join!(load, save);
    assert_eq!(fs::metadata(file).unwrap().permissions().mode() & 0o077, 0);

    acknowledged
}

async fn write_after_the_backup(original: &Original) -> LostWrite {
    let Original { fake, muster, alice, own, url, .. } = original;
    let spent_token = original.token();
    assert_eq!(original.put(&spent_token, "alice", rule(alice)).await.0, 200);

    let mut following = fake.flags("--relay")[1..].to_vec();
    following.extend([format!("--pds={url}"), format!("--track={own}")]);
    let follower = Muster::serve(following, &["--allow-private-network"]).await;
    follower.becomes(own, alice, "member").await;
    let tick = muster.watch(&[]).await.until(|_| true).await.remove(0);
    LostWrite { spent_token, follower, watch_cursor: tick["cursor"].as_str().unwrap().into() }
}

async fn a_restore_replaces_no_other_key(original: &Original) {
    let Original { file, data, .. } = original;
    fs::create_dir(data).and_then(|()| fs::write(data.join("hold.key"), "newer")).unwrap();
    fails_with(&mut restore(file, data), "is not the key in the backup").await;
    fs::remove_file(data.join("hold.key")).unwrap();
    output(&mut restore(file, data)).await;
    output(command().args(["verify", "--data"]).arg(data)).await;
}

async fn the_restored_folder_answers_alike(original: &Original, acknowledged: u64) {
    let Original { muster, alice, bob, hold, own, file, data, .. } = original;
    let bytes = fs::read(file).unwrap();
    let header: Value =
        serde_json::from_slice(bytes.split(|byte| *byte == b'\n').next().unwrap()).unwrap();
    let seq = header["seq"].as_u64().unwrap();
    assert!((acknowledged..muster.metric("muster_log_seq").await).contains(&seq));

    let mut questions = vec![
        format!("audit export --format csv --until {seq}"),
        format!("audit export --format csv --trail decisions --subject {alice}"),
    ];
    for hold in [hold, own] {
        questions.push(format!("history {hold} {bob} --json --until {seq}"));
        questions.extend([seq / 2, seq].map(|at| format!("members {hold} --json --at {at}")));
        questions.push(format!("explain {hold} {bob} --action read --json --at {seq}"));
    }

    for question in questions {
        let ask = async |flag: String| output(command().args(question.split(' ')).arg(flag)).await;
        let expected = ask(format!("--server={}", muster.url)).await;
        assert!(expected.contains(bob) || expected.contains(alice), "{question}: {expected}");
        assert_eq!(ask(format!("--data={}", data.display())).await, expected, "{question}");
    }
}

async fn the_restored_server_takes_over_and_catches_up(original: &mut Original) -> Muster {
    let before = original.document().await;
    original.muster.kill();
    let Original { fake, muster, owner, alice, hold, data, .. } = &*original;
    fake.put(owner, BARRED, "alice", rule(alice));
    fake.reply("com.atproto.sync", Reply::Status(503));
    let restored = Muster::spawn(&mut serving(data, &muster.args)).await;
    assert_eq!(restored.reason(hold, alice).await.trim_end_matches('?'), "stale");

    fake.clear("com.atproto.sync");
    restored.becomes(hold, alice, "barred").await;
    assert_eq!(original.document().await, before);
    restored
}

async fn whoever_saw_the_lost_write_learns_of_the_restore(
    original: &Original,
    restored: &Muster,
    lost: &LostWrite,
) {
    let Original { alice, own, .. } = original;
    lost.follower.becomes(own, alice, "no-grant").await;

    let (_, refusal) = original.put(&lost.spent_token, "alice", rule(alice)).await;
    assert!(refusal.to_string().contains("before the hold was restored"), "{refusal}");

    let (_, refusal) = restored.query("watch", &[("cursor", &lost.watch_cursor)]).await;
    assert!(refusal.to_string().contains("a restore has undone"), "{refusal}");
}

async fn new_writes_and_an_old_key_work(original: &Original, restored: &Muster, key: &str) {
    let Original { bob, own, url, .. } = original;
    // Tokens are dated in whole seconds, and those from the second of the restore are refused.
    until(async || {
        (original.change_bob(1_000_001).await == 200).then_some(()).ok_or("refused".into())
    })
    .await;
    assert_eq!(restored.reason(own, bob).await, "member");

    let begin = client()
        .post(format!("{url}/xrpc/io.atcr.hold.initiateUpload"))
        .json(&json!({"digest": "later"}));
    assert_eq!(read(begin.bearer_auth(key)).await.0, 200);
}

#[tokio::test]
async fn with_no_token_only_someone_who_can_read_the_holds_key_gets_a_backup() {
    let hold = OwnHold::start(Fake::start().await, &[]).await;
    assert_eq!(
        outcome(hold.muster.query("getBackup", &[("proof", "guess")]).await),
        is(403, "Forbidden")
    );
}

#[tokio::test]
async fn a_damaged_backup_restores_nothing_and_no_other_file_is_replaced() {
    let fake = Fake::start().await;
    let folder = tempfile::tempdir().unwrap();
    fake.owner("owner.test", &["*"]);
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;
    let [file, other, data] = ["good", "other", "data"].map(|name| folder.path().join(name));
    let backup = |file: &Path| {
        let mut backup = command();
        backup.args(["backup", "--server", &muster.url]).arg(file);
        backup
    };

    output(&mut backup(&file)).await;
    output(&mut backup(&file)).await;
    fs::write(&other, "notes").unwrap();
    fails_with(&mut backup(&other), "exists and is not a backup").await;

    let good = fs::read(&file).unwrap();
    let find = |text: &str| good.windows(text.len()).position(|it| it == text.as_bytes()).unwrap();
    let with = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();

    // Whoever changes a record can make the hash at the end agree, but not the repo's signature.
    let mut forged = with(find("memberPattern"), b'M');
    let end = forged.len() - 32;
    let hash = <sha2::Sha256 as sha2::Digest>::digest(&forged[..end]);
    forged[end..].copy_from_slice(&hash);

    for (bytes, expected) in [
        (b"notes".to_vec(), "not a muster backup"),
        (good[..good.len() - 1].to_vec(), "cut short"),
        (with(find("memberPattern"), b'M'), "has been changed"),
        (with(find("\"version\":") + 10, b'9'), "upgrade muster"),
        (forged, "does not verify"),
    ] {
        fs::write(&other, bytes).unwrap();
        fails_with(&mut restore(&other, &data), expected).await;
        assert!(!data.join("db").exists());
    }

    fails_with(&mut serving(&data, &muster.args), "did not finish").await;
    output(&mut restore(&file, &data)).await;
    fails_with(&mut restore(&file, &data), "already holds muster data").await;
}
