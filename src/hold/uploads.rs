//! An upload's life: begun by one account, filled with parts, and completed, aborted or swept.
//!
//! Its record is the truth, so that any node can take any step. The locks order one node's steps.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use futures_util::Stream;
use metrics::counter;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{RwLock, Semaphore};
use tokio_util::sync::CancellationToken;

use super::{Caller, Hold, HoldError, Result, blobs::Slot, to_the_end};
use crate::{
    acl::Action,
    atcr::{Digest, Hasher, Part, PartNumber, UploadId, calls::Call},
    proto::{Did, Timestamp},
    store::{self, Store, Table, Write},
};

const PARTS_AT_ONCE: usize = 64;
/// Each keeps two threads and a few megabytes busy.
const COMPLETIONS_AT_ONCE: usize = 16;
const COMPLETIONS_OF_AN_ACCOUNT: usize = 4;
/// Calls to complete one upload that may be under way or waiting.
const CALLS_TO_COMPLETE: usize = 8;

const TABLE: &str = "upload";

#[derive(Clone, Serialize, Deserialize)]
struct Record {
    slot: Slot,
    owner: Did,
    /// Stored only now and then.
    touched: Timestamp,
    /// The hash of the list of parts, once the store has joined them for good.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    joined: Option<Digest>,
}

/// Kept until the sweep, so that completing again gives the same answer.
#[derive(Serialize, Deserialize)]
struct Receipt {
    digest: Digest,
    time: Timestamp,
}

/// Another account's upload is as good as none.
fn row(owner: &Did, id: &UploadId) -> String {
    format!("{owner} {id}")
}

impl Record {
    fn row(&self) -> String {
        row(&self.owner, &self.slot.id)
    }

    fn slot_for_parts(&self) -> Result<&Slot> {
        if self.joined.is_some() {
            Err(HoldError::Rejected(already_joined()))
        } else {
            Ok(&self.slot)
        }
    }
}

pub fn count_open_uploads(store: &Store) -> usize {
    store.table::<Record>(TABLE).count("")
}

/// What this node is doing with an upload.
struct Upload {
    /// Whatever ends the upload holds it alone, and a part only as it is put in place.
    open: RwLock<()>,
    /// Of the parts that came through us, once known.
    sizes: tokio::sync::Mutex<Option<BTreeMap<PartNumber, u64>>>,
    receiving: Semaphore,
    completing: Semaphore,
    /// Shared by its owner's uploads.
    turns: Arc<Semaphore>,
    /// Breaks off the parts that are still coming.
    ended: CancellationToken,
}

type Open = HashMap<Did, HashMap<UploadId, Arc<Upload>>>;

fn already_joined() -> String {
    "this upload's parts are joined already, and cannot be changed; abort it, and begin again"
        .into()
}

pub struct Uploads {
    table: Table<Record>,
    receipts: Table<Receipt>,
    /// By owner.
    open: Mutex<Open>,
    /// Makes counting an account's uploads and adding one a single step.
    beginning: Mutex<HashMap<Did, usize>>,
    completing: Semaphore,
}

impl Uploads {
    pub fn new(store: &Store) -> Self {
        Self {
            table: store.table(TABLE),
            receipts: store.table("receipt"),
            open: Mutex::default(),
            beginning: Mutex::default(),
            completing: Semaphore::new(COMPLETIONS_AT_ONCE),
        }
    }

    fn record(&self, row: &str) -> Result<Record> {
        self.table.get(row)?.ok_or(HoldError::InvalidUploadId)
    }

    fn locks(&self, record: &Record) -> Arc<Upload> {
        let mut open = self.open.lock();
        let theirs = open.entry(record.owner.clone()).or_default();
        let turns = theirs.values().next().map(|other| other.turns.clone());
        let new = || Upload {
            open: RwLock::default(),
            sizes: Default::default(),
            receiving: Semaphore::new(PARTS_AT_ONCE),
            completing: Semaphore::new(CALLS_TO_COMPLETE),
            turns: turns.unwrap_or_else(|| Arc::new(Semaphore::new(COMPLETIONS_OF_AN_ACCOUNT))),
            ended: CancellationToken::new(),
        };
        theirs.entry(record.slot.id.clone()).or_insert_with(|| Arc::new(new())).clone()
    }

    fn forget(&self, owner: &Did, id: &UploadId) {
        let mut open = self.open.lock();
        let Some(theirs) = open.get_mut(owner) else { return };
        theirs.remove(id).into_iter().for_each(|upload| upload.ended.cancel());
        if theirs.is_empty() {
            open.remove(owner);
        }
    }

    fn close(&self, record: &Record, outcome: &'static str) {
        self.forget(&record.owner, &record.slot.id);
        counter!("muster_uploads_total", "outcome" => outcome).increment(1);
    }
}

/// A place among an account's open uploads, held while one is being begun.
struct Place<'a>(&'a Uploads, &'a Did);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut beginning = self.0.beginning.lock();
        beginning.entry(self.1.clone()).and_modify(|count| *count -= 1);
        beginning.retain(|_, count| *count > 0);
    }
}

impl Hold {
    pub async fn begin(&self, Caller(caller): &Caller) -> Result<UploadId> {
        caller.require(|| Call::upload(None, None, None))?;
        let owner = &caller.did;
        let (uploads, limit, now) =
            (&self.uploads, self.settings.max_open_uploads, self.clock.now());
        let _place = {
            let mut beginning = uploads.beginning.lock();
            if beginning.get(owner).unwrap_or(&0) + uploads.table.count(&format!("{owner} "))
                >= limit
            {
                return Err(HoldError::TooMany(format!(
                    "you have {limit} uploads open; complete or abort some"
                )));
            }
            *beginning.entry(owner.clone()).or_default() += 1;
            Place(uploads, owner)
        };
        let id = UploadId::new(now)?;
        let record = Record {
            slot: self.blobs.begin(id.clone()).await?,
            owner: owner.clone(),
            touched: now,
            joined: None,
        };
        uploads.table.put(&record.row(), &record).await?;
        Ok(id)
    }

    /// For a step with that part or digest.
    async fn upload(
        &self,
        Caller(caller): &Caller,
        id: &UploadId,
        part: Option<PartNumber>,
        digest: Option<&Digest>,
    ) -> Result<(Record, Arc<Upload>)> {
        caller.require(|| Call::upload(Some(id), part, digest))?;
        let (uploads, row, now) = (&self.uploads, row(&caller.did, id), self.clock.now());
        // Another node may have begun or ended it a moment ago.
        let current = self.store.catch_up().await;
        let record = uploads
            .record(&row)
            .or_else(|unknown| current.map_err(Into::into).and(Err(unknown)))?;
        if now.since(record.touched) > self.settings.upload_ttl / 10 {
            uploads.table.update(&row, |record| Some(Record { touched: now, ..record? })).await?;
        }
        let upload = uploads.locks(&record);
        Ok((record, upload))
    }

    pub async fn part_url(
        &self,
        caller: &Caller,
        id: &UploadId,
        number: PartNumber,
    ) -> Result<String> {
        let (record, _) = self.upload(caller, id, Some(number), None).await?;
        let presigned =
            self.blobs.part_url(record.slot_for_parts()?, number, self.settings.url_ttl).await?;
        Ok(presigned
            .unwrap_or_else(|| self.link(&format!("/uploads/{id}/{number}"), Some(&caller.0.did))))
    }

    /// Gives the part's ETag. `length` is what the request declared.
    pub async fn put_part(
        &self,
        caller: &Caller,
        (id, number): (&UploadId, PartNumber),
        length: Option<u64>,
        body: impl Stream<Item = std::io::Result<Bytes>>,
    ) -> Result<String> {
        let (record, upload) = self.upload(caller, id, Some(number), None).await?;
        let too_many = |_| {
            HoldError::TooMany(format!("send at most {PARTS_AT_ONCE} parts of an upload at once"))
        };
        let (_receiving, slot) =
            (upload.receiving.try_acquire().map_err(too_many)?, record.slot_for_parts()?);
        // With `keep`, counts the part towards the blob.
        let room = async |size: u64, keep: bool| {
            let mut sizes = upload.sizes.lock().await;
            let sizes = match &mut *sizes {
                Some(sizes) => sizes,
                unknown => unknown.insert(self.blobs.part_sizes(slot).await?),
            };
            let others: u64 =
                sizes.iter().filter(|(other, _)| **other != number).map(|(_, size)| size).sum();
            self.within_limits(size, others.saturating_add(size))?;
            sizes.extend(keep.then_some((number, size)));
            Ok::<_, HoldError>(
                self.settings.max_part_bytes.min(self.settings.max_blob_bytes - others),
            )
        };
        let receive = self.blobs.receive(body, room(length.unwrap_or(0), false).await?);
        let received =
            upload.ended.run_until_cancelled(receive).await.ok_or(HoldError::InvalidUploadId)??;
        room(received.size, true).await?;
        let _open = upload.open.read().await;
        self.blobs.put_part(&self.uploads.record(&record.row())?.slot, number, received).await
    }

    fn within_limits(&self, part: u64, blob: u64) -> Result<()> {
        let (max_part, max_blob) = (self.settings.max_part_bytes, self.settings.max_blob_bytes);
        match () {
            () if part > max_part => Err(HoldError::TooLarge(format!(
                "a part may have {max_part} bytes at most; send smaller ones"
            ))),
            () if blob > max_blob => {
                Err(HoldError::TooLarge(format!("a blob may have {max_blob} bytes at most here")))
            }
            () => Ok(()),
        }
    }

    /// It carries on if the caller hangs up, and a second call then waits for its answer.
    pub async fn complete(
        self: Arc<Self>,
        caller: Caller,
        id: UploadId,
        digest: Digest,
        parts: Vec<Part>,
    ) -> Result<()> {
        to_the_end(async move {
            let outcome = self.publish(&caller, &id, &digest, parts).await;
            if !matches!(outcome, Err(HoldError::InvalidUploadId | HoldError::Storage(_))) {
                return outcome;
            }
            // It may have been completed before, or by another node that has just removed its parts.
            self.store.catch_up().await?;
            match self.uploads.receipts.get(&row(&caller.0.did, &id))? {
                Some(done) if done.digest == digest => Ok(()),
                Some(Receipt { digest, .. }) => {
                    Err(HoldError::InvalidDigest(format!("this upload was completed as {digest}")))
                }
                None => outcome,
            }
        })
        .await
    }

    async fn publish(
        &self,
        caller: &Caller,
        id: &UploadId,
        digest: &Digest,
        mut parts: Vec<Part>,
    ) -> Result<()> {
        let (record, upload) = self.upload(caller, id, None, Some(digest)).await?;
        parts.sort_by_key(|part| part.number);
        parts.dedup();
        if let Some(pair) = parts.windows(2).find(|pair| pair[0].number == pair[1].number) {
            return Err(HoldError::MissingParts(format!(
                "part {} is listed with two ETags; list the last",
                pair[0].number
            )));
        }
        let in_progress =
            |_| HoldError::TooMany("this upload is being completed; wait for that answer".into());
        let _call = upload.completing.try_acquire().map_err(in_progress)?;
        let (_alone, row) = (upload.open.write().await, record.row());
        let record = self.uploads.record(&row)?;
        let mut list = Hasher::default();
        parts
            .iter()
            .for_each(|part| list.update(format!("{} {:?}", part.number, part.etag).as_bytes()));
        let list = list.finish();
        if record.joined.as_ref().is_some_and(|joined| *joined != list) {
            return Err(HoldError::MissingParts(already_joined()));
        }
        let _turns = (upload.turns.acquire().await, self.uploads.completing.acquire().await);
        let slot = &record.slot;
        let seal = || {
            self.blobs
                .seal(slot, &parts, digest.hasher(), |part, blob| self.within_limits(part, blob))
        };
        let sealed = match seal().await {
            // Another node may have joined the parts between two of our steps.
            Err(HoldError::InvalidUploadId | HoldError::MissingParts(_))
                if self.store.is_shared() =>
            {
                seal().await
            }
            sealed => sealed,
        }?;
        if self.blobs.seals_once() && sealed.size > 0 {
            let join = |record| Some(Record { joined: Some(list.clone()), ..record? });
            self.uploads.table.update(&row, join).await?;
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
        self.uploads.record(&row)?;
        self.allow(Some(&caller.0), Action::Write).await?;
        let size = sealed.size;
        self.blobs.publish(slot, sealed).await?;
        counter!("muster_uploaded_bytes_total").increment(size);

        let (mut write, time) = (Write::default(), self.clock.now());
        self.uploads.table.discard_in(&mut write, &row);
        self.uploads.receipts.put_in(
            &mut write,
            &row,
            &Receipt { digest: digest.clone(), time },
        )?;
        self.store.commit(write).await?;
        self.uploads.close(&record, "completed");
        if let Err(error) = self.blobs.discard(slot).await {
            tracing::warn!("cannot remove the parts of upload {id}, which the sweep will: {error}");
        }
        Ok(())
    }

    pub async fn abort(&self, caller: &Caller, id: &UploadId) -> Result<()> {
        let (record, upload) = self.upload(caller, id, None, None).await?;
        let _alone = upload.open.write().await;
        self.drop_upload(&self.uploads.record(&record.row())?, "aborted").await
    }

    async fn drop_upload(&self, record: &Record, outcome: &'static str) -> Result<()> {
        self.blobs.discard(&record.slot).await?;
        self.uploads.table.discard(&[record.row()]).await?;
        self.uploads.close(record, outcome);
        Ok(())
    }

    /// Forgets the uploads that other nodes have ended. The node that `leads` also removes idle
    /// ones, old receipts, and whatever a crash left in the store with no record.
    pub(super) async fn sweep(&self, leads: bool) -> Result<()> {
        let (uploads, now, ttl) = (&self.uploads, self.clock.now(), self.settings.upload_ttl);
        let mut ours = Vec::new();
        for (owner, theirs) in uploads.open.lock().iter() {
            ours.extend(theirs.keys().map(|id| (owner.clone(), id.clone())));
        }
        for (owner, id) in ours {
            if uploads.table.get(&row(&owner, &id))?.is_none() {
                uploads.forget(&owner, &id);
            }
        }
        if !leads {
            return Ok(());
        }
        let is_old = |time: Timestamp| now.since(time) > ttl + ttl / 10;
        let records = uploads.table.all().collect::<store::Result<Vec<_>>>()?;
        for record in records.iter().filter(|record| is_old(record.touched)) {
            let upload = uploads.locks(record);
            if upload.receiving.available_permits() == PARTS_AT_ONCE
                && let Ok(_alone) = upload.open.try_write()
                && uploads.table.get(&record.row())?.is_some_and(|record| is_old(record.touched))
            {
                self.drop_upload(record, "swept").await?;
            }
        }
        // A receipt lasts at least as long as a client might take to try again.
        let mut spent = Vec::new();
        for receipt in uploads.receipts.starting("") {
            let (row, Receipt { time, .. }) = receipt?;
            spent.extend((now.since(time) > ttl.max(Duration::from_secs(3600))).then_some(row));
        }
        uploads.receipts.discard(&spent).await?;
        let recorded: HashSet<_> = records.iter().map(|record| &record.slot.id).collect();
        for slot in self.blobs.slots().await? {
            if !recorded.contains(&slot.id) && is_old(slot.id.begun()) {
                self.blobs.discard(&slot).await?;
            }
        }
        Ok(())
    }
}
