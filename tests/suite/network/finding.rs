//! Finding holds behind relays that list them badly, or not at all.

use super::*;
use crate::cli::run;

const LISTING: &str = "listReposByCollection";

#[tokio::test]
async fn a_listing_that_fails_once_with_a_400_is_tried_again() {
    let network = Network::new().await;
    network.relay.reply(LISTING, Reply::Status(400));
    let muster = Muster::start(network.flags(), &[]).await;
    muster.says("cannot list holds just now").await;
    network.relay.clear(LISTING);

    muster.ready().await;
    muster.reaches("repo_reads_total{outcome=\"ok\"}", 1).await;
    until(async || {
        let error = first_source(&muster).await["listingError"].take();
        error.is_null().then_some(()).ok_or(error.to_string())
    })
    .await;
}

#[tokio::test]
async fn readyz_and_status_say_when_a_relay_cannot_list_holds() {
    for code in [404, 400] {
        let network = Network::new().await;
        network.relay.reply(LISTING, Reply::Status(code));
        let muster = network.muster(&[]).await;

        let readiness = read(muster.get("/readyz")).await.1;
        let error = readiness["sources"][0]["listingError"].as_str().unwrap();
        assert!(error.contains("cannot list holds"), "{error}");
        assert!(run(command().args(["status", "--server", &muster.url])).await.1.contains(error));
    }
}

#[tokio::test]
async fn strangers_account_events_do_not_bring_the_next_listing_forward() {
    let network = Network::new().await;
    let muster = network.muster(&["--poll-interval=2m", "--ping-interval=1s"]).await;
    let listings = network.relay.requests(LISTING);

    // A second muster that polls every second serves as the clock.
    let clock = Network::new().await;
    let polling = clock.muster(&[QUICK_POLLS, "--track", &clock.owner]).await;
    for n in 0..8 {
        network.relay.emit(Event::account(&format!("did:plc:stranger{n}"), None));
        clock.polls(&polling, 1).await;
    }
    muster.reaches("\"account\"", 8).await;
    assert_eq!(network.relay.requests(LISTING), listings);
}

#[tokio::test]
async fn a_check_finds_a_hold_that_the_relay_does_not_list() {
    let network = Network::new().await;
    network.relay.world().listed.clear();
    let muster = network.muster(&[]).await;
    assert_eq!(muster.metric("muster_repos ").await, 0);

    let checks = futures_util::future::join_all((0..20).map(|_| network.alice_is(&muster))).await;
    assert!(checks.iter().all(|reason| reason == "member"), "{checks:?}");
    assert_eq!(network.pds.requests("describeRepo"), 1);
}

#[tokio::test]
async fn an_account_with_no_hold_is_asked_about_once_and_never_read_or_logged() {
    let network = Network::new().await;
    let muster = network.muster(&[]).await;
    let bob = network.pds.account("bob.test");
    for _ in 0..5 {
        assert_eq!(muster.reason(&team(&bob), &network.alice).await, "unknown-hold");
    }

    assert_eq!(network.pds.requests(&format!("describeRepo?repo={bob}")), 1);
    assert_eq!(network.pds.requests(&format!("getRepo?did={bob}")), 0);
    assert!(!muster.export("changes").await.iter().any(|line| line.to_string().contains(&bob)));
}

#[tokio::test]
async fn a_flood_of_unknown_holds_is_answered_past_the_rate_limit() {
    let network = Network::new().await;
    let muster = network.muster(&[]).await;
    let check =
        |n| serde_json::json!({"hold": format!("did:plc:nobody{n}"), "subject": network.alice});
    let body = serde_json::json!({"checks": Vec::from_iter((0..500).map(check))});
    let (status, answers) = muster.call("/xrpc/io.atcr.acl.checkMany", &body).await;

    assert_eq!((status, &answers["results"][499]["reason"]), (200, &"unknown-hold".into()));
    assert!(network.pds.requests("/did:plc:nobody") < 100);
    assert!(muster.metric("outcome=\"limited\"").await > 400);
}

#[tokio::test]
async fn a_hold_that_track_or_shard_excludes_is_not_looked_for() {
    let network = Network::new().await;
    network.relay.world().listed.clear();
    let mut reasons = Vec::new();
    for flag in [format!("--track={}", network.alice), "--shard=0/2".into(), "--shard=1/2".into()] {
        reasons.push(network.alice_is(&network.muster(&[&flag]).await).await);
    }

    reasons[1..].sort();
    assert_eq!(reasons, ["unknown-hold", "member", "unknown-hold"]);
    assert_eq!(network.pds.requests("describeRepo"), 1);
}
