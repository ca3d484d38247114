//! An upload's life: begun by one account, filled with parts, and completed, aborted or swept.
//!
//! The stored [`UploadRecord`] is the truth, so that any node can take any step. [`UploadLocks`]
//! only order the steps of one node. Start reading at `begin`, then `parts` and `complete`.

mod begin;
mod complete;
mod parts;
mod sweep;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use foldhash::HashMap;
use metrics::counter;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{RwLock, Semaphore};
use tokio_util::sync::CancellationToken;

use super::{AuthorizedWriter, Hold, HoldError, Result, blobs::UploadSlot};
use crate::{
    atcr::{Digest, PartNumber, UploadId, calls::HoldCall},
    proto::{Did, Timestamp},
    store::{StateTable, Store},
};

const PARTS_AT_ONCE: usize = 64;
/// Each completion keeps two threads and a few megabytes busy.
const COMPLETIONS_AT_ONCE: usize = 16;
const COMPLETIONS_PER_ACCOUNT: usize = 4;
/// How many calls to complete one upload may be under way or waiting.
const COMPLETE_CALLS_PER_UPLOAD: usize = 8;

const RECORDS_TABLE: &str = "upload";
const ALREADY_JOINED: &str =
    "this upload's parts are joined already, and cannot be changed; abort it, and begin again";

/// The stored row of an open upload.
#[derive(Clone, Serialize, Deserialize)]
struct UploadRecord {
    slot: UploadSlot,
    owner: Did,
    /// When the upload was last used. The time is stored only now and then.
    touched: Timestamp,
    /// The hash of the list of parts, once the blob store has joined them for good.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    joined: Option<Digest>,
}

impl UploadRecord {
    fn row_id(&self) -> String {
        row_id(&self.owner, &self.slot.id)
    }

    /// The upload's slot, if the upload can still take parts.
    fn slot_for_parts(&self) -> Result<&UploadSlot> {
        if self.joined.is_some() {
            return Err(HoldError::Rejected(ALREADY_JOINED.into()));
        }
        Ok(&self.slot)
    }
}

/// The stored row of a completed upload. It is kept until the sweep, so that completing the upload
/// again gives the same answer.
#[derive(Serialize, Deserialize)]
struct CompletionReceipt {
    digest: Digest,
    time: Timestamp,
}

/// The id of an upload's record and receipt. It includes the owner, so that no account can find
/// another account's upload.
fn row_id(owner: &Did, id: &UploadId) -> String {
    format!("{owner} {id}")
}

pub fn count_open_uploads(store: &Store) -> usize {
    store.table::<UploadRecord>(RECORDS_TABLE).count("")
}

/// The locks and limits that order this node's work on one upload.
struct UploadLocks {
    /// A step that ends the upload takes this lock to write. A part takes it to read, and only
    /// while the part is put in place.
    ending: RwLock<()>,
    /// The sizes of the parts that came through the hold. `None` until the blob store is asked.
    part_sizes: tokio::sync::Mutex<Option<BTreeMap<PartNumber, u64>>>,
    incoming_parts: Semaphore,
    complete_calls: Semaphore,
    /// All the uploads of one account share this limit.
    account_completions: Arc<Semaphore>,
    /// Breaks off the parts that are still coming when the upload ends.
    ended: CancellationToken,
}

/// An open upload, as one step finds it.
struct OpenUpload {
    record: UploadRecord,
    locks: Arc<UploadLocks>,
}

/// The stored rows of all uploads, and this node's locks on them.
pub struct UploadTracker {
    records: StateTable<UploadRecord>,
    receipts: StateTable<CompletionReceipt>,
    locks_by_owner: Mutex<HashMap<Did, HashMap<UploadId, Arc<UploadLocks>>>>,
    /// How many uploads each account is beginning. The lock makes counting an account's uploads
    /// and adding one a single step.
    beginning: Mutex<HashMap<Did, usize>>,
    completions: Semaphore,
}

impl UploadTracker {
    pub fn new(store: &Store) -> Self {
        Self {
            records: store.table(RECORDS_TABLE),
            receipts: store.table("receipt"),
            locks_by_owner: Mutex::default(),
            beginning: Mutex::default(),
            completions: Semaphore::new(COMPLETIONS_AT_ONCE),
        }
    }

    /// Reads an upload's record, and fails if the upload is not open.
    fn require_record(&self, row_id: &str) -> Result<UploadRecord> {
        self.records.get(row_id)?.ok_or(HoldError::InvalidUploadId)
    }

    /// An upload's locks, which are made when this node first works on the upload.
    fn locks_for(&self, record: &UploadRecord) -> Arc<UploadLocks> {
        let mut locks_by_owner = self.locks_by_owner.lock();
        let owners_locks = locks_by_owner.entry(record.owner.clone()).or_default();
        let account_completions =
            owners_locks.values().next().map(|other| other.account_completions.clone());

        let locks = owners_locks.entry(record.slot.id.clone()).or_insert_with(|| {
            Arc::new(UploadLocks {
                ending: RwLock::default(),
                part_sizes: Default::default(),
                incoming_parts: Semaphore::new(PARTS_AT_ONCE),
                complete_calls: Semaphore::new(COMPLETE_CALLS_PER_UPLOAD),
                account_completions: account_completions
                    .unwrap_or_else(|| Arc::new(Semaphore::new(COMPLETIONS_PER_ACCOUNT))),
                ended: CancellationToken::new(),
            })
        });
        locks.clone()
    }

    /// Drops an ended upload's locks, and breaks off its incoming parts.
    fn forget_locks(&self, owner: &Did, id: &UploadId) {
        let mut locks_by_owner = self.locks_by_owner.lock();
        let Some(owners_locks) = locks_by_owner.get_mut(owner) else { return };

        if let Some(locks) = owners_locks.remove(id) {
            locks.ended.cancel();
        }
        if owners_locks.is_empty() {
            locks_by_owner.remove(owner);
        }
    }

    /// Forgets an upload that this node has ended, and counts it under `outcome`.
    fn note_ended(&self, record: &UploadRecord, outcome: &'static str) {
        self.forget_locks(&record.owner, &record.slot.id);
        counter!("muster_uploads_total", "outcome" => outcome).increment(1);
    }
}

impl Hold {
    /// Finds the writer's upload, and keeps it from being swept as idle. If the writer calls by
    /// a delegation, its signed invocation must name this upload, `part` and `digest`.
    async fn find_upload(
        &self,
        writer: &AuthorizedWriter,
        id: &UploadId,
        part: Option<PartNumber>,
        digest: Option<&Digest>,
    ) -> Result<OpenUpload> {
        writer.caller.require_invoked(|| HoldCall::upload(Some(id), part, digest))?;
        let row_id = row_id(&writer.caller.did, id);
        let now = self.clock.now();

        // Another node may have begun or ended the upload a moment ago. A failure to catch up is
        // reported only if the upload is not found.
        let caught_up = self.store.catch_up().await;
        let record = match self.uploads.require_record(&row_id) {
            Ok(record) => record,
            Err(not_found) => {
                caught_up?;
                return Err(not_found);
            }
        };

        if now.since(record.touched) > self.touch_interval() {
            let touch = |record| Some(UploadRecord { touched: now, ..record? });
            self.uploads.records.update(&row_id, touch).await?;
        }
        let locks = self.uploads.locks_for(&record);
        Ok(OpenUpload { record, locks })
    }

    /// How far a record's `touched` may lag behind the upload's last use.
    fn touch_interval(&self) -> Duration {
        self.settings.upload_ttl / 10
    }

    fn require_sizes_allowed(&self, part_bytes: u64, blob_bytes: u64) -> Result<()> {
        let max_part = self.settings.max_part_bytes;
        if part_bytes > max_part {
            return Err(HoldError::TooLarge(format!(
                "a part may have {max_part} bytes at most; send smaller ones"
            )));
        }

        let max_blob = self.settings.max_blob_bytes;
        if blob_bytes > max_blob {
            return Err(HoldError::TooLarge(format!(
                "a blob may have {max_blob} bytes at most here"
            )));
        }
        Ok(())
    }

    pub async fn abort_upload(&self, writer: &AuthorizedWriter, id: &UploadId) -> Result<()> {
        let OpenUpload { record, locks } = self.find_upload(writer, id, None, None).await?;
        let _ending = locks.ending.write().await;

        // The upload may have ended while this call waited for the lock.
        let record = self.uploads.require_record(&record.row_id())?;
        self.discard_upload(&record, "aborted").await
    }

    /// Removes an upload's parts and its record. `outcome` is the label for the metric.
    async fn discard_upload(&self, record: &UploadRecord, outcome: &'static str) -> Result<()> {
        self.blobs.discard(&record.slot).await?;
        self.uploads.records.discard(&[record.row_id()]).await?;
        self.uploads.note_ended(record, outcome);
        Ok(())
    }
}
