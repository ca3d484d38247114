//! The log: facts in order, chained by hash, with their evidence.

use std::{borrow::Cow, ops::RangeInclusive};

use serde::{Deserialize, Serialize};

use super::{
    Result, StoreError,
    disk::{Disk, Space, decode, encode},
};
use crate::{
    acl::fact::{Delegated, Fact},
    proto::{
        Cid, Did, ServiceUrl, Timestamp,
        block::cid_of,
        key::PublicKey,
        mst::{BlockSource, TreeError},
    },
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
    /// `key` was no longer the account's, but the PLC directory had it in the account's history.
    #[serde(default, rename = "formerKey", skip_serializing_if = "std::ops::Not::not")]
    pub is_former_key: bool,
}

impl Evidence {
    /// For a commit that the account's current key signed.
    pub fn new(commit: Cid, key: PublicKey) -> Self {
        Self { commit, key, is_former_key: false }
    }
}

/// A fact on its way to the log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Draft {
    pub origin: Origin,
    pub actor: Option<Did>,
    pub delegations: Vec<Delegated>,
    pub fact: Fact,
    pub evidence: Option<Evidence>,
}

impl Draft {
    /// One that nobody asked for.
    pub fn new(origin: Origin, fact: Fact, evidence: Option<Evidence>) -> Self {
        Self { origin, actor: None, delegations: Vec::new(), fact, evidence }
    }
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
    /// The chain by which someone asked on the actor's behalf.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub delegations: Vec<Delegated>,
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
    /// The head after `entry`, if that is the entry that follows.
    pub fn followed_by(self, entry: &Entry, bytes: &[u8]) -> Option<Self> {
        (entry.seq == self.seq + 1 && entry.prev == self.hash && entry.time >= self.time)
            .then(|| Self::at(entry, bytes))
    }

    /// Makes the entry that follows, with its bytes, and moves past it.
    pub(super) fn extend(&mut self, draft: Draft, now: Timestamp) -> Result<(Entry, Vec<u8>)> {
        let Draft { origin, actor, delegations, fact, evidence } = draft;
        let (seq, time) = (self.seq + 1, now.max(self.time));
        let entry =
            Entry { seq, time, prev: self.hash, origin, actor, delegations, fact, evidence };
        let bytes = encode(&entry)?;
        *self = Self::at(&entry, &bytes);
        Ok((entry, bytes))
    }

    fn at(entry: &Entry, bytes: &[u8]) -> Self {
        Self { seq: entry.seq, time: entry.time, hash: Some(cid_of(bytes)) }
    }
}

#[derive(Clone, Copy)]
pub struct Log<'a>(pub(super) &'a Disk);

impl Log<'_> {
    pub fn head(self) -> Result<Head> {
        let Some(last) = self.0.space(Space::Log).iter().next_back() else {
            return Ok(Head::default());
        };
        let bytes = last.value()?;
        Ok(Head::at(&decode(&bytes, "log entry")?, &bytes))
    }

    /// Entries with their stored bytes.
    pub fn entries(
        self,
        seqs: RangeInclusive<u64>,
    ) -> impl Iterator<Item = Result<(Entry, Vec<u8>)>> + use<> {
        let keys =
            (!seqs.is_empty()).then(|| seqs.start().to_be_bytes()..=seqs.end().to_be_bytes());
        keys.map(|keys| self.0.space(Space::Log).range(keys)).into_iter().flatten().map(|item| {
            let bytes = item.value()?;
            Ok((decode(&bytes, "log entry")?, bytes.to_vec()))
        })
    }

    pub fn entry(self, seq: u64) -> Result<(Entry, Vec<u8>)> {
        let bytes =
            self.0.space(Space::Log).get(seq.to_be_bytes())?.ok_or(StoreError::Damaged("log"))?;
        Ok((decode(&bytes, "log entry")?, bytes.to_vec()))
    }

    /// The log as it ended at `seq`.
    pub fn head_at(self, seq: u64) -> Result<Head> {
        if seq == 0 {
            Ok(Head::default())
        } else {
            self.entry(seq).map(|(entry, bytes)| Head::at(&entry, &bytes))
        }
    }

    /// The last position up to `end` whose time is not after `time`.
    pub fn seq_at(self, time: Timestamp, end: u64) -> Result<u64> {
        let (mut low, mut high) = (0, end);
        while low < high {
            let middle = (low + high).div_ceil(2);
            if self.entry(middle)?.0.time <= time { low = middle } else { high = middle - 1 }
        }
        Ok(low)
    }
}

impl BlockSource for Log<'_> {
    fn block(&self, cid: &Cid) -> std::result::Result<Cow<'_, [u8]>, TreeError> {
        let bytes =
            self.0.space(Space::Blocks).get(cid.to_bytes()).map_err(std::io::Error::other)?;
        let whole = bytes.filter(|bytes| cid_of(bytes).hash() == cid.hash());
        whole.map(|bytes| bytes.to_vec().into()).ok_or_else(|| TreeError::Missing(Box::new(*cid)))
    }
}
