//! Discovery and whole reads, from servers that page, throttle, stall and cut short.

use serde_json::json;

use crate::support::*;

const ALICE: &str = "did:key:alice";

fn get_repo(did: &str) -> String {
    format!("getRepo?did={did}")
}

#[tokio::test]
async fn every_page_is_followed_and_one_failing_repo_holds_up_no_other() {
    for source in ["--relay", "--pds"] {
        let fake = Fake::start().await;
        let owners: Vec<_> =
            (0..7).map(|n| fake.owner(&format!("owner{n}.test"), &[ALICE])).collect();
        let bystander = fake.account("bystander.test");
        let broken = [
            get_repo(&owners[0].0),
            format!("/{}", owners[1].0),
            format!("describeRepo?repo={}", owners[2].0),
        ];
        for part in broken.iter() {
            fake.reply(part, Reply::Status(500));
        }

        let muster = Muster::serve(fake.flags(source), &[]).await;
        for (_, hold) in &owners[3..] {
            assert_eq!(muster.reason(hold, ALICE).await, "member");
        }
        assert_eq!(muster.reason(&owners[0].1, ALICE).await, "unknown-hold");

        for part in broken.iter() {
            fake.clear(part);
        }

        for (_, hold) in &owners {
            muster.becomes(hold, ALICE, "member").await;
        }
        assert_eq!(fake.requests(&get_repo(&bystander)), 0);
    }
}

#[tokio::test]
async fn readiness_waits_for_discovery() {
    let fake = Fake::start().await;
    fake.reply("listReposByCollection", Reply::Status(503));
    let muster = Muster::start(fake.flags("--relay"), &[]).await;
    muster.reaches("source_live", 1).await;
    assert!(!muster.is_ready().await);
    assert_eq!(muster.get("/healthz").send().await.unwrap().status(), 200);

    fake.clear("listReposByCollection");
    muster.ready().await;
}

#[tokio::test]
async fn a_grant_from_a_new_repo_waits_for_its_older_bar_and_later_commits_are_kept() {
    let fake = Fake::start().await;
    let muster = Muster::serve(fake.flags("--pds"), &[]).await;
    let (owner, hold) = fake.owner("skipper.test", &[]);
    drop(fake.repo(&owner, |repo| repo.put(&format!("{BARRED}/a"), rule(ALICE))));
    fake.reply("getRepo?", Reply::Held);
    fake.put(&owner, CREW, "all", rule("*"));
    fake.asked("getRepo?", 1).await;

    fake.put(&owner, BARRED, "b", rule("did:key:bob"));
    muster.reaches("\"unchained\"", 2).await;
    assert_eq!(muster.reason(&hold, ALICE).await, "unknown-hold");

    fake.clear("getRepo?");
    muster.becomes(&hold, "did:key:carol", "pattern").await;
    assert_eq!(muster.reason(&hold, ALICE).await, "barred");
    assert_eq!(muster.reason(&hold, "did:key:bob").await, "barred");
    assert_eq!(fake.requests("getRepo?"), 1);
}

#[tokio::test]
async fn an_incomplete_older_or_forged_archive_changes_nothing() {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("skipper.test", &["*"]);
    let before_the_bar = fake.repo(&owner, |repo| repo.clone());
    let bars = (0..50).map(|n| (format!("{BARRED}/{n}"), Some(rule(&format!("did:key:z{n}")))));
    drop(fake.repo(&owner, |repo| repo.commit(bars)));
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;

    let unchained = fake
        .repo(&owner, |repo| repo.put(&format!("{BARRED}/new"), rule(ALICE)))
        .without("prevData");
    let (root, mut cut) = fake.repo(&owner, |repo| repo.export());
    cut.retain(|(_, bytes)| *bytes != cbor(&rule(ALICE)));
    let (_, mut leafless) = fake.repo(&owner, |repo| repo.export());
    leafless.remove(1);
    let mut forged = before_the_bar.clone();
    forged.key = Key::k256("forger");
    drop(forged.commit([]));
    for (n, (root, blocks)) in
        [(root, cut), (root, leafless), before_the_bar.export(), forged.export()]
            .into_iter()
            .enumerate()
    {
        let failed = muster.metric("reads_total{outcome=\"failed\"}").await;
        fake.reply("getRepo?", Reply::Body(car(root, &blocks).into()));
        if n == 0 {
            fake.emit(unchained.clone());
        }
        muster.reaches("reads_total{outcome=\"failed\"}", failed + 1).await;

        for n in 0..50 {
            assert_eq!(muster.check(&hold, &format!("did:key:z{n}")).await["reason"], "barred");
        }
    }

    fake.clear("getRepo?");
    muster.becomes(&hold, ALICE, "barred").await;
}

#[tokio::test]
async fn a_change_larger_than_an_entry_applies_whole() {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("skipper.test", &[]);
    let fill = |collection: &str, value: &dyn Fn(u32) -> Option<serde_json::Value>| {
        fake.repo(&owner, |repo| {
            (0..3_000)
                .for_each(|n| drop(repo.set(&format!("{collection}/{n:04}"), value(n).as_ref())))
        });
    };
    fill("app.bsky.feed.post", &|n| Some(json!({"text": n})));
    fill(CREW, &|n| Some(rule(&format!("did:key:old{n}"))));
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;
    muster.becomes(&hold, "did:key:old2999", "member").await;

    // Alice's grant sorts first and her bar last, so half a change would admit her.
    fill(CREW, &|n| (n % 2 == 0).then(|| rule(&format!("did:key:new{n}"))));
    let writes =
        [(format!("{CREW}/0"), Some(rule(ALICE))), (format!("{BARRED}/a"), Some(rule(ALICE)))];
    let writes = writes.into_iter().chain([(format!("{CREW}/z"), Some(rule("did:key:last")))]);
    fake.emit(fake.repo(&owner, |repo| repo.commit(writes)).without("prevData"));
    assert_eq!(muster.leaves(&hold, ALICE, "no-grant").await, "barred");

    for (who, reason) in [
        ("last", "member"),
        ("new2998", "member"),
        ("new1", "no-grant"),
        ("old0", "no-grant"),
        ("old2999", "no-grant"),
    ] {
        assert_eq!(muster.verdict(&hold, &format!("did:key:{who}")).await, reason, "{who}");
    }
}

#[tokio::test]
async fn a_429_pauses_its_host_alone() {
    let relay = Fake::start().await;
    let pds = Fake::start().await;
    let muster = Muster::serve(relay.flags("--relay"), &["--allow-private-network"]).await;

    let hosted = |handle: &str| {
        let (owner, hold) = relay.owner(handle, &[]);
        relay.repo(&owner, |repo| repo.pds = pds.url.clone());
        relay.put(&owner, CREW, "a", rule(ALICE));
        pds.world().repos.insert(owner.clone(), relay.repo(&owner, |repo| repo.clone()));
        hold
    };
    pds.reply("getRepo?", Reply::Header(429, "retry-after", "3000".into()));
    hosted("first.test");
    muster.reaches("reads_total{outcome=\"failed\"}", 1).await;

    let requests = pds.requests("");
    let failed = muster.metric("lookups_total{outcome=\"failed\"}").await;
    hosted("second.test");
    muster.reaches("lookups_total{outcome=\"failed\"}", failed + 2).await;

    let (owner, hold) = relay.owner("elsewhere.test", &[]);
    relay.put(&owner, CREW, "a", rule(ALICE));
    muster.becomes(&hold, ALICE, "member").await;
    assert_eq!(pds.requests(""), requests);
}

#[tokio::test]
async fn work_that_met_a_429_is_done_afterwards() {
    let fake = Fake::start().await;
    let (_, hold) = fake.owner("skipper.test", &[ALICE]);
    for method in ["listRepos", "getRepo?"] {
        fake.reply(method, Reply::Header(429, "retry-after", "1".into()));
    }

    let muster = Muster::start(fake.flags("--pds"), &[]).await;
    for method in ["listRepos", "getRepo?"] {
        fake.asked(method, 1).await;
        fake.clear(method);
    }
    muster.becomes(&hold, ALICE, "member").await;
}

#[tokio::test]
async fn strangers_that_hang_do_not_starve_a_hold_in_use() {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("skipper.test", &[ALICE]);
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;
    assert_eq!(muster.reason(&hold, ALICE).await, "member");

    fake.reply("getRepo?did=did:plc:stranger", Reply::Held);
    for n in 0..40 {
        fake.put(&fake.account(&format!("stranger{n}.test")), CREW, "a", rule("*"));
    }
    fake.asked("getRepo?did=did:plc:stranger", 6).await;

    fake.emit(
        fake.repo(&owner, |repo| repo.put(&format!("{BARRED}/a"), rule(ALICE))).without("prevData"),
    );
    muster.becomes(&hold, ALICE, "barred").await;
    assert_eq!(muster.metric("reads_total{outcome=\"failed\"}").await, 0);
}

#[tokio::test]
async fn a_commit_spoiled_during_a_read_brings_another_read() {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("owner.test", &[ALICE]);
    fake.reply("getRepo?", Reply::Held);
    fake.reply("getLatestCommit", Reply::Status(503));
    let muster = Muster::start(fake.flags("--relay"), &[]).await;
    fake.asked("getRepo?", 1).await;

    fake.emit(
        fake.repo(&owner, |repo| repo.put(&format!("{BARRED}/a"), rule(ALICE)))
            .with("blocks", vec![0u8]),
    );
    muster.reaches("verification_failures", 1).await;

    fake.clear("getRepo?");
    muster.becomes(&hold, ALICE, "barred").await;
}

#[tokio::test]
async fn a_false_latest_revision_binds_only_while_the_pds_repeats_it() {
    let fake = Fake::start().await;
    let (_, hold) = fake.owner("owner.test", &[ALICE]);
    let muster = Muster::serve(fake.flags("--relay"), &["--poll-interval=1s"]).await;

    let latest = json!({"cid": cid_of(b"").to_string(), "rev": "7777777777777"});
    fake.reply("getLatestCommit", Reply::Body(latest.to_string().into()));
    muster.becomes(&hold, ALICE, "member?").await;
    muster.reaches("reads_total{outcome=\"failed\"}", 1).await;

    fake.clear("getLatestCommit");
    muster.becomes(&hold, ALICE, "member").await;
}

#[tokio::test]
async fn a_former_pds_stops_confirming_a_repo() {
    let old = Fake::start().await;
    let new = Fake::start().await;
    let (owner, hold) = old.owner("owner.test", &[ALICE]);
    let muster =
        Muster::serve(old.flags("--pds"), &["--allow-private-network", "--max-staleness=1s"]).await;

    new.reply("", Reply::Status(503));
    old.repo(&owner, |repo| repo.pds = new.url.clone());
    old.emit(Event::identity(&owner));
    muster.becomes(&hold, ALICE, "stale?").await;
}
