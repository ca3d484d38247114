//! atproto's interop files, read from the folder that `TEST_VECTORS` names.

use std::{io::Write, path::PathBuf};

use data_encoding::BASE64_NOPAD;
use serde_json::Value;

use crate::proto::{block::*, key::PublicKey, *};

fn atproto_vector(name: &str) -> Option<String> {
    vector(&format!("atproto/{name}"))
}

/// The path of a file or a folder among the vectors. `None` when no folder is named.
fn vector_path(name: &str) -> Option<PathBuf> {
    let Some(folder) = std::env::var_os("TEST_VECTORS") else {
        // Written past the test runner's capture, so that a skip is seen.
        writeln!(std::io::stderr(), "skipped {name}: TEST_VECTORS is not set").unwrap();
        return None;
    };
    Some(PathBuf::from(folder).join(name))
}

/// The text of a file in the folder. Once a folder is named, a missing file fails.
pub fn vector(name: &str) -> Option<String> {
    let path = vector_path(name)?;
    Some(std::fs::read_to_string(&path).unwrap_or_else(|e| panic!("{}: {e}", path.display())))
}

/// The files in one of the folder's subfolders. Once a folder is named, there must be some.
pub fn vector_folder(name: &str) -> Vec<PathBuf> {
    let Some(path) = vector_path(name) else { return Vec::new() };
    let files = Vec::from_iter(std::fs::read_dir(path).unwrap().map(|file| file.unwrap().path()));
    assert!(!files.is_empty(), "{name}");
    files
}

/// The cases in one of atproto's JSON files.
fn cases(name: &str) -> Vec<Value> {
    let Some(text) = atproto_vector(name) else { return Vec::new() };
    let cases: Vec<Value> = serde_json::from_str(&text).unwrap();
    assert!(!cases.is_empty(), "{name}");
    cases
}

/// The lines of one of atproto's text files, without comments.
fn lines(name: &str) -> Vec<String> {
    let Some(text) = atproto_vector(name) else { return Vec::new() };
    let lines: Vec<_> =
        text.lines().filter(|l| !l.is_empty() && !l.starts_with('#')).map(String::from).collect();
    assert!(!lines.is_empty(), "{name}");
    lines
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn base64(value: &Value) -> Vec<u8> {
    BASE64_NOPAD.decode(text(value).as_bytes()).unwrap()
}

#[test]
fn syntax() {
    fn parses<T: std::str::FromStr>(text: &str) -> bool {
        text.parse::<T>().is_ok()
    }
    for (kind, accepts) in [
        ("atidentifier", parses::<DidOrHandle> as fn(&str) -> bool),
        ("aturi", parses::<AtUri>),
        ("cid", data::is_cid_syntax),
        ("datetime", parses::<Timestamp>),
        ("did", parses::<Did>),
        ("handle", parses::<Handle>),
        ("nsid", syntax::is_nsid),
        ("recordkey", syntax::is_record_key),
        ("tid", parses::<Tid>),
    ] {
        for (list, valid) in [("valid", true), ("invalid", false)] {
            for line in lines(&format!("syntax/{kind}_syntax_{list}.txt")) {
                assert_eq!(accepts(&line), valid, "{kind} {line:?}");
            }
        }
    }
    for line in lines("syntax/datetime_parse_invalid.txt") {
        assert!(!parses::<Timestamp>(&line), "{line}");
    }
}

#[test]
fn signatures() {
    for case in cases("crypto/signature-fixtures.json") {
        let key: PublicKey = text(&case["publicKeyDid"]).parse().unwrap();
        let legacy =
            PublicKey::from_method(text(&case["didDocSuite"]), text(&case["publicKeyMultibase"]));
        assert_eq!(legacy.as_ref(), Some(&key));
        let valid =
            key.verifies(&base64(&case["messageBase64"]), &base64(&case["signatureBase64"]));
        assert_eq!(valid, case["validSignature"], "{}", case["comment"]);
    }
}

#[test]
fn k256_did_keys() {
    for case in cases("crypto/w3c_didkey_K256.json") {
        let secret = data_encoding::HEXLOWER.decode(text(&case["privateKeyBytesHex"]).as_bytes());
        let secret = secp256k1::SecretKey::from_secret_bytes(secret.unwrap().try_into().unwrap());
        let key = PublicKey::K256(secp256k1::PublicKey::from_secret_key(&secret.unwrap()));
        assert_eq!(key.to_string(), text(&case["publicDidKey"]));
    }
}

#[test]
fn p256_did_keys() {
    for case in cases("crypto/w3c_didkey_P256.json") {
        let secret = bs58::decode(text(&case["privateKeyBytesBase58"])).into_vec().unwrap();
        let point = p256::ecdsa::SigningKey::from_slice(&secret)
            .unwrap()
            .verifying_key()
            .to_sec1_point(false);
        let key = PublicKey::P256(point.as_bytes().try_into().unwrap());
        assert_eq!(key.to_string(), text(&case["publicDidKey"]));
    }
}

#[test]
fn tree_heights() {
    for case in cases("mst/key_heights.json") {
        assert_eq!(mst::height(text(&case["key"]).as_bytes()), case["height"], "{case}");
    }
    for key in lines("mst/example_keys.txt") {
        // The second character of each key is its height.
        assert_eq!(mst::height(key.as_bytes()).to_string(), key[1..2], "{key}");
    }
}

#[test]
fn tree_prefixes() {
    for case in cases("mst/common_prefix.json") {
        let shared =
            mst::shared_prefix(text(&case["left"]).as_bytes(), text(&case["right"]).as_bytes());
        assert_eq!(shared, case["len"], "{case}");
    }
}

#[test]
fn commit_proofs() {
    for case in cases("firehose/commit-proof-fixtures.json") {
        let list =
            |field: &str| case[field].as_array().unwrap().iter().map(text).collect::<Vec<_>>();
        let cid = |field: &str| text(&case[field]).parse::<Cid>().unwrap();
        let leaf = cid("leafValue");
        let (before, _) = mst::tests::build(list("keys").into_iter().map(|key| (key, leaf)));
        assert_eq!(before, cid("rootBeforeCommit"), "{}", case["comment"]);

        let kept =
            [list("keys"), list("adds")].concat().into_iter().filter(|k| !list("dels").contains(k));
        let (after, mut blocks) = mst::tests::build(kept.map(|key| (key, leaf)));
        assert_eq!(after, cid("rootAfterCommit"), "{}", case["comment"]);

        blocks.retain(|cid, _| list("blocksInProof").contains(&cid.to_string().as_str()));

        let mut tree = mst::TreeEditor::open(&blocks, after).unwrap();
        for key in list("dels") {
            assert_eq!(tree.set(key.as_bytes(), Some(leaf)).unwrap(), None);
        }
        for key in list("adds") {
            assert_eq!(tree.set(key.as_bytes(), None).unwrap(), Some(leaf));
        }
        assert_eq!(tree.finish(&mut |_, _| ()).unwrap(), before, "{}", case["comment"]);
    }
}

#[test]
fn data_model() {
    for case in cases("data-model/data-model-fixtures.json") {
        let bytes = base64(&case["cbor_base64"]);
        let object = data::from_json(case["json"].clone()).unwrap();
        assert_eq!(serde_ipld_dagcbor::to_vec(&object).unwrap(), bytes);
        assert_eq!(cid_of(&bytes).to_string(), text(&case["cid"]));
        assert_eq!(data::to_json(&data::Ipld::Map(data::from_cbor(&bytes).unwrap())), case["json"]);
    }
}

#[test]
fn data_model_validity() {
    for (list, valid) in [("valid", true), ("invalid", false)] {
        for case in cases(&format!("data-model/data-model-{list}.json")) {
            assert_eq!(data::from_json(case["json"].clone()).is_ok(), valid, "{}", case["note"]);
        }
    }
}
