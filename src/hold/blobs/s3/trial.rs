//! Trying every call that a hold makes, for `muster doctor`. It leaves nothing in the bucket.

use std::time::Duration;

use tokio::time::timeout;

use super::{
    S3, cleanup::Deleted, completed_part, copy_marker_key, error::storage, parts::multipart_id,
    publish::PartCopy, temporary_key, unquoted,
};
use crate::{
    atcr::{DigestHasher, PartNumber, UploadId},
    hold::{HoldError, Result, blobs::UploadSlot},
};

const CONTENTS: &[u8] = b"muster doctor";
const CALL_WITHIN: Duration = Duration::from_secs(20);

/// A call that the store did not take.
pub struct FailedCall {
    pub call: &'static str,
    /// What a policy must allow for it.
    pub permission: &'static str,
    pub error: HoldError,
}

/// The failures so far, in a trial of every call to a bucket.
#[derive(Default)]
struct BucketTrial {
    failures: Vec<FailedCall>,
}

impl BucketTrial {
    async fn run<T>(
        &mut self,
        call: &'static str,
        permission: &'static str,
        request: impl Future<Output = Result<T>>,
    ) -> Option<T> {
        let answer = timeout(CALL_WITHIN, request).await;
        let answer = answer.unwrap_or_else(|_| Err(storage("no answer in 20 s")));
        answer.map_err(|error| self.failures.push(FailedCall { call, permission, error })).ok()
    }
}

impl S3 {
    /// A call that needs the result of a failed one is not tried.
    pub async fn try_every_call(&self, id: UploadId) -> Vec<FailedCall> {
        let mut trial = BucketTrial::default();
        let objects = trial.run("ListObjectsV2", "s3:ListBucket", self.slots_with_objects()).await;
        let uploads = self.slots_with_parts();
        let uploads =
            trial.run("ListMultipartUploads", "s3:ListBucketMultipartUploads", uploads).await;
        // The bucket or the credentials are probably wrong, and every other call would say the same.
        if objects.is_none() && uploads.is_none() {
            trial.failures.truncate(1);
            return trial.failures;
        }

        let key = temporary_key(&id);
        let marker = copy_marker_key(&id);
        if let Some(slot) = trial.run("CreateMultipartUpload", "s3:PutObject", self.begin(id)).await
        {
            if self.try_upload(&mut trial, &slot).await.is_some() {
                self.try_copies(&mut trial, &key, &marker).await;
            } else if let Some(multipart) = &slot.multipart {
                let abort = self.abort_multipart(&key, multipart);
                trial.run("AbortMultipartUpload", "s3:AbortMultipartUpload", abort).await;
            }
        }
        trial.run("PutObject", "s3:PutObject", self.put(&marker, CONTENTS.into())).await;

        let delete = async { Ok([self.delete(&key).await?, self.delete(&marker).await?]) };
        let deleted = trial.run("DeleteObject", "s3:DeleteObject", delete).await;
        if deleted.is_some_and(|deleted| deleted.contains(&Deleted::OnlyHidden)) {
            trial.failures.push(FailedCall {
                call: "DeleteObject of a version",
                permission: "s3:DeleteObjectVersion",
                error: storage("HTTP 403, so this versioned bucket keeps every blob twice"),
            });
        }
        trial.failures
    }

    /// Makes the slot's temporary object, and reads it back.
    async fn try_upload(&self, trial: &mut BucketTrial, slot: &UploadSlot) -> Option<()> {
        let key = temporary_key(&slot.id);
        let upload = async {
            let request = self.part_request(&self.client, slot, PartNumber(1))?;
            Ok(unquoted(request.body(CONTENTS.to_vec().into()).send().await?.e_tag()))
        };
        let etag = trial.run("UploadPart", "s3:PutObject", upload).await?;
        trial.run("ListParts", "s3:ListMultipartUploadParts", self.parts(slot)).await;

        let parts = vec![completed_part(1, &etag)];
        let join = async { self.complete_multipart(&key, multipart_id(slot)?, parts).await };
        trial.run("CompleteMultipartUpload", "s3:PutObject", join).await?;

        let read = async {
            let object = self.client.get_object().bucket(&self.bucket).key(&key).send().await?;
            let bytes = object.body.collect().await.map_err(storage)?.to_vec();
            if bytes == CONTENTS { Ok(()) } else { Err(storage("it gave other bytes")) }
        };
        trial.run("GetObject", "s3:GetObject", read).await
    }

    /// A policy need not let blobs be deleted. So the copy to a blob's key is never completed.
    async fn try_copies(&self, trial: &mut BucketTrial, from: &str, spare_key: &str) {
        let copy = async {
            self.copy(from, spare_key, None).await?;
            self.size(spare_key).await?.ok_or_else(|| storage("it made no object"))
        };
        trial.run("CopyObject", "s3:GetObject and s3:PutObject", copy).await;

        let mut hasher = DigestHasher::default();
        hasher.update(from.as_bytes());
        let blob = hasher.finish().path();
        let permission = "s3:GetObject, and s3:ListBucket with no prefix condition";
        trial.run("HeadObject of a missing blob", permission, self.size(&blob)).await;

        let begin = self.begin_multipart(&blob);
        let Some(multipart) =
            trial.run("CreateMultipartUpload of a blob", "s3:PutObject", begin).await
        else {
            return;
        };
        let copy = PartCopy { from, to: &blob, multipart: &multipart };
        let part = self.copy_part(&copy, 1, 0..CONTENTS.len() as u64);
        trial.run("UploadPartCopy", "s3:GetObject and s3:PutObject", part).await;
        let abort = self.abort_multipart(&blob, &multipart);
        trial.run("AbortMultipartUpload", "s3:AbortMultipartUpload", abort).await;
    }
}
