//! The log: facts in order, chained by hash, with their evidence.

use serde::{Deserialize, Serialize};

use super::{
    Result,
    disk::{Batch, Disk, Space, decode, encode},
};
use crate::{
    acl::fact::Fact,
    proto::{Cid, Did, ServiceUrl, Timestamp, block::cid_of, key::PublicKey},
};

/// How muster came to know a fact.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Origin {
    /// Its own settings and bookkeeping.
    Muster,
    /// A frame of a firehose.
    Stream { url: ServiceUrl, seq: u64 },
    /// A read of the whole repo from this PDS.
    Read { url: ServiceUrl },
    /// A look-up of an account.
    Lookup,
}

/// The signed commit behind some records. It, the tree path to each record and each record's
/// bytes are among the log's blocks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evidence {
    pub commit: Cid,
    pub key: PublicKey,
}

/// A fact on its way to the log.
#[derive(Clone, Debug)]
pub struct Draft {
    pub origin: Origin,
    pub fact: Fact,
    pub evidence: Option<Evidence>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// From 1, with no gaps.
    pub seq: u64,
    /// Never before the previous entry's.
    pub time: Timestamp,
    /// The hash of the previous entry's bytes.
    pub prev: Option<Cid>,
    pub origin: Origin,
    /// Who asked for the change, where it was made through muster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub actor: Option<Did>,
    pub fact: Fact,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub evidence: Option<Evidence>,
}

/// The end of the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    pub seq: u64,
    pub time: Timestamp,
    pub hash: Option<Cid>,
}

impl Head {
    fn at(entry: &Entry, bytes: &[u8]) -> Self {
        Self { seq: entry.seq, time: entry.time, hash: Some(cid_of(bytes)) }
    }
}

#[derive(Clone, Copy)]
pub struct Log<'a>(pub &'a Disk);

impl Log<'_> {
    pub fn head(self) -> Result<Head> {
        let Some(last) = self.0.space(Space::Log).iter().next_back() else {
            return Ok(Head::default());
        };
        let bytes = last.value()?;
        Ok(Head::at(&decode(&bytes, "log entry")?, &bytes))
    }

    /// Adds an entry to `batch`, and moves `head` past it.
    pub fn append(
        self,
        batch: &mut Batch,
        head: &mut Head,
        draft: Draft,
        now: Timestamp,
    ) -> Result<Entry> {
        let Draft { origin, fact, evidence } = draft;
        let (seq, time) = (head.seq + 1, now.max(head.time));
        let entry = Entry { seq, time, prev: head.hash, origin, actor: None, fact, evidence };
        let bytes = encode(&entry)?;
        *head = Head::at(&entry, &bytes);
        batch.set(Space::Log, seq.to_be_bytes().into(), Some(bytes));
        Ok(entry)
    }

    pub fn add_block(self, batch: &mut Batch, cid: &Cid, bytes: Vec<u8>) {
        batch.set(Space::Blocks, cid.to_bytes(), Some(bytes));
    }
}
