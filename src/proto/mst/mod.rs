//! The Merkle search tree of a repo, read from blocks that may be incomplete.
//!
//! A block that is needed and absent is always an error, never an absent key.
//!
//! Start with `node`, which gives the tree's shape. `walk` and `prove` read a tree, `edit` changes
//! a tree, and `serve` has what only a repo's host needs.

mod edit;
mod node;
mod prove;
mod serve;
#[cfg(test)]
pub mod tests;
mod walk;

use std::borrow::Cow;

pub use edit::TreeEditor;
pub use node::TreeEntry;
#[cfg(test)]
pub use node::{height, shared_prefix};
pub use prove::TreeProver;
pub use serve::{TreeExport, TreePage, add_covering_nodes, count_node_keys, empty_root};
pub use walk::TreeWalk;

use super::{Cid, block::BlockMap};

/// Why a tree could not be read or edited.
#[derive(Debug, thiserror::Error)]
pub enum TreeError {
    #[error("block {0} is missing")]
    Missing(Box<Cid>),
    #[error("malformed tree: {0}")]
    Malformed(&'static str),
    #[error("cannot read a block back: {0}")]
    Io(#[from] std::io::Error),
}

/// A supply of blocks whose hashes have been checked.
pub trait BlockSource {
    fn block(&self, cid: &Cid) -> Result<Cow<'_, [u8]>, TreeError>;
}

impl BlockSource for BlockMap {
    fn block(&self, cid: &Cid) -> Result<Cow<'_, [u8]>, TreeError> {
        self.get(cid).map(Cow::from).ok_or_else(|| TreeError::Missing(Box::new(*cid)))
    }
}
