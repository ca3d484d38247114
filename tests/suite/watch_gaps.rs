//! Callers cache answers while they watch, so a stream that may be missing changes must say so.

use crate::support::*;

const ALICE: &str = "did:key:zAlice";

#[tokio::test]
async fn a_gap_in_a_source_is_an_event_under_every_filter() {
    let fake = Fake::start().await;
    let (_, hold) = fake.owner("skipper.test", &[ALICE]);
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;

    let mut watchers = [
        muster.watch(&[]).await,
        muster.watch(&[("hold", &hold)]).await,
        muster.watch(&[("hold", &hold), ("subject", ALICE)]).await,
    ];

    fake.hang_up();
    for watcher in &mut watchers {
        let gap = watcher.until(|event| event["kind"] == "gap").await.pop().unwrap();
        assert_eq!(gap["cause"], "source");
        assert_eq!(gap["by"].as_str().unwrap().trim_end_matches('/'), fake.url);
    }
}

#[tokio::test]
async fn a_change_of_settings_is_an_event_under_filters() {
    let fake = Fake::start().await;
    let (_, hold) = fake.owner("skipper.test", &[ALICE]);
    let mut muster = Muster::serve(fake.flags("--relay"), &[]).await;

    let cursor = muster.check(&hold, ALICE).await["seq"].to_string();
    assert!(muster.terminate().await.success());
    muster.args.push("--max-staleness=5m".into());
    muster.resume().await;

    let mut watcher =
        muster.watch(&[("hold", &hold), ("subject", ALICE), ("cursor", &cursor)]).await;
    watcher.until(|event| event["kind"] == "settings").await;
}

#[tokio::test]
async fn a_node_that_is_cut_off_from_its_cluster_says_so_until_it_is_back() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let (owner, hold) = fake.owner("skipper.test", &[ALICE]);
    let leader = nats.node("a", fake.flags("--relay")).await;
    let cable = Cable::to(&nats).await;
    let flags = [fake.flags("--relay"), cable.flags.clone()].concat();
    let follower = Muster::serve(flags, &["--node-name=b"]).await;
    let mut watcher = follower.watch(&[("hold", &hold), ("subject", ALICE)]).await;

    cable.cut(true);
    fake.put(&owner, BARRED, "alice", rule(ALICE));
    leader.becomes(&hold, ALICE, "barred").await;

    // It is said again, since the caller may have cached an answer after the first time.
    for _ in 0..2 {
        let gap = watcher.until(|event| event["cause"] == "cut-off").await.pop().unwrap();
        assert_eq!(gap["kind"], "gap");
    }

    cable.cut(false);
    watcher.until(|event| event["kind"] == "rules").await;
    follower.becomes(&hold, ALICE, "barred").await;
}
