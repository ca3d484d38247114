//! The log, the view folded from it, and the notes kept beside them, in fjall.
//!
//! `schema/layout.md` describes the format.

pub mod backup;
mod cache;
pub mod decisions;
mod disk;
mod engine;
mod evidence;
mod folder;
mod integrity;
mod log;
pub mod notes;
mod opening;
mod ownership;
mod past;
pub mod refold;
pub mod repair;
mod replica;
mod route;
mod table;
#[cfg(test)]
mod tests;
mod transfer;
pub mod trimming;
mod view;
mod write;
mod writer;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

pub use evidence::{EvidenceError, prove};
pub use folder::{HOLD_KEY, make_private_folder, require_creatable};
pub use log::{Draft, Entry, Evidence, Head, Log, Origin};
pub use ownership::hand_back;
use parking_lot::MappedRwLockReadGuard;
pub use past::{Past, StoredRecord};
pub use route::Leader;
pub use table::Table;
use tokio::sync::watch;
pub use write::{Cell, Group, Write};
pub use writer::Journal;

use self::{
    disk::Space,
    integrity::{Cure, Damage},
    notes::Position,
    replica::Replica,
    route::Route,
    writer::{Local, Writer},
};
use crate::{
    acl::{Section, View, recency::Comparison},
    proto::{Clock, Did, Timestamp},
    tasks::Tasks,
};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "the data folder {0:?} is in use by another muster; stop that one, or give another --data"
    )]
    Locked(PathBuf),
    #[error("cannot use the data folder {0:?}: {1}; {advice}", advice = folder_advice(.1))]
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
    #[error("the data folder {folder:?} is damaged: {damage}. {cure}")]
    DamagedFolder { folder: PathBuf, damage: Damage, cure: Cure },
    #[error(
        "the data folder {0:?} is a copy of a cluster's log, and only the cluster may change it; give --nats, or ask a running node"
    )]
    InCluster(PathBuf),
    #[error(
        "entry {0} of the cluster's log does not follow from this node's; start it with an empty --data folder"
    )]
    Diverged(u64),
    /// A write that gets this may still take effect.
    #[error("the cluster cannot be reached just now: {0}; try again")]
    Unavailable(String),
    #[error("another write came first; try again")]
    Conflict,
    #[error("the store has stopped")]
    Stopped,
}

fn folder_advice(error: &std::io::Error) -> &'static str {
    if error.kind() == std::io::ErrorKind::PermissionDenied {
        return "check that it is a writable folder and that all in it belongs to this user, or give another --data";
    }
    "check that it is a writable folder, or give another --data"
}

impl From<fjall::Error> for StoreError {
    fn from(error: fjall::Error) -> Self {
        match (engine::io_error(&error), &error) {
            (Some(cause), _) => Self::Disk(cause.to_string()),
            (None, fjall::Error::Storage(_)) => Self::Damaged("table"),
            (None, other) => Self::Disk(format!("{other:?}")),
        }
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

/// A data folder, and a way to write to it. Several may share the folder.
pub struct Store {
    replica: Arc<Replica>,
    route: Route,
}

impl Store {
    /// Opens `folder`, making it if need be. `cache_bytes` bounds the rules kept in memory.
    pub fn open(folder: &Path, cache_bytes: u64, clock: Clock, tasks: Tasks) -> Result<Self> {
        let store = Self::open_copy(folder, cache_bytes)?;
        if store.position().is_some() { Ok(store) } else { store.writing_to(Local, clock, tasks) }
    }

    /// The same, with no writer.
    pub fn open_copy(folder: &Path, cache_bytes: u64) -> Result<Self> {
        let replica = Arc::new(Replica::open(folder, cache_bytes)?);
        Ok(Self { replica, route: Route::Nowhere(folder.into()) })
    }

    /// With the writer here. It stops `tasks` if the journal is lost, and fails them if the disk is.
    pub fn writing_to(&self, journal: impl Journal, clock: Clock, tasks: Tasks) -> Result<Self> {
        let writer = Writer::start(self.replica.clone(), journal, clock, tasks)?;
        Ok(Self { replica: self.replica.clone(), route: Route::Here(Arc::new(writer)) })
    }

    pub fn writing_through(&self, leader: Arc<dyn Leader>) -> Self {
        Self { replica: self.replica.clone(), route: Route::Through(leader) }
    }

    /// Whether other nodes have the same log.
    pub fn is_shared(&self) -> bool {
        !matches!(self.route, Route::Here(_)) || self.replica.position.borrow().is_some()
    }

    /// How much of a cluster's stream it has.
    pub fn position(&self) -> Option<Position> {
        self.replica.position.borrow().clone()
    }

    /// Waits until the view has a cluster's stream up to that message.
    pub async fn reaches(&self, message: u64) {
        let has = |at: &Option<Position>| at.as_ref().map_or(0, |at| at.seq) >= message;
        // The sender is in `self`, so this cannot fail.
        let _ = self.replica.position.subscribe().wait_for(has).await;
    }

    /// Waits until the view has all that is on disk, where a cluster's writes arrive a moment sooner.
    pub async fn settled(&self) -> Result<()> {
        self.reaches(self.notes().position()?.map_or(0, |position| position.seq)).await;
        Ok(())
    }

    /// Takes in a group of a cluster's stream, unless it has it. It blocks.
    pub fn receive(&self, group: Group, position: Position) -> Result<()> {
        self.replica.apply(group, Some(position))
    }

    /// Notes that the view had all of its cluster's log at that time.
    pub fn heard(&self, time: Timestamp) {
        self.replica.cache.heard(time);
    }

    /// Notes that a repo has been compared with its PDS. This is kept in memory only.
    pub fn note_comparison(&self, section: &Section, comparison: Comparison) {
        self.replica.cache.note_comparison(section, comparison);
    }

    /// Refuses a folder that no muster has used, for commands that only read.
    pub fn require_existing(folder: &Path) -> Result<()> {
        folder::require_existing(folder)
    }

    /// The present, as far as it is in memory. Hold it briefly: the writer waits for it.
    pub fn view(&self) -> MappedRwLockReadGuard<'_, View> {
        self.replica.cache.view()
    }

    /// Brings a repo's rules into [`Self::view`].
    pub async fn load_rules(&self, section: &Section) -> Result<()> {
        self.replica.cache.load_rules(section).await
    }

    /// Brings an identity into [`Self::view`]. It may not be unloaded meanwhile.
    pub fn load_identity(&self, did: &Did) -> Result<()> {
        self.replica.cache.load_identity(did)
    }

    pub fn unload_identity(&self, did: &Did) {
        self.replica.cache.unload_identity(did);
    }

    pub fn retain_identities(&self, keep: impl Fn(&Did) -> bool) {
        let unwanted =
            Vec::from_iter(self.view().identities.keys().filter(|did| !keep(did)).cloned());
        unwanted.iter().for_each(|did| self.unload_identity(did));
    }

    /// The view as it was at `seq`, read from disk.
    pub fn at(&self, seq: u64) -> Past {
        Past::new(self.replica.disk.clone(), seq)
    }

    pub fn log(&self) -> Log<'_> {
        self.replica.disk.log()
    }

    /// Signals each time that writes have reached the view.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.replica.cache.changed.subscribe()
    }

    pub fn table<T: serde::Serialize + serde::de::DeserializeOwned>(
        &self,
        name: &'static str,
    ) -> Table<T> {
        Table::new(self.replica.disk.clone(), self.route.clone(), name)
    }

    pub fn decisions(&self) -> decisions::Decisions<'_> {
        decisions::Decisions(&self.replica.disk)
    }

    pub fn notes(&self) -> notes::Notes<'_> {
        self.replica.disk.notes()
    }

    /// Queues a write. Writes become durable in the order of these calls.
    pub async fn submit(&self, write: Write) -> Result<()> {
        match &self.route {
            Route::Here(writer) => writer.submit(write, None).await,
            other => other.commit(write).await.map(drop),
        }
    }

    /// Waits until a write, and all before it, are durable and in the view. Gives the position.
    pub async fn commit(&self, write: Write) -> Result<u64> {
        Ok(self.route.commit(write).await?.unwrap_or_else(|| self.view().seq))
    }

    /// Waits for every write queued so far, on any node.
    pub async fn flush(&self) -> Result<u64> {
        match self.route {
            Route::Nowhere(_) => Ok(self.view().seq),
            _ => self.commit(Write::default()).await,
        }
    }

    /// Waits for the writes that other nodes have answered, or fails soon.
    pub async fn catch_up(&self) -> Result<()> {
        match &self.route {
            Route::Through(leader) => leader.catch_up().await,
            _ => Ok(()),
        }
    }

    /// Where large temporary files go.
    pub fn folder(&self) -> &Path {
        self.replica.disk.folder()
    }

    pub fn sizes(&self) -> Result<Sizes> {
        let space = |space| self.replica.disk.space(space).disk_space();
        Ok(Sizes {
            database: self.replica.disk.bytes()?,
            log: space(Space::Log) + space(Space::Blocks),
            free: self.replica.disk.free_bytes()?,
        })
    }

    /// Everything as it is at this instant, to be written out while work goes on. It blocks.
    pub fn backup(&self, now: Timestamp) -> Result<backup::Backup> {
        backup::Backup::take(self.replica.disk.clone(), now)
    }
}
