//! The difference between a repo as read and as stored, in pieces that fit a log entry.

use std::{cmp::Ordering, mem};

use super::spool::SpooledArchive;
use crate::{
    acl::{
        RepoSection,
        fact::{ChangePart, Fact, LoggedRecordChange, RecordBatch},
    },
    proto::{
        Cid, RepoPath,
        commit::RepoCommit,
        key::PublicKey,
        mst::{BlockSource, TreeEntry, TreeError, TreeProver, TreeWalk},
    },
    store::{CommitEvidence, DraftEntry, FactOrigin, Store, StoreError, StoreWrite, StoredRecord},
};

/// The most changes in one log entry. With the longest paths, this keeps an entry under 512 KiB.
const MAX_CHANGES: usize = 800;
const MAX_EVIDENCE_BYTES: usize = 2 << 20;

/// Why a downloaded repo could not be turned into changes.
#[derive(Debug, thiserror::Error)]
pub enum ReconcileError {
    #[error(transparent)]
    Tree(#[from] TreeError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("it has too many rules")]
    TooManyRules,
}

/// A whole repo as its PDS served it, with its commit verified.
pub struct DownloadedRepo {
    /// The section of the repo that is wanted.
    pub section: RepoSection,
    pub origin: FactOrigin,
    pub spool: SpooledArchive,
    pub commit: RepoCommit,
    /// The key in the account's DID document.
    pub key: PublicKey,
    /// The earlier key of the account that signed the commit, if `key` did not.
    pub former_key: Option<PublicKey>,
}

/// Walks a downloaded repo's records in order of path, and counts them against the limit.
struct DownloadedRecords<'a> {
    walk: TreeWalk<'a, SpooledArchive>,
    count: u64,
    max_rules: u64,
}

/// A record in a downloaded repo's tree.
struct DownloadedRecord {
    path: RepoPath,
    cid: Cid,
}

impl DownloadedRecords<'_> {
    /// The next record. A key that is not a valid path is skipped.
    fn next(&mut self) -> Result<Option<DownloadedRecord>, ReconcileError> {
        while let Some(TreeEntry { key, value: cid }) = self.walk.next_record()? {
            let Some(path) = String::from_utf8(key).ok().and_then(|key| key.parse().ok()) else {
                continue;
            };

            self.count += 1;
            if self.count > self.max_rules {
                return Err(ReconcileError::TooManyRules);
            }
            return Ok(Some(DownloadedRecord { path, cid }));
        }
        Ok(None)
    }
}

/// One step in merging the downloaded records with the stored ones.
struct MergeStep {
    /// How the downloaded path compares with the stored path. The lesser side moves on, or both.
    order: Ordering,
    change: Option<LoggedRecordChange>,
}

impl MergeStep {
    /// Compares the next record of each side. `None` when both sides have ended.
    fn between(new: Option<&DownloadedRecord>, old: Option<&StoredRecord>) -> Option<Self> {
        let put = |new: &DownloadedRecord| LoggedRecordChange {
            path: new.path.clone(),
            cid: Some(new.cid),
        };
        let delete = |old: &StoredRecord| LoggedRecordChange { path: old.path.clone(), cid: None };
        Some(match (new, old) {
            (None, None) => return None,
            (Some(new), Some(old)) if new.path == old.path => {
                Self { order: Ordering::Equal, change: (new.cid != old.cid).then(|| put(new)) }
            }
            (Some(new), Some(old)) if new.path > old.path => {
                Self { order: Ordering::Greater, change: Some(delete(old)) }
            }
            (None, Some(old)) => Self { order: Ordering::Greater, change: Some(delete(old)) },
            (Some(new), _) => Self { order: Ordering::Less, change: Some(put(new)) },
        })
    }
}

/// The changes gathered for one log entry, and the blocks that prove them.
#[derive(Default)]
struct ProvenChanges {
    changes: Vec<LoggedRecordChange>,
    blocks: Vec<(Cid, Vec<u8>)>,
    block_bytes: usize,
}

impl ProvenChanges {
    fn is_full(&self) -> bool {
        self.changes.len() == MAX_CHANGES || self.block_bytes > MAX_EVIDENCE_BYTES
    }

    /// Adds a change, with its path through the tree and its record.
    fn add(
        &mut self,
        change: LoggedRecordChange,
        prover: &mut TreeProver<SpooledArchive>,
        spool: &SpooledArchive,
    ) -> Result<(), TreeError> {
        let first_new = self.blocks.len();
        if prover.prove(change.path.as_str().as_bytes(), &mut self.blocks)? != change.cid {
            return Err(TreeError::Malformed("a key that its own path does not lead to"));
        }
        if let Some(cid) = change.cid {
            self.blocks.push((cid, spool.block(&cid)?.into_owned()));
        }

        self.block_bytes +=
            self.blocks[first_new..].iter().map(|(_, block)| block.len()).sum::<usize>();
        self.changes.push(change);
        Ok(())
    }
}

impl DownloadedRepo {
    /// Passes to `emit` each write that takes the store, as it is at `seq`, to this repo, and
    /// whether that write is the last. Gives the number of live rules.
    pub fn changes(
        &self,
        store: &Store,
        seq: u64,
        max_rules: u64,
        mut emit: impl FnMut(StoreWrite, bool) -> Result<(), StoreError>,
    ) -> Result<u64, ReconcileError> {
        let prefixes = self.section.scope.prefixes();
        let prefixes = Vec::from_iter(prefixes.iter().map(String::as_str));
        let walk = TreeWalk::new(&self.spool, self.commit.data, &prefixes)?;
        let mut downloaded = DownloadedRecords { walk, count: 0, max_rules };
        let is_public = |record: &StoredRecord| record.path.space().is_none();
        let mut stored = store
            .at(seq)
            .records_of(&self.section, "")
            .filter(|record| record.as_ref().map_or(true, is_public));
        let mut new = downloaded.next()?;
        let mut old = stored.next().transpose()?;

        let mut prover = TreeProver::new(&self.spool, self.commit.data);
        let mut pending = ProvenChanges::default();
        let mut has_parts = false;
        while let Some(MergeStep { order, change }) = MergeStep::between(new.as_ref(), old.as_ref())
        {
            if order != Ordering::Greater {
                new = downloaded.next()?;
            }
            if order != Ordering::Less {
                old = stored.next().transpose()?;
            }
            let Some(change) = change else { continue };

            if pending.is_full() {
                // Every attempt that wrote a part moved the log, so `seq` names this attempt alone.
                let part = Some(ChangePart { change: seq, closing: false });
                emit(self.write(mem::take(&mut pending), part)?, false)?;
                has_parts = true;
            }
            pending.add(change, &mut prover, &self.spool)?;
        }

        let part = has_parts.then_some(ChangePart { change: seq, closing: true });
        let last = if pending.changes.is_empty() {
            StoreWrite::default()
        } else {
            self.write(pending, part)?
        };
        emit(last, true)?;
        Ok(downloaded.count)
    }

    /// The write that logs some changes with their evidence, as a whole change or as a part of one.
    fn write(
        &self,
        proven: ProvenChanges,
        part: Option<ChangePart>,
    ) -> Result<StoreWrite, TreeError> {
        let ProvenChanges { changes, blocks, .. } = proven;
        let mut write = StoreWrite::default();
        write.blocks.extend(blocks);
        write.blocks.insert(self.spool.root, self.spool.block(&self.spool.root)?.into_owned());

        let records = RecordBatch {
            repo: self.section.repo.clone(),
            scope: self.section.scope.clone(),
            rev: self.commit.rev,
            changes,
            part,
        };
        let evidence = Some(CommitEvidence {
            commit: self.spool.root,
            key: self.former_key.as_ref().unwrap_or(&self.key).clone(),
            is_former_key: self.former_key.is_some(),
        });
        write.facts.push(DraftEntry {
            origin: self.origin.clone(),
            actor: None,
            delegations: Vec::new(),
            fact: Fact::Records(records),
            evidence,
        });
        Ok(write)
    }
}
