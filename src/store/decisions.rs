//! The trail of decisions. It is no input to any, so it is outside the chain and can be trimmed.

use serde::{Deserialize, Serialize};

use super::{
    Result,
    disk::{Batch, Disk, Space, decode, encode},
};
use crate::{
    acl::{Action, HoldId, Reason},
    proto::{Did, Handle, Timestamp},
};

/// In `notes`, while decisions may be waiting in memory.
const RECORDING: &[u8] = b"d";
const TRIM_AT_ONCE: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Decided {
    pub hold: HoldId,
    pub subject: Option<Did>,
    pub handle: Option<Handle>,
    pub action: Action,
    pub allowed: bool,
    pub reason: Reason,
    pub rule: Option<String>,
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
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TrailEntry {
    /// Of the first of them.
    pub time: Timestamp,
    /// Tells apart the entries of one microsecond.
    pub id: u32,
    pub count: u64,
    pub what: What,
}

fn from(time: Timestamp) -> Vec<u8> {
    time.micros().max(0).to_be_bytes().into()
}

#[derive(Clone, Copy)]
pub struct Decisions<'a>(pub(super) &'a Disk);

impl Decisions<'_> {
    /// An entry written again replaces itself.
    pub fn put<'e>(self, entries: impl IntoIterator<Item = &'e TrailEntry>) -> Result<()> {
        let mut batch = Batch::default();
        for entry in entries {
            batch.set(
                Space::Decisions,
                [from(entry.time), entry.id.to_be_bytes().into()].concat(),
                Some(encode(entry)?),
            );
        }
        self.0.write(batch, false)
    }

    pub fn since(self, time: Timestamp) -> impl Iterator<Item = Result<TrailEntry>> + use<> {
        self.0
            .space(Space::Decisions)
            .range(from(time)..)
            .map(|item| decode(&item.value()?, "decision"))
    }

    /// From `horizon` to just before an entry's time and id, newest first.
    pub fn before(
        self,
        horizon: Timestamp,
        (time, id): (Timestamp, u32),
    ) -> impl Iterator<Item = Result<TrailEntry>> + use<> {
        let keys = from(horizon.min(time))..[from(time), id.to_be_bytes().into()].concat();
        self.0
            .space(Space::Decisions)
            .range(keys)
            .rev()
            .map(|item| decode(&item.value()?, "decision"))
    }

    /// Deletes what is in this span of time.
    pub fn trim(self, span: std::ops::Range<Timestamp>) -> Result<()> {
        let mut old = self
            .0
            .space(Space::Decisions)
            .range(from(span.start)..from(span.end.max(span.start)))
            .peekable();
        while old.peek().is_some() {
            let mut batch = Batch::default();
            for item in old.by_ref().take(TRIM_AT_ONCE) {
                batch.set(Space::Decisions, item.key()?.to_vec(), None);
            }
            self.0.write(batch, false)?;
        }
        Ok(())
    }

    /// Marks the trail as being recorded or not, durably, and gives the mark that it had.
    pub fn set_recording(self, recording: bool) -> Result<bool> {
        let (was, mut batch) =
            (self.0.space(Space::Notes).contains_key(RECORDING)?, Batch::default());
        batch.set(Space::Notes, RECORDING.into(), recording.then(Vec::new));
        self.0.write(batch, true).map(|()| was)
    }
}
