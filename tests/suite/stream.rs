//! Sources that fail, and commits that no honest PDS would send.

use std::sync::Arc;

use ipld_core::{ipld, ipld::Ipld};

use crate::support::*;

const SOCKET: &str = "subscribeRepos";
const ALICE: &str = "did:key:alice";

/// A hold, and a muster that follows it through the fake relay.
struct Scene {
    fake: Fake,
    muster: Muster,
    owner: String,
    hold: String,
}

impl Scene {
    /// Alice's grant has come as frame 1.
    async fn new(extra: &[&str]) -> Self {
        let fake = Fake::start().await;
        let (owner, hold) = fake.owner("skipper.test", &[]);
        let muster = Muster::serve(fake.flags("--relay"), extra).await;

        fake.put(&owner, CREW, "a", rule(ALICE));
        muster.reaches("\"applied\"", 1).await;
        muster.becomes(&hold, ALICE, "member").await;
        Self { fake, muster, owner, hold }
    }

    fn bar(&self) -> Event {
        self.fake.repo(&self.owner, |repo| repo.put(&format!("{BARRED}/a"), rule(ALICE)))
    }

    async fn alice_becomes(&self, reason: &str) {
        self.muster.becomes(&self.hold, ALICE, reason).await;
    }
}

#[tokio::test]
async fn every_kind_of_break_resumes_at_the_cursor() {
    let Scene { fake, muster, owner, hold } = Scene::new(&["--ping-interval=1s"]).await;
    let error = [cbor(&ipld!({"op": -1})), cbor(&ipld!({"error": "ConsumerTooSlow"}))].concat();
    let breaks: [&dyn Fn(); 5] = [
        &|| fake.hang_up(),
        &|| fake.interject(b"junk".into()),
        &|| fake.interject(vec![0; 6 << 20]),
        &|| fake.interject(error.clone()),
        &|| fake.freeze(),
    ];
    for (n, fault) in breaks.into_iter().enumerate() {
        fault();
        // Frame `n + 1` was the last, and muster asks from just before it.
        fake.asked(&format!("{SOCKET}?cursor={n}"), 1).await;

        fake.put(&owner, BARRED, "b", rule(&format!("did:key:z{n}")));
        muster.reaches("\"applied\"", n as u64 + 2).await;
        muster.becomes(&hold, &format!("did:key:z{n}"), "barred").await;
    }
    assert_eq!(fake.requests("getRepo?"), 1);
}

#[tokio::test]
async fn unknown_frames_and_other_repos_cost_nothing() {
    let scene = Scene::new(&[]).await;
    let stranger = scene.fake.account("stranger.test");
    scene.fake.emit(Event::new("#future", ipld!({"anything": [1]})));
    scene.fake.emit(Event::new("#info", ipld!({"name": "Hello"})));
    scene.fake.emit(Event::identity(&stranger));
    scene.fake.emit(Event::identity("not a DID"));
    scene.fake.put(&stranger, "io.atcr.hold.layer", "x", serde_json::json!({}));
    scene.fake.emit(scene.bar());
    scene.alice_becomes("barred").await;
    assert_eq!((scene.fake.requests(SOCKET), scene.fake.requests(&stranger)), (1, 0));
}

#[tokio::test]
async fn junk_that_stays_in_the_stream_is_skipped_as_a_gap() {
    let scene = Scene::new(&[]).await;
    scene.fake.world().frames.push("junk".into());
    scene.fake.emit(scene.bar());
    scene.alice_becomes("barred").await;
    scene.muster.ready().await;
}

#[tokio::test]
async fn a_source_that_starts_again_has_its_repos_confirmed() {
    let scene = Scene::new(&[]).await;
    drop(scene.bar());
    scene.fake.reply("getLatestCommit", Reply::Status(503));
    scene.fake.world().frames.clear();
    scene.fake.hang_up();
    scene.alice_becomes("member?").await;

    scene.fake.clear("getLatestCommit");
    scene.alice_becomes("barred").await;
    scene.fake.emit(scene.fake.repo(&scene.owner, |repo| repo.delete(&format!("{BARRED}/a"))));
    scene.alice_becomes("member").await;
}

#[tokio::test]
async fn a_repo_that_nothing_confirms_goes_stale_and_a_check_asks_its_pds() {
    let scene = Scene::new(&["--max-staleness=1s"]).await;
    scene.fake.reply("getLatestCommit", Reply::Status(503));
    scene.fake.reply(SOCKET, Reply::Status(503));
    scene.fake.hang_up();
    scene.alice_becomes("stale?").await;
    assert!(!scene.muster.is_ready().await);
    assert_eq!(scene.muster.reason(&scene.hold, &scene.owner).await, "owner");

    drop(scene.bar());
    scene.fake.clear("getLatestCommit");
    assert_eq!(scene.muster.leaves(&scene.hold, ALICE, "stale").await, "barred");
}

#[tokio::test]
async fn commits_that_cannot_be_chained_bring_a_fresh_read() {
    let legacy = |event: Event| event.without("prevData");
    let sync = |event: Event| {
        Event::new(
            "#sync",
            ipld!({"did": event.body["repo"].clone(), "rev": event.body["rev"].clone(), "blocks": event.body["blocks"].clone()}),
        )
    };
    for change in [legacy, sync] {
        let scene = Scene::new(&[]).await;
        scene.fake.reply("getRepo?", Reply::Held);
        scene.fake.emit(change(scene.bar()));
        scene.alice_becomes("member?").await;

        scene.fake.clear("getRepo?");
        scene.alice_becomes("barred").await;
    }
}

#[tokio::test]
async fn an_operation_left_out_of_a_commit_is_noticed() {
    let scene = Scene::new(&[]).await;
    let writes =
        [(format!("{CREW}/all"), Some(rule("*"))), (format!("{BARRED}/a"), Some(rule(ALICE)))];
    let event = scene.fake.repo(&scene.owner, |repo| repo.commit(writes));
    let Ipld::List(ops) = event.body["ops"].clone() else { panic!() };
    scene.fake.reply("getRepo?", Reply::Held);
    scene.fake.emit(event.with("ops", ops[..1].to_vec()));
    scene.alice_becomes("member?").await;
    assert_eq!(scene.muster.reason(&scene.hold, "did:key:bob").await, "no-grant?");

    scene.fake.clear("getRepo?");
    scene.alice_becomes("barred").await;
}

#[tokio::test]
async fn a_revision_in_the_future_is_refused() {
    let scene = Scene::new(&[]).await;
    let mut early = scene.fake.repo(&scene.owner, |repo| repo.clone());
    early.micros += 3_600_000_000;
    scene.fake.emit(early.put(&format!("{CREW}/all"), rule("*")));
    scene.muster.reaches("\"future\"", 1).await;

    scene.fake.emit(scene.bar());
    scene.alice_becomes("barred").await;
    assert_eq!(scene.muster.reason(&scene.hold, "did:key:bob").await, "no-grant");
}

#[tokio::test]
async fn a_new_key_is_found_without_an_identity_event() {
    let scene = Scene::new(&[]).await;
    scene.fake.repo(&scene.owner, |repo| repo.key = Key::p256("new"));
    scene.fake.emit(scene.bar());
    scene.alice_becomes("barred").await;
}

#[tokio::test]
async fn a_stolen_key_stops_working_at_the_rotation_and_its_work_is_undone() {
    let scene = Scene::new(&[]).await;
    let Scene { fake, muster, owner, hold } = &scene;
    let mut thief = fake.repo(owner, |repo| repo.clone());
    thief.micros += 200_000_000;
    fake.emit(thief.put(&format!("{CREW}/x"), rule("did:key:before")));
    muster.reaches("\"applied\"", 2).await;
    muster.becomes(hold, "did:key:before", "member").await;

    fake.repo(owner, |repo| repo.key = Key::k256("new"));
    drop(fake.repo(owner, |repo| repo.commit([])));
    fake.emit(Event::identity(owner));
    fake.emit(thief.put(&format!("{CREW}/y"), rule("did:key:after")));
    muster.becomes(hold, "did:key:before", "no-grant").await;
    assert_eq!(muster.metric("\"applied\"").await, 2);
    assert_eq!(muster.check(hold, "did:key:after").await["allowed"], false);
}

#[tokio::test]
async fn a_pds_speaks_only_for_the_accounts_that_it_hosts() {
    let home = Fake::start().await;
    let other = Fake::start().await;
    let alice = home.account("alice.test");
    let (owner, hold) = home.owner("skipper.test", &[&alice]);
    let muster = Muster::serve(home.flags("--pds"), &["--pds", &other.url]).await;
    assert_eq!(muster.reason(&hold, &alice).await, "member");

    other.emit(Event::account(&alice, Some("takendown")));
    other.emit(home.repo(&owner, |repo| repo.clone()).put(&format!("{BARRED}/a"), rule(&alice)));
    muster.reaches("\"unvouched\"", 1).await;
    assert_eq!(muster.reason(&hold, &alice).await, "member");

    home.emit(Event::account(&alice, Some("takendown")));
    muster.becomes(&hold, &alice, "account-inactive").await;
}

#[tokio::test]
async fn a_tracked_repo_is_followed_to_its_new_pds() {
    let old = Fake::start().await;
    let new = Fake::start().await;
    let (owner, hold) = old.owner("skipper.test", &[ALICE]);
    let muster = Muster::serve(
        old.flags("--pds")[1..].into(),
        &["--allow-private-network", "--track", &owner],
    )
    .await;

    old.repo(&owner, |repo| repo.pds = new.url.clone());
    new.world().repos.insert(owner.clone(), old.repo(&owner, |repo| repo.clone()));
    old.repo(&owner, |repo| repo.inactive = Some("deactivated"));
    old.emit(Event::account(&owner, Some("deactivated")));
    new.asked(SOCKET, 1).await;
    muster.becomes(&hold, ALICE, "member").await;

    new.put(&owner, BARRED, "a", rule(ALICE));
    muster.becomes(&hold, ALICE, "barred").await;
    let sources: serde_json::Value =
        muster.get("/readyz").send().await.unwrap().json().await.unwrap();
    assert_eq!(
        (&sources["sources"][0]["url"], sources["sources"].get(1)),
        (&new.url.as_str().into(), None)
    );
}

#[tokio::test]
async fn a_source_is_followed_over_tls_only_with_a_trusted_certificate() {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("skipper.test", &[]);
    let ours = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let key = tokio_rustls::rustls::pki_types::PrivateKeyDer::Pkcs8(
        ours.signing_key.serialize_der().into(),
    );
    let provider = Arc::new(tokio_rustls::rustls::crypto::aws_lc_rs::default_provider());
    let config = tokio_rustls::rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![ours.cert.der().clone()], key);
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config.unwrap()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let source = format!("--relay=wss://localhost:{}", listener.local_addr().unwrap().port());
    let port = fake.port;
    tokio::spawn(async move {
        loop {
            let handshake = acceptor.accept(listener.accept().await.unwrap().0);
            tokio::spawn(async move {
                let mut plain = tokio::net::TcpStream::connect(("127.0.0.1", port)).await?;
                tokio::io::copy_bidirectional(&mut handshake.await?, &mut plain).await
            });
        }
    });
    let folder = tempfile::tempdir().unwrap();
    let trusting = async |name: &str, pem: String| {
        let roots = folder.path().join(format!("{name}.pem"));
        std::fs::write(&roots, pem).unwrap();
        let mut command = command();
        command
            .env("SSL_CERT_FILE", roots)
            .args(["serve", "--listen=127.0.0.1:0", &source])
            .args(&fake.flags("--pds")[1..]);
        Muster::spawn(command.arg("--data").arg(folder.path().join(name))).await
    };
    let theirs = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    trusting("theirs", theirs.cert.pem()).await.says("invalid peer certificate").await;
    let muster = trusting("ours", ours.cert.pem()).await;
    muster.ready().await;

    fake.put(&owner, CREW, "a", rule(ALICE));
    muster.becomes(&hold, ALICE, "member").await;
}
