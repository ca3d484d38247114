//! Reading what rules refer to, and what counts while it cannot be read.

use serde_json::json;

use super::{FOLLOW, Fleet, ITEM, LIST, item, list_of};
use crate::support::*;

#[tokio::test]
async fn on_the_reference_pds_a_moderation_list_bars_and_unfollowing_removes_access() {
    let net = Testnet::start(&[]).await;
    let (owner, hold) = net.owner("skipper.test").await;
    let moderator = net.account("moderator.test").await;
    let alice = net.account("alice.test").await;
    let bob = net.account("bob.test").await;

    // The PDS checks these against Bluesky's lexicons, and gives their keys.
    let create = async |by: &Account, collection: &str, mut record: serde_json::Value| {
        record["$type"] = collection.into();
        record["createdAt"] = "2030-01-01T00:00:00Z".into();
        let body =
            json!({"repo": by.did, "collection": collection, "record": record, "validate": true});
        net.call(by, "repo.createRecord", body).await["uri"].as_str().unwrap().to_owned()
    };
    let key = |uri: &str| uri.rsplit('/').next().unwrap().to_owned();
    let list =
        create(&moderator, LIST, json!({"name": "Spam", "purpose": "app.bsky.graph.defs#modlist"}))
            .await;
    let follow = create(&owner, FOLLOW, json!({"subject": alice.did})).await;
    let muster = Muster::serve(net.flags(), &[]).await;
    let tracking =
        Muster::serve(net.resolvers(), &["--allow-private-network", "--track", &owner.did]).await;

    let both = async |did: &str, reason: &str| {
        tokio::join!(muster.becomes(&hold, did, reason), tracking.becomes(&hold, did, reason))
    };
    net.put(&owner, BARRED, "spam", rule(&format!("list:{list}"))).await;
    net.put(&owner, CREW, "friends", rule(&format!("follows:{}", owner.did))).await;
    both(&alice.did, "pattern").await;
    both(&bob.did, "no-grant").await;

    // Only the curator's own items count.
    create(&bob, ITEM, json!({"list": list, "subject": alice.did})).await;
    create(&owner, FOLLOW, json!({"subject": bob.did})).await;
    both(&bob.did, "pattern").await;

    let listed = create(&moderator, ITEM, json!({"list": list, "subject": bob.did})).await;
    both(&bob.did, "barred").await;
    both(&alice.did, "pattern").await;

    let via = json!([{"group": format!("list:{list}"), "rule": listed}]);
    assert_eq!(muster.check(&hold, &bob.did).await["via"], via);

    net.delete(&owner, FOLLOW, &key(&follow)).await;
    both(&alice.did, "no-grant").await;
    net.delete(&moderator, LIST, &key(&list)).await;
    both(&bob.did, "pattern").await;

    let trusted = format!("trust-list:at://{}/io.atcr.hold.trustList/t", moderator.did);
    net.put(&owner, CREW, "hosts", rule(&trusted)).await;
    net.put(
        &moderator,
        "io.atcr.hold.trustList",
        "t",
        json!({"pds": ["https://else.test", net.pds]}),
    )
    .await;
    both(&alice.did, "pattern").await;

    net.put(&moderator, "io.atcr.hold.trustList", "t", json!({"pds": ["https://else.test"]})).await;
    both(&alice.did, "no-grant").await;
    assert_eq!(muster.metric("verification_failures").await, 0);
}

#[tokio::test]
async fn under_track_only_what_is_referred_to_is_followed_and_only_while_it_is() {
    let Fleet { fake, owner, hold, lead, curator, alice, bob, way } = &Fleet::new().await;
    fake.put(curator, FOLLOW, "b", json!({"subject": bob}));
    fake.put(curator, "io.atcr.hold", "team", json!({}));
    let mut muster = Muster::serve(fake.flags("--relay"), &["--track", owner]).await;
    muster.becomes(hold, alice, "pattern").await;
    assert_eq!(muster.metric("muster_repos ").await, 3);
    assert_eq!(muster.verdict(&team(curator), alice).await, "unknown-hold");
    assert!(!json!(muster.export("changes").await).to_string().contains(FOLLOW));

    // A forged item changes nothing.
    let mut forger = fake.repo(curator, |repo| repo.clone());
    forger.key = Key::k256("forger");
    fake.emit(forger.put(&format!("{ITEM}/b"), item(curator, bob)));
    muster.reaches("verification_failures", 1).await;
    assert_eq!(muster.verdict(hold, bob).await, "no-grant");

    muster.kill();
    fake.emit(fake.repo(curator, |repo| repo.delete(&format!("{ITEM}/a"))));
    muster.resume().await;
    muster.becomes(hold, alice, "no-grant").await;

    fake.emit(fake.repo(owner, |repo| repo.delete(&format!("{CREW}/0"))));
    until(async || {
        Some(muster.metric("muster_repos ").await)
            .filter(|count| *count == 1)
            .ok_or("still followed".into())
    })
    .await;
    assert_eq!(muster.verdict(&team(lead), alice).await, "unknown-hold");

    // What changed meanwhile is read before the list counts again.
    fake.put(curator, ITEM, "b", item(curator, bob));
    fake.put(owner, CREW, "again", rule(&way[0]));
    muster.becomes(hold, bob, "pattern").await;
    assert_eq!(muster.reason(hold, alice).await, "no-grant");
}

#[tokio::test]
async fn a_list_whose_members_are_unknown_admits_nobody_and_lifts_no_bar() {
    let Fleet { fake, hold, curator, alice, bob, .. } = &Fleet::new().await;
    let carol = &fake.account("carol.test");
    let list = format!("list:{}", list_of(curator));
    let (guard, guarded) = &fake.owner("guard.test", &["*", carol]);
    fake.put(guard, BARRED, "l", rule(&list));
    let reading = format!("getRepo?did={curator}");
    fake.reply(&reading, Reply::Status(503));
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;

    let all = async |expected: [&str; 4]| {
        for ((hold, did), reason) in
            [(hold, alice), (guarded, alice), (guarded, bob), (guarded, carol)].iter().zip(expected)
        {
            muster.becomes(hold, did, reason).await;
        }
    };
    all(["uncertain?", "uncertain?", "uncertain?", "member?"]).await;

    let problems = muster.pages("listProblems", &[("hold", hold)], "problems").await;
    assert!(
        problems[0]["cause"].as_str().unwrap().starts_with(&format!("{list} has not been read")),
        "{problems}"
    );

    fake.clear(&reading);
    all(["pattern", "barred", "pattern", "member"]).await;
    fake.emit(Event::account(curator, Some("takendown")));
    all(["uncertain?", "barred?", "uncertain?", "member?"]).await;

    fake.emit(Event::account(curator, None));
    all(["pattern", "barred", "pattern", "member"]).await;
}

#[tokio::test]
async fn a_list_at_a_silent_pds_goes_stale() {
    let Fleet { fake, hold, curator, alice, .. } = &Fleet::new().await;
    let far = Fake::start().await;
    let repo = fake.repo(curator, |repo| {
        repo.pds = far.url.clone();
        repo.clone()
    });
    far.world().repos.insert(curator.clone(), repo);
    far.reply("subscribeRepos", Reply::Status(503));
    let muster =
        Muster::serve(fake.flags("--pds"), &["--allow-private-network", "--max-staleness=2s"])
            .await;
    let becomes = async |expected: &str| {
        until(async || {
            Some(muster.verdict(hold, alice).await)
                .filter(|it| it == expected)
                .ok_or(format!("not {expected}"))
        })
        .await
    };
    becomes("pattern").await;

    far.reply("xrpc", Reply::Status(503));
    becomes("uncertain").await;
    let explained = muster.ok("explain", &[("hold", hold), ("subject", alice)]).await;
    assert_eq!(
        [&explained["groups"][1]["state"], &explained["groups"][1]["member"]],
        ["stale", "was"]
    );

    far.clear("xrpc");
    becomes("pattern").await;
}

#[tokio::test]
async fn every_node_of_a_cluster_answers_through_groups() {
    let Fleet { fake, hold, curator, alice, bob, .. } = &Fleet::new().await;
    let nats = Nats::start(1).await;
    let mut leader = nats.node("a", fake.flags("--relay")).await;
    let follower = nats.node("b", fake.flags("--relay")).await;
    follower.becomes(hold, alice, "pattern").await;

    fake.put(curator, ITEM, "b", item(curator, bob));
    follower.becomes(hold, bob, "pattern").await;
    leader.terminate().await;
    fake.emit(fake.repo(curator, |repo| repo.delete(&format!("{ITEM}/a"))));
    follower.becomes(hold, alice, "no-grant").await;
}
