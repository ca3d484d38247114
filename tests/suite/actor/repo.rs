//! The repo and its stream.

use std::{collections::BTreeSet, fs, os::unix::fs::PermissionsExt};

use futures_util::StreamExt;
use tokio::net::{TcpSocket, TcpStream};
use tokio_tungstenite::{WebSocketStream, tungstenite::Message};

use super::*;
use crate::cli::fails_with;

const CAPTAIN: &str = "io.atcr.hold.captain";

async fn subscribe(ship: &Ship, query: &str) -> WebSocketStream<TcpStream> {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(64 << 10).unwrap();
    let socket = socket
        .connect(ship.url.replace("http://localhost", "127.0.0.1").parse().unwrap())
        .await
        .unwrap();
    let url =
        format!("{}/xrpc/com.atproto.sync.subscribeRepos?{query}", ship.url.replace("http", "ws"));
    tokio_tungstenite::client_async(url, socket).await.unwrap().0
}

async fn frames(socket: WebSocketStream<TcpStream>, most: usize) -> Vec<Vec<u8>> {
    let messages =
        socket.take_while(|message| std::future::ready(message.is_ok())).map(Result::unwrap);
    messages
        .filter(|message| std::future::ready(message.is_binary()))
        .map(|it: Message| it.into_data().to_vec())
        .take(most)
        .collect()
        .await
}

fn has(frame: &[u8], text: &str) -> bool {
    String::from_utf8_lossy(frame).contains(text)
}

#[tokio::test]
async fn the_reference_libraries_and_a_second_muster_accept_random_edits() {
    let ship = Ship::launch(&[]).await;
    let mut people = Vec::new();
    for handle in ["alice.company.test", "bob.company.test", "carol.test"] {
        people.push(ship.net.account(handle).await.did);
    }
    let (mut rng, mut live, mut follower) = (fastrand::Rng::with_seed(5), BTreeSet::new(), None);
    let targets = Vec::from_iter(people.iter().map(String::as_str).chain(["*.company.test"]));
    for round in 0..40 {
        let size = if round % 10 == 3 { 200 } else { rng.usize(1..6) };
        let writes = (0..size).map(|_| {
            let key = rng.u16(..300);
            let (collection, who) = match key {
                ..4 => (BARRED, targets[usize::from(key)].into()),
                4..12 => (CREW, targets[rng.usize(..4)].into()),
                _ => (CREW, format!("did:web:{}.test", rng.u32(..))),
            };
            let verb = match live.insert(format!("{collection}/{key}")) {
                true => "create",
                false if rng.bool() => "update",
                false => live.take(&format!("{collection}/{key}")).map(|_| "delete").unwrap(),
            };
            write(verb, collection, &key.to_string(), rule(&who))
        });
        let (status, answer) =
            ship.write(&ship.owner, "applyWrites", json!({"writes": Vec::from_iter(writes)})).await;
        assert_eq!(
            (status, answer["results"].as_array().map(Vec::len)),
            (200, Some(size)),
            "{answer}"
        );
        if round == 5 {
            follower = Some(
                Muster::serve(
                    ship.net.resolvers(),
                    &["--pds", &ship.url, "--allow-private-network"],
                )
                .await,
            );
        }
        let (Some(second), Some(rev)) = (&follower, answer["commit"]["rev"].as_str()) else {
            continue;
        };
        second.ok("check", &[("hold", &ship.did), ("minRev", rev)]).await;
        for did in people.iter().chain([&ship.owner.did]) {
            let (ours, theirs) =
                (ship.muster.check(&ship.did, did).await, second.check(&ship.did, did).await);
            assert_eq!(
                ["reason", "rule", "degraded"].map(|it| &ours[it]),
                ["reason", "rule", "degraded"].map(|it| &theirs[it])
            );
        }
    }
    live.insert(format!("{CAPTAIN}/self"));
    assert_eq!(BTreeSet::from_iter(ship.verified().await.keys().cloned()), live);
    // It read the repo once, and took every later commit from the stream.
    let second = follower.unwrap();
    assert_eq!(
        (
            second.metric("muster_repo_reads_total").await,
            second.metric("muster_verification_failures_total").await
        ),
        (1, 0)
    );
}

#[tokio::test]
async fn a_start_keeps_the_key_and_reconciles_the_captain() {
    let mut ship = Ship::launch(&["--max-staleness=1ms"]).await;
    let document = async |ship: &Ship| {
        read(client().get(format!("{}/.well-known/did.json", ship.url))).await.1
    };
    let captain = async |ship: &Ship| {
        ship.get("repo.getRecord", &[("collection", CAPTAIN), ("rkey", "self")]).await["value"]
            .take()
    };
    let (first, head, record, key) = (
        document(&ship).await,
        ship.head().await,
        captain(&ship).await,
        ship.muster.data().join("hold.key"),
    );
    assert_eq!(
        (&first["service"][1]["id"], fs::metadata(&key).unwrap().permissions().mode() & 0o777),
        (&json!("#atcr_hold"), 0o600)
    );
    let named = client().get(format!("{}/.well-known/atproto-did", ship.url)).send().await.unwrap();
    assert_eq!(named.headers()["access-control-allow-origin"], "*");
    assert_eq!(named.text().await.unwrap(), ship.did);
    ship.restart(&[]).await;
    assert_eq!((document(&ship).await, ship.head().await), (first.clone(), head.clone()));
    assert_eq!(ship.muster.reason(&ship.did, &ship.owner.did).await, "owner");

    let relay = Fake::start().await;
    relay.reply("requestCrawl", Reply::Status(503));
    ship.restart(&[
        "HOLD_PUBLIC= True ",
        "--hold-region=eu",
        &format!("--request-crawl={}", relay.url),
    ])
    .await;
    let mut expected = record;
    (expected["public"], expected["region"]) = (true.into(), "eu".into());
    assert_eq!(captain(&ship).await, expected);
    assert_eq!(
        ship.muster.ok("check", &[("hold", &ship.did), ("action", "read")]).await["reason"],
        "public"
    );
    relay.asked("requestCrawl", 1).await;
    relay.reply("requestCrawl", Reply::Body("{}".into()));
    ship.muster.says("to crawl the hold\n").await;
    ship.verified().await;

    // A new key is announced, and signs the same tree.
    fs::remove_file(&key).unwrap();
    ship.restart(&[]).await;
    assert_ne!(document(&ship).await["verificationMethod"], first["verificationMethod"]);
    let news = frames(subscribe(&ship, "cursor=4").await, 2).await;
    assert!(has(&news[0], "#identity") && has(&news[1], "#sync"));
    assert!(has(&frames(subscribe(&ship, "cursor=7").await, 9).await.concat(), "FutureCursor"));

    ship.muster.terminate().await;
    let with = |flag: &str| {
        serving(&ship.muster.data(), &[&ship.muster.args[..], &[flag.into()]].concat())
    };
    fails_with(
        &mut with("--hold-did=did:web:other.test"),
        &format!("keeps the repo of {}", ship.did),
    )
    .await;
    fails_with(&mut with("--hold-acl=did:web:other.test"), "drop one of them").await;
    assert_eq!(run(command().arg("verify").arg("--data").arg(ship.muster.data())).await.0, 0);
    // With nobody keeping the repo, its old rules must not go on answering.
    ship.muster.args = relay.flags("--relay");
    ship.muster.args.push(format!("--track={}", ship.owner.did));
    ship.muster.resume().await;
    assert_eq!(ship.muster.reason(&ship.did, &ship.owner.did).await, "unknown-hold");
}

#[tokio::test]
async fn kills_during_writes_leave_repo_stream_and_view_agreed() {
    let mut ship = Ship::launch(&[]).await;
    let (mut rng, mut acknowledged) = (fastrand::Rng::with_seed(9), Vec::new());
    for round in 0..8 {
        let mut requests = Vec::new();
        for n in 0..12 {
            let writes = ["a", "b"].map(|half| {
                write(
                    "create",
                    CREW,
                    &format!("{round}-{n}-{half}"),
                    rule(&format!("did:web:{half}{n}.test")),
                )
            });
            requests.push(
                ship.request(&ship.owner, "applyWrites", json!({"writes": writes})).await.send(),
            );
        }
        let seen = tokio::spawn(frames(subscribe(&ship, "cursor=0").await, usize::MAX));
        let mut answers = futures_util::stream::FuturesUnordered::from_iter(requests);
        for _ in 0..rng.usize(1..8) {
            let answer: Value = answers.next().await.unwrap().unwrap().json().await.unwrap();
            acknowledged.push(
                answer["results"][0]["uri"]
                    .as_str()
                    .unwrap()
                    .splitn(4, '/')
                    .last()
                    .unwrap()
                    .to_owned(),
            );
        }
        // Not a wait: it moves the kill about within a commit.
        std::thread::sleep(std::time::Duration::from_micros(rng.u64(..8_000)));
        ship.muster.kill();
        drop(answers);
        ship.muster.resume().await;
        // Each seq that anyone saw still means the same event.
        let seen = seen.await.unwrap();
        assert!(
            !seen.is_empty()
                && frames(subscribe(&ship, "cursor=0").await, seen.len()).await == seen
        );
    }
    let records = ship.verified().await;
    assert!(
        acknowledged.iter().all(|path| records.contains_key(path))
            && records.len() < 1 + 8 * 12 * 2
    );
    assert!(
        records.keys().filter_map(|path| path.strip_suffix(['a', 'b'])).all(|pair| ["a", "b"]
            .iter()
            .all(|half| records.contains_key(&format!("{pair}{half}"))))
    );
}

#[tokio::test]
async fn a_slow_subscriber_is_cut_off_and_holds_up_nobody() {
    let ship = Ship::launch(&[]).await;
    let (slow, quick) =
        (subscribe(&ship, "").await, tokio::spawn(frames(subscribe(&ship, "").await, 12)));
    for n in 0..12 {
        ship.owner_sets(
            BARRED,
            "big",
            json!({"member": "did:web:a.test", "reason": format!("{n}{}", "x".repeat(900_000))}),
        )
        .await;
    }
    assert_eq!(quick.await.unwrap().len(), 12);
    ship.muster.says("too slow").await;
    assert!(frames(slow, 99).await.len() < 12);
}
