//! Taking in an upload's parts, either through the hold or straight into its bucket.

use bytes::Bytes;
use futures_util::Stream;

use super::{OpenUpload, PARTS_AT_ONCE, UploadLocks};
use crate::{
    atcr::{PartNumber, UploadId},
    hold::{AuthorizedWriter, Hold, HoldError, Result, blobs::UploadSlot},
};

/// A part's size, before or after the part's bytes have arrived.
#[derive(Clone, Copy)]
enum PartSize {
    /// What the request declared. It is only checked.
    Declared(u64),
    /// What arrived. It is checked, and then counts towards the blob's size.
    Received(u64),
}

impl Hold {
    /// A short-lived URL to which the writer can `PUT` one part.
    pub async fn part_url(
        &self,
        writer: &AuthorizedWriter,
        id: &UploadId,
        number: PartNumber,
    ) -> Result<String> {
        let record = self.find_upload(writer, id, Some(number), None).await?.record;
        let slot = record.slot_for_parts()?;

        match self.blobs.part_url(slot, number, self.settings.url_ttl).await? {
            Some(presigned) => Ok(presigned),
            None => {
                Ok(self.signed_url(&format!("/uploads/{id}/{number}"), Some(&writer.caller.did)))
            }
        }
    }

    /// Receives one part through the hold, and gives its ETag.
    pub async fn put_part(
        &self,
        writer: &AuthorizedWriter,
        id: &UploadId,
        number: PartNumber,
        declared_length: Option<u64>,
        body: impl Stream<Item = std::io::Result<Bytes>>,
    ) -> Result<String> {
        let OpenUpload { record, locks } = self.find_upload(writer, id, Some(number), None).await?;
        let _incoming = locks.incoming_parts.try_acquire().map_err(|_| {
            HoldError::TooMany(format!("send at most {PARTS_AT_ONCE} parts of an upload at once"))
        })?;
        let slot = record.slot_for_parts()?;

        let declared = PartSize::Declared(declared_length.unwrap_or(0));
        let max_bytes = self.admit_part(&locks, slot, number, declared).await?;
        let receiving = self.blobs.receive(body, max_bytes);
        let part = locks
            .ended
            .run_until_cancelled(receiving)
            .await
            .ok_or(HoldError::InvalidUploadId)??;
        self.admit_part(&locks, slot, number, PartSize::Received(part.size)).await?;

        // The upload may have ended while the part was arriving.
        let _still_open = locks.ending.read().await;
        let record = self.uploads.require_record(&record.row_id())?;
        self.blobs.put_part(&record.slot, number, part).await
    }

    /// Checks a part against the limits on size, given the upload's other parts. Gives the most
    /// bytes that the part may have.
    async fn admit_part(
        &self,
        locks: &UploadLocks,
        slot: &UploadSlot,
        number: PartNumber,
        size: PartSize,
    ) -> Result<u64> {
        let mut sizes = locks.part_sizes.lock().await;
        let sizes = match &mut *sizes {
            Some(sizes) => sizes,
            unknown => unknown.insert(self.blobs.part_sizes(slot).await?),
        };

        let (PartSize::Declared(bytes) | PartSize::Received(bytes)) = size;
        let other_bytes: u64 =
            sizes.iter().filter(|(other, _)| **other != number).map(|(_, size)| size).sum();
        self.require_sizes_allowed(bytes, other_bytes.saturating_add(bytes))?;

        if matches!(size, PartSize::Received(_)) {
            sizes.insert(number, bytes);
        }
        Ok(self.settings.max_part_bytes.min(self.settings.max_blob_bytes - other_bytes))
    }
}
