//! Finding and removing what uploads leave in the bucket.

use super::{
    S3, TEMPORARY, copy_marker_key,
    error::{status, storage, unless_absent},
    temporary_key,
};
use crate::hold::{Result, blobs::UploadSlot};

/// A retried write can leave a few versions of one key.
const MAX_VERSIONS: usize = 16;

/// What became of an object that was deleted.
#[derive(PartialEq, Eq)]
pub(super) enum Deleted {
    Freed,
    /// The bucket is versioned, and we may not delete versions.
    OnlyHidden,
}

fn slot_of(key: Option<&str>, multipart: Option<&str>) -> Option<UploadSlot> {
    let id = key?.strip_prefix(TEMPORARY)?.trim_end_matches(".copy").parse().ok()?;
    Some(UploadSlot { id, multipart: multipart.map(String::from) })
}

impl S3 {
    pub async fn discard(&self, slot: &UploadSlot) -> Result<()> {
        let key = temporary_key(&slot.id);
        if let Some(multipart) = &slot.multipart {
            self.abort_multipart(&key, multipart).await?;
        }

        let marker = copy_marker_key(&slot.id);
        let request = self.client.get_object().bucket(&self.bucket).key(&marker);
        if let Some(object) = unless_absent(request.send().await)? {
            let text = object.body.collect().await.map_err(storage)?.to_vec();
            if let Some((blob, multipart)) = String::from_utf8_lossy(&text).split_once(' ') {
                self.abort_multipart(blob, multipart).await?;
            }
            self.delete(&marker).await?;
        }

        if self.delete(&key).await? == Deleted::OnlyHidden {
            tracing::warn!(
                "the bucket is versioned, and keeps {key}; allow s3:DeleteObjectVersion on {TEMPORARY}*"
            );
        }
        Ok(())
    }

    /// In a versioned bucket, a delete that names no version frees nothing.
    pub(super) async fn delete(&self, key: &str) -> Result<Deleted> {
        let delete = || self.client.delete_object().bucket(&self.bucket).key(key);
        for _ in 0..MAX_VERSIONS {
            let request = self.client.head_object().bucket(&self.bucket).key(key);
            let Some(object) = unless_absent(request.send().await)? else {
                return Ok(Deleted::Freed);
            };
            let Some(version) = object.version_id.filter(|id| id != "null") else { break };

            let deleted = delete().version_id(version).send().await;
            match deleted.as_ref().err().and_then(status) {
                Some(403) => {
                    return unless_absent(delete().send().await).map(|_| Deleted::OnlyHidden);
                }
                // R2 gives versions to its objects, but keeps only one and takes no version here.
                Some(400 | 501) => break,
                _ => drop(unless_absent(deleted)?),
            }
        }
        unless_absent(delete().send().await).map(|_| Deleted::Freed)
    }

    pub async fn slots(&self) -> Result<Vec<UploadSlot>> {
        Ok([self.slots_with_objects().await?, self.slots_with_parts().await?].concat())
    }

    pub(super) async fn slots_with_objects(&self) -> Result<Vec<UploadSlot>> {
        let request = self.client.list_objects_v2().bucket(&self.bucket).prefix(TEMPORARY);
        let pages = request.into_paginator().send().try_collect().await?;
        let objects = pages.iter().flat_map(|page| page.contents());
        Ok(objects.filter_map(|object| slot_of(object.key(), None)).collect())
    }

    pub(super) async fn slots_with_parts(&self) -> Result<Vec<UploadSlot>> {
        let mut slots = Vec::new();
        let mut key_marker = None;
        let mut id_marker = None;
        loop {
            // With no prefix, since MinIO lists nothing under one.
            let page = self
                .client
                .list_multipart_uploads()
                .bucket(&self.bucket)
                .set_key_marker(key_marker.clone())
                .set_upload_id_marker(id_marker.clone())
                .send()
                .await?;
            for upload in page.uploads() {
                slots.extend(slot_of(upload.key(), upload.upload_id()));
            }

            let is_stuck =
                page.next_key_marker == key_marker && page.next_upload_id_marker == id_marker;
            if page.is_truncated != Some(true) || is_stuck {
                return Ok(slots);
            }
            (key_marker, id_marker) = (page.next_key_marker, page.next_upload_id_marker);
        }
    }
}
