//! Proving that a key is in a stored tree, or is not.

use super::{BlockSource, TreeError, node::StoredNode};
use crate::proto::Cid;

/// A gatherer of the nodes that prove keys present or absent. If keys are proven in order, each
/// node is gathered once.
pub struct TreeProver<'a, S> {
    source: &'a S,
    root: Cid,
    /// The nodes that recent proofs went through, from the root down.
    path: Vec<PathNode>,
}

/// A decoded node on the way from the root to a key.
struct PathNode {
    cid: Cid,
    node: StoredNode,
    layer: u32,
}

impl<'a, S: BlockSource> TreeProver<'a, S> {
    pub fn new(source: &'a S, root: Cid) -> Self {
        Self { source, root, path: Vec::new() }
    }

    /// Whether a recent proof went through this node.
    pub fn passed(&self, node: &Cid) -> bool {
        self.path.iter().any(|known| known.cid == *node)
    }

    /// Gives the value at `key`. The nodes on the way to `key` are added to `proof`, apart from the
    /// nodes that were on the way to the previous key.
    pub fn prove(
        &mut self,
        key: &[u8],
        proof: &mut Vec<(Cid, Vec<u8>)>,
    ) -> Result<Option<Cid>, TreeError> {
        let mut next = Some(self.root);
        let mut depth = 0;
        while let Some(cid) = next {
            if self.path.get(depth).is_none_or(|known| known.cid != cid) {
                self.path.truncate(depth);
                let block = self.descend_to(cid)?;
                proof.push((cid, block));
            }

            let node = &self.path[depth].node;
            match node.find(key) {
                Ok(index) => return Ok(Some(node.entries[index].value)),
                Err(index) => next = node.children[index],
            }
            depth += 1;
        }
        Ok(None)
    }

    /// Adds the node `cid` to the end of the path, and gives its block.
    fn descend_to(&mut self, cid: Cid) -> Result<Vec<u8>, TreeError> {
        let block = self.source.block(&cid)?;
        let (node, layer) = match self.path.last() {
            None => StoredNode::decode_root(&block)?,
            Some(parent) => {
                let layer = parent.layer.saturating_sub(1);
                (StoredNode::decode(&block, layer)?, layer)
            }
        };

        self.path.push(PathNode { cid, node, layer });
        Ok(block.into_owned())
    }
}
