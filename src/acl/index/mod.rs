//! The grants or the bars of one hold, filed so that a check reads only the rules that could match.
//!
//! Start reading at [`RuleIndex`], which files rules by DID. `patterns` files the rules that have
//! patterns, and `literals` files globs by their literal text.

mod literals;
mod patterns;

use std::{
    hash::{BuildHasher, Hash},
    sync::Arc,
};

use foldhash::{HashMap, fast::RandomState};
use hashbrown::HashTable;
use smallvec::SmallVec;

use self::patterns::PatternIndex;
use super::{identity::AccountClaims, record::Rule};
use crate::proto::Did;

/// The rules that are filed under one key. Most keys have one rule.
type RuleBucket = SmallVec<[Arc<Rule>; 1]>;

/// The grants, or the bars, of one rule set.
#[derive(Debug, Default)]
pub struct RuleIndex {
    /// The rules that name a DID. The key is read from a bucket's rules, so that the table need not
    /// store the DID again. No bucket is empty.
    by_member: HashTable<RuleBucket>,
    hasher: RandomState,
    /// The rules that have patterns. They are boxed, since most holds have none.
    patterns: Option<Box<PatternIndex>>,
}

impl RuleIndex {
    pub fn insert(&mut self, rule: &Arc<Rule>) {
        if let Some(did) = &rule.member {
            let entry = self.by_member.entry(
                self.hasher.hash_one(Some(did)),
                |bucket| member_of(bucket) == Some(did),
                |bucket| self.hasher.hash_one(member_of(bucket)),
            );
            entry.or_insert_with(RuleBucket::new).get_mut().push(rule.clone());
        }

        if !rule.patterns.is_empty() {
            self.patterns.get_or_insert_default().insert(rule);
        }
    }

    pub fn remove(&mut self, rule: &Arc<Rule>) {
        let did = rule.member.as_ref();
        let hash = self.hasher.hash_one(did);
        if let Ok(mut bucket) = self.by_member.find_entry(hash, |bucket| member_of(bucket) == did) {
            bucket.get_mut().retain(|other| !Arc::ptr_eq(other, rule));
            if bucket.get().is_empty() {
                bucket.remove();
            }
        }

        if let Some(patterns) = &mut self.patterns
            && !rule.patterns.is_empty()
        {
            patterns.remove(rule);
        }
        self.patterns.take_if(|patterns| patterns.all.is_empty());
    }

    /// The rules whose `member` is `did`.
    pub fn naming(&self, did: &Did) -> impl Iterator<Item = &Rule> {
        // Most holds have no bars by DID, and so need no hash.
        let bucket = if self.by_member.is_empty() {
            None
        } else {
            let hash = self.hasher.hash_one(Some(did));
            self.by_member.find(hash, |bucket| member_of(bucket) == Some(did))
        };
        bucket.into_iter().flatten().map(Arc::as_ref)
    }

    /// Visits every pattern rule that could match the last known claims, and perhaps others.
    pub fn visit_candidates<'a>(&'a self, claims: &AccountClaims, visit: impl FnMut(&'a Rule)) {
        if let Some(patterns) = &self.patterns {
            patterns.visit_candidates(claims, visit);
        }
    }

    /// Every rule with a pattern, in the order of their paths.
    pub fn patterns(&self) -> impl Iterator<Item = &Rule> {
        self.patterns.iter().flat_map(|patterns| patterns.all.values()).map(Arc::as_ref)
    }

    /// The pattern rules that have no key to be filed under, and so are read by every check.
    pub fn unfiled_rules(&self) -> impl Iterator<Item = &Rule> {
        self.patterns.iter().flat_map(|patterns| patterns.unfiled.values()).map(Arc::as_ref)
    }

    pub fn rules_naming_groups(&self) -> impl Iterator<Item = &Rule> {
        self.patterns.iter().flat_map(|patterns| patterns.naming_groups.values()).map(Arc::as_ref)
    }

    pub fn has_patterns(&self) -> bool {
        self.patterns.is_some()
    }

    pub fn mentions_handles(&self) -> bool {
        self.patterns.as_ref().is_some_and(|patterns| patterns.rules_about_handles > 0)
    }

    pub fn mentions_hosts(&self) -> bool {
        self.patterns.as_ref().is_some_and(|patterns| patterns.rules_about_hosts > 0)
    }
}

/// The DID that all the rules in a bucket of `by_member` name.
fn member_of(bucket: &RuleBucket) -> Option<&Did> {
    bucket.first()?.member.as_ref()
}

/// Takes a rule out of the bucket at `key`, and drops the bucket if that leaves it empty.
fn remove_from_bucket<K: Hash + Eq>(
    buckets: &mut HashMap<K, RuleBucket>,
    key: &K,
    rule: &Arc<Rule>,
) {
    if let Some(bucket) = buckets.get_mut(key) {
        bucket.retain(|other| !Arc::ptr_eq(other, rule));
        if bucket.is_empty() {
            buckets.remove(key);
        }
    }
}
