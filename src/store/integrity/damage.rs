//! What can be wrong with a data folder, and how each fault is cured.

use std::path::PathBuf;

use crate::proto::Timestamp;

/// A fault in a data folder's database.
#[derive(Debug, thiserror::Error)]
pub enum FolderDamage {
    #[error("{0:?} is missing")]
    MissingFile(PathBuf),
    #[error("{0:?} does not match its checksum")]
    CorruptFile(PathBuf),
    #[error("the journal {file:?} cannot be read at byte {offset}, and later writes follow that")]
    BrokenJournal { file: PathBuf, offset: usize },
    #[error("its database cannot be read ({0})")]
    Unreadable(String),
    #[error("the keyspace `{0}` is missing")]
    MissingKeyspace(String),
    #[error("its log ends at entry {found}, but had reached entry {expected} by {time}")]
    ShortLog { found: u64, expected: u64, time: Timestamp },
    #[error("the keyspace `{0}` has lost writes")]
    LostWrites(String),
    #[error("the keyspace `{keyspace}` is as of entry {ahead}, but the log ends at entry {found}")]
    AheadOfLog { keyspace: String, ahead: u64, found: u64 },
}

/// What makes a damaged folder usable again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DamageCure {
    #[error("Only the view is damaged, and no fact is lost: run `muster rebuild`")]
    Rebuild,
    #[error(
        "A bar or a revocation may be lost: check the disk, and then run `muster repair`, or restore a backup"
    )]
    Repair,
    #[error(
        "Its cluster has the whole log: check the disk, and start this node with an empty --data folder. If the cluster is lost too, run `muster repair`"
    )]
    Rejoin,
}
