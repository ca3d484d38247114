//! Reading the keys under some prefixes from a stored tree.

use super::{
    BlockSource, TreeError,
    node::{StoredNode, TreeEntry},
};
use crate::proto::Cid;

/// A node that a walk is inside, and how far through the node the walk has come.
struct WalkLevel {
    node: StoredNode,
    layer: u32,
    /// Every key in and below the node lies strictly between `low` and `high`.
    low: Vec<u8>,
    high: Option<Vec<u8>>,
    /// Even steps visit subtrees, and odd steps visit entries.
    step: usize,
}

/// An ordered walk over the entries whose keys start with one of `prefixes`. Subtrees that can hold
/// no such key stay unread.
pub struct TreeWalk<'a, S> {
    source: &'a S,
    prefixes: &'a [&'a str],
    /// The path from the root to the current node.
    stack: Vec<WalkLevel>,
}

impl<'a, S: BlockSource> TreeWalk<'a, S> {
    pub fn new(source: &'a S, root: Cid, prefixes: &'a [&'a str]) -> Result<Self, TreeError> {
        let (node, layer) = StoredNode::decode_root(&source.block(&root)?)?;
        let stack = vec![WalkLevel { node, layer, low: Vec::new(), high: None, step: 0 }];
        Ok(Self { source, prefixes, stack })
    }

    /// The next key and its record's CID, or `None` at the end.
    pub fn next_record(&mut self) -> Result<Option<TreeEntry>, TreeError> {
        while let Some(level) = self.stack.last_mut() {
            let index = level.step / 2;
            let is_at_entry = level.step % 2 == 1;
            level.step += 1;

            if !is_at_entry {
                if let Some(child) = level.open_child(index, self.source, self.prefixes)? {
                    self.stack.push(child);
                }
                continue;
            }

            let Some(entry) = level.node.entries.get(index) else {
                self.stack.pop();
                continue;
            };
            if self.prefixes.iter().any(|prefix| entry.key.starts_with(prefix.as_bytes())) {
                return Ok(Some(TreeEntry { key: entry.key.clone(), value: entry.value }));
            }
        }
        Ok(None)
    }
}

impl WalkLevel {
    /// Reads the child at `index`, unless it is absent or can hold no key with one of `prefixes`.
    fn open_child(
        &self,
        index: usize,
        source: &impl BlockSource,
        prefixes: &[&str],
    ) -> Result<Option<Self>, TreeError> {
        let Some(child) = self.node.children[index] else { return Ok(None) };

        let entries = &self.node.entries;
        let low = if index == 0 { &self.low } else { &entries[index - 1].key };
        let high = entries.get(index).map(|entry| &entry.key).or(self.high.as_ref());
        let overlaps = |prefix: &[u8]| {
            (low.as_slice() < prefix || low.starts_with(prefix))
                && high.is_none_or(|high| high.as_slice() > prefix)
        };
        if !prefixes.iter().any(|prefix| overlaps(prefix.as_bytes())) {
            return Ok(None);
        }

        let layer = self.layer.saturating_sub(1);
        let node = StoredNode::decode(&source.block(&child)?, layer)?;

        // Checking the bounds also stops a tree that links one subtree many times.
        let is_outside = |key: &Vec<u8>| key <= low || high.is_some_and(|high| key >= high);
        if node.entries.iter().any(|entry| is_outside(&entry.key)) {
            return Err(TreeError::Malformed("a key outside its subtree's range"));
        }
        Ok(Some(Self { node, layer, low: low.clone(), high: high.cloned(), step: 0 }))
    }
}
