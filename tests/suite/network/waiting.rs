//! A check waits only for facts that could change its answer.

use super::*;

const WAITS: &str = "muster_repo_waits_total";

#[tokio::test]
async fn a_group_that_hangs_delays_no_check_that_a_glob_admits() {
    let network = Network::new().await;
    let Network { pds, owner, hold, .. } = &network;
    let bob = pds.account("bob.corp.test");
    let keeper = pds.account("keeper.test");
    pds.reply(&format!("did={keeper}"), Reply::Held);
    for (key, pattern) in [("a", format!("follows:{keeper}")), ("b", "*.corp.test".into())] {
        drop(pds.repo(owner, |repo| repo.put(&format!("{CREW}/{key}"), rule(&pattern))));
    }

    let muster = network.muster(&[]).await;
    assert_eq!(muster.reason(hold, "").await, "no-grant");

    let waits = muster.metric(WAITS).await;
    for _ in 0..3 {
        assert_eq!(muster.verdict(hold, &bob).await, "pattern");
    }
    assert_eq!(muster.metric(WAITS).await, waits);
}

#[tokio::test]
async fn a_pds_that_hangs_is_waited_for_once() {
    let network = Network::new().await;
    let mut muster = network.muster(&[]).await;
    muster.terminate().await;
    network.pds.reply("getLatestCommit", Reply::Held);
    muster.resume().await;
    muster.ready().await;
    assert_eq!(network.alice_is(&muster).await, "member?");

    let waits = muster.metric(WAITS).await;
    for _ in 0..3 {
        assert_eq!(network.alice_is(&muster).await, "member?");
    }
    assert_eq!(muster.metric(WAITS).await, waits);

    network.pds.clear("getLatestCommit");
    network.alice_becomes(&muster, "member").await;
}

#[tokio::test]
async fn a_slow_handle_delays_only_the_checks_that_read_it() {
    let network = Network::new().await;
    let (_, by_glob) = network.pds.owner("other.test", &["*.corp.test"]);
    let muster = network.muster(&[]).await;
    assert_eq!(muster.reason(&by_glob, "").await, "no-grant");
    network.pds.reply("resolveHandle?handle=alice", Reply::Held);

    // Had the first check waited the resolver out, the second would have been `uncertain` by then.
    let by_did = async {
        let answer = muster.check(&network.hold, &network.alice).await;
        network.pds.clear("resolveHandle?handle=alice");
        answer
    };
    let (by_did, by_pattern) = tokio::join!(by_did, muster.reason(&by_glob, &network.alice));
    assert_eq!((&by_did["reason"], &by_did["handle"]), (&"member".into(), &Value::Null));
    assert_eq!(by_pattern, "pattern");
}

#[tokio::test]
async fn a_check_does_not_queue_behind_the_repos_of_a_gap() {
    let network = Network::new().await;
    let idle = Vec::from_iter((0..30).map(|n| network.pds.owner(&format!("idle{n}.test"), &[]).0));
    network.relay.world().listed.splice(..0, idle);
    let mut muster = network.muster(&[]).await;

    muster.terminate().await;
    drop(network.bar_alice());
    network.pds.reply("getLatestCommit?did=did:plc:idle", Reply::Held);

    muster.resume().await;
    network.pds.asked("getLatestCommit?did=did:plc:idle", 6).await;
    assert_eq!(network.alice_is(&muster).await, "barred");
}
