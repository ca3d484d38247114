//! Filing globs by their literal text.
//!
//! A handle can match `eng.*.example.com` only if it starts with `eng.`, and ends with
//! `.example.com`. So a glob is filed under one of its literals, and is found by a handle's substrings.

use std::{collections::BTreeMap, hash::BuildHasher, sync::Arc};

use foldhash::{HashMap, fast::RandomState};

use super::{RuleBucket, remove_from_bucket};
use crate::acl::record::Rule;

/// Where in a handle a glob's literal must stand.
#[derive(Clone, Copy)]
enum LiteralAnchor {
    Start,
    End,
    Anywhere,
}

/// A run of a glob's text that has no `*` in it.
struct GlobLiteral<'a> {
    anchor: LiteralAnchor,
    text: &'a [u8],
}

fn literals_of(glob: &str) -> impl Iterator<Item = GlobLiteral<'_>> {
    let last = glob.matches('*').count();
    let parts = glob.split('*').enumerate().filter(|(_, part)| !part.is_empty());
    parts.map(move |(position, part)| {
        let anchor = match position {
            0 => LiteralAnchor::Start,
            _ if position == last => LiteralAnchor::End,
            _ => LiteralAnchor::Anywhere,
        };
        GlobLiteral { anchor, text: part.as_bytes() }
    })
}

pub(super) fn has_literal(glob: &str) -> bool {
    literals_of(glob).next().is_some()
}

/// The rules that have globs, each filed under one literal of each glob.
#[derive(Debug, Default)]
pub(super) struct GlobIndex {
    /// One table for each [`LiteralAnchor`].
    tables: [LiteralTable; 3],
}

impl GlobIndex {
    /// The bucket in which to file a glob, or `None` if the glob has no literal.
    pub fn bucket_for(&mut self, glob: &str) -> Option<&mut RuleBucket> {
        // The emptiest bucket is chosen, so that globs which share a literal do not pile up. Ties go
        // to the longest literal.
        let chosen = literals_of(glob).min_by_key(|literal| {
            let bucket = self.tables[literal.anchor as usize].bucket(literal.text);
            (bucket.map_or(0, RuleBucket::len), usize::MAX - literal.text.len())
        })?;
        Some(self.tables[chosen.anchor as usize].bucket_or_insert(chosen.text))
    }

    /// Takes a rule out from under whichever of the glob's literals it was filed under.
    pub fn remove(&mut self, glob: &str, rule: &Arc<Rule>) {
        for literal in literals_of(glob) {
            self.tables[literal.anchor as usize].remove(literal.text, rule);
        }
    }

    /// Visits the rules that are filed under a literal which `handle` has in the right place.
    pub fn visit_candidates<'a>(&'a self, handle: &[u8], mut visit: impl FnMut(&'a Rule)) {
        for anchor in [LiteralAnchor::Start, LiteralAnchor::End, LiteralAnchor::Anywhere] {
            let table = &self.tables[anchor as usize];
            for &length in table.lengths.keys().take_while(|length| **length <= handle.len()) {
                let last_start = handle.len() - length;
                let starts = match anchor {
                    LiteralAnchor::Start => 0..1,
                    LiteralAnchor::End => last_start..last_start + 1,
                    LiteralAnchor::Anywhere => 0..last_start + 1,
                };

                for start in starts {
                    let text = &handle[start..start + length];
                    if table.first_bytes & first_byte_bit(text) != 0
                        && let Some(bucket) = table.bucket(text)
                    {
                        for rule in bucket {
                            visit(rule);
                        }
                    }
                }
            }
        }
    }
}

/// What stands for a literal in a table. Literals that share a key only add candidates.
#[derive(Debug, PartialEq, Eq, Hash)]
struct LiteralKey {
    length: usize,
    hash: u64,
}

/// The rules that are filed under literals with one anchor.
#[derive(Debug, Default)]
struct LiteralTable {
    buckets: HashMap<LiteralKey, RuleBucket>,
    hasher: RandomState,
    /// How many keys have each length. A look-up tries only these lengths.
    lengths: BTreeMap<usize, usize>,
    /// A bit for each byte that a literal has begun with. A look-up tries only the substrings that
    /// begin with such a byte.
    first_bytes: u128,
}

impl LiteralTable {
    fn key(&self, text: &[u8]) -> LiteralKey {
        LiteralKey { length: text.len(), hash: self.hasher.hash_one(text) }
    }

    fn bucket(&self, text: &[u8]) -> Option<&RuleBucket> {
        self.buckets.get(&self.key(text))
    }

    fn bucket_or_insert(&mut self, text: &[u8]) -> &mut RuleBucket {
        self.first_bytes |= first_byte_bit(text);
        self.buckets.entry(self.key(text)).or_insert_with(|| {
            *self.lengths.entry(text.len()).or_default() += 1;
            RuleBucket::new()
        })
    }

    fn remove(&mut self, text: &[u8], rule: &Arc<Rule>) {
        let key = self.key(text);
        let buckets_before = self.buckets.len();
        remove_from_bucket(&mut self.buckets, &key, rule);

        if self.buckets.len() < buckets_before {
            self.lengths.entry(text.len()).and_modify(|count| *count -= 1);
            self.lengths.retain(|_, count| *count > 0);
        }
    }
}

/// The bit of [`LiteralTable::first_bytes`] for the first byte of `text`.
fn first_byte_bit(text: &[u8]) -> u128 {
    text.first().map_or(0, |byte| 1 << (byte & 127))
}
