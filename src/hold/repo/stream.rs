//! The repo's events. All are kept, and each subscriber reads them from disk at its own pace.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::HoldRepo;
use crate::{
    hold::Result,
    proto::{
        Cid, Did, Tid, Timestamp,
        emit::{AnnouncedCommit, CommitOperation, EventEnvelope, car_header, write_car_block},
        mst::{BlockSource, TreeError},
    },
    store::StoreError,
};

/// A stored event of the repo's stream, from which its frame can be built again.
#[derive(Serialize, Deserialize)]
pub struct RepoEvent {
    pub time: Timestamp,
    /// `commit`, `rev` and `data` are the repo's head after the event.
    pub commit: Cid,
    pub rev: Tid,
    pub data: Cid,
    pub what: RepoEventKind,
}

/// Which frame of `subscribeRepos` an event becomes.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum RepoEventKind {
    Identity,
    Active,
    Sync,
    /// `since` and `from` are the previous commit's revision and tree root.
    Commit {
        since: Option<Tid>,
        from: Cid,
        ops: Vec<CommitOperation>,
        blocks: Vec<Cid>,
    },
}

impl RepoEvent {
    /// The id of an event's row. Ids sort as their `seq`s do.
    pub fn row_id(seq: u64) -> String {
        format!("{seq:016x}")
    }

    /// Encodes the event as a frame, with the blocks that it needs from `source`.
    pub fn frame(
        &self,
        seq: u64,
        did: &Did,
        source: &impl BlockSource,
    ) -> std::result::Result<Vec<u8>, TreeError> {
        let envelope = EventEnvelope { seq, did, time: self.time };
        let car = |blocks: &[Cid]| {
            let mut car = car_header(self.commit);
            for cid in std::iter::once(&self.commit).chain(blocks) {
                write_car_block(&mut car, cid, &source.block(cid)?);
            }
            Ok::<_, TreeError>(car)
        };

        Ok(match &self.what {
            RepoEventKind::Identity => envelope.identity(),
            RepoEventKind::Active => envelope.active(),
            RepoEventKind::Sync => envelope.sync(self.rev, &car(&[])?),
            RepoEventKind::Commit { since, from, ops, blocks } => {
                let announced = AnnouncedCommit {
                    commit: self.commit,
                    rev: self.rev,
                    since: *since,
                    previous_root: *from,
                };
                envelope.commit(announced, ops, &car(blocks)?)
            }
        })
    }
}

/// An event of the repo's stream, encoded for subscribers.
pub struct NumberedFrame {
    pub seq: u64,
    pub bytes: Vec<u8>,
}

impl HoldRepo {
    /// Event `seq`, or the next event if a restore has left a gap there, with its own `seq`.
    pub(super) fn event_at_or_after(&self, seq: u64) -> Result<(u64, RepoEvent)> {
        let found = self.events.at_or_after(&RepoEvent::row_id(seq))?;
        let found = found.and_then(|(id, event)| Some((u64::from_str_radix(&id, 16).ok()?, event)));
        Ok(found.ok_or(StoreError::Damaged("event"))?)
    }

    /// Waits until there is an event `seq`.
    pub async fn wait_for_event(&self, seq: u64) {
        let mut changes = self.store.changes();
        while self.head().is_ok_and(|head| head.seq < seq) && changes.changed().await.is_ok() {}
    }

    /// The first frame after `cursor`, and its `seq`.
    pub async fn frame_after(self: &Arc<Self>, cursor: u64) -> Result<NumberedFrame> {
        self.read_in_turn(move |repo| {
            let (seq, event) = repo.event_at_or_after(cursor + 1)?;
            Ok(NumberedFrame { seq, bytes: event.frame(seq, &repo.did, &repo.store.log())? })
        })
        .await
    }

    /// The tree root as of `rev`, among the events up to `end`. `None` before the first commit.
    pub(super) fn root_at(&self, rev: Tid, end: u64) -> Result<Option<Cid>> {
        // This is a binary search for the last event whose revision is not after `rev`.
        let mut low = 0;
        let mut high = end;
        let mut root = None;
        while low < high {
            let middle = (low + high).div_ceil(2);
            let (_, event) = self.event_at_or_after(middle)?;
            if event.rev <= rev {
                low = middle;
                root = Some(event.data);
            } else {
                high = middle - 1;
            }
        }
        Ok(root)
    }
}
