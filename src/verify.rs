//! Verifying one `#commit` or `#sync` frame by the sync 1.1 rules.

use foldhash::HashSet;

use crate::{
    acl::fact::{LoggedRecordChange, SectionScope},
    proto::{
        Cid, Did, Timestamp,
        block::{BlockMap, CarError, read_car},
        commit::{CommitError, RepoCommit},
        frame::{FrameOperation, RepoFrame},
        key::PublicKey,
        mst::{BlockSource, TreeEditor, TreeError},
    },
};

const MAX_OPS: usize = 200;

/// Why a frame, or the change that it claims, failed verification.
#[derive(Debug, thiserror::Error)]
pub enum FrameVerifyError {
    #[error("the frame is unreadable, or disagrees with its commit")]
    Frame,
    #[error(transparent)]
    Car(#[from] CarError),
    #[error(transparent)]
    Commit(#[from] CommitError),
    #[error(transparent)]
    Tree(#[from] TreeError),
    #[error("an operation disagrees with the signed tree")]
    Operation,
    #[error("undoing the operations does not give the previous tree")]
    Inversion,
}

impl FrameVerifyError {
    /// Every value of [`Self::cause`].
    pub const CAUSES: [&str; 8] =
        ["frame", "blocks", "did", "future", "signature", "tree", "operation", "inversion"];

    /// A short label for the failure, as metrics count it.
    pub fn cause(&self) -> &'static str {
        match self {
            Self::Frame | Self::Commit(CommitError::Malformed) => "frame",
            Self::Car(_) => "blocks",
            Self::Commit(CommitError::WrongDid) => "did",
            Self::Commit(CommitError::Future(_)) => "future",
            Self::Commit(CommitError::Signature) => "signature",
            Self::Tree(_) => "tree",
            Self::Operation => "operation",
            Self::Inversion => "inversion",
        }
    }
}

/// A commit that the account has signed, and what its frame proves about the change.
pub struct SignedCommit {
    pub cid: Cid,
    pub commit: RepoCommit,
    /// The proven change. It is `Ok(None)` where the frame does not say how the commit follows from
    /// the previous commit.
    pub step: Result<Option<TreeDiff>, FrameVerifyError>,
}

/// The proven difference between a repo's tree before a commit and its tree after the commit.
pub struct TreeDiff {
    /// The tree root before the commit.
    pub from: Cid,
    /// The changed records, in the scope's collections only.
    pub changes: Vec<LoggedRecordChange>,
    /// Records created less records deleted, among `changes`.
    pub growth: i64,
    /// The blocks that prove `changes`: the commit, tree nodes and records. Empty if there are no
    /// changes.
    pub evidence: BlockMap,
}

/// Checks that `did` signed the frame's commit with `key`, and then checks the frame's operations
/// against the signed tree. A failure of the second check is given in [`SignedCommit::step`].
pub fn verify_frame(
    frame: &RepoFrame,
    did: &Did,
    scope: &SectionScope,
    key: &PublicKey,
    now: Timestamp,
) -> Result<SignedCommit, FrameVerifyError> {
    let (cid, blocks) = read_car(frame.blocks)?;
    let commit_block = blocks.get(&cid).ok_or(CommitError::Malformed)?;
    let commit = RepoCommit::verify(commit_block, did, key, now)?;
    if commit.rev != frame.rev || (!frame.is_sync && frame.commit != Some(cid)) {
        return Err(FrameVerifyError::Frame);
    }

    let step = match claimed_previous_root(frame) {
        Some(from) => prove_diff(&frame.ops, scope, blocks, cid, commit.data, from).map(Some),
        None => Ok(None),
    };
    Ok(SignedCommit { cid, commit, step })
}

/// The tree root before the commit, if the frame says enough for its operations to be undone.
fn claimed_previous_root(frame: &RepoFrame) -> Option<Cid> {
    let says_what_it_replaced = |op: &FrameOperation| op.action == "create" || op.prev.is_some();
    if frame.is_sync || !frame.ops.iter().all(says_what_it_replaced) {
        return None;
    }
    frame.prev_data
}

/// Proves that `ops` are all that changed between the tree roots `from` and `to`.
fn prove_diff(
    ops: &[FrameOperation],
    scope: &SectionScope,
    mut blocks: BlockMap,
    commit: Cid,
    to: Cid,
    from: Cid,
) -> Result<TreeDiff, FrameVerifyError> {
    require_well_formed(ops)?;
    let mut diff = TreeDiff { from, changes: Vec::new(), growth: 0, evidence: BlockMap::default() };
    if ops.is_empty() {
        return if from == to { Ok(diff) } else { Err(FrameVerifyError::Inversion) };
    }

    let mut tree = TreeEditor::open(&blocks, to)?;
    undo_operations(&mut tree, ops)?;
    let mut evidence = [tree.opened(), &[commit]].concat();
    if tree.finish(&mut |_, _| ())? != from {
        return Err(FrameVerifyError::Inversion);
    }

    for op in ops.iter().filter(|op| scope.covers(op.path) && op.cid != op.prev) {
        // A key that is no record's path holds no record. A whole read passes over such a key too.
        let Ok(path) = op.path.parse() else { continue };
        if let Some(record) = op.cid {
            // The frame must carry the record itself.
            blocks.block(&record)?;
            evidence.push(record);
        }
        diff.growth += i64::from(op.cid.is_some()) - i64::from(op.prev.is_some());
        diff.changes.push(LoggedRecordChange { path, cid: op.cid });
    }

    if !diff.changes.is_empty() {
        diff.evidence = evidence.iter().filter_map(|cid| blocks.remove_entry(cid)).collect();
    }
    Ok(diff)
}

/// Refuses too many operations, an action that disagrees with its CIDs, and a repeated path.
fn require_well_formed(ops: &[FrameOperation]) -> Result<(), FrameVerifyError> {
    if ops.len() > MAX_OPS {
        return Err(FrameVerifyError::Operation);
    }

    let mut paths = HashSet::default();
    for op in ops {
        let action_agrees = matches!(
            (op.action, op.prev, op.cid),
            ("create", None, Some(_)) | ("update", Some(_), Some(_)) | ("delete", Some(_), None)
        );
        if !action_agrees || !paths.insert(op.path) {
            return Err(FrameVerifyError::Operation);
        }
    }
    Ok(())
}

/// Puts back each key's previous value, and checks that the tree had the value that was claimed.
fn undo_operations(
    tree: &mut TreeEditor<BlockMap>,
    ops: &[FrameOperation],
) -> Result<(), FrameVerifyError> {
    // Deleted keys go back in first: that order needs the fewest blocks.
    let (deletes, others): (Vec<_>, Vec<_>) = ops.iter().partition(|op| op.cid.is_none());
    for op in deletes.into_iter().chain(others) {
        if tree.set(op.path.as_bytes(), op.prev)? != op.cid {
            return Err(FrameVerifyError::Operation);
        }
    }
    Ok(())
}
