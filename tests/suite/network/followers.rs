//! A cluster's followers give the answers that its leader gives.

use super::*;

/// A leader and a follower, which must be kept together with their NATS server.
struct Cluster {
    leader: Muster,
    follower: Muster,
    _nats: Nats,
}

impl Cluster {
    async fn new(network: &Network, extra: &[&str]) -> Self {
        let nats = Nats::start(1).await;
        let flags = [network.flags(), extra.iter().map(ToString::to_string).collect()].concat();
        let leader = nats.node("a", flags.clone()).await;
        Self { leader, follower: nats.node("b", flags).await, _nats: nats }
    }
}

#[tokio::test]
async fn a_followers_first_check_of_an_idle_hold_waits_for_its_pds() {
    let network = Network::new().await;
    let (_, busy_hold) = network.pds.owner("busy.test", &[]);
    let Cluster { leader, follower, .. } = &Cluster::new(&network, &[QUICK_POLLS]).await;
    assert_eq!(follower.reason(&busy_hold, &network.alice).await, "no-grant");

    network.polls(leader, 2).await;
    drop(network.bar_alice());
    network.polls(leader, 3).await;
    assert_eq!(network.alice_is(follower).await, "barred");
}

#[tokio::test]
async fn a_followers_checks_stay_warm_through_the_leaders_polls() {
    let network = Network::new().await;
    let Cluster { leader, follower, .. } = &Cluster::new(&network, &["--poll-interval=2s"]).await;
    let valid_until =
        async || follower.check(&network.hold, &network.alice).await["validUntil"].take();
    let first = valid_until().await;

    // On a loaded machine a poll can be late, and then a check rightly waits. Two polls outlast a
    // comparison, so a follower that the leader's polls did not keep warm would wait in every round.
    until(async || {
        network.polls(leader, 1).await;
        let waits = follower.metric("repo_waits").await;
        network.polls(leader, 2).await;
        assert_ne!(valid_until().await, first);

        let is_warm = follower.metric("repo_waits").await == waits;
        is_warm.then_some(()).ok_or("the check waited".into())
    })
    .await;
}

#[tokio::test]
async fn a_follower_meets_a_bar_written_during_a_takedown() {
    let network = Network::new().await;
    let Cluster { follower, .. } = &Cluster::new(&network, &[]).await;
    assert_eq!(network.alice_is(follower).await, "member");

    network.relay.set_status(&network.owner, Some("takendown"));
    network.alice_becomes(follower, "hold-inactive").await;
    network.relay.emit(network.bar_alice());
    network.relay.set_status(&network.owner, None);
    assert_eq!(follower.leaves(&network.hold, &network.alice, "hold-inactive").await, "barred");
}

#[tokio::test]
async fn a_follower_meets_a_bar_that_was_lost_in_a_gap() {
    let network = Network::new().await;
    let Cluster { leader, follower, .. } = &Cluster::new(&network, &[]).await;
    network.pass_on_an_event(leader).await;
    assert_eq!(network.alice_is(follower).await, "member");

    network.relay.starve();
    network.relay.emit(network.bar_alice());
    network.relay.forget_frames();
    network.relay.emit(Event::identity("did:plc:bystander"));
    network.relay.hang_up();
    leader.reaches("\"identity\"", 2).await;

    let seq = leader.ok("getHead", &[]).await["seq"].to_string();
    let question = [("hold", &*network.hold), ("subject", &network.alice), ("minSeq", &seq)];
    assert_eq!(follower.ok("check", &question).await["reason"], "barred");
}

#[tokio::test]
async fn a_followers_check_ends_a_deactivation_that_no_event_ends() {
    let network = Network::new().await;
    let Cluster { leader, follower, .. } = &Cluster::new(&network, &[]).await;
    assert_eq!(network.alice_is(follower).await, "member");

    let lookups = leader.metric("lookups").await;
    network.pds.repo(&network.alice, |repo| repo.inactive = Some("deactivated"));
    network.relay.set_status(&network.alice, Some("deactivated"));
    leader.reaches("lookups", lookups + 1).await;
    network.alice_becomes(follower, "account-inactive").await;

    network.pds.repo(&network.alice, |repo| repo.inactive = None);
    network.alice_becomes(follower, "member").await;
}

#[tokio::test]
async fn a_follower_shows_a_failing_pds_and_a_repo_that_is_gone() {
    let network = Network::new().await;
    let Cluster { follower, .. } =
        &Cluster::new(&network, &[QUICK_POLLS, "--max-staleness=4s"]).await;
    network.pds.reply("getLatestCommit", Reply::Status(503));
    network.alice_becomes(follower, "member?").await;
    assert_eq!(failure_of(follower, &network.hold).await, "pds-unreachable");

    network.pds.reply("getLatestCommit", Reply::Refusal("RepoNotFound"));
    network.alice_becomes(follower, "stale?").await;
}
