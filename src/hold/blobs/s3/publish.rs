//! Copying an upload's temporary object to its digest's key.

use aws_sdk_s3::types::CompletedPart;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::{S3, completed_part, copy_marker_key, error::storage, temporary_key, unquoted};
use crate::hold::{
    Result,
    blobs::{SealedBlob, UploadSlot},
};

const COPY_PART_BYTES: u64 = 512 << 20;
const MIN_PART_BYTES: u64 = 5 << 20;
const MAX_PARTS: u64 = 10_000;
const COPIES_AT_ONCE: usize = 4;

/// A multipart upload whose parts are copied from another object.
pub(super) struct PartCopy<'a> {
    pub from: &'a str,
    pub to: &'a str,
    pub multipart: &'a str,
}

impl S3 {
    pub async fn publish(&self, slot: &UploadSlot, sealed: SealedBlob) -> Result<()> {
        let key = sealed.digest.path();
        if self.size(&key).await?.is_some() {
            return Ok(());
        }

        if sealed.size == 0 {
            self.put(&key, Vec::new()).await?;
        } else if sealed.size <= self.copy_threshold {
            self.copy(&temporary_key(&slot.id), &key, sealed.etag).await?;
        } else {
            self.copy_in_parts(slot, &key, sealed.size).await?;
        }

        // The temporary object is deleted next, and it is the only other copy.
        if self.size(&key).await? != Some(sealed.size) {
            return Err(storage("it took the copy of the blob, but made no such object"));
        }
        Ok(())
    }

    pub(super) async fn copy(&self, from: &str, to: &str, etag: Option<String>) -> Result<()> {
        let request = self.patient.copy_object().bucket(&self.bucket).key(to);
        let source = format!("{}/{from}", self.bucket);
        request.copy_source(source).set_copy_source_if_match(etag).send().await?;
        Ok(())
    }

    async fn copy_in_parts(&self, slot: &UploadSlot, key: &str, size: u64) -> Result<()> {
        let multipart = self.begin_multipart(key).await?;
        let copy = PartCopy { from: &temporary_key(&slot.id), to: key, multipart: &multipart };
        let step = COPY_PART_BYTES
            .min(self.copy_threshold)
            .max(MIN_PART_BYTES)
            .max(size.div_ceil(MAX_PARTS));

        let copied = async {
            // Nothing else records this multipart copy. After a crash, the periodic sweep of abandoned
            // uploads reads the marker, and aborts the copy.
            self.put(&copy_marker_key(&slot.id), format!("{key} {multipart}").into()).await?;
            let copies = (0..size.div_ceil(step)).map(|index| {
                self.copy_part(&copy, index as i32 + 1, index * step..size.min((index + 1) * step))
            });
            let copies = stream::iter(Vec::from_iter(copies)).buffered(COPIES_AT_ONCE);
            self.complete_multipart(key, &multipart, copies.try_collect().await?).await
        };
        if let Err(error) = copied.await {
            self.abort_multipart(key, &multipart).await?;
            // S3 may say `InvalidPart` of our copy, which must not tell the client to send parts again.
            return Err(storage(error));
        }
        Ok(())
    }

    /// Unlike [`Self::copy`], this does not make the copy conditional on the source's ETag, which R2
    /// refuses here. That is safe: a temporary object is written only once, so it is the one that was hashed.
    pub(super) async fn copy_part(
        &self,
        copy: &PartCopy<'_>,
        number: i32,
        bytes: std::ops::Range<u64>,
    ) -> Result<CompletedPart> {
        let copied = self
            .patient
            .upload_part_copy()
            .bucket(&self.bucket)
            .key(copy.to)
            .upload_id(copy.multipart)
            .part_number(number)
            .copy_source(format!("{}/{}", self.bucket, copy.from))
            .copy_source_range(format!("bytes={}-{}", bytes.start, bytes.end - 1))
            .send()
            .await?;

        let etag = unquoted(copied.copy_part_result().and_then(|result| result.e_tag()));
        if etag.is_empty() {
            return Err(storage("it took the copy of a part, but gave no result"));
        }
        Ok(completed_part(number, &etag))
    }
}
