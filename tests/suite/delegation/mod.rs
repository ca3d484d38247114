//! UCAN delegation, with service tokens from the reference PDS.

mod guards;
mod stories;

use std::process::Command;

use data_encoding::BASE64URL_NOPAD;
use ipld_core::{ipld, ipld::Ipld};
use serde_json::{Value, json};

use crate::{actor::Ship, cli::run, support::*};

const REQUEST: &str = "io.atcr.hold.requestDelegation";
const REVOKE: &str = "io.atcr.hold.revokeDelegation";
const BEGIN: &str = "io.atcr.hold.initiateUpload";

fn now() -> i64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

/// Makes tokens without the product's code, and so also those that its commands would refuse to.
#[derive(Clone)]
pub struct Hand {
    key: Key,
    pub did: String,
}

pub type Token = Vec<u8>;

pub fn container(tokens: &[&Token]) -> String {
    let tokens = Vec::from_iter(tokens.iter().map(|token| Ipld::Bytes(token.to_vec())));
    format!("C{}", BASE64URL_NOPAD.encode(&cbor(&ipld!({"ctn-v1": tokens}))))
}

pub fn tokens(container: &str) -> Vec<Token> {
    let bytes = BASE64URL_NOPAD.decode(&container.trim().as_bytes()[1..]).unwrap();
    let all: Ipld = serde_ipld_dagcbor::from_slice(&bytes).unwrap();
    all.iter().filter_map(|part| part.clone().try_into().ok()).collect()
}

impl Hand {
    pub fn new(seed: &str) -> Self {
        let key = Key::p256(seed);
        Self { did: format!("did:key:{}", key.multikey()), key }
    }

    /// `more` goes over the usual fields.
    fn sign(&self, kind: &str, usual: Ipld, more: Ipld) -> Token {
        let mut payload = Event::new("", usual)
            .with("iss", &*self.did)
            .with("nonce", fastrand::u64(..).to_be_bytes().to_vec())
            .body;
        payload.extend(Event::new("", more).body);
        let curve: [u8; 2] =
            if matches!(self.key, Key::P256(_)) { [0x80, 0x24] } else { [0xe7, 0x01] };
        let header = [&[0x34, 1, 0xec, 1], &curve[..], &[0x12, 0x71]].concat();
        let signed = Ipld::Map(
            [("h".into(), header.into()), (format!("ucan/{kind}@1.0.0"), payload.into())].into(),
        );
        cbor(&ipld!([self.key.sign(&cbor(&signed)), signed]))
    }

    pub fn delegate(&self, hold: &str, to: &str, more: Ipld) -> Token {
        self.sign(
            "dlg",
            ipld!({"aud": to, "sub": hold, "cmd": "/hold/blob", "pol": [], "exp": null}),
            more,
        )
    }

    /// By default, to begin an upload.
    fn invocation(&self, hold: &str, chain: &[&Token], more: Ipld) -> Token {
        let proofs = Vec::from_iter(chain.iter().map(|token| Ipld::Link(cid_of(token))));
        self.sign("inv", ipld!({"sub": hold, "cmd": "/hold/blob/write", "args": {"method": BEGIN}, "prf": proofs, "exp": now() + 300}), more)
    }

    pub fn invoke(&self, hold: &str, chain: &[&Token], more: Ipld) -> String {
        container(&[chain, &[&self.invocation(hold, chain, more)]].concat())
    }
}

impl Ship {
    pub async fn with(&self, credential: &str, method: &str, input: &Value) -> (u16, Value) {
        read(self.post(method).bearer_auth(credential).json(input)).await
    }

    async fn as_account(&self, who: &Account, method: &str, input: Value) -> (u16, Value) {
        self.with(&self.net.token(who, &self.did, method).await, method, &input).await
    }

    async fn root(&self, from: &Account, to: &Hand, mut input: Value) -> Token {
        input["audience"] = to.did.clone().into();
        let (status, answer) = self.as_account(from, REQUEST, input).await;
        assert_eq!(status, 200, "{answer}");
        tokens(answer["container"].as_str().unwrap()).remove(0)
    }

    async fn begins(&self, credential: &str) -> Outcome {
        outcome(self.with(credential, BEGIN, &json!({"digest": "x"})).await)
    }

    pub async fn member(&self, handle: &str, role: &str) -> Account {
        let account = self.net.account(handle).await;
        self.owner_sets(CREW, handle, json!({"member": account.did, "role": role})).await;
        account
    }
}

#[tokio::test]
async fn iso_ucan_and_muster_take_each_others_tokens() {
    let ship = Ship::launch(&[]).await;
    let alice = ship.member("alice.test", "write").await;
    let folder = tempfile::tempdir().unwrap();
    let mut script = Command::new("node");
    script.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/ucan.mjs")).current_dir(&folder);
    script.args([
        env!("CARGO_BIN_EXE_muster"),
        &ship.url,
        &ship.did,
        &ship.net.token(&alice, &ship.did, REQUEST).await,
    ]);
    let (code, out, error) = run(&mut script).await;
    assert_eq!((code, out.trim()), (0, "agreed"), "{error}");
}
