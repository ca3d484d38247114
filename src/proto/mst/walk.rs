//! Reading a stored tree: the keys under some prefixes, and the path to one key.

use super::{BlockSource, TreeError, node::Node};
use crate::proto::Cid;

type Stored = Node<Option<Cid>>;

struct Level {
    node: Stored,
    layer: u32,
    /// Every key in and below the node lies strictly between these.
    low: Vec<u8>,
    high: Option<Vec<u8>>,
    /// Even steps are subtrees and odd ones entries.
    step: usize,
}

/// The entries whose keys start with one of `prefixes`, in order. Other subtrees stay unread.
pub struct Walk<'a, S> {
    source: &'a S,
    prefixes: &'a [&'a str],
    stack: Vec<Level>,
}

impl<'a, S: BlockSource> Walk<'a, S> {
    pub fn new(source: &'a S, root: Cid, prefixes: &'a [&'a str]) -> Result<Self, TreeError> {
        let (node, layer) = Node::decode_root(&source.block(&root)?)?;
        let stack = vec![Level { node, layer, low: Vec::new(), high: None, step: 0 }];
        Ok(Self { source, prefixes, stack })
    }

    pub fn next(&mut self) -> Result<Option<(Vec<u8>, Cid)>, TreeError> {
        while let Some(level) = self.stack.last_mut() {
            let (i, at_entry) = (level.step / 2, level.step % 2 == 1);
            level.step += 1;
            let entries = &level.node.entries;
            if at_entry {
                match entries.get(i) {
                    Some(entry)
                        if self.prefixes.iter().any(|p| entry.0.starts_with(p.as_bytes())) =>
                    {
                        return Ok(Some(entry.clone()));
                    }
                    Some(_) => {}
                    None => drop(self.stack.pop()),
                }
                continue;
            }
            let Some(child) = level.node.children[i] else { continue };
            let low = i.checked_sub(1).map_or(&level.low, |before| &entries[before].0);
            let high = entries.get(i).map(|(key, _)| key).or(level.high.as_ref());
            let overlaps = |prefix: &[u8]| {
                (low.as_slice() < prefix || low.starts_with(prefix))
                    && high.is_none_or(|high| high.as_slice() > prefix)
            };
            if !self.prefixes.iter().any(|prefix| overlaps(prefix.as_bytes())) {
                continue;
            }
            let layer = level.layer.saturating_sub(1);
            let node = Node::decode(&self.source.block(&child)?, layer)?;
            // Bounds also stop a tree that links one subtree many times.
            if node
                .entries
                .iter()
                .any(|(key, _)| key <= low || high.is_some_and(|high| key >= high))
            {
                return Err(TreeError::Malformed("a key outside its subtree's range"));
            }
            let below = Level { node, layer, low: low.clone(), high: high.cloned(), step: 0 };
            self.stack.push(below);
        }
        Ok(None)
    }
}

/// Gathers the nodes that prove keys present or absent. For keys in order, each node comes once.
pub struct Prover<'a, S> {
    source: &'a S,
    root: Cid,
    path: Vec<(Cid, Stored, u32)>,
}

impl<'a, S: BlockSource> Prover<'a, S> {
    pub fn new(source: &'a S, root: Cid) -> Self {
        Self { source, root, path: Vec::new() }
    }

    /// Whether a recent proof went through this node.
    pub fn passed(&self, node: &Cid) -> bool {
        self.path.iter().any(|(cid, ..)| cid == node)
    }

    /// The value at `key`. Nodes on its path that the last key's lacked are added to `proof`.
    pub fn prove(
        &mut self,
        key: &[u8],
        proof: &mut Vec<(Cid, Vec<u8>)>,
    ) -> Result<Option<Cid>, TreeError> {
        let mut next = Some(self.root);
        let mut depth = 0;
        while let Some(cid) = next {
            if self.path.get(depth).is_none_or(|(known, ..)| *known != cid) {
                self.path.truncate(depth);
                let bytes = self.source.block(&cid)?;
                let (node, layer) =
                    match self.path.last().map(|(.., layer)| layer.saturating_sub(1)) {
                        None => Node::decode_root(&bytes)?,
                        Some(layer) => (Node::decode(&bytes, layer)?, layer),
                    };
                self.path.push((cid, node, layer));
                proof.push((cid, bytes.into_owned()));
            }
            let node = &self.path[depth].1;
            match node.find(key) {
                Ok(i) => return Ok(Some(node.entries[i].1)),
                Err(i) => next = node.children[i],
            }
            depth += 1;
        }
        Ok(None)
    }
}
