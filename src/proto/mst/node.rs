//! One tree node and its wire form.

use serde::{Deserialize, Serialize};

use super::TreeError;
use crate::proto::{Cid, block::sha256};

/// An honest node has four entries on average; this many only comes from mining keys.
const MAX_ENTRIES: usize = 1024;
const MAX_KEY_BYTES: usize = 1024;

/// Keys in order, with a subtree before, between and after them.
pub(super) struct Node<C> {
    pub entries: Vec<(Vec<u8>, Cid)>,
    /// One more than `entries`.
    pub children: Vec<C>,
}

#[derive(Serialize, Deserialize)]
struct Wire<'a> {
    #[serde(borrow)]
    e: Vec<WireEntry<'a>>,
    l: Option<Cid>,
}

#[derive(Serialize, Deserialize)]
struct WireEntry<'a> {
    #[serde(with = "serde_bytes")]
    k: &'a [u8],
    p: usize,
    t: Option<Cid>,
    v: Cid,
}

/// The layer that a key belongs on; leaves are layer 0.
pub fn height(key: &[u8]) -> u32 {
    let hash = sha256(key);
    let zero_bytes = hash.iter().take_while(|byte| **byte == 0).count();
    (zero_bytes as u32 * 8 + hash.get(zero_bytes).map_or(0, |byte| byte.leading_zeros())) / 2
}

pub fn shared_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

impl<C> Node<C> {
    /// The index of `key`, or of the subtree that would hold it.
    pub fn find(&self, key: &[u8]) -> Result<usize, usize> {
        self.entries.binary_search_by(|(entry, _)| entry.as_slice().cmp(key))
    }
}

impl Node<Option<Cid>> {
    /// Decodes a root, and gives its layer.
    pub fn decode_root(bytes: &[u8]) -> Result<(Self, u32), TreeError> {
        let node = Self::parse(bytes)?;
        let layer = node.entries.first().map_or(0, |(key, _)| height(key));
        node.check(layer)?;
        Ok((node, layer))
    }

    /// Decodes a node below the root, which must be on `layer`.
    pub fn decode(bytes: &[u8], layer: u32) -> Result<Self, TreeError> {
        let node = Self::parse(bytes)?;
        node.check(layer)?;
        if node.entries.is_empty() && node.children.iter().all(Option::is_none) {
            return Err(TreeError::Malformed("an empty leaf"));
        }
        Ok(node)
    }

    /// Checks no layers, and so is enough only for a tree of our own.
    pub fn parse(bytes: &[u8]) -> Result<Self, TreeError> {
        let wire: Wire = serde_ipld_dagcbor::from_slice(bytes)
            .map_err(|_| TreeError::Malformed("an unreadable node"))?;
        if wire.e.len() > MAX_ENTRIES {
            return Err(TreeError::Malformed("over 1,024 keys in one node"));
        }
        let mut entries: Vec<(Vec<u8>, Cid)> = Vec::with_capacity(wire.e.len());
        let mut children = Vec::with_capacity(wire.e.len() + 1);
        children.push(wire.l);
        for entry in wire.e {
            let previous = entries.last().map_or(&[][..], |(key, _)| key);
            let prefix = previous.get(..entry.p).ok_or(TreeError::Malformed("a false prefix"))?;
            let key = [prefix, entry.k].concat();
            if key.as_slice() <= previous || key.len() > MAX_KEY_BYTES {
                return Err(TreeError::Malformed("a key out of order or too long"));
            }
            entries.push((key, entry.v));
            children.push(entry.t);
        }
        Ok(Self { entries, children })
    }

    /// Layers fall by one at each step, so no walk is deeper than the hash allows, or cyclic.
    fn check(&self, layer: u32) -> Result<(), TreeError> {
        if self.entries.iter().any(|(key, _)| height(key) != layer) {
            return Err(TreeError::Malformed("a key on the wrong layer"));
        }
        if layer == 0 && self.children.iter().any(Option::is_some) {
            return Err(TreeError::Malformed("a subtree below the leaves"));
        }
        Ok(())
    }

    pub fn encode(&self) -> Result<Vec<u8>, TreeError> {
        let mut previous = &[][..];
        let mut e = Vec::with_capacity(self.entries.len());
        for ((key, value), right) in self.entries.iter().zip(&self.children[1..]) {
            let p = shared_prefix(previous, key);
            e.push(WireEntry { k: &key[p..], p, t: *right, v: *value });
            previous = key;
        }
        serde_ipld_dagcbor::to_vec(&Wire { e, l: self.children[0] })
            .map_err(|_| TreeError::Malformed("a node that cannot be encoded"))
    }
}
