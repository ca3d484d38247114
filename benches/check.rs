//! Cached checks over HTTP, beside `/healthz` in the same run: `cargo bench --bench check`.

mod common;

use std::time::{Duration, Instant};

use common::*;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

const CONNECTIONS: usize = 16;
const SUBJECTS: usize = 1_000;

/// Requests a second over keep-alive connections, each waiting for its answer.
async fn rate(muster: &Muster, paths: &[String], expected: &str) -> f64 {
    let requests: Vec<_> = paths
        .iter()
        .map(|path| format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"))
        .collect();
    let began = Instant::now();
    let connection = async |offset: usize| {
        let mut socket =
            TcpStream::connect(muster.url.trim_start_matches("http://")).await.unwrap();
        let (mut buffer, mut count) = ([0; 2048], 0);
        while began.elapsed() < Duration::from_secs(1) {
            socket
                .write_all(requests[(offset * 61 + count) % requests.len()].as_bytes())
                .await
                .unwrap();
            let length = socket.read(&mut buffer).await.unwrap();
            assert!(str::from_utf8(&buffer[..length]).unwrap().contains(expected));
            count += 1;
        }
        count
    };
    let total: usize =
        futures_util::future::join_all((0..CONNECTIONS).map(connection)).await.into_iter().sum();
    total as f64 / began.elapsed().as_secs_f64()
}

async fn measure(kind: &str, rules: usize) {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("owner.test", &[]);
    let who = |n| if kind == "member" { member(n) } else { format!("*.team{n}.test") };
    fake.repo(&owner, |repo| {
        (0..rules).for_each(|n| drop(repo.set(&format!("{CREW}/{n}"), Some(&rule(&who(n))))))
    });
    let (root, blocks) = fake.repo(&owner, |repo| repo.export());
    fake.reply("getRepo?", Reply::Body(car(root, &blocks).into()));
    let muster = Muster::serve(fake.flags("--relay"), &["--track", &owner]).await;
    muster.becomes(&hold, "", "no-grant").await;

    let mut paths = Vec::new();
    for i in 0..SUBJECTS {
        let n = i * 7919 % rules;
        let subject =
            if kind == "member" { member(n) } else { fake.account(&format!("u{i}x.team{n}.test")) };
        muster.becomes(&hold, &subject, kind).await;
        paths.push(format!("/xrpc/io.atcr.acl.check?hold={hold}&subject={subject}"));
    }
    let (mut checks, mut health) = (0f64, 0f64);
    for _ in 0..3 {
        health = health.max(rate(&muster, &["/healthz".into()], "200 OK").await);
        checks = checks.max(rate(&muster, &paths, "\"allowed\":true").await);
    }
    let (share, resident) = (100.0 * checks / health, memory(&muster, "VmRSS"));
    println!(
        "{rules:>9} {kind} rules: {checks:.0}/s, {share:.0}% of /healthz; resident {resident}"
    );
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    for (kind, rules) in
        [("member", 10), ("member", 1_000_000), ("pattern", 10), ("pattern", 10_000)]
    {
        measure(kind, rules).await;
    }
}
