//! The repo's events. All are kept, and each subscriber reads them from disk at its own pace.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Actor;
use crate::{
    hold::Result,
    proto::{
        Cid, Did, Tid, Timestamp,
        emit::{Envelope, Operation, car_block, car_header},
        mst::{BlockSource, TreeError},
    },
    store::StoreError,
};

#[derive(Serialize, Deserialize)]
pub struct Event {
    pub time: Timestamp,
    /// The repo as the event leaves it.
    pub commit: Cid,
    pub rev: Tid,
    pub data: Cid,
    pub what: What,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum What {
    Identity,
    Active,
    Sync,
    Commit { since: Option<Tid>, from: Cid, ops: Vec<Operation>, blocks: Vec<Cid> },
}

impl Event {
    pub fn id(seq: u64) -> String {
        format!("{seq:016x}")
    }

    pub fn frame(
        &self,
        seq: u64,
        did: &Did,
        source: &impl BlockSource,
    ) -> std::result::Result<Vec<u8>, TreeError> {
        let envelope = Envelope { seq, did, time: self.time };
        let car = |blocks: &[Cid]| {
            let mut car = car_header(self.commit);
            for cid in std::iter::once(&self.commit).chain(blocks) {
                car_block(&mut car, cid, &source.block(cid)?);
            }
            Ok::<_, TreeError>(car)
        };
        Ok(match &self.what {
            What::Identity => envelope.identity(),
            What::Active => envelope.active(),
            What::Sync => envelope.sync(self.rev, &car(&[])?),
            What::Commit { since, from, ops, blocks } => {
                envelope.commit((self.commit, self.rev), (*since, *from), ops, &car(blocks)?)
            }
        })
    }
}

impl Actor {
    /// Event `seq`, or the next if a restore has left a gap there.
    pub(super) fn event(&self, seq: u64) -> Result<(u64, Event)> {
        let found = self.events.at_or_after(&Event::id(seq))?;
        let found = found.and_then(|(id, event)| Some((u64::from_str_radix(&id, 16).ok()?, event)));
        Ok(found.ok_or(StoreError::Damaged("event"))?)
    }

    /// Waits until there is an event `seq`.
    pub async fn reaches(&self, seq: u64) {
        let mut changes = self.store.changes();
        while self.head().is_ok_and(|head| head.seq < seq) && changes.changed().await.is_ok() {}
    }

    /// The first frame after `cursor`, and its `seq`.
    pub async fn frame_after(self: &Arc<Self>, cursor: u64) -> Result<(u64, Vec<u8>)> {
        self.read(move |this| {
            let (seq, event) = this.event(cursor + 1)?;
            Ok((seq, event.frame(seq, &this.did, &this.store.log())?))
        })
        .await
    }

    /// The tree root as of `rev`, among the events up to `end`. `None` before the first commit.
    pub(super) fn root_at(&self, rev: Tid, end: u64) -> Result<Option<Cid>> {
        let (mut low, mut high, mut root) = (0, end, None);
        while low < high {
            let middle = (low + high).div_ceil(2);
            match self.event(middle)?.1 {
                event if event.rev <= rev => (low, root) = (middle, Some(event.data)),
                _ => high = middle - 1,
            }
        }
        Ok(root)
    }
}
