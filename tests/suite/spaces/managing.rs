//! muster as the managing app of other accounts' spaces.

use serde_json::json;

use super::*;
use crate::{
    actor::Ship,
    cli::{fails_with, run},
    manage::Shell,
};

#[tokio::test]
async fn a_bound_space_is_decided_by_its_hold_and_only_its_authority_may_ask() {
    let host = Host::launch(Peer::start().await, &[]).await;
    let Peer { fake, .. } = &host.peer;
    let [alice, reader, eve] =
        ["alice.corp.test", "reader.test", "eve.test"].map(|it| fake.account(it));
    let (owner, hold) = fake.owner("skipper.test", &["*.corp.test"]);
    let space = space_of(&owner, "main");
    let app = format!("{}#muster", host.did);
    fake.put(&owner, CREW, "r", json!({"member": reader, "role": "read"}));

    // Only a record of the space's authority binds the space.
    fake.put(&eve, BINDING, "x", json!({"space": space, "hold": team(&eve)}));
    host.muster.becomes(&hold, &alice, "pattern").await;
    assert_eq!(host.access(&space, json!({"repo": alice})).await, "");

    fake.put(&owner, BINDING, "main", json!({"space": space, "hold": hold}));
    host.access_becomes(&space, &alice, "rw").await;
    for (who, expected) in
        [(json!({"repo": reader}), "r"), (json!({"repo": eve}), ""), (json!({}), "")]
    {
        assert_eq!(host.access(&space, who).await, expected);
    }
    assert_eq!(host.access(&space_of(&owner, "other"), json!({"repo": alice})).await, "");

    let claims = |claims| json!({"tweak": {"claims": claims}});
    for (wrong, status) in [
        (json!({"as": eve}), 403),
        (json!({"tweak": {"signer": eve}}), 401),
        (claims(json!({"aud": host.did})), 401),
        (claims(json!({"lxm": null})), 401),
        (claims(json!({"lxm": "com.atproto.repo.getRecord"})), 401),
        (claims(json!({"exp": 1})), 401),
    ] {
        let input = with(json!({"app": app, "space": space, "repo": alice}), wrong.clone());
        assert_eq!(host.peer.run("checkAccess", input).await["status"], status, "{wrong}");
    }

    let bare = client()
        .get(format!("{}/xrpc/com.atproto.managedspace.checkAccess?space={space}", host.url));
    assert_eq!(read(bare).await.0, 401);

    // The PDS finds the service in the hold's document, and goes by its answers.
    let policy = json!({"$type": "com.atproto.managedspace.policy", "managingApp": app});
    host.peer.run("createSpace", json!({"space": space, "policy": policy})).await;
    assert_eq!(ended(&host.peer.authorize(&space, &alice, json!({})).await), is(200, "ok"));

    fake.put(&owner, BARRED, "a", rule(&alice));
    host.access_becomes(&space, &alice, "").await;
    assert_eq!(
        ended(&host.peer.authorize(&space, &alice, json!({})).await),
        is(400, "SpaceNotFound")
    );

    fake.put(&owner, "io.atcr.hold", "team", json!({"public": true}));
    host.access_becomes(&space, &eve, "r").await;
    assert_eq!(host.access(&space, json!({})).await, "r");
    fake.emit(Event::account(&owner, Some("takendown")));
    host.access_becomes(&space, &eve, "").await;
}

#[tokio::test]
async fn app_lists_limit_reads_and_every_binding_must_agree() {
    let host = Host::launch(Peer::start().await, &[]).await;
    let Peer { fake, .. } = &host.peer;
    let alice = fake.account("alice.test");
    let (owner, hold) = fake.owner("skipper.test", &[&alice]);
    let [good, bad] = ["good", "bad"].map(|it| host.peer.app(it));
    let space = space_of(&owner, "main");

    for (key, more, expected) in [
        ("a", json!({"deniedApps": [bad]}), ["rw", "w", "rw"]),
        ("a", json!({"allowedApps": [good]}), ["rw", "w", "w"]),
        ("b", json!({"deniedApps": [good]}), ["w", "w", "w"]),
        ("b", json!({"hold": "at://skipper.test/io.atcr.hold/team"}), ["", "", ""]),
    ] {
        fake.put(&owner, BINDING, key, with(json!({"space": space, "hold": hold}), more.clone()));
        host.muster
            .ok("check", &[("hold", &hold), ("minRev", &fake.repo(&owner, |repo| repo.rev()))])
            .await;
        for (app, expected) in [json!({"clientId": good}), json!({"clientId": bad}), json!({})]
            .into_iter()
            .zip(expected)
        {
            assert_eq!(
                host.access(&space, with(json!({"repo": alice}), app)).await,
                expected,
                "{more}"
            );
        }
    }
}

#[tokio::test]
async fn the_commands_bind_a_space_at_the_reference_pds_and_in_the_holds_own_repo() {
    let ship = Ship::launch(&[]).await;
    let mut shell = Shell::new(&ship.net);
    shell.variables.push(("MUSTER_ALLOW_PRIVATE_NETWORK", "true".into()));
    assert_eq!(
        run(shell.muster("login skipper.test --app-password").arg("correct horse")).await.0,
        0
    );

    for authority in [&ship.owner.did, &ship.did] {
        let space = space_of(authority, "main");
        let app = "https://app.test/client.json";
        let bind = format!("space bind {space} --hold {}", ship.did);
        shell.says(&format!("{bind} --deny-app {app}"), &["bound: ", "only --allow-app"]).await;
        shell.says(&format!("{bind} --allow-app {app}"), &["bound: "]).await;
        shell.says(&format!("{bind} --allow-app {app}"), &["unchanged: "]).await;
        let listed: Value =
            serde_json::from_str(&shell.ok(&format!("space list {authority} --json")).await)
                .unwrap();
        let row = json!({"uri": listed["bindings"][0]["uri"], "space": space, "hold": ship.did, "allowedApps": [app]});
        assert_eq!(listed["bindings"], json!([row]));
        shell.says(&format!("space list {authority}"), &[&space, "only apps", app]).await;
        shell.says(&format!("space unbind {space}"), &["unbound: "]).await;
        shell.says(&format!("space list {authority}"), &["binds no space"]).await;
    }

    let other = ship.net.account("mate.test").await;
    let line = format!("space bind {} --hold {}", space_of(&other.did, "main"), ship.did);
    fails_with(&mut shell.muster(&line), "only its authority").await;
}
