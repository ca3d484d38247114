//! From a frame on the socket to a durable answer. The source runs here, on the same cores.

use std::{
    hint::black_box,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::StreamExt;
use serde_json::json;

use crate::{
    common::*,
    count,
    fleet::{self, Hold},
    load::{self, Connection},
    proto::{Clock, frame::RepoFrame},
    quantile, row, verify,
};

pub const REPOS: usize = 500;
pub const MEMBERS: usize = 100;
const PEER_COMMITS: usize = 2_000;
/// The peer's clock starts once every key is cached and its code is warm.
const PEER_WARM_UP: usize = 1_000;

fn per_second(items: usize, began: Instant) -> f64 {
    items as f64 / began.elapsed().as_secs_f64()
}

/// Frames that each change one crew record, and leave the first ten members of each hold alone.
pub fn sign(fake: &Fake, holds: &mut [Hold], commits: usize) -> Vec<Bytes> {
    let first = fake.world().frames.len() + 1;
    let mut rng = fastrand::Rng::with_seed(1);
    let commit = |seq: usize| {
        holds[seq % REPOS].put(
            seq,
            &format!("{CREW}/{}", rng.usize(10..130)),
            &rule(&member(1_000_000 + seq)),
        )
    };
    (first..first + commits).map(commit).collect()
}

/// Sends the frames, and gives commits a second once all are in the log and none needed a read.
async fn feed(fake: &Fake, muster: &Muster, frames: Vec<Bytes>) -> f64 {
    let seq = muster.metric("log_seq").await;
    let commits = frames.len();
    let began = Instant::now();
    fake.world().frames.extend(frames);
    muster.reaches("log_seq", seq + commits as u64).await;
    let rate = per_second(commits, began);
    assert_eq!(muster.metric("repo_reads").await, REPOS as u64);
    rate
}

/// On one core: a second's worth of libsecp256k1 alone, and of all our checks on a frame.
fn verifying(holds: &[Hold], frames: &[Bytes]) -> (f64, f64) {
    let keys = Vec::from_iter(holds.iter().map(|hold| hold.key.public()));
    let now = Clock::System.now();
    let frames = &frames[..5_000];
    let signature = holds[0].key.sign(b"message");
    let mut best = (0f64, 0f64);
    for _ in 0..3 {
        let began = Instant::now();
        for _ in frames.iter() {
            assert!(keys[0].verifies(b"message", black_box(&signature)));
        }
        let alone = per_second(frames.len(), began);
        let began = Instant::now();
        for (n, frame) in (1..).map(|seq| seq % REPOS).zip(frames) {
            assert!(
                verify::verify_frame(
                    &RepoFrame::decode(frame).unwrap(),
                    &holds[n].did,
                    &Default::default(),
                    &keys[n],
                    now
                )
                .unwrap()
                .step
                .unwrap()
                .is_some()
            );
        }
        best = (best.0.max(alone), best.1.max(per_second(frames.len(), began)));
    }
    best
}

/// It gets only the frames that it is timed on, since it would read ahead.
async fn reference(fake: &Fake, frames: &[Bytes]) -> f64 {
    fake.world().frames = frames[..PEER_WARM_UP + PEER_COMMITS].to_vec();
    let mut script =
        tokio::process::Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/testnet/testnet"));
    script.args([
        "--run",
        concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers/sync.mjs"),
        &fake.url,
        &PEER_COMMITS.to_string(),
    ]);

    let output = script.arg(PEER_WARM_UP.to_string()).output().await.unwrap();
    fake.world().frames.clear();
    String::from_utf8_lossy(&output.stdout)
        .trim()
        .parse()
        .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
}

pub async fn run(commits: usize) {
    let fake = Fake::start().await;
    let mut holds =
        Vec::from_iter((0..REPOS).map(|n| Hold::new(&fake, n, n * MEMBERS..(n + 1) * MEMBERS)));
    let frames = sign(&fake, &mut holds, commits);
    let size = count(commits as f64);
    let theirs = reference(&fake, &frames).await;
    let (alone, checked) = verifying(&holds, &frames);
    let muster = fleet::serve(&fake, &holds).await;
    let before = cpu_seconds(muster.child.id());
    let ours = feed(&fake, &muster, frames.clone()).await;
    let by_core = commits as f64 / (cpu_seconds(muster.child.id()) - before);
    let measured =
        format!("{}/s; `@atproto/sync` {}/s: {:.0} ×", count(ours), count(theirs), ours / theirs);

    row(&format!("{size} verified, durable commits"), measured, "50 ×", ours >= 50.0 * theirs);
    let measured = format!(
        "{}/s; libsecp256k1 {}/s: {:.0}% (verifying alone: {:.0}%)",
        count(by_core),
        count(alone),
        100.0 * by_core / alone,
        100.0 * checked / alone
    );
    row("The same, for each core used", measured, "60%", by_core >= 0.6 * alone);

    let more = sign(&fake, &mut holds, commits);
    latency(&fake, &muster, &holds, more).await;
    drop(muster);
    untracked([&frames[..]; 5].concat()).await;
}

async fn latency(fake: &Fake, muster: &Muster, holds: &[Hold], frames: Vec<Bytes>) {
    let checks = Vec::from_iter((0..2).flat_map(|k| {
        (0..REPOS).map(move |n| holds[n].check(&member(n * MEMBERS + k), r#""allowed":true"#))
    }));
    fleet::warm(&muster.url, &checks).await;
    let half = load::rate(&muster.url, &checks).await / 2.0;
    let done = Arc::new(AtomicBool::new(false));
    let interval = Duration::from_millis(2);
    let url = muster.url.clone();
    let stop = done.clone();
    let began = Instant::now();

    // On a thread of its own, so that sending the frames does not hold up the clock.
    let generator = std::thread::spawn(move || {
        let done = || stop.load(Ordering::Relaxed);
        let health = load::health();
        let both = async {
            tokio::join!(
                load::paced(
                    &url,
                    &checks,
                    (half * interval.as_secs_f64()) as usize,
                    interval,
                    done
                ),
                load::paced(&url, &health, 8, interval, done)
            )
        };
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(both)
    });

    let ingest = feed(fake, muster, frames).await;
    done.store(true, Ordering::Relaxed);
    let (mut checks, mut health) = generator.join().unwrap();
    let reached = per_second(checks.len(), began);
    let checks = quantile(&mut checks, 0.99);
    let health = quantile(&mut health, 0.99);
    let measured = format!(
        "p99 {checks:.1} ms; `/healthz` {health:.1} ms ({}/s of the {}/s offered; {} commits/s)",
        count(reached),
        count(half),
        count(ingest)
    );

    row(
        "Checks at half load, during that ingest",
        measured,
        "1 ms above",
        checks < health + 1.0 && reached > 0.9 * half,
    );
}

async fn untracked(frames: Vec<Bytes>) {
    let fake = Fake::start().await;
    let mut rates = [const { Vec::new() }; 2];
    let total = frames.len();
    let owner = fake.owner("owner.test", &[]).0;
    for _ in 0..3 {
        fake.world().frames.clear();
        let muster = Muster::serve(fake.flags("--relay"), &["--track", &owner]).await;
        let began = Instant::now();
        fake.world().frames = frames.clone();
        muster.reaches("untracked", total as u64).await;
        rates[0].push(per_second(total, began));
        drop(muster);
        // On another thread, as muster is in another process.
        let port = fake.port;
        let drain = async move {
            let socket = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            let url =
                format!("ws://localhost:{port}/xrpc/com.atproto.sync.subscribeRepos?cursor=0");
            let socket = tokio_tungstenite::client_async(url, socket).await.unwrap().0;
            let began = Instant::now();
            per_second(socket.take(total).map(Result::unwrap).count().await, began)
        };
        let drain = move || {
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap()
                .block_on(drain)
        };
        rates[1].push(tokio::task::spawn_blocking(drain).await.unwrap());
    }

    let [ours, bare] = rates.map(|mut rates| quantile(&mut rates, 0.5));
    let measured =
        format!("{}/s; a bare drain {}/s: {:.0}%", count(ours), count(bare), 100.0 * ours / bare);
    row(
        &format!("{} frames of untracked repos", count(total as f64)),
        measured,
        "70%",
        ours >= 0.7 * bare,
    );
}

/// Bars, one at a time, in a hold of ten and in one of `size`.
pub async fn changes(size: usize) {
    let fake = Fake::start().await;
    let mut holds = [Hold::new(&fake, 0, 0..10), Hold::new(&fake, 1, 0..size)];
    let muster = fleet::serve(&fake, &holds).await;
    until(async || {
        (muster.metric("muster_repos_in_memory").await == 2)
            .then_some(())
            .ok_or("still loading".into())
    })
    .await;

    let mut connection = Connection::open(&muster.url).await;
    let mut times = [const { Vec::new() }; 2];
    for round in 0..1_000 {
        let hold = &mut holds[round % 2];
        let subject = member(round / 2 % 10);
        assert!(connection.ask(&hold.check(&subject, r#""allowed":true"#)).await);
        let frame = hold.put(round + 1, &format!("{BARRED}/latest"), &json!({"member": subject}));
        let barred = hold.check(&subject, "barred");
        let began = Instant::now();
        fake.world().frames.push(frame);
        while !connection.ask(&barred).await {}
        times[round % 2].push(began.elapsed().as_secs_f64() * 1000.0);
    }

    let slowest = quantile(&mut times.concat(), 0.99);
    let [small, large] = times.map(|mut times| quantile(&mut times, 0.5));
    let size = count(size as f64);
    row(
        &format!("A bar arrives, until checks deny, in holds of 10 and {size}"),
        format!("p99 {slowest:.1} ms"),
        "5 ms",
        slowest < 5.0,
    );

    let measured = format!(
        "median {large:.2} ms; in a hold of 10, {small:.2} ms: {:.1} × ({} resident)",
        large / small,
        memory(&muster, "VmRSS")
    );
    row(&format!("One rule changes in a hold of {size}"), measured, "2 ×", large <= 2.0 * small);
}
