//! Editing a tree while opening only the nodes that an edit touches.

use std::mem::take;

use super::{
    BlockSource, TreeError,
    node::{Node, height},
};
use crate::proto::{Cid, block::cid_of};

#[derive(Default)]
enum Subtree {
    #[default]
    Empty,
    Stored(Cid),
    Open(Node<Subtree>),
}

impl From<Node<Option<Cid>>> for Node<Subtree> {
    fn from(node: Node<Option<Cid>>) -> Self {
        let stored = |child: Option<Cid>| child.map_or(Subtree::Empty, Subtree::Stored);
        Self { entries: node.entries, children: node.children.into_iter().map(stored).collect() }
    }
}

/// A node with nothing in or below it is no node.
fn pruned(node: Node<Subtree>) -> Subtree {
    match node.children.as_slice() {
        [Subtree::Empty] => Subtree::Empty,
        _ => Subtree::Open(node),
    }
}

fn above(child: Subtree) -> Node<Subtree> {
    Node { entries: Vec::new(), children: vec![child] }
}

/// After an error the tree is of no further use.
pub struct Tree<'a, S> {
    source: &'a S,
    root: Subtree,
    layer: u32,
    opened: Vec<Cid>,
}

impl<'a, S: BlockSource> Tree<'a, S> {
    pub fn open(source: &'a S, root: Cid) -> Result<Self, TreeError> {
        let (node, layer) = Node::decode_root(&source.block(&root)?)?;
        Ok(Self { source, root: pruned(node.into()), layer, opened: vec![root] })
    }

    /// The stored nodes read so far. They include the path to each key that was set.
    pub fn opened(&self) -> &[Cid] {
        &self.opened
    }

    /// Sets or removes a key, and gives the value that it had.
    pub fn set(&mut self, key: &[u8], value: Option<Cid>) -> Result<Option<Cid>, TreeError> {
        let home = height(key);
        let mut root = take(&mut self.root);
        while self.layer < home {
            root = pruned(above(root));
            self.layer += 1;
        }
        let (root, old) = self.set_in(root, self.layer, home, key, value)?;
        self.root = root;
        Ok(old)
    }

    fn set_in(
        &mut self,
        tree: Subtree,
        layer: u32,
        home: u32,
        key: &[u8],
        value: Option<Cid>,
    ) -> Result<(Subtree, Option<Cid>), TreeError> {
        let mut node = self.load(tree, layer)?;
        let below = layer.saturating_sub(1);
        let old = match (node.find(key), value) {
            (Ok(i), Some(value)) => Some(std::mem::replace(&mut node.entries[i].1, value)),
            (Ok(i), None) => {
                let right = node.children.remove(i + 1);
                node.children[i] = self.join(take(&mut node.children[i]), right, below)?;
                Some(node.entries.remove(i).1)
            }
            (Err(i), _) if layer > home => {
                let (child, old) =
                    self.set_in(take(&mut node.children[i]), below, home, key, value)?;
                node.children[i] = child;
                old
            }
            (Err(i), Some(value)) => {
                let (left, right) = self.split(take(&mut node.children[i]), below, key)?;
                node.children.splice(i..=i, [left, right]);
                node.entries.insert(i, (key.to_vec(), value));
                None
            }
            (Err(_), None) => None,
        };
        Ok((pruned(node), old))
    }

    fn load(&mut self, tree: Subtree, layer: u32) -> Result<Node<Subtree>, TreeError> {
        match tree {
            Subtree::Empty => Ok(above(Subtree::Empty)),
            Subtree::Open(node) => Ok(node),
            Subtree::Stored(cid) => {
                let node = Node::decode(&self.source.block(&cid)?, layer)?;
                self.opened.push(cid);
                Ok(node.into())
            }
        }
    }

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
            Node { entries: left.entries.split_off(i), children: left.children.split_off(i) };
        let (before, after) =
            self.split(take(&mut right.children[0]), layer.saturating_sub(1), key)?;
        left.children.push(before);
        right.children[0] = after;
        Ok((pruned(left), pruned(right)))
    }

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

    /// The root's CID after the edits. Each node that was open is passed to `emit`.
    pub fn finish(mut self, emit: &mut impl FnMut(Cid, Vec<u8>)) -> Result<Cid, TreeError> {
        let mut root = take(&mut self.root);
        // The top of a tree always holds a key.
        loop {
            if let Subtree::Stored(cid) = root
                && self.source.block(&cid).is_err()
            {
                // A proof may leave out an unchanged subtree that becomes the root.
                return Ok(cid);
            }
            let mut node = self.load(root, self.layer)?;
            if !node.entries.is_empty() || self.layer == 0 {
                return seal(node, emit);
            }
            root = take(&mut node.children[0]);
            self.layer -= 1;
        }
    }
}

fn seal(node: Node<Subtree>, emit: &mut impl FnMut(Cid, Vec<u8>)) -> Result<Cid, TreeError> {
    let children = node.children.into_iter().map(|child| match child {
        Subtree::Empty => Ok(None),
        Subtree::Stored(cid) => Ok(Some(cid)),
        Subtree::Open(child) => seal(child, emit).map(Some),
    });
    let children = children.collect::<Result<_, _>>()?;
    let bytes = Node { entries: node.entries, children }.encode()?;
    let cid = cid_of(&bytes);
    emit(cid, bytes);
    Ok(cid)
}
