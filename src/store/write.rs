//! A write, before and after the writer gives its facts their places in the chain.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use tokio::time::Instant;

use super::{DraftEntry, FactOrigin, LogEntry, LogHead, Result, encoding::decode};
use crate::{
    acl::fact::Fact,
    proto::{Did, Tid, Timestamp, block::BlockMap},
};

/// A key, and its value or `None` for its absence.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyValue(
    #[serde(with = "serde_bytes")] pub(super) Vec<u8>,
    #[serde(with = "serde_bytes")] pub(super) Option<Vec<u8>>,
);

/// The facts, notes and table rows that must reach the disk together or not at all.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct StoreWrite {
    pub facts: Vec<DraftEntry>,
    /// The evidence of `facts`.
    #[serde(with = "block_list")]
    pub blocks: BlockMap,
    /// When the frame that brought the facts came, to measure the time to their effect.
    #[serde(skip)]
    pub arrived: Option<Instant>,
    /// A row as it was read. The write is refused if it has changed since.
    pub unless_changed: Option<KeyValue>,
    /// Changes to the working state, such as cursors and checkpoints.
    pub(super) notes: Vec<KeyValue>,
    /// Changes to the rows of named tables.
    pub(super) rows: Vec<KeyValue>,
    /// The revision in a checkpoint among `notes`.
    pub(super) rev: Option<(Did, Tid)>,
}

impl StoreWrite {
    /// Makes a write of one fact.
    pub fn of(origin: FactOrigin, fact: Fact) -> Self {
        let mut write = Self::default();
        write.add_fact(origin, fact);
        write
    }

    /// Adds a fact that has no evidence and no actor.
    pub fn add_fact(&mut self, origin: FactOrigin, fact: Fact) {
        self.facts.push(DraftEntry::new(origin, fact, None));
    }

    pub fn is_empty(&self) -> bool {
        self.facts.len() + self.blocks.len() + self.notes.len() + self.rows.len() == 0
    }

    /// About how many bytes the write adds to the log and the view, before compression.
    pub fn cost(&self) -> usize {
        let facts: usize = self.facts.iter().map(|draft| self.cost_of_fact(&draft.fact)).sum();
        let blocks: usize = self.blocks.values().map(|block| 40 + block.len()).sum();
        facts + blocks
    }

    fn cost_of_fact(&self, fact: &Fact) -> usize {
        let Fact::Records(records) = fact else { return 600 };

        let mut cost = 400;
        for change in &records.changes {
            let record = change.cid.and_then(|cid| self.blocks.get(&cid));
            cost += 400 + 5 * change.path.as_str().len() + record.map_or(0, Vec::len);
        }
        cost
    }

    /// Chains the write's facts after `head`, and moves `head` to the last of them.
    pub(super) fn seal(self, head: &mut LogHead, now: Timestamp) -> Result<SealedWrite> {
        let Self { facts, blocks, notes, rows, rev, .. } = self;
        let mut entries = Vec::with_capacity(facts.len());
        for draft in facts {
            let (entry, bytes) = head.extend(draft, now)?;
            entries.push(ChainedEntry { entry, bytes });
        }
        Ok(SealedWrite { entries, blocks, notes, rows, rev })
    }
}

/// A write whose facts have become log entries, as a journal carries it. `schema/layout.md` gives
/// the format.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SealedWrite {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) entries: Vec<ChainedEntry>,
    #[serde(with = "block_list", skip_serializing_if = "BlockMap::is_empty")]
    pub(super) blocks: BlockMap,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) notes: Vec<KeyValue>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) rows: Vec<KeyValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) rev: Option<(Did, Tid)>,
}

impl SealedWrite {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.len() + self.blocks.len() + self.notes.len() + self.rows.len() == 0
    }
}

/// Writes that become durable together.
#[derive(Default, Serialize, Deserialize)]
pub struct WriteBatch(pub(super) Vec<SealedWrite>);

/// A log entry with its stored bytes. Only the bytes are sent, since the next entry has their hash.
pub(super) struct ChainedEntry {
    pub entry: LogEntry,
    pub bytes: Vec<u8>,
}

impl Serialize for ChainedEntry {
    fn serialize<S: serde::Serializer>(&self, out: S) -> std::result::Result<S::Ok, S::Error> {
        out.serialize_bytes(&self.bytes)
    }
}

impl<'de> Deserialize<'de> for ChainedEntry {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> std::result::Result<Self, D::Error> {
        let bytes = ByteBuf::deserialize(input)?.into_vec();
        Ok(Self { entry: decode(&bytes, "log entry").map_err(serde::de::Error::custom)?, bytes })
    }
}

/// Blocks as a sorted list of pairs, since a DAG-CBOR map has only text for keys.
mod block_list {
    use serde::{Deserialize, Deserializer, Serializer};
    use serde_bytes::{ByteBuf, Bytes};

    use crate::proto::{Cid, block::BlockMap};

    pub fn serialize<S: Serializer>(blocks: &BlockMap, out: S) -> Result<S::Ok, S::Error> {
        let mut pairs = Vec::from_iter(blocks.iter().map(|(cid, bytes)| (cid, Bytes::new(bytes))));
        pairs.sort_unstable_by_key(|(cid, _)| *cid);
        out.collect_seq(pairs)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<BlockMap, D::Error> {
        let pairs = Vec::<(Cid, ByteBuf)>::deserialize(input)?;
        Ok(pairs.into_iter().map(|(cid, bytes)| (cid, bytes.into_vec())).collect())
    }
}
