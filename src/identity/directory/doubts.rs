//! Telling other nodes how long an account's facts are fresh, and when that is cut short.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::Directory;
use crate::{
    acl::freshness::{FreshAccount, LookupDepth},
    proto::{Did, Timestamp},
};

/// A node that has missed more doubts everyone.
const REMEMBERED: usize = 2_000;
/// One with a longer DID counts as everyone, so that the list fits in a message.
const MAX_DID_BYTES: usize = 256;

/// Our word that an account's facts are fresh, unless a later doubt names it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Freshness {
    pub refresh_at: Timestamp,
    pub until: Timestamp,
    #[serde(default)]
    pub depth: LookupDepth,
    /// No look-up of it was under way.
    pub settled: bool,
    /// How many doubts there had been.
    pub doubts: u64,
}

#[derive(Default)]
pub struct Doubts {
    count: u64,
    latest: VecDeque<Did>,
}

impl Doubts {
    pub fn add(&mut self, did: &Did) {
        if did.as_str().len() > MAX_DID_BYTES {
            return self.add_everyone();
        }
        self.count += 1;
        self.latest.push_back(did.clone());
        self.latest.drain(..self.latest.len().saturating_sub(REMEMBERED));
    }

    pub fn add_everyone(&mut self) {
        self.count += 1;
        self.latest.clear();
    }

    fn since(&self, count: u64) -> Option<Vec<Did>> {
        let missed = usize::try_from(self.count.checked_sub(count)?).ok()?;
        Some(self.latest.range(self.latest.len().checked_sub(missed)?..).cloned().collect())
    }
}

impl Directory {
    /// Marks an account as in use. `None` unless it is fresh.
    pub fn freshness(&self, did: &Did, now: Timestamp) -> Option<Freshness> {
        // First, so that a doubt which comes meanwhile counts as later.
        let doubts = self.doubts.lock().count;
        let FreshAccount { depth, recheck_at } = self.touch(did, now)?;
        let settled = self.is_settled(did, depth, now);
        let until = self.accounts.read().get(did)?.validity(depth).until();
        Some(Freshness { refresh_at: recheck_at, until, depth, settled, doubts })
    }

    /// How many doubts there have been, and about whom after the first `count`. `None` is everyone.
    pub fn doubts_since(&self, count: u64) -> (u64, Option<Vec<Did>>) {
        let doubts = self.doubts.lock();
        (doubts.count, doubts.since(count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whoever_has_missed_a_doubt_that_is_forgotten_doubts_everyone() {
        let (mut doubts, did) = (Doubts::default(), "did:web:a.test".parse().unwrap());
        let told = |doubts: &Doubts, count| doubts.since(count).map(|dids| dids.len());
        doubts.add(&did);
        assert_eq!([0, 1, 2].map(|count| told(&doubts, count)), [Some(1), Some(0), None]);
        doubts.add_everyone();
        assert_eq!([1, 2].map(|count| told(&doubts, count)), [None, Some(0)]);
        (0..=REMEMBERED).for_each(|_| doubts.add(&did));
        assert_eq!([2, 3].map(|count| told(&doubts, count)), [None, Some(REMEMBERED)]);
    }
}
