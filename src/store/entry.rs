//! The entries of the log, and the hash chain that links them.

use serde::{Deserialize, Serialize};

use super::{Result, encoding::encode};
use crate::{
    acl::{
        admin::{AdminAct, Requester},
        fact::{DelegationLink, Fact},
    },
    proto::{Cid, Did, ServiceUrl, Timestamp, block::cid_of, key::PublicKey},
};

/// How muster came to know a fact.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum FactOrigin {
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
pub struct CommitEvidence {
    pub commit: Cid,
    pub key: PublicKey,
    /// `key` was no longer the account's, but the PLC directory had it in the account's history.
    #[serde(default, rename = "formerKey", skip_serializing_if = "std::ops::Not::not")]
    pub is_former_key: bool,
}

impl CommitEvidence {
    /// Makes the evidence for a commit that the account's current key signed.
    pub fn new(commit: Cid, key: PublicKey) -> Self {
        Self { commit, key, is_former_key: false }
    }
}

/// A fact on its way to the log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DraftEntry {
    pub origin: FactOrigin,
    pub actor: Option<Did>,
    pub delegations: Vec<DelegationLink>,
    pub fact: Fact,
    pub evidence: Option<CommitEvidence>,
}

impl DraftEntry {
    /// Makes a draft of a fact that no caller asked for, and that therefore has no actor.
    pub fn new(origin: FactOrigin, fact: Fact, evidence: Option<CommitEvidence>) -> Self {
        Self { origin, actor: None, delegations: Vec::new(), fact, evidence }
    }

    pub fn of_admin_act(act: AdminAct, by: Requester) -> Self {
        let actor = by.account().cloned();
        Self { actor, ..Self::new(FactOrigin::Muster, Fact::Admin { act, by }, None) }
    }
}

/// One fact in the log, with its place in the hash chain and how muster came to know the fact.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogEntry {
    /// From 1, with no gaps.
    pub seq: u64,
    /// Never before the previous entry's.
    pub time: Timestamp,
    /// The hash of the previous entry's bytes.
    pub prev: Option<Cid>,
    pub origin: FactOrigin,
    /// Who asked for the change, where it was made through muster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub actor: Option<Did>,
    /// The chain by which someone asked on the actor's behalf.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub delegations: Vec<DelegationLink>,
    pub fact: Fact,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub evidence: Option<CommitEvidence>,
}

/// The end of the log: the number, time and hash of the last entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogHead {
    pub seq: u64,
    pub time: Timestamp,
    pub hash: Option<Cid>,
}

impl LogHead {
    /// The head after `entry`, or `None` if `entry` is not the next link in the chain.
    pub fn followed_by(self, entry: &LogEntry, bytes: &[u8]) -> Option<Self> {
        let follows =
            entry.seq == self.seq + 1 && entry.prev == self.hash && entry.time >= self.time;
        follows.then(|| Self::at(entry, bytes))
    }

    /// Makes the entry that follows, with its bytes, and moves the head to that entry.
    pub(super) fn extend(
        &mut self,
        draft: DraftEntry,
        now: Timestamp,
    ) -> Result<(LogEntry, Vec<u8>)> {
        let DraftEntry { origin, actor, delegations, fact, evidence } = draft;
        let seq = self.seq + 1;
        let time = now.max(self.time);
        let entry =
            LogEntry { seq, time, prev: self.hash, origin, actor, delegations, fact, evidence };

        let bytes = encode(&entry)?;
        *self = Self::at(&entry, &bytes);
        Ok((entry, bytes))
    }

    /// The head of a log that ends with `entry`, which is stored as `bytes`.
    pub(super) fn at(entry: &LogEntry, bytes: &[u8]) -> Self {
        Self { seq: entry.seq, time: entry.time, hash: Some(cid_of(bytes)) }
    }
}
