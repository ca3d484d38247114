//! Memory and start-up at size.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::{common::*, count, fleet, load, row};

const RULES_IN_A_HOLD: usize = 100;

pub async fn backfill(posts: usize) {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("owner.test", &["*"]);
    let archive = fake.repo(&owner, |repo| {
        (0..posts).for_each(|n| {
            drop(repo.set(
                &format!("app.bsky.feed.post/{n:013}"),
                Some(&json!({"text": format!("{n:0250}")})),
            ))
        });
        let (root, blocks) = repo.export();
        car(root, &blocks)
    });

    let size = archive.len() / 1_000_000;
    fake.reply("getRepo?", Reply::Body(archive.into()));
    let began = Instant::now();
    let muster = Muster::start(fake.flags("--relay"), &[]).await;
    muster.becomes(&hold, "", "no-grant").await;
    let seconds = began.elapsed().as_secs_f64();
    let peak = muster.megabytes("VmHWM");

    row(
        &format!("Backfill of a {size} MB repo"),
        format!("{peak} MB at most, in {seconds:.1} s"),
        "200 MB",
        peak < 200,
    );
}

/// The holds are backfilled for real. Then muster starts again, and each hold is checked twice.
pub async fn many_holds(holds: usize) {
    let fake = Fake::start().await;
    let owner = |n: usize| format!("did:plc:owner{n:a>19}");
    for n in 0..holds {
        let mut repo = Repo::new(&owner(n), None, &fake.url);
        (0..RULES_IN_A_HOLD).for_each(|k| {
            drop(repo.set(&format!("{CREW}/{k}"), Some(&rule(&member((n * 7 + k) % 10_000)))))
        });
        repo.set("io.atcr.hold/team", Some(&json!({})));
        fake.world().repos.insert(owner(n), repo);
    }

    let mut muster = Muster::start(fake.flags("--relay"), &[]).await;
    let read = async |muster: &Muster| muster.metric(r#"repo_reads_total{outcome="ok"}"#).await;
    let began = Instant::now();
    while read(&muster).await < holds as u64 {
        assert!(began.elapsed() < Duration::from_secs(3600), "the backfill does not end");
        fake.world().requests.clear();
        tokio::time::sleep(Duration::from_millis(500)).await;
    }

    let filled = began.elapsed().as_secs_f64();
    let filling = muster.megabytes("VmHWM");
    assert!(muster.terminate().await.success());

    let check = |n: usize| {
        load::get(
            &format!(
                "/xrpc/io.atcr.acl.check?hold={}&subject={}",
                team(&owner(n)),
                member(n * 7 % 10_000)
            ),
            r#""allowed":true"#,
        )
    };

    let began = Instant::now();
    muster.resume().await;
    fleet::warm(&muster.url, &[check(holds / 2)]).await;
    let seconds = began.elapsed().as_secs_f64();
    let checks = Vec::from_iter((0..holds).map(check));

    for _ in 0..2 {
        fleet::warm(&muster.url, &checks).await;
    }
    let work = format!(
        "{} rules in {} holds",
        count((holds * RULES_IN_A_HOLD) as f64),
        count(holds as f64)
    );

    let peak = muster.megabytes("VmHWM");
    let measured = format!(
        "{peak} MB at most with every hold checked; {filling} MB in the {filled:.0} s of backfill"
    );
    row(&work, measured, "1 GB", peak.max(filling) < 1000);
    row("The same, from start to first answer", format!("{seconds:.1} s"), "2 s", seconds < 2.0);
}
