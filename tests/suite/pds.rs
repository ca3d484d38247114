//! Following the reference PDS.

use serde_json::json;

use crate::support::*;

/// On a slow machine, a poll could find a commit before the stream brings it.
const NO_POLLS: &str = "--poll-interval=1h";

/// A hold whose crew is Alice, and a muster that has discovered the hold and follows it.
struct Discovered {
    net: Testnet,
    muster: Muster,
    owner: Account,
    hold: String,
    alice: Account,
}

impl Discovered {
    async fn new() -> Self {
        let net = Testnet::start(&[]).await;
        let (owner, hold) = net.owner("skipper.test").await;
        let alice = net.account("alice.company.test").await;
        net.put(&owner, CREW, "a", rule(&alice.did)).await;

        let muster = Muster::serve(net.flags(), &[NO_POLLS]).await;
        muster.follows(&hold).await;
        for account in [&owner, &alice] {
            muster.verifies_handle(&hold, &account.did).await;
        }
        Self { net, muster, owner, hold, alice }
    }

    async fn the_older_grant_admits_alice(&self) {
        let Self { muster, owner, hold, alice, .. } = self;
        let answer = muster.check(hold, &alice.did).await;
        assert_eq!((&answer["allowed"], &answer["reason"]), (&json!(true), &json!("member")));
        assert_eq!(answer["rule"], format!("at://{}/{CREW}/a", owner.did));
        assert_eq!(answer["handle"], "alice.company.test");
    }

    async fn other_collections_add_nothing_to_the_log(&self) {
        let Self { net, muster, owner, hold, alice } = self;
        let bystander = net.account("bystander.test").await;
        let before = muster.check(hold, &alice.did).await;

        net.put(&bystander, "com.example.note", "n", json!({})).await;
        muster.applies(net.put(owner, "com.example.note", "n", json!({}))).await;
        assert_eq!(muster.check(hold, &alice.did).await["seq"], before["seq"]);
    }

    async fn each_edit_changes_the_answer(&self) {
        let Self { net, muster, owner, hold, alice } = self;
        let reader = json!({"member": alice.did, "role": "read"});
        muster.applies(net.put(owner, CREW, "a", reader)).await;
        muster.becomes(hold, &alice.did, "no-grant").await;

        let question = [("hold", hold.as_str()), ("subject", &alice.did), ("action", "read")];
        assert_eq!(muster.ok("check", &question).await["reason"], "member");

        muster.applies(net.put(owner, CREW, "a", rule(&alice.did))).await;
        muster.becomes(hold, &alice.did, "member").await;

        muster.applies(net.put(owner, BARRED, "b", rule(&alice.did))).await;
        muster.becomes(hold, &alice.did, "barred").await;

        muster.applies(net.delete(owner, BARRED, "b")).await;
        muster.becomes(hold, &alice.did, "member").await;

        muster.applies(net.delete(owner, CREW, "a")).await;
        muster.becomes(hold, &alice.did, "no-grant").await;
    }
}

#[tokio::test]
async fn grants_and_bars_are_discovered_and_followed() {
    let story = Discovered::new().await;
    story.the_older_grant_admits_alice().await;
    story.other_collections_add_nothing_to_the_log().await;
    story.each_edit_changes_the_answer().await;

    assert_eq!(story.muster.metric("muster_repos ").await, 1);
    assert_eq!(story.muster.metric("repo_reads").await, 1);
}

#[tokio::test]
async fn batches_of_random_edits_all_chain() {
    let net = Testnet::start(&[]).await;
    let (owner, hold) = net.owner("skipper.test").await;
    let muster = Muster::serve(net.flags(), &[NO_POLLS]).await;
    muster.follows(&hold).await;

    let mut rng = fastrand::Rng::with_seed(4);
    let mut live = std::collections::BTreeSet::new();
    for round in 0..40 {
        let size = if round % 10 == 0 { 200 } else { rng.usize(1..8) };
        let writes = rng.choose_multiple(0..250, size).into_iter().map(|n| {
            let action = match live.insert(n) {
                true => "create",
                false if rng.bool() && live.remove(&n) => "delete",
                false => "update",
            };
            let value = json!({"$type": CREW, "member": format!("did:key:z{n}"), "role": "write", "round": round});
            json!({"$type": format!("com.atproto.repo.applyWrites#{action}"), "collection": CREW, "rkey": n.to_string(), "value": value})
        });
        let body =
            json!({"repo": owner.did, "validate": false, "writes": writes.collect::<Vec<_>>()});
        net.call(&owner, "repo.applyWrites", body).await;
    }

    net.put(&owner, BARRED, "end", rule("did:key:end")).await;
    muster.reaches("\"applied\"", 41).await;

    muster.becomes(&hold, "did:key:end", "barred").await;
    for n in 0..250 {
        let expected = if live.contains(&n) { "member" } else { "no-grant" };
        assert_eq!(muster.reason(&hold, &format!("did:key:z{n}")).await, expected);
    }
    assert_eq!(
        (muster.metric("verification_failures").await, muster.metric("repo_reads").await),
        (0, 1)
    );
}

#[tokio::test]
async fn a_handle_change_moves_an_account_into_and_out_of_a_glob() {
    let net = Testnet::start(&[]).await;
    let (owner, hold) = net.owner("skipper.test").await;
    let carol = net.account("carol.example.test").await;
    net.put(&owner, CREW, "team", rule("*.company.test")).await;
    let muster = Muster::serve(net.flags(), &[]).await;
    assert_eq!(muster.reason(&hold, &carol.did).await, "no-grant");

    net.rename(&carol, "carol.company.test").await;
    muster.becomes(&hold, &carol.did, "pattern").await;
    net.rename(&carol, "carol.test").await;
    muster.becomes(&hold, &carol.did, "no-grant").await;

    // The same goes for a grant that names its hold by the owner's handle.
    net.put(
        &owner,
        CREW,
        "c",
        json!({"hold": team("skipper.test"), "member": carol.did, "role": "write"}),
    )
    .await;
    muster.becomes(&hold, &carol.did, "member").await;

    net.rename(&owner, "renamed.test").await;
    muster.becomes(&hold, &carol.did, "no-grant").await;
}

#[tokio::test]
async fn commits_are_followed_across_a_rotated_key() {
    let net = Testnet::start(&[]).await;
    let (owner, hold) = net.owner("skipper.test").await;
    let alice = net.account("alice.test").await;
    let muster = Muster::serve(net.flags(), &[]).await;

    net.rotate_key(&owner).await;
    net.put(&owner, CREW, "a", rule(&alice.did)).await;
    muster.becomes(&hold, &alice.did, "member").await;

    // The reads that a rotation causes may take in a commit before its frame comes. So the owner
    // writes until a frame has been verified under the new key.
    let applied = muster.metric("\"applied\"").await;
    let mut bars = 0;
    until(async || {
        bars += 1;
        net.put(&owner, BARRED, &bars.to_string(), rule(&alice.did)).await;
        let has_applied = muster.metric("\"applied\"").await > applied;
        has_applied.then_some(()).ok_or("no frame is applied".into())
    })
    .await;
    muster.becomes(&hold, &alice.did, "barred").await;
}

#[tokio::test]
async fn inactive_accounts_are_denied_until_they_return() {
    let net = Testnet::start(&[]).await;
    let (owner, hold) = net.owner("skipper.test").await;
    let (absent, absent_hold) = net.owner("absent.test").await;
    let alice = net.account("alice.test").await;
    let bob = net.account("bob.test").await;
    net.put(&owner, CREW, "all", rule("*")).await;
    net.put(&absent, CREW, "all", rule("*")).await;
    net.set_active(&alice, false).await;
    net.take_down(&bob, true).await;
    net.set_active(&absent, false).await;

    let muster = Muster::serve(net.flags(), &[]).await;
    assert_eq!(muster.reason(&hold, &alice.did).await, "account-inactive");
    assert_eq!(muster.reason(&hold, &bob.did).await, "account-inactive");
    assert_eq!(muster.reason(&absent_hold, &owner.did).await, "unknown-hold");

    net.set_active(&absent, true).await;
    muster.becomes(&absent_hold, &owner.did, "pattern").await;

    for (active, reason) in [(true, "pattern"), (false, "account-inactive"), (true, "pattern")] {
        net.set_active(&alice, active).await;
        net.take_down(&bob, !active).await;
        muster.becomes(&hold, &alice.did, reason).await;
        muster.becomes(&hold, &bob.did, reason).await;
    }

    for (active, reason) in [(false, "hold-inactive"), (true, "pattern")] {
        net.take_down(&owner, !active).await;
        net.set_active(&absent, active).await;
        muster.becomes(&hold, &alice.did, reason).await;
        muster.becomes(&absent_hold, &alice.did, reason).await;
    }
}

/// Stops a muster, edits repos and accounts, and starts it again. Gives it once it has every edit.
async fn edits_while_down(options: &[&str]) -> Muster {
    let net = Testnet::start(options).await;
    let (owner, hold) = net.owner("skipper.test").await;
    let (quitter, quitters_hold) = net.owner("quitter.test").await;
    let alice = net.account("alice.test").await;
    let bob = net.account("bob.test").await;
    let carol = net.account("carol.company.test").await;
    net.put(&owner, CREW, "team", rule("*.company.test")).await;
    let mut muster = Muster::serve(net.flags(), &[]).await;
    muster.follows(&hold).await;

    // This frame gives muster a cursor to resume from.
    muster.applies(net.put(&owner, CREW, "a", rule(&alice.did))).await;
    muster.becomes(&hold, &alice.did, "member").await;
    assert_eq!(muster.reason(&hold, &carol.did).await, "pattern");
    assert!(muster.terminate().await.success());

    let mut tap = net.live_tap().await;
    net.delete(&owner, CREW, "a").await;
    let last_edit = net.put(&owner, CREW, "b", rule(&bob.did)).await;
    net.rename(&carol, "carol.test").await;
    net.set_active(&quitter, false).await;
    let (_, new_hold) = net.owner("newcomer.test").await;

    // Once the PDS has sent the edits live, only a replay can bring them as frames.
    tap.commit(&last_edit).await;
    muster.resume().await;
    muster.ready().await;
    assert_eq!(muster.verdict(&hold, &alice.did).await, "no-grant");
    assert_eq!(muster.verdict(&hold, &bob.did).await, "member");
    assert_eq!(muster.verdict(&hold, &carol.did).await, "no-grant");
    assert_eq!(muster.verdict(&new_hold, &bob.did).await, "no-grant");
    assert_eq!(muster.check(&quitters_hold, &bob.did).await["reason"], "hold-inactive");
    muster
}

#[tokio::test]
async fn edits_made_while_down_are_replayed_from_the_cursor() {
    let muster = edits_while_down(&[]).await;
    assert!(muster.metric("\"applied\"").await >= 2);
    assert!(!muster.output().contains("may have been missed"));
}

#[tokio::test]
async fn edits_made_while_down_are_found_past_the_replay_window() {
    let muster = edits_while_down(&["--replay-window-ms", "1"]).await;
    assert_eq!(muster.metric("\"applied\"").await, 0);
    muster.says("may have been missed").await;
}

#[tokio::test]
async fn track_alone_follows_the_named_repo_at_its_own_pds() {
    let net = Testnet::start(&[]).await;
    let (owner, hold) = net.owner("skipper.test").await;
    let (other, other_hold) = net.owner("neighbour.test").await;
    let mut muster =
        Muster::serve(net.resolvers(), &["--allow-private-network", "--track", &owner.did]).await;
    muster.follows(&hold).await;

    net.put(&other, CREW, "all", rule("*")).await;
    muster.applies(net.put(&owner, CREW, "all", rule("*"))).await;
    muster.becomes(&hold, &other.did, "pattern").await;
    assert_eq!(muster.metric("\"applied\"").await, 1);
    assert_eq!(muster.reason(&other_hold, &owner.did).await, "unknown-hold");

    // A repo that is no longer named stops answering.
    muster.terminate().await;
    *muster.args.last_mut().unwrap() = other.did.clone();
    muster.resume().await;
    assert_eq!(muster.reason(&hold, &other.did).await, "unknown-hold");
    muster.becomes(&other_hold, &owner.did, "pattern").await;
}
