//! What relays, PDSes and the directory say of accounts, and how far each is believed.

use serde_json::json;

use super::*;

#[tokio::test]
async fn a_bar_written_during_a_takedown_applies_when_the_takedown_ends() {
    let network = Network::new().await;
    let muster = network.muster(&[]).await;
    assert_eq!(network.alice_is(&muster).await, "member");

    network.relay.set_status(&network.owner, Some("takendown"));
    network.alice_becomes(&muster, "hold-inactive").await;
    network.relay.emit(network.bar_alice());
    network.relay.set_status(&network.owner, None);
    assert_eq!(muster.leaves(&network.hold, &network.alice, "hold-inactive").await, "barred");
}

#[tokio::test]
async fn a_relay_that_throttles_or_is_stuck_locks_nobody_out_and_the_repo_is_polled() {
    for status in ["throttled", "desynchronized", "deactivated"] {
        let network = Network::new().await;
        for did in [&network.owner, &network.alice] {
            network.relay.set_status(did, Some(status));
        }

        let muster = network.muster(&[QUICK_POLLS]).await;
        assert_eq!(network.alice_is(&muster).await, "member", "{status}");

        network.relay.emit(network.bar_alice());
        network.alice_becomes(&muster, "barred").await;
    }
}

#[tokio::test]
async fn a_throttled_event_denies_nobody_and_ends_the_relays_word_for_the_repo() {
    let network = Network::new().await;
    let muster = network.muster(&[QUICK_POLLS, "--max-staleness=3s"]).await;
    assert_eq!(network.alice_is(&muster).await, "member");

    for did in [&network.owner, &network.alice] {
        network.relay.set_status(did, Some("throttled"));
    }

    network.pass_on_an_event(&muster).await;
    assert_eq!(network.alice_is(&muster).await, "member");

    network.pds.reply("getLatestCommit", Reply::Status(503));
    network.alice_becomes(&muster, "stale?").await;
}

#[tokio::test]
async fn a_throttled_account_stays_taken_down() {
    let network = Network::new().await;
    let muster = network.muster(&[]).await;
    network.relay.set_status(&network.alice, Some("takendown"));
    network.alice_becomes(&muster, "account-inactive").await;

    let lookups = muster.metric("lookups").await;
    network.relay.set_status(&network.alice, Some("throttled"));
    network.relay.emit(Event::identity(&network.alice));
    muster.reaches("lookups", lookups + 1).await;
    assert_eq!(network.alice_is(&muster).await, "account-inactive");
}

#[tokio::test]
async fn a_deactivation_that_is_the_last_event_heard_ends_when_the_pds_says_active() {
    let network = Network::new().await;
    let muster = network.muster(&[]).await;
    for (did, reason) in [(&network.alice, "account-inactive"), (&network.owner, "hold-inactive")] {
        assert_eq!(network.alice_is(&muster).await, "member");
        let lookups = muster.metric("lookups").await;
        network.pds.repo(did, |repo| repo.inactive = Some("deactivated"));
        network.relay.set_status(did, Some("deactivated"));
        assert_eq!(muster.leaves(&network.hold, &network.alice, "member").await, reason);
        muster.reaches("lookups", lookups + 1).await;
        assert_eq!(muster.verdict(&network.hold, &network.alice).await, reason);

        network.pds.repo(did, |repo| repo.inactive = None);
        network.alice_becomes(&muster, "member").await;
    }
}

#[tokio::test]
async fn a_did_that_the_directory_has_deleted_is_inactive_and_its_key_pushes_nothing() {
    let network = Network::new().await;
    let port = free_port();
    let listen = format!("--hold-listen=127.0.0.1:{port}");
    let muster =
        network.muster(&[&listen, "--no-manage-allow-all", "--hold-acl", &network.hold]).await;

    let key = muster.call("/xrpc/io.atcr.acl.createKey", &json!({"did": network.alice})).await.1;
    let push = async || {
        let url = format!("http://localhost:{port}/xrpc/io.atcr.hold.initiateUpload");
        let request = client().post(url).bearer_auth(key["secret"].as_str().unwrap());
        outcome(read(request.json(&json!({"digest": "later"}))).await)
    };

    for (did, reason) in [(&network.alice, "account-inactive"), (&network.owner, "hold-inactive")] {
        assert_eq!(push().await, is(200, "ok"));
        let document = format!("/{did}");
        network.pds.reply(&document, Reply::Status(410));
        network.relay.emit(Event::identity(did));
        assert_eq!(muster.leaves(&network.hold, &network.alice, "member").await, reason);
        assert_eq!(push().await, is(403, reason));

        // A recovery key can undo the tombstone.
        network.pds.clear(&document);
        network.relay.emit(Event::identity(did));
        network.alice_becomes(&muster, "member").await;
    }
}

#[tokio::test]
async fn a_deleted_hold_that_returns_with_a_new_key_admits_nobody_until_it_is_read() {
    // The relay tells of the deletion, or the directory does, or the document merely vanishes.
    for gone in [None, Some(410), Some(404)] {
        let network = Network::new().await;
        let Network { relay, pds, owner, hold, alice } = &network;
        let muster = network.muster(&[]).await;
        assert_eq!(network.alice_is(&muster).await, "member");

        match gone {
            Some(code) => {
                pds.reply(&format!("/{owner}"), Reply::Status(code));
                relay.emit(Event::identity(owner));
            }
            None => {
                pds.repo(owner, |repo| repo.inactive = Some("deleted"));
                relay.set_status(owner, Some("deleted"));
            }
        }
        muster.reaches("repo_reads_total{outcome=\"failed\"}", 1).await;

        let mut reborn = Repo::new(owner, Some("skipper.test"), &pds.url);
        reborn.key = Key::k256("someone else");
        pds.reply("getRepo?", Reply::Status(503));
        pds.world().repos.insert(owner.clone(), reborn);
        pds.clear(&format!("/{owner}"));
        relay.set_status(owner, None);
        failure_becomes(&muster, hold, "pds-unreachable").await;
        assert_eq!(muster.verdict(hold, alice).await, "stale", "{gone:?}");

        pds.clear("getRepo?");
        assert_eq!(muster.leaves(hold, alice, "stale").await, "unknown-hold");
    }
}

#[tokio::test]
async fn strangers_events_cost_no_request_and_no_log_entry() {
    let network = Network::new().await;
    let muster = network.muster(&[]).await;
    assert_eq!(network.alice_is(&muster).await, "member");

    for did in [&network.owner, &network.alice] {
        muster.verifies_handle(&network.hold, did).await;
    }
    let seq = muster.metric("log_seq").await;

    for (n, status) in
        [None, Some("deactivated"), Some("throttled"), Some("takendown")].iter().enumerate()
    {
        let stranger = network.pds.account(&format!("stranger{n}.test"));
        network.relay.emit(Event::account(&stranger, *status));
        network.relay.emit(Event::identity(&stranger));
    }
    muster.reaches("\"identity\"", 5).await;

    network.relay.emit(network.bar_alice());
    network.alice_becomes(&muster, "barred").await;
    assert_eq!(muster.metric("log_seq").await, seq + 1);
    assert_eq!(network.pds.requests("stranger") + network.relay.requests("stranger"), 0);
}
