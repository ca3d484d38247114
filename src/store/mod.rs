//! The log, the view folded from it, and the notes kept beside them, in fjall.
//!
//! Start reading at [`Store`]. A write goes from `write` through `writer` to `replica`, which
//! stores its entries, folds them into the view on disk (`view`), and updates the view in memory
//! (`cache`). `view_at` reads the view on disk. `schema/layout.md` describes the format.

pub mod backup;
mod cache;
pub mod decisions;
mod disk;
mod encoding;
mod engine;
mod entry;
mod evidence;
mod file_system;
mod folder;
mod integrity;
mod key_histories;
mod log;
mod note_keys;
pub mod notes;
mod opening;
mod ownership;
mod view_at;
mod view_keys;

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

pub use entry::{CommitEvidence, DraftEntry, FactOrigin, LogEntry, LogHead};
pub use evidence::{EvidenceError, prove};
pub use file_system::make_private_folder;
pub use folder::{HOLD_KEY, REGISTRY_KEY, require_creatable};
pub use key_histories::StoredKeyHistory;
pub use log::LogReader;
pub use ownership::{hand_back, this_user};
use parking_lot::MappedRwLockReadGuard;
pub use route::LeaderLink;
pub use table::{API_KEYS, HANDLE_BINDINGS, OPERATOR_TOKENS, StateTable};
use tokio::sync::watch;
pub use view_at::{StoredRecord, ViewAt};
pub use write::{KeyValue, StoreWrite, WriteBatch};
pub use writer::WriteJournal;

use self::{
    disk::KeyspaceId,
    integrity::{DamageCure, FolderDamage},
    notes::JournalPosition,
    replica::LogReplica,
    route::WriteRoute,
    writer::{LocalJournal, LogWriter},
};
use crate::{
    acl::{
        RepoSection, View,
        admin::{AdminAct, Requester},
        recency::RepoComparison,
    },
    activity::log_admin_act,
    proto::{Clock, Did, Timestamp},
    tasks::{TaskFailure, Tasks},
};

/// Why the store could not be opened, read or written.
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
    DamagedFolder { folder: PathBuf, damage: FolderDamage, cure: DamageCure },
    #[error(
        "the data folder {0:?} is a copy of a cluster's log, and only the cluster may change it; give --nats, or ask a running node"
    )]
    InCluster(PathBuf),
    #[error(
        "entry {0} of the cluster's log does not follow from this node's; start it with an empty --data folder"
    )]
    Diverged(u64),
    /// A write that gets this error may still take effect.
    #[error("the cluster cannot be reached just now: {0}; try again")]
    Unavailable(String),
    #[error("another write came first; try again")]
    Conflict,
    #[error("the store has stopped")]
    Stopped,
}

impl From<StoreError> for TaskFailure {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Stopped => Self::StoreStopped,
            other => Self::other(other),
        }
    }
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

/// The result of an operation on the store.
pub type Result<T> = std::result::Result<T, StoreError>;

/// How much of the disk the store takes, and how much is free, in bytes.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct DiskSizes {
    pub database: u64,
    /// The log and its evidence, apart from recent writes that fjall has not yet put in its tables.
    pub log: u64,
    pub free: u64,
}

/// A data folder, and a way to write to it. Several stores may share the folder.
#[derive(Clone)]
pub struct Store {
    replica: Arc<LogReplica>,
    route: WriteRoute,
}

impl Store {
    /// Opens `folder`, making it if need be. `cache_bytes` bounds the rules kept in memory.
    pub fn open(folder: &Path, cache_bytes: u64, clock: Clock, tasks: Tasks) -> Result<Self> {
        let store = Self::open_copy(folder, cache_bytes)?;
        // Only its cluster may write to a copy of a cluster's log.
        if store.position().is_some() {
            return Ok(store);
        }
        store.writing_to(LocalJournal, clock, tasks)
    }

    /// Opens `folder` as [`Self::open`] does, but starts no writer.
    pub fn open_copy(folder: &Path, cache_bytes: u64) -> Result<Self> {
        let replica = Arc::new(LogReplica::open(folder, cache_bytes)?);
        Ok(Self { replica, route: WriteRoute::Nowhere(folder.into()) })
    }

    /// A store of the same folder, with a writer in this process. The writer stops `tasks` if the
    /// journal is lost, and fails them if the disk is lost.
    pub fn writing_to(
        &self,
        journal: impl WriteJournal,
        clock: Clock,
        tasks: Tasks,
    ) -> Result<Self> {
        let writer = LogWriter::start(self.replica.clone(), journal, clock, tasks)?;
        Ok(Self { replica: self.replica.clone(), route: WriteRoute::Here(Arc::new(writer)) })
    }

    /// A store of the same folder, whose writes go to a cluster's leader.
    pub fn writing_through(&self, leader: Arc<dyn LeaderLink>) -> Self {
        Self { replica: self.replica.clone(), route: WriteRoute::Through(leader) }
    }

    /// Whether other nodes have the same log.
    pub fn is_shared(&self) -> bool {
        !matches!(self.route, WriteRoute::Here(_)) || self.replica.position.borrow().is_some()
    }

    /// How much of a cluster's stream the folder has. `None` outside a cluster.
    pub fn position(&self) -> Option<JournalPosition> {
        self.replica.position.borrow().clone()
    }

    /// Waits until the view has a cluster's stream up to that message.
    pub async fn wait_for_message(&self, message: u64) {
        let has_message = |position: &Option<JournalPosition>| {
            position.as_ref().map_or(0, |position| position.seq) >= message
        };
        // The sender is in `self`, so this cannot fail.
        let _ = self.replica.position.subscribe().wait_for(has_message).await;
    }

    /// Waits until the view in memory has every write that is on this node's disk. A cluster's
    /// writes reach the disk first, so call this after reading a row that the view must agree with.
    pub async fn settled(&self) -> Result<()> {
        self.wait_for_message(self.notes().position()?.map_or(0, |position| position.seq)).await;
        Ok(())
    }

    /// Applies a batch of writes from a cluster's stream, unless the folder has the batch. This
    /// blocks.
    pub fn receive(&self, group: WriteBatch, position: JournalPosition) -> Result<()> {
        self.replica.apply(group, Some(position))
    }

    /// Notes that the view had all of its cluster's log at that time. A node that is cut off
    /// judges from this time whether its answers are degraded or stale.
    pub fn note_heard(&self, time: Timestamp) {
        self.replica.cache.note_heard(time);
    }

    /// Notes that a repo's revision has been compared with its PDS's, which tells checks how fresh
    /// its rules are. This is kept in memory only.
    pub fn note_comparison(&self, section: &RepoSection, comparison: RepoComparison) {
        self.replica.cache.note_comparison(section, comparison);
    }

    /// Refuses a folder that no muster has used, for commands that only read.
    pub fn require_existing(folder: &Path) -> Result<()> {
        folder::require_existing(folder)
    }

    /// The present view, as far as it is in memory. Hold the guard briefly: the writer waits for
    /// it.
    pub fn view(&self) -> MappedRwLockReadGuard<'_, View> {
        self.replica.cache.view()
    }

    /// Brings a repo's rules into [`Self::view`].
    pub async fn load_rules(&self, section: &RepoSection) -> Result<()> {
        self.replica.cache.load_rules(section).await
    }

    /// Brings an identity into [`Self::view`]. The caller must see to it that
    /// [`Self::unload_identity`] is not called for this DID until this returns.
    pub fn load_identity(&self, did: &Did) -> Result<()> {
        self.replica.cache.load_identity(did)
    }

    pub fn unload_identity(&self, did: &Did) {
        self.replica.cache.unload_identity(did);
    }

    /// Unloads from memory every identity that `keep` refuses.
    pub fn retain_identities(&self, keep: impl Fn(&Did) -> bool) {
        let unwanted =
            Vec::from_iter(self.view().identities.keys().filter(|did| !keep(did)).cloned());
        for did in &unwanted {
            self.unload_identity(did);
        }
    }

    /// The view as it was at `seq`, read from disk.
    pub fn at(&self, seq: u64) -> ViewAt {
        ViewAt::new(self.replica.disk.clone(), seq)
    }

    pub fn log(&self) -> LogReader<'_> {
        self.replica.disk.log()
    }

    /// Signals each time that writes have reached the view.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.replica.cache.changed.subscribe()
    }

    /// The named table, whose rows have the type `T`.
    pub fn table<T: serde::Serialize + serde::de::DeserializeOwned>(
        &self,
        name: &'static str,
    ) -> StateTable<T> {
        StateTable::new(self.replica.disk.clone(), self.route.clone(), name)
    }

    /// The stored trail of decisions.
    pub fn decisions(&self) -> decisions::DecisionTable<'_> {
        decisions::DecisionTable { disk: &self.replica.disk }
    }

    /// The cursors, checkpoints and other working state that is kept beside the log.
    pub fn notes(&self) -> notes::WorkingState<'_> {
        self.replica.disk.notes()
    }

    /// Queues a write. Writes become durable in the order of these calls.
    pub async fn submit(&self, write: StoreWrite) -> Result<()> {
        match &self.route {
            WriteRoute::Here(writer) => writer.submit(write, None).await,
            other => other.commit(write).await.map(drop),
        }
    }

    /// Waits until a write, and all before it, are durable and in the view. Gives the log's `seq`.
    pub async fn commit(&self, write: StoreWrite) -> Result<u64> {
        Ok(self.route.commit(write).await?.unwrap_or_else(|| self.view().seq))
    }

    /// Commits `write` together with the log entry that says who asked for it.
    pub async fn commit_admin_act(
        &self,
        mut write: StoreWrite,
        act: AdminAct,
        by: Requester,
    ) -> Result<()> {
        let description = format!("{by} {act}");
        write.facts.push(DraftEntry::of_admin_act(act, by));

        self.commit(write).await?;
        log_admin_act(description);
        Ok(())
    }

    /// Whether this process may write without upgrading the folder, as any write to a folder of an
    /// older version does. A backup asks this, since it may be taken in order to go back.
    pub fn can_write_in_same_format(&self) -> bool {
        !matches!(self.route, WriteRoute::Nowhere(_)) && !self.replica.disk.has_older_format()
    }

    /// Waits for every write queued so far, on any node.
    pub async fn flush(&self) -> Result<u64> {
        match self.route {
            WriteRoute::Nowhere(_) => Ok(self.view().seq),
            _ => self.commit(StoreWrite::default()).await,
        }
    }

    /// In a cluster, waits until this node has every write that any node has acknowledged. Fails
    /// within seconds if the cluster is out of reach.
    pub async fn catch_up(&self) -> Result<()> {
        match &self.route {
            WriteRoute::Through(leader) => leader.catch_up().await,
            _ => Ok(()),
        }
    }

    /// The data folder. Large temporary files go there too.
    pub fn folder(&self) -> &Path {
        self.replica.disk.folder()
    }

    pub fn sizes(&self) -> Result<DiskSizes> {
        let bytes_of = |id| self.replica.disk.keyspace(id).disk_space();
        Ok(DiskSizes {
            database: self.replica.disk.bytes()?,
            log: bytes_of(KeyspaceId::Log) + bytes_of(KeyspaceId::Blocks),
            free: self.replica.disk.free_bytes()?,
        })
    }

    /// Everything as it is at this instant, to be written out while work goes on. This blocks.
    pub fn backup(&self, now: Timestamp) -> Result<backup::BackupSnapshot> {
        backup::BackupSnapshot::take(self.replica.disk.clone(), now)
    }
}
