//! The console in Chromium. `tests/console.mjs` drives it.

use std::process::Command;

use serde_json::{Value, json};

use super::{ROOT, output};
use crate::support::*;

async fn drive(scenario: &str, world: Value) {
    let script = format!("{ROOT}/tests/console.mjs");
    print!("{}", output(Command::new("node").args([&script, scenario, &world.to_string()])).await);
}

#[tokio::test]
async fn an_operator_finds_why_a_push_was_refused() {
    let net = Testnet::start(&[]).await;
    let (owner, hold) = net.owner("skipper.test").await;
    let alice = net.account("alice.company.test").await;
    let bob = net.account("bob.company.test").await;
    let muster = Muster::serve(net.flags(), &["--api-token=open-sesame"]).await;
    net.put(&owner, CREW, "team", rule("*.company.test")).await;
    net.put(&owner, CREW, "alice", json!({"member": alice.did, "role": "admin"})).await;
    net.put(&owner, CREW, "typo", json!({"member": "carol.test", "role": "write"})).await;
    let world = json!({"url": muster.url, "token": "open-sesame", "pds": net.pds, "owner": owner.did, "hold": hold, "bob": bob.did});
    drive("tour", world).await;
}

/// `MEMBERS=100000` makes it as large as the manual says.
#[tokio::test]
async fn a_large_hold_is_paged_and_searched() {
    let members = std::env::var("MEMBERS").map_or(1_000, |count| count.parse().unwrap());
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("owner.test", &[]);
    let last = fake.account("zed.test");
    fake.repo(&owner, |repo| {
        for n in 0..members {
            let did = if n + 1 == members {
                last.clone()
            } else {
                format!("did:plc:{n:a>24o}").replace('0', "b").replace('1', "c")
            };
            repo.set(&format!("{CREW}/{n:07}"), Some(&rule(&did)));
        }
        drop(repo.commit([]));
    });

    let muster = Muster::serve(fake.flags("--relay"), &[]).await;
    muster.becomes(&hold, &last, "member").await;
    drive("large", json!({"url": muster.url, "hold": hold, "last": last})).await;
}

#[tokio::test]
async fn other_sites_cannot_use_a_listener_that_has_no_token() {
    let fake = Fake::start().await;
    let open = Muster::serve(fake.flags("--relay"), &[]).await;
    let page = open.get("/").send().await.unwrap();
    assert!(
        page.headers()["content-security-policy"]
            .to_str()
            .unwrap()
            .starts_with("default-src 'none'")
    );

    for path in ["/", "/metrics", "/xrpc/io.atcr.acl.listHolds"] {
        for (name, value) in [("host", "rebound.test"), ("origin", "https://other.test")] {
            assert_eq!(
                outcome(read(open.get(path).header(name, value)).await),
                is(403, "Forbidden")
            );
        }
        assert_eq!(read(open.get(path).header("origin", &open.url)).await.0, 200);
    }

    let guarded = Muster::serve(fake.flags("--relay"), &["--api-token=secret"]).await;
    assert_eq!(
        read(guarded.get("/metrics").header("host", "muster.internal").bearer_auth("secret"))
            .await
            .0,
        200
    );
}

#[tokio::test]
async fn a_follower_shows_its_role_its_lag_and_the_leaders_decisions() {
    let fake = Fake::start().await;
    let (_, hold) = fake.owner("owner.test", &[]);
    let nats = Nats::start(1).await;
    let leader = nats.node("first", fake.flags("--relay")).await;
    let follower = nats.node("second", fake.flags("--relay")).await;
    leader.check(&hold, "").await;
    drive("cluster", json!({"url": follower.url, "leader": "first", "follower": "second"})).await;
}

#[tokio::test]
async fn the_checker_shows_the_way_through_groups() {
    let crate::groups::Fleet { fake, hold, alice, way, .. } = crate::groups::Fleet::new().await;
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;
    muster.becomes(&hold, &alice, "pattern").await;
    drive("groups", json!({"url": muster.url, "hold": hold, "subject": alice, "way": way})).await;
}
