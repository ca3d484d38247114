//! muster as the host of the spaces under its own DID.

use serde_json::json;

use super::*;

impl Host {
    async fn credential(&self, space: &str, who: &str, more: Value) -> Value {
        let answer = self.peer.authorize(space, who, more).await;
        assert_eq!(answer["status"], 200, "{answer}");
        json!({"credential": answer["body"]["credential"], "jti": answer["claims"]["jti"], "spaceRev": answer["body"]["spaceRev"]})
    }

    /// How a request for a credential ends.
    async fn asks(&self, space: &str, who: &str, more: Value) -> Outcome {
        ended(&self.peer.authorize(space, who, more).await)
    }

    async fn writers(&self, space: &str, held: &Value, params: Value, more: Value) -> Value {
        let params = with(json!({"space": space}), params);
        let input = json!({"credential": held["credential"], "method": "com.atproto.space.listWriters", "params": params});
        self.peer.run("call", with(input, more)).await
    }

    async fn post(&self, space: &str, who: &str) -> Value {
        let writes = json!([{"collection": "com.example.post", "rkey": fastrand::u64(..).to_string(), "value": {"text": "hi"}}]);
        self.peer.run("write", json!({"space": space, "repo": who, "writes": writes})).await
    }

    fn notify(&self, syncer: &str) -> Value {
        json!({"notify": {"endpoint": format!("{}/syncer/{syncer}", self.peer.url), "token": format!("for-{syncer}")}})
    }

    async fn told(&self, syncer: &str, kind: &str) -> Value {
        let is_it = |it: &Value| {
            it["syncer"] == syncer && it["update"]["$type"].as_str().unwrap().ends_with(kind)
        };
        let mut notification = self.peer.receives("notifications", is_it).await;
        assert_eq!(notification["token"], format!("for-{syncer}"));
        notification["update"].take()
    }

    async fn times_told(&self, syncer: &str) -> usize {
        let state = self.peer.run("state", json!({})).await;
        state["notifications"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["syncer"] == syncer)
            .count()
    }
}

#[tokio::test]
async fn a_credential_takes_a_fresh_token_an_allowed_app_and_the_holds_consent() {
    let mut host = Host::launch(Peer::start().await, &[]).await;
    let alice = host.member("alice.test", "read").await;
    let space = host.bind("main", json!({})).await;

    only_the_owner_binds_a_space_and_only_to_a_hold(&host, &space).await;
    a_request_needs_a_space_a_member_and_sound_input(&host, &space, &alice).await;
    faulty_tokens_and_attestations_are_refused(&host, &space, &alice).await;
    a_list_of_apps_takes_a_fresh_attestation(&host, &alice).await;
    a_token_is_used_once_even_across_a_kill(&mut host, &space, &alice).await;
    a_public_space_is_open_while_its_hold_is_active(&host, &space).await;
}

async fn only_the_owner_binds_a_space_and_only_to_a_hold(host: &Host, space: &str) {
    let admin = host.member("boss.test", "admin").await;
    let record = json!({"space": space, "hold": team(&admin)});
    assert_eq!(host.set_as(&admin, BINDING, "main", record).await, is(403, "OwnerOnly"));
    assert_eq!(
        host.set_as(&host.owner, BINDING, "x", json!({"space": space})).await,
        is(400, "InvalidRequest")
    );
}

async fn a_request_needs_a_space_a_member_and_sound_input(host: &Host, space: &str, alice: &str) {
    let eve = host.peer.fake.account("eve.test");
    assert_eq!(
        host.asks(&space_of(&host.did, "other"), alice, json!({})).await,
        is(400, "SpaceNotFound")
    );
    assert_eq!(host.asks(space, &eve, json!({})).await, is(400, "AccountNotAuthorized"));
    assert_eq!(host.asks(space, "", json!({})).await, is(400, "AccountNotAuthorized"));
    assert_eq!(
        host.asks(space, alice, host.notify("deaf")).await,
        is(400, "RegistrationNotConfirmed")
    );

    let k256 =
        json!({"input": {"credentialKey": format!("did:key:{}", Key::k256("k").multikey())}});
    assert_eq!(host.asks(space, alice, k256).await, is(400, "InvalidRequest"));
}

async fn faulty_tokens_and_attestations_are_refused(host: &Host, space: &str, alice: &str) {
    let peer = &host.peer;
    let forger = peer.fake.account("forger.test");
    let claims = |claims| json!({"claims": claims});
    let faults = || {
        [
            json!({"signer": forger}),
            json!({"header": {"typ": "JWT"}}),
            json!({"header": {"kid": "#other"}}),
            claims(json!({"aud": host.did})),
            claims(json!({"sub": space_of(&host.did, "other")})),
            claims(json!({"exp": 1})),
            claims(json!({"exp": 4_000_000_000u64})),
            claims(json!({"jti": null})),
        ]
    };

    for tweak in faults() {
        let token = json!({"delegationToken": peer.token(space, alice, tweak.clone()).await});
        assert_eq!(host.asks(space, "", token).await, is(400, "InvalidDelegationToken"), "{tweak}");
        let attestation =
            json!({"clientAttestation": peer.attestation(space, "good", tweak.clone()).await});
        assert_eq!(
            host.asks(space, alice, attestation).await,
            is(400, "InvalidClientAttestation"),
            "{tweak}"
        );
    }
}

async fn a_list_of_apps_takes_a_fresh_attestation(host: &Host, alice: &str) {
    let peer = &host.peer;
    let listed =
        host.bind("apps", json!({"allowedApps": [peer.app("good"), peer.app("uri")]})).await;
    assert_eq!(host.asks(&listed, alice, json!({})).await, is(400, "AppNotAuthorized"));
    for (app, expected) in [("good", "ok"), ("uri", "ok"), ("bad", "AppNotAuthorized")] {
        let attestation =
            json!({"clientAttestation": peer.attestation(&listed, app, json!({})).await});
        assert_eq!(host.asks(&listed, alice, attestation.clone()).await.1, expected);
        assert_eq!(host.asks(&listed, alice, attestation).await.1, "InvalidClientAttestation");
    }
}

/// The hold is public after the restart.
async fn a_token_is_used_once_even_across_a_kill(host: &mut Host, space: &str, alice: &str) {
    let token = json!({"delegationToken": host.peer.token(space, alice, json!({})).await});
    assert_eq!(host.asks(space, "", token.clone()).await, is(200, "ok"));
    host.muster.kill();
    host.muster.args.push("--hold-public".into());
    host.muster.resume().await;
    host.muster.ready().await;
    assert_eq!(host.asks(space, "", token).await.1, "InvalidDelegationToken");
}

async fn a_public_space_is_open_while_its_hold_is_active(host: &Host, space: &str) {
    assert_eq!(host.asks(space, "", json!({})).await.1, "ok");

    for (status, expected) in
        [(Some("suspended"), "RepoDeactivated"), (None, "ok"), (Some("takendown"), "RepoTakendown")]
    {
        host.peer.fake.emit(Event::account(&host.did, status));
        host.muster.ok("explain", &[("hold", &host.did), ("subject", &host.did)]).await;
        until(async || {
            Some(host.asks(space, "", json!({})).await.1)
                .filter(|name| name == expected)
                .ok_or(format!("not {expected}"))
        })
        .await;
    }
}

#[tokio::test]
async fn writers_are_listed_to_a_credentials_holder_and_their_updates_are_relayed() {
    let host = Host::launch(Peer::start().await, &[]).await;
    let alice = host.member("alice.test", "write").await;
    let bob = host.member("bob.test", "write").await;
    let reader = host.member("reader.test", "read").await;
    let space = host.bind("main", json!({})).await;
    let held = host.credential(&space, &reader, host.notify("one")).await;
    let first = host.post(&space, &alice).await;
    assert_eq!(ended(&first), is(200, "ok"));

    let update = host.told("one", "#repoWrite").await;
    assert_eq!(
        [&update["repo"], &update["repoRev"], &update["data"]["$bytes"]],
        [&json!(alice), &first["rev"], &first["data"]]
    );

    host.post(&space, &bob).await;
    let next = host.peer.receives("notifications", |it| it["update"]["repo"] == bob).await;
    assert_eq!(next["update"]["prevSpaceRev"], update["spaceRev"]);
    assert_eq!(ended(&host.post(&space, &reader).await), is(400, "AccountNotAuthorized"));

    faulty_notifications_are_refused(&host, &space, &alice, &bob).await;

    let page = host.writers(&space, &held, json!({"limit": 1}), json!({})).await["body"].take();
    assert_eq!(page, json!({"repos": [update], "cursor": update["spaceRev"]}));
    let rest = host
        .writers(
            &space,
            &held,
            json!({"cursor": page["cursor"]}),
            json!({"highS": true, "label": "x"}),
        )
        .await;
    assert_eq!(
        (&rest["body"]["repos"][0]["repo"], rest["body"].get("cursor")),
        (&json!(bob), None)
    );
    assert_eq!(
        host.credential(&space, &reader, json!({})).await["spaceRev"],
        next["update"]["spaceRev"]
    );
    a_credential_needs_its_key_and_its_space(&host, &space, &held, &alice).await;

    // A notification that is lost shows as a gap, and the list has what it said.
    host.peer.run("faults", json!({"syncerDown": true})).await;
    let missed = host.post(&space, &alice).await;
    host.muster.reaches("notices_total{outcome=\"failed\"", 1).await;
    let since =
        host.writers(&space, &held, json!({"cursor": next["update"]["spaceRev"]}), json!({})).await;
    assert_eq!(since["body"]["repos"][0]["repoRev"], missed["rev"]);
}

async fn faulty_notifications_are_refused(host: &Host, space: &str, alice: &str, bob: &str) {
    for (more, expected) in [
        (json!({"input": {"repoRev": "2222222222222"}}), is(200, "ok")),
        (json!({"input": {"repoRev": "7222222222222"}}), is(400, "FutureRev")),
        (json!({"input": {"space": space_of(&host.did, "other")}}), is(400, "SpaceNotFound")),
        (json!({"input": {"data": {"$bytes": "AA"}}}), is(400, "InvalidRequest")),
        (json!({"input": {"repo": bob}}), is(401, "AuthenticationRequired")),
        (json!({"tweak": {"signer": bob}}), is(401, "AuthenticationRequired")),
    ] {
        let input = with(json!({"space": space, "repo": alice}), more.clone());
        assert_eq!(ended(&host.peer.run("notifyRepoUpdate", input).await), expected, "{more}");
    }
}

async fn a_credential_needs_its_key_and_its_space(
    host: &Host,
    space: &str,
    held: &Value,
    alice: &str,
) {
    for wrong in [
        json!({"wrongKey": true}),
        json!({"unsigned": true}),
        json!({"audience": alice}),
        json!({"components": ["authorization"]}),
    ] {
        assert_eq!(
            host.writers(space, held, json!({}), wrong.clone()).await["status"],
            401,
            "{wrong}"
        );
    }
    let other = host.bind("other", json!({})).await;
    assert_eq!(host.writers(&other, held, json!({}), json!({})).await["status"], 401);
}

#[tokio::test]
async fn a_bar_revokes_live_credentials_at_every_writers_host_even_across_a_kill() {
    let mut host = Host::launch(Peer::start().await, &[]).await;
    let alice = host.member("alice.test", "write").await;
    let bob = host.member("bob.test", "write").await;
    let space = host.bind("main", json!({})).await;
    for who in [&alice, &bob] {
        host.post(&space, who).await;
    }

    let kept = host.credential(&space, &alice, host.notify("kept")).await;
    let lost = host.credential(&space, &bob, host.notify("lost")).await;
    let refusal =
        json!({"error": {"method": "notifyCredentialsRevoked", "status": 503, "name": "Busy"}});
    host.peer.run("faults", refusal).await;
    host.set(BARRED, "bob", rule(&bob)).await;
    assert_eq!(host.writers(&space, &lost, json!({}), json!({})).await["status"], 401);

    host.peer.receives("requests", |it| it["method"] == "notifyCredentialsRevoked").await;
    assert_eq!(host.told("kept", "#repoRemoved").await["repo"], bob);
    host.muster.kill();
    host.peer.run("faults", json!({})).await;
    host.muster.resume().await;
    host.muster.ready().await;
    host.peer.receives("revoked", |it| it["jti"] == lost["jti"]).await;
    assert_eq!(host.peer.run("state", json!({})).await["revoked"].as_array().unwrap().len(), 1);

    // Lifting the bar revives neither the credential nor its registration.
    host.set(BARRED, "bob", Value::Null).await;
    let before = host.times_told("lost").await;
    let last = host.post(&space, &bob).await;
    host.peer.receives("notifications", |it| it["update"]["repoRev"] == last["rev"]).await;
    assert_eq!(host.times_told("lost").await, before);
    assert_eq!(host.writers(&space, &lost, json!({}), json!({})).await["status"], 401);
    assert_eq!(host.writers(&space, &kept, json!({}), json!({})).await["status"], 200);

    // A later writer's host is told too.
    let carol = host.member("carol.test", "write").await;
    host.post(&space, &carol).await;
    until(async || {
        let state = host.peer.run("state", json!({})).await;
        let is_taken =
            |it: &&Value| it["method"] == "notifyCredentialsRevoked" && it["status"] == 200;
        let count = state["requests"].as_array().unwrap().iter().filter(is_taken).count();
        (count >= 2).then_some(()).ok_or(format!("told {count} times"))
    })
    .await;
}

#[tokio::test]
async fn a_credential_from_a_follower_is_revoked_by_the_leader() {
    let (peer, net, nats) = tokio::join!(Peer::start(), Testnet::start(&["--s3"]), Nats::start(1));
    let owner = peer.fake.account("captain.test");
    let key = tempfile::NamedTempFile::new().unwrap();
    let port = free_port();
    std::fs::write(&key, "5a".repeat(32)).unwrap();
    let url = format!("http://localhost:{port}");
    let flags = |port| {
        let ours = vec![
            format!("--hold-listen=127.0.0.1:{port}"),
            format!("--hold-url={url}"),
            format!("--hold-owner={owner}"),
            format!("--hold-key-file={}", key.path().display()),
        ];
        [peer.flags(), net.bucket(), ours].concat()
    };

    let leader = nats.node("a", flags(0)).await;
    let muster = nats.node("b", flags(port)).await;
    let host = Host { peer, muster, owner, url, did: format!("did:web:localhost%3A{port}") };
    let alice = host.member("alice.test", "write").await;
    let space = host.bind("main", json!({})).await;
    let held = host.credential(&space, &alice, host.notify("one")).await;
    host.post(&space, &alice).await;
    host.told("one", "#repoWrite").await;
    host.set(BARRED, "a", rule(&alice)).await;
    host.peer.receives("revoked", |it| it["jti"] == held["jti"]).await;
    leader.reaches("credentials_total{outcome=\"revoked\"", 1).await;
}

#[tokio::test]
async fn a_syncer_is_told_once_that_it_has_lapsed_and_for_certain_that_the_space_is_deleted() {
    let host = Host::launch(Peer::start().await, &["--credential-ttl=3s"]).await;
    let alice = host.member("alice.test", "write").await;
    let space = host.bind("main", json!({})).await;
    let held = host.credential(&space, &alice, host.notify("one")).await;
    until(async || {
        (host.writers(&space, &held, json!({}), json!({})).await["status"] == 401)
            .then_some(())
            .ok_or("live".into())
    })
    .await;

    host.post(&space, &alice).await;
    host.told("one", "#registrationExpired").await;
    host.post(&space, &alice).await;

    host.peer.run("faults", json!({"syncerDown": true})).await;
    host.set(BINDING, "main", Value::Null).await;
    assert_eq!(ended(&host.peer.authorize(&space, "", json!({})).await), is(400, "SpaceDeleted"));
    host.muster.reaches("notices_total{outcome=\"failed\"", 1).await;
    host.peer.run("faults", json!({})).await;
    host.told("one", "#spaceDeleted").await;
    assert_eq!(host.times_told("one").await, 2);

    // A space that is made again starts with no writers.
    host.bind("main", json!({})).await;
    let listed = until(async || {
        let answer = host
            .writers(
                &space,
                &host.credential(&space, &alice, json!({})).await,
                json!({}),
                json!({}),
            )
            .await;
        answer["body"].get("repos").cloned().ok_or(answer.to_string())
    });
    assert_eq!(listed.await, json!([]));

    // A space that is bound to an unknown hold admits nobody.
    host.bind("main", json!({"hold": team(&host.owner)})).await;
    assert_eq!(
        ended(&host.peer.authorize(&space, &alice, json!({})).await),
        is(400, "NotAuthorized")
    );
}
