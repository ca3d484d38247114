//! The open fjall database, and the atomic, stamped writes to its keyspaces.

use std::{
    ops::RangeTo,
    path::Path,
    time::{Duration, Instant},
};

use fjall::{Database, Keyspace, PersistMode};
use foldhash::HashMap;
use parking_lot::Mutex;

use super::{
    Result, StoreError,
    encoding::encode,
    engine::{self, VIEW_PREFIX},
    folder::{DataFolder, require_no_failed_restore},
    integrity::{
        DamageCure, FolderDamage,
        mark::{MarkFile, ProgressMark},
        stamps::{STAMP_TAG, WriteStamp},
    },
    note_keys::{POSITION, VIEW_NUMBER},
    opening::{self, BrokenView, CheckedKeyspace, OpenedDatabase, TABLE_BYTES_AT_START},
    ownership::ActingAsOwner,
};
use crate::proto::Clock;

/// One of the database's keyspaces.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum KeyspaceId {
    Log,
    Blocks,
    View,
    Notes,
    Decisions,
    Hold,
}

/// The keyspaces whose writes are stamped, so that a lost write is noticed.
/// The log is checked by its own numbers, and no decision in the trail was ever acknowledged.
const STAMPED: [KeyspaceId; 4] =
    [KeyspaceId::Blocks, KeyspaceId::View, KeyspaceId::Notes, KeyspaceId::Hold];
/// Every key of a keyspace but its stamps.
pub const ROWS: RangeTo<[u8; 1]> = ..[STAMP_TAG];

/// A cluster's node needs no sync for its writes to be durable, but its mark needs one to advance.
const CLUSTER_SYNC_INTERVAL: Duration = Duration::from_secs(10);

/// A data folder's database, checked and open.
pub struct StoreDatabase {
    /// Indexed by [`KeyspaceId`].
    keyspaces: [Keyspace; 6],
    view_number: u64,
    progress: Mutex<WriteProgress>,
    database: Database,
    // Last, so that the lock outlives the database.
    folder: DataFolder,
}

/// How far the database has got. Its lock keeps stamps in the order of their writes.
struct WriteProgress {
    /// Indexed by [`KeyspaceId`].
    stamps: [WriteStamp; 6],
    /// The log's last entry.
    seq: u64,
    in_cluster: bool,
    mark_file: MarkFile,
    /// When the mark of a cluster's node was last written.
    cluster_marked_at: Option<Instant>,
}

/// A database whose writes of the view go to a new, empty view.
pub struct RefoldTarget {
    pub disk: StoreDatabase,
    /// The old view stays in use until [`StoreDatabase::keep_view`] is called.
    pub old_view: std::result::Result<Keyspace, FolderDamage>,
}

impl StoreDatabase {
    /// Opens the folder, making it if need be. Fails if it is damaged.
    pub fn open(path: &Path) -> Result<Self> {
        let _owner = ActingAsOwner::of(path);
        let folder = DataFolder::open(path)?;
        require_no_failed_restore(path)?;
        let opened = opening::open(&folder, TABLE_BYTES_AT_START, BrokenView::Refuse)?;

        let view = match opened.view {
            Ok(CheckedKeyspace { ref keyspace, stamp }) => {
                CheckedKeyspace { keyspace: keyspace.clone(), stamp }
            }
            Err(damage) => return Err(folder.damaged(damage, DamageCure::Rebuild)),
        };
        delete_other_views(&opened)?;
        let view_number = opened.view_number;
        Self::new(folder, &opened, view, view_number)
    }

    /// Opens the folder to fold its log again. It reads every table, and the view may be damaged.
    pub fn open_to_refold(path: &Path, broken_view: BrokenView) -> Result<RefoldTarget> {
        let _owner = ActingAsOwner::of(path);
        let folder = DataFolder::open(path)?;
        require_no_failed_restore(path)?;
        let opened = opening::open(&folder, u64::MAX, broken_view)?;
        delete_other_views(&opened)?;

        let view_number = opened.view_number + 1;
        let keyspace = engine::keyspace(&opened.database, &format!("{VIEW_PREFIX}{view_number}"))?;
        let view = CheckedKeyspace { keyspace, stamp: WriteStamp::default() };
        let disk = Self::new(folder, &opened, view, view_number)?;
        Ok(RefoldTarget { disk, old_view: opened.view.map(|view| view.keyspace) })
    }

    fn new(
        folder: DataFolder,
        opened: &OpenedDatabase,
        view: CheckedKeyspace,
        view_number: u64,
    ) -> Result<Self> {
        let OpenedDatabase { log, blocks, notes, hold, decisions, .. } = opened;
        let none = WriteStamp::default();
        let progress = WriteProgress {
            stamps: [none, blocks.stamp, view.stamp, notes.stamp, none, hold.stamp],
            seq: opened.seq,
            in_cluster: opened.in_cluster,
            cluster_marked_at: None,
            mark_file: MarkFile::open(&folder.path).map_err(|error| folder.error(error))?,
        };
        let keyspaces =
            [log, &blocks.keyspace, &view.keyspace, &notes.keyspace, decisions, &hold.keyspace];
        Ok(Self {
            keyspaces: keyspaces.map(Keyspace::clone),
            view_number,
            progress: Mutex::new(progress),
            database: opened.database.clone(),
            folder,
        })
    }

    /// Makes later opens use the view that this database has been writing.
    pub fn keep_view(&self) -> Result<()> {
        let mut batch = DiskBatch::default();
        batch.set(KeyspaceId::Notes, VIEW_NUMBER.into(), Some(encode(&self.view_number)?));
        self.write(batch, true)
    }

    pub fn delete_keyspace(&self, keyspace: Keyspace) -> Result<()> {
        Ok(self.database.delete_keyspace(keyspace)?)
    }

    pub fn keyspace(&self, space: KeyspaceId) -> &Keyspace {
        &self.keyspaces[space as usize]
    }

    pub fn folder(&self) -> &Path {
        &self.folder.path
    }

    pub fn upgrade_format(&self) -> Result<()> {
        self.folder.upgrade_format()
    }

    pub fn has_older_format(&self) -> bool {
        self.folder.has_older_format()
    }

    /// Every keyspace as it is at this instant.
    pub fn snapshot(&self) -> Result<fjall::Snapshot> {
        let snapshot = self.database.snapshot();
        // The sync waits for a batch that was halfway in, and ensures that no backup is ahead of
        // the disk.
        self.sync()?;
        Ok(snapshot)
    }

    pub fn sync(&self) -> Result<()> {
        Ok(self.database.persist(PersistMode::SyncAll)?)
    }

    /// Fails if the database's background work has failed.
    pub fn require_healthy(&self) -> Result<()> {
        Ok(self.database.persist(PersistMode::Buffer)?)
    }

    /// How much of the disk the database takes.
    pub fn bytes(&self) -> Result<u64> {
        Ok(self.database.disk_space()?)
    }

    /// The room left on the folder's file system.
    pub fn free_bytes(&self) -> Result<u64> {
        let free = rustix::fs::statvfs(self.folder());
        let free = free.map_err(|error| self.folder.error(error.into()))?;
        Ok(free.f_bavail.saturating_mul(free.f_frsize))
    }

    /// Writes a batch atomically. Without `sync` it survives a kill, but not a power cut.
    pub fn write(&self, batch: DiskBatch, sync: bool) -> Result<()> {
        let mode = if sync { PersistMode::SyncData } else { PersistMode::Buffer };
        let mut out = self.database.batch().durability(Some(mode));
        let mut touched = [false; 6];
        let mut last_entry = 0;
        let mut joins_cluster = false;
        for ((space, key), value) in batch.changes {
            touched[space as usize] = true;
            if space == KeyspaceId::Log {
                last_entry =
                    last_entry.max(key.first_chunk().copied().map_or(0, u64::from_be_bytes));
            }
            joins_cluster |= space == KeyspaceId::Notes && key == POSITION;
            match value {
                Some(value) => out.insert(self.keyspace(space), key, value),
                None => out.remove(self.keyspace(space), key),
            }
        }
        // This makes the view's stamp always name the log's last entry, even an entry that changes
        // no view.
        touched[KeyspaceId::View as usize] |= touched[KeyspaceId::Log as usize];

        // An older muster would write without stamps, so a folder that it can open gets none.
        if !STAMPED.iter().any(|space| touched[*space as usize]) || self.folder.has_older_format() {
            return Ok(out.commit()?);
        }

        let mut progress = self.progress.lock();
        progress.seq = progress.seq.max(last_entry);
        progress.in_cluster |= joins_cluster;
        for space in STAMPED.into_iter().filter(|space| touched[*space as usize]) {
            let stamp = progress.stamps[space as usize];
            progress.stamps[space as usize] =
                stamp.add_next(&mut out, self.keyspace(space), progress.seq);
        }

        // The batch gets this number, or a later one.
        let batch_number = self.database.seqno();
        out.commit()?;

        let is_mark_due = progress.in_cluster
            && progress.cluster_marked_at.is_none_or(|at| at.elapsed() > CLUSTER_SYNC_INTERVAL);
        if is_mark_due {
            self.sync()?;
            progress.cluster_marked_at = Some(Instant::now());
        }
        if sync || is_mark_due {
            let written = progress.mark_file.write(&progress.mark(batch_number));
            written.map_err(|error| StoreError::Disk(error.to_string()))?;
        }
        Ok(())
    }
}

impl WriteProgress {
    /// The mark to write once the journal's batch of that number is on disk.
    fn mark(&self, batch: u64) -> ProgressMark {
        let writes = |space: KeyspaceId| self.stamps[space as usize].number;
        ProgressMark {
            time: Clock::System.now(),
            seq: self.seq,
            blocks: writes(KeyspaceId::Blocks),
            notes: writes(KeyspaceId::Notes),
            hold: writes(KeyspaceId::Hold),
            batch,
            in_cluster: self.in_cluster,
        }
    }
}

/// Deletes what an interrupted rebuild left behind.
fn delete_other_views(OpenedDatabase { database, view_number, .. }: &OpenedDatabase) -> Result<()> {
    let in_use = format!("{VIEW_PREFIX}{view_number}");
    for name in database.list_keyspace_names() {
        if name.starts_with(VIEW_PREFIX) && *name != *in_use {
            database.delete_keyspace(engine::keyspace(database, &name)?)?;
        }
    }
    Ok(())
}

/// Gathers rows into batches of a few megabytes, for writes that need not be atomic.
pub struct BulkWriter<'a> {
    disk: &'a StoreDatabase,
    batch: DiskBatch,
    bytes: usize,
}

impl<'a> BulkWriter<'a> {
    const BATCH_BYTES: usize = 4 << 20;

    pub fn new(disk: &'a StoreDatabase) -> Self {
        Self { disk, batch: DiskBatch::default(), bytes: 0 }
    }

    pub fn put(&mut self, space: KeyspaceId, key: Vec<u8>, value: Vec<u8>) -> Result<()> {
        self.bytes += 100 + key.len() + value.len();
        self.batch.set(space, key, Some(value));
        if self.bytes > Self::BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    /// Writes the rows so far, without a sync.
    pub fn flush(&mut self) -> Result<()> {
        self.bytes = 0;
        self.disk.write(std::mem::take(&mut self.batch), false)
    }
}

/// Changes to the database's rows that are written atomically.
#[derive(Default)]
pub struct DiskBatch {
    /// A map, because fjall gives every item of a batch the same sequence number.
    changes: HashMap<(KeyspaceId, Vec<u8>), Option<Vec<u8>>>,
}

impl DiskBatch {
    /// Sets a row, or deletes the row if `value` is `None`.
    pub fn set(&mut self, space: KeyspaceId, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.changes.insert((space, key), value);
    }
}
