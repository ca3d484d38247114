//! The trail of decisions. It is no input to any, so it is outside the chain and can be trimmed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    Result,
    disk::{Batch, Disk, Space, decode, encode},
    notes::{GATHERED, RECORDING, UNSHARED},
};
use crate::{
    acl::{
        Action, HoldId, Reason, Step,
        fact::{Delegated, NodeName},
    },
    proto::{Did, Handle, Timestamp},
};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Decided {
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
    pub delegations: Vec<Delegated>,
    pub degraded: bool,
    pub seq: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum What {
    Decided(Decided),
    /// Decisions that came faster than they could be stored.
    Overload,
    /// The last run was killed, and its last moments' decisions may be missing.
    Crash,
    /// Decisions up to this time were dropped, to keep the trail within its size. The count is 0
    /// where it was the cluster's stream that dropped them.
    Dropped,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TrailEntry {
    /// Of the first of them.
    pub time: Timestamp,
    /// Tells apart the entries of one microsecond.
    pub id: u32,
    pub count: u64,
    pub what: What,
    /// In a cluster, the node that made it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<NodeName>,
    /// It came from the cluster, which therefore need not be given it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub gathered: bool,
}

/// An entry's time and id, which is the order that they are kept in.
pub type Place = (Timestamp, u32);

impl TrailEntry {
    pub fn place(&self) -> Place {
        (self.time, self.id)
    }
}

/// How much of its cluster's stream of decisions a node has.
#[derive(Default, Serialize, Deserialize)]
pub struct Gathered {
    /// When the stream was made, in seconds, which tells it from one made again.
    pub stream: i64,
    pub seq: u64,
    /// The nodes that have not said that they stopped, and when each last spoke.
    pub running: BTreeMap<NodeName, Timestamp>,
}

pub(super) fn key((time, id): Place) -> Vec<u8> {
    [from(time), id.to_be_bytes().into()].concat()
}

fn from(time: Timestamp) -> Vec<u8> {
    time.micros().max(0).to_be_bytes().into()
}

#[derive(Clone, Copy)]
pub struct Decisions<'a>(pub(super) &'a Disk);

impl Decisions<'_> {
    /// An entry written again replaces itself. `unshared` moves that mark in the same step.
    pub fn put(self, entries: &[TrailEntry], unshared: Option<Place>) -> Result<()> {
        let mut batch = Batch::default();
        for entry in entries {
            batch.set(Space::Decisions, key(entry.place()), Some(encode(entry)?));
        }
        if let Some(place) = unshared {
            batch.set(Space::Notes, UNSHARED.into(), Some(encode(&place)?));
        }
        self.0.write(batch, false)
    }

    /// Where the entries begin that the cluster may lack.
    pub fn unshared(self) -> Result<Place> {
        Ok(self.0.notes().get(UNSHARED.into())?.unwrap_or_default())
    }

    pub fn gathered(self) -> Result<Gathered> {
        Ok(self.0.notes().get(GATHERED.into())?.unwrap_or_default())
    }

    /// Adds the entries that it lacks, or has with a lower count.
    pub fn merge(self, entries: Vec<TrailEntry>, gathered: &Gathered) -> Result<()> {
        let mut batch = Batch::default();
        for entry in entries {
            let old = self.0.space(Space::Decisions).get(key(entry.place()))?;
            let old: Option<TrailEntry> = old.map(|old| decode(&old, "decision")).transpose()?;
            if old.is_none_or(|old| old.count < entry.count) {
                let entry = TrailEntry { gathered: true, ..entry };
                batch.set(Space::Decisions, key(entry.place()), Some(encode(&entry)?));
            }
        }
        batch.set(Space::Notes, GATHERED.into(), Some(encode(gathered)?));
        self.0.write(batch, false)
    }

    pub fn since(self, place: Place) -> impl Iterator<Item = Result<TrailEntry>> + use<> {
        let entries = self.0.space(Space::Decisions).range(key(place)..);
        entries.map(|item| decode(&item.value()?, "decision"))
    }

    /// From `horizon` to just before an entry's time and id, newest first.
    pub fn before(
        self,
        horizon: Timestamp,
        (time, id): Place,
    ) -> impl Iterator<Item = Result<TrailEntry>> + use<> {
        let keys = from(horizon.min(time))..key((time, id));
        self.0
            .space(Space::Decisions)
            .range(keys)
            .rev()
            .map(|item| decode(&item.value()?, "decision"))
    }

    /// The entry that says that older decisions were dropped, if the trail begins with one.
    pub fn dropped(self) -> Result<Option<TrailEntry>> {
        let first = self.since(Place::default()).next().transpose()?;
        Ok(first.filter(|entry| entry.what == What::Dropped))
    }

    /// Marks the trail as being recorded or not, durably, and gives the mark that it had.
    pub fn set_recording(self, recording: bool) -> Result<bool> {
        let (was, mut batch) =
            (self.0.space(Space::Notes).contains_key(RECORDING)?, Batch::default());
        batch.set(Space::Notes, RECORDING.into(), recording.then(Vec::new));
        self.0.write(batch, true).map(|()| was)
    }
}
