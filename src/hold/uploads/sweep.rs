//! Removing what abandoned and completed uploads leave behind.

use std::time::Duration;

use foldhash::HashSet;

use super::{PARTS_AT_ONCE, UploadRecord, row_id};
use crate::{
    hold::{Hold, Result},
    proto::Timestamp,
    store,
};

/// A receipt lasts at least as long as a client might take to try again.
const MIN_RECEIPT_LIFE: Duration = Duration::from_secs(3600);

impl Hold {
    /// Forgets the uploads that other nodes have ended. The leader also removes idle uploads, old
    /// receipts, and whatever a crash left in the blob store with no record.
    pub(in crate::hold) async fn sweep_uploads(&self, is_leader: bool) -> Result<()> {
        let now = self.clock.now();
        self.forget_ended_uploads()?;
        if !is_leader {
            return Ok(());
        }

        let records = self.uploads.records.all().collect::<store::Result<Vec<_>>>()?;
        self.discard_idle_uploads(&records, now).await?;
        self.discard_old_receipts(now).await?;
        self.discard_unrecorded_slots(&records, now).await
    }

    fn is_abandoned(&self, last_used: Timestamp, now: Timestamp) -> bool {
        now.since(last_used) > self.settings.upload_ttl + self.touch_interval()
    }

    /// Drops this node's locks on the uploads that have no record any more.
    fn forget_ended_uploads(&self) -> Result<()> {
        let mut locked = Vec::new();
        for (owner, owners_locks) in self.uploads.locks_by_owner.lock().iter() {
            locked.extend(owners_locks.keys().map(|id| (owner.clone(), id.clone())));
        }

        for (owner, id) in locked {
            if self.uploads.records.get(&row_id(&owner, &id))?.is_none() {
                self.uploads.forget_locks(&owner, &id);
            }
        }
        Ok(())
    }

    async fn discard_idle_uploads(&self, records: &[UploadRecord], now: Timestamp) -> Result<()> {
        let is_idle = |record: &UploadRecord| self.is_abandoned(record.touched, now);
        for record in records {
            if !is_idle(record) {
                continue;
            }

            // An upload is spared if a step is under way, or has touched it since it was listed.
            let locks = self.uploads.locks_for(record);
            if locks.incoming_parts.available_permits() == PARTS_AT_ONCE
                && let Ok(_ending) = locks.ending.try_write()
                && self
                    .uploads
                    .records
                    .get(&record.row_id())?
                    .is_some_and(|latest| is_idle(&latest))
            {
                self.discard_upload(record, "swept").await?;
            }
        }
        Ok(())
    }

    async fn discard_old_receipts(&self, now: Timestamp) -> Result<()> {
        let life = self.settings.upload_ttl.max(MIN_RECEIPT_LIFE);
        let mut expired = Vec::new();
        for row in self.uploads.receipts.with_prefix("") {
            let (row_id, receipt) = row?;
            if now.since(receipt.time) > life {
                expired.push(row_id);
            }
        }

        self.uploads.receipts.discard(&expired).await?;
        Ok(())
    }

    async fn discard_unrecorded_slots(
        &self,
        records: &[UploadRecord],
        now: Timestamp,
    ) -> Result<()> {
        let recorded: HashSet<_> = records.iter().map(|record| &record.slot.id).collect();
        for slot in self.blobs.slots().await? {
            if !recorded.contains(&slot.id) && self.is_abandoned(slot.id.begun(), now) {
                self.blobs.discard(&slot).await?;
            }
        }
        Ok(())
    }
}
