//! Telling other nodes how long an account's facts are fresh, and when that is cut short.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::AccountDirectory;
use crate::{
    acl::freshness::{FreshAccount, LookupDepth},
    proto::{Did, Timestamp},
};

/// How many invalidations are kept. A node that has missed more invalidates every account.
const MAX_REMEMBERED: usize = 2_000;
/// An invalidation of a longer DID counts as one of every account, so that the list fits in a
/// message.
const MAX_DID_BYTES: usize = 256;

/// Our word that an account's facts are fresh, unless a later invalidation names the account.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct FreshnessLease {
    /// When the leader will look the account up again.
    pub refresh_at: Timestamp,
    /// When the facts stop being fresh, if that look-up has not ended by then.
    pub until: Timestamp,
    #[serde(default)]
    pub depth: LookupDepth,
    /// No look-up of the account was under way.
    pub settled: bool,
    /// How many invalidations the leader had made when it gave this lease. Any later one that names
    /// the account ends the lease.
    pub doubts: u64,
}

/// The accounts whose freshness was last cut short, for other nodes to catch up on.
#[derive(Default)]
pub struct Invalidations {
    /// How many invalidations there have ever been.
    count: u64,
    /// The accounts of the latest invalidations, oldest first, since the last invalidation of
    /// everyone.
    latest: VecDeque<Did>,
}

impl Invalidations {
    pub fn add(&mut self, did: &Did) {
        if did.as_str().len() > MAX_DID_BYTES {
            return self.add_everyone();
        }
        self.count += 1;
        self.latest.push_back(did.clone());
        self.latest.drain(..self.latest.len().saturating_sub(MAX_REMEMBERED));
    }

    pub fn add_everyone(&mut self) {
        self.count += 1;
        self.latest.clear();
    }

    /// The accounts invalidated after the first `count` invalidations. `None` stands for every
    /// account.
    fn since(&self, count: u64) -> Option<Vec<Did>> {
        let missed = usize::try_from(self.count.checked_sub(count)?).ok()?;
        let first_missed = self.latest.len().checked_sub(missed)?;
        Some(self.latest.range(first_missed..).cloned().collect())
    }
}

/// The invalidations that a node has not yet heard of.
pub struct UnheardInvalidations {
    /// How many invalidations there have been in all.
    pub count: u64,
    /// The accounts that were invalidated. `None` stands for every account.
    pub accounts: Option<Vec<Did>>,
}

impl AccountDirectory {
    /// Marks an account as in use, and says how long its facts are fresh. `None` unless they are
    /// fresh.
    pub fn freshness(&self, did: &Did, now: Timestamp) -> Option<FreshnessLease> {
        // The count is read first, so that an invalidation which comes meanwhile counts as later.
        let doubts = self.invalidations.lock().count;
        let FreshAccount { depth, recheck_at } = self.touch(did, now)?;
        let settled = self.is_settled(did, depth, now);
        let until = self.accounts.read().get(did)?.validity(depth).until();
        Some(FreshnessLease { refresh_at: recheck_at, until, depth, settled, doubts })
    }

    /// The invalidations after the first `count`.
    pub fn invalidations_since(&self, count: u64) -> UnheardInvalidations {
        let invalidations = self.invalidations.lock();
        UnheardInvalidations { count: invalidations.count, accounts: invalidations.since(count) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn did() -> Did {
        "did:web:a.test".parse().unwrap()
    }

    /// How many accounts are named to a node that has seen `count` invalidations.
    fn told(invalidations: &Invalidations, count: u64) -> Option<usize> {
        invalidations.since(count).map(|dids| dids.len())
    }

    #[test]
    fn a_node_is_told_the_accounts_that_it_missed() {
        let mut invalidations = Invalidations::default();
        invalidations.add(&did());
        assert_eq!([0, 1, 2].map(|count| told(&invalidations, count)), [Some(1), Some(0), None]);
    }

    #[test]
    fn a_node_that_missed_an_invalidation_of_everyone_is_told_everyone() {
        let mut invalidations = Invalidations::default();
        invalidations.add(&did());
        invalidations.add_everyone();
        assert_eq!([1, 2].map(|count| told(&invalidations, count)), [None, Some(0)]);
    }

    #[test]
    fn a_node_that_missed_a_forgotten_invalidation_is_told_everyone() {
        let mut invalidations = Invalidations::default();
        for _ in 0..=MAX_REMEMBERED {
            invalidations.add(&did());
        }
        assert_eq!([0, 1].map(|count| told(&invalidations, count)), [None, Some(MAX_REMEMBERED)]);
    }
}
