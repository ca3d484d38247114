//! Building a commit: its tree, its signature, its stream event and its log entry. Nothing here
//! writes to the store.

use std::{borrow::Cow, collections::BTreeSet};

use super::{
    HoldRepo, OwnRepoHead,
    log_entry::log_entry_for_commit,
    stream::{RepoEvent, RepoEventKind},
};
use crate::{
    hold::{AuthenticatedCaller, HoldError, Result},
    proto::{
        Cid, Tid, Timestamp,
        block::{BlockMap, cid_of},
        commit::RepoCommit,
        emit::CommitOperation,
        mst::{
            BlockSource, TreeEditor, TreeError, add_covering_nodes, count_node_keys, empty_root,
        },
    },
    query::RecordEdit,
    store::{DraftEntry, FactOrigin, LogReader, StoreWrite},
};

/// Relays take no commit whose blocks pass this size.
const MAX_FRAME_BYTES: usize = 2_000_000;
/// Only record keys chosen for the purpose crowd a node this much. Two wider nodes, once joined,
/// would pass what readers take, and so the record between the two could not be deleted.
const MAX_NODE_KEYS: usize = 128;

/// The standing of a commit's author. Each value is the percentage of the limit on records that
/// such an author may fill, so that a higher rank always has room for a bar.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AuthorRank {
    Newcomer = 80,
    Admin = 90,
    Owner = 100,
}

/// A new head, and the write that has its blocks, events and log entry.
pub(super) struct PreparedCommit {
    pub head: OwnRepoHead,
    pub write: StoreWrite,
}

/// What a commit's edits did to the tree of records.
struct EditedTree {
    old_root: Cid,
    new_root: Cid,
    operations: Vec<CommitOperation>,
    /// The blocks that a reader needs in order to verify the operations.
    proof_blocks: BTreeSet<Cid>,
}

/// The blocks of a commit in the making, laid over the stored blocks.
struct BlockOverlay<'a> {
    unsaved: &'a BlockMap,
    stored: LogReader<'a>,
}

impl BlockSource for BlockOverlay<'_> {
    fn block(&self, cid: &Cid) -> std::result::Result<Cow<'_, [u8]>, TreeError> {
        self.unsaved.block(cid).or_else(|_| self.stored.block(cid))
    }
}

/// The `seq` at which the stream goes on after a restore. Followers may have seen events that the
/// restore has lost. Events are fewer than milliseconds, so this `seq` is past all of those events.
pub(super) fn seq_after_restore(restored_at: Timestamp) -> u64 {
    restored_at.micros().unsigned_abs() / 1000
}

/// The root of a tree with no records, and the root's block, which the store may lack.
fn empty_tree() -> Result<(Cid, BlockMap)> {
    let block = empty_root()?;
    let root = cid_of(&block);
    Ok((root, BlockMap::from_iter([(root, block)])))
}

impl HoldRepo {
    /// Gives `None` if the edits change nothing. No two edits may have the same path.
    pub(super) fn prepare_commit(
        &self,
        previous: Option<OwnRepoHead>,
        edits: Vec<RecordEdit>,
        caller: Option<AuthenticatedCaller>,
        rank: AuthorRank,
    ) -> Result<Option<PreparedCommit>> {
        let mut write = StoreWrite::default();
        let Some(tree) = self.edit_tree(previous.as_ref(), edits, rank, &mut write)? else {
            return Ok(None);
        };

        let mut head = self.sign_tree(previous.as_ref(), tree.new_root, &mut write);
        head.records = self.count_records_after(head.records, &tree.operations, rank)?;

        // A new repo's stream begins by introducing the account.
        if previous.is_none() {
            self.add_event(RepoEventKind::Identity, &mut head, &mut write)?;
            self.add_event(RepoEventKind::Active, &mut head, &mut write)?;
        }
        let event = RepoEventKind::Commit {
            since: previous.map(|previous| previous.rev),
            from: tree.old_root,
            ops: tree.operations,
            blocks: tree.proof_blocks.into_iter().collect(),
        };
        let frame = self.add_event(event, &mut head, &mut write)?;
        if frame.len() > MAX_FRAME_BYTES {
            return Err(HoldError::TooLarge(format!(
                "a commit may have {MAX_FRAME_BYTES} bytes; send fewer or smaller records at once"
            )));
        }

        let origin = FactOrigin::Stream { url: self.url.clone(), seq: head.seq };
        let entry =
            log_entry_for_commit(&frame, &self.did, &head.key, origin).map_err(|cause| {
                HoldError::Invalid(format!("no reader would take that commit: {cause}"))
            })?;
        write.facts.push(DraftEntry {
            delegations: caller.as_ref().map_or(&[][..], AuthenticatedCaller::delegations).into(),
            actor: caller.map(|caller| caller.did),
            ..entry
        });
        Ok(Some(PreparedCommit { head, write }))
    }

    /// Applies the edits, and adds the new records and tree nodes to `write`. Gives `None` if the
    /// edits change nothing.
    fn edit_tree(
        &self,
        previous: Option<&OwnRepoHead>,
        edits: Vec<RecordEdit>,
        rank: AuthorRank,
        write: &mut StoreWrite,
    ) -> Result<Option<EditedTree>> {
        let stored = self.store.log();
        let (empty_root, empty_blocks) = empty_tree()?;
        let old_root = previous.map_or(empty_root, |previous| previous.data);
        let source = BlockOverlay { unsaved: &empty_blocks, stored };
        let mut tree = TreeEditor::open(&source, old_root)?;

        let mut operations = Vec::new();
        for RecordEdit { path, bytes } in edits {
            let cid = bytes.as_deref().map(cid_of);
            let prev = tree.set(path.as_str().as_bytes(), cid)?;
            if prev != cid {
                write.blocks.extend(cid.zip(bytes));
                operations.push(CommitOperation { path, cid, prev });
            }
        }
        if operations.is_empty() {
            return Ok(None);
        }

        let mut nodes = Vec::new();
        let new_root = tree.finish(&mut |cid, bytes| nodes.push((cid, bytes)))?;
        for (cid, bytes) in nodes {
            if count_node_keys(&bytes)? > MAX_NODE_KEYS && rank != AuthorRank::Owner {
                return Err(TreeError::Malformed("too many keys in one node of the tree").into());
            }
            write.blocks.insert(cid, bytes);
        }

        let mut proof_blocks = BTreeSet::from_iter(write.blocks.keys().copied());
        let source = BlockOverlay { unsaved: &write.blocks, stored };
        for operation in &operations {
            add_covering_nodes(
                &source,
                new_root,
                operation.path.as_str().as_bytes(),
                &mut proof_blocks,
            )?;
        }
        Ok(Some(EditedTree { old_root, new_root, operations, proof_blocks }))
    }

    /// The number of records after `operations`. Refuses growth beyond the share of `rank`.
    fn count_records_after(
        &self,
        before: u64,
        operations: &[CommitOperation],
        rank: AuthorRank,
    ) -> Result<u64> {
        let growth: i64 = operations
            .iter()
            .map(|op| i64::from(op.cid.is_some()) - i64::from(op.prev.is_some()))
            .sum();
        let after = before.saturating_add_signed(growth);

        let limit = (self.max_records.saturating_mul(rank as u64) / 100).max(1);
        if growth > 0 && after > limit {
            return Err(HoldError::TooLarge(
                "the hold has too many records; its owner must delete some, or raise --max-rules"
                    .into(),
            ));
        }
        Ok(after)
    }

    /// Makes a first commit of the records that the view has for the repo.
    pub(super) fn prepare_commit_from_view(
        &self,
        restored_at: Timestamp,
    ) -> Result<PreparedCommit> {
        let (empty_root, empty_blocks) = empty_tree()?;
        let source = BlockOverlay { unsaved: &empty_blocks, stored: self.store.log() };
        let mut tree = TreeEditor::open(&source, empty_root)?;

        let mut records = 0;
        let seq = self.store.view().seq;
        for record in self.store.at(seq).records(&self.did, "") {
            let record = record?;
            if record.path.space().is_none() {
                tree.set(record.path.as_str().as_bytes(), Some(record.cid))?;
                records += 1;
            }
        }

        let mut write = StoreWrite::default();
        write.blocks = empty_blocks.clone();
        let root = tree.finish(&mut |cid, bytes| drop(write.blocks.insert(cid, bytes)))?;

        let mut head = self.sign_tree(None, root, &mut write);
        head.records = records;
        head.seq = seq_after_restore(restored_at);
        for kind in [RepoEventKind::Identity, RepoEventKind::Active, RepoEventKind::Sync] {
            self.add_event(kind, &mut head, &mut write)?;
        }
        Ok(PreparedCommit { head, write })
    }

    pub(super) fn next_rev(&self, previous: Option<&OwnRepoHead>) -> Tid {
        Tid::after(previous.map(|head| head.rev), self.clock.now())
    }

    /// Signs the tree at `root`, as the head that follows `previous`. The new head still has the
    /// previous head's `seq` and count of records.
    pub(super) fn sign_tree(
        &self,
        previous: Option<&OwnRepoHead>,
        root: Cid,
        write: &mut StoreWrite,
    ) -> OwnRepoHead {
        let rev = self.next_rev(previous);
        let block = RepoCommit { rev, data: root }.sign(&self.did, &self.key);
        let commit = cid_of(&block);
        write.blocks.insert(commit, block);

        OwnRepoHead {
            did: self.did.clone(),
            url: self.url.clone(),
            key: self.key.public(),
            commit,
            rev,
            data: root,
            records: previous.map_or(0, |previous| previous.records),
            seq: previous.map_or(0, |previous| previous.seq),
        }
    }

    /// Adds an event that leaves the repo at `head`, and gives the event's frame.
    pub(super) fn add_event(
        &self,
        kind: RepoEventKind,
        head: &mut OwnRepoHead,
        write: &mut StoreWrite,
    ) -> Result<Vec<u8>> {
        head.seq += 1;
        let event = RepoEvent {
            time: self.clock.now(),
            commit: head.commit,
            rev: head.rev,
            data: head.data,
            what: kind,
        };
        self.events.put_in(write, &RepoEvent::row_id(head.seq), &event)?;

        let source = BlockOverlay { unsaved: &write.blocks, stored: self.store.log() };
        Ok(event.frame(head.seq, &self.did, &source)?)
    }
}
