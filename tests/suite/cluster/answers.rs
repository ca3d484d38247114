//! What a follower answers: while it is current, and when it is cut off.

use serde_json::{Value, json};

use super::{head, same_head};
use crate::{cli::run, support::*};

#[tokio::test]
async fn a_follower_has_the_leader_look_accounts_up_and_hears_when_they_change() {
    let (net, nats) = tokio::join!(Testnet::start(&[]), Nats::start(1));
    let (owner, hold) = net.owner("skipper.test").await;
    let alice = net.account("alice.company.test").await;
    let leader = nats.node("a", net.flags()).await;
    let follower = nats.node("b", net.flags()).await;

    let rev = net.put(&owner, CREW, "team", rule("*.company.test")).await;
    let question = [("hold", &*hold), ("subject", &alice.did), ("minRev", &rev)];
    let answer = follower.ok("check", &question).await;
    assert_eq!(
        (&answer["reason"], &answer["handle"]),
        (&json!("pattern"), &json!("alice.company.test"))
    );
    assert_eq!(follower.metric("muster_lookups_total").await, 0);

    // A follower may apply an entry before the leader does.
    leader.reaches("muster_log_seq", answer["seq"].as_u64().unwrap()).await;
    let then = answer["seq"].to_string();
    let at_leader = leader.ok("check", &[question[0], question[1], ("at", &then)]).await;
    assert_eq!(at_leader["reason"], "pattern");

    net.rename(&alice, "alice.example.test").await;
    follower.becomes(&hold, &alice.did, "no-grant").await;
    net.rename(&alice, "alice.company.test").await;
    follower.becomes(&hold, &alice.did, "pattern").await;
    net.take_down(&alice, true).await;
    follower.becomes(&hold, &alice.did, "account-inactive").await;

    let (code, out, _) = run(command().args(["status", "--server", &follower.url])).await;
    assert!(code == 0 && out.contains("b is a follower in muster; a leads; lag "), "{out}");
    for (node, leads) in [(&leader, 1), (&follower, 0)] {
        assert_eq!(node.metric("muster_cluster_leader").await, leads);
        assert_eq!(node.metric("muster_cluster_member").await, 1);
    }
}

#[tokio::test]
async fn after_a_gap_at_the_leader_a_follower_trusts_no_identity_that_it_had() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let alice = fake.account("alice.corp.test");
    let (_, hold) = fake.owner("skipper.test", &["*.corp.test"]);
    let _leader = nats.node("a", fake.flags("--relay")).await;
    let follower = nats.node("b", fake.flags("--relay")).await;
    follower.becomes(&hold, &alice, "pattern").await;

    // No event announces the lost handle. With no cursor to resume from, a hang-up is a gap.
    fake.world().disowned.push("alice.corp.test".into());
    fake.hang_up();
    follower.becomes(&hold, &alice, "no-grant").await;
}

#[tokio::test]
async fn a_node_that_is_cut_off_says_degraded_then_stale_and_never_goes_back_in_time() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let [alice, bob, carol, dave] =
        ["alice", "bob", "carol", "dave"].map(|name| fake.account(&format!("{name}.corp.test")));
    let (owner, hold) = fake.owner("skipper.test", &["*.corp.test", &carol]);
    let flags = [fake.flags("--relay"), vec!["--max-staleness=15s".into()]].concat();
    let leader = nats.node("a", flags.clone()).await;
    let cable = Cable::to(&nats).await;
    let node = Muster::serve([flags, cable.flags.clone()].concat(), &["--node-name=b"]).await;

    // A check could bring the bar by a read, before the stream has brought the takedown.
    fake.emit(Event::account(&dave, Some("takendown")));
    fake.put(&owner, BARRED, "first", rule("did:key:first"));
    leader.reaches("muster_frames_total", 2).await;
    node.becomes(&hold, "did:key:first", "barred").await;
    node.becomes(&hold, &alice, "pattern").await;

    cable.cut(true);
    fake.put(&owner, BARRED, "alice", rule(&alice));
    leader.becomes(&hold, &alice, "barred").await;
    node.becomes(&hold, &alice, "pattern?").await;

    // None of these accounts has been looked up, and the node can no longer ask the leader.
    for (who, reason) in [(&bob, "uncertain?"), (&carol, "member?"), (&dave, "account-inactive?")] {
        assert_eq!(node.reason(&hold, who).await, reason);
    }
    assert_eq!(node.ok("explain", &[("hold", &hold), ("subject", &bob)]).await["degraded"], true);
    assert_eq!(node.ok("listHolds", &[]).await["holds"][0]["degraded"], true);

    let seq = head(&leader).await.0.to_string();
    let question = [("hold", &*hold), ("subject", &alice), ("minSeq", &seq)];
    let key = json!({"did": alice});
    let (behind, write) = tokio::join!(
        node.query("check", &question),
        node.call("/xrpc/io.atcr.acl.createKey", &key)
    );
    assert_eq!((outcome(behind), outcome(write)), (is(503, "NotCaughtUp"), is(503, "Unavailable")));

    let revoked =
        node.call("/xrpc/io.atcr.acl.revokeKey", &json!({"id": "0123456789abcdef"})).await;
    assert_eq!(outcome(revoked), is(503, "Unavailable"));
    node.becomes(&hold, &alice, "stale?").await;
    let membership = node.membership().await;
    assert_eq!((&membership["degraded"], &membership["leader"]), (&json!(true), &Value::Null));
    node.reaches("muster_cluster_lag_seconds", 15).await;
    until(async || (!node.is_ready().await).then_some(()).ok_or("still ready".into())).await;

    cable.cut(false);
    node.ready().await;
    assert_eq!(node.ok("check", &question).await["reason"], "barred");
    node.becomes(&hold, &bob, "pattern").await;
}

#[tokio::test]
async fn any_node_exports_the_decisions_of_all_and_names_those_that_did_not_answer() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let (_, hold) = fake.owner("skipper.test", &[]);
    let [a, mut b, mut c] = [
        nats.node("a", fake.flags("--relay")).await,
        nats.node("b", fake.flags("--relay")).await,
        nats.node("c", fake.flags("--relay")).await,
    ];

    let counts = |lines: &[Value]| {
        ["a", "b", "c"].map(|node| {
            let theirs =
                lines.iter().filter(|line| line["type"] == "decision" && line["node"] == node);
            theirs.map(|line| line["count"].as_u64().unwrap()).sum::<u64>()
        })
    };

    for round in 1..=2 {
        for node in [&a, &b, &b, &c, &c, &c] {
            node.check(&hold, "").await;
        }
        for node in [&a, &b, &c] {
            let lines = node.export("decisions").await;
            assert_eq!(
                (counts(&lines), &lines[0]["silentNodes"]),
                ([round, 2 * round, 3 * round], &Value::Null)
            );
        }
    }

    b.check(&hold, "").await;
    b.terminate().await;
    c.kill();
    let lines = a.export("decisions").await;
    assert_eq!(counts(&lines), [2, 5, 6]);
    assert_eq!(
        Vec::from_iter(lines[0]["silentNodes"].as_array().unwrap().iter().map(|it| &it["node"])),
        ["c"]
    );
    assert_eq!(a.ok("listDecisions", &[]).await["lossy"], true);

    // A node that has lost its folder gets its own decisions back too.
    let reborn = nats.node("c", fake.flags("--relay")).await;
    let lines = reborn.export("decisions").await;
    assert_eq!((counts(&lines), &lines[0]["silentNodes"]), ([2, 5, 6], &Value::Null));
    same_head(&[&a, &reborn]).await;
}
