//! Verifying one `#commit` or `#sync` frame by the sync 1.1 rules.

use foldhash::HashSet;

use crate::{
    acl::fact::{Change, Scope},
    proto::{
        Cid, Did, Timestamp,
        block::{Blocks, CarError, read_car},
        commit::{Commit, CommitError},
        frame::{Op, RepoFrame},
        key::PublicKey,
        mst::{BlockSource, Tree, TreeError},
    },
};

const MAX_OPS: usize = 200;

#[derive(Debug, thiserror::Error)]
pub enum Invalid {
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

impl Invalid {
    /// Every value of [`Self::cause`].
    pub const CAUSES: [&str; 8] =
        ["frame", "blocks", "did", "future", "signature", "tree", "operation", "inversion"];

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

/// A commit that the account has signed.
pub struct Signed {
    pub cid: Cid,
    pub commit: Commit,
    /// `Ok(None)` where the frame does not say how the commit follows from the last.
    pub step: Result<Option<Step>, Invalid>,
}

/// The proven way from one tree to the next.
pub struct Step {
    pub from: Cid,
    /// In the scope's collections only.
    pub changes: Vec<Change>,
    /// Records created less records deleted, among `changes`.
    pub growth: i64,
    /// Empty unless there are changes.
    pub evidence: Blocks,
}

pub fn verify(
    frame: &RepoFrame,
    did: &Did,
    scope: &Scope,
    key: &PublicKey,
    now: Timestamp,
) -> Result<Signed, Invalid> {
    let (cid, blocks) = read_car(frame.blocks)?;
    let commit = Commit::verify(blocks.get(&cid).ok_or(CommitError::Malformed)?, did, key, now)?;
    if commit.rev != frame.rev || !frame.is_sync && frame.commit != Some(cid) {
        return Err(Invalid::Frame);
    }
    let says_what_it_replaced = |op: &Op| op.action == "create" || op.prev.is_some();
    let from =
        frame.prev_data.filter(|_| !frame.is_sync && frame.ops.iter().all(says_what_it_replaced));
    let step = from.map(|from| step(&frame.ops, scope, blocks, cid, commit.data, from)).transpose();
    Ok(Signed { cid, commit, step })
}

fn step(
    ops: &[Op],
    scope: &Scope,
    mut blocks: Blocks,
    commit: Cid,
    to: Cid,
    from: Cid,
) -> Result<Step, Invalid> {
    let well_formed = |op: &Op| {
        matches!(
            (op.action, op.prev, op.cid),
            ("create", None, Some(_)) | ("update", Some(_), Some(_)) | ("delete", Some(_), None)
        )
    };
    let mut paths = HashSet::default();
    if ops.len() > MAX_OPS || !ops.iter().all(|op| well_formed(op) && paths.insert(op.path)) {
        return Err(Invalid::Operation);
    }
    let mut step = Step { from, changes: Vec::new(), growth: 0, evidence: Blocks::default() };
    if ops.is_empty() {
        return if from == to { Ok(step) } else { Err(Invalid::Inversion) };
    }

    let mut tree = Tree::open(&blocks, to)?;
    // Deleted keys go back in first: that order needs the fewest blocks.
    let (deletes, others): (Vec<_>, Vec<_>) = ops.iter().partition(|op| op.cid.is_none());
    for op in deletes.into_iter().chain(others) {
        if tree.set(op.path.as_bytes(), op.prev)? != op.cid {
            return Err(Invalid::Operation);
        }
    }
    let mut evidence = [tree.opened(), &[commit]].concat();
    if tree.finish(&mut |_, _| ())? != from {
        return Err(Invalid::Inversion);
    }

    for op in ops.iter().filter(|op| scope.covers(op.path) && op.cid != op.prev) {
        // A key that is no record's path holds no record. A whole read passes over it too.
        let Ok(path) = op.path.parse() else { continue };
        op.cid.as_ref().map(|record| blocks.block(record)).transpose()?;
        evidence.extend(op.cid);
        step.growth += i64::from(op.cid.is_some()) - i64::from(op.prev.is_some());
        step.changes.push(Change { path, cid: op.cid });
    }
    if !step.changes.is_empty() {
        step.evidence = evidence.iter().filter_map(|cid| blocks.remove_entry(cid)).collect();
    }
    Ok(step)
}
