//! The release binary's ingest, from the socket to a durable answer: `cargo bench --bench ingest`.
//! The source runs in this process, on the same cores.

mod common;

use std::time::{Duration, Instant};

use common::*;
use serde_json::json;

const REPOS: usize = 500;
const COMMITS: usize = 100_000;
const TARGET: f64 = 5_000.0;

/// Commits a second. Each changes one crew record, in a repo of about 100 records.
async fn commits(name: &str, key: fn(&str) -> Key) -> f64 {
    let fake = Fake::start().await;
    let owners: Vec<_> = (0..REPOS).map(|n| fake.owner(&format!("owner{n}.test"), &[])).collect();
    for (owner, _) in &owners {
        fake.repo(owner, |repo| {
            repo.key = key(owner);
            repo.commit((0..100).map(|n| (format!("{CREW}/{n}"), Some(rule(&member(n))))))
        });
    }
    // All is signed beforehand, and kept back until the clock starts.
    let before = fake.world().repos.clone();
    let mut rng = fastrand::Rng::with_seed(1);
    for n in 0..COMMITS - REPOS {
        fake.put(&owners[n % REPOS].0, CREW, &rng.u8(..130).to_string(), rule(&member(1_000 + n)));
    }
    owners.iter().for_each(|(owner, _)| fake.put(owner, BARRED, "last", rule("did:key:last")));
    fake.world().repos = before;
    let frames = std::mem::take(&mut fake.world().frames);
    let bytes: usize = frames.iter().map(|frame| frame.len()).sum();

    let muster = Muster::serve(fake.flags("--relay"), &["--poll-interval=1h"]).await;
    for (_, hold) in &owners {
        muster.becomes(hold, "", "no-grant").await;
    }
    let seq = muster.metric("log_seq").await;

    let began = Instant::now();
    fake.world().frames = frames;
    muster.reaches("log_seq", seq + COMMITS as u64).await;
    for (_, hold) in &owners {
        muster.becomes(hold, "did:key:last", "barred").await;
    }
    let rate = COMMITS as f64 / began.elapsed().as_secs_f64();
    assert_eq!(muster.metric("\"applied\"").await, COMMITS as u64);
    assert_eq!(
        muster.metric("repo_reads").await,
        REPOS as u64,
        "no commit may be replaced by a read"
    );
    println!(
        "{name} commits: {rate:.0}/s ({} bytes each), peak memory {}",
        bytes / COMMITS,
        memory(&muster, "VmHWM")
    );
    rate
}

async fn backfill() {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("owner.test", &["*"]);
    let archive = fake.repo(&owner, |repo| {
        for n in 0..1_400_000 {
            repo.set(
                &format!("app.bsky.feed.post/{n:013}"),
                Some(&json!({"text": format!("{n:0250}")})),
            );
        }
        let (root, blocks) = repo.export();
        car(root, &blocks)
    });
    let megabytes = archive.len() / 1_000_000;
    fake.reply("getRepo?", Reply::Body(archive.into()));
    let began = Instant::now();
    let muster = Muster::start(fake.flags("--relay"), &[]).await;
    muster.becomes(&hold, "", "no-grant").await;
    let took = Duration::from_millis(began.elapsed().as_millis() as u64);
    println!("backfill of {megabytes} MB: {took:?}, peak memory {}", memory(&muster, "VmHWM"));
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let slowest = commits("K-256", Key::k256).await.min(commits("P-256", Key::p256).await);
    backfill().await;
    assert!(slowest >= TARGET, "under the target of {TARGET} commits a second");
}
