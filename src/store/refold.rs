//! Folding the whole log again, to replace the view or to check it. The folder must not be in use.

use std::path::Path;

use fjall::Keyspace;

use super::{
    EvidenceError, LogHead, StoreError,
    disk::{DiskBatch, KeyspaceId, ROWS, RefoldTarget, StoreDatabase},
    evidence::record_blocks,
    folder,
    integrity::DamageCure,
    opening::BrokenView,
    ownership::ActingAsOwner,
    prove,
    view::fold,
};
use crate::{acl::fact::Fact, proto::block::BlockMap};

const BATCH_BYTES: usize = 4 << 20;

/// Why a log could not be folded, or does not match its view.
#[derive(Debug, thiserror::Error)]
pub enum RefoldError {
    #[error(
        "entry {0} is missing or does not follow from the one before; restore the folder from a backup, or run `muster repair`"
    )]
    Chain(u64),
    #[error(
        "entry {0} lacks its proof: {1}; restore the folder from a backup, or run `muster repair`"
    )]
    Evidence(u64, #[source] EvidenceError),
    #[error("the view differs from the log at \"{0}\"; `muster rebuild` mends that")]
    View(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl RefoldError {
    /// What would mend the folder. `None` if the folder was not shown to be damaged, as when
    /// another muster has the folder open.
    pub fn cure(&self) -> Option<DamageCure> {
        match self {
            Self::Chain(_) | Self::Evidence(..) | Self::Store(StoreError::Damaged(_)) => {
                Some(DamageCure::Repair)
            }
            Self::View(_) => Some(DamageCure::Rebuild),
            Self::Store(StoreError::DamagedFolder { cure, .. }) => Some(*cure),
            Self::Store(_) => None,
        }
    }
}

/// Whether a fold checks every signature and tree proof on its way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ProofChecking {
    Check,
    Skip,
}

/// Makes a new view beside the old, and switches only once it is whole.
/// `progress` is told how many entries are done, and of how many.
pub fn rebuild(path: &Path, progress: impl FnMut(u64, u64)) -> Result<LogHead, RefoldError> {
    rebuild_with(path, ProofChecking::Skip, progress)
}

/// Does what [`rebuild`] does, and may check every proof on the way.
pub(super) fn rebuild_with(
    path: &Path,
    proofs: ProofChecking,
    progress: impl FnMut(u64, u64),
) -> Result<LogHead, RefoldError> {
    folder::require_existing(path)?;
    let _owner = ActingAsOwner::of(path);
    let RefoldTarget { disk, old_view } = StoreDatabase::open_to_refold(path, BrokenView::Delete)?;
    let head = fold_log(&disk, proofs, progress)?;

    disk.keep_view()?;
    // A damaged view is deleted at the next opening.
    if let Ok(old_view) = old_view {
        disk.delete_keyspace(old_view)?;
    }
    Ok(head)
}

/// Checks every file, the chain, every signature and tree proof, and that the view is the log's.
pub fn verify(path: &Path, progress: impl FnMut(u64, u64)) -> Result<LogHead, RefoldError> {
    folder::require_existing(path)?;
    let _owner = ActingAsOwner::of(path);
    let RefoldTarget { disk, old_view } = StoreDatabase::open_to_refold(path, BrokenView::Refuse)?;
    let head = fold_log(&disk, ProofChecking::Check, progress)?;

    let new_view = disk.keyspace(KeyspaceId::View);
    let difference = match old_view {
        Ok(old_view) => first_difference(&old_view, new_view).map_err(StoreError::from),
        Err(damage) => Err(StoreError::DamagedFolder {
            folder: path.into(),
            damage,
            cure: DamageCure::Rebuild,
        }),
    };
    disk.delete_keyspace(new_view.clone())?;
    match difference? {
        Some(key) => Err(RefoldError::View(key)),
        None => Ok(head),
    }
}

/// Folds every entry into the database's view, checks the chain, and gives the end of the log.
fn fold_log(
    disk: &StoreDatabase,
    proofs: ProofChecking,
    mut progress: impl FnMut(u64, u64),
) -> Result<LogHead, RefoldError> {
    let log = disk.log();
    let end = log.head()?.seq;
    let mut head = LogHead::default();
    let mut batch = DiskBatch::default();
    let mut bytes = 0;

    for item in log.entries(1..=u64::MAX) {
        let (entry, stored) = item.map_err(|error| match error {
            StoreError::Damaged(_) => RefoldError::Chain(head.seq + 1),
            other => other.into(),
        })?;
        head = head.followed_by(&entry, &stored).ok_or(RefoldError::Chain(head.seq + 1))?;

        let blocks = match &entry.fact {
            Fact::Records(records) if proofs == ProofChecking::Check => {
                prove(&entry, records, &Vec::from_iter(&records.changes), &log)
            }
            Fact::Records(records) => record_blocks(&records.changes, &log),
            _ => Ok(BlockMap::default()),
        };
        let blocks = blocks.map_err(|error| RefoldError::Evidence(entry.seq, error))?;
        fold(&mut batch, &entry, &blocks)?;

        bytes += 4 * stored.len() + blocks.values().map(Vec::len).sum::<usize>();
        if bytes > BATCH_BYTES || entry.seq == end {
            disk.write(std::mem::take(&mut batch), false)?;
            bytes = 0;
            progress(entry.seq, end);
        }
    }
    Ok(head)
}

/// The first key at which two keyspaces differ, escaped for printing.
fn first_difference(one: &Keyspace, other: &Keyspace) -> fjall::Result<Option<String>> {
    let mut one = one.range(ROWS).map(fjall::Guard::into_inner);
    let mut other = other.range(ROWS).map(fjall::Guard::into_inner);
    loop {
        match (one.next().transpose()?, other.next().transpose()?) {
            (None, None) => return Ok(None),
            (ours, theirs) if ours == theirs => {}
            (ours, theirs) => {
                let first = ours.into_iter().chain(theirs).map(|(key, _)| key).min();
                return Ok(first.map(|key| key.escape_ascii().to_string()));
            }
        }
    }
}
