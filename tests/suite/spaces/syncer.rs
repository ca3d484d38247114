//! Private crew and bars, read from a space.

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
async fn private_rules_decide_like_others_and_show_nowhere_in_public() {
    let peer = Peer::start().await;
    let crew = Crew::new(&peer).await;
    let flags = [&format!("--space={}", crew.space), "--app-password=any", "--poll-interval=1h"];
    let mut host = Host::launch(peer, &flags).await;

    let other = notifications_bring_private_rules(&host, &crew).await;
    private_rules_are_named_listed_and_simulated(&host, &crew).await;
    a_notification_needs_the_registered_token(&host, &crew).await;
    a_read_of_the_public_repo_keeps_private_rules(&host, &crew).await;
    a_holds_public_side_reveals_no_private_rule(&host, &crew).await;
    a_token_for_checks_is_shown_no_private_rule(&host.muster, &crew).await;
    a_strangers_space_reveals_no_private_rule(&host, &crew, &other).await;
    private_rules_are_marked_in_the_log_and_count_in_the_past(&host, &crew).await;
    exports_mark_private_rules_and_verify(&host.muster).await;

    host.muster.terminate().await;
    assert_eq!(run(command().args(["verify", "--data"]).arg(host.muster.data())).await.0, 0);
}

/// Gives the owner of another hold, which one of the private rules names in vain.
async fn notifications_bring_private_rules(host: &Host, crew: &Crew) -> String {
    let Host { peer, muster, .. } = host;
    let Crew { hold, alice, bob, outsider, .. } = crew;
    muster.becomes(hold, bob, "pattern").await;

    // No poll is due, so each change comes by a notification.
    crew.bar_bob(peer).await;
    muster.becomes(hold, bob, "barred").await;
    let (other, foreign) = peer.fake.owner("other.test", &[]);
    peer.fake.put(&other, CREW, "a", rule(outsider));
    let writes = [
        (CREW, "0", rule(outsider)),
        (CREW, "x", json!({"hold": foreign, "member": alice, "role": "write"})),
        ("io.atcr.hold", "team", json!({"public": true})),
    ];

    crew.write(peer, &writes, true).await;
    muster.becomes(hold, outsider, "member").await;
    muster.reaches("pulls_total{outcome=\"operations\"", 1).await;
    muster.becomes(&foreign, alice, "no-grant").await;
    assert_eq!(muster.ok("check", &[("hold", hold), ("action", "read")]).await["allowed"], false);
    other
}

async fn private_rules_are_named_listed_and_simulated(host: &Host, crew: &Crew) {
    let Host { muster, .. } = host;
    let Crew { hold, bob, .. } = crew;
    let bar = crew.bar_on_bob();
    assert_eq!(muster.check(hold, bob).await["rule"], bar);
    assert_eq!(
        muster.pages("listRules", &[("hold", hold)], "rules").await.as_array().unwrap().len(),
        4
    );

    let lifted =
        muster.call("/xrpc/io.atcr.acl.simulate", &json!({"hold": hold, "remove": [bar]})).await.1;
    assert_eq!(lifted["gains"][0]["did"], *bob);
}

async fn a_notification_needs_the_registered_token(host: &Host, crew: &Crew) {
    let update = json!({"$type": "com.atproto.space.notifySpaceUpdate#spaceDeleted"});
    assert_eq!(
        host.peer
            .run("notifySyncer", json!({"space": crew.space, "update": update, "token": "guessed"}))
            .await["status"],
        401
    );
}

async fn a_read_of_the_public_repo_keeps_private_rules(host: &Host, crew: &Crew) {
    let Host { peer, muster, .. } = host;
    let Crew { owner, hold, space, alice, bob, .. } = crew;
    // The stream misses a commit, so the repo is read. The public grant that admits Alice must stay
    // too, though a private rule has the same key.
    drop(peer.fake.repo(owner, |repo| repo.put(&format!("{CREW}/lost"), rule("did:key:lost"))));
    peer.fake.put(owner, BINDING, "b", json!({"space": space, "hold": hold}));
    muster.becomes(hold, "did:key:lost", "member").await;
    muster.becomes(hold, bob, "barred").await;
    muster.becomes(hold, alice, "pattern").await;
}

async fn a_holds_public_side_reveals_no_private_rule(host: &Host, crew: &Crew) {
    let Host { muster, .. } = host;
    let Crew { hold, alice, outsider, .. } = crew;
    host.set(CREW, "all", rule("*")).await;
    host.set(BARRED, "g", rule(&format!("group:{hold}"))).await;
    let refusal = host.call(outsider, "io.atcr.hold.initiateUpload", json!({"digest": "x"})).await;
    assert_eq!(muster.verdict(&host.did, outsider).await, "barred");
    assert!(
        refusal.1["reason"] == "no-grant" && !refusal.1.to_string().contains("barred"),
        "{refusal:?}"
    );
    assert_eq!(
        outcome(host.call(alice, "io.atcr.hold.initiateUpload", json!({"digest": "x"})).await),
        is(403, "barred")
    );

    let repo = client()
        .get(format!("{}/xrpc/com.atproto.sync.getRepo", host.url))
        .query(&[("did", &host.did)]);
    assert!(
        !repo
            .send()
            .await
            .unwrap()
            .error_for_status()
            .unwrap()
            .text()
            .await
            .unwrap()
            .contains(SECRET)
    );
}

async fn a_token_for_checks_is_shown_no_private_rule(muster: &Muster, crew: &Crew) {
    let Crew { hold, bob, .. } = crew;
    let question = json!({"hold": hold, "subject": bob});
    let evaluation = json!({"subject": {"type": "account", "id": bob}, "resource": {"type": "hold", "id": hold}, "action": {"name": "write"}});

    for (scope, is_shown) in [("check", false), ("read", true)] {
        let terms = json!({"name": scope, "scopes": [scope]});
        let (_, made) = muster.call("/xrpc/io.atcr.acl.createToken", &terms).await;
        let token = made["token"].as_str().unwrap();

        for request in [
            muster.get("/xrpc/io.atcr.acl.check").query(&question),
            muster.post("/xrpc/io.atcr.acl.checkMany").json(&json!({"checks": [question]})),
            muster.post("/access/v1/evaluation").json(&evaluation),
        ] {
            let answer = read(request.bearer_auth(token)).await.1.to_string();
            assert!(answer.contains(":false"), "{answer}");
            assert_eq!(answer.contains("barred"), is_shown, "{scope}: {answer}");
        }

        let watch = async |subject: &str| {
            let params = [("hold", &**hold), ("subject", subject), ("cursor", "0")];
            let request = muster.get("/xrpc/io.atcr.acl.watch").query(&params).bearer_auth(token);
            let mut watcher = Watcher::of(request).await;
            // The first tick comes before the past events.
            let is_private_change = |event: &Value| {
                event["truncated"] == true || event.to_string().contains(&crew.space)
            };
            json!(watcher.until(is_private_change).await).to_string()
        };
        let events = watch(bob).await;
        assert_eq!(
            [events.contains(SECRET), events.contains(&crew.space)],
            [is_shown; 2],
            "{events}"
        );

        // The same event comes for an account that no private rule names, and so it names nobody.
        if !is_shown {
            assert!(watch("did:key:nobody").await.contains("\"truncated\":true"));
        }
    }
}

async fn a_strangers_space_reveals_no_private_rule(host: &Host, crew: &Crew, other: &str) {
    let Host { peer, muster, .. } = host;
    let Crew { hold, space, alice, outsider, .. } = crew;
    let foreign = team(other);
    peer.fake.put(other, CREW, "g", rule(&format!("group:{hold}")));
    peer.fake.put(other, BINDING, "a", json!({"space": space_of(other, "a"), "hold": hold}));
    peer.fake.put(other, BINDING, "b", json!({"space": space_of(other, "b"), "hold": foreign}));
    muster
        .ok("check", &[("hold", &foreign), ("minRev", &peer.fake.repo(other, |repo| repo.rev()))])
        .await;
    assert_eq!(muster.verdict(&foreign, alice).await, "pattern");

    for (space, expected) in
        [(space.clone(), "rw"), (space_of(other, "a"), ""), (space_of(other, "b"), "")]
    {
        assert_eq!(host.access(&space, json!({"repo": outsider})).await, expected, "{space}");
    }
}

async fn private_rules_are_marked_in_the_log_and_count_in_the_past(host: &Host, crew: &Crew) {
    let Host { muster, .. } = host;
    let Crew { hold, bob, .. } = crew;
    let bar = crew.bar_on_bob();
    let lines = muster.export("changes").await;
    let line = lines.iter().find(|line| line["records"]["changes"][0]["rule"] == bar).unwrap();
    assert_eq!(
        (&line["records"]["proof"], line["records"].get("key")),
        (&json!("not-transferable"), None)
    );

    crate::schemas::lines_fit(&lines).await;
    let before = (line["seq"].as_u64().unwrap() - 1).to_string();
    assert_eq!(
        muster.ok("check", &[("hold", hold), ("subject", bob), ("at", &before)]).await["reason"],
        "pattern"
    );
}

async fn exports_mark_private_rules_and_verify(muster: &Muster) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let export = async |format| {
        run(command().args(["audit", "export", "--server", &muster.url, "--format", format]))
            .await
            .1
    };
    assert!(
        export("csv")
            .await
            .lines()
            .any(|row| row.contains(SECRET) && row.ends_with("not-transferable"))
    );

    std::fs::write(&file, export("jsonl").await).unwrap();
    let (code, out, _) = run(command().args(["audit", "verify"]).arg(file.path())).await;
    assert!(code == 0 && out.contains("2 entries are of private records"), "{out}");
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
