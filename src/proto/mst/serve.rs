//! What a repo's host reads from its tree: pages of keys, proofs for a commit, and whole exports.

use super::{BlockSource, Prover, TreeError, node::Node};
use crate::proto::Cid;

fn node(source: &impl BlockSource, cid: &Cid) -> Result<Node<Option<Cid>>, TreeError> {
    Node::parse(&source.block(cid)?)
}

/// The one node of a tree with no keys.
pub fn empty_root() -> Result<Vec<u8>, TreeError> {
    Node { entries: Vec::new(), children: vec![None] }.encode()
}

/// How many keys a node has.
pub fn width(node: &[u8]) -> Result<usize, TreeError> {
    Node::parse(node).map(|node| node.entries.len())
}

/// Adds the nodes on the paths to `key` and to both of its neighbours. With them, a reader can
/// undo an operation on that key.
pub fn cover(
    source: &impl BlockSource,
    root: Cid,
    key: &[u8],
    nodes: &mut impl Extend<Cid>,
) -> Result<(), TreeError> {
    let mut next = vec![root];
    while let Some(cid) = next.pop() {
        let node = node(source, &cid)?;
        let sides = node.find(key).map_or_else(|i| i..=i, |i| i..=i + 1);
        next.extend(node.children[sides].iter().flatten());
        nodes.extend([cid]);
    }
    Ok(())
}

/// Up to `limit` of the keys that lie strictly between `low` and `high`.
pub struct Page<'a> {
    pub low: &'a [u8],
    pub high: &'a [u8],
    pub descending: bool,
    pub limit: usize,
}

impl Page<'_> {
    /// Adds those in and below the node `cid` to `found`.
    pub fn read(
        &self,
        source: &impl BlockSource,
        cid: Cid,
        found: &mut Vec<(Vec<u8>, Cid)>,
    ) -> Result<(), TreeError> {
        let node = node(source, &cid)?;
        let first = node.entries.partition_point(|(key, _)| key.as_slice() <= self.low);
        let last = node.entries.partition_point(|(key, _)| key.as_slice() < self.high);
        // Even steps are subtrees and odd ones entries.
        let mut steps = 2 * first..=2 * last;
        while found.len() < self.limit
            && let Some(step) = if self.descending { steps.next_back() } else { steps.next() }
        {
            match node.children[step / 2] {
                _ if step % 2 == 1 => found.push(node.entries[step / 2].clone()),
                Some(child) => self.read(source, child, found)?,
                None => {}
            }
        }
        Ok(())
    }
}

enum Pending {
    Node(Cid),
    Record(Vec<u8>, Cid),
}

/// A tree's nodes and records, each before those that it links to, less those of an older tree.
pub struct Export {
    pending: Vec<Pending>,
    older: Option<Cid>,
}

impl Export {
    pub fn new(root: Cid, older: Option<Cid>) -> Self {
        Self { pending: vec![Pending::Node(root)], older }
    }

    pub fn is_done(&self) -> bool {
        self.pending.is_empty()
    }

    /// Passes blocks to `emit` until it says that it has enough for now.
    pub fn advance(
        &mut self,
        source: &impl BlockSource,
        mut emit: impl FnMut(&Cid, &[u8]) -> bool,
    ) -> Result<(), TreeError> {
        let mut older = self.older.map(|root| Prover::new(source, root));
        // Whether the older tree had `cid`, as this key's record or on the way to it.
        let mut had = |key: &[u8], cid: Cid| match &mut older {
            Some(older) => older
                .prove(key, &mut Vec::new())
                .map(|value| value == Some(cid) || older.passed(&cid)),
            None => Ok(false),
        };
        while let Some(next) = self.pending.pop() {
            let enough = match next {
                Pending::Record(key, cid) => !had(&key, cid)? && emit(&cid, &source.block(&cid)?),
                Pending::Node(cid) => {
                    let bytes = source.block(&cid)?;
                    let Node { entries, children } = Node::parse(&bytes)?;
                    if entries.first().map_or(Ok(false), |(key, _)| had(key, cid))? {
                        continue;
                    }
                    for ((key, value), right) in entries.into_iter().zip(&children[1..]).rev() {
                        self.pending.extend(right.map(Pending::Node));
                        self.pending.push(Pending::Record(key, value));
                    }
                    self.pending.extend(children[0].map(Pending::Node));
                    emit(&cid, &bytes)
                }
            };
            if enough {
                break;
            }
        }
        Ok(())
    }
}
