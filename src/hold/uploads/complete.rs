//! Completing an upload: joining its parts, checking their digest, and publishing the blob.

use std::sync::Arc;

use metrics::counter;

use super::{ALREADY_JOINED, CompletionReceipt, OpenUpload, UploadRecord, row_id};
use crate::{
    acl::Action,
    atcr::{Digest, DigestHasher, UploadId, UploadedPart},
    hold::{
        AuthorizedWriter, Hold, HoldError, HoldRequest, Result,
        blobs::{SealedBlob, UploadSlot},
        run_uncancelled,
    },
    store::StoreWrite,
};

impl Hold {
    /// Publishes `parts` as the blob `digest`. The work carries on if the caller hangs up, and a
    /// second call then waits for the first call's answer.
    pub async fn complete_upload(
        self: Arc<Self>,
        writer: AuthorizedWriter,
        id: UploadId,
        digest: Digest,
        parts: Vec<UploadedPart>,
    ) -> Result<()> {
        run_uncancelled(async move {
            let outcome = self.complete_open_upload(&writer, &id, &digest, parts).await;
            if !matches!(outcome, Err(HoldError::InvalidUploadId | HoldError::Storage(_))) {
                return outcome;
            }

            // The upload may have been completed before, or by another node that has just removed
            // its parts.
            self.store.catch_up().await?;
            match self.uploads.receipts.get(&row_id(&writer.caller.did, &id))? {
                Some(receipt) if receipt.digest == digest => Ok(()),
                Some(CompletionReceipt { digest, .. }) => {
                    Err(HoldError::InvalidDigest(format!("this upload was completed as {digest}")))
                }
                None => outcome,
            }
        })
        .await
    }

    async fn complete_open_upload(
        &self,
        writer: &AuthorizedWriter,
        id: &UploadId,
        digest: &Digest,
        parts: Vec<UploadedPart>,
    ) -> Result<()> {
        let OpenUpload { record, locks } = self.find_upload(writer, id, None, Some(digest)).await?;
        let parts = sorted_distinct(parts)?;

        let _call = locks.complete_calls.try_acquire().map_err(|_| {
            HoldError::TooMany("this upload is being completed; wait for that answer".into())
        })?;
        let _ending = locks.ending.write().await;

        // An earlier call may have joined the parts or ended the upload while this call waited.
        let row_id = record.row_id();
        let record = self.uploads.require_record(&row_id)?;
        let list_hash = hash_part_list(&parts);
        if record.joined.as_ref().is_some_and(|joined| *joined != list_hash) {
            return Err(HoldError::MissingParts(ALREADY_JOINED.into()));
        }

        let _permits =
            (locks.account_completions.acquire().await, self.uploads.completions.acquire().await);
        let sealed = self.seal_parts(&record.slot, &parts, digest).await?;
        if self.blobs.seals_once() && sealed.size > 0 {
            let mark_joined =
                |record| Some(UploadRecord { joined: Some(list_hash.clone()), ..record? });
            self.uploads.records.update(&row_id, mark_joined).await?;
        }
        if sealed.digest != *digest {
            return Err(HoldError::InvalidDigest(format!(
                "the parts hash to {}, not to {digest}",
                sealed.digest
            )));
        }

        // Hashing a large blob takes long enough for a bar to arrive, or another node's abort.
        if self.store.is_shared() {
            self.store.flush().await?;
        }
        self.uploads.require_record(&row_id)?;
        let caller = Some(&writer.caller);
        let decision = self.decide(caller, Action::Write).await?;
        let mut request = HoldRequest::of("io.atcr.hold.completeUpload");
        request.digest = Some(digest.clone());
        if !decision.answer.allowed {
            return self.conclude(caller, decision, request);
        }

        // An entry with a size says that the blob was stored, so it is recorded only afterwards.
        let size = sealed.size;
        self.blobs.publish(&record.slot, sealed).await?;
        request.size = Some(size);
        self.conclude(caller, decision, request)?;
        counter!("muster_uploaded_bytes_total").increment(size);

        self.replace_record_with_receipt(&row_id, digest).await?;
        self.uploads.note_ended(&record, "completed");
        if let Err(error) = self.blobs.discard(&record.slot).await {
            tracing::warn!("cannot remove the parts of upload {id}, which the sweep will: {error}");
        }
        Ok(())
    }

    /// Joins the parts, and hashes them with the algorithm of `digest`.
    async fn seal_parts(
        &self,
        slot: &UploadSlot,
        parts: &[UploadedPart],
        digest: &Digest,
    ) -> Result<SealedBlob> {
        let check_sizes = |part, blob| self.require_sizes_allowed(part, blob);
        let seal = || self.blobs.seal(slot, parts, digest.hasher(), check_sizes);

        match seal().await {
            // Another node may have joined the parts between two of this node's steps.
            Err(HoldError::InvalidUploadId | HoldError::MissingParts(_))
                if self.store.is_shared() =>
            {
                seal().await
            }
            outcome => outcome,
        }
    }

    async fn replace_record_with_receipt(&self, row_id: &str, digest: &Digest) -> Result<()> {
        let receipt = CompletionReceipt { digest: digest.clone(), time: self.clock.now() };
        let mut write = StoreWrite::default();
        self.uploads.records.discard_in(&mut write, row_id);
        self.uploads.receipts.put_in(&mut write, row_id, &receipt)?;
        self.store.commit(write).await?;
        Ok(())
    }
}

/// Orders parts by number and drops exact repeats. Refuses a number that has two ETags.
fn sorted_distinct(mut parts: Vec<UploadedPart>) -> Result<Vec<UploadedPart>> {
    parts.sort_by_key(|part| part.number);
    parts.dedup();

    if let Some(pair) = parts.windows(2).find(|pair| pair[0].number == pair[1].number) {
        return Err(HoldError::MissingParts(format!(
            "part {} is listed with two ETags; list the last",
            pair[0].number
        )));
    }
    Ok(parts)
}

/// A hash of the parts' numbers and ETags, which tells one list of parts from another.
fn hash_part_list(parts: &[UploadedPart]) -> Digest {
    let mut hasher = DigestHasher::default();
    for part in parts {
        hasher.update(format!("{} {:?}", part.number, part.etag).as_bytes());
    }
    hasher.finish()
}
