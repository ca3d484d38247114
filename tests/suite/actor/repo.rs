//! The repo and its stream.

use std::{collections::BTreeSet, fs, os::unix::fs::PermissionsExt};

use futures_util::{Stream, StreamExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{self, Message},
};

use super::*;
use crate::cli::fails_with;

const CAPTAIN: &str = "io.atcr.hold.captain";
/// Counts the commits that came by a stream, and not by a read of the whole repo.
const APPLIED: &str = r#"frames_total{outcome="applied"}"#;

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

async fn frames(
    socket: impl Stream<Item = tungstenite::Result<Message>>,
    most: usize,
) -> Vec<Vec<u8>> {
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

/// A seeded series of commits to a hold's crew and bars.
struct RandomEdits {
    rng: fastrand::Rng,
    /// Three accounts and a pattern, which the first few keys name.
    targets: Vec<String>,
    /// The paths of the records that the commits have left.
    live: BTreeSet<String>,
}

impl RandomEdits {
    fn new(people: &[String]) -> Self {
        let targets = [people, &["*.company.test".into()]].concat();
        Self { rng: fastrand::Rng::with_seed(5), targets, live: BTreeSet::new() }
    }

    fn next_write(&mut self) -> Value {
        let key = self.rng.u16(..300);
        let (collection, who) = match key {
            ..4 => (BARRED, self.targets[usize::from(key)].clone()),
            4..12 => (CREW, self.targets[self.rng.usize(..4)].clone()),
            _ => (CREW, format!("did:web:{}.test", self.rng.u32(..))),
        };

        let path = format!("{collection}/{key}");
        let verb = if self.live.insert(path.clone()) {
            "create"
        } else if self.rng.bool() {
            "update"
        } else {
            self.live.remove(&path);
            "delete"
        };
        write(verb, collection, &key.to_string(), rule(&who))
    }

    /// Writes one batch. Gives the commit's revision, unless the batch changed nothing.
    async fn commit(&mut self, ship: &Ship, round: usize) -> Option<String> {
        let size = if round % 10 == 3 { 200 } else { self.rng.usize(1..6) };
        let writes = Vec::from_iter((0..size).map(|_| self.next_write()));
        let before = ship.head().await;

        let (status, answer) =
            ship.write(&ship.owner, "applyWrites", json!({"writes": writes})).await;
        assert_eq!(status, 200, "{answer}");
        assert_eq!(answer["results"].as_array().map(Vec::len), Some(size), "{answer}");

        answer["commit"]["rev"].as_str().filter(|rev| before["rev"] != *rev).map(String::from)
    }
}

async fn assert_same_answers(ship: &Ship, second: &Muster, people: &[String]) {
    for did in people.iter().chain([&ship.owner.did]) {
        let ours = ship.muster.check(&ship.did, did).await;
        let theirs = second.check(&ship.did, did).await;
        for field in ["reason", "rule", "degraded"] {
            assert_eq!(ours[field], theirs[field], "{field} for {did}");
        }
    }
}

#[tokio::test]
async fn the_reference_libraries_and_a_second_muster_accept_random_edits() {
    let ship = Ship::launch(&[]).await;
    let mut people = Vec::new();
    for handle in ["alice.company.test", "bob.company.test", "carol.test"] {
        people.push(ship.net.account(handle).await.did);
    }

    let mut edits = RandomEdits::new(&people);
    for round in 0..6 {
        edits.commit(&ship, round).await;
    }

    // A comparison with the hold could overtake the stream and bring a read. So no poll falls due,
    // and the first comparison is over before the next commit.
    let flags = ["--pds", &ship.url, "--allow-private-network", "--poll-interval=1h"];
    let second = Muster::serve(ship.net.resolvers(), &flags).await;
    second.becomes(&ship.did, &ship.owner.did, "owner").await;
    assert_same_answers(&ship, &second, &people).await;

    let mut revs = BTreeSet::new();
    for round in 6..40 {
        let Some(rev) = edits.commit(&ship, round).await else { continue };
        revs.insert(rev.clone());
        // A check that waits for a revision asks for a comparison too.
        second.reaches(APPLIED, revs.len() as u64).await;
        second.ok("check", &[("hold", &ship.did), ("minRev", &rev)]).await;
        assert_same_answers(&ship, &second, &people).await;
    }

    let mut live = edits.live;
    live.insert(format!("{CAPTAIN}/self"));
    assert_eq!(BTreeSet::from_iter(ship.verified().await.keys().cloned()), live);

    // The second muster read the repo once, and took every later commit from the stream.
    assert_eq!(second.metric("muster_repo_reads_total").await, 1);
    assert_eq!(second.metric("muster_verification_failures_total").await, 0);
}

async fn document(ship: &Ship) -> Value {
    read(client().get(format!("{}/.well-known/did.json", ship.url))).await.1
}

async fn captain(ship: &Ship) -> Value {
    ship.get("repo.getRecord", &[("collection", CAPTAIN), ("rkey", "self")]).await["value"].take()
}

#[tokio::test]
async fn a_start_keeps_the_key_and_reconciles_the_captain() {
    let mut ship = Ship::launch(&["--max-staleness=1ms"]).await;
    let relay = Fake::start().await;

    a_restart_keeps_the_key_and_the_repo(&mut ship).await;
    new_settings_reach_the_captain_and_a_crawl_is_requested(&mut ship, &relay).await;
    a_new_key_is_announced_and_signs_the_same_tree(&mut ship).await;
    flags_that_name_another_hold_are_refused(&mut ship).await;
    a_repo_that_is_no_longer_kept_stops_answering(&mut ship, &relay).await;
}

async fn a_restart_keeps_the_key_and_the_repo(ship: &mut Ship) {
    let first = document(ship).await;
    let head = ship.head().await;
    let key = ship.muster.data().join("hold.key");
    assert_eq!(
        (&first["service"][1]["id"], fs::metadata(&key).unwrap().permissions().mode() & 0o777),
        (&json!("#atcr_hold"), 0o600)
    );

    let named = client().get(format!("{}/.well-known/atproto-did", ship.url)).send().await.unwrap();
    assert_eq!(named.headers()["access-control-allow-origin"], "*");
    assert_eq!(named.text().await.unwrap(), ship.did);
    ship.restart(&[]).await;
    assert_eq!((document(ship).await, ship.head().await), (first, head));
    assert_eq!(ship.muster.reason(&ship.did, &ship.owner.did).await, "owner");
}

async fn new_settings_reach_the_captain_and_a_crawl_is_requested(ship: &mut Ship, relay: &Fake) {
    let mut expected = captain(ship).await;
    relay.reply("requestCrawl", Reply::Status(503));
    ship.restart(&[
        "HOLD_PUBLIC= True ",
        "--hold-region=eu",
        &format!("--request-crawl={}", relay.url),
    ])
    .await;

    expected["public"] = true.into();
    expected["region"] = "eu".into();
    assert_eq!(captain(ship).await, expected);
    assert_eq!(
        ship.muster.ok("check", &[("hold", &ship.did), ("action", "read")]).await["reason"],
        "public"
    );

    relay.asked("requestCrawl", 1).await;
    relay.reply("requestCrawl", Reply::Body("{}".into()));
    ship.muster.says("to crawl the hold\n").await;
    ship.verified().await;
}

async fn a_new_key_is_announced_and_signs_the_same_tree(ship: &mut Ship) {
    let first = document(ship).await;
    fs::remove_file(ship.muster.data().join("hold.key")).unwrap();
    ship.restart(&[]).await;
    assert_ne!(document(ship).await["verificationMethod"], first["verificationMethod"]);
    let news = frames(subscribe(ship, "cursor=4").await, 2).await;
    assert!(has(&news[0], "#identity") && has(&news[1], "#sync"));
    assert!(has(&frames(subscribe(ship, "cursor=7").await, 9).await.concat(), "FutureCursor"));
}

async fn flags_that_name_another_hold_are_refused(ship: &mut Ship) {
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
}

async fn a_repo_that_is_no_longer_kept_stops_answering(ship: &mut Ship, relay: &Fake) {
    ship.muster.args = relay.flags("--relay");
    ship.muster.args.push(format!("--track={}", ship.owner.did));
    ship.muster.resume().await;
    assert_eq!(ship.muster.reason(&ship.did, &ship.owner.did).await, "unknown-hold");
}

#[tokio::test]
async fn kills_during_writes_leave_repo_stream_and_view_agreed() {
    let mut ship = Ship::launch(&[]).await;
    let mut rng = fastrand::Rng::with_seed(9);
    let mut acknowledged = Vec::new();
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

        // The subscriber has a frame before any request is sent, so the kill cannot come too soon.
        let mut socket = subscribe(&ship, "cursor=0").await;
        let mut seen = frames(&mut socket, 1).await;
        let rest = tokio::spawn(frames(socket, usize::MAX));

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
        // This sleep waits for nothing. It moves the kill to a random point within a commit.
        std::thread::sleep(std::time::Duration::from_micros(rng.u64(..8_000)));
        ship.muster.kill();
        drop(answers);
        ship.muster.resume().await;
        // Each seq that anyone saw still means the same event.
        seen.extend(rest.await.unwrap());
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
    let slow = subscribe(&ship, "").await;
    let quick = tokio::spawn(frames(subscribe(&ship, "").await, 12));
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
