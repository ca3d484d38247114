//! The running state of one decision.

use std::cell::Cell;

use super::missing::MissingInputs;
use crate::{
    acl::{
        Truth, View,
        identity::AccountClaims,
        pattern::{Pattern, PatternTerm},
        record::Rule,
    },
    proto::{Did, Timestamp},
};

/// The most matching that one decision may do: 20,000 globs or 1,000 small regexes. Only patterns
/// that the index cannot rule out count.
pub(super) const MAX_WORK: usize = 200_000;
/// The least work that trying one pattern counts for.
const MIN_PATTERN_WORK: usize = 10;

/// One decision's budget of matching work, and what the decision learns besides its verdict.
#[derive(Default)]
pub(super) struct Evaluation {
    /// The matching work spent so far.
    pub work: Cell<usize>,
    /// Whether some fact that was read may be out of date, or is unknown.
    pub degraded: bool,
    /// The earliest moment at which time alone could change the answer.
    until: Cell<Option<Timestamp>>,
    /// The inputs that the caller must have fetched.
    pub needs: MissingInputs,
    /// Whether proofs that have lapsed are taken to hold, to find what was last known.
    pub trusts_lapsed_proofs: bool,
}

impl Evaluation {
    pub fn is_over_budget(&self) -> bool {
        self.work.get() > MAX_WORK
    }

    fn spend(&self, work: usize) {
        self.work.set(self.work.get() + work);
    }

    /// Counts the work of reading a rule that does not apply, and gives "no match".
    pub fn skip_rule(&self) -> Truth {
        self.spend(1);
        Truth::No
    }

    /// Whether any of a rule's patterns passes `test`. Patterns past the budget are not tried.
    pub fn try_patterns(&self, rule: &Rule, test: impl Fn(&Pattern) -> Truth) -> Truth {
        let mut matches = Truth::No;
        for pattern in &rule.patterns {
            if !self.is_over_budget() {
                self.spend(
                    pattern.terms().map(PatternTerm::cost).sum::<usize>().max(MIN_PATTERN_WORK),
                );
            }
            if self.is_over_budget() {
                break;
            }
            matches = matches.or(test(pattern));
        }
        matches
    }

    /// The earliest moment given to [`Self::may_change_at`].
    pub fn until(&self) -> Option<Timestamp> {
        self.until.get()
    }

    /// Notes a moment at which time alone could change the answer.
    pub fn may_change_at(&self, moment: Option<Timestamp>) {
        let Some(moment) = moment else { return };
        if self.until.get().is_none_or(|earliest| moment < earliest) {
            self.until.set(Some(moment));
        }
    }

    /// Notes when a rule will expire, if the rule matches or might.
    pub fn note_expiry(&self, rule: &Rule, matches: Truth, now: Timestamp) {
        if matches != Truth::No && !rule.is_expired(now) {
            self.may_change_at(rule.expires);
        }
    }

    /// Reads an account's claims, and notes when their proofs lapse.
    pub fn read_claims<'a>(&self, view: &'a View, did: &Did, now: Timestamp) -> AccountClaims<'a> {
        let identity = view.identities.get(did);
        self.may_change_at(identity.and_then(|identity| identity.next_lapse(now)));

        // At the start of time, no proof has lapsed yet.
        let as_of = if self.trusts_lapsed_proofs { Timestamp::default() } else { now };
        AccountClaims::of(identity, as_of)
    }
}
