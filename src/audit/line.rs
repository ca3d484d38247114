//! The lines of a JSON Lines export. A verifier writes each change's line again from its evidence
//! and compares bytes, so any change to what is written here is a new format version.

use data_encoding::{BASE64, HEXLOWER};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::error::ExportError;
use crate::{
    acl::{
        HoldId,
        fact::{Change, Delegated, Fact, NodeName, Part},
        record_uri,
    },
    proto::{
        Did, Tid, Timestamp,
        block::cid_of,
        data::as_json,
        key::PublicKey,
        mst::BlockSource,
        text::{Choice, printable_json},
    },
    store::{
        Entry, Head, Origin,
        decisions::{Decided, TrailEntry, What},
        prove,
    },
};

pub const FORMAT: &str = "muster-audit";
pub const VERSION: u64 = 2;
pub const NO_PROOF: &str = "not-transferable";
/// Records past this much in one line are only in its evidence. It bounds the line, since many
/// changes can share one large record.
const READABLE_BYTES: usize = 2 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum TrailName {
    #[default]
    Changes,
    Decisions,
}

impl Choice for TrailName {
    const CHOICES: &[(&str, Self)] = &[("changes", Self::Changes), ("decisions", Self::Decisions)];
}

impl std::str::FromStr for TrailName {
    type Err = String;
    fn from_str(text: &str) -> std::result::Result<Self, String> {
        Self::choose(text)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HeadInfo {
    pub seq: u64,
    /// Absent for an empty log.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hash: Option<String>,
}

impl From<Head> for HeadInfo {
    fn from(head: Head) -> Self {
        Self { seq: head.seq, hash: head.hash.map(|hash| hash.to_string()) }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename = "header", rename_all = "camelCase")]
pub struct Header {
    pub format: String,
    pub version: u64,
    pub trail: TrailName,
    /// It is every entry of the log, from the first to `head`.
    pub complete: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hold: Option<HoldId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<Did>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<Timestamp>,
    pub head: HeadInfo,
    pub exported_at: Timestamp,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub silent_nodes: Vec<SilentNode>,
}

/// A node of the cluster that did not answer. Its decisions from `since` on are missing.
#[derive(Serialize, Deserialize)]
pub struct SilentNode {
    pub node: NodeName,
    pub since: Timestamp,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename = "trailer")]
pub struct Trailer {
    /// The lines between the header and this.
    pub count: u64,
    pub head: HeadInfo,
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "change")]
struct ChangeLine<'a> {
    seq: u64,
    time: Timestamp,
    hash: String,
    origin: &'a Origin,
    #[serde(skip_serializing_if = "Option::is_none")]
    actor: Option<&'a Did>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    delegations: &'a [Delegated],
    #[serde(flatten)]
    fact: Option<&'a Fact>,
    #[serde(skip_serializing_if = "Option::is_none")]
    records: Option<Readable<'a>>,
    entry: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    blocks: Vec<String>,
}

#[derive(Serialize)]
struct Readable<'a> {
    repo: &'a Did,
    rev: Tid,
    #[serde(skip_serializing_if = "Option::is_none")]
    commit: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a PublicKey>,
    #[serde(rename = "formerKey", skip_serializing_if = "std::ops::Not::not")]
    is_former_key: bool,
    /// In place of the commit and the key, for private records.
    #[serde(skip_serializing_if = "Option::is_none")]
    proof: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    part: Option<Part>,
    changes: Vec<ReadableChange>,
}

#[derive(Serialize)]
struct ReadableChange {
    rule: String,
    op: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    cid: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    record: Option<serde_json::Value>,
}

pub fn json(line: &impl Serialize) -> serde_json::Result<String> {
    serde_json::to_string(line).map(printable_json)
}

/// An entry's line, showing `changes` of its records. It fails unless `source` proves them.
pub fn change(
    entry: &Entry,
    stored: &[u8],
    changes: &[&Change],
    source: &impl BlockSource,
) -> Result<String, ExportError> {
    let mut line = ChangeLine {
        seq: entry.seq,
        time: entry.time,
        hash: cid_of(stored).to_string(),
        origin: &entry.origin,
        actor: entry.actor.as_ref(),
        delegations: &entry.delegations,
        fact: Some(&entry.fact),
        records: None,
        entry: BASE64.encode(stored),
        blocks: Vec::new(),
    };
    if let Fact::Records(records) = &entry.fact {
        let proof = prove(entry, records, changes, source)?;
        let mut room = READABLE_BYTES;
        let mut shown = |bytes: &Vec<u8>| {
            room.checked_sub(bytes.len()).and_then(|left| {
                room = left;
                as_json(bytes)
            })
        };
        let readable = |change: &&Change| ReadableChange {
            rule: record_uri(&records.repo, &change.path),
            op: if change.cid.is_some() { "put" } else { "delete" },
            cid: change.cid.map(|cid| cid.to_string()),
            record: change.cid.and_then(|cid| shown(proof.get(&cid)?)),
        };
        line.fact = None;
        let evidence = entry.evidence.as_ref();
        line.records = Some(Readable {
            repo: &records.repo,
            rev: records.rev,
            commit: evidence.map(|it| it.commit.to_string()),
            key: evidence.map(|it| &it.key),
            is_former_key: evidence.is_some_and(|it| it.is_former_key),
            proof: evidence.is_none().then_some(NO_PROOF),
            part: records.part,
            changes: changes.iter().map(readable).collect(),
        });
        line.blocks = proof.values().map(|block| BASE64.encode(block)).collect();
        line.blocks.sort_unstable();
    }
    Ok(json(&line)?)
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "camelCase")]
enum DecisionLine<'a> {
    Decision {
        time: Timestamp,
        count: u64,
        #[serde(flatten)]
        decided: &'a Decided,
        #[serde(skip_serializing_if = "Option::is_none")]
        node: &'a Option<NodeName>,
    },
    Loss {
        time: Timestamp,
        cause: &'static str,
        /// Absent where it cannot be known.
        #[serde(skip_serializing_if = "Option::is_none")]
        count: Option<u64>,
        #[serde(skip_serializing_if = "Option::is_none")]
        node: &'a Option<NodeName>,
    },
}

pub fn decision(
    &TrailEntry { time, count, ref what, ref node, .. }: &TrailEntry,
) -> serde_json::Result<String> {
    json(&match what {
        What::Decided(decided) => DecisionLine::Decision { time, count, decided, node },
        What::Overload => DecisionLine::Loss { time, cause: "overload", count: Some(count), node },
        What::Crash => DecisionLine::Loss { time, cause: "crash", count: None, node },
        What::Dropped => {
            DecisionLine::Loss { time, cause: "dropped", count: (count > 0).then_some(count), node }
        }
    })
}

/// Each line ends with the SHA-256 of the previous line's hash and of its own text before that.
#[derive(Default)]
pub struct Chain([u8; 32]);

const CHAIN_START: &str = ",\"chain\":\"";

impl Chain {
    /// Adds the hash as the last field of a JSON object.
    pub fn seal(&mut self, mut line: String) -> String {
        line.pop();
        self.0 = Sha256::new().chain_update(self.0).chain_update(&line).finalize().into();
        line + CHAIN_START + &self.hex() + "\"}"
    }

    /// Gives the object back, if its hash follows.
    pub fn unseal(&mut self, line: &str) -> Option<String> {
        let object = format!("{}}}", line.rsplit_once(CHAIN_START)?.0);
        (self.seal(object.clone()) == line).then_some(object)
    }

    pub fn hex(&self) -> String {
        HEXLOWER.encode(&self.0)
    }
}
