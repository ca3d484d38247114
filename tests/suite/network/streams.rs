//! Streams that lose events, stall or answer no ping, and never say so.

use std::time::{Duration, SystemTime};

use serde_json::json;

use super::*;

async fn stopped_muster(network: &Network) -> Muster {
    let mut muster = network.muster(&[]).await;
    assert_eq!(network.alice_is(&muster).await, "member");
    assert!(muster.terminate().await.success());
    muster
}

#[tokio::test]
async fn a_bar_that_left_the_window_with_no_notice_is_a_gap() {
    let network = Network::new().await;
    let mut muster = stopped_muster(&network).await;
    network.relay.emit(network.bar_alice());
    network.relay.forget_frames();
    network.relay.emit(Event::identity("did:plc:bystander"));

    muster.resume().await;
    assert_eq!(network.alice_is(&muster).await, "barred");
    muster.says("events may have been missed").await;
}

#[tokio::test]
async fn no_list_after_a_restart_shows_someone_barred_meanwhile() {
    for method in ["listMembers", "listHolds"] {
        let network = Network::new().await;
        let mut muster = stopped_muster(&network).await;
        drop(network.bar_alice());
        network.relay.world().is_seeking = true;

        muster.resume().await;
        if method == "listHolds" {
            assert_eq!(muster.ok(method, &[("subject", &network.alice)]).await["holds"], json!([]));
        } else {
            let list = muster.ok(method, &[("hold", &network.hold)]).await;
            assert_eq!(list["members"].as_array().unwrap().len(), 1, "only the owner: {list}");
        }
    }
}

#[tokio::test]
async fn a_gap_while_running_makes_the_next_check_wait() {
    let network = Network::new().await;
    let muster = network.muster(&[]).await;
    assert_eq!(network.alice_is(&muster).await, "member");

    network.relay.starve();
    network.relay.emit(network.bar_alice());
    network.relay.forget_frames();
    network.relay.emit(Event::identity("did:plc:bystander"));
    network.relay.hang_up();
    muster.reaches("\"identity\"", 2).await;
    assert_eq!(network.alice_is(&muster).await, "barred");
}

#[tokio::test]
async fn a_busy_stream_that_resumes_at_our_last_event_has_no_gap() {
    let network = Network::new().await;
    let muster = network.muster(&[]).await;
    assert_eq!(network.alice_is(&muster).await, "member");
    let compares = muster.metric("repo_compares").await;

    network.relay.hang_up();
    muster.reaches("source_reconnects", 1).await;
    until(async || {
        network.relay.emit(Event::identity("did:plc:bystander"));
        muster.is_ready().await.then_some(()).ok_or("not ready".into())
    })
    .await;
    assert_eq!(network.alice_is(&muster).await, "member");
    assert_eq!(muster.metric("repo_compares").await, compares);
}

#[tokio::test]
async fn a_relay_that_lost_its_data_and_sends_nothing_is_joined_at_its_live_end() {
    let network = Network::new().await;
    let muster = network.muster(&[]).await;
    for _ in 0..5 {
        network.pass_on_an_event(&muster).await;
    }

    network.relay.world().frames.clear();
    network.relay.hang_up();
    muster.says("did not replay from there").await;
    muster.says("events may have been missed").await;
    muster.follows(&network.hold).await;

    network.relay.emit(network.bar_alice());
    muster.reaches("\"applied\"", 1).await;
    network.alice_becomes(&muster, "barred").await;
}

#[tokio::test]
async fn a_pong_before_the_replay_is_not_caught_up() {
    let network = Network::new().await;
    let mut muster = stopped_muster(&network).await;
    network.relay.emit(network.bar_alice());
    network.relay.world().is_seeking = true;

    muster.resume().await;
    assert_eq!(network.alice_is(&muster).await, "barred");
    // It answers every ping, and is still not live when muster gives the connection up.
    until(async || {
        let source = first_source(&muster).await;
        if source["reconnects"] == 1 {
            return Ok(());
        }
        assert_eq!(source["live"], false);
        Err("still connected".into())
    })
    .await;
}

#[tokio::test]
async fn a_commit_that_a_silent_stream_never_brought_is_a_reason_to_reconnect() {
    let network = Network::new().await;
    let muster = network.muster(&[QUICK_POLLS]).await;
    network.alice_becomes(&muster, "member").await;
    network.polls(&muster, 2).await;

    network.relay.starve();
    network.relay.emit(network.bar_alice());
    network.alice_becomes(&muster, "barred").await;
    muster.says("though a PDS has a commit for it").await;
    muster.ready().await;
    network.pass_on_an_event(&muster).await;
}

#[tokio::test]
async fn a_long_backlog_is_skipped_and_its_repos_are_confirmed() {
    let network = Network::new().await;
    let mut muster = stopped_muster(&network).await;
    drop(network.bar_alice());

    muster.resume().await;
    // The relay replays ten hours, no faster than they happened.
    until(async || {
        let then = SystemTime::now() - Duration::from_secs(10 * 60 * 60);
        network.relay.emit_at(Event::identity("did:plc:bystander"), then);
        let has_skipped = muster.output().contains("its backlog would take longer");
        has_skipped.then_some(()).ok_or("still replaying".into())
    })
    .await;
    muster.ready().await;
    assert_eq!(network.alice_is(&muster).await, "barred");
}

#[tokio::test]
async fn one_event_numbered_far_too_high_does_not_make_the_rest_repeats() {
    let network = Network::new().await;
    let muster = network.muster(&[]).await;
    let bob = network.pds.account("bob.test");
    network
        .relay
        .emit(network.pds.repo(&network.owner, |it| it.put(&format!("{CREW}/all"), rule("*"))));
    network.relay.emit(Event::account(&bob, Some("takendown")));
    network.pass_on_an_event(&muster).await;

    network.relay.interject(Event::identity("did:plc:bystander").with("seq", 9_000_000).encode());
    muster.reaches("\"identity\"", 3).await;
    network.pass_on_an_event(&muster).await;
    network.relay.emit(Event::account(&bob, None));
    network.pass_on_an_event(&muster).await;
    assert_eq!(muster.reason(&network.hold, &bob).await, "pattern");
}

#[tokio::test]
async fn a_pds_that_answers_no_ping_is_ready_and_polled() {
    let network = Network::new().await;
    network.pds.world().ignores_pings = true;
    let flags = [QUICK_POLLS, "--ping-interval=1s", "--track", &network.owner];
    let muster = Muster::serve(network.resolvers(), &flags).await;
    muster.says("it answers no ping").await;
    network.polls(&muster, 3).await;

    let source = first_source(&muster).await;
    assert_eq!((&source["ignoresPings"], &source["reconnects"]), (&json!(true), &json!(0)));
    assert!(muster.is_ready().await);

    drop(network.bar_alice());
    network.alice_becomes(&muster, "barred").await;
}

#[tokio::test]
async fn a_gap_at_a_pds_puts_only_its_own_accounts_in_doubt() {
    let network = Network::new().await;
    let other = Fake::start().await;
    let sources = ["--pds", &network.pds.url, "--pds", &other.url];
    let muster = Muster::serve(network.resolvers(), &sources).await;
    assert_eq!(network.alice_is(&muster).await, "member");

    muster.verifies_handle(&network.hold, &network.alice).await;
    let lookups = || network.pds.requests(&format!("/{}", network.alice));

    // With no event to resume from, a hang-up is a gap.
    for (source, expected) in [(&other, 1), (&network.pds, 2)] {
        let sockets = source.requests(SOCKET);
        source.hang_up();
        source.asked(SOCKET, sockets + 1).await;
        muster.ready().await;
        assert_eq!(network.alice_is(&muster).await, "member");
        assert_eq!(lookups(), expected);
    }
}
