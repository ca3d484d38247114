//! Writing a folder of `tests/stored` with this build, against the reference PDS and NATS.

use std::fs;

use serde_json::json;

use super::*;
use crate::manage::{Shell, app_password, with_oauth};

/// The accounts in the story, and the hold in its owner's repo.
struct Cast {
    owner: Account,
    hold: String,
    by_did: Account,
    by_pattern: Account,
    by_follow: Account,
    taken_down: Account,
}

impl Cast {
    async fn new(net: &Testnet) -> Self {
        let (owner, hold) = net.owner("skipper.test").await;
        Self {
            owner,
            hold,
            by_did: net.account("alice.test").await,
            by_pattern: net.account("bob.company.test").await,
            by_follow: net.account("carol.test").await,
            taken_down: net.account("dave.company.test").await,
        }
    }

    fn subjects(&self) -> [&str; 4] {
        [&self.by_did, &self.by_pattern, &self.by_follow, &self.taken_down].map(|it| &*it.did)
    }

    async fn write_grants(&self, net: &Testnet) {
        let follow = json!({"subject": self.by_follow.did, "createdAt": "2026-01-01T00:00:00Z"});
        net.put(&self.owner, "app.bsky.graph.follow", "3kaaaaaaaaaa2", follow).await;
        net.put(&self.owner, CREW, "named", rule(&self.by_did.did)).await;
        net.put(&self.owner, CREW, "company", rule("*.company.test")).await;
        net.put(&self.owner, CREW, "follows", rule(&format!("follows:{}", self.owner.did))).await;
        net.put(&self.owner, CREW, "faulty", json!({"role": "write"})).await;
    }

    async fn check_everyone(&self, muster: &Muster, reasons: [&str; 4]) {
        for (subject, reason) in self.subjects().into_iter().zip(reasons) {
            muster.becomes(&self.hold, subject, reason).await;
        }
    }

    /// Asks about each of `holds` at the middle and at the end of the log.
    async fn answers(&self, holds: &[&str], target: &str) -> Vec<StoredAnswer> {
        let end = ask("audit head", target).await["seq"].as_u64().unwrap();
        let mut commands = vec![format!("holds --at {end}")];
        for hold in holds {
            commands.push(format!("history {hold} --until {end}"));
            for list in ["members", "rules", "problems"] {
                commands.push(format!("{list} {hold} --at {end}"));
            }
            for subject in self.subjects() {
                commands.push(format!("check {hold} {subject} --at {}", end * 3 / 4));
                commands.push(format!("check {hold} {subject} --at {end}"));
            }
        }

        let mut answers = Vec::new();
        for command in commands {
            answers.push(StoredAnswer { answer: ask(&command, target).await, command });
        }
        answers
    }
}

async fn read_stream(nats: &Nats, name: &str) -> StoredStream {
    let stream = nats.jetstream().await.get_stream(name).await.unwrap();
    let mut messages = Vec::new();
    for seq in 1..=stream.cached_info().state.last_sequence {
        let message = stream.get_raw_message(seq).await.unwrap();
        let mut headers = Vec::new();
        for (name, values) in message.headers.iter() {
            headers.push((name.to_string(), values[0].to_string()));
        }
        headers.sort();
        messages.push(StoredMessage {
            subject: message.subject.to_string(),
            headers,
            base64: data_encoding::BASE64.encode(&message.payload),
        });
    }
    StoredStream { config: nats.stream(name).await["config"].take(), messages }
}

async fn save_sessions(net: &Testnet, owner: &Account, out: &Path) {
    let mut shell = Shell::new(net);
    with_oauth(net, &shell, "skipper.test").await;
    fs::copy(shell.session(), out.join("session-oauth.json")).unwrap();

    shell.variables.push(("MUSTER_APP_PASSWORD", app_password(net, owner).await));
    shell.ok("login skipper.test").await;
    fs::copy(shell.session(), out.join("session-password.json")).unwrap();
}

#[tokio::test]
#[ignore = "run once for each release that changes a format, with RELEASE set to a folder name"]
async fn write_the_files_of_this_release() {
    let out = release_folder(&std::env::var("RELEASE").expect("RELEASE names the new folder"));
    fs::create_dir_all(&out).unwrap();
    let (net, nats) = tokio::join!(Testnet::start(&[]), Nats::start(1));
    let cast = Cast::new(&net).await;
    let scratch = tempfile::tempdir().unwrap();

    // A lone server, a cluster's node and a recorder all follow the same story.
    let port = free_port();
    let flags = [net.flags(), own_hold_flags(port, &cast.owner.did)].concat();
    let mut server = Muster::serve(flags, &[]).await;
    let mut node = nats.node("first", [net.flags(), vec![RETENTION.into()]].concat()).await;
    let recording = out.join("recording.jsonl");

    let mut record = command();
    record.arg("record").arg(&recording).args(net.flags()).arg("--listen=127.0.0.1:0");
    let mut recorder = Muster::spawn(&mut record).await;
    recorder.ready().await;

    cast.write_grants(&net).await;
    for muster in [&server, &node, &recorder] {
        cast.check_everyone(muster, ["member", "pattern", "pattern", "pattern"]).await;
    }

    // The hold's own repo gets a member, who pushes a blob with an API key.
    let method = "com.atproto.repo.putRecord";
    let grant = json!({
        "repo": OWN_HOLD, "collection": CREW, "rkey": "named", "record": rule(&cast.by_did.did),
    });
    let put = client().post(format!("http://localhost:{port}/xrpc/{method}")).json(&grant);
    assert_eq!(read(put.bearer_auth(net.token(&cast.owner, OWN_HOLD, method).await)).await.0, 200);

    let key = server.call("/xrpc/io.atcr.acl.createKey", &json!({"did": cast.by_did.did})).await.1;
    let api_key = key["secret"].as_str().unwrap().to_owned();
    fs::write(scratch.path().join("blob"), BLOB).unwrap();
    let mut push = command();
    push.args(["blob", "push"]).arg(scratch.path().join("blob"));
    push.arg(format!("--hold-url=http://localhost:{port}")).env("MUSTER_HOLD_TOKEN", &api_key);
    let blob_digest = succeeds(&mut push).await.trim().to_owned();

    // The rest of the story stays in the journal.
    assert!(server.terminate().await.success());
    flush_to_tables(&server.data(), "");
    server.resume().await;
    server.ready().await;
    net.take_down(&cast.taken_down, true).await;
    net.put(&cast.owner, BARRED, "named", rule(&cast.by_did.did)).await;

    for muster in [&server, &node, &recorder] {
        cast.check_everyone(muster, ["barred", "pattern", "pattern", "account-inactive"]).await;
    }

    let at_server = format!("--server={}", server.url);
    let data = cast.answers(&[&cast.hold, OWN_HOLD], &at_server).await;
    let decisions = decisions(&at_server).await;
    let own_commit = own_commit(port).await;
    succeeds(command().args(["backup", &at_server]).arg(out.join("backup"))).await;
    let export = out.join("export.jsonl");
    fs::write(&export, succeeds(command().args(["audit", "export", &at_server])).await).unwrap();

    let report = succeeds(command().args(["audit", "verify", "--json"]).arg(&export)).await;
    assert!(server.terminate().await.success());
    let mut pack = Command::new("tar");
    pack.arg("-czf").arg(out.join("data.tar.gz")).arg("-C").arg(server.data()).arg(".");
    succeeds(&mut pack).await;

    let cluster = cast.answers(&[&cast.hold], &format!("--server={}", node.url)).await;
    assert!(node.terminate().await.success());
    let streams =
        [read_stream(&nats, "muster-log").await, read_stream(&nats, "muster-decisions").await];
    fs::write(out.join("streams.json"), serde_json::to_string_pretty(&streams).unwrap()).unwrap();

    assert!(recorder.terminate().await.success());
    let replayed = data_flag(&scratch.path().join("replayed"));
    succeeds(command().arg("replay").arg(&recording).arg(&replayed)).await;

    // Later builds may log other bookkeeping, so these questions name a time in place of a `seq`.
    let last_line = fs::read_to_string(&recording).unwrap().lines().last().unwrap().to_owned();
    let micros = serde_json::from_str::<Value>(&last_line).unwrap()["time"].as_i64().unwrap();
    let end = chrono::DateTime::from_timestamp_micros(micros).unwrap().to_rfc3339();

    let mut recording = Vec::new();
    for subject in cast.subjects() {
        let command = format!("check {} {subject} --at {end}", cast.hold);
        let mut answer = ask(&command, &replayed).await;
        answer.as_object_mut().unwrap().retain(|field, _| field != "seq" && field != "validUntil");
        recording.push(StoredAnswer { command, answer });
    }

    save_sessions(&net, &cast.owner, &out).await;
    let expected = Expected {
        owner: cast.owner.did,
        api_key,
        blob_digest,
        own_commit,
        data,
        recording,
        cluster,
        decisions,
        export_report: serde_json::from_str(&report).unwrap(),
    };
    fs::write(out.join("answers.json"), serde_json::to_string_pretty(&expected).unwrap()).unwrap();
}
