//! This machine's copy of the log. Every write reaches its disk and its view here, whoever made it.

use std::{path::Path, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::{
    LogHead, Result, StoreError,
    cache::{FoldedEntry, ViewCache},
    disk::{DiskBatch, KeyspaceId, StoreDatabase},
    encoding::encode,
    note_keys::POSITION,
    notes::JournalPosition,
    view::{self, fold},
    write::{ChainedEntry, KeyValue, SealedWrite, WriteBatch},
};
use crate::{
    acl::fact::{Fact, RecordBatch},
    proto::{Did, Tid, block::BlockMap, mst::BlockSource},
};

/// This machine's copy of the log and of the view: the database, and the part that is in memory.
pub struct LogReplica {
    pub disk: Arc<StoreDatabase>,
    pub cache: Arc<ViewCache>,
    /// The end of the log. The lock is held from the write to the disk until the view in memory has
    /// it.
    head: Mutex<LogHead>,
    /// `None` unless the folder has taken in a part of a cluster's stream.
    pub position: watch::Sender<Option<JournalPosition>>,
}

/// What one write changes in the view in memory, once the write is on disk.
struct FoldedWrite {
    entries: Vec<FoldedEntry>,
    /// The revision that a repo's checkpoint has moved to.
    rev: Option<(Did, Tid)>,
}

impl LogReplica {
    pub fn open(folder: &Path, cache_bytes: u64) -> Result<Self> {
        let disk = Arc::new(StoreDatabase::open(folder)?);
        let head = disk.log().head()?;

        let mut view = view::current(disk.keyspace(KeyspaceId::View), head.seq)?;
        for checkpoint in disk.notes().checkpoints()? {
            if !checkpoint.scope.is_holds() {
                continue;
            }
            view.repos.entry(checkpoint.repo).or_default().rev =
                checkpoint.head.map(|head| head.rev);
        }

        Ok(Self {
            cache: Arc::new(ViewCache::new(disk.clone(), view, cache_bytes)),
            head: Mutex::new(head),
            position: watch::Sender::new(disk.notes().position()?),
            disk,
        })
    }

    pub fn head(&self) -> LogHead {
        *self.head.lock()
    }

    /// Stores and folds a batch of writes, whole or not at all. With a `position`, a cluster's
    /// stream has the writes already, so they need not be synced, and may come twice.
    pub fn apply(&self, writes: WriteBatch, position: Option<JournalPosition>) -> Result<()> {
        let mut stored_head = self.head.lock();
        let applied_seq = self.position.borrow().as_ref().map_or(0, |applied| applied.seq);
        if position.as_ref().is_some_and(|position| position.seq <= applied_seq) {
            return Ok(());
        }

        let mut head = *stored_head;
        let mut batch = DiskBatch::default();
        let mut must_be_durable = false;
        let mut folded_writes = Vec::with_capacity(writes.0.len());
        for write in writes.0 {
            // Notes lost to a power cut only cause work to be done again.
            must_be_durable |= !write.entries.is_empty() || !write.rows.is_empty();
            let folded = self.add_to_batch(write, &mut head, &mut batch)?;
            if !folded.entries.is_empty() || folded.rev.is_some() {
                folded_writes.push(folded);
            }
        }
        if let Some(position) = &position {
            batch.set(KeyspaceId::Notes, POSITION.into(), Some(encode(position)?));
        }

        self.disk.upgrade_format()?;
        self.disk.write(batch, must_be_durable && position.is_none())?;
        *stored_head = head;

        if !folded_writes.is_empty() {
            for FoldedWrite { entries, rev } in folded_writes {
                self.cache.apply(&entries, rev);
            }
            self.cache.changed.send_replace(());
        }
        if position.is_some() {
            self.position.send_replace(position);
        }
        Ok(())
    }

    /// Adds all that a write changes on disk to `batch`, and moves `head` past the write's entries.
    fn add_to_batch(
        &self,
        write: SealedWrite,
        head: &mut LogHead,
        batch: &mut DiskBatch,
    ) -> Result<FoldedWrite> {
        let SealedWrite { entries, mut blocks, notes, rows, rev } = write;

        let mut folded = Vec::with_capacity(entries.len());
        for ChainedEntry { entry, bytes } in entries {
            *head = head.followed_by(&entry, &bytes).ok_or(StoreError::Diverged(entry.seq))?;
            if let Fact::Records(records) = &entry.fact {
                self.add_stored_blocks(records, &mut blocks);
            }
            let rule_changes = fold(batch, &entry, &blocks)?;
            batch.set(KeyspaceId::Log, entry.seq.to_be_bytes().into(), Some(bytes));
            folded.push(FoldedEntry { entry, rule_changes });
        }

        for (cid, bytes) in blocks {
            batch.set(KeyspaceId::Blocks, cid.to_bytes(), Some(bytes));
        }
        for KeyValue(key, value) in notes {
            batch.set(KeyspaceId::Notes, key, value);
        }
        for KeyValue(key, row) in rows {
            batch.set(KeyspaceId::Hold, key, row);
        }
        Ok(FoldedWrite { entries: folded, rev })
    }

    /// Reads from disk the records that `blocks` lacks, since an import sends blocks ahead of
    /// entries.
    fn add_stored_blocks(&self, records: &RecordBatch, blocks: &mut BlockMap) {
        for cid in records.changes.iter().filter_map(|change| change.cid) {
            if !blocks.contains_key(&cid)
                && let Ok(block) = self.disk.log().block(&cid)
            {
                blocks.insert(cid, block.into_owned());
            }
        }
    }
}
