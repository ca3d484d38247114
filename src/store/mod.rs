//! The log, the view folded from it, and the notes kept beside them, in fjall.
//!
//! `schema/layout.md` describes the format.

pub mod backup;
mod cache;
pub mod decisions;
mod disk;
mod evidence;
mod folder;
mod log;
pub mod notes;
mod past;
pub mod refold;
mod table;
#[cfg(test)]
mod tests;
mod view;
mod writer;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

pub use evidence::{EvidenceError, prove};
pub use folder::{HOLD_KEY, inspect};
pub use log::{Draft, Entry, Evidence, Head, Log, Origin};
use parking_lot::MappedRwLockReadGuard;
pub use past::{Past, StoredRecord};
pub use table::Table;
pub use writer::Write;

use self::{
    cache::Cache,
    disk::{Disk, Space},
    writer::Writer,
};
use crate::{
    acl::View,
    proto::{Clock, Did, Timestamp},
    tasks::Tasks,
};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "the data folder {0:?} is in use by another muster; stop that one, or give another --data"
    )]
    Locked(PathBuf),
    #[error(
        "cannot use the data folder {0:?}: {1}; check that it is a writable folder, or give another --data"
    )]
    Folder(PathBuf, #[source] std::io::Error),
    #[error("{0:?} holds no muster data; give the folder that `muster serve --data` used")]
    NoData(PathBuf),
    #[error(
        "a restore into {0:?} did not finish; run `muster restore` again, or give another --data"
    )]
    HalfRestored(PathBuf),
    #[error("the data folder {0:?} has format {1:?}, and this muster reads format {max}; upgrade muster", max = folder::FORMAT)]
    NewerFormat(PathBuf, String),
    #[error("the data folder's disk failed: {0}; check its space and health, then start again")]
    Disk(String),
    #[error("the data folder holds a damaged {0}; run `muster verify`")]
    Damaged(&'static str),
    #[error("the store has stopped")]
    Stopped,
}

impl From<fjall::Error> for StoreError {
    fn from(error: fjall::Error) -> Self {
        Self::Disk(match error {
            fjall::Error::Io(error) => error.to_string(),
            other => format!("{other:?}"),
        })
    }
}

pub type Result<T> = std::result::Result<T, StoreError>;

/// In bytes, on disk.
#[derive(serde::Serialize)]
pub struct Sizes {
    pub database: u64,
    /// The log and its evidence, less what is still only in the journal.
    pub log: u64,
    pub free: u64,
}

pub struct Store {
    disk: Arc<Disk>,
    cache: Arc<Cache>,
    writer: Writer,
}

impl Store {
    /// Opens `folder`, making it if need be. `cache_bytes` bounds the rules kept in memory.
    pub fn open(folder: &Path, cache_bytes: u64, clock: Clock, tasks: Tasks) -> Result<Self> {
        let disk = Arc::new(Disk::open(folder)?);
        let head = disk.log().head()?;
        let mut view = view::current(disk.space(Space::View), head.seq)?;
        for checkpoint in disk.notes().checkpoints()? {
            view.repos.entry(checkpoint.repo).or_default().rev =
                checkpoint.head.map(|head| head.rev);
        }
        let cache = Arc::new(Cache::new(disk.clone(), view, cache_bytes));
        let writer = Writer::start(disk.clone(), cache.clone(), head, clock, tasks)
            .map_err(|error| StoreError::Folder(folder.into(), error))?;
        Ok(Self { disk, cache, writer })
    }

    /// Refuses a folder that no muster has used, for commands that only read.
    pub fn require_existing(folder: &Path) -> Result<()> {
        folder::require_existing(folder)
    }

    /// The present, as far as it is in memory. Hold it briefly: the writer waits for it.
    pub fn view(&self) -> MappedRwLockReadGuard<'_, View> {
        self.cache.view()
    }

    /// Brings a repo's rules into [`Self::view`].
    pub async fn load_rules(&self, repo: &Did) -> Result<()> {
        self.cache.load_rules(repo).await
    }

    /// Brings an identity into [`Self::view`]. None may be on its way to the log meanwhile.
    pub fn load_identity(&self, did: &Did) -> Result<()> {
        self.cache.load_identity(did)
    }

    pub fn unload_identity(&self, did: &Did) {
        self.cache.unload_identity(did);
    }

    /// The view as it was at `seq`, read from disk.
    pub fn at(&self, seq: u64) -> Past {
        Past::new(self.disk.clone(), seq)
    }

    pub fn log(&self) -> Log<'_> {
        self.disk.log()
    }

    /// Signals each time that writes have reached the view.
    pub fn changes(&self) -> tokio::sync::watch::Receiver<()> {
        self.cache.changed.subscribe()
    }

    pub fn table<T: serde::Serialize + serde::de::DeserializeOwned>(
        &self,
        name: &'static str,
    ) -> Table<T> {
        Table::new(self.disk.clone(), name)
    }

    pub fn decisions(&self) -> decisions::Decisions<'_> {
        decisions::Decisions(&self.disk)
    }

    pub fn notes(&self) -> notes::Notes<'_> {
        self.disk.notes()
    }

    /// Queues a write. Writes become durable in the order of these calls.
    pub async fn submit(&self, write: Write) -> Result<()> {
        self.writer.submit(write, None).await
    }

    /// Waits until a write, and all before it, are durable and in the view. Gives the position.
    pub async fn commit(&self, write: Write) -> Result<u64> {
        let (done, wait) = tokio::sync::oneshot::channel();
        self.writer.submit(write, Some(done)).await?;
        wait.await.map_err(|_| StoreError::Stopped)
    }

    /// Waits for every write queued so far.
    pub async fn flush(&self) -> Result<u64> {
        self.commit(Write::default()).await
    }

    /// Where large temporary files go.
    pub fn folder(&self) -> &Path {
        self.disk.folder()
    }

    pub fn sizes(&self) -> Result<Sizes> {
        let space = |space| self.disk.space(space).disk_space();
        let free = rustix::fs::statvfs(self.folder())
            .map_err(|error| StoreError::Folder(self.folder().into(), error.into()))?;
        Ok(Sizes {
            database: self.disk.bytes()?,
            log: space(Space::Log) + space(Space::Blocks),
            free: free.f_bavail.saturating_mul(free.f_frsize),
        })
    }

    /// Everything as it is at this instant, to be written out while work goes on. It blocks.
    pub fn backup(&self, now: Timestamp) -> Result<backup::Backup> {
        backup::Backup::take(self.disk.clone(), now)
    }
}
