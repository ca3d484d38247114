//! `muster backup` and `muster restore`.

use std::{cell::Cell, fs, os::unix::fs::PermissionsExt, path::Path};

use serde_json::{Value, json};

use super::output;
use crate::{cli::fails_with, support::*};

fn restore(file: &Path, data: &Path) -> std::process::Command {
    let mut restore = command();
    restore.arg("restore").arg(file).arg("--data").arg(data);
    restore
}

#[tokio::test]
async fn a_backup_taken_under_load_restores_the_same_decisions_and_history() {
    let (fake, port, folder) = (Fake::start().await, free_port(), tempfile::tempdir().unwrap());
    let [alice, bob] = ["alice.test", "bob.test"].map(|handle| fake.account(handle));
    let (owner, hold) = fake.owner("owner.test", &[&alice]);
    let (own, url) = (format!("did:web:localhost%3A{port}"), format!("http://localhost:{port}"));
    let flags = [format!("--hold-listen=127.0.0.1:{port}"), format!("HOLD_OWNER={owner}")];
    let mut muster = Muster::serve(fake.flags("--relay"), &[&flags[0], &flags[1]]).await;
    let (file, data) = (folder.path().join("muster.backup"), folder.path().join("restored"));
    let method = "com.atproto.repo.putRecord";
    let put = async |token: &str, key: &str, record: Value| {
        let input = json!({"repo": own, "collection": CREW, "rkey": key, "record": record});
        let request = client().post(format!("{url}/xrpc/{method}")).bearer_auth(token);
        read(request.json(&input)).await
    };
    let write = async |n: usize| {
        let role = if n.is_multiple_of(2) { "read" } else { "write" };
        let record = json!({"member": bob, "role": role, "reason": n.to_string()});
        put(&fake.token(&owner, &own, method), "bob", record).await.0
    };
    let document = async || read(client().get(format!("{url}/.well-known/did.json"))).await.1;
    let key = muster.call("/xrpc/io.atcr.acl.createKey", &json!({"did": owner})).await.1;
    muster.becomes(&hold, &alice, "member").await;

    let (rounds, done) = (Cell::new(0), Cell::new(false));
    let load = async {
        while !done.get() {
            let n = rounds.replace(rounds.get() + 1);
            fake.put(
                &owner,
                CREW,
                &format!("k{}", n % 7),
                json!({"member": bob, "role": "write", "reason": n.to_string()}),
            );
            assert_eq!(write(n).await, 200);
            muster.check(&hold, &bob).await;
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
        output(command().args(["backup", "--server", &muster.url]).arg(&file)).await;
        rounds_more(10).await;
        done.set(true);
        acknowledged
    };
    let ((), acknowledged) = tokio::join!(load, save);
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o077, 0);

    // All of this is lost, though a follower and a watcher have seen it.
    let spent = fake.token(&owner, &own, method);
    assert_eq!(put(&spent, "alice", rule(&alice)).await.0, 200);
    let mut following = fake.flags("--relay")[1..].to_vec();
    following.extend([format!("--pds={url}"), format!("--track={own}")]);
    let follower = Muster::serve(following, &["--allow-private-network"]).await;
    follower.becomes(&own, &alice, "member").await;
    let tick = muster.watch(&[]).await.until(|_| true).await.remove(0);

    fs::create_dir(&data).and_then(|()| fs::write(data.join("hold.key"), "newer")).unwrap();
    fails_with(&mut restore(&file, &data), "is not the key in the backup").await;
    fs::remove_file(data.join("hold.key")).unwrap();
    output(&mut restore(&file, &data)).await;
    output(command().args(["verify", "--data"]).arg(&data)).await;
    let bytes = fs::read(&file).unwrap();
    let header: Value =
        serde_json::from_slice(bytes.split(|byte| *byte == b'\n').next().unwrap()).unwrap();
    let seq = header["seq"].as_u64().unwrap();
    assert!((acknowledged..muster.metric("muster_log_seq").await).contains(&seq));
    let mut questions = vec![
        format!("audit export --format csv --until {seq}"),
        format!("audit export --format csv --trail decisions --subject {alice}"),
    ];
    for hold in [&hold, &own] {
        questions.push(format!("history {hold} {bob} --json --until {seq}"));
        questions.extend([seq / 2, seq].map(|at| format!("members {hold} --json --at {at}")));
        questions.push(format!("explain {hold} {bob} --action read --json --at {seq}"));
    }
    for question in questions {
        let ask = async |flag: String| output(command().args(question.split(' ')).arg(flag)).await;
        let original = ask(format!("--server={}", muster.url)).await;
        assert!(original.contains(&bob) || original.contains(&alice), "{question}: {original}");
        assert_eq!(ask(format!("--data={}", data.display())).await, original, "{question}");
    }

    // It is the same hold, and catches up with what came after.
    let before = document().await;
    muster.kill();
    fake.put(&owner, BARRED, "alice", rule(&alice));
    fake.reply("com.atproto.sync", Reply::Status(503));
    let restored = Muster::spawn(&mut serving(&data, &muster.args)).await;
    assert_eq!(restored.reason(&hold, &alice).await.trim_end_matches('?'), "stale");
    fake.clear("com.atproto.sync");
    restored.becomes(&hold, &alice, "barred").await;
    assert_eq!(document().await, before);
    follower.becomes(&own, &alice, "no-grant").await;
    let says =
        |(_, body): (u16, Value), text: &str| assert!(body.to_string().contains(text), "{body}");
    says(put(&spent, "alice", rule(&alice)).await, "before the hold was restored");
    says(
        restored.query("watch", &[("cursor", tick["cursor"].as_str().unwrap())]).await,
        "a restore has undone",
    );
    // A token's time is in whole seconds.
    until(async || (write(1_000_001).await == 200).then_some(()).ok_or("refused".into())).await;
    assert_eq!(restored.reason(&own, &bob).await, "member");
    let begin = client()
        .post(format!("{url}/xrpc/io.atcr.hold.initiateUpload"))
        .json(&json!({"digest": "later"}));
    assert_eq!(read(begin.bearer_auth(key["secret"].as_str().unwrap())).await.0, 200);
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
    let (fake, folder) = (Fake::start().await, tempfile::tempdir().unwrap());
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
