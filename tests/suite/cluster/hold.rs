//! One hold on three nodes, with the reference PDS and a real S3 server.

use std::{fs, path::Path, process::Command};

use data_encoding::HEXLOWER;
use futures_util::future::join_all;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::same_head;
use crate::{
    cli::{fails_with, run},
    delegation::{Hand, tokens},
    support::*,
};

const KEY: &str = "5a1b2c3d4e5f60718293a4b5c6d7e8f95a1b2c3d4e5f60718293a4b5c6d7e8f9";

/// Three nodes that keep one hold, and the servers that they use.
struct Fleet {
    net: Testnet,
    nats: Nats,
    nodes: Vec<Muster>,
    /// Each node's public side. The first is the hold's own URL.
    urls: Vec<String>,
    did: String,
    owner: Account,
    folder: tempfile::TempDir,
}

impl Fleet {
    /// The nodes start together, and so race to begin the repo.
    async fn launch() -> Self {
        let (net, nats) = tokio::join!(Testnet::start(&["--s3"]), Nats::start(1));
        let ports = [(); 3].map(|()| free_port());
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("key"), format!("{KEY}\r\n")).unwrap();
        let owner = net.account("skipper.test").await;
        let did = format!("did:web:localhost%3A{}", ports[0]);
        let urls = ports.map(|port| format!("http://localhost:{port}")).into();

        let mut fleet = Self { net, nats, nodes: Vec::new(), urls, did, owner, folder };
        fleet.nodes =
            join_all(ports.map(|port| Muster::serve(fleet.flags(port, "key"), &[]))).await;
        fleet
    }

    fn flags(&self, port: u16, key: &str) -> Vec<String> {
        let ours = vec![
            format!("--hold-listen=127.0.0.1:{port}"),
            format!("--hold-url={}", self.urls[0]),
            format!("--hold-owner={}", self.owner.did),
            "--hold-allow-all-crew".into(),
            format!("--hold-key-file={}", self.folder.path().join(key).display()),
        ];
        [self.net.flags(), self.net.bucket(), self.nats.flags(), ours].concat()
    }

    async fn post(&self, node: usize, token: &str, method: &str, input: &Value) -> (u16, Value) {
        read(
            client()
                .post(format!("{}/xrpc/{method}", self.urls[node]))
                .bearer_auth(token)
                .json(input),
        )
        .await
    }

    async fn write(&self, node: usize, method: &str, mut input: Value) -> (u16, Value) {
        let method = format!("com.atproto.repo.{method}");
        input["repo"] = self.did.clone().into();
        self.post(node, &self.net.token(&self.owner, &self.did, &method).await, &method, &input)
            .await
    }

    async fn begin_upload(&self, node: usize, credential: &str) -> (u16, Value) {
        self.post(node, credential, "io.atcr.hold.initiateUpload", &json!({"digest": "temp"})).await
    }

    async fn get(&self, node: usize, path: &str) -> Value {
        let request = client().get(format!("{}/{path}", self.urls[node]));
        read(request.query(&[("did", &self.did), ("repo", &self.did)])).await.1
    }

    /// The paths of its records, once the reference libraries have accepted its repo and stream.
    async fn verified(&self) -> Vec<String> {
        let tests = concat!(env!("CARGO_MANIFEST_DIR"), "/tests");
        let mut script = Command::new(format!("{tests}/testnet/testnet"));
        script.args(["--run", &format!("{tests}/hold-repo.mjs"), &self.urls[0], &self.did]);
        let (code, out, error) = run(&mut script).await;
        assert_eq!(code, 0, "{error}");
        serde_json::from_str::<serde_json::Map<_, _>>(&out).unwrap().keys().cloned().collect()
    }
}

fn has(folder: &Path, secret: &[u8]) -> bool {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).any(|path| {
        if path.is_dir() {
            has(&path, secret)
        } else {
            fs::read(path).unwrap_or_default().windows(secret.len()).any(|part| part == secret)
        }
    })
}

/// The input of a `createRecord` that grants access to the `n`th key.
fn create(n: usize) -> Value {
    json!({"collection": CREW, "record": rule(&format!("did:key:z{n}"))})
}

/// Starts a node on an empty folder, which must stop with the `expected` error.
async fn refuses(flags: &[String], expected: &str) {
    let data = tempfile::tempdir().unwrap();
    fails_with(serving(data.path(), flags).arg("--log=error"), expected).await
}

#[tokio::test]
async fn the_holds_repo_and_single_use_tokens_work_through_every_node() {
    let mut fleet = Fleet::launch().await;
    let alice = fleet.net.account("alice.test").await;
    let alices_token = fleet.net.token(&alice, &fleet.did, "com.atproto.repo.getRecord").await;

    all_nodes_take_writes_at_once(&fleet).await;
    a_token_for_a_write_is_used_once_among_all_nodes(&fleet).await;
    an_account_signs_on_once_among_all_nodes(&fleet, &alices_token).await;
    a_large_write_is_in_force_when_it_is_answered(&fleet).await;
    all_nodes_serve_the_same_repo(&fleet).await;
    nats_has_the_records_but_not_the_key(&fleet);
    a_node_without_the_holds_key_is_refused(&fleet).await;
    a_new_node_rotates_the_key_and_closes_registration(&mut fleet, &alices_token).await;
    a_node_without_the_hold_is_refused_though_nobody_leads(&mut fleet).await;
}

async fn all_nodes_take_writes_at_once(fleet: &Fleet) {
    for answer in join_all((0..18).map(|n| fleet.write(n % 3, "createRecord", create(n)))).await {
        assert_eq!(outcome(answer), is(200, "ok"));
    }
}

async fn a_token_for_a_write_is_used_once_among_all_nodes(fleet: &Fleet) {
    let method = "com.atproto.repo.createRecord";
    let mut input = create(18);
    input["repo"] = fleet.did.clone().into();
    let token = fleet.net.token(&fleet.owner, &fleet.did, method).await;
    let uses = join_all([0, 1, 2].map(|node| fleet.post(node, &token, method, &input))).await;
    let mut statuses = Vec::from_iter(uses.iter().map(|(status, _)| *status));
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 401, 401]);
}

async fn an_account_signs_on_once_among_all_nodes(fleet: &Fleet, token: &str) {
    let none = json!({});
    let asks =
        join_all([0, 1, 2].map(|node| fleet.post(node, token, "io.atcr.hold.requestCrew", &none)))
            .await;
    assert_eq!(
        asks.iter().filter(|(_, answer)| answer["status"] == "created").count(),
        1,
        "{asks:?}"
    );
}

async fn a_large_write_is_in_force_when_it_is_answered(fleet: &Fleet) {
    for node in 0..3 {
        // The write is larger than a message, both on its way to the leader and in the stream.
        let bar = |n| json!({"$type": "com.atproto.repo.applyWrites#create", "collection": BARRED, "value": {"member": format!("did:key:b{node}"), "reason": format!("{n}").repeat(700_000)}});
        let (status, written) =
            fleet.write(node, "applyWrites", json!({"writes": [bar(1), bar(2)]})).await;
        assert_eq!(status, 200, "{written}");
        assert_eq!(
            fleet.nodes[node].verdict(&fleet.did, &format!("did:key:b{node}")).await,
            "barred"
        );
        let latest = fleet.get((node + 1) % 3, "xrpc/com.atproto.sync.getLatestCommit").await;
        assert_eq!(latest, written["commit"]);
    }
}

async fn all_nodes_serve_the_same_repo(fleet: &Fleet) {
    let records = fleet.verified().await;
    assert_eq!(records.len(), 1 + 19 + 1 + 6);
    let export = async |url: &String| {
        let request = client()
            .get(format!("{url}/xrpc/com.atproto.sync.getRepo"))
            .query(&[("did", &fleet.did)]);
        request.send().await.unwrap().bytes().await.unwrap()
    };
    assert!(
        join_all(fleet.urls.iter().map(export)).await.windows(2).all(|pair| pair[0] == pair[1])
    );
    same_head(&Vec::from_iter(&fleet.nodes)).await;
}

fn nats_has_the_records_but_not_the_key(fleet: &Fleet) {
    let folder = fleet.nats.folder();
    let key = HEXLOWER.decode(KEY.as_bytes()).unwrap();
    assert!(has(folder, b"did:key:z18") && !has(folder, KEY.as_bytes()) && !has(folder, &key));
}

async fn a_node_without_the_holds_key_is_refused(fleet: &Fleet) {
    fs::write(fleet.folder.path().join("new"), KEY.replace('5', "6")).unwrap();
    let flags = fleet.flags(free_port(), "new");
    refuses(&flags[..flags.len() - 1], "needs the same --hold-key-file on every node").await;
    refuses(&flags, "is not the key that signs the hold's repo").await;
    refuses(
        &[fleet.net.flags(), fleet.nats.flags()].concat(),
        "this node would keep no hold's repo",
    )
    .await;
}

async fn a_new_node_rotates_the_key_and_closes_registration(fleet: &mut Fleet, token: &str) {
    let port = free_port();
    let document = fleet.get(1, ".well-known/did.json").await;
    let flags = fleet.flags(port, "new");
    let closed = flags.into_iter().filter(|flag| flag != "--hold-allow-all-crew").collect();
    fleet.nodes.push(Muster::serve(closed, &["--rotate-hold-key"]).await);
    fleet.nodes[3].says("other sources, limits or hold settings").await;
    let refusal = fleet.post(1, token, "io.atcr.hold.requestCrew", &json!({})).await;
    assert_eq!(outcome(refusal), is(403, "RegistrationDisabled"));

    fleet.urls.push(format!("http://localhost:{port}"));
    let rotated = fleet.get(1, ".well-known/did.json").await;
    assert!(rotated != document && rotated == fleet.get(3, ".well-known/did.json").await);
    assert_eq!(fleet.write(1, "createRecord", create(19)).await.0, 500);
    assert_eq!(fleet.write(3, "createRecord", create(19)).await.0, 200);
}

async fn a_node_without_the_hold_is_refused_though_nobody_leads(fleet: &mut Fleet) {
    // With the lease free, there is no leader to tell a node that it lacks the hold.
    join_all(fleet.nodes.iter_mut().map(Muster::terminate)).await;
    let flags = [fleet.net.flags(), fleet.nats.flags()].concat();
    refuses(&flags, "this node would keep no hold's repo").await;
}

#[tokio::test]
async fn any_node_continues_an_upload_and_honours_a_key_when_the_leader_dies() {
    let mut fleet = Fleet::launch().await;
    let first = leader_among(&Vec::from_iter(&fleet.nodes)).await;
    let second = (first + 1) % 3;
    let third = (first + 2) % 3;
    let alice = fleet.net.account("alice.test").await;
    fleet
        .write(second, "createRecord", json!({"collection": CREW, "record": rule(&alice.did)}))
        .await;

    let made =
        fleet.nodes[third].call("/xrpc/io.atcr.acl.createKey", &json!({"did": alice.did})).await.1;
    let key = made["secret"].as_str().unwrap();
    let token = fleet.net.token(&alice, &fleet.did, "com.atproto.repo.getRecord").await;

    an_upload_outlives_its_leader(&mut fleet, first, key, &token).await;
    an_abort_reaches_another_node(&fleet, [second, third], key, &token).await;
    a_keys_revocation_reaches_another_node(&fleet, [second, third], key).await;
}

async fn an_upload_outlives_its_leader(fleet: &mut Fleet, first: usize, key: &str, token: &str) {
    let second = (first + 1) % 3;
    let third = (first + 2) % 3;
    let id = fleet.begin_upload(first, key).await.1["uploadId"].take();
    let blob = vec![7; (5 << 20) + 9];
    let digest = format!("sha256:{}", HEXLOWER.encode(&Sha256::digest(&blob)));
    let (one, two) = blob.split_at(5 << 20);
    let asked = json!({"uploadId": id, "partNumber": 1});
    let url =
        fleet.post(second, key, "io.atcr.hold.getPartUploadUrl", &asked).await.1["url"].take();
    let put = client().put(url.as_str().unwrap()).body(one.to_vec()).send().await.unwrap();
    let request = client()
        .post(format!("{}/xrpc/io.atcr.hold.uploadPart", fleet.urls[third]))
        .bearer_auth(token);
    let posted = read(
        request
            .header("x-upload-id", id.as_str().unwrap())
            .header("x-part-number", 2)
            .body(two.to_vec()),
    )
    .await
    .1;
    let parts = json!([{"partNumber": 1, "etag": put.headers()["etag"].to_str().unwrap()}, {"partNumber": 2, "etag": posted["etag"]}]);

    fleet.nodes[first].kill();
    leader_among(&[&fleet.nodes[second], &fleet.nodes[third]]).await;
    let input = json!({"uploadId": id, "digest": digest, "parts": parts});
    for nodes in [[second, third], [third, second]] {
        for answer in
            join_all(nodes.map(|node| fleet.post(node, key, "io.atcr.hold.completeUpload", &input)))
                .await
        {
            assert_eq!(outcome(answer), is(200, "ok"));
        }
    }

    let url = format!("{}/xrpc/com.atproto.sync.getBlob", fleet.urls[second]);
    let fetched =
        client().get(url).query(&[("did", &fleet.did), ("cid", &digest)]).bearer_auth(token).send();
    assert!(fetched.await.unwrap().bytes().await.unwrap() == blob);
}

async fn an_abort_reaches_another_node(
    fleet: &Fleet,
    [second, third]: [usize; 2],
    key: &str,
    token: &str,
) {
    let aborted =
        json!({"uploadId": fleet.begin_upload(second, token).await.1["uploadId"], "partNumber": 1});
    assert_eq!(fleet.nodes[second].metric("muster_uploads_open").await, 1);
    assert_eq!(fleet.post(third, key, "io.atcr.hold.abortUpload", &aborted).await.0, 200);
    let after = fleet.post(second, key, "io.atcr.hold.getPartUploadUrl", &aborted).await;
    assert_eq!(outcome(after), is(400, "InvalidUploadId"));
}

async fn a_keys_revocation_reaches_another_node(
    fleet: &Fleet,
    [second, third]: [usize; 2],
    key: &str,
) {
    assert_eq!(
        fleet.nodes[second].call("/xrpc/io.atcr.acl.revokeKey", &json!({"id": key})).await.0,
        200
    );

    fleet.nodes[third].ok("listKeys", &[]).await;
    assert_eq!(fleet.begin_upload(third, key).await.0, 401);
    assert!(!has(fleet.nats.folder(), key.as_bytes()));
}

#[tokio::test]
async fn a_delegation_works_through_any_node_and_its_revocation_reaches_all() {
    let fleet = Fleet::launch().await;
    let ci = Hand::new("ci");
    let call = async |node, method: &str, input: Value| {
        let method = format!("io.atcr.hold.{method}");
        fleet
            .post(node, &fleet.net.token(&fleet.owner, &fleet.did, &method).await, &method, &input)
            .await
    };

    let (_, given) =
        call(0, "requestDelegation", json!({"audience": ci.did, "command": "/hold"})).await;
    let root = tokens(given["container"].as_str().unwrap()).remove(0);
    let invocation = || ci.invoke(&fleet.did, &[&root], ipld_core::ipld!({}));
    let begin = async |node, token: String| {
        fleet.post(node, &token, "io.atcr.hold.initiateUpload", &json!({"digest": "x"})).await.0
    };
    let once = invocation();

    let mut statuses = join_all((0..3).map(|node| begin(node, once.clone()))).await;
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 401, 401]);
    assert_eq!(join_all((0..3).map(|node| begin(node, invocation()))).await, [200; 3]);
    assert_eq!(call(1, "revokeDelegation", json!({"cid": given["cid"]})).await.0, 200);
    assert_eq!(join_all((0..3).map(|node| begin(node, invocation()))).await, [401; 3]);
}
