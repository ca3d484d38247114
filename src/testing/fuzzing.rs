//! The seeds of the fuzz targets, and a short run of each. `scripts/fuzz` does the long one.

use std::path::Path;

use serde_json::{Value, json};

use super::{
    fuzz_targets::{OWNER, SUBJECT, TARGETS},
    simulator::repo::{Event, Repo, car, cbor},
};
use crate::{
    acl::{BARRED, CREW},
    audit::{AuditExport, ExportRequest, TrailName},
    node::{Node, NodeOptions},
    proto::{Timestamp, block::sha256, key::SigningKey},
    query::HistoryPoint,
    spaces::format::archive::tests::archive,
    ucan::{CommandCall, Delegation, KeyType, UcanContainer, UcanPolicy, UcanSigner, UcanWallet},
};

/// Records of each kind that muster reads, and a DID document.
fn records() -> Vec<Value> {
    let hold = format!("at://{OWNER}/io.atcr.hold/team");
    vec![
        json!({"hold": hold, "member": SUBJECT, "role": "write", "expiresAt": "2100-01-31T12:00:00+01:00"}),
        json!({"hold": "at://owner.test/io.atcr.hold/team", "memberPattern": ["*.example.com", "!regex:b.*"], "permissions": ["blob:write"]}),
        json!({"space": format!("at:space/{OWNER}/a.b.c/k"), "hold": hold, "deniedApps": ["https://a.test/c.json"]}),
        json!({"owner": SUBJECT, "public": true, "deep": [[{"$type": "x", "n": -1}]]}),
        Repo::new(OWNER, Some("owner.test"), "https://pds.test").document(),
    ]
}

/// A few commits, and the tree after them.
fn history() -> (Vec<Event>, Vec<u8>) {
    let mut repo = Repo::new(OWNER, None, "");
    let records = records();
    let put = |n: usize| (format!("{CREW}/{n}"), Some(records[n % 2].clone()));
    let events = vec![
        repo.commit((0..12).map(put)),
        repo.put(&format!("{BARRED}/a"), json!({"member": SUBJECT})),
        repo.commit([(format!("{CREW}/3"), None), (format!("{CREW}/5"), Some(json!({}))), put(20)]),
        Event::identity(OWNER),
        Event::account(OWNER, Some("takendown")),
    ];

    // Only the tree's nodes are kept, and the last of them is its root.
    let mut blocks = repo.export().1;
    blocks.retain(|(_, bytes)| bytes.starts_with(b"\xa2\x61e"));
    (events, car(blocks.last().unwrap().0, &blocks))
}

/// An export of each entry of the demo's log, and an export of its decisions.
async fn exports() -> Vec<Vec<u8>> {
    let data = tempfile::tempdir().unwrap();
    let recording = include_bytes!("../../replay-fixtures/demo.jsonl");
    let (node, mut replay) =
        Node::replay(data.path(), &recording[..], NodeOptions::default()).await.unwrap();
    while replay.step(None).await.unwrap() {}

    let mut exports = Vec::new();
    let last = node.store.view().seq;
    let each_entry = (1..=last).map(|seq| (TrailName::Changes, Some(HistoryPoint::Seq(seq))));
    for (trail, at) in each_entry.chain([(TrailName::Decisions, None)]) {
        let export = AuditExport::new(
            &node.query,
            node.store.clone(),
            ExportRequest {
                trail,
                format: Default::default(),
                filter: Default::default(),
                call: Default::default(),
                since: at,
                until: at,
            },
        );
        let mut bytes = Vec::new();
        export.await.unwrap().write(&mut bytes).unwrap();
        exports.push(bytes);
    }
    exports
}

/// A policy statement that uses most operators.
fn statement() -> Value {
    json!([
        "or",
        [
            ["any", ".to[:-1]", ["like", ".", "a\\**"]],
            ["all", ".to[1][]?", ["<=", ".", 2]],
            ["not", ["!=", ".[\"n\"]", null]]
        ]
    ])
}

/// One chain and its invocation: raw, as text, and with gzip.
fn ucans() -> Vec<Vec<u8>> {
    let owner = UcanSigner::of_account(
        OWNER.parse().unwrap(),
        SigningKey::from_bytes(&sha256(OWNER.as_bytes())).unwrap(),
    );
    let [first, second, key] =
        KeyType::ALL.map(|kind| UcanSigner::parse(&kind.generate().unwrap()).unwrap());
    let link = |(from, to): (&UcanSigner, &UcanSigner)| {
        Delegation {
            audience: to.did.clone(),
            subject: (from.did != second.did).then(|| owner.did.clone()),
            command: "/hold/blob".parse().unwrap(),
            policy: UcanPolicy::from_json(&statement()).unwrap(),
            expires: None,
            not_before: Some(Timestamp::default()),
            meta: Some([("a".into(), 1.into())].into()),
        }
        .sign(from)
        .unwrap()
    };

    let delegations = [(&owner, &first), (&first, &second), (&second, &key)].map(link).into();
    let wallet =
        UcanWallet { key, held: UcanContainer { delegations, ..UcanContainer::default() } };
    let [plain, packed] = [1, 9].map(|count| {
        wallet
            .invoke(
                &owner.did,
                vec![CommandCall { command: "/hold/blob/read", args: Default::default() }; count],
                Timestamp::from_seconds(4_000_000_000),
            )
            .unwrap()
    });

    let raw = |form: &[u8], text: &str| {
        [form, &data_encoding::BASE64URL_NOPAD.decode(&text.as_bytes()[1..]).unwrap()].concat()
    };
    vec![raw(b"@", &plain), raw(b"M", &packed), plain.into()]
}

/// A signed token's header, claims and signature, on three lines and not encoded.
fn token() -> Vec<u8> {
    let header = json!({"alg": "ES256K", "typ": "JWT", "kid": "#atproto"});
    let claims = json!({"iss": OWNER, "aud": SUBJECT, "exp": 4_000_000_060u64, "nbf": 1, "lxm": "a.b.c", "jti": "1"});
    let parts = [header, claims].map(|part| part.to_string());

    let encoded = parts.clone().map(|part| data_encoding::BASE64URL_NOPAD.encode(part.as_bytes()));
    let signature = Repo::new(OWNER, None, "").key.sign(encoded.join(".").as_bytes());
    [parts[0].as_bytes(), parts[1].as_bytes(), &signature].join(&b'\n')
}

/// Inputs that `target` must accept.
async fn seeds(target: &str) -> Vec<Vec<u8>> {
    match target {
        "frames" => history().0.into_iter().map(|event| event.with("seq", 1).encode()).collect(),
        "trees" => vec![history().1],
        "records" => records().iter().map(cbor).collect(),
        "patterns" => [
            "*",
            "*.example.com\n!b*",
            "a.*\n*.ex*le.*",
            r"regex:(a|bot\d{1,3})\.[a-z.]+",
            "!pds:https://pds.test",
        ]
        .map(|entries| format!("a.example.com\n{entries}").into())
        .into(),
        "tokens" => vec![token()],
        "ucans" => ucans(),
        "archives" => {
            let records = records().iter().map(cbor).collect::<Vec<_>>();
            vec![
                archive(&[]),
                archive(&[("a.b.c/a", &records[0]), ("io.atcr.hold.crew/b", &records[1])]),
            ]
        }
        "policies" => {
            vec![json!([statement(), {"to": ["a*b", {"k": 1.5}], "n": 2}]).to_string().into()]
        }
        _ => exports().await,
    }
}

/// With `FUZZ_CORPUS` set to a folder, it also writes the seeds there.
#[tokio::test]
async fn each_target_takes_its_seeds_and_survives_changes_to_them() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (name, target) in TARGETS {
        let seeds = seeds(name).await;
        for (number, seed) in seeds.iter().enumerate() {
            assert!(target(seed), "{name} refuses seed {number}");
            if let Some(corpus) = std::env::var_os("FUZZ_CORPUS") {
                let folder = Path::new(&corpus).join(name);
                std::fs::create_dir_all(&folder).unwrap();
                std::fs::write(folder.join(format!("seed-{number}")), seed).unwrap();
            }
        }

        for _ in 0..300 {
            let mut input = seeds[rng.usize(..seeds.len())].clone();
            let at = rng.usize(..input.len());
            input[at] = rng.u8(..);
            target(&input);
        }
    }
}
