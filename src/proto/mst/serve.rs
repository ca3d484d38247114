//! What a repo's host reads from its tree: pages of keys, proofs for a commit, and whole exports.

use super::{
    BlockSource, TreeError, TreeProver,
    node::{StoredNode, TreeEntry},
};
use crate::proto::Cid;

fn read_node(source: &impl BlockSource, cid: &Cid) -> Result<StoredNode, TreeError> {
    StoredNode::decode_unchecked(&source.block(cid)?)
}

/// The block of the only node of a tree with no keys.
pub fn empty_root() -> Result<Vec<u8>, TreeError> {
    StoredNode { entries: Vec::new(), children: vec![None] }.encode()
}

/// How many keys an encoded node has.
pub fn count_node_keys(node: &[u8]) -> Result<usize, TreeError> {
    StoredNode::decode_unchecked(node).map(|node| node.entries.len())
}

/// Adds to `nodes` the nodes on the paths to `key` and to both of its neighbours. With those nodes,
/// a reader can undo an operation on `key`.
pub fn add_covering_nodes(
    source: &impl BlockSource,
    root: Cid,
    key: &[u8],
    nodes: &mut impl Extend<Cid>,
) -> Result<(), TreeError> {
    let mut next = vec![root];
    while let Some(cid) = next.pop() {
        let node = read_node(source, &cid)?;
        let sides = match node.find(key) {
            Ok(index) => index..=index + 1,
            Err(index) => index..=index,
        };
        next.extend(node.children[sides].iter().flatten());
        nodes.extend([cid]);
    }
    Ok(())
}

/// A request for up to `limit` of the keys that lie strictly between `low` and `high`.
pub struct TreePage<'a> {
    pub low: &'a [u8],
    pub high: &'a [u8],
    pub descending: bool,
    pub limit: usize,
}

impl TreePage<'_> {
    /// Adds to `found` the page's keys that are in and below the node `cid`, each with its record's
    /// CID.
    pub fn read(
        &self,
        source: &impl BlockSource,
        cid: Cid,
        found: &mut Vec<TreeEntry>,
    ) -> Result<(), TreeError> {
        let node = read_node(source, &cid)?;
        let first = node.entries.partition_point(|entry| entry.key.as_slice() <= self.low);
        let last = node.entries.partition_point(|entry| entry.key.as_slice() < self.high);

        // Even steps visit subtrees, and odd steps visit entries.
        let mut steps = 2 * first..=2 * last;
        while found.len() < self.limit
            && let Some(step) = if self.descending { steps.next_back() } else { steps.next() }
        {
            let index = step / 2;
            if step % 2 == 1 {
                let entry = &node.entries[index];
                found.push(TreeEntry { key: entry.key.clone(), value: entry.value });
            } else if let Some(child) = node.children[index] {
                self.read(source, child, found)?;
            }
        }
        Ok(())
    }
}

/// A block that an export has yet to visit.
enum PendingBlock {
    Node(Cid),
    Record(TreeEntry),
}

/// A resumable listing of a tree's nodes and records, with each block before the blocks that it
/// links to. Blocks that an older tree had are left out.
pub struct TreeExport {
    /// A stack, whose last block is visited next.
    pending: Vec<PendingBlock>,
    /// The root of the tree that the reader already has.
    older: Option<Cid>,
}

impl TreeExport {
    pub fn new(root: Cid, older: Option<Cid>) -> Self {
        Self { pending: vec![PendingBlock::Node(root)], older }
    }

    pub fn is_done(&self) -> bool {
        self.pending.is_empty()
    }

    /// Passes blocks to `emit`, until `emit` returns true to say that it has enough for now.
    pub fn advance(
        &mut self,
        source: &impl BlockSource,
        mut emit: impl FnMut(&Cid, &[u8]) -> bool,
    ) -> Result<(), TreeError> {
        let mut older = self.older.map(|root| TreeProver::new(source, root));
        // Whether the older tree had `cid`, as this key's record or on the way to the key.
        let mut older_had = |key: &[u8], cid: Cid| -> Result<bool, TreeError> {
            let Some(older) = &mut older else { return Ok(false) };
            let value = older.prove(key, &mut Vec::new())?;
            Ok(value == Some(cid) || older.passed(&cid))
        };

        while let Some(next) = self.pending.pop() {
            let has_enough = match next {
                PendingBlock::Record(TreeEntry { key, value }) => {
                    if older_had(&key, value)? {
                        continue;
                    }
                    emit(&value, &source.block(&value)?)
                }
                PendingBlock::Node(cid) => {
                    let bytes = source.block(&cid)?;
                    let node = StoredNode::decode_unchecked(&bytes)?;
                    if let Some(first) = node.entries.first()
                        && older_had(&first.key, cid)?
                    {
                        continue;
                    }
                    self.push_contents(node);
                    emit(&cid, &bytes)
                }
            };
            if has_enough {
                break;
            }
        }
        Ok(())
    }

    /// Stacks a node's children and records from last to first, so that they are visited in order.
    fn push_contents(&mut self, node: StoredNode) {
        for (entry, right) in node.entries.into_iter().zip(&node.children[1..]).rev() {
            self.pending.extend(right.map(PendingBlock::Node));
            self.pending.push(PendingBlock::Record(entry));
        }
        self.pending.extend(node.children[0].map(PendingBlock::Node));
    }
}
