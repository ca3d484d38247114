//! The entries of the log, and the hash chain that links them.

use serde::{Deserialize, Serialize};

use super::{Result, encoding::encode};
use crate::{
    acl::fact::{Delegated, Fact},
    proto::{Cid, Did, ServiceUrl, Timestamp, block::cid_of, key::PublicKey},
};

/// How muster came to know a fact.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Origin {
    /// muster's own settings and bookkeeping.
    Muster,
    /// A frame of a firehose.
    Stream { url: ServiceUrl, seq: u64 },
    /// A read of the whole repo from this PDS.
    Read { url: ServiceUrl },
    /// A look-up of an account.
    Lookup,
}

/// The signed commit behind some records. The commit, the tree path to each record and each
/// record's bytes are among the log's blocks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evidence {
    pub commit: Cid,
    pub key: PublicKey,
    /// `key` was no longer the account's, but the PLC directory had it in the account's history.
    #[serde(default, rename = "formerKey", skip_serializing_if = "std::ops::Not::not")]
    pub is_former_key: bool,
}

impl Evidence {
    /// Makes the evidence for a commit that the account's current key signed.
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
    /// Makes a draft of a fact that no caller asked for, and that therefore has no actor.
    pub fn new(origin: Origin, fact: Fact, evidence: Option<Evidence>) -> Self {
        Self { origin, actor: None, delegations: Vec::new(), fact, evidence }
    }
}

/// One fact in the log, with its place in the hash chain and how muster came to know the fact.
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

/// The end of the log: the number, time and hash of the last entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    pub seq: u64,
    pub time: Timestamp,
    pub hash: Option<Cid>,
}

impl Head {
    /// The head after `entry`, or `None` if `entry` is not the next link in the chain.
    pub fn followed_by(self, entry: &Entry, bytes: &[u8]) -> Option<Self> {
        let follows =
            entry.seq == self.seq + 1 && entry.prev == self.hash && entry.time >= self.time;
        follows.then(|| Self::at(entry, bytes))
    }

    /// Makes the entry that follows, with its bytes, and moves the head to that entry.
    pub(super) fn extend(&mut self, draft: Draft, now: Timestamp) -> Result<(Entry, Vec<u8>)> {
        let Draft { origin, actor, delegations, fact, evidence } = draft;
        let seq = self.seq + 1;
        let time = now.max(self.time);
        let entry =
            Entry { seq, time, prev: self.hash, origin, actor, delegations, fact, evidence };

        let bytes = encode(&entry)?;
        *self = Self::at(&entry, &bytes);
        Ok((entry, bytes))
    }

    /// The head of a log that ends with `entry`, which is stored as `bytes`.
    pub(super) fn at(entry: &Entry, bytes: &[u8]) -> Self {
        Self { seq: entry.seq, time: entry.time, hash: Some(cid_of(bytes)) }
    }
}
