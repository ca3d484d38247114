//! Beginning an upload, within the limit on an account's open uploads.

use super::{UploadRecord, UploadTracker};
use crate::{
    atcr::{UploadId, calls::HoldCall},
    hold::{AuthorizedWriter, Hold, HoldError, Result},
    proto::Did,
};

/// A place among an account's open uploads, held until the new upload's record is stored.
struct UploadReservation<'a> {
    tracker: &'a UploadTracker,
    owner: &'a Did,
}

impl<'a> UploadReservation<'a> {
    fn take(tracker: &'a UploadTracker, owner: &'a Did, limit: usize) -> Result<Self> {
        let mut beginning = tracker.beginning.lock();
        let reserved = beginning.get(owner).copied().unwrap_or(0);
        let stored = tracker.records.count(&format!("{owner} "));
        if reserved + stored >= limit {
            return Err(HoldError::TooMany(format!(
                "you have {limit} uploads open; complete or abort some"
            )));
        }

        *beginning.entry(owner.clone()).or_default() += 1;
        Ok(Self { tracker, owner })
    }
}

impl Drop for UploadReservation<'_> {
    fn drop(&mut self) {
        let mut beginning = self.tracker.beginning.lock();
        beginning.entry(self.owner.clone()).and_modify(|count| *count -= 1);
        beginning.retain(|_, count| *count > 0);
    }
}

impl Hold {
    pub async fn begin_upload(&self, writer: &AuthorizedWriter) -> Result<UploadId> {
        writer.caller.require_invoked(|| HoldCall::upload(None, None, None))?;
        let owner = &writer.caller.did;
        let now = self.clock.now();
        let _reservation =
            UploadReservation::take(&self.uploads, owner, self.settings.max_open_uploads)?;

        let id = UploadId::new(now)?;
        let slot = self.blobs.begin(id.clone()).await?;
        let record = UploadRecord { slot, owner: owner.clone(), touched: now, joined: None };
        self.uploads.records.put(&record.row_id(), &record).await?;
        Ok(id)
    }
}
