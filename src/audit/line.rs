//! The lines of a JSON Lines export. A verifier writes each change's line again from its evidence
//! and compares bytes, so any change to what is written here is a new format version.

use data_encoding::BASE64;
use serde::{Deserialize, Serialize};

use super::error::ExportError;
use crate::{
    acl::{
        HoldId,
        call::CallFilter,
        fact::{ChangePart, DelegationLink, Fact, LoggedRecordChange, NodeName, RecordBatch},
        record_uri,
    },
    proto::{
        Did, Tid, Timestamp,
        block::{BlockMap, cid_of},
        data::record_to_json,
        key::PublicKey,
        mst::BlockSource,
        text::{WordChoice, printable_json},
    },
    store::{
        FactOrigin, LogEntry, LogHead,
        decisions::{RecordedDecision, TrailEntry, TrailEvent},
        prove,
    },
};

pub const FORMAT_NAME: &str = "muster-audit";
pub const FORMAT_VERSION: u64 = 2;
/// What an export says of the proof of private records, which would convince no third party.
pub const NO_PROOF: &str = "not-transferable";
/// The most bytes of records that one line shows as JSON. Further records are only in the line's
/// evidence. This bounds the line, since many changes can share one large record.
const READABLE_BYTES: usize = 2 << 20;

/// Which of the two audit trails is meant: the log of changes, or the record of decisions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum TrailName {
    #[default]
    Changes,
    Decisions,
}

impl WordChoice for TrailName {
    const CHOICES: &[(&str, Self)] = &[("changes", Self::Changes), ("decisions", Self::Decisions)];
}

impl std::str::FromStr for TrailName {
    type Err = String;
    fn from_str(text: &str) -> std::result::Result<Self, String> {
        Self::choose(text)
    }
}

/// The end of the log, as an export or an answer shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HeadInfo {
    pub seq: u64,
    /// The hash of the last entry. It is absent for an empty log.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hash: Option<String>,
}

impl From<LogHead> for HeadInfo {
    fn from(head: LogHead) -> Self {
        Self { seq: head.seq, hash: head.hash.map(|hash| hash.to_string()) }
    }
}

/// The first line of an export, which says what was asked for and where the log ended.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename = "header", rename_all = "camelCase")]
pub struct ExportHeader {
    pub format: String,
    pub version: u64,
    pub trail: TrailName,
    /// The export has every entry of the log, from the first to `head`.
    pub complete: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hold: Option<HoldId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<Did>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "CallFilter::is_empty")]
    pub call: CallFilter,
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

/// The last line of an export, which shows that the file was not cut short.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename = "trailer")]
pub struct ExportTrailer {
    /// The number of entries between the header and the trailer. Key histories do not count.
    pub count: u64,
    pub head: HeadInfo,
}

/// The line for one log entry: fields for people to read, and then the evidence for those fields.
#[derive(Serialize)]
#[serde(tag = "type", rename = "change")]
struct ChangeLine<'a> {
    seq: u64,
    time: Timestamp,
    hash: String,
    origin: &'a FactOrigin,
    #[serde(skip_serializing_if = "Option::is_none")]
    actor: Option<&'a Did>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    delegations: &'a [DelegationLink],
    /// Absent for a change of records, which `records` shows instead.
    #[serde(flatten)]
    fact: Option<&'a Fact>,
    #[serde(skip_serializing_if = "Option::is_none")]
    records: Option<ReadableRecords<'a>>,
    /// The entry's stored bytes, in base 64.
    entry: String,
    /// The blocks that prove the records, in base 64.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    blocks: Vec<String>,
}

/// An entry's changes of records, in the form that people read.
#[derive(Serialize)]
struct ReadableRecords<'a> {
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
    part: Option<ChangePart>,
    changes: Vec<ReadableChange>,
}

/// One record that was put or deleted, in the form that people read.
#[derive(Serialize)]
struct ReadableChange {
    rule: String,
    op: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    cid: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    record: Option<serde_json::Value>,
}

/// Encodes a line as JSON that is safe to print.
pub fn to_json_line(line: &impl Serialize) -> serde_json::Result<String> {
    serde_json::to_string(line).map(printable_json)
}

/// The line for an entry whose bytes are `stored`. The line shows `changes`, which are among the
/// entry's records, and this fails unless `source` proves those changes.
pub fn change_line(
    entry: &LogEntry,
    stored: &[u8],
    changes: &[&LoggedRecordChange],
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
        let evidence = entry.evidence.as_ref();
        line.fact = None;
        line.records = Some(ReadableRecords {
            repo: &records.repo,
            rev: records.rev,
            commit: evidence.map(|evidence| evidence.commit.to_string()),
            key: evidence.map(|evidence| &evidence.key),
            is_former_key: evidence.is_some_and(|evidence| evidence.is_former_key),
            proof: evidence.is_none().then_some(NO_PROOF),
            part: records.part,
            changes: readable_changes(records, changes, &proof),
        });
        line.blocks = proof.values().map(|block| BASE64.encode(block)).collect();
        line.blocks.sort_unstable();
    }
    Ok(to_json_line(&line)?)
}

/// Describes each change, and shows its record while the line has room for the record.
fn readable_changes(
    records: &RecordBatch,
    changes: &[&LoggedRecordChange],
    proof: &BlockMap,
) -> Vec<ReadableChange> {
    let mut room = READABLE_BYTES;
    let mut readable = Vec::with_capacity(changes.len());
    for change in changes {
        let mut record = None;
        if let Some(bytes) = change.cid.and_then(|cid| proof.get(&cid))
            && bytes.len() <= room
        {
            room -= bytes.len();
            record = record_to_json(bytes);
        }

        readable.push(ReadableChange {
            rule: record_uri(&records.repo, &change.path),
            op: if change.cid.is_some() { "put" } else { "delete" },
            cid: change.cid.map(|cid| cid.to_string()),
            record,
        });
    }
    readable
}

/// The line for one entry of the decision trail: a decision, or a note that decisions were lost.
#[derive(Serialize)]
#[serde(tag = "type", rename_all = "camelCase")]
enum DecisionLine<'a> {
    Decision {
        time: Timestamp,
        count: u64,
        #[serde(flatten)]
        decided: &'a RecordedDecision,
        #[serde(skip_serializing_if = "Option::is_none")]
        node: &'a Option<NodeName>,
    },
    Loss {
        time: Timestamp,
        cause: &'static str,
        /// Absent where the number of lost decisions cannot be known.
        #[serde(skip_serializing_if = "Option::is_none")]
        count: Option<u64>,
        #[serde(skip_serializing_if = "Option::is_none")]
        node: &'a Option<NodeName>,
    },
}

pub fn decision_line(entry: &TrailEntry) -> serde_json::Result<String> {
    let &TrailEntry { time, count, ref node, .. } = entry;
    let loss = |cause, count| DecisionLine::Loss { time, cause, count, node };

    let line = match &entry.what {
        TrailEvent::Decided(decided) => DecisionLine::Decision { time, count, decided, node },
        TrailEvent::Overload => loss("overload", Some(count)),
        TrailEvent::Crash => loss("crash", None),
        TrailEvent::Dropped => loss("dropped", (count > 0).then_some(count)),
    };
    to_json_line(&line)
}
