//! The trail of decisions must leave room for the log, on disk and in NATS.

use serde_json::{Value, json};

use crate::support::*;

const ALICE: &str = "did:key:zAlice";

/// Makes decisions that are all different, and that compress badly.
async fn decide_thousands(muster: &Muster, hold: &str, thousands: u64) {
    let mut rng = fastrand::Rng::with_seed(thousands);
    for _ in 0..thousands {
        let mut checks = Vec::new();
        for _ in 0..1_000 {
            let key = String::from_iter((0..48).map(|_| rng.alphanumeric()));
            checks.push(json!({"hold": hold, "subject": format!("did:key:z{key}")}));
        }

        let (status, answer) =
            muster.call("/xrpc/io.atcr.acl.checkMany", &json!({"checks": checks})).await;
        assert_eq!(status, 200, "{answer}");
    }
}

fn trail_bytes(muster: &Muster) -> u64 {
    let tables = files_under(&muster.data().join("db/keyspaces/5/tables"));
    tables.iter().filter_map(|table| table.metadata().ok()).map(|table| table.len()).sum()
}

async fn trail_shrinks_to(muster: &Muster, most: u64) {
    until(async || {
        let bytes = trail_bytes(muster);
        (bytes <= most).then_some(()).ok_or(format!("the trail takes {bytes} bytes"))
    })
    .await;
}

fn count_of(lines: &[Value], is_wanted: impl Fn(&Value) -> bool) -> u64 {
    lines.iter().filter(|line| is_wanted(line)).map(|line| line["count"].as_u64().unwrap()).sum()
}

#[tokio::test]
async fn a_full_trail_drops_its_oldest_decisions_and_says_how_many() {
    let fake = Fake::start().await;
    let (_, hold) = fake.owner("skipper.test", &[ALICE]);
    let muster = Muster::serve(fake.flags("--relay"), &["--audit-max-size=256kB"]).await;

    muster.check(&hold, "did:key:zFirst").await;
    decide_thousands(&muster, &hold, 10).await;
    muster.check(&hold, "did:key:zLast").await;

    muster.reaches("audit_dropped_total", 7_000).await;
    trail_shrinks_to(&muster, 256_000).await;
    let lines = until(async || {
        let lines = muster.export("decisions").await;
        let kept = count_of(&lines, |line| line["type"] == "decision");
        let dropped = count_of(&lines, |line| line["cause"] == "dropped");
        (kept + dropped == 10_002).then_some(lines).ok_or(format!("{kept} kept, {dropped} dropped"))
    })
    .await;
    assert_eq!(count_of(&lines, |line| line["subject"] == "did:key:zFirst"), 0);
    assert_eq!(count_of(&lines, |line| line["subject"] == "did:key:zLast"), 1);

    let first = muster.ok("listDecisions", &[("subject", "did:key:zFirst")]).await;
    assert_eq!(first["lossy"], true);
}

#[tokio::test]
async fn a_shorter_retention_gives_the_space_back_while_muster_runs() {
    let fake = Fake::start().await;
    let (_, hold) = fake.owner("skipper.test", &[ALICE]);
    let mut muster = Muster::serve(fake.flags("--relay"), &[]).await;

    decide_thousands(&muster, &hold, 5).await;
    let decided_by = std::time::Instant::now();
    assert!(muster.terminate().await.success());
    flush_to_tables(&muster.data(), "decisions");
    let before = trail_bytes(&muster);
    assert!(before > 250_000, "{before}");

    // Every decision must have expired, so that one trim drops them all.
    let have_expired = || decided_by.elapsed().as_secs() >= 1;
    until(async || have_expired().then_some(()).ok_or("some are too new".into())).await;

    muster.args.push("--audit-retention=1s".into());
    muster.resume().await;
    trail_shrinks_to(&muster, before / 10).await;

    // The dropped decisions do not come back from the journal.
    assert!(muster.terminate().await.success());
    muster.args.pop();
    muster.resume().await;
    assert_eq!(count_of(&muster.export("decisions").await, |line| line["type"] == "decision"), 0);
}

async fn a_bar_applies_after_more_decisions_than_nats_can_store(servers: usize) {
    let fake = Fake::start().await;
    let nats = Nats::with(servers, "max_file_store: 3MB", "").await;
    let (owner, hold) = fake.owner("skipper.test", &[ALICE]);
    let node = nats.node("a", fake.flags("--relay")).await;
    decide_thousands(&node, &hold, 15).await;
    until(async || {
        let state = nats.stream("muster-decisions").await["state"].take();
        let is_full =
            state["first_seq"].as_u64() > Some(1) || state["bytes"].as_u64() > Some(2 << 20);
        is_full.then_some(()).ok_or(state.to_string())
    })
    .await;
    assert_eq!(
        count_of(&node.export("decisions").await, |line| line["type"] == "decision"),
        15_000
    );

    let reason = "a long reason, which needs room ".repeat(20_000);
    fake.put(&owner, BARRED, "alice", json!({"member": ALICE, "reason": reason}));
    node.becomes(&hold, ALICE, "barred").await;
    node.says("to leave room for the log").await;

    // A new node cannot have the oldest decisions, and its export says so.
    let late = nats.node("b", fake.flags("--relay")).await;
    let lines = late.export("decisions").await;
    assert!(lines.iter().any(|line| line["cause"] == "dropped"));
}

#[tokio::test]
async fn decisions_do_not_fill_a_lone_nats_server() {
    a_bar_applies_after_more_decisions_than_nats_can_store(1).await;
}

#[tokio::test]
async fn decisions_do_not_fill_a_nats_cluster() {
    a_bar_applies_after_more_decisions_than_nats_can_store(3).await;
}

#[tokio::test]
async fn the_reason_why_nats_refuses_a_write_is_logged() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let (owner, hold) = fake.owner("skipper.test", &[ALICE]);
    let node = nats.node("a", fake.flags("--relay")).await;
    let jetstream = nats.jetstream().await;
    let mut config = jetstream.get_stream("muster-log").await.unwrap().cached_info().config.clone();
    config.max_bytes = 100_000;
    jetstream.update_stream(&config).await.unwrap();

    fake.put(&owner, BARRED, "alice", json!({"member": ALICE, "reason": "x".repeat(200_000)}));
    node.says("NATS refuses writes to muster-log").await;
    node.says("maximum bytes exceeded").await;

    config.max_bytes = -1;
    jetstream.update_stream(&config).await.unwrap();
    node.becomes(&hold, ALICE, "barred").await;
}
