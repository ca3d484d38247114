//! `at` and exports over a million log entries: `cargo bench --bench history`.

mod common;

use std::time::{Duration, Instant};

use common::*;

const REPOS: usize = 200;
const TARGET: Duration = Duration::from_millis(10);

/// Appends an entry for each number. Half are in the first hold, and every one replaces a record.
async fn grow(
    fake: &Fake,
    muster: &Muster,
    repos: &mut Vec<Repo>,
    numbers: std::ops::Range<usize>,
) {
    for start in numbers.step_by(10_000) {
        let seq = muster.metric("log_seq").await;
        let mut moved = std::mem::take(repos);
        let sign = move || {
            let commit = |n: usize| {
                let who = if n.is_multiple_of(50) { format!("*.team{n}.test") } else { member(n) };
                moved[if n.is_multiple_of(2) { 0 } else { n / 2 % REPOS }]
                    .put(&format!("{CREW}/{}", n / 2 % 11), rule(&who))
            };
            ((start..start + 10_000).map(commit).collect::<Vec<_>>(), moved)
        };
        let events;
        (events, *repos) = tokio::task::spawn_blocking(sign).await.unwrap();
        for event in events {
            fake.emit(event);
        }
        muster.reaches("log_seq", seq + 10_000).await;
    }
}

async fn measure(muster: &mut Muster, holds: &[String]) {
    // A restart empties every cache, and leaves only what the export itself needs in memory.
    muster.terminate().await;
    muster.resume().await;
    let entries = muster.metric("log_seq").await;

    let mut rng = fastrand::Rng::with_seed(1);
    let mut times = Vec::new();
    let mut known = 0;
    for i in 0..2_000 {
        let n = rng.usize(2_000..entries as usize - 2_000) & !1;
        let hold = &holds[if i % 2 == 0 { 0 } else { rng.usize(..REPOS) }];
        let subject = member(n);
        let mut at = (n + 1_000).to_string();
        if i % 4 < 2 {
            let cheap = [("hold", "did:web:none.test"), ("at", &at)];
            at = muster.ok("explain", &cheap).await["time"].as_str().unwrap().into();
        }
        let began = Instant::now();
        let answer =
            muster.ok("check", &[("hold", hold), ("subject", &subject), ("at", &at)]).await;
        times.push(began.elapsed());
        known += usize::from(answer["reason"] != "unknown-hold");
    }

    times.sort();
    assert_eq!(known, times.len());
    let median = times[times.len() / 2];
    let p99 = times[times.len() * 99 / 100];
    println!(
        "{entries} entries: at takes {median:.2?}, p99 {p99:.2?}, at most {:.2?}",
        times[times.len() - 1]
    );
    assert!(p99 < TARGET, "over the target of {TARGET:?}");

    let began = Instant::now();
    let before = memory(muster, "RssAnon");

    let mut export = muster.get("/xrpc/io.atcr.acl.exportAudit").send().await.unwrap();
    let mut bytes = 0;
    let mut lines = 0;
    let mut marks = Vec::new();
    while let Some(chunk) = export.chunk().await.unwrap() {
        bytes += chunk.len();
        lines += chunk.iter().filter(|byte| **byte == b'\n').count() as u64;
        if lines >= entries * (marks.len() as u64 + 1) / 4 {
            marks.push(memory(muster, "RssAnon"));
        }
    }
    assert!(lines >= entries + 2);

    println!(
        "  export: {} MB in {:.1?}; memory {before} before, then {}",
        bytes / 1_000_000,
        began.elapsed(),
        marks.join(", ")
    );
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let fake = Fake::start().await;
    let (owners, holds): (Vec<_>, Vec<_>) =
        (0..REPOS).map(|n| fake.owner(&format!("owner{n}.test"), &[])).unzip();
    let mut repos: Vec<_> =
        owners.iter().map(|owner| fake.repo(owner, |repo| repo.clone())).collect();

    let mut muster = Muster::serve(fake.flags("--relay"), &[]).await;
    for numbers in [0..100_000, 100_000..1_000_000] {
        grow(&fake, &muster, &mut repos, numbers).await;
        measure(&mut muster, &holds).await;
    }
}
