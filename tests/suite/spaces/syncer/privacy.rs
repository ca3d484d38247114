//! Who is shown private rules, and who is not.

use super::*;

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
