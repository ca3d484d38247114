//! Folding the whole log again, to replace the view or to check it. The folder must not be in use.

use std::path::Path;

use fjall::Keyspace;

use super::{
    EvidenceError, Head, StoreError,
    disk::{Batch, Disk, Space},
    evidence::record_blocks,
    folder, prove,
    view::fold,
};
use crate::{acl::fact::Fact, proto::block::Blocks};

const BATCH_BYTES: usize = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum RefoldError {
    #[error(
        "entry {0} is missing or does not follow from the one before; restore the folder from a backup"
    )]
    Chain(u64),
    #[error("entry {0} lacks its proof: {1}; restore the folder from a backup")]
    Evidence(u64, #[source] EvidenceError),
    #[error("the view differs from the log at \"{0}\"; `muster rebuild` mends that")]
    View(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Makes a new view beside the old, and switches only once it is whole.
/// `progress` is told how many entries are done, and of how many.
pub fn rebuild(path: &Path, progress: impl FnMut(u64, u64)) -> Result<Head, RefoldError> {
    keep(refold(path, false, progress)?)
}

/// As [`rebuild`], checking every signature and tree proof on the way.
pub(super) fn prove_and_rebuild(
    path: &Path,
    progress: impl FnMut(u64, u64),
) -> Result<Head, RefoldError> {
    keep(refold(path, true, progress)?)
}

fn keep((disk, old, head): (Disk, Keyspace, Head)) -> Result<Head, RefoldError> {
    disk.keep_view()?;
    disk.delete(old)?;
    Ok(head)
}

/// Checks the chain, every signature and tree proof, and that the view is the log's.
pub fn verify(path: &Path, progress: impl FnMut(u64, u64)) -> Result<Head, RefoldError> {
    let (disk, old, head) = refold(path, true, progress)?;
    let difference = first_difference(&old, disk.space(Space::View)).map_err(StoreError::from)?;
    disk.delete(disk.space(Space::View).clone())?;
    difference.map_or(Ok(head), |key| Err(RefoldError::View(key)))
}

fn refold(
    path: &Path,
    check_proofs: bool,
    mut progress: impl FnMut(u64, u64),
) -> Result<(Disk, Keyspace, Head), RefoldError> {
    folder::require_existing(path)?;
    let mut disk = Disk::open(path)?;
    let old = disk.begin_view()?;
    let (log, mut head) = (disk.log(), Head::default());
    let (end, mut batch, mut bytes) = (log.head()?.seq, Batch::default(), 0);
    for item in log.entries(1..=u64::MAX) {
        let (entry, stored) = item.map_err(|error| match error {
            StoreError::Damaged(_) => RefoldError::Chain(head.seq + 1),
            other => other.into(),
        })?;
        head = head.followed_by(&entry, &stored).ok_or(RefoldError::Chain(head.seq + 1))?;
        let blocks = match &entry.fact {
            Fact::Records(records) if check_proofs => {
                prove(&entry, records, &Vec::from_iter(&records.changes), &log)
            }
            Fact::Records(records) => record_blocks(&records.changes, &log),
            _ => Ok(Blocks::default()),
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
    Ok((disk, old, head))
}

fn first_difference(one: &Keyspace, other: &Keyspace) -> fjall::Result<Option<String>> {
    let (mut one, mut other) =
        (one.iter().map(fjall::Guard::into_inner), other.iter().map(fjall::Guard::into_inner));
    loop {
        match (one.next().transpose()?, other.next().transpose()?) {
            (None, None) => return Ok(None),
            (a, b) if a == b => {}
            (a, b) => {
                return Ok(a
                    .into_iter()
                    .chain(b)
                    .map(|(key, _)| key)
                    .min()
                    .map(|key| key.escape_ascii().to_string()));
            }
        }
    }
}
