//! Searching a hold's bars and grants for the rules that match a subject.

use super::{applicable::ApplicableRules, evaluation::Evaluation};
use crate::{
    acl::{
        Action, GroupReference, Truth, View,
        identity::AccountClaims,
        index::RuleIndex,
        record::{Rule, RuleEffect},
        reference::Membership,
    },
    proto::{Did, Timestamp},
};

/// One subject and action, and the rules of one hold to match them against.
pub(super) struct RuleMatcher<'a, 'm> {
    pub view: &'m View,
    pub rules: &'m ApplicableRules<'a>,
    pub subject: &'m Did,
    /// With `None`, a grant of any action will do.
    pub action: Option<Action>,
    /// Tells whether the subject is in a group.
    pub memberships: &'m dyn Fn(&GroupReference) -> Membership,
    pub now: Timestamp,
}

/// The best rule of each kind that names the subject's DID.
#[derive(Default)]
pub(super) struct DirectMatches<'a> {
    pub bar: BestMatch<'a>,
    pub grant: BestMatch<'a>,
    pub expired_grant: BestMatch<'a>,
}

/// Which grants a search is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum GrantAge {
    Unexpired,
    Expired,
}

impl<'a, 'm> RuleMatcher<'a, 'm> {
    /// Finds the bars and grants that name the subject's DID.
    pub fn direct_rules(&self, evaluation: &Evaluation) -> DirectMatches<'a> {
        let mut found = DirectMatches::default();
        for set in self.rules.sets() {
            for rule in set.rules.bars.naming(self.subject) {
                if !rule.is_expired(self.now) {
                    evaluation.note_expiry(rule, Truth::Yes, self.now);
                    found.bar.offer(rule, Truth::Yes);
                }
            }

            for rule in set.rules.grants.naming(self.subject) {
                if !self.grants_action(rule) {
                    continue;
                }
                if rule.is_expired(self.now) {
                    found.expired_grant.offer(rule, set.counts);
                } else {
                    evaluation.note_expiry(rule, set.counts, self.now);
                    found.grant.offer(rule, set.counts);
                }
            }
        }
        found
    }

    /// Reads what patterns are matched against, and notes which of those facts must be fresh.
    pub fn subject_claims(
        &self,
        mentions_handles: bool,
        evaluation: &mut Evaluation,
    ) -> AccountClaims<'m> {
        let mentions_hosts = self.rules.mentions_hosts();
        let needs_identity = mentions_handles || mentions_hosts;

        // Unless a pattern needs the subject's identity, that identity is not even read.
        let claims = if needs_identity {
            evaluation.read_claims(self.view, self.subject, self.now)
        } else {
            AccountClaims::of(None, self.now)
        };

        evaluation.needs.subject |= needs_identity;
        evaluation.needs.subject_handle |= mentions_handles && self.rules.bars_mention_handles();
        evaluation.degraded |= mentions_handles && claims.handle.lapsing;
        evaluation.degraded |= mentions_hosts && claims.pds.lapsing;
        AccountClaims { memberships: Some(self.memberships), ..claims }
    }

    /// Offers `best` the unexpired bars whose patterns match, or might.
    pub fn pattern_bars(
        &self,
        claims: &AccountClaims,
        best: &mut BestMatch<'a>,
        evaluation: &Evaluation,
    ) {
        for set in self.rules.sets() {
            best.search(&set.rules.bars, claims, |rule| {
                if rule.is_expired(self.now) {
                    return evaluation.skip_rule();
                }

                let matches = evaluation.try_patterns(rule, |pattern| pattern.bars(claims));
                evaluation.note_expiry(rule, matches, self.now);
                matches
            });
        }
    }

    /// Offers `best` the unexpired grants of the action whose patterns match, or might.
    pub fn pattern_grants(
        &self,
        claims: &AccountClaims,
        best: &mut BestMatch<'a>,
        evaluation: &Evaluation,
    ) {
        self.search_grants(GrantAge::Unexpired, claims, best, evaluation);
    }

    /// Offers `best` the expired grants of the action whose patterns match, or might.
    pub fn expired_pattern_grants(
        &self,
        claims: &AccountClaims,
        best: &mut BestMatch<'a>,
        evaluation: &Evaluation,
    ) {
        self.search_grants(GrantAge::Expired, claims, best, evaluation);
    }

    fn search_grants(
        &self,
        wanted_age: GrantAge,
        claims: &AccountClaims,
        best: &mut BestMatch<'a>,
        evaluation: &Evaluation,
    ) {
        for set in self.rules.sets() {
            best.search(&set.rules.grants, claims, |rule| {
                // Any admin can write grants of other actions. They cost an admin's check no work,
                // so that no number of them can unseat another admin.
                if self.action == Some(Action::Admin) && !self.grants_action(rule) {
                    return Truth::No;
                }
                let age =
                    if rule.is_expired(self.now) { GrantAge::Expired } else { GrantAge::Unexpired };
                if !self.grants_action(rule) || age != wanted_age {
                    return evaluation.skip_rule();
                }

                let admits = evaluation.try_patterns(rule, |pattern| pattern.admits(claims));
                let matches = admits.and(set.counts);
                evaluation.note_expiry(rule, matches, self.now);
                matches
            });
        }
    }

    fn grants_action(&self, rule: &Rule) -> bool {
        let RuleEffect::Grant(granted) = rule.effect else { return false };
        self.action.is_none_or(|action| granted.contains(action))
    }
}

/// The surest match so far. Ties go to the first path, so that answers are repeatable.
pub(super) struct BestMatch<'a> {
    rule: Option<&'a Rule>,
    /// `No` exactly when there is no rule.
    matches: Truth,
}

impl Default for BestMatch<'_> {
    fn default() -> Self {
        Self { rule: None, matches: Truth::No }
    }
}

impl<'a> BestMatch<'a> {
    /// Keeps `rule` if it is a better match than the rule that is kept now.
    fn offer(&mut self, rule: &'a Rule, matches: Truth) {
        let wins_tie = || self.rule.is_some_and(|best| rule.path < best.path);
        if matches > self.matches || (matches == self.matches && wins_tie()) {
            *self = Self { rule: Some(rule), matches };
        }
    }

    /// Offers each pattern rule of `index` that could match the claims.
    fn search(
        &mut self,
        index: &'a RuleIndex,
        claims: &AccountClaims,
        test: impl Fn(&Rule) -> Truth,
    ) {
        index.visit_candidates(claims, |rule| self.offer(rule, test(rule)));

        // With no current claim to look up in the index, any pattern might match.
        if !claims.handle.current
            && (index.mentions_handles() || index.mentions_hosts())
            && !self.is_certain()
            && let Some(rule) = index.patterns().find(|rule| test(rule) == Truth::Unknown)
        {
            self.offer(rule, Truth::Unknown);
        }
    }

    /// The best rule, which matches or might.
    pub fn rule(&self) -> Option<&'a Rule> {
        self.rule
    }

    pub fn is_certain(&self) -> bool {
        self.matches == Truth::Yes
    }

    /// The best rule, if it certainly matches.
    pub fn certain_rule(&self) -> Option<&'a Rule> {
        if self.is_certain() { self.rule } else { None }
    }
}
