//! Private crew and bars, read from a space.

mod privacy;

use serde_json::json;

use super::*;
use crate::cli::{fails_with, run};

const SECRET: &str = "for leaking the roadmap";

/// A hold that admits a domain in public, and whose owner has a personal space.
struct Crew {
    owner: String,
    hold: String,
    space: String,
    alice: String,
    bob: String,
    outsider: String,
}

impl Crew {
    async fn new(peer: &Peer) -> Self {
        let [alice, bob, outsider] =
            ["alice.corp.test", "bob.corp.test", "out.test"].map(|it| peer.fake.account(it));
        let (owner, hold) = peer.fake.owner("skipper.test", &["*.corp.test"]);
        let crew = Self { space: space_of(&owner, "crew"), owner, hold, alice, bob, outsider };
        peer.run(
            "createSpace",
            json!({"space": crew.space, "policy": {"$type": "com.atproto.personalspace.policy"}}),
        )
        .await;
        crew
    }

    fn flags(&self, peer: &Peer, poll: &str) -> Vec<String> {
        let ours = vec![
            format!("--space={}", self.space),
            "--app-password=any".into(),
            format!("--poll-interval={poll}"),
        ];
        [peer.flags(), ours].concat()
    }

    async fn write(&self, peer: &Peer, writes: &[(&str, &str, Value)], notify: bool) {
        let writes = Vec::from_iter(writes.iter().map(|(collection, key, value)| json!({"collection": collection, "rkey": key, "value": value})));
        peer.run(
            "write",
            json!({"space": self.space, "repo": self.owner, "writes": writes, "notify": notify}),
        )
        .await;
    }

    /// The URI of the record that `bar_bob` writes.
    fn bar_on_bob(&self) -> String {
        format!("{}/{}/{BARRED}/bob", self.space, self.owner)
    }

    async fn bar_bob(&self, peer: &Peer) {
        self.write(
            peer,
            &[
                (BARRED, "bob", json!({"member": self.bob, "reason": SECRET})),
                ("com.example.note", "n", json!({"text": "no rule"})),
            ],
            true,
        )
        .await;
    }
}

async fn pulls(muster: &Muster, outcome: &str) -> u64 {
    muster.metric(&format!("pulls_total{{outcome=\"{outcome}\"")).await
}

/// Waits for a pull that began after this call.
async fn pulls_again(muster: &Muster, outcome: &str) {
    muster
        .reaches(&format!("pulls_total{{outcome=\"{outcome}\""), pulls(muster, outcome).await + 2)
        .await;
}

#[tokio::test]
async fn polling_heals_a_lost_notification_and_the_archive_any_mismatch() {
    let peer = &Peer::start().await;
    let crew @ Crew { hold, owner, alice, bob, .. } = &Crew::new(peer).await;
    crew.bar_bob(peer).await;
    peer.run("faults", json!({"credentialSeconds": 3, "relabel": true})).await;
    let muster = &Muster::serve(crew.flags(peer, "100ms"), &[]).await;
    muster.becomes(hold, bob, "barred").await;
    peer.receives("requests", |it| it["method"] == "listRepoOps").await;
    until(async || {
        let state = peer.run("state", json!({})).await;
        let renewals = state["requests"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["method"] == "authorizeSpaceSync");
        (renewals.count() > 1).then_some(()).ok_or("not renewed".into())
    })
    .await;

    // Several pages of operations, with one record changed twice and one made and deleted.
    peer.run("faults", json!({"error": {"method": "getRepo", "status": 500, "name": "NotNeeded"}}))
        .await;
    let archives = pulls(muster, "archive").await;
    let bar = |who: &str| (BARRED, "a", rule(who));

    for writes in
        [[bar("*.x.test"), (BARRED, "t", rule("*"))], [bar(alice), (BARRED, "t", Value::Null)]]
    {
        crew.write(peer, &writes, false).await;
    }

    peer.run("rotateKem", json!({"did": owner})).await;
    pulls_again(muster, "operations").await;
    muster.becomes(hold, alice, "barred").await;
    assert_eq!(pulls(muster, "archive").await, archives);

    the_archive_heals_each_mismatch(peer, crew, muster, archives).await;
}

/// `archives` is how many pulls have taken the archive so far.
async fn the_archive_heals_each_mismatch(peer: &Peer, crew: &Crew, muster: &Muster, archives: u64) {
    let Crew { hold, space, owner, .. } = crew;
    let invented = json!({"collection": CREW, "rkey": "forged", "value": rule("did:key:forger")});
    let faults = [
        json!({}),
        json!({"wrongDigest": "ops"}),
        json!({"extraOps": invented}),
        json!({"wrongValue": true}),
    ];

    for (n, fault) in faults.into_iter().enumerate() {
        // The server reads nothing until both the write and the fault are there.
        muster.signal("STOP");
        let who = format!("did:key:n{n}");
        crew.write(peer, &[(CREW, "n", rule(&who))], false).await;
        if n == 0 {
            peer.run("compact", json!({"space": space, "repo": owner})).await;
        }
        peer.run("faults", fault).await;
        muster.signal("CONT");
        muster.becomes(hold, &who, "member").await;
        muster.reaches("pulls_total{outcome=\"archive\"", archives + 1 + n as u64).await;
        assert_eq!(muster.verdict(hold, "did:key:forger").await, "no-grant");
    }
}

#[tokio::test]
async fn private_rules_that_fill_several_entries_take_effect_together() {
    let peer = &Peer::start().await;
    let crew @ Crew { hold, bob, .. } = &Crew::new(peer).await;
    crew.bar_bob(peer).await;
    let muster = &Muster::serve(crew.flags(peer, "100ms"), &[]).await;
    muster.becomes(hold, bob, "barred").await;

    let keys = Vec::from_iter((0..600).map(|n| format!("k{n}")));
    crew.write(
        peer,
        &Vec::from_iter(keys.iter().map(|key| (CREW, &**key, rule(&format!("did:key:{key}"))))),
        false,
    )
    .await;

    muster.becomes(hold, "did:key:k99", "member").await;
    let lines = muster.export("changes").await;
    let parts = Vec::from_iter(lines.iter().filter(|line| line["records"].get("part").is_some()));
    for (line, expected) in parts.iter().zip([false, false, true]) {
        let params =
            [("hold", &**hold), ("subject", "did:key:k0"), ("at", &line["seq"].to_string())];
        assert_eq!(muster.ok("check", &params).await["allowed"], expected);
    }
    assert_eq!(parts.len(), 3);
}

#[tokio::test]
async fn a_private_bar_outlasts_every_lie_and_error() {
    let peer = &Peer::start().await;
    let crew @ Crew { hold, alice, bob, .. } = &Crew::new(peer).await;
    crew.write(peer, &[(CREW, "a", rule(alice))], true).await;
    crew.bar_bob(peer).await;
    let muster = &Muster::serve(crew.flags(peer, "50ms"), &[]).await;
    let error = |method: &str, name: &str| json!({"error": {"method": method, "status": 400, "name": name}});
    let whole = |fault| with(json!({"wrongDigest": "ops"}), fault);
    let mut faults = vec![
        json!({"wrongMac": true}),
        json!({"noMac": true}),
        json!({"headerMismatch": true}),
        json!({"otherRepo": true}),
        json!({"oldRev": true}),
        json!({"wrongDigest": "all"}),
    ];

    faults.extend(
        ["truncated", "unordered", "missingRecord"].map(|how| whole(json!({"archive": how}))),
    );
    faults.extend(
        ["RepoNotFound", "RepoTakendown", "RepoDeactivated", "InvalidSpaceMac"]
            .map(|name| whole(error("getRepo", name))),
    );

    let refusals = [
        "SpaceNotFound",
        "AccountNotAuthorized",
        "AppNotAuthorized",
        "NotAuthorized",
        "InvalidDelegationToken",
        "InvalidClientAttestation",
        "RegistrationNotConfirmed",
        "RepoTakendown",
        "RepoDeactivated",
    ];

    faults.extend(
        refusals.map(|name| with(json!({"noMac": true}), error("authorizeSpaceSync", name))),
    );
    for fault in faults {
        muster.becomes(hold, bob, "barred").await;
        peer.run("faults", fault.clone()).await;
        assert_eq!(
            until(async || Some(muster.reason(hold, bob).await)
                .filter(|it| it != "barred")
                .ok_or(fault.to_string()))
            .await,
            "barred?"
        );
        pulls_again(muster, "failed").await;
        assert_eq!(
            [muster.reason(hold, bob).await, muster.reason(hold, alice).await],
            ["barred?", "member?"],
            "{fault}"
        );
        assert_eq!(muster.metric("muster_repos_behind").await, 1);
        peer.run("faults", json!({})).await;
    }
}

#[tokio::test]
async fn two_spaces_of_one_authority_or_a_password_for_several_are_refused() {
    let peer = &Peer::start().await;
    let crew @ Crew { bob, owner, .. } = &Crew::new(peer).await;
    let folder = tempfile::tempdir().unwrap();
    let two =
        [crew.flags(peer, "1s"), vec![format!("--space={}", space_of(owner, "other"))]].concat();
    fails_with(&mut serving(folder.path(), &two), "have one authority").await;

    let two = [crew.flags(peer, "1s"), vec![format!("--space={}", space_of(bob, "crew"))]].concat();
    let (code, _, error) = run(&mut serving(folder.path(), &two)).await;
    assert!(code == 2 && error.contains("several authorities"), "{error}");
}

#[tokio::test]
async fn unread_deleted_or_forgotten_private_rules_deny_until_the_operator_drops_them() {
    let peer = &Peer::start().await;
    let crew @ Crew { hold, space, bob, owner, .. } = &Crew::new(peer).await;
    crew.bar_bob(peer).await;

    // With nobody signed in, the private rules are unread, so the public grant admits nobody yet.
    let mut muster = Muster::serve(peer.flags(), &["--space", space, "--max-staleness=4s"]).await;
    muster.says("muster login").await;
    assert_eq!(muster.leaves(hold, bob, "unknown-hold").await, "stale");

    let restart = async |muster: &mut Muster, flags: Vec<String>| {
        muster.kill();
        muster.args = flags;
        muster.resume().await;
    };
    restart(&mut muster, crew.flags(peer, "100ms")).await;
    muster.becomes(hold, bob, "barred").await;

    // Neither another space nor a mistyped `--drop-space` ends the private bar.
    let other = space_of(owner, "other");
    peer.run(
        "createSpace",
        json!({"space": other, "policy": {"$type": "com.atproto.personalspace.policy"}}),
    )
    .await;

    for (flag, said) in [("space", "add --drop-space"), ("drop-space", "does nothing")] {
        restart(
            &mut muster,
            [peer.flags(), vec![format!("--{flag}={other}"), "--app-password=any".into()]].concat(),
        )
        .await;
        muster.says(said).await;
        assert_eq!(muster.reason(hold, bob).await, "barred?");
    }

    restart(&mut muster, peer.flags()).await;
    muster.says("is not being read").await;
    assert_eq!(muster.reason(hold, bob).await, "barred?");
    restart(&mut muster, [peer.flags(), vec!["--max-staleness=2s".into()]].concat()).await;
    muster.becomes(hold, bob, "stale?").await;

    restart(&mut muster, crew.flags(peer, "100ms")).await;
    muster.becomes(hold, bob, "barred").await;
    peer.run("deleteSpace", json!({"space": space})).await;
    muster.becomes(hold, bob, "stale?").await;
    muster.says("the space has been deleted").await;
    let explained = muster.ok("explain", &[("hold", hold), ("subject", bob)]).await;
    assert!(explained["wouldChange"].to_string().contains("--drop-space"), "{explained}");

    restart(&mut muster, [peer.flags(), vec![format!("--drop-space={space}")]].concat()).await;
    muster.becomes(hold, bob, "pattern").await;
}

#[tokio::test]
async fn a_watch_has_an_event_when_a_failing_space_is_deleted() {
    let peer = &Peer::start().await;
    let crew @ Crew { hold, space, alice, .. } = &Crew::new(peer).await;
    crew.bar_bob(peer).await;
    let muster = Muster::serve(crew.flags(peer, "100ms"), &[]).await;
    muster.becomes(hold, alice, "pattern").await;
    peer.run("faults", json!({"wrongMac": true})).await;
    muster.becomes(hold, alice, "pattern?").await;
    pulls_again(&muster, "failed").await;
    let mut watcher = muster.watch(&[("hold", hold), ("subject", alice)]).await;

    peer.run("deleteSpace", json!({"space": space})).await;
    muster.becomes(hold, alice, "stale?").await;
    watcher.until(|event| event["kind"] == "repo").await;
}

#[tokio::test]
async fn a_cluster_goes_on_pulling_when_its_leader_dies() {
    let (peer, nats) = tokio::join!(Peer::start(), Nats::start(1));
    let crew @ Crew { hold, bob, .. } = &Crew::new(&peer).await;
    let mut leader = nats.node("a", crew.flags(&peer, "200ms")).await;
    let follower = nats.node("b", crew.flags(&peer, "200ms")).await;
    crew.bar_bob(&peer).await;
    follower.becomes(hold, bob, "barred").await;
    leader.kill();
    crew.write(&peer, &[(BARRED, "bob", Value::Null)], false).await;
    follower.becomes(hold, bob, "pattern").await;
}
