//! The trail of decisions. No decision reads the trail, so it is outside the chain and can be
//! trimmed.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{
    Result,
    disk::{DiskBatch, KeyspaceId, StoreDatabase},
    encoding::{decode, encode},
    note_keys::{GATHERED, RECORDING, UNSHARED},
};
use crate::{
    acl::{
        Action, HoldId, Reason, Step,
        call::CallInfo,
        fact::{DelegationLink, NodeName},
    },
    proto::{Did, Handle, Timestamp},
};

/// One decision as the trail keeps it: the question, the answer, and the log position that was
/// read.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RecordedDecision {
    pub hold: HoldId,
    pub subject: Option<Did>,
    pub handle: Option<Handle>,
    pub action: Action,
    pub allowed: bool,
    pub reason: Reason,
    pub rule: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub via: Vec<Step>,
    /// The chain by which someone called on the subject's behalf.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub delegations: Vec<DelegationLink>,
    pub degraded: bool,
    pub seq: u64,
    /// What the decision was made for. Version 1 did not record this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call: Option<Arc<CallInfo>>,
}

/// What an entry of the trail records: a decision, or a loss of decisions.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[expect(
    clippy::large_enum_variant,
    reason = "nearly all are decisions, and a box would slow checks"
)]
pub enum TrailEvent {
    Decided(RecordedDecision),
    /// Decisions that came faster than they could be stored.
    Overload,
    /// The last run was killed, and its last moments' decisions may be missing.
    Crash,
    /// Decisions up to this time were dropped, to keep the trail within its size. The count is 0
    /// where it was the cluster's stream that dropped them.
    Dropped,
}

/// An entry of the trail, which stands for `count` equal decisions or for `count` lost decisions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TrailEntry {
    /// The time of the first of the decisions.
    pub time: Timestamp,
    /// Tells apart the entries of one microsecond.
    pub id: u32,
    pub count: u64,
    pub what: TrailEvent,
    /// In a cluster, the node that made the entry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<NodeName>,
    /// The entry came from the cluster, and so need not be sent there.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub gathered: bool,
}

/// An entry's time and id, by which the entries are sorted.
pub type TrailPosition = (Timestamp, u32);

impl TrailEntry {
    pub fn place(&self) -> TrailPosition {
        (self.time, self.id)
    }
}

/// How much of its cluster's stream of decisions a node has.
#[derive(Default, Serialize, Deserialize)]
pub struct GatherProgress {
    /// When the stream was made, in seconds, which tells it from one made again.
    pub stream: i64,
    pub seq: u64,
    /// The nodes that have not said that they stopped, and when each last spoke.
    pub running: BTreeMap<NodeName, Timestamp>,
}

pub(super) fn trail_key((time, id): TrailPosition) -> Vec<u8> {
    [time_key(time), id.to_be_bytes().into()].concat()
}

/// The start of the keys of the entries that were made at `time`.
fn time_key(time: Timestamp) -> Vec<u8> {
    time.micros().max(0).to_be_bytes().into()
}

/// The stored trail of decisions, with the notes on how much of it a cluster has shared.
#[derive(Clone, Copy)]
pub struct DecisionTable<'a> {
    pub(super) disk: &'a StoreDatabase,
}

impl DecisionTable<'_> {
    /// Stores entries. An entry written again replaces itself. `unshared`, if given, becomes the
    /// result of [`Self::unshared`] in the same step.
    pub fn put(self, entries: &[TrailEntry], unshared: Option<TrailPosition>) -> Result<()> {
        let mut batch = DiskBatch::default();
        for entry in entries {
            batch.set(KeyspaceId::Decisions, trail_key(entry.place()), Some(encode(entry)?));
        }
        if let Some(place) = unshared {
            batch.set(KeyspaceId::Notes, UNSHARED.into(), Some(encode(&place)?));
        }
        self.disk.write(batch, false)
    }

    /// Where the entries begin that the cluster may lack.
    pub fn unshared(self) -> Result<TrailPosition> {
        Ok(self.disk.notes().get(UNSHARED.into())?.unwrap_or_default())
    }

    pub fn gathered(self) -> Result<GatherProgress> {
        Ok(self.disk.notes().get(GATHERED.into())?.unwrap_or_default())
    }

    /// Adds the cluster's entries that the trail lacks, or has with a lower count.
    pub fn merge(self, entries: Vec<TrailEntry>, gathered: &GatherProgress) -> Result<()> {
        let mut batch = DiskBatch::default();
        for entry in entries {
            let old = self.disk.keyspace(KeyspaceId::Decisions).get(trail_key(entry.place()))?;
            let old: Option<TrailEntry> = old.map(|old| decode(&old, "decision")).transpose()?;
            if old.is_none_or(|old| old.count < entry.count) {
                let entry = TrailEntry { gathered: true, ..entry };
                batch.set(KeyspaceId::Decisions, trail_key(entry.place()), Some(encode(&entry)?));
            }
        }

        batch.set(KeyspaceId::Notes, GATHERED.into(), Some(encode(gathered)?));
        self.disk.write(batch, false)
    }

    /// The entries from `place` on, oldest first.
    pub fn since(self, place: TrailPosition) -> impl Iterator<Item = Result<TrailEntry>> + use<> {
        let entries = self.disk.keyspace(KeyspaceId::Decisions).range(trail_key(place)..);
        entries.map(|item| decode(&item.value()?, "decision"))
    }

    /// The entries from `horizon` to just before an entry's time and id, newest first.
    pub fn before(
        self,
        horizon: Timestamp,
        (time, id): TrailPosition,
    ) -> impl Iterator<Item = Result<TrailEntry>> + use<> {
        let keys = time_key(horizon.min(time))..trail_key((time, id));
        self.disk
            .keyspace(KeyspaceId::Decisions)
            .range(keys)
            .rev()
            .map(|item| decode(&item.value()?, "decision"))
    }

    /// The entry that says that older decisions were dropped, if the trail begins with one.
    pub fn dropped(self) -> Result<Option<TrailEntry>> {
        let first = self.since(TrailPosition::default()).next().transpose()?;
        Ok(first.filter(|entry| entry.what == TrailEvent::Dropped))
    }

    /// Durably marks the trail as being recorded or not, and returns the previous mark.
    pub fn set_recording(self, recording: bool) -> Result<bool> {
        let was_recording = self.disk.keyspace(KeyspaceId::Notes).contains_key(RECORDING)?;

        let mut batch = DiskBatch::default();
        batch.set(KeyspaceId::Notes, RECORDING.into(), recording.then(Vec::new));
        self.disk.write(batch, true)?;
        Ok(was_recording)
    }
}
