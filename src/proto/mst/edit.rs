//! Editing a tree while opening only the nodes that an edit touches.

use std::mem::take;

use super::{
    BlockSource, TreeError,
    node::{StoredNode, TreeEntry, TreeNode, height},
};
use crate::proto::{Cid, block::cid_of};

/// A child of a node in a tree that is being edited.
#[derive(Default)]
enum Subtree {
    #[default]
    Empty,
    /// A subtree that no edit has touched, and so has not been read.
    Stored(Cid),
    Open(OpenNode),
}

/// A node that is held in memory so that it can be changed.
type OpenNode = TreeNode<Subtree>;

impl From<StoredNode> for OpenNode {
    fn from(node: StoredNode) -> Self {
        let stored = |child: Option<Cid>| child.map_or(Subtree::Empty, Subtree::Stored);
        Self { entries: node.entries, children: node.children.into_iter().map(stored).collect() }
    }
}

/// The node as a subtree, which is empty if the node has no entry and nothing below it.
fn pruned(node: OpenNode) -> Subtree {
    match node.children.as_slice() {
        [Subtree::Empty] => Subtree::Empty,
        _ => Subtree::Open(node),
    }
}

/// A node with no entries, one layer above `child`.
fn parent_of(child: Subtree) -> OpenNode {
    TreeNode { entries: Vec::new(), children: vec![child] }
}

/// An editor of a stored tree, which keeps its changes in memory. After an error it is of no
/// further use.
pub struct TreeEditor<'a, S> {
    source: &'a S,
    root: Subtree,
    /// The layer that the root is on.
    layer: u32,
    opened: Vec<Cid>,
}

impl<'a, S: BlockSource> TreeEditor<'a, S> {
    pub fn open(source: &'a S, root: Cid) -> Result<Self, TreeError> {
        let (node, layer) = StoredNode::decode_root(&source.block(&root)?)?;
        Ok(Self { source, root: pruned(node.into()), layer, opened: vec![root] })
    }

    /// The stored nodes read so far. They include the path to each key that was set.
    pub fn opened(&self) -> &[Cid] {
        &self.opened
    }

    /// Sets or removes a key, and gives the value that it had.
    pub fn set(&mut self, key: &[u8], value: Option<Cid>) -> Result<Option<Cid>, TreeError> {
        let key_layer = height(key);
        let mut root = take(&mut self.root);
        while self.layer < key_layer {
            root = pruned(parent_of(root));
            self.layer += 1;
        }

        let (root, old) = self.set_in(root, self.layer, key_layer, key, value)?;
        self.root = root;
        Ok(old)
    }

    /// Sets or removes a key in `tree`, which is on `layer`. Gives the changed subtree, and the
    /// value that the key had.
    fn set_in(
        &mut self,
        tree: Subtree,
        layer: u32,
        key_layer: u32,
        key: &[u8],
        value: Option<Cid>,
    ) -> Result<(Subtree, Option<Cid>), TreeError> {
        let mut node = self.load(tree, layer)?;
        let below = layer.saturating_sub(1);

        let old = match (node.find(key), value) {
            (Ok(i), Some(value)) => Some(std::mem::replace(&mut node.entries[i].value, value)),
            // Removing an entry makes the subtrees on its two sides into one.
            (Ok(i), None) => {
                let right = node.children.remove(i + 1);
                node.children[i] = self.join(take(&mut node.children[i]), right, below)?;
                Some(node.entries.remove(i).value)
            }
            (Err(i), _) if layer > key_layer => {
                let (child, old) =
                    self.set_in(take(&mut node.children[i]), below, key_layer, key, value)?;
                node.children[i] = child;
                old
            }
            // A new entry cuts in two the subtree that spanned its key.
            (Err(i), Some(value)) => {
                let (left, right) = self.split(take(&mut node.children[i]), below, key)?;
                node.children.splice(i..=i, [left, right]);
                node.entries.insert(i, TreeEntry { key: key.to_vec(), value });
                None
            }
            (Err(_), None) => None,
        };
        Ok((pruned(node), old))
    }

    /// The top node of `tree`, which is read from the source if it is not yet open.
    fn load(&mut self, tree: Subtree, layer: u32) -> Result<OpenNode, TreeError> {
        match tree {
            Subtree::Empty => Ok(parent_of(Subtree::Empty)),
            Subtree::Open(node) => Ok(node),
            Subtree::Stored(cid) => {
                let node = StoredNode::decode(&self.source.block(&cid)?, layer)?;
                self.opened.push(cid);
                Ok(node.into())
            }
        }
    }

    /// Cuts `tree` into the keys before `key` and the keys after it.
    fn split(
        &mut self,
        tree: Subtree,
        layer: u32,
        key: &[u8],
    ) -> Result<(Subtree, Subtree), TreeError> {
        if matches!(tree, Subtree::Empty) {
            return Ok((Subtree::Empty, Subtree::Empty));
        }

        let mut left = self.load(tree, layer)?;
        let (Ok(i) | Err(i)) = left.find(key);
        let mut right =
            TreeNode { entries: left.entries.split_off(i), children: left.children.split_off(i) };

        let (before, after) =
            self.split(take(&mut right.children[0]), layer.saturating_sub(1), key)?;
        left.children.push(before);
        right.children[0] = after;
        Ok((pruned(left), pruned(right)))
    }

    /// Merges two subtrees on `layer`. Every key of `left` must come before every key of `right`.
    fn join(&mut self, left: Subtree, right: Subtree, layer: u32) -> Result<Subtree, TreeError> {
        let (mut left, mut right) = match (left, right) {
            (Subtree::Empty, other) | (other, Subtree::Empty) => return Ok(other),
            (left, right) => (self.load(left, layer)?, self.load(right, layer)?),
        };

        let inner = left.children.pop().unwrap_or_default();
        right.children[0] =
            self.join(inner, take(&mut right.children[0]), layer.saturating_sub(1))?;

        left.entries.append(&mut right.entries);
        left.children.append(&mut right.children);
        Ok(Subtree::Open(left))
    }

    /// Gives the root's CID after the edits. The block of each open node is passed to `emit`.
    pub fn finish(mut self, emit: &mut impl FnMut(Cid, Vec<u8>)) -> Result<Cid, TreeError> {
        let mut root = take(&mut self.root);
        // The top of a tree always holds a key, so descend past the nodes that hold none.
        loop {
            if let Subtree::Stored(cid) = root
                && self.source.block(&cid).is_err()
            {
                // A proof may leave out an unchanged subtree that becomes the root.
                return Ok(cid);
            }

            let mut node = self.load(root, self.layer)?;
            if !node.entries.is_empty() || self.layer == 0 {
                return encode_subtree(node, emit);
            }
            root = take(&mut node.children[0]);
            self.layer -= 1;
        }
    }
}

/// Encodes a node and the open nodes below it, passes each block to `emit`, and gives the node's
/// CID.
fn encode_subtree(node: OpenNode, emit: &mut impl FnMut(Cid, Vec<u8>)) -> Result<Cid, TreeError> {
    let children = node.children.into_iter().map(|child| match child {
        Subtree::Empty => Ok(None),
        Subtree::Stored(cid) => Ok(Some(cid)),
        Subtree::Open(child) => encode_subtree(child, emit).map(Some),
    });
    let children = children.collect::<Result<_, _>>()?;

    let bytes = TreeNode { entries: node.entries, children }.encode()?;
    let cid = cid_of(&bytes);
    emit(cid, bytes);
    Ok(cid)
}
