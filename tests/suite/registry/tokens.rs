//! The token protocol, as each kind of client speaks it.

use serde_json::json;

use super::{Gatekeeper, USE_REGISTRY, assert_refused, jwt_part};
use crate::{cli::fails_with, support::*};

#[tokio::test]
async fn a_token_has_the_form_that_both_versions_of_distribution_take() {
    let gate = Gatekeeper::start(&[]).await;
    let alice = gate.member("alice.test", "write").await;
    let key = gate.key_of(&alice).await;

    let (_, answer) = gate.ask_for_token(&key, &["repository:team/app:push,pull"]).await;
    assert_eq!(answer["token"], answer["access_token"]);
    assert_eq!(answer["expires_in"], 60);
    let token = answer["token"].as_str().unwrap();

    let claims = jwt_part(token, 1);
    assert_eq!(
        json!([claims["iss"], claims["aud"], claims["sub"]]),
        json!(["muster", "registry", alice])
    );
    assert_eq!(
        claims["access"],
        json!([{"type": "repository", "name": "team/app", "actions": ["pull", "push"]}])
    );
    // With Distribution's leeway of 60 s, this is the 65 s that the manual states.
    assert_eq!(claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap(), 5);

    let header = jwt_part(token, 0);
    let bundle = client().get(format!("{}/registry/cert.pem", gate.url)).send().await.unwrap();
    assert_eq!(header["alg"], "ES256");
    let bundle = bundle.text().await.unwrap().replace('\n', "");
    assert!(bundle.contains(header["x5c"][0].as_str().unwrap()), "{bundle}");
}

#[tokio::test]
async fn each_scope_is_decided_by_its_own_name() {
    let gate = Gatekeeper::start(&[]).await;
    let key = gate.key_of(&gate.member("alice.test", "write").await).await;

    let scopes = [
        "repository:secret/app:pull",
        "repository:team/app:pull,push,delete",
        "repository:open/app:pull,push",
        "repository:unguarded/app:pull",
        "repository:Not/A/Name:pull",
    ];
    assert_eq!(gate.granted(&key, &scopes).await.unwrap(), ["team/app:pull,push", "open/app:pull"]);
    assert_eq!(gate.granted(&key, &["repository:team/a:*"]).await.unwrap(), ["team/a:pull,push"]);
    assert!(gate.granted(&key, &[]).await.unwrap().is_empty());
}

#[tokio::test]
async fn a_request_that_would_get_a_useless_token_is_told_why() {
    let gate = Gatekeeper::start(&[]).await;
    let key = gate.key_of(&gate.member("rita.test", "read").await).await;

    for (scopes, cause) in [
        ("repository:team/app:pull,push repository:open/app:pull", "may not push to team/app"),
        ("repository:team/app:* repository:team/app:delete", "may not delete from team/app"),
        ("repository:secret/app:pull", "may not pull secret/app"),
        ("repository:unguarded/app:pull", "no hold guards that name"),
        ("repository:Team/app:pull", "in lower case"),
    ] {
        let refused = gate.granted(&key, &[scopes]).await;
        assert_refused(refused.clone(), "401 ");
        assert_refused(refused, cause);
    }
    assert_eq!(gate.hold.muster.metric("registry_tokens_total{outcome=\"denied\"}").await, 5);
}

#[tokio::test]
async fn the_catalog_needs_an_admin_of_every_hold() {
    let gate = Gatekeeper::start(&[]).await;
    let admin = gate.member("ada.test", "admin").await;
    let key = gate.key_of(&admin).await;
    let others = gate.hold.fake.world().repos.keys().cloned().collect::<Vec<_>>();
    let catalog = ["registry:catalog:*"];

    for owner in others.iter().filter(|did| **did != gate.rival) {
        gate.hold.fake.put(owner, CREW, "ada", json!({"member": admin, "role": "admin"}));
    }
    until(async || gate.granted(&key, &["repository:open/app:delete"]).await).await;
    assert_refused(gate.granted(&key, &catalog).await, "only an admin of every hold");

    gate.hold.fake.put(&gate.rival, CREW, "ada", json!({"member": admin, "role": "admin"}));
    assert_eq!(until(async || gate.granted(&key, &catalog).await).await, ["catalog:*"]);
}

#[tokio::test]
async fn a_password_comes_in_a_header_or_a_form_and_never_in_the_query() {
    let gate = Gatekeeper::start(&[]).await;
    let alice = gate.member("alice.test", "write").await;
    let key = gate.key_of(&alice).await;
    let url = format!("{}/registry/token", gate.url);
    let scope = "scope=repository:team/a:pull+repository:team/b:pull";
    let form = |fields: String| client().post(&url).body(format!("{scope}&{fields}"));

    for request in [
        form(format!("grant_type=password&username=alice.test&password={key}")),
        form(format!("grant_type=refresh_token&refresh_token={key}&client_id=docker")),
        client().get(format!("{url}?{scope}")).basic_auth(&alice, Some(format!("{key}\r\n"))),
    ] {
        let (_, answer) = read(request).await;
        let claims = jwt_part(answer["access_token"].as_str().unwrap(), 1);
        assert_eq!(claims["sub"], alice);
        assert_eq!(claims["access"].as_array().unwrap().len(), 2);
    }
    assert_eq!(read(client().get(format!("{url}?{scope}&password={key}"))).await.0, 401);
    assert_eq!(read(client().get(format!("{url}?service=other"))).await.0, 400);
}

#[tokio::test]
async fn a_bad_password_is_refused_even_where_anyone_may_pull() {
    let gate = Gatekeeper::start(&[]).await;
    let alice = gate.member("alice.test", "write").await;
    let fake = &gate.hold.fake;
    let scope = ["repository:open/app:pull"];
    assert_eq!(gate.granted("", &scope).await.unwrap(), ["open/app:pull"]);

    let own_token = gate.ask_for_token(&gate.key_of(&alice).await, &[]).await.1["token"].take();
    for (password, cause) in [
        ("abcd-efgh-ijkl-mnop", "never an account or app password"),
        (&format!("{}0", gate.key_of(&alice).await), "the API key is unknown"),
        (&fake.token(&alice, "did:web:other.test", USE_REGISTRY), "its `aud` is not"),
        (&fake.token(&alice, OwnHold::DID, "io.atcr.hold.createKey"), "its `lxm` is not"),
        (&fake.token(&alice, OwnHold::DID, "com.atproto.repo.getRecord"), "its `lxm` is not"),
        (own_token.as_str().unwrap(), "the token is refused"),
    ] {
        let refused = gate.granted(password, &scope).await;
        assert!(!refused.as_ref().unwrap_err().contains(password));
        assert_refused(refused, cause);
    }
}

#[tokio::test]
async fn even_a_strict_hold_takes_the_registrys_service_token_again_but_only_there() {
    let gate = Gatekeeper::start(&["--strict-service-auth"]).await;
    let alice = gate.member("alice.test", "write").await;
    let scope = ["repository:team/app:pull"];

    let exact = gate.hold.fake.token(&alice, OwnHold::DID, USE_REGISTRY);
    for _ in 0..2 {
        assert_eq!(gate.granted(&exact, &scope).await.unwrap(), ["team/app:pull"]);
    }
    assert_eq!(gate.hold.begin_upload(&exact).await.0, 401);
}

#[tokio::test]
async fn a_handle_that_is_only_claimed_binds_nothing_and_a_binding_survives_a_kill() {
    let mut gate = Gatekeeper::start(&[]).await;
    let alice = gate.member("alice.test", "write").await;
    let impostor = gate.member("impostor.test", "write").await;
    let claimed = gate.hold.fake.repo(&impostor, |repo| repo.handle.replace("alice.test".into()));
    assert_eq!(claimed.as_deref(), Some("impostor.test"));
    let keys = [gate.key_of(&alice).await, gate.key_of(&impostor).await];
    let push = ["repository:alice.test/app:push"];
    let delete = ["repository:alice.test/app:delete"];

    assert_refused(gate.granted(&keys[1], &push).await, "verified handle");
    assert_refused(gate.granted(&keys[0], &delete).await, "may not delete");
    assert_eq!(gate.granted(&keys[0], &push).await.unwrap(), ["alice.test/app:push"]);

    gate.hold.muster.kill();
    gate.hold.muster.resume().await;
    gate.hold.muster.ready().await;
    assert_eq!(gate.granted(&keys[0], &delete).await.unwrap(), ["alice.test/app:delete"]);
    gate.hold.owner_sets(BARRED, "alice", rule(&alice)).await;
    assert_refused(gate.granted(&keys[0], &delete).await, "barred");
}

#[tokio::test]
async fn flags_that_cannot_work_stop_the_start() {
    let fake = Fake::start().await;
    let folder = tempfile::tempdir().unwrap();
    let listen = "--hold-listen=127.0.0.1:0";
    let acl = "--hold-acl=did:web:hold.test";

    for (flags, cause) in [
        (vec!["--registry=*"], "--registry needs --hold-listen"),
        (vec![listen, "--registry=*"], "give --hold-owner"),
        (vec![listen, acl, "--registry=a/*", "--registry=a/*=did:web:x.test"], "a/* to two holds"),
        (vec![listen, acl, "--registry=*", "--registry-key-file=/dev/null"], "64 hex digits"),
    ] {
        fails_with(serving(folder.path(), &fake.flags("--relay")).args(flags), cause).await;
    }
}

#[tokio::test]
async fn a_mistyped_hold_is_warned_of_once_its_repo_has_been_read() {
    let typo = "at://did:plc:rivaltestaaaaaaaaaaaaaaa/io.atcr.hold/taem";
    let gate = Gatekeeper::start(&[&format!("--registry=typo/*={typo}")]).await;

    gate.hold.muster.says(&format!("no record declares or names {typo}")).await;
    assert_eq!(gate.hold.muster.output().matches("no record declares").count(), 1);
}
