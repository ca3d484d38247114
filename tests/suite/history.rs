//! The past: `at`, `history`, `diff`, `watch`, and folding the log again.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::{
    cli::{fails_with, run},
    queries::{Harbour, rows},
    support::*,
};

fn time(from_now: Duration) -> String {
    humantime::format_rfc3339_micros(SystemTime::now() + from_now).to_string()
}

/// A point in a hold's history, and the reason that a check of Alice had there.
struct Moment {
    seq: String,
    time: String,
    reason: &'static str,
}

impl Moment {
    fn now(answer: &Value, reason: &'static str) -> Self {
        Self { seq: answer["seq"].to_string(), time: time(Duration::ZERO), reason }
    }
}

/// What has happened to Alice in a hold.
struct AlicesPast {
    moments: Vec<Moment>,
    /// When her grant expired.
    end: String,
}

/// Alice matches a glob, changes her handle, gets a grant that then expires, and is taken down.
async fn live_through_changes(harbour: &Harbour) -> AlicesPast {
    let Harbour { fake, muster, owner, hold, alice, .. } = harbour;
    let mut moments = vec![Moment::now(&muster.check(hold, "").await, "uncertain")];
    let mut note = async |reason| {
        muster.becomes(hold, alice, reason).await;
        moments.push(Moment::now(&muster.check(hold, alice).await, reason));
    };
    note("pattern").await;

    fake.repo(alice, |repo| repo.handle = Some("alice.test".into()));
    fake.emit(Event::identity(alice));
    note("no-grant").await;

    let end = time(Duration::from_secs(4));
    fake.put(owner, CREW, "alice", json!({"member": alice, "role": "write", "expiresAt": end}));
    note("member").await;
    assert_eq!(muster.check(hold, alice).await["validUntil"].as_str().unwrap()[..22], end[..22]);
    muster.becomes(hold, alice, "expired").await;

    fake.emit(Event::account(alice, Some("takendown")));
    note("account-inactive").await;
    AlicesPast { moments, end }
}

async fn checks_at_each_moment_agree_and_ask_nobody(harbour: &Harbour, past: &AlicesPast) {
    let Harbour { fake, muster, hold, alice, .. } = harbour;
    let requests = fake.requests("/did:");
    let at = async |who: &str, at: &str| {
        muster.ok("check", &[("hold", hold), ("subject", who), ("at", at)]).await["reason"].take()
    };
    for Moment { seq, time, reason } in &past.moments {
        assert_eq!((at(alice, seq).await, at(alice, time).await), (json!(reason), json!(reason)));
    }
    assert_eq!(
        (at(alice, &past.end).await, at(alice, "2001-01-01T00:00:00+02:00").await),
        (json!("expired"), json!("unknown-hold"))
    );
    assert_eq!(at(&fake.account("unseen.corp.test"), &time(Duration::ZERO)).await, "uncertain");
    assert_eq!(fake.requests("/did:"), requests);

    for bad in ["99999", "2999-01-01T00:00:00Z", "Tuesday"] {
        assert_eq!(muster.query("check", &[("hold", hold), ("at", bad)]).await.0, 400, "{bad}");
    }
}

async fn history_lists_each_change(harbour: &Harbour, moments: &[Moment]) {
    let Harbour { muster, hold, alice, .. } = harbour;
    let history = muster
        .pages(
            "history",
            &[("hold", hold), ("subject", alice), ("since", &moments[0].time)],
            "changes",
        )
        .await;
    let expected = [
        "identity pattern",
        "identity no-grant",
        "rules create member",
        "expiry expire expired",
        "account account-inactive",
    ];
    assert_eq!(rows(&history, &["/kind", "/rules/0/op", "/answer/reason"]), expected);
}

async fn diffs_name_who_gained_and_lost(harbour: &Harbour, moments: &[Moment]) {
    let Harbour { muster, hold, alice, .. } = harbour;
    let diff = muster
        .ok("diff", &[("hold", hold), ("from", &moments[2].seq), ("to", &moments[3].seq)])
        .await;
    assert_eq!(
        [rows(&diff["rules"], &["/op", "/rule/uri"]), rows(&diff["gains"], &["/did"])].concat(),
        ["create alice", alice]
    );

    let diff = muster
        .ok("diff", &[("hold", hold), ("from", &moments[1].seq), ("to", &moments[2].seq)])
        .await;
    assert_eq!(
        (&diff["rules"], rows(&diff["losses"], &["/did"])),
        (&json!([]), vec![alice.clone()])
    );
}

async fn a_former_handle_resolves_only_in_the_past(harbour: &Harbour, moments: &[Moment]) {
    let Harbour { muster, alice, .. } = harbour;
    let then = muster
        .ok("resolveHandle", &[("handle", "@Alice.corp.test"), ("at", &moments[1].seq)])
        .await;
    assert_eq!(
        (&then["did"], muster.query("resolveHandle", &[("handle", "alice.corp.test")]).await.0),
        (&json!(alice), 400)
    );
}

#[tokio::test]
async fn at_uses_the_rules_handles_status_and_clock_of_that_moment_and_no_network() {
    let harbour = Harbour::new().await;
    let past = live_through_changes(&harbour).await;

    checks_at_each_moment_agree_and_ask_nobody(&harbour, &past).await;
    history_lists_each_change(&harbour, &past.moments).await;
    diffs_name_who_gained_and_lost(&harbour, &past.moments).await;
    a_former_handle_resolves_only_in_the_past(&harbour, &past.moments).await;
}

#[tokio::test]
async fn watch_brings_each_change_once_and_resumes_from_any_cursor() {
    let mut harbour = Harbour::new().await;
    let Harbour { fake, muster, owner, hold, alice, mallory, .. } = &mut harbour;
    assert_eq!(muster.reason(hold, alice).await, "pattern");

    let mut watcher = muster.watch(&[("hold", hold)]).await;
    let mut events = watcher.until(|event| event["kind"] == "tick").await;
    fake.put(mallory, CREW, "elsewhere", rule("*"));
    fake.put(
        owner,
        BARRED,
        "a",
        json!({"member": alice, "expiresAt": time(Duration::from_secs(3))}),
    );
    events.extend(watcher.until(|event| event["kind"] == "expiry").await);
    fake.repo(alice, |repo| repo.handle = Some("alice.test".into()));
    fake.emit(Event::identity(alice));
    events.extend(watcher.until(|event| event["kind"] == "identity").await);

    // This change is too large for one entry. It must come as one event, once it is in effect.
    let many = (0..1_700).map(|n| (format!("{CREW}/n{n}"), Some(rule(&format!("did:key:z{n}")))));
    fake.emit(fake.repo(owner, |repo| repo.commit(many)).without("prevData"));
    events.extend(watcher.until(|event| event["truncated"] == true).await);
    assert_eq!(muster.check(hold, "did:key:z999").await["reason"], "member");

    let summary = |events: &[Value]| {
        let changes = events.iter().filter(|event| event["kind"] != "tick").cloned().collect();
        rows(&changes, &["/kind", "/rules/0/rule/uri", "/identity/handle"])
    };
    assert_eq!(
        summary(&events),
        ["rules a", "expiry a", "identity alice.test", "repo", "rules n0"]
    );

    assert!(muster.terminate().await.success());
    assert_eq!(
        watcher.until(|event| event["kind"] == "error").await.last().unwrap()["error"],
        "Stopping"
    );

    muster.resume().await;
    for (done, event) in events[..events.len() - 1].iter().enumerate() {
        let mut again =
            muster.watch(&[("hold", hold), ("cursor", event["cursor"].as_str().unwrap())]).await;
        assert_eq!(
            summary(&again.until(|event| event["truncated"] == true).await),
            summary(&events[done + 1..])
        );
    }
}

#[tokio::test]
async fn a_slow_watcher_is_cut_off_with_a_cursor_and_delays_nobody() {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("owner.test", &[]);
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;

    let mut slow = muster.watch(&[]).await;
    let mut quick = muster.watch(&[]).await;
    let mut revs = Vec::new();
    while muster.metric("watchers_cut_off").await == 0 {
        let round = revs.len();
        let bars = (0..50).map(|n| {
            (
                format!("{BARRED}/{n}"),
                Some(json!({"member": format!("did:key:z{round}"), "reason": "x".repeat(2_900)})),
            )
        });
        fake.emit(fake.repo(&owner, |repo| repo.commit(bars)));
        revs.push(fake.repo(&owner, |repo| repo.rev()));
        quick.until(|event| event["rev"] == revs[round]).await;
        assert_eq!(muster.reason(&hold, &format!("did:key:z{round}")).await, "barred");
    }

    let mut events = slow.until(|event| event["kind"] == "error").await;
    let farewell = events.pop().unwrap();
    assert_eq!(farewell["error"], "ConsumerTooSlow");

    let mut resumed = muster.watch(&[("cursor", farewell["cursor"].as_str().unwrap())]).await;
    events.extend(resumed.until(|event| event["rev"] == *revs.last().unwrap()).await);
    assert_eq!(events.iter().filter_map(|event| event["rev"].as_str()).collect::<Vec<_>>(), revs);
}

#[tokio::test]
async fn verify_finds_damage_and_rebuild_mends_the_view_even_after_a_kill() {
    let mut harbour = Harbour::new().await;
    let Harbour { fake, muster, owner, hold, bob, .. } = &mut harbour;
    let many = (0..6_000).map(|n| (format!("{BARRED}/n{n}"), Some(rule(&format!("did:key:z{n}")))));
    fake.emit(fake.repo(owner, |repo| repo.commit(many)).without("prevData"));
    muster.becomes(hold, "did:key:z0", "barred").await;

    let data = muster.data();
    let on_data = |args: &[&str]| {
        let mut command = command();
        command.args(args).arg("--data").arg(&data);
        command
    };
    fails_with(&mut on_data(&["rebuild"]), "stop it first").await;
    muster.terminate().await;

    let folders = || std::fs::read_dir(data.join("db/keyspaces")).unwrap().count();
    let before = folders();
    let mut rebuild = on_data(&["rebuild"]).spawn().unwrap();
    until(async || (folders() > before).then_some(()).ok_or("no new view".into())).await;

    rebuild.kill().unwrap();
    assert!(!rebuild.wait().unwrap().success());
    assert_eq!(run(&mut on_data(&["verify"])).await.0, 0);

    // This removes the first key with `prefix` from the keyspace whose name starts with `name`.
    let damage = |name: &str, prefix: &[u8]| {
        let database = fjall::Database::builder(data.join("db")).open().unwrap();
        let name = database
            .list_keyspace_names()
            .into_iter()
            .find(|other| other.starts_with(name))
            .unwrap();
        let space = database.keyspace(&name, Default::default).unwrap();
        space.remove(space.prefix(prefix).next().unwrap().key().unwrap()).unwrap();
    };
    let verify_says = async |expected: &str| {
        let (code, out, _) = run(&mut on_data(&["verify"])).await;
        assert!(code == i32::from(out.starts_with("NOT")) && out.contains(expected), "{out}");
    };
    damage("view", format!("r{owner}\0{BARRED}/bob").as_bytes());
    verify_says("`muster rebuild` mends that").await;
    assert_eq!(run(&mut on_data(&["rebuild"])).await.0, 0);
    verify_says("Verified").await;
    assert!(run(&mut on_data(&["check", hold, bob])).await.1.starts_with("denied: barred"));

    damage("blocks", b"");
    verify_says("lacks its proof").await;
    damage("log", &2u64.to_be_bytes());
    verify_says("entry 2 is missing").await;
    fails_with(&mut on_data(&["rebuild"]), "entry 2 is missing").await;
}
