//! A write: on its way to the writer, and once that has given its facts their places in the chain.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use tokio::time::Instant;

use super::{Draft, Entry, Head, Origin, Result, disk::decode};
use crate::{
    acl::fact::Fact,
    proto::{Did, Tid, Timestamp, block::Blocks},
};

/// A key, and its value or `None` for its absence.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cell(
    #[serde(with = "serde_bytes")] pub(super) Vec<u8>,
    #[serde(with = "serde_bytes")] pub(super) Option<Vec<u8>>,
);

/// What must reach the disk together or not at all.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Write {
    pub facts: Vec<Draft>,
    /// The evidence of `facts`.
    #[serde(with = "listed")]
    pub blocks: Blocks,
    /// When the frame that brought them came, to measure the time to their effect.
    #[serde(skip)]
    pub arrived: Option<Instant>,
    /// A row as it was read. The write is refused if it has changed since.
    pub unless_changed: Option<Cell>,
    pub(super) notes: Vec<Cell>,
    /// Of tables.
    pub(super) rows: Vec<Cell>,
    /// The revision in a checkpoint among `notes`.
    pub(super) rev: Option<(Did, Tid)>,
}

impl Write {
    pub fn of(origin: Origin, fact: Fact) -> Self {
        let mut write = Self::default();
        write.fact(origin, fact);
        write
    }

    pub fn fact(&mut self, origin: Origin, fact: Fact) {
        self.facts.push(Draft::new(origin, fact, None));
    }

    pub fn is_empty(&self) -> bool {
        self.facts.len() + self.blocks.len() + self.notes.len() + self.rows.len() == 0
    }

    /// About how many bytes it adds to the log and the view, before compression.
    pub fn cost(&self) -> usize {
        let fact = |draft: &Draft| match &draft.fact {
            Fact::Records(records) => {
                let each = records.changes.iter().map(|change| {
                    let record = change.cid.and_then(|cid| self.blocks.get(&cid));
                    400 + 5 * change.path.as_str().len() + record.map_or(0, Vec::len)
                });
                400 + each.sum::<usize>()
            }
            _ => 600,
        };
        self.facts.iter().map(fact).chain(self.blocks.values().map(|block| 40 + block.len())).sum()
    }

    /// Chains its facts after `head`, and moves that past them.
    pub(super) fn seal(self, head: &mut Head, now: Timestamp) -> Result<Sealed> {
        let Self { facts, blocks, notes, rows, rev, .. } = self;
        let entries = facts.into_iter().map(|draft| head.extend(draft, now));
        let entries = entries.map(|made| made.map(|(entry, bytes)| Chained { entry, bytes }));
        Ok(Sealed { entries: entries.collect::<Result<_>>()?, blocks, notes, rows, rev })
    }
}

/// A write as a journal carries it. `schema/layout.md` gives the format.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Sealed {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) entries: Vec<Chained>,
    #[serde(with = "listed", skip_serializing_if = "Blocks::is_empty")]
    pub(super) blocks: Blocks,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) notes: Vec<Cell>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) rows: Vec<Cell>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) rev: Option<(Did, Tid)>,
}

impl Sealed {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.len() + self.blocks.len() + self.notes.len() + self.rows.len() == 0
    }
}

/// Writes that become durable together.
#[derive(Default, Serialize, Deserialize)]
pub struct Group(pub(super) Vec<Sealed>);

/// An entry travels as its stored bytes, since those are what the next one's hash is of.
pub(super) struct Chained {
    pub entry: Entry,
    pub bytes: Vec<u8>,
}

impl Serialize for Chained {
    fn serialize<S: serde::Serializer>(&self, out: S) -> std::result::Result<S::Ok, S::Error> {
        out.serialize_bytes(&self.bytes)
    }
}

impl<'de> Deserialize<'de> for Chained {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> std::result::Result<Self, D::Error> {
        let bytes = ByteBuf::deserialize(input)?.into_vec();
        Ok(Self { entry: decode(&bytes, "log entry").map_err(serde::de::Error::custom)?, bytes })
    }
}

/// Blocks as a sorted list of pairs, since a DAG-CBOR map has only text for keys.
mod listed {
    use serde::{Deserialize, Deserializer, Serializer};
    use serde_bytes::{ByteBuf, Bytes};

    use crate::proto::{Cid, block::Blocks};

    pub fn serialize<S: Serializer>(blocks: &Blocks, out: S) -> Result<S::Ok, S::Error> {
        let mut pairs = Vec::from_iter(blocks.iter().map(|(cid, bytes)| (cid, Bytes::new(bytes))));
        pairs.sort_unstable_by_key(|(cid, _)| *cid);
        out.collect_seq(pairs)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Blocks, D::Error> {
        let pairs = Vec::<(Cid, ByteBuf)>::deserialize(input)?;
        Ok(pairs.into_iter().map(|(cid, bytes)| (cid, bytes.into_vec())).collect())
    }
}
