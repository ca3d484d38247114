//! Ten times the network's peak for half an hour, watching memory, open files and restart time.

use std::{
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use rustix::process::{Pid, Signal, kill_process};

use crate::{
    common::*,
    count,
    fleet::{self, Hold},
    load, quantile,
};

const FRAMES_A_SECOND: usize = 20_000;
/// One frame in this many changes a rule, and as many are `#identity` events.
const RARITY: usize = 200;
const REPOS: usize = 500;
const MEMBERS: usize = 100;
const SAMPLES: u32 = 10;

/// A commit of a repo with no holds, which can be given any `seq` of four bytes.
struct Template(Vec<u8>, usize);

impl Template {
    fn new() -> Self {
        let mut repo = Repo::new("did:plc:posterposterposterposter", None, "");
        let mut post = |n: usize| {
            repo.put(
                &format!("app.bsky.feed.post/{n}"),
                serde_json::json!({"text": "x".repeat(1_500)}),
            )
        };
        let frame = (0..200)
            .map(&mut post)
            .fold(None, |_, event| Some(event))
            .unwrap()
            .with("seq", u32::MAX)
            .encode();
        let at = frame.windows(8).position(|window| window == b"seq\x1a\xff\xff\xff\xff").unwrap();
        Self(frame, at + 4)
    }

    fn frame(&self, seq: usize) -> Bytes {
        let mut frame = self.0.clone();
        frame[self.1..][..4].copy_from_slice(&(seq as u32).to_be_bytes());
        frame.into()
    }
}

/// Seconds to a first allow, for a copy of the folder as a kill would leave it.
async fn restart(muster: &Muster, check: &load::Exchange) -> f64 {
    let copy = tempfile::tempdir().unwrap();
    let pid = Pid::from_child(&muster.child);
    kill_process(pid, Signal::STOP).unwrap();
    assert!(
        Command::new("cp")
            .arg("-a")
            .arg(muster.data().join("."))
            .arg(copy.path())
            .status()
            .unwrap()
            .success()
    );

    kill_process(pid, Signal::CONT).unwrap();
    let began = Instant::now();
    let second = Muster::spawn(&mut serving(copy.path(), &muster.args)).await;
    fleet::warm(&second.url, std::slice::from_ref(check)).await;
    began.elapsed().as_secs_f64()
}

pub async fn run(minutes: u64) {
    let fake = Fake::start().await;
    let template = Template::new();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut holds =
        Vec::from_iter((0..REPOS).map(|n| Hold::new(&fake, n, n * MEMBERS..(n + 1) * MEMBERS)));

    // From here on, every `seq` takes four bytes.
    let first = 1 << 16;
    fake.world().frames.resize(first, Bytes::new());
    let muster = fleet::serve(&fake, &holds).await;
    let checks = Vec::from_iter(
        (0..REPOS).map(|n| holds[n].check(&member(n * MEMBERS), r#""allowed":true"#)),
    );
    let done = Arc::new(AtomicBool::new(false));
    let url = muster.url.clone();
    let check = checks[0].clone();
    let stop = done.clone();
    let asking = tokio::spawn(async move {
        load::paced(&url, &checks, 10, Duration::from_millis(10), || stop.load(Ordering::Relaxed))
            .await
            .len()
    });

    let began = Instant::now();
    let mut sent = first;
    let mut freed = first;
    let source = async {
        while !done.load(Ordering::Relaxed) {
            let due = first + (began.elapsed().as_secs_f64() * FRAMES_A_SECOND as f64) as usize;
            let frames = Vec::from_iter((sent + 1..=due).map(|seq| match seq % RARITY {
                0 => holds[rng.usize(..REPOS)].put(
                    seq,
                    &format!("{CREW}/{}", rng.usize(10..130)),
                    &rule(&member(seq)),
                ),
                1 => Event::identity(&member(seq)).with("seq", seq).encode().into(),
                _ => template.frame(seq),
            }));
            // It keeps the last half minute.
            let old = due.saturating_sub(30 * FRAMES_A_SECOND).max(freed);
            fake.world().frames[freed..old].fill(Bytes::new());
            fake.world().frames.extend(frames);
            sent = due;
            freed = old;
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };

    let mut samples = Vec::new();
    let watch = async {
        println!(
            "| Minute | Frames | Log entries | Disk | Resident | Files | Sockets | Restart |\n|---|---|---|---|---|---|---|---|"
        );
        for sample in 1..=SAMPLES {
            let at = Duration::from_secs(minutes * 60) * sample / SAMPLES;
            tokio::time::sleep_until((began + at).into()).await;
            let open = std::fs::read_dir(format!("/proc/{}/fd", muster.child.id())).unwrap();
            let open = Vec::from_iter(open.flatten().flat_map(|fd| std::fs::read_link(fd.path())));
            let sockets =
                open.iter().filter(|to| to.to_string_lossy().starts_with("socket:")).count();
            let files = open.len() - sockets;
            let [frames, entries] =
                [muster.metric("muster_frames_total").await, muster.metric("muster_log_seq").await]
                    .map(|n| count(n as f64));
            let disk = muster.metric("muster_disk_bytes").await / 1_000_000;
            let resident = memory(&muster, "VmRSS");
            let resident_mb = muster.megabytes("VmRSS");
            let seconds = restart(&muster, &check).await;
            samples.push([resident_mb as f64, open.len() as f64, seconds]);
            println!(
                "| {} | {frames} | {entries} | {disk} MB | {resident} | {files} | {sockets} | {seconds:.1} s |",
                at.as_secs() / 60
            );
        }
        done.store(true, Ordering::Relaxed);
    };

    tokio::join!(source, watch);
    muster.reaches("muster_frames_total", (sent - first) as u64).await;
    assert_eq!(muster.metric("muster_repo_reads_total").await, REPOS as u64);
    println!(
        "\nEvery frame was taken in, and all {} checks were right.",
        count(asking.await.unwrap() as f64)
    );

    // Memtables fill and empty, and re-checks of accounts come in bursts. A leak moves the median.
    let (early, late) = samples.split_at(samples.len() / 2);
    for (n, name) in ["memory", "open files", "restart time"].into_iter().enumerate() {
        let median =
            |half: &[[f64; 3]]| quantile(&mut Vec::from_iter(half.iter().map(|it| it[n])), 0.5);
        assert!(median(late) < 1.5 * median(early), "{name} does not stay flat");
    }
}
