//! The fjall database, and the encoding of its keys and values.

use std::path::Path;

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{Result, StoreError, folder::Folder, log::Log, notes::Notes, view::DiskView};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Space {
    Log,
    Blocks,
    View,
    Notes,
}

pub struct Disk {
    spaces: [Keyspace; 4],
    database: Database,
    // Last, so that the lock outlives the database.
    folder: Folder,
}

fn open_database(path: &Path) -> Result<(Database, [Keyspace; 4])> {
    // A short journal keeps restarts quick, and makes quiet keyspaces flush.
    let database = Database::builder(path).max_journaling_size(128 << 20).open()?;
    let space = |name| {
        database.keyspace(name, || KeyspaceCreateOptions::default().max_memtable_size(16 << 20))
    };
    let spaces = [space("log")?, space("blocks")?, space("view")?, space("notes")?];
    Ok((database, spaces))
}

impl Disk {
    pub fn open(path: &Path) -> Result<Self> {
        let folder = Folder::open(path)?;
        if !path.join("db").try_exists().map_err(|error| StoreError::Folder(path.into(), error))? {
            folder.create("db", |partial| {
                Ok(open_database(partial)?.0.persist(PersistMode::SyncAll)?)
            })?;
        }
        let (database, spaces) = open_database(&path.join("db"))?;
        Ok(Self { spaces, database, folder })
    }

    pub fn space(&self, space: Space) -> &Keyspace {
        &self.spaces[space as usize]
    }

    pub fn log(&self) -> Log<'_> {
        Log(self)
    }

    pub fn view(&self) -> DiskView<'_> {
        DiskView(self.space(Space::View))
    }

    pub fn notes(&self) -> Notes<'_> {
        Notes(self.space(Space::Notes))
    }

    pub fn folder(&self) -> &Path {
        &self.folder.path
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
