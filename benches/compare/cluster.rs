//! Three nodes and three NATS servers that sync each message, all on this machine's cores.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::json;

use crate::{
    common::*,
    count,
    fleet::{self, Hold},
    ingest::{MEMBERS, REPOS, sign},
    load::{self, Connection},
    quantile, row,
};

const COMMITS: usize = 20_000;
const DEATHS: usize = 6;

fn flags(fake: &Fake) -> Vec<String> {
    [fake.flags("--relay"), vec!["--poll-interval=10h".into()]].concat()
}

/// The first leads.
async fn start(fake: &Fake) -> (Nats, Vec<Muster>) {
    let nats = Nats::start(3).await;
    let mut nodes = Vec::new();
    for name in ["a", "b", "c"] {
        nodes.push(nats.node(name, flags(fake)).await);
    }
    assert_eq!(leader_among(&Vec::from_iter(&nodes)).await, 0);
    (nats, nodes)
}

fn cost(work: &str, measured: String) {
    println!("| {work} | {measured} | | |");
}

pub async fn run() {
    checks_and_bars().await;
    for with_nats in [false, true] {
        deaths(with_nats).await;
    }
    costs().await;
}

async fn checks_and_bars() {
    let fake = Fake::start().await;
    let mut holds = Vec::from_iter((0..100).map(|n| Hold::new(&fake, n, n * 10..(n + 1) * 10)));
    let (_nats, nodes) = start(&fake).await;
    let lone = fleet::serve(&fake, &holds).await;
    let question =
        |n: usize| holds[n % 100].check(&member(n % 100 * 10 + n / 100), r#""allowed":true"#);
    let checks = Vec::from_iter((0..1_000).map(question));
    let servers = [&lone, &nodes[0], &nodes[1]];

    for server in servers {
        fleet::warm(&server.url, &checks).await;
    }

    let mut alone = Vec::new();
    let mut ratios = [const { Vec::new() }; 2];
    for round in 0..15 {
        let mut rates = [0.0; 3];
        for n in (round..round + 3).map(|n| n % 3) {
            rates[n] = load::rate(&servers[n].url, &checks).await;
        }
        alone.push(rates[0]);
        (0..2).for_each(|n| ratios[n].push(100.0 * rates[n + 1] / rates[0]));
    }

    let [leader, follower] = ratios.map(|mut ratios| quantile(&mut ratios, 0.5));
    let measured = format!(
        "the leader {leader:.0}%, a follower {follower:.0}%, of {}/s",
        count(quantile(&mut alone, 0.5))
    );
    row(
        "A node's checks over HTTP, beside a lone server's",
        measured,
        "90%",
        leader.min(follower) >= 90.0,
    );
    drop(lone);

    let mut connections = join_all(nodes.iter().map(|node| Connection::open(&node.url))).await;
    let mut times = Vec::new();
    for round in 0..2_000 {
        let hold = &mut holds[round % 100];
        let subject = member(round % 100 * 10 + round / 100 % 10);
        let frame = hold.put(round + 1, &format!("{BARRED}/latest"), &json!({"member": subject}));
        // With `minRev` each node answers as soon as it can, and polling takes no core from it.
        let barred = hold.check(&format!("{subject}&minRev={}", hold.head.rev), "barred");
        let began = Instant::now();
        fake.world().frames.push(frame);
        assert_eq!(join_all(connections.iter_mut().map(|node| node.ask(&barred))).await, [true; 3]);
        times.push(began.elapsed().as_secs_f64() * 1000.0);
    }

    let [median, slowest] = [0.5, 0.99].map(|share| quantile(&mut times, share));
    row(
        "A bar arrives, until all three nodes deny",
        format!("p99 {slowest:.1} ms; median {median:.1} ms"),
        "20 ms",
        slowest < 20.0,
    );
}

/// A bar is published at the moment of each death.
async fn deaths(with_nats: bool) {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("owner.test", &["*"]);
    let (mut nats, mut nodes) = start(&fake).await;
    let mut times = Vec::new();
    fake.put(&owner, BARRED, "first", rule("did:key:first"));
    for round in 0..DEATHS {
        let dead = leader_among(&Vec::from_iter(&nodes)).await;
        let leader = nats.stream("muster-log").await["cluster"]["leader"].take();
        let server = leader.as_str().unwrap()[1..].parse().unwrap();
        // Deaths fall at different points between two renewals of the lease.
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..500))).await;
        let began = Instant::now();
        nodes[dead].kill();
        if with_nats {
            nats.kill(server).await;
        }
        fake.put(&owner, BARRED, &round.to_string(), rule(&member(round)));
        for survivor in [1, 2].map(|n| &nodes[(dead + n) % 3]) {
            let question = [("hold", &*hold), ("subject", &member(round))];
            until(async || {
                (survivor.query("check", &question).await.1["reason"] == "barred")
                    .then_some(())
                    .ok_or("admitted".into())
            })
            .await;
        }
        times.push(began.elapsed().as_secs_f64());
        if with_nats {
            nats.resume(server).await;
            nats.whole().await;
        }
        nodes[dead].resume().await;
        nodes[dead].ready().await;
    }

    let [least, most] = [0.0, 1.0].map(|share| quantile(&mut times, share));
    let measured = format!("{least:.1} to {most:.1} s, in {DEATHS} deaths");
    if !with_nats {
        row("The leader is killed, until both survivors deny", measured, "10 s", most < 10.0)
    } else {
        cost("The same, killed together with the NATS server that leads the stream", measured)
    }
}

/// What the sizing plan rests on.
async fn costs() {
    let fake = Fake::start().await;
    let mut holds =
        Vec::from_iter((0..REPOS).map(|n| Hold::new(&fake, n, n * MEMBERS..(n + 1) * MEMBERS)));
    let (nats, nodes) = start(&fake).await;
    let stream_bytes = async || nats.stream("muster-log").await["state"]["bytes"].as_f64().unwrap();
    let rules = (REPOS * MEMBERS) as f64;
    let bytes = stream_bytes().await;
    let seq = nodes[0].metric("log_seq").await;
    let began = Instant::now();
    let empty = nats.node("d", flags(&fake)).await;
    let seconds = began.elapsed().as_secs_f64();
    assert!(empty.metric("log_seq").await >= seq);

    drop(empty);
    let measured = format!(
        "{} bytes of stream; an empty node takes in {} a second",
        count(bytes / rules),
        count(rules / seconds)
    );
    cost(&format!("A rule, in {REPOS} holds of {MEMBERS}"), measured);

    let processes = [
        nodes[0].child.id(),
        nodes[1].child.id(),
        nats.process(0),
        nats.process(1),
        nats.process(2),
    ];

    let feed = async |work: &str, frames: Vec<bytes::Bytes>, outcome: &str| {
        let total = frames.len();
        let done = nodes[0].metric(outcome).await;
        let bytes = stream_bytes().await;
        let cpu = processes.map(cpu_seconds);
        let began = Instant::now();
        fake.world().frames.extend(frames);
        nodes[0].reaches(outcome, done + total as u64).await;
        // A time this late makes a node wait for every write that the leader has queued.
        for node in &nodes {
            node.ok("getHead", &[("at", &crate::proto::Clock::System.now().to_string())]).await;
        }
        let seconds = began.elapsed().as_secs_f64();
        let total = total as f64;
        let [leader, follower, a, b, c] =
            [0, 1, 2, 3, 4].map(|n| (cpu_seconds(processes[n]) - cpu[n]) * 1e6 / total);
        let measured = format!(
            "{}/s; {leader:.0} µs at the leader, {follower:.0} at a follower, {:.0} at a NATS server; {} bytes of stream",
            count(total / seconds),
            (a + b + c) / 3.0,
            count((stream_bytes().await - bytes) / total)
        );
        cost(work, measured);
    };

    feed("A commit that changes a rule", sign(&fake, &mut holds, COMMITS), r#""applied""#).await;
    let post = |hold: &mut Hold, seq: usize| {
        hold.put(seq, &format!("app.bsky.feed.post/{}", seq % 7), &json!({"text": seq}))
    };
    let posts = (COMMITS + 1..=2 * COMMITS).map(|seq| post(&mut holds[seq % REPOS], seq)).collect();
    feed("Another commit of a followed repo", posts, r#""applied""#).await;
    let mut stranger = Hold::new(&fake, REPOS, 0..MEMBERS);
    let frames =
        Vec::from_iter((2 * COMMITS + 1..=3 * COMMITS).map(|seq| post(&mut stranger, seq)));
    feed("A frame of any other repo", [&frames[..]; 15].concat(), r#""untracked""#).await;

    let checks = Vec::from_iter(
        (0..5_000).map(|n| holds[n % REPOS].check(&format!("did:key:z{n}"), "no-grant")),
    );
    fleet::warm(&nodes[1].url, &checks).await;
    let entries = nodes[0].export("decisions").await.len() as f64 - 2.0;
    let bytes = nats.stream("muster-decisions").await["state"]["bytes"].as_f64().unwrap();
    cost("A decision in the trail", format!("{} bytes of stream", count(bytes / entries)));
}
