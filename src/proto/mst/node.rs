//! One tree node and its encoded form.

use serde::{Deserialize, Serialize};

use super::TreeError;
use crate::proto::{Cid, block::sha256};

/// An honest node has four entries on average; this many only come from mining keys.
const MAX_ENTRIES: usize = 1024;
const MAX_KEY_BYTES: usize = 1024;

/// One node of the tree: keys in order, with a subtree before, between and after the keys.
pub(super) struct TreeNode<Child> {
    pub entries: Vec<TreeEntry>,
    /// There is one more child than there are entries. `children[i]` comes before `entries[i]`.
    pub children: Vec<Child>,
}

/// A node as its block holds it, where each child is a link or is absent.
pub(super) type StoredNode = TreeNode<Option<Cid>>;

/// A record's path, and the record's CID.
pub struct TreeEntry {
    pub key: Vec<u8>,
    pub value: Cid,
}

/// A node as it is encoded, with the specification's field names.
#[derive(Serialize, Deserialize)]
struct EncodedNode<'a> {
    /// The entries.
    #[serde(borrow)]
    e: Vec<EncodedEntry<'a>>,
    /// The subtree to the left of the first entry.
    l: Option<Cid>,
}

/// An entry as it is encoded, with its key compressed against the previous key.
#[derive(Serialize, Deserialize)]
struct EncodedEntry<'a> {
    /// The rest of the key, after the shared prefix.
    #[serde(with = "serde_bytes")]
    k: &'a [u8],
    /// The length of the prefix that the key shares with the previous key.
    p: usize,
    /// The subtree to the right of the entry.
    t: Option<Cid>,
    /// The record's CID.
    v: Cid,
}

/// The layer that a key belongs on; leaves are layer 0.
pub fn height(key: &[u8]) -> u32 {
    let hash = sha256(key);
    let zero_bytes = hash.iter().take_while(|byte| **byte == 0).count();
    let further_zero_bits = hash.get(zero_bytes).map_or(0, |byte| byte.leading_zeros());
    (zero_bytes as u32 * 8 + further_zero_bits) / 2
}

/// The number of leading bytes that two keys have in common.
pub fn shared_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

impl<Child> TreeNode<Child> {
    /// `Ok` with the index of `key`'s entry, or `Err` with the index of the child that would hold
    /// `key`.
    pub fn find(&self, key: &[u8]) -> Result<usize, usize> {
        self.entries.binary_search_by(|entry| entry.key.as_slice().cmp(key))
    }
}

impl StoredNode {
    /// Decodes a root, and gives its layer.
    pub fn decode_root(bytes: &[u8]) -> Result<(Self, u32), TreeError> {
        let node = Self::decode_unchecked(bytes)?;
        let layer = node.entries.first().map_or(0, |entry| height(&entry.key));
        node.require_layer(layer)?;
        Ok((node, layer))
    }

    /// Decodes a node below the root, which must be on `layer`.
    pub fn decode(bytes: &[u8], layer: u32) -> Result<Self, TreeError> {
        let node = Self::decode_unchecked(bytes)?;
        node.require_layer(layer)?;
        if node.entries.is_empty() && node.children.iter().all(Option::is_none) {
            return Err(TreeError::Malformed("an empty leaf"));
        }
        Ok(node)
    }

    /// Decodes a node without checking its layer, which is enough only for muster's own tree.
    pub fn decode_unchecked(bytes: &[u8]) -> Result<Self, TreeError> {
        let encoded: EncodedNode = serde_ipld_dagcbor::from_slice(bytes)
            .map_err(|_| TreeError::Malformed("an unreadable node"))?;
        if encoded.e.len() > MAX_ENTRIES {
            return Err(TreeError::Malformed("over 1,024 keys in one node"));
        }

        let mut entries: Vec<TreeEntry> = Vec::with_capacity(encoded.e.len());
        let mut children = Vec::with_capacity(encoded.e.len() + 1);
        children.push(encoded.l);
        for entry in encoded.e {
            let previous = entries.last().map_or(&[][..], |last| &last.key);
            let prefix = previous.get(..entry.p).ok_or(TreeError::Malformed("a false prefix"))?;
            let key = [prefix, entry.k].concat();
            if key.as_slice() <= previous || key.len() > MAX_KEY_BYTES {
                return Err(TreeError::Malformed("a key out of order or too long"));
            }
            entries.push(TreeEntry { key, value: entry.v });
            children.push(entry.t);
        }
        Ok(Self { entries, children })
    }

    /// Checks that the node belongs on `layer`. Layers fall by one at each step down, so no walk is
    /// cyclic, or deeper than the hash allows.
    fn require_layer(&self, layer: u32) -> Result<(), TreeError> {
        if self.entries.iter().any(|entry| height(&entry.key) != layer) {
            return Err(TreeError::Malformed("a key on the wrong layer"));
        }
        if layer == 0 && self.children.iter().any(Option::is_some) {
            return Err(TreeError::Malformed("a subtree below the leaves"));
        }
        Ok(())
    }

    pub fn encode(&self) -> Result<Vec<u8>, TreeError> {
        let mut previous = &[][..];
        let mut entries = Vec::with_capacity(self.entries.len());
        for (TreeEntry { key, value }, right) in self.entries.iter().zip(&self.children[1..]) {
            let shared = shared_prefix(previous, key);
            entries.push(EncodedEntry { k: &key[shared..], p: shared, t: *right, v: *value });
            previous = key;
        }

        serde_ipld_dagcbor::to_vec(&EncodedNode { e: entries, l: self.children[0] })
            .map_err(|_| TreeError::Malformed("a node that cannot be encoded"))
    }
}
