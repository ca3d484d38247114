//! An upload's life: begun by one account, filled with parts, and completed, aborted or swept.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::Stream;
use metrics::{counter, gauge};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{RwLock, Semaphore};
use tokio_util::sync::CancellationToken;

use super::{
    Caller, Digest, Hasher, Hold, HoldError, Part, PartNumber, Result, UploadId, blobs::Slot,
    to_the_end,
};
use crate::{
    acl::Action,
    proto::{Did, Timestamp},
    store::{self, Store, Table},
};

const PARTS_AT_ONCE: usize = 64;
/// Each keeps two threads and a few megabytes busy.
const COMPLETIONS_AT_ONCE: usize = 16;
const COMPLETIONS_OF_AN_ACCOUNT: usize = 4;
/// Calls to complete one upload that may be under way or waiting.
const CALLS_TO_COMPLETE: usize = 8;

#[derive(Clone, Serialize, Deserialize)]
struct Record {
    slot: Slot,
    owner: Did,
    /// Stored only now and then.
    touched: Timestamp,
    /// Kept until the sweep, so that completing again gives the same answer.
    completed: Option<Digest>,
    /// The hash of the list of parts, once the store has joined them for good.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    joined: Option<Digest>,
}

struct Upload {
    record: Mutex<Record>,
    /// True until it is aborted or swept. Completion holds it alone, and a part only as it is put in place.
    open: RwLock<bool>,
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

impl Upload {
    fn add(open: &mut Open, record: Record) {
        let theirs = open.entry(record.owner.clone()).or_default();
        let turns = theirs.values().next().map(|other| other.turns.clone());
        let (id, upload) = (
            record.slot.id.clone(),
            Self {
                record: Mutex::new(record),
                open: RwLock::new(true),
                sizes: Default::default(),
                receiving: Semaphore::new(PARTS_AT_ONCE),
                completing: Semaphore::new(CALLS_TO_COMPLETE),
                turns: turns.unwrap_or_else(|| Arc::new(Semaphore::new(COMPLETIONS_OF_AN_ACCOUNT))),
                ended: CancellationToken::new(),
            },
        );
        theirs.insert(id, Arc::new(upload));
        gauge!("muster_uploads_open").increment(1);
    }

    fn slot_for_parts(&self) -> Result<Slot> {
        let record = self.record.lock();
        if record.joined.is_some() {
            Err(HoldError::Rejected(already_joined()))
        } else {
            Ok(record.slot.clone())
        }
    }

    fn slot(&self) -> Slot {
        self.record.lock().slot.clone()
    }
}

pub struct Uploads {
    table: Table<Record>,
    /// Those not completed, by owner.
    open: Mutex<Open>,
    /// Makes counting an account's uploads and adding one a single step.
    beginning: Mutex<HashMap<Did, usize>>,
    completing: Semaphore,
}

impl Uploads {
    pub fn open(store: &Store) -> store::Result<Self> {
        let (table, mut open) = (store.table::<Record>("upload"), Open::default());
        for record in
            table.all().filter(|record| !matches!(record, Ok(record) if record.completed.is_some()))
        {
            Upload::add(&mut open, record?);
        }
        Ok(Self {
            table,
            open: Mutex::new(open),
            beginning: Mutex::default(),
            completing: Semaphore::new(COMPLETIONS_AT_ONCE),
        })
    }

    fn close(&self, record: &Record, outcome: &'static str) {
        let mut open = self.open.lock();
        let Some(theirs) = open.get_mut(&record.owner) else { return };
        if let Some(upload) = theirs.remove(&record.slot.id) {
            upload.ended.cancel();
            gauge!("muster_uploads_open").decrement(1);
            counter!("muster_uploads_total", "outcome" => outcome).increment(1);
        }
        if theirs.is_empty() {
            open.remove(&record.owner);
        }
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
    pub async fn begin(&self, Caller(owner): &Caller) -> Result<UploadId> {
        let (uploads, limit, now) =
            (&self.uploads, self.settings.max_open_uploads, self.query.clock.now());
        let _place = {
            let mut beginning = uploads.beginning.lock();
            if beginning.get(owner).unwrap_or(&0)
                + uploads.open.lock().get(owner).map_or(0, HashMap::len)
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
            completed: None,
            joined: None,
        };
        uploads.table.put(&id.0, &record).await?;
        Upload::add(&mut uploads.open.lock(), record);
        Ok(id)
    }

    /// Another account's upload is as good as none.
    async fn upload(&self, Caller(owner): &Caller, id: &UploadId) -> Result<Arc<Upload>> {
        let upload = self.uploads.open.lock().get(owner).and_then(|theirs| theirs.get(id).cloned());
        let (upload, now) = (upload.ok_or(HoldError::InvalidUploadId)?, self.query.clock.now());
        if let Ok(open) = upload.open.try_read()
            && *open
            && now.since(upload.record.lock().touched) > self.settings.upload_ttl / 10
        {
            upload.record.lock().touched = now;
            let record = upload.record.lock().clone();
            self.uploads.table.put(&id.0, &record).await?;
        }
        Ok(upload)
    }

    pub async fn part_url(
        &self,
        caller: &Caller,
        id: &UploadId,
        number: PartNumber,
    ) -> Result<String> {
        let slot = self.upload(caller, id).await?.slot_for_parts()?;
        let presigned = self.blobs.part_url(&slot, number, self.settings.url_ttl).await?;
        Ok(presigned
            .unwrap_or_else(|| self.link(&format!("/uploads/{id}/{number}"), Some(&caller.0))))
    }

    /// Gives the part's ETag. `length` is what the request declared.
    pub async fn put_part(
        &self,
        caller: &Caller,
        (id, number): (&UploadId, PartNumber),
        length: Option<u64>,
        body: impl Stream<Item = std::io::Result<Bytes>>,
    ) -> Result<String> {
        let upload = self.upload(caller, id).await?;
        let too_many = |_| {
            HoldError::TooMany(format!("send at most {PARTS_AT_ONCE} parts of an upload at once"))
        };
        let (_receiving, slot) =
            (upload.receiving.try_acquire().map_err(too_many)?, upload.slot_for_parts()?);
        // With `keep`, counts the part towards the blob.
        let room = async |size: u64, keep: bool| {
            let mut sizes = upload.sizes.lock().await;
            let sizes = match &mut *sizes {
                Some(sizes) => sizes,
                unknown => unknown.insert(self.blobs.part_sizes(&slot).await?),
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
        let open = upload.open.read().await;
        if !*open {
            return Err(HoldError::InvalidUploadId);
        }
        self.blobs.put_part(&slot, number, received).await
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
            match self.publish(&caller, &id, &digest, parts).await {
                Err(HoldError::InvalidUploadId) => self.completed_before(&caller, &id, &digest),
                outcome => outcome,
            }
        })
        .await
    }

    fn completed_before(
        &self,
        Caller(owner): &Caller,
        id: &UploadId,
        digest: &Digest,
    ) -> Result<()> {
        match self
            .uploads
            .table
            .get(&id.0)?
            .filter(|record| record.owner == *owner)
            .and_then(|record| record.completed)
        {
            Some(done) if done == *digest => Ok(()),
            Some(done) => {
                Err(HoldError::InvalidDigest(format!("this upload was completed as {done}")))
            }
            None => Err(HoldError::InvalidUploadId),
        }
    }

    async fn publish(
        &self,
        caller: &Caller,
        id: &UploadId,
        digest: &Digest,
        mut parts: Vec<Part>,
    ) -> Result<()> {
        let upload = self.upload(caller, id).await?;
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
        let mut open = upload.open.write().await;
        if !*open {
            return Err(HoldError::InvalidUploadId);
        }
        let mut list = Hasher::default();
        parts
            .iter()
            .for_each(|part| list.update(format!("{} {:?}", part.number, part.etag).as_bytes()));
        let list = list.finish();
        if upload.record.lock().joined.as_ref().is_some_and(|joined| *joined != list) {
            return Err(HoldError::MissingParts(already_joined()));
        }
        let _turns = (upload.turns.acquire().await, self.uploads.completing.acquire().await);
        let slot = upload.slot();
        let sealed = self
            .blobs
            .seal(&slot, &parts, digest.hasher(), |part, blob| self.within_limits(part, blob))
            .await?;
        if self.blobs.seals_once() && sealed.size > 0 {
            upload.record.lock().joined = Some(list);
            let record = upload.record.lock().clone();
            self.uploads.table.put(&id.0, &record).await?;
        }
        if sealed.digest != *digest {
            return Err(HoldError::InvalidDigest(format!(
                "the parts hash to {}, not to {digest}",
                sealed.digest
            )));
        }
        // Hashing a large blob takes long enough for a bar to arrive.
        self.allow(Some(&caller.0), Action::Write).await?;
        let size = sealed.size;
        self.blobs.publish(&slot, sealed).await?;
        counter!("muster_uploaded_bytes_total").increment(size);

        let record = Record {
            touched: self.query.clock.now(),
            completed: Some(digest.clone()),
            ..upload.record.lock().clone()
        };
        self.uploads.table.put(&id.0, &record).await?;
        *open = false;
        self.uploads.close(&record, "completed");
        if let Err(error) = self.blobs.discard(&slot).await {
            tracing::warn!("cannot remove the parts of upload {id}, which the sweep will: {error}");
        }
        Ok(())
    }

    pub async fn abort(&self, caller: &Caller, id: &UploadId) -> Result<()> {
        let upload = self.upload(caller, id).await?;
        let mut open = upload.open.write().await;
        if *open {
            self.drop_upload(&upload, &mut open, "aborted").await
        } else {
            Err(HoldError::InvalidUploadId)
        }
    }

    async fn drop_upload(
        &self,
        upload: &Upload,
        open: &mut bool,
        outcome: &'static str,
    ) -> Result<()> {
        let record = upload.record.lock().clone();
        self.blobs.discard(&record.slot).await?;
        *open = false;
        self.uploads.close(&record, outcome);
        Ok(self.uploads.table.discard(&record.slot.id.0).await?)
    }

    /// Removes idle uploads, old receipts, and whatever a crash left in the store with no record.
    pub(super) async fn sweep(&self) -> Result<()> {
        let (now, ttl) = (self.query.clock.now(), self.settings.upload_ttl);
        let is_old = |time: Timestamp| now.since(time) > ttl + ttl / 10;
        let all: Vec<_> =
            self.uploads.open.lock().values().flat_map(HashMap::values).cloned().collect();
        for upload in
            all.iter().filter(|upload| upload.receiving.available_permits() == PARTS_AT_ONCE)
        {
            if let Ok(mut open) = upload.open.try_write()
                && *open
                && is_old(upload.record.lock().touched)
            {
                self.drop_upload(upload, &mut open, "swept").await?;
            }
        }
        // A receipt lasts at least as long as a client might take to try again.
        let is_spent = |record: &Record| {
            record.completed.is_some()
                && now.since(record.touched) > ttl.max(Duration::from_secs(3600))
        };
        let spent: Vec<_> = self
            .uploads
            .table
            .all()
            .filter(|record| record.as_ref().map_or(true, is_spent))
            .collect();
        for record in spent {
            self.uploads.table.discard(&record?.slot.id.0).await?;
        }
        for slot in self.blobs.slots().await? {
            let is_open = self
                .uploads
                .table
                .get(&slot.id.0)?
                .is_some_and(|record| record.completed.is_none());
            if !is_open && is_old(slot.id.begun()) {
                self.blobs.discard(&slot).await?;
            }
        }
        Ok(())
    }
}
