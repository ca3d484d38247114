//! The fjall database, and the encoding of its keys and values.

use std::{
    ops::RangeTo,
    path::Path,
    time::{Duration, Instant},
};

use fjall::{Database, Keyspace, PersistMode};
use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{
    Result, StoreError,
    engine::{self, VIEW_PREFIX},
    folder::{Folder, require_no_failed_restore},
    integrity::{
        Cure, Damage,
        mark::{Mark, MarkFile},
        stamps::{STAMP_TAG, Stamp},
    },
    log::Log,
    notes::{Notes, POSITION, VIEW_NUMBER},
    opening::{self, BrokenView, Checked, Opened, TABLE_BYTES_AT_START},
    ownership::ActingAsOwner,
};
use crate::proto::{Clock, RepoPath};

/// One of the database's keyspaces.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Space {
    Log,
    Blocks,
    View,
    Notes,
    Decisions,
    Hold,
}

/// The log is checked by its own numbers, and no decision in the trail was ever acknowledged.
const STAMPED: [Space; 4] = [Space::Blocks, Space::View, Space::Notes, Space::Hold];
/// Every key of a keyspace but its stamps.
pub const ROWS: RangeTo<[u8; 1]> = ..[STAMP_TAG];

/// A cluster's node needs no sync for its writes to be durable, but its mark needs one to advance.
const CLUSTER_SYNC_INTERVAL: Duration = Duration::from_secs(10);

/// A data folder's database, checked and open.
pub struct Disk {
    spaces: [Keyspace; 6],
    view_number: u64,
    progress: Mutex<Progress>,
    database: Database,
    // Last, so that the lock outlives the database.
    folder: Folder,
}

/// How far the database has got. Its lock keeps stamps in the order of their writes.
struct Progress {
    /// By [`Space`].
    stamps: [Stamp; 6],
    /// The log's last entry.
    seq: u64,
    in_cluster: bool,
    mark_file: MarkFile,
    /// When the mark of a cluster's node was last written.
    cluster_marked_at: Option<Instant>,
}

/// A database whose writes of the view go to a new, empty one.
pub struct Refolding {
    pub disk: Disk,
    /// It stays in use until [`Disk::keep_view`] is called.
    pub old_view: std::result::Result<Keyspace, Damage>,
}

impl Disk {
    /// Opens the folder, making it if need be. Fails if it is damaged.
    pub fn open(path: &Path) -> Result<Self> {
        let _owner = ActingAsOwner::of(path);
        let folder = Folder::open(path)?;
        require_no_failed_restore(path)?;
        let opened = opening::open(&folder, TABLE_BYTES_AT_START, BrokenView::Refuse)?;

        let view = match opened.view {
            Ok(Checked { ref keyspace, stamp }) => Checked { keyspace: keyspace.clone(), stamp },
            Err(damage) => return Err(folder.damaged(damage, Cure::Rebuild)),
        };
        delete_other_views(&opened)?;
        let view_number = opened.view_number;
        Self::new(folder, &opened, view, view_number)
    }

    /// Opens the folder to fold its log again. It reads every table, and the view may be damaged.
    pub fn open_to_refold(path: &Path, broken_view: BrokenView) -> Result<Refolding> {
        let _owner = ActingAsOwner::of(path);
        let folder = Folder::open(path)?;
        require_no_failed_restore(path)?;
        let opened = opening::open(&folder, u64::MAX, broken_view)?;
        delete_other_views(&opened)?;

        let view_number = opened.view_number + 1;
        let keyspace = engine::keyspace(&opened.database, &format!("{VIEW_PREFIX}{view_number}"))?;
        let view = Checked { keyspace, stamp: Stamp::default() };
        let disk = Self::new(folder, &opened, view, view_number)?;
        Ok(Refolding { disk, old_view: opened.view.map(|view| view.keyspace) })
    }

    fn new(folder: Folder, opened: &Opened, view: Checked, view_number: u64) -> Result<Self> {
        let Opened { log, blocks, notes, hold, decisions, .. } = opened;
        let none = Stamp::default();
        let progress = Progress {
            stamps: [none, blocks.stamp, view.stamp, notes.stamp, none, hold.stamp],
            seq: opened.seq,
            in_cluster: opened.in_cluster,
            cluster_marked_at: None,
            mark_file: MarkFile::open(&folder.path).map_err(|error| folder.error(error))?,
        };
        let spaces =
            [log, &blocks.keyspace, &view.keyspace, &notes.keyspace, decisions, &hold.keyspace];
        Ok(Self {
            spaces: spaces.map(Keyspace::clone),
            view_number,
            progress: Mutex::new(progress),
            database: opened.database.clone(),
            folder,
        })
    }

    /// Makes later opens use the view that this one has been writing.
    pub fn keep_view(&self) -> Result<()> {
        let mut batch = Batch::default();
        batch.set(Space::Notes, VIEW_NUMBER.into(), Some(encode(&self.view_number)?));
        self.write(batch, true)
    }

    pub fn delete(&self, space: Keyspace) -> Result<()> {
        Ok(self.database.delete_keyspace(space)?)
    }

    pub fn space(&self, space: Space) -> &Keyspace {
        &self.spaces[space as usize]
    }

    pub fn log(&self) -> Log<'_> {
        Log(self)
    }

    pub fn notes(&self) -> Notes<'_> {
        Notes(self.space(Space::Notes))
    }

    pub fn folder(&self) -> &Path {
        &self.folder.path
    }

    pub fn upgrade_format(&self) -> Result<()> {
        self.folder.upgrade_format()
    }

    pub fn snapshot(&self) -> Result<fjall::Snapshot> {
        let snapshot = self.database.snapshot();
        // This waits for a batch that was halfway in, and so that no backup is ahead of the disk.
        self.sync().map(|()| snapshot)
    }

    pub fn sync(&self) -> Result<()> {
        Ok(self.database.persist(PersistMode::SyncAll)?)
    }

    /// Fails if the database's background work has failed.
    pub fn require_healthy(&self) -> Result<()> {
        Ok(self.database.persist(PersistMode::Buffer)?)
    }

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
    pub fn write(&self, batch: Batch, sync: bool) -> Result<()> {
        let mode = if sync { PersistMode::SyncData } else { PersistMode::Buffer };
        let mut out = self.database.batch().durability(Some(mode));
        let mut touched = [false; 6];
        let mut last_entry = 0;
        let mut joins_cluster = false;
        for ((space, key), value) in batch.0 {
            touched[space as usize] = true;
            if space == Space::Log {
                last_entry =
                    last_entry.max(key.first_chunk().copied().map_or(0, u64::from_be_bytes));
            }
            joins_cluster |= space == Space::Notes && key == POSITION;
            match value {
                Some(value) => out.insert(self.space(space), key, value),
                None => out.remove(self.space(space), key),
            }
        }
        // So the view's stamp always names the log's last entry, even one that changes no view.
        touched[Space::View as usize] |= touched[Space::Log as usize];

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
                stamp.add_next(&mut out, self.space(space), progress.seq);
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

impl Progress {
    fn mark(&self, batch: u64) -> Mark {
        let writes = |space: Space| self.stamps[space as usize].number;
        Mark {
            time: Clock::System.now(),
            seq: self.seq,
            blocks: writes(Space::Blocks),
            notes: writes(Space::Notes),
            hold: writes(Space::Hold),
            batch,
            in_cluster: self.in_cluster,
        }
    }
}

/// Deletes what an interrupted rebuild left behind.
fn delete_other_views(Opened { database, view_number, .. }: &Opened) -> Result<()> {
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
    disk: &'a Disk,
    batch: Batch,
    bytes: usize,
}

impl<'a> BulkWriter<'a> {
    const BATCH_BYTES: usize = 4 << 20;

    pub fn new(disk: &'a Disk) -> Self {
        Self { disk, batch: Batch::default(), bytes: 0 }
    }

    pub fn put(&mut self, space: Space, key: Vec<u8>, value: Vec<u8>) -> Result<()> {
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

/// A map, because fjall gives every item of a batch the same sequence number.
#[derive(Default)]
pub struct Batch(HashMap<(Space, Vec<u8>), Option<Vec<u8>>>);

impl Batch {
    pub fn set(&mut self, space: Space, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.0.insert((space, key), value);
    }
}

/// A tag, then each part with a zero after it. No identifier holds a zero, so keys sort as
/// their parts do, and each is a prefix of only its own extensions.
pub fn key(tag: u8, parts: &[&str]) -> Vec<u8> {
    let mut key = Vec::with_capacity(parts.iter().map(|part| part.len() + 1).sum::<usize>() + 9);
    key.push(tag);
    for part in parts {
        key.extend_from_slice(part.as_bytes());
        key.push(0);
    }
    key
}

/// Parses one of the zero-ended parts in `bytes`.
pub fn part<T: std::str::FromStr>(bytes: &[u8], index: usize) -> Result<T> {
    let text = bytes.split(|byte| *byte == 0).nth(index).and_then(|part| str::from_utf8(part).ok());
    text.and_then(|text| text.parse().ok()).ok_or(StoreError::Damaged("key"))
}

/// The same for a record's path, which may be a private one's.
pub fn path_part(bytes: &[u8], index: usize) -> Result<RepoPath> {
    RepoPath::from_stored(&part::<String>(bytes, index)?).map_err(|_| StoreError::Damaged("key"))
}

/// The least key after all that start with `prefix`, which [`key`] made.
pub fn after(mut prefix: Vec<u8>) -> Vec<u8> {
    prefix.iter_mut().next_back().into_iter().for_each(|last| *last += 1);
    prefix
}

pub fn numbered(mut key: Vec<u8>, number: u64) -> Vec<u8> {
    key.extend_from_slice(&number.to_be_bytes());
    key
}

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_ipld_dagcbor::to_vec(value).map_err(|error| StoreError::Disk(error.to_string()))
}

pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8], what: &'static str) -> Result<T> {
    serde_ipld_dagcbor::from_slice(bytes).map_err(|_| StoreError::Damaged(what))
}
