//! The fjall database, and the encoding of its keys and values.

use std::path::Path;

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode, config::PartitioningPolicy};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{
    Result, StoreError,
    folder::{Folder, require_no_failed_restore},
    log::Log,
    notes::{Notes, VIEW_NUMBER},
};
use crate::proto::RepoPath;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Space {
    Log,
    Blocks,
    View,
    Notes,
    Decisions,
    Hold,
}

pub struct Disk {
    spaces: [Keyspace; 6],
    database: Database,
    // Last, so that the lock outlives the database.
    folder: Folder,
}

fn keyspace(database: &Database, name: &str) -> Result<Keyspace> {
    // Whole, a large table's index or filter does not fit in the block cache, and each look-up reads it.
    let options = KeyspaceCreateOptions::default()
        .max_memtable_size(16 << 20)
        .index_block_partitioning_policy(PartitioningPolicy::all(true))
        .filter_block_partitioning_policy(PartitioningPolicy::all(true));
    Ok(database.keyspace(name, || options)?)
}

fn view_number(notes: &Keyspace) -> Result<u64> {
    notes.get(VIEW_NUMBER)?.map_or(Ok(0), |value| decode(&value, "note"))
}

fn open_database(path: &Path) -> Result<(Database, [Keyspace; 6])> {
    // A short journal keeps restarts quick, and makes quiet keyspaces flush.
    let database = Database::builder(path).max_journaling_size(64 << 20).open()?;
    let space = |name: &str| keyspace(&database, name);
    let notes = space("notes")?;
    let view = format!("view-{}", view_number(&notes)?);
    // What an interrupted rebuild left behind.
    for name in database
        .list_keyspace_names()
        .iter()
        .filter(|name| name.starts_with("view-") && ***name != *view)
    {
        database.delete_keyspace(space(name)?)?;
    }
    let spaces = [
        space("log")?,
        space("blocks")?,
        space(&view)?,
        notes,
        space("decisions")?,
        space("hold")?,
    ];
    Ok((database, spaces))
}

impl Disk {
    pub fn open(path: &Path) -> Result<Self> {
        let folder = Folder::open(path)?;
        require_no_failed_restore(path)?;
        if !path.join("db").try_exists().map_err(|error| StoreError::Folder(path.into(), error))? {
            folder.create("db", |partial| {
                Ok(open_database(partial)?.0.persist(PersistMode::SyncAll)?)
            })?;
        }
        let (database, spaces) = open_database(&path.join("db"))?;
        Ok(Self { spaces, database, folder })
    }

    /// Directs writes of the view to a new, empty one, and gives the old. A later open still uses
    /// the old one, unless [`Self::keep_view`] is called.
    pub fn begin_view(&mut self) -> Result<Keyspace> {
        let name = format!("view-{}", view_number(self.space(Space::Notes))? + 1);
        Ok(std::mem::replace(
            &mut self.spaces[Space::View as usize],
            keyspace(&self.database, &name)?,
        ))
    }

    pub fn keep_view(&self) -> Result<()> {
        let mut batch = Batch::default();
        batch.set(
            Space::Notes,
            VIEW_NUMBER.into(),
            Some(encode(&(view_number(self.space(Space::Notes))? + 1))?),
        );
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

    pub fn bytes(&self) -> Result<u64> {
        Ok(self.database.disk_space()?)
    }

    /// Writes a batch atomically. Without `sync` it survives a kill, but not a power cut.
    pub fn write(&self, batch: Batch, sync: bool) -> Result<()> {
        let mode = if sync { PersistMode::SyncData } else { PersistMode::Buffer };
        let mut out = self.database.batch().durability(Some(mode));
        for ((space, key), value) in batch.0 {
            match value {
                Some(value) => out.insert(self.space(space), key, value),
                None => out.remove(self.space(space), key),
            }
        }
        Ok(out.commit()?)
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
