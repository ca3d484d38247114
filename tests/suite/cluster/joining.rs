//! Joining a cluster: empty, with an imported log, or with the wrong one.

use std::process::Command;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{APPLIED, head, intrude, leaders, same_head};
use crate::{
    cli::{fails_with, run},
    support::*,
};

const ALICE: &str = "did:key:alice";

fn import(node: &Muster, flags: &[String]) -> Command {
    let mut command = command();
    command.args(["cluster", "import", "--data"]).arg(node.data()).args(flags);
    command
}

/// Bars of 20 kB each, all different.
fn heavy_bars(fake: &Fake, owner: &str, count: usize) {
    fake.repo(owner, |repo| {
        for n in 0..count {
            let record = json!({"member": format!("did:key:z{n}"), "reason": format!("{n:04}").repeat(5_000)});
            repo.set(&format!("{BARRED}/{n:04}"), Some(&record));
        }
    });
}

#[tokio::test]
async fn a_change_larger_than_a_message_applies_whole_and_an_empty_node_is_ready_only_with_it() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let (owner, hold) = fake.owner("skipper.test", &[]);
    let leader = nats.node("a", fake.flags("--relay")).await;
    let follower = nats.node("b", fake.flags("--relay")).await;
    follower.becomes(&hold, ALICE, "no-grant").await;

    // Alice's grant sorts first and her bar last, so half of the change would admit her.
    heavy_bars(&fake, &owner, 400);
    let writes = [CREW, BARRED].map(|collection| (format!("{collection}/z"), Some(rule(ALICE))));
    fake.emit(fake.repo(&owner, |repo| repo.commit(writes)).without("prevData"));
    assert_eq!(follower.leaves(&hold, ALICE, "no-grant").await, "barred");
    assert_eq!(follower.verdict(&hold, "did:key:z399").await, "barred");

    let stream = nats.stream("muster-log").await;
    assert!(
        stream["state"]["bytes"].as_u64().unwrap() > 8_000_000
            && stream["config"]["num_replicas"] == 1
    );

    let seq = head(&leader).await.0;
    let empty =
        Muster::start([fake.flags("--relay"), nats.flags()].concat(), &["--node-name=c"]).await;
    until(async || {
        let status = empty.ok("getStatus", &[]).await;
        assert!(empty.check(&hold, ALICE).await["allowed"] == false);
        (status["ready"] == true)
            .then(|| assert!(status["seq"].as_u64().unwrap() >= seq))
            .ok_or(status.to_string())
    })
    .await;
    assert_eq!(empty.verdict(&hold, ALICE).await, "barred");
    same_head(&[&leader, &follower, &empty]).await;
}

/// Imports the log of `lone` into a stream that fills up halfway, and then again with room. Gives a
/// node that started in between, and had to wait.
async fn import_while_a_node_waits(lone: &Muster, fake: &Fake, nats: &Nats) -> Muster {
    let jetstream = nats.jetstream().await;
    let mut config = async_nats::jetstream::stream::Config {
        name: "muster-log".into(),
        subjects: vec!["muster.log".into()],
        discard: async_nats::jetstream::stream::DiscardPolicy::New,
        max_bytes: 1 << 20,
        ..Default::default()
    };

    jetstream.create_stream(&config).await.unwrap();
    fails_with(&mut import(lone, &nats.flags()), "maximum bytes").await;
    config.max_bytes = -1;
    jetstream.update_stream(&config).await.unwrap();
    let early =
        Muster::start([fake.flags("--relay"), nats.flags()].concat(), &["--node-name=b"]).await;
    early.says("waiting for an import").await;
    assert_eq!(early.membership().await["role"], "joining");

    for method in ["listHolds", "listKeys", "exportAudit", "getBackup"] {
        assert_eq!(outcome(early.query(method, &[]).await), is(503, "Unavailable"), "{method}");
    }
    for _ in 0..2 {
        let (code, out, error) = run(&mut import(lone, &nats.flags())).await;
        assert!(code == 0 && out.starts_with("Imported."), "{out}{error}");
    }
    early
}

#[tokio::test]
async fn a_lone_servers_history_moves_into_a_cluster_though_the_import_is_cut_short() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let (owner, hold) = fake.owner("skipper.test", &[ALICE]);
    heavy_bars(&fake, &owner, 100);
    // A frame follows only from a commit, so the bars are committed before muster reads them.
    fake.repo(&owner, |repo| repo.put("io.atcr.hold/other", json!({})));
    let mut lone = Muster::serve(fake.flags("--relay"), &[]).await;
    let then = lone.check(&hold, ALICE).await["seq"].to_string();
    fake.put(&owner, BARRED, "alice", rule(ALICE));

    // A check that overtook the stream would leave the repo to be read again.
    lone.reaches(APPLIED, 1).await;
    let rev = fake.repo(&owner, |repo| repo.rev());
    lone.ok("check", &[("hold", &hold), ("minRev", &rev)]).await;
    let key =
        lone.call("/xrpc/io.atcr.acl.createKey", &json!({"did": ALICE})).await.1["key"].take();
    let history = lone.export("changes").await;

    fails_with(&mut import(&lone, &nats.flags()), "stop it first").await;
    lone.terminate().await;
    let reads = fake.requests("getRepo?");
    lone.args.extend(nats.flags());
    fails_with(serving(&lone.data(), &lone.args).arg("--log=error"), "muster cluster import").await;

    let early = import_while_a_node_waits(&lone, &fake, &nats).await;
    // The early node is alone until it is ready, so it is the first to lead.
    early.ready().await;
    lone.resume().await;
    for node in [&early, &lone] {
        node.ready().await;
        let entries = |lines: &[Value]| {
            Vec::from_iter(
                lines[1..history.len() - 1]
                    .iter()
                    .map(|it| [it["entry"].clone(), it["blocks"].clone()]),
            )
        };
        assert!(entries(&node.export("changes").await) == entries(&history));
        let question = [("hold", &*hold), ("subject", ALICE)];
        assert_eq!(
            node.ok("check", &[question[0], question[1], ("at", &then)]).await["reason"],
            "member"
        );
        assert_eq!(
            node.ok("check", &[question[0], question[1], ("minRev", &rev)]).await["reason"],
            "barred"
        );
        assert_eq!(node.ok("listKeys", &[]).await["keys"], json!([key]));
        let decisions = node.export("decisions").await;
        assert_eq!(
            decisions.iter().filter(|it| it["reason"] == "member" && it["node"].is_null()).count(),
            1
        );
    }
    assert_eq!(fake.requests("getRepo?"), reads, "nothing had to be read again");

    fake.put(&owner, BARRED, "bob", rule("did:key:bob"));
    lone.becomes(&hold, "did:key:bob", "barred").await;
    same_head(&[&early, &lone]).await;
    assert_eq!(leaders(&lone).await[0], "b");
}

#[tokio::test]
async fn a_folder_joins_only_the_stream_that_it_is_a_copy_of() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let (_, hold) = fake.owner("skipper.test", &[ALICE]);
    let under = |prefix: &str| {
        [fake.flags("--relay"), nats.flags(), vec![format!("--nats-prefix={prefix}")]].concat()
    };
    let mut ours = Muster::serve(under("ours"), &[]).await;
    ours.terminate().await;

    let theirs = Muster::serve(under("theirs"), &[]).await;
    for _ in 0..20 {
        theirs.call("/xrpc/io.atcr.acl.createKey", &json!({"did": ALICE})).await;
    }

    let data = ours.data();
    let refuses = async |flags: Vec<String>, expected| {
        fails_with(serving(&data, &flags).arg("--log=error"), expected).await
    };
    refuses(under("theirs"), "holds another history").await;
    refuses(under("nobodys"), "does not exist, and so lacks history").await;
    assert_eq!(nats.stream("nobodys-log").await, Value::Null);

    refuses(fake.flags("--relay"), "give --nats").await;
    fails_with(
        command().args(["key", "create", ALICE, "--data"]).arg(&data),
        "only the cluster may change it",
    )
    .await;
    let (code, out, _) = run(command().args(["check", &hold, ALICE, "--data"]).arg(&data)).await;
    assert_eq!(code, 0, "{out}");
    let into = |prefix: &str| [nats.flags(), vec![format!("--nats-prefix={prefix}")]].concat();
    fails_with(&mut import(&ours, &into("theirs")), "holds a log already").await;
}

#[tokio::test]
async fn a_node_whose_stream_is_deleted_keeps_its_history_for_a_new_cluster() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let (_, hold) = fake.owner("skipper.test", &[ALICE]);
    let into = |prefix: &str| [nats.flags(), vec![format!("--nats-prefix={prefix}")]].concat();
    let under = |prefix: &str| [fake.flags("--relay"), into(prefix)].concat();
    let mut ours = Muster::serve(under("ours"), &[]).await;
    let jetstream = nats.jetstream().await;
    let seq = head(&ours).await.0;

    jetstream.delete_stream("ours-log").await.unwrap();
    ours.says("lacks history that the data folder has").await;
    let empty = tempfile::tempdir().unwrap();
    fails_with(
        serving(empty.path(), &under("ours")).arg("--log=error"),
        "do not start a new history",
    )
    .await;

    ours.says("has lost history that the node").await;
    assert_eq!(ours.verdict(&hold, ALICE).await, "member");
    assert!(ours.terminate().await.success());
    let mut stranger = serving(empty.path(), &under("ours"));
    fails_with(stranger.arg("--log=error"), "has lost history that the node").await;

    // The node's folder can begin a new cluster, and a backup of that cluster a lone server.
    assert_eq!(run(&mut import(&ours, &into("again"))).await.0, 0);
    let again = Muster::serve(under("again"), &[]).await;
    assert!(head(&again).await.0 > seq);

    let folder = tempfile::tempdir().unwrap();
    for args in [["backup", "file", "--server", &again.url], ["restore", "file", "--data", "lone"]]
    {
        assert_eq!(run(command().current_dir(&folder).args(args)).await.0, 0);
    }

    let lone =
        Muster::spawn(&mut serving(&folder.path().join("lone"), &fake.flags("--relay"))).await;
    lone.becomes(&hold, ALICE, "member").await;
}

#[tokio::test]
async fn a_node_with_other_settings_than_the_leaders_says_so() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let first = nats.node("a", fake.flags("--relay")).await;
    let other =
        nats.node("b", [fake.flags("--relay"), vec!["--max-rules=5".into()]].concat()).await;
    other.says("the leader has other sources, limits").await;
    other.reaches("settings_differ", 1).await;
    assert_eq!(first.metric("settings_differ").await, 0);
}

#[tokio::test]
async fn the_name_of_a_running_node_is_refused() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let other = nats.node("b", fake.flags("--relay")).await;
    let empty = tempfile::tempdir().unwrap();
    fails_with(serving(empty.path(), &other.args).arg("--log=error"), "named b is running already")
        .await;
}

#[tokio::test]
async fn a_newer_format_stops_a_node() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let mut first = nats.node("a", fake.flags("--relay")).await;
    intrude(&nats.jetstream().await, "3", "1/1", b"from a later muster").await;
    assert_eq!(first.exit().await.code(), Some(2));
    first.says("format \"3\", and this muster reads format 2; upgrade muster").await;
}

#[tokio::test]
async fn a_log_is_split_by_importing_it_once_for_each_shard() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let owners = Vec::from_iter((0..8).map(|n| fake.owner(&format!("owner{n}.test"), &[ALICE])));
    let mut whole = Muster::serve(fake.flags("--relay"), &[]).await;
    whole.terminate().await;

    let mut shards = Vec::new();
    for index in 0..2 {
        let flags = [nats.flags(), vec![format!("--nats-prefix=part{index}")]].concat();
        assert_eq!(run(&mut import(&whole, &flags)).await.0, 0);
        shards.push(
            Muster::serve(
                [fake.flags("--relay"), flags].concat(),
                &[&format!("--shard={index}/2")],
            )
            .await,
        );
    }

    let mut counts = [0, 0];
    for (owner, hold) in &owners {
        let index = usize::from(Sha256::digest(owner)[3] % 2);
        counts[index] += 1;
        shards[index].becomes(hold, ALICE, "member").await;
        fake.put(owner, BARRED, "a", rule(ALICE));
        shards[index].becomes(hold, ALICE, "barred").await;
        assert_eq!(shards[1 - index].verdict(hold, ALICE).await, "unknown-hold");
    }
    assert!(!counts.contains(&0));
    assert_eq!(
        [shards[0].metric("muster_repos ").await, shards[1].metric("muster_repos ").await],
        counts
    );
}
