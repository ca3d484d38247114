//! Look-ups: their sources, their guard, their failures and their limits.

use std::net::Ipv4Addr;

use hickory_resolver::proto::rr::{RData, rdata::TXT};

use crate::support::*;

/// The flag for a DNS server that knows these names and no others.
fn dns(records: Vec<(&str, RData)>) -> String {
    format!("--dns-server={}", dns_server(records))
}

#[tokio::test]
async fn handles_are_checked_both_ways_in_dns() {
    let fake = Fake::start().await;
    let (_, hold) = fake.owner("skipper.test", &["*.corp.test"]);
    let [alice, faker, absent, broken] = ["alice", "faker", "absent", "broken"]
        .map(|name| fake.account(&format!("{name}.corp.test")));
    let txt = || RData::TXT(TXT::try_new(["did=", &alice].into_iter().map(str::as_bytes)).unwrap());
    let server =
        dns(vec![("_atproto.alice.corp.test", txt()), ("_atproto.faker.corp.test", txt())]);
    let muster = Muster::serve(fake.flags("--relay")[..2].into(), &[&server]).await;

    for (who, reason) in
        [(&alice, "pattern"), (&faker, "no-grant"), (&absent, "no-grant"), (&broken, "uncertain?")]
    {
        assert_eq!(muster.reason(&hold, who).await, reason, "{who}");
    }
}

#[tokio::test]
async fn a_did_web_with_a_p256_key_is_followed() {
    let fake = Fake::start().await;
    let did = format!("did:web:localhost%3A{}", fake.port);
    let mut repo = Repo::new(&did, None, &fake.url);
    repo.key = Key::p256("web");
    drop(repo.put("io.atcr.hold.captain/self", serde_json::json!({"owner": "did:key:captain"})));
    fake.world().repos.insert(did.clone(), repo);
    let muster = Muster::serve(fake.flags("--relay"), &["--allow-private-network"]).await;
    assert_eq!(muster.reason(&did, "did:key:captain").await, "owner");

    fake.put(&did, CREW, "a", rule("did:key:alice"));
    muster.reaches("\"applied\"", 1).await;
    muster.becomes(&did, "did:key:alice", "member").await;
    assert_eq!(muster.metric("\"applied\"").await, 1);
}

#[tokio::test]
async fn outside_data_cannot_reach_a_private_address() {
    let fake = Fake::start().await;
    let private = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    private.set_nonblocking(true).unwrap();
    let port = private.local_addr().unwrap().port();
    let (_, hold) = fake.owner("skipper.test", &["*"]);
    let server = dns(vec![("inside.test", RData::A(Ipv4Addr::LOCALHOST.into()))]);
    let muster = Muster::serve(fake.flags("--relay"), &[&server]).await;

    let origins = [
        "http://localhost",
        "https://localhost",
        "https://127.0.0.1",
        "https://[::ffff:127.0.0.1]",
        "https://inside.test",
    ];
    let mut subjects = vec![format!("did:web:localhost%3A{port}")];
    for (n, origin) in origins.iter().enumerate() {
        let hosted = fake.account(&format!("hosted{n}.test"));
        let redirected = fake.account(&format!("redirected{n}.test"));
        fake.repo(&hosted, |repo| repo.pds = format!("{origin}:{port}"));
        fake.reply(
            &format!("/{redirected}"),
            Reply::Header(302, "location", format!("{origin}:{port}/")),
        );
        subjects.extend([hosted, redirected]);
    }

    for subject in &subjects {
        muster.check(&hold, subject).await;
        let refused =
            |line: &str| line.contains(subject) && line.contains("--allow-private-network");
        until(async || {
            muster
                .output()
                .lines()
                .any(refused)
                .then_some(())
                .ok_or(format!("{subject} is not refused"))
        })
        .await;
    }
    assert_eq!(private.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[tokio::test]
async fn a_cached_check_asks_nobody_and_a_first_one_asks_once() {
    let fake = Fake::start().await;
    let alice = fake.account("alice.test");
    let named = fake.account("named.test");
    let (owner, hold) = fake.owner("skipper.test", &["alice.*", &named]);
    let muster = Muster::serve(fake.flags("--pds"), &[]).await;
    muster.verifies_handle(&hold, &owner).await;

    let reasons =
        futures_util::future::join_all((0..50).map(|_| muster.reason(&hold, &alice))).await;
    assert!(reasons.iter().all(|reason| reason == "pattern"));
    assert_eq!((fake.requests(&format!("/{alice}")), fake.requests(&format!("/{named}"))), (1, 0));

    let requests = fake.requests("");
    let first = muster.check(&hold, &alice).await;
    for _ in 0..50 {
        assert_eq!(muster.check(&hold, &alice).await, first);
    }
    assert_eq!(fake.requests(""), requests);

    // A look-up that finds nothing new logs nothing, and an event's handle is no fact.
    let lookups = muster.metric("lookups").await;
    fake.emit(Event::identity(&alice).with("handle", "mallory.test"));
    muster.reaches("lookups", lookups + 1).await;
    assert_eq!(muster.check(&hold, &alice).await["seq"], first["seq"]);
}

#[tokio::test]
async fn a_claim_bars_even_while_its_proof_hangs() {
    let fake = Fake::start().await;
    let sam = fake.account("sam.spam.test");
    let tom = fake.account("tom.test");
    let (owner, hold) = fake.owner("skipper.test", &[&sam, &tom]);
    drop(fake.repo(&owner, |repo| repo.put(&format!("{BARRED}/spam"), rule("*.spam.test"))));
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;
    assert_eq!(muster.reason(&hold, &tom).await, "member");

    fake.reply("resolveHandle", Reply::Held);
    fake.reply("getRepoStatus", Reply::Held);
    assert_eq!(muster.check(&hold, &sam).await["reason"], "barred");

    fake.repo(&tom, |repo| repo.handle = Some("tom.spam.test".into()));
    fake.emit(Event::identity(&tom));
    muster.becomes(&hold, &tom, "barred").await;
}

#[tokio::test]
async fn an_outage_lifts_no_bar_even_across_a_restart_and_ends_by_itself() {
    let fake = Fake::start().await;
    let [alice, sam, named, new] =
        ["alice.corp.test", "sam.spam.test", "named.test", "new.corp.test"]
            .map(|h| fake.account(h));
    let (owner, hold) = fake.owner("skipper.test", &["*.corp.test", &sam, &named]);
    drop(fake.repo(&owner, |repo| repo.put(&format!("{BARRED}/spam"), rule("*.spam.test"))));
    let mut muster = Muster::serve(fake.flags("--relay"), &[]).await;
    assert_eq!(
        (muster.reason(&hold, &alice).await, muster.reason(&hold, &sam).await),
        ("pattern".into(), "barred".into())
    );

    muster.kill();
    fake.reply("/did:plc:", Reply::Status(503));
    muster.resume().await;
    for (who, reason) in
        [(&alice, "pattern?"), (&sam, "barred?"), (&named, "member?"), (&new, "uncertain?")]
    {
        assert_eq!(muster.reason(&hold, who).await, reason, "{who}");
    }

    fake.world().disowned.push("alice.corp.test".into());
    fake.clear("/did:plc:");
    muster.becomes(&hold, &new, "pattern").await;
    muster.becomes(&hold, &alice, "no-grant").await;
}

#[tokio::test]
async fn a_flood_of_events_is_deferred_and_its_last_word_still_counts() {
    let fake = Fake::start().await;
    let alice = fake.account("alice.corp.test");
    let (_, hold) = fake.owner("skipper.test", &["*.corp.test"]);
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;
    assert_eq!(muster.reason(&hold, &alice).await, "pattern");

    for sent in 1..=100 {
        fake.emit(Event::identity(&alice));
        muster.reaches("\"identity\"", sent).await;
    }

    fake.repo(&alice, |repo| repo.handle = Some("alice.test".into()));
    fake.emit(Event::identity(&alice));
    muster.becomes(&hold, &alice, "no-grant").await;
    assert!(fake.requests(&format!("/{alice}")) < 50);
}

#[tokio::test]
async fn strangers_whose_look_ups_hang_do_not_hold_up_a_check() {
    let fake = Fake::start().await;
    let bob = fake.account("bob.test");
    let (owner, hold) = fake.owner("owner.test", &[&bob]);
    drop(fake.repo(&owner, |repo| repo.put(&format!("{BARRED}/b"), rule("bob*"))));
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;

    fake.reply("/did:plc:stranger", Reply::Held);
    (0..300)
        .for_each(|n| fake.put(&fake.account(&format!("stranger{n}.test")), CREW, "a", rule("*")));
    muster.reaches("muster_repos ", 301).await;
    assert_eq!(muster.reason(&hold, &bob).await, "barred");
}

#[tokio::test]
async fn a_source_cannot_fill_the_log_with_one_accounts_status() {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("owner.test", &[]);
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;

    muster.verifies_handle(&hold, &owner).await;
    let before = muster.metric("log_seq").await;

    (0..50)
        .for_each(|n| fake.emit(Event::account(&owner, Some(["takendown", "suspended"][n % 2]))));
    muster.reaches("\"account\"", 50).await;
    muster.reaches("log_seq", before + 1).await;
    assert_eq!(muster.check(&hold, "").await["seq"], before + 1);
}

#[tokio::test]
async fn no_other_spelling_of_a_barred_did_can_call_the_hold() {
    let fake = Fake::start().await;
    let port = fake.port;
    let hold = OwnHold::start(fake, &["--allow-private-network"]).await;
    let canonical = format!("did:web:localhost%3A{port}");
    hold.owner_sets(CREW, "everyone", rule("*")).await;
    hold.owner_sets(BARRED, "eve", rule(&canonical)).await;

    for (spelling, status) in [
        (format!("did:web:localhost%3a{port}"), 401),
        (format!("did:web:LocalHost%3A{port}"), 401),
        (format!("did:web:localhost%3A0{port}"), 401),
        (canonical, 403),
    ] {
        // Eve's server gives a document for whichever spelling she is trying.
        let account = Repo::new(&spelling, None, &hold.fake.url);
        hold.fake.world().repos.insert(spelling.clone(), account);
        let token = hold.fake.token(&spelling, OwnHold::DID, "io.atcr.hold.initiateUpload");
        assert_eq!(hold.begin_upload(&token).await.0, status, "{spelling}");
        hold.fake.world().repos.remove(&spelling);
    }
}
