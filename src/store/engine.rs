//! Opening a fjall database, and finding muster's keyspaces in it.

use std::{
    io::ErrorKind::{self, PermissionDenied},
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
};

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode, config::PartitioningPolicy};

use super::{Result, StoreError, integrity::FolderDamage};

/// The keyspaces of a new database, in the order of making, on which `integrity::LASTING_KEYSPACES`
/// relies.
const FIRST_KEYSPACES: [&str; 6] = ["notes", "log", "blocks", "view-0", "decisions", "hold"];
/// A view's keyspace is named by this prefix and the view's number.
pub const VIEW_PREFIX: &str = "view-";

/// Why a database could not be opened or checked.
pub enum OpenError {
    Damaged(FolderDamage),
    /// The database's files may be whole, as when the disk is full or a permission is lacking.
    Failed(StoreError),
}

impl From<FolderDamage> for OpenError {
    fn from(damage: FolderDamage) -> Self {
        Self::Damaged(damage)
    }
}

impl From<StoreError> for OpenError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Damaged(what) => {
                FolderDamage::Unreadable(format!("a damaged {what}")).into()
            }
            other => Self::Failed(other),
        }
    }
}

impl From<fjall::Error> for OpenError {
    fn from(error: fjall::Error) -> Self {
        // A missing or shortened file shows as one of these kinds.
        let kinds_of_damage = [ErrorKind::NotFound, ErrorKind::InvalidInput];
        match io_error(&error) {
            Some(io) if io.raw_os_error().is_some() && !kinds_of_damage.contains(&io.kind()) => {
                Self::Failed(error.into())
            }
            _ => Self::Damaged(error.into()),
        }
    }
}

/// The I/O error behind an error of fjall, if there is one.
pub fn io_error(error: &fjall::Error) -> Option<&std::io::Error> {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => Some(error),
        _ => None,
    }
}

/// Makes an empty database at `path`, durably.
pub fn create(path: &Path) -> Result<()> {
    let database = builder(path).open()?;
    for name in FIRST_KEYSPACES {
        keyspace(&database, name)?;
    }
    Ok(database.persist(PersistMode::SyncAll)?)
}

/// Opens the database at `path`, and reports a panic in fjall as damage.
pub fn open(path: &Path) -> std::result::Result<Database, OpenError> {
    // fjall asserts some things about its files that damage can make untrue.
    match catch_unwind(AssertUnwindSafe(|| builder(path).open())) {
        Ok(Err(error)) if io_error(&error).is_some_and(|io| io.kind() == PermissionDenied) => {
            Err(OpenError::Failed(StoreError::Folder(path.into(), PermissionDenied.into())))
        }
        Ok(opened) => Ok(opened?),
        Err(_) => Err(FolderDamage::Unreadable("a file is malformed".into()).into()),
    }
}

fn builder(path: &Path) -> fjall::DatabaseBuilder<Database> {
    // A short journal keeps restarts quick, and makes quiet keyspaces flush.
    Database::builder(path).max_journaling_size(64 << 20)
}

/// The keyspace of that name, which is made if need be.
pub fn keyspace(database: &Database, name: &str) -> fjall::Result<Keyspace> {
    // Whole, a large table's index or filter does not fit in the block cache, and each look-up
    // reads it.
    let options = KeyspaceCreateOptions::default()
        .max_memtable_size(16 << 20)
        .index_block_partitioning_policy(PartitioningPolicy::all(true))
        .filter_block_partitioning_policy(PartitioningPolicy::all(true));
    database.keyspace(name, || options)
}

/// The keyspace of that name, whose absence is damage.
pub fn existing_keyspace(
    database: &Database,
    name: &str,
) -> std::result::Result<Keyspace, FolderDamage> {
    if !database.keyspace_exists(name) {
        return Err(FolderDamage::MissingKeyspace(name.into()));
    }
    Ok(keyspace(database, name)?)
}
