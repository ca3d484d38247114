//! Checking that a logged change is what its account signed.

use super::{CommitEvidence, LogEntry};
use crate::{
    acl::fact::{LoggedRecordChange, RecordBatch},
    proto::{
        block::BlockMap,
        commit::{CommitError, RepoCommit},
        mst::{BlockSource, TreeError, TreeProver},
    },
};

/// No entry that muster writes has more changes than this.
const MAX_CHANGES: usize = 1_000;

/// Why an entry's evidence does not prove its records.
#[derive(Debug, thiserror::Error)]
pub enum EvidenceError {
    #[error("it has records but no evidence")]
    Absent,
    #[error(transparent)]
    Commit(#[from] CommitError),
    #[error(transparent)]
    Tree(#[from] TreeError),
    #[error("its revision, or one of its records, is not the signed commit's")]
    Mismatch,
}

/// The bytes of each record that `changes` write, with no proof.
pub(super) fn record_blocks<'a>(
    changes: impl IntoIterator<Item = &'a LoggedRecordChange>,
    source: &impl BlockSource,
) -> Result<BlockMap, EvidenceError> {
    let cids = changes.into_iter().filter_map(|change| change.cid);
    cids.map(|cid| Ok((cid, source.block(&cid)?.into_owned()))).collect()
}

/// Checks `changes`, which are among those of `records`, and gives the blocks that prove them.
/// Private records have only their own bytes: what authenticated them proves nothing to anyone
/// else.
pub fn prove(
    entry: &LogEntry,
    records: &RecordBatch,
    changes: &[&LoggedRecordChange],
    source: &impl BlockSource,
) -> Result<BlockMap, EvidenceError> {
    if records.are_private() && entry.evidence.is_none() && changes.len() <= MAX_CHANGES {
        return record_blocks(changes.iter().copied(), source);
    }

    let CommitEvidence { commit: cid, key, .. } =
        entry.evidence.as_ref().ok_or(EvidenceError::Absent)?;
    let commit_bytes = source.block(cid)?.into_owned();
    // The commit is judged at its own time, since whether it lay in the future was settled when it
    // was logged.
    let commit = RepoCommit::verify(&commit_bytes, &records.repo, key, records.rev.time())?;
    let mut proof = vec![(*cid, commit_bytes)];

    let mut prover = TreeProver::new(source, commit.data);
    let mut records_seen = foldhash::HashSet::default();
    if changes.len() > MAX_CHANGES {
        return Err(EvidenceError::Mismatch);
    }
    for change in changes {
        if prover.prove(change.path.as_str().as_bytes(), &mut proof)? != change.cid {
            return Err(EvidenceError::Mismatch);
        }
        // Many records may share one block.
        if let Some(record) = change.cid
            && records_seen.insert(record)
        {
            proof.push((record, source.block(&record)?.into_owned()));
        }
    }

    if commit.rev != records.rev {
        return Err(EvidenceError::Mismatch);
    }
    Ok(proof.into_iter().collect())
}
