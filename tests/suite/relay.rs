//! A relay that lies, in front of the reference PDS.

use ipld_core::{ipld, ipld::Ipld};
use serde_json::json;

use crate::support::*;

const MALLORY: &str = "did:key:mallory";

/// A hold at the reference PDS, and a muster that hears of it only through the fake relay.
struct Scene {
    net: Testnet,
    relay: Fake,
    tap: Tap,
    owner: Account,
    hold: String,
    muster: Muster,
}

impl Scene {
    async fn new(extra: &[&str]) -> Self {
        let net = Testnet::start(&[]).await;
        let relay = Fake::start().await;
        let (owner, hold) = net.owner("skipper.test").await;
        relay.world().listed.push(owner.did.clone());
        let muster = Muster::serve(
            [net.resolvers(), vec![format!("--relay={}", relay.url)]].concat(),
            extra,
        )
        .await;
        muster.follows(&hold).await;
        Self { tap: net.tap().await, net, relay, owner, hold, muster }
    }

    /// A real commit, which the relay has not passed on yet.
    async fn write(&mut self, collection: &str, key: &str, who: &str) -> Event {
        let rev = self.net.put(&self.owner, collection, key, rule(who)).await;
        self.tap.commit(&rev).await
    }
}

/// Fails if Mallory is admitted at any moment before `work` ends.
async fn watching_mallory(muster: &str, hold: &str, work: impl Future<Output = ()>) {
    let watch = async {
        let client = client();
        loop {
            let request = client
                .get(format!("{muster}/xrpc/io.atcr.acl.check"))
                .query(&[("hold", hold), ("subject", MALLORY)]);
            let answer: serde_json::Value = request.send().await.unwrap().json().await.unwrap();
            assert_eq!(answer["allowed"], false, "{answer}");
        }
    };
    tokio::select! {
        () = work => {}
        () = watch => {}
    }
}

fn is_grant(bytes: &[u8]) -> bool {
    serde_ipld_dagcbor::from_slice::<Ipld>(bytes)
        .is_ok_and(|block| matches!(block.get("member"), Ok(Some(_))))
}

/// Each way to spoil a real commit, and the check that should catch it.
fn tamper(way: usize, real: Event, owner: &str) -> Option<(Event, &'static str)> {
    let grant = cbor(&rule(MALLORY));
    let op = |path: &str| ipld!({"action": "create", "path": path, "cid": cid_of(&grant)});
    let Ipld::List(ops) = real.body["ops"].clone() else { panic!() };
    let path: String = ops[0].get("path").unwrap().unwrap().clone().try_into().unwrap();
    let carrying_grant =
        || real.clone().with_blocks(|_, blocks| blocks.push((cid_of(&grant), grant.clone())));
    Some(match way {
        0 => (
            real.with_blocks(|_, blocks| {
                blocks.iter_mut().find(|(_, bytes)| is_grant(bytes)).unwrap().1 = grant.clone()
            }),
            "blocks",
        ),
        1 => (carrying_grant().with("ops", vec![op(&path)]), "operation"),
        2 => (
            carrying_grant().with("ops", [ops, vec![op(&format!("{CREW}/extra"))]].concat()),
            "operation|tree",
        ),
        3 => (real.with("ops", Vec::<Ipld>::new()), "inversion"),
        4 => (real.with("prevData", cid_of(b"another tree")), "inversion"),
        5 => (real.with_blocks(|_, blocks| blocks.retain(|(_, bytes)| !is_grant(bytes))), "tree"),
        6 => (
            real.with_commit(|commit| drop(commit.insert("data".into(), cid_of(b"").into()))),
            "signature",
        ),
        7 => (real.with("rev", "7777777777777"), "frame"),
        8 => (Repo::new(owner, None, "").put(&format!("{CREW}/m"), rule(MALLORY)), "signature"),
        9 => (
            Repo::new("did:plc:other", None, "")
                .put(&format!("{CREW}/m"), rule(MALLORY))
                .with("repo", owner),
            "did",
        ),
        _ => return None,
    })
}

#[tokio::test]
async fn forged_and_altered_commits_admit_nobody_and_hide_nothing() {
    let mut scene = Scene::new(&[]).await;
    let url = scene.muster.url.clone();
    let hold = scene.hold.clone();
    let work = async {
        let mut way = 0;
        for attempt in 0.. {
            let member = format!("did:key:z{attempt}");
            let real = scene.write(CREW, &attempt.to_string(), &member).await;
            let Some((spoiled, causes)) = tamper(way, real, &scene.owner.did) else { break };
            let caught = async || {
                let each = causes
                    .split('|')
                    .map(async |cause| scene.muster.metric(&format!("cause=\"{cause}\"")).await);
                futures_util::future::join_all(each).await.into_iter().sum::<u64>()
            };
            let before = caught().await;
            let repeated = scene.muster.metric("\"repeated\"").await;

            // A check of Mallory may have the repo read before the frame comes. The frame is then
            // dropped unverified, as a repeat, and the same way is tried on the next commit.
            scene.relay.emit(spoiled);
            let was_verified = until(async || {
                if caught().await > before {
                    return Ok(true);
                }
                let is_repeat = scene.muster.metric("\"repeated\"").await > repeated;
                is_repeat.then_some(false).ok_or(format!("way {way} is not caught"))
            })
            .await;

            scene.muster.becomes(&scene.hold, &member, "member").await;
            if was_verified {
                assert_eq!(caught().await, before + 1, "way {way}");
                way += 1;
            }
        }
    };
    watching_mallory(&url, &hold, work).await;
    assert_eq!(scene.muster.metric("\"applied\"").await, 0);
}

#[tokio::test]
async fn a_forgery_alone_changes_nothing() {
    let scene = Scene::new(&[]).await;
    scene.muster.verifies_handle(&scene.hold, &scene.owner.did).await;
    let before = scene.muster.check(&scene.hold, MALLORY).await;
    let compares = scene.muster.metric("repo_compares").await;
    scene
        .relay
        .emit(Repo::new(&scene.owner.did, None, "").put(&format!("{CREW}/m"), rule(MALLORY)));
    scene.muster.reaches("repo_compares", compares + 1).await;
    assert_eq!(scene.muster.check(&scene.hold, MALLORY).await["seq"], before["seq"]);
    assert_eq!(scene.muster.metric("repo_reads").await, 1);
}

#[tokio::test]
async fn dropped_repeated_and_reordered_commits_end_in_the_truth() {
    let mut scene = Scene::new(&["--poll-interval=1s"]).await;
    let old_grant = scene.write(CREW, "m", MALLORY).await;
    let removal = scene.write(CREW, "m", "did:key:someone").await;
    scene.relay.emit(old_grant.clone());
    scene.relay.emit(removal);
    scene.muster.becomes(&scene.hold, "did:key:someone", "member").await;

    let url = scene.muster.url.clone();
    let hold = scene.hold.clone();
    let work = async {
        // A bar is dropped, and the grant that it was meant to limit is passed on.
        drop(scene.write(BARRED, "m", MALLORY).await);
        let everyone = scene.write(CREW, "all", "*").await;
        scene.relay.emit(everyone);
        scene.muster.becomes(&scene.hold, "did:key:anyone", "pattern").await;

        let mut rng = fastrand::Rng::with_seed(5);
        let mut events = vec![old_grant];
        for n in 0..20 {
            let event = scene.write(BARRED, &format!("k{}", n % 7), &format!("did:key:z{n}")).await;
            events.extend(std::iter::repeat_n(event, rng.usize(..3)));
        }

        rng.shuffle(&mut events);
        for event in events {
            scene.relay.emit(event);
        }
        scene.muster.becomes(&scene.hold, "did:key:z19", "barred").await;

        for n in 0..20 {
            let expected = if n < 13 { "pattern" } else { "barred" };
            assert_eq!(
                scene.muster.check(&scene.hold, &format!("did:key:z{n}")).await["reason"],
                expected
            );
        }

        // The newest commit is withheld, which leaves no gap to see.
        drop(scene.write(BARRED, "last", "did:key:last").await);
        scene.muster.becomes(&scene.hold, "did:key:last", "barred").await;
    };
    watching_mallory(&url, &hold, work).await;
}

#[tokio::test]
async fn a_commit_from_two_sources_applies_once() {
    let net = Testnet::start(&[]).await;
    let relay = Fake::start().await;
    let (owner, hold) = net.owner("skipper.test").await;
    relay.world().listed.push(owner.did.clone());
    let muster = Muster::serve(net.flags(), &["--relay", &relay.url]).await;
    muster.follows(&hold).await;

    muster.verifies_handle(&hold, &owner.did).await;
    let before = muster.check(&hold, "").await["seq"].as_u64().unwrap();

    let rev = muster.applies(net.put(&owner, BARRED, "m", rule(MALLORY))).await;
    let repeated = muster.metric("\"repeated\"").await;
    relay.emit(net.tap().await.commit(&rev).await);
    muster.reaches("\"repeated\"", repeated + 1).await;
    muster.becomes(&hold, MALLORY, "barred").await;
    assert_eq!(muster.check(&hold, "").await["seq"], before + 1);
}

#[tokio::test]
async fn a_relays_takedown_applies_at_once_and_only_it_can_lift_it() {
    let other = Fake::start().await;
    let mut scene = Scene::new(&["--relay", &other.url]).await;
    let alice = scene.net.account("alice.test").await;
    let bob = scene.net.account("bob.test").await;
    let everyone = scene.write(CREW, "all", "*").await;
    let Scene { net, relay, muster, hold, .. } = &scene;

    // Nobody has asked about Bob yet.
    relay.emit(Event::account(&bob.did, Some("takendown")));
    relay.emit(everyone);
    muster.reaches("\"applied\"", 1).await;
    muster.becomes(hold, &alice.did, "pattern").await;
    assert_eq!(muster.reason(hold, &bob.did).await, "account-inactive");

    relay.emit(Event::account(&alice.did, Some("takendown")));
    muster.becomes(hold, &alice.did, "account-inactive").await;

    let says_active = async |source: &Fake| {
        let lookups = muster.metric("lookups").await;
        source.emit(Event::account(&alice.did, None));
        muster.reaches("lookups", lookups + 1).await;
    };
    says_active(&other).await;
    assert_eq!(muster.reason(hold, &alice.did).await, "account-inactive");

    net.set_active(&alice, false).await;
    says_active(relay).await;
    assert_eq!(muster.reason(hold, &alice.did).await, "account-inactive");

    net.set_active(&alice, true).await;
    muster.becomes(hold, &alice.did, "pattern").await;

    // A takedown from before we listened is found by asking.
    let status = json!({"did": "did:key:old", "active": false, "status": "takendown"});
    relay.reply("did:key:old", Reply::Body(status.to_string().into()));
    assert_eq!(muster.reason(hold, "did:key:old").await, "account-inactive");
}

#[tokio::test]
async fn a_relay_that_cannot_list_by_collection_is_searched_as_a_pds() {
    let net = Testnet::start(&[]).await;
    let (_, hold) = net.owner("skipper.test").await;
    let muster = Muster::serve(net.resolvers(), &["--relay", &net.pds]).await;
    assert_eq!(muster.reason(&hold, MALLORY).await, "no-grant");
}
