//! Input past each limit, and floods. All the while an honest hold is served, and memory stays under a cap.
//! `FLOOD=1000000 cargo test --release --test suite floods -- --nocapture` sends more.

use std::cell::Cell;

use ipld_core::{ipld, ipld::Ipld};
use serde_json::json;
use sha2::{Digest, Sha256};
use tokio::io::AsyncWriteExt;

use crate::support::*;

const MEMORY_CAP_MB: u64 = 250;
const INITIATE: &str = "io.atcr.hold.initiateUpload";

fn flood_size() -> usize {
    std::env::var("FLOOD").map_or(2_000, |text| text.parse().unwrap())
}

/// A muster that runs a hold, and follows one honest relay and one hostile relay.
struct Siege {
    /// This relay is also the directory, and every account's PDS.
    honest: Fake,
    hostile: Fake,
    muster: Muster,
    owner: String,
    alice: String,
    hold_url: String,
    http: reqwest::Client,
}

impl Siege {
    async fn new() -> Self {
        let honest = Fake::start().await;
        let hostile = Fake::start().await;
        let port = free_port();
        let owner = honest.owner("owner.test", &["*.test"]).0;
        let alice = honest.account("alice.test");
        let flags = [
            format!("--relay={}", hostile.url),
            format!("--hold-listen=127.0.0.1:{port}"),
            format!("--hold-acl={}", team(&owner)),
            "--hold-did=did:web:hold.test".into(),
            "--max-repo-size=20MB".into(),
            "--no-manage-allow-all".into(),
        ];
        let muster = Muster::serve([&honest.flags("--relay")[..], &flags].concat(), &[]).await;

        Self {
            honest,
            hostile,
            muster,
            owner,
            alice,
            hold_url: format!("http://127.0.0.1:{port}"),
            http: client(),
        }
    }

    async fn call(
        &self,
        method: &str,
        token: String,
        body: serde_json::Value,
    ) -> (u16, serde_json::Value) {
        read(
            self.http
                .post(format!("{}/xrpc/{method}", self.hold_url))
                .bearer_auth(token)
                .json(&body),
        )
        .await
    }

    /// A bar lands and is lifted, and then an upload begins and is given up.
    async fn serves_the_honest(&self) {
        let Self { honest, muster, owner, alice, .. } = self;
        honest.put(owner, BARRED, "a", rule(alice));
        muster.becomes(&team(owner), alice, "barred").await;

        honest.emit(honest.repo(owner, |repo| repo.delete(&format!("{BARRED}/a"))));
        muster.becomes(&team(owner), alice, "pattern").await;
        let token = |method| honest.token(alice, "did:web:hold.test", method);
        let (status, upload) =
            self.call(INITIATE, token(INITIATE), json!({"digest": "later"})).await;
        assert_eq!(status, 200, "{upload}");

        let abort = "io.atcr.hold.abortUpload";
        assert_eq!(
            self.call(abort, token(abort), json!({"uploadId": upload["uploadId"]})).await.0,
            200
        );
    }

    async fn withstands(&self, attack: impl Future<Output = ()>) {
        let over = Cell::new(false);
        let mut rounds = 0;
        let meanwhile = async {
            while !over.get() {
                self.serves_the_honest().await;
                rounds += 1;
            }
        };
        tokio::join!(meanwhile, async { (attack.await, over.set(true)) });
        self.serves_the_honest().await;
        if cfg!(target_os = "linux") {
            let peak = self.muster.megabytes("VmHWM");
            println!("{rounds} honest rounds meanwhile; {peak} MB at most");
            assert!(peak < MEMORY_CAP_MB, "it took {peak} MB");
        }
    }

    /// A new repo that muster hears of, and whose download is as `archive` makes it.
    fn offer(&self, name: &str, archive: impl FnOnce(&Repo) -> Reply) -> String {
        let did = self.honest.account(name);
        let (event, reply) = self
            .honest
            .repo(&did, |repo| (repo.put("io.atcr.hold/team", json!({})), archive(repo)));
        self.honest.reply(&format!("getRepo?did={did}"), reply);
        self.hostile.emit(event);
        did
    }
}

fn nested(depth: usize) -> Ipld {
    (0..depth).fold(Ipld::Null, |inner, _| Ipld::List(vec![inner]))
}

/// A signed archive of tree nodes, each made from the CID of the one before. The last is the root.
fn tree(repo: &Repo, nodes: usize, node: impl Fn(usize, Ipld) -> Ipld) -> Reply {
    let mut blocks = Vec::<(_, Vec<u8>)>::new();
    for n in 0..nodes {
        let bytes = cbor(&node(n, blocks.last().map_or(Ipld::Null, |(cid, _)| Ipld::Link(*cid))));
        blocks.push((cid_of(&bytes), bytes));
    }

    let data = blocks.last().unwrap().0;
    let unsigned = Event::new(
        "",
        ipld!({"did": repo.did.clone(), "rev": repo.rev(), "data": data, "prev": null, "version": 3}),
    );
    let signature = repo.key.sign(&cbor(&unsigned.body));
    let commit = cbor(&unsigned.with("sig", signature).body);
    blocks.push((cid_of(&commit), commit));
    Reply::Body(car(blocks.last().unwrap().0, &blocks).into())
}

/// Tree entries for crew records on one layer, in order, each with `below` to its right.
fn entries(layer: u32, count: usize, below: &Ipld) -> Vec<Ipld> {
    let on_layer = |key: &String| {
        u32::from_be_bytes(*Sha256::digest(key).first_chunk().unwrap()).leading_zeros() / 2 == layer
    };
    let keys = (0..).map(|n| format!("{CREW}/{n:09}")).filter(on_layer).take(count);
    keys.map(|key| ipld!({"p": 0, "k": key.into_bytes(), "v": cid_of(b""), "t": below.clone()}))
        .collect()
}

/// An archive with one block, which is not its root.
fn archive_of(block: Vec<u8>) -> Vec<u8> {
    car(cid_of(b""), &[(cid_of(&block), block)])
}

async fn oversized_frames_end_their_connection(siege: &Siege) {
    let Siege { hostile, muster, alice, .. } = siege;
    let padded = |padding| Event::identity(alice).with("seq", 0).with("x", padding).encode();
    for (count, junk) in (1..).zip([padded(Ipld::Bytes(vec![0; 5 << 20])), padded(nested(257))]) {
        hostile.interject(junk);
        muster.reaches("source_reconnects", count).await;
        muster.ready().await;
    }
}

async fn malformed_repos_are_not_read(siege: &Siege) {
    let Siege { muster, alice, .. } = siege;
    let deep = siege
        .offer("deep.test", |repo| tree(repo, 50_000, |_, below| ipld!({"l": below, "e": []})));
    let wide = siege.offer("wide.test", |repo| {
        tree(repo, 1, |_, _| ipld!({"l": null, "e": entries(0, 1_025, &Ipld::Null)}))
    });

    // Walked as if it were a tree, it would have 20 to the power of four leaves.
    let shared = siege.offer("shared.test", |repo| {
        tree(repo, 5, |layer, below| ipld!({"e": entries(layer as u32, 19, &below), "l": below}))
    });
    let large =
        siege.offer("large.test", |_| Reply::Body(archive_of(vec![0; (4 << 20) + 1]).into()));

    // Only a false hash can close a cycle.
    let cyclic = siege.offer("cyclic.test", |_| {
        Reply::Body(
            car(cid_of(b""), &[(cid_of(b""), cbor(&ipld!({"l": cid_of(b""), "e": []})))]).into(),
        )
    });
    for (did, cause) in [
        (deep, "below the leaves"),
        (wide, "over 1,024 keys"),
        (shared, "outside its subtree"),
        (large, "unreadable archive"),
        (cyclic, "does not match its hash"),
    ] {
        let said =
            |output: String| output.lines().any(|line| line.contains(&did) && line.contains(cause));
        until(async || said(muster.output()).then_some(()).ok_or(format!("{did}: no {cause:?}")))
            .await;
        assert!(muster.reason(&team(&did), alice).await.starts_with("unknown-hold"));
    }
}

async fn an_endless_repo_is_over_the_limit(siege: &Siege) {
    let Siege { muster, alice, .. } = siege;
    let header = car(cid_of(b""), &[]);
    let whole = archive_of(vec![0; 60_000]);
    let endless = siege.offer("endless.test", |_| {
        Reply::Endless(header.clone().into(), whole[header.len()..].to_vec().into())
    });
    until(async || {
        muster
            .reason(&team(&endless), alice)
            .await
            .starts_with("over-limit")
            .then_some(())
            .ok_or("not over".into())
    })
    .await;
}

async fn an_endless_document_leaves_its_account_uncertain(siege: &Siege) {
    let Siege { honest, muster, .. } = siege;
    let talker = honest.account("talker.test");
    honest.reply(&format!("/{talker}"), Reply::Endless("[".into(), vec![b' '; 60_000].into()));
    assert_eq!(muster.reason(&team(&siege.owner), &talker).await, "uncertain?");
}

#[tokio::test]
async fn frames_and_repos_past_a_limit_are_refused() {
    let siege = Siege::new().await;
    let attack = async {
        oversized_frames_end_their_connection(&siege).await;
        malformed_repos_are_not_read(&siege).await;
        an_endless_repo_is_over_the_limit(&siege).await;
        an_endless_document_leaves_its_account_uncertain(&siege).await;
    };
    siege.withstands(attack).await;
}

#[tokio::test]
async fn costly_rules_deny_in_their_own_hold_alone() {
    let siege = Siege::new().await;
    let Siege { honest, muster, alice, .. } = &siege;
    let regexes = |count: usize| Vec::from_iter((0..count).map(|n| format!("regex:(.*a){{9}}{n}")));
    let attack = async {
        let deep_bar = serde_json::to_value(nested(257)).unwrap();
        for (name, collection, record, expected) in [
            ("most.test", BARRED, json!({"memberPattern": regexes(999)}), "pattern"),
            ("more.test", BARRED, json!({"memberPattern": regexes(1_000)}), "over-limit"),
            ("large.test", BARRED, rule("regex:(a{50}){50}"), "uncertain?"),
            ("deep.test", BARRED, json!({"member": "did:key:z", "x": deep_bar}), "uncertain?"),
        ] {
            let (owner, hold) = honest.owner(name, &["*"]);
            honest.put(&owner, collection, "a", record);
            muster.becomes(&hold, alice, expected).await;
        }
    };
    siege.withstands(attack).await;
}

#[tokio::test]
async fn slow_and_oversized_requests_hold_up_nobody() {
    let siege = Siege::new().await;
    let muster = &siege.muster;
    let mut slow = Vec::new();
    for url in [&muster.url, &siege.hold_url].into_iter().cycle().take(200) {
        let mut socket =
            tokio::net::TcpStream::connect(url.trim_start_matches("http://")).await.unwrap();
        let start = "POST /xrpc/io.atcr.acl.checkMany HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4000000\r\n";
        socket
            .write_all([start, ["", "\r\n{"][slow.len() / 2 % 2]].concat().as_bytes())
            .await
            .unwrap();
        slow.push(socket);
    }

    let attack = async {
        let many = || muster.post("/xrpc/io.atcr.acl.checkMany");
        for (request, cause) in [
            (
                muster.get(&format!("/xrpc/io.atcr.acl.check?hold={}", "a".repeat(16 << 10))),
                "over 16384 bytes",
            ),
            (many().body(vec![b' '; (4 << 20) + 1]), "over 4 MiB"),
            (many().body(format!(r#"{{"checks":{}"#, "[".repeat(100_000))), "recursion limit"),
            (
                many().json(&json!({"checks": vec![json!({"hold": siege.owner}); 1_001]})),
                "over 1000 items",
            ),
        ] {
            let (status, body) = read(request).await;
            assert!(status == 400 && body["message"].as_str().unwrap().contains(cause), "{body}");
        }
        assert_eq!(siege.call(INITIATE, "a".repeat(4_097), json!({})).await.0, 401);
    };
    siege.withstands(attack).await;
}

#[tokio::test]
async fn a_flood_of_identity_events_looks_up_no_stranger() {
    let siege = Siege::new().await;
    let size = flood_size();
    let Siege { honest, hostile, muster, alice, .. } = &siege;
    let attack = async {
        for n in 0..size {
            hostile.emit(Event::identity(&format!("did:plc:stranger{n:a>16}")));
            hostile.emit(Event::identity(alice));
            tokio::task::yield_now().await;
        }
        muster.reaches(r#"outcome="identity""#, 2 * size as u64).await;
    };
    siege.withstands(attack).await;
    assert_eq!((honest.requests("stranger"), muster.metric("muster_accounts").await), (0, 2));
}

#[tokio::test]
async fn tokens_from_unknown_dids_are_refused_and_leave_nothing_behind() {
    let siege = Siege::new().await;
    let size = flood_size();
    let genuine = siege.honest.token(&siege.alice, "did:web:hold.test", INITIATE);
    let [header, _, signature] = Vec::from_iter(genuine.split('.'))[..] else { unreachable!() };
    let caller = async |first: usize| {
        for n in (first..size).step_by(32) {
            let expiry = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 60;
            let claims = json!({"iss": format!("did:plc:stranger{n:a>16}"), "aud": "did:web:hold.test", "exp": expiry});
            let claims = data_encoding::BASE64URL_NOPAD.encode(claims.to_string().as_bytes());
            assert_eq!(
                siege.call(INITIATE, format!("{header}.{claims}.{signature}"), json!({})).await.0,
                401
            );
        }
    };
    siege
        .withstands(async { drop(futures_util::future::join_all((0..32).map(caller)).await) })
        .await;
    assert_eq!(siege.muster.metric("muster_accounts").await, 2);
}
