//! Signed repos and their frames, built without the product's code: the tree is made afresh from
//! its sorted keys each time.

use std::{
    collections::BTreeMap,
    sync::OnceLock,
    time::{SystemTime, UNIX_EPOCH},
};

use ipld_core::{
    cid::{Cid, multihash::Multihash},
    ipld,
    ipld::Ipld,
};
use p256::ecdsa::signature::Signer;
use serde::Serialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub type Blocks = Vec<(Cid, Vec<u8>)>;

pub fn cbor(value: &impl Serialize) -> Vec<u8> {
    serde_ipld_dagcbor::to_vec(value).unwrap()
}

pub fn cid_of(bytes: &[u8]) -> Cid {
    Cid::new_v1(0x71, Multihash::wrap(0x12, &Sha256::digest(bytes)).unwrap())
}

fn block(value: &impl Serialize) -> (Cid, Vec<u8>) {
    let bytes = cbor(value);
    (cid_of(&bytes), bytes)
}

pub fn car(root: Cid, blocks: &[(Cid, Vec<u8>)]) -> Vec<u8> {
    let mut out = Vec::new();
    let header = cbor(&ipld!({"roots": [root], "version": 1}));
    for section in std::iter::once(header)
        .chain(blocks.iter().map(|(cid, bytes)| [&cid.to_bytes()[..], bytes].concat()))
    {
        let mut length = section.len();
        while length >= 0x80 {
            out.push(length as u8 | 0x80);
            length >>= 7;
        }

        out.push(length as u8);
        out.extend(section);
    }
    out
}

pub fn read_car(bytes: &[u8]) -> (Cid, Blocks) {
    use futures_util::{FutureExt, TryStreamExt};
    let reader = iroh_car::CarReader::new(bytes).now_or_never().unwrap().unwrap();
    (reader.header().roots()[0], reader.stream().try_collect().now_or_never().unwrap().unwrap())
}

#[derive(Clone)]
pub enum Key {
    K256(secp256k1::SecretKey),
    P256(p256::ecdsa::SigningKey),
}

impl Key {
    pub fn k256(seed: &str) -> Self {
        Self::K256(secp256k1::SecretKey::from_secret_bytes(Sha256::digest(seed).into()).unwrap())
    }

    pub fn p256(seed: &str) -> Self {
        Self::P256(p256::ecdsa::SigningKey::from_slice(&Sha256::digest(seed)).unwrap())
    }

    pub fn multikey(&self) -> String {
        let bytes = match self {
            Self::K256(key) => {
                [&[0xe7, 0x01], &secp256k1::PublicKey::from_secret_key(key).serialize()[..]]
                    .concat()
            }
            Self::P256(key) => {
                [&[0x80, 0x24], key.verifying_key().to_sec1_point(true).as_bytes()].concat()
            }
        };
        format!("z{}", bs58::encode(bytes).into_string())
    }

    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        match self {
            Self::K256(key) => key
                .sign_ecdsa(secp256k1::Message::from_digest(Sha256::digest(message).into()))
                .serialize_compact()
                .into(),
            Self::P256(key) => {
                Signer::<p256::ecdsa::Signature>::sign(key, message).normalize_s().to_vec()
            }
        }
    }
}

/// A firehose event, open to tampering.
#[derive(Clone, Debug)]
pub struct Event {
    pub kind: String,
    pub body: BTreeMap<String, Ipld>,
}

impl Event {
    pub fn new(kind: &str, body: Ipld) -> Self {
        let Ipld::Map(body) = body else { panic!("not a map") };
        Self { kind: kind.into(), body }
    }

    pub fn identity(did: &str) -> Self {
        Self::new("#identity", ipld!({"did": did}))
    }

    /// An `#account` event. With no status, the account is active.
    pub fn account(did: &str, status: Option<&str>) -> Self {
        let event = Self::new("#account", ipld!({"did": did, "active": status.is_none()}));
        status.into_iter().fold(event, |event, status| event.with("status", status))
    }

    pub fn with(mut self, field: &str, value: impl Into<Ipld>) -> Self {
        self.body.insert(field.into(), value.into());
        self
    }

    pub fn without(mut self, field: &str) -> Self {
        self.body.remove(field).unwrap();
        self
    }

    /// Rewrites its archive. If the root changes, so does the frame's `commit`.
    pub fn with_blocks(self, change: impl FnOnce(&mut Cid, &mut Blocks)) -> Self {
        let Ipld::Bytes(bytes) = &self.body["blocks"] else { panic!("no blocks") };
        let (mut root, mut blocks) = read_car(bytes);
        change(&mut root, &mut blocks);
        self.with("blocks", car(root, &blocks)).with("commit", root)
    }

    /// Changes its commit without signing again.
    pub fn with_commit(self, change: impl FnOnce(&mut BTreeMap<String, Ipld>)) -> Self {
        self.with_blocks(|root, blocks| {
            let commit = blocks.iter_mut().find(|(cid, _)| cid == root).unwrap();
            let mut fields = serde_ipld_dagcbor::from_slice(&commit.1).unwrap();
            change(&mut fields);
            *commit = block(&fields);
            *root = commit.0;
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        [cbor(&ipld!({"op": 1, "t": self.kind.clone()})), cbor(&self.body)].concat()
    }
}

/// A record, and its layer in the tree.
#[derive(Clone)]
struct Record {
    height: u32,
    cid: Cid,
    bytes: Vec<u8>,
}

/// An account, with its keys and its signed repo.
#[derive(Clone)]
pub struct Repo {
    pub did: String,
    pub key: Key,
    /// After a move, the former key that signed the last commit. The next commit ends this.
    pub imported_key: Option<Key>,
    /// The account's earlier keys, each with whether the directory has nullified it.
    pub former_keys: Vec<(Key, bool)>,
    pub handle: Option<String>,
    pub pds: String,
    pub inactive: Option<&'static str>,
    /// The time in the last revision.
    pub micros: u64,
    /// The tree root at the last commit, and with any records that have been set since.
    data: Option<Cid>,
    current_data: OnceLock<Cid>,
    records: BTreeMap<String, Record>,
}

impl Repo {
    pub fn new(did: &str, handle: Option<&str>, pds: &str) -> Self {
        let mut repo = Self {
            did: did.into(),
            key: Key::k256(did),
            imported_key: None,
            former_keys: Vec::new(),
            handle: handle.map(Into::into),
            pds: pds.into(),
            inactive: None,
            micros: 0,
            data: None,
            current_data: OnceLock::new(),
            records: BTreeMap::new(),
        };
        repo.commit([]);
        repo
    }

    pub fn document(&self) -> Value {
        json!({
            "id": self.did,
            "alsoKnownAs": Vec::from_iter(self.handle.iter().map(|handle| format!("at://{handle}"))),
            "verificationMethod": [{
                "id": format!("{}#atproto", self.did),
                "type": "Multikey",
                "controller": self.did,
                "publicKeyMultibase": self.key.multikey(),
            }],
            "service": [{"id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": self.pds}],
        })
    }

    /// Takes a new key without signing again, as after a migration.
    pub fn import_under(&mut self, key: Key) {
        let former = std::mem::replace(&mut self.key, key);
        self.imported_key.get_or_insert(former.clone());
        self.former_keys.push((former, false));
    }

    /// The parts of the directory's `/log/audit` that tell of keys.
    pub fn audit_log(&self) -> Value {
        let current = (self.key.clone(), false);
        let entries = self.former_keys.iter().chain([&current]).map(|(key, nullified)| {
            let methods = json!({"atproto": format!("did:key:{}", key.multikey())});
            let operation = json!({"type": "plc_operation", "verificationMethods": methods});
            json!({"did": self.did, "nullified": nullified, "operation": operation})
        });
        entries.collect()
    }

    pub fn rev(&self) -> String {
        let digit = |place: u32| {
            char::from(
                b"234567abcdefghijklmnopqrstuvwxyz"
                    [((self.micros << 10) >> (5 * place)) as usize & 31],
            )
        };
        (0..13).rev().map(digit).collect()
    }

    pub fn has(&self, collection: &str) -> bool {
        let prefix = format!("{collection}/");
        self.records
            .range(prefix.clone()..)
            .next()
            .is_some_and(|(path, _)| path.starts_with(&prefix))
    }

    /// Sets a record with no commit, and gives its operation.
    pub fn set(&mut self, path: &str, value: Option<&impl Serialize>) -> Ipld {
        self.current_data.take();
        let new = value.map(|value| {
            let (cid, bytes) = block(value);
            let hash: [u8; 32] = Sha256::digest(path).into();
            Record {
                height: u128::from_be_bytes(*hash.first_chunk().unwrap()).leading_zeros() / 2,
                cid,
                bytes,
            }
        });
        let cid = new.as_ref().map(|record| record.cid);
        let old = match new {
            Some(record) => self.records.insert(path.into(), record),
            None => self.records.remove(path),
        };
        match (old, cid) {
            (None, cid) => ipld!({"action": "create", "path": path, "cid": cid.unwrap()}),
            (Some(old), Some(cid)) => {
                ipld!({"action": "update", "path": path, "cid": cid, "prev": old.cid})
            }
            (Some(old), None) => {
                ipld!({"action": "delete", "path": path, "cid": null, "prev": old.cid})
            }
        }
    }

    pub fn commit(&mut self, writes: impl IntoIterator<Item = (String, Option<Value>)>) -> Event {
        let writes = Vec::from_iter(writes);
        let ops: Vec<_> =
            writes.iter().map(|(path, value)| self.set(path, value.as_ref())).collect();
        let since = self.rev();
        let before = self.data;
        self.imported_key = None;
        self.micros = (self.micros + 1)
            .max(SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_micros() as u64);
        let touched: Vec<_> = writes.iter().map(|(path, _)| path.as_str()).collect();
        let (root, data, blocks) = self.blocks(Some(&touched));
        self.data = Some(data);
        let body = ipld!({
            "repo": self.did.clone(), "rev": self.rev(), "since": since, "commit": root, "ops": ops,
            "blocks": car(root, &blocks), "rebase": false, "tooBig": false, "blobs": [],
        });
        before
            .into_iter()
            .fold(Event::new("#commit", body), |event, data| event.with("prevData", data))
    }

    pub fn put(&mut self, path: &str, value: Value) -> Event {
        self.commit([(path.into(), Some(value))])
    }

    pub fn delete(&mut self, path: &str) -> Event {
        self.commit([(path.into(), None)])
    }

    /// The CID of the commit that [`Self::export`] gives.
    pub fn latest_commit(&self) -> Cid {
        let data = self.current_data.get().copied().unwrap_or_else(|| self.blocks(Some(&[])).1);
        self.sign(data).0
    }

    /// The commit's CID, and every block.
    pub fn export(&self) -> (Cid, Blocks) {
        let (root, _, blocks) = self.blocks(None);
        (root, blocks)
    }

    fn blocks(&self, touched: Option<&[&str]>) -> (Cid, Cid, Blocks) {
        let entries: Vec<_> =
            self.records.iter().map(|(path, record)| (path.as_str(), record)).collect();
        let top = entries.iter().map(|(_, record)| record.height).max().unwrap_or(0);
        let mut blocks = Vec::new();
        let data = node(&entries, top, ("", "\u{7f}"), touched, &mut blocks);
        let wanted =
            entries.iter().filter(|(path, _)| touched.is_none_or(|touched| touched.contains(path)));
        blocks.extend(wanted.map(|(_, record)| (record.cid, record.bytes.clone())));
        self.current_data.get_or_init(|| data);
        let commit = self.sign(data);
        let root = commit.0;
        blocks.push(commit);
        (root, data, blocks)
    }

    fn sign(&self, data: Cid) -> (Cid, Vec<u8>) {
        let unsigned = Event::new(
            "",
            ipld!({"did": self.did.clone(), "rev": self.rev(), "data": data, "prev": null, "version": 3}),
        );
        let signature = self.imported_key.as_ref().unwrap_or(&self.key).sign(&cbor(&unsigned.body));
        block(&unsigned.with("sig", signature).body)
    }
}

/// Keeps the nodes whose range reaches a touched key, which is what undoing its operation needs.
fn node(
    entries: &[(&str, &Record)],
    layer: u32,
    range: (&str, &str),
    touched: Option<&[&str]>,
    out: &mut Blocks,
) -> Cid {
    let own: Vec<_> = entries.iter().filter(|(_, record)| record.height == layer).collect();
    let between =
        entries.split(|(_, record)| record.height == layer).enumerate().map(|(i, below)| {
            let range = (
                i.checked_sub(1).map_or(range.0, |i| own[i].0),
                own.get(i).map_or(range.1, |entry| entry.0),
            );
            if below.is_empty() {
                Ipld::Null
            } else {
                node(below, layer - 1, range, touched, out).into()
            }
        });
    let children: Vec<Ipld> = between.collect();
    let list = own.iter().enumerate().map(|(i, (path, record))| {
        let previous = i.checked_sub(1).map_or("", |i| own[i].0);
        let shared = previous.bytes().zip(path.bytes()).take_while(|(a, b)| a == b).count();
        ipld!({"p": shared, "k": path.as_bytes()[shared..].to_vec(), "v": record.cid, "t": children[i + 1].clone()})
    });
    let (cid, bytes) = block(&ipld!({"l": children[0].clone(), "e": list.collect::<Vec<_>>()}));
    if touched.is_none_or(|touched| touched.iter().any(|key| (range.0..=range.1).contains(key))) {
        out.push((cid, bytes));
    }
    cid
}
