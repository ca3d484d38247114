//! Whom the true rules allow. This is the simulator's own model of a decision.

use std::ops::RangeInclusive;

use super::{
    BARRED, CREW, FOLLOW, OWNERS, SimulatedWorld, TrueMember, TrueVersion, account::TrueIdentity,
};
use crate::proto::Timestamp;

/// The versions of one owner's repo that a view may have had.
pub struct PossibleVersions {
    pub hold_records: RangeInclusive<usize>,
    pub follows: RangeInclusive<usize>,
}

impl PossibleVersions {
    /// The same versions for both sections of the repo.
    pub fn of_both(versions: RangeInclusive<usize>) -> Self {
        Self { hold_records: versions.clone(), follows: versions }
    }
}

/// The question of whether one subject may have been admitted, given what a view may have had.
struct AccessTrial<'a> {
    world: &'a SimulatedWorld,
    possible: &'a [PossibleVersions; OWNERS],
    subject: usize,
    /// With no identity, only rules that need none can match.
    identity: Option<TrueIdentity>,
    /// A bar on a group may have been uncertain.
    degraded: bool,
}

impl AccessTrial<'_> {
    /// Whether `test` is true of some of the owner's `versions`, or of all if not `hopeful`.
    fn test_versions(
        &self,
        owner: usize,
        versions: &RangeInclusive<usize>,
        hopeful: bool,
        test: impl Fn(&TrueVersion) -> bool,
    ) -> bool {
        let mut versions = self.world.accounts[owner].versions[versions.clone()].iter();
        if hopeful { versions.any(test) } else { versions.all(test) }
    }

    /// Whether the owner's hold admits the subject: in some possible version if `hopeful`, or else in
    /// all. `above` has the owners whose groups led here, which ends cycles.
    fn admits(&self, owner: usize, hopeful: bool, above: &[usize]) -> bool {
        if owner == self.subject {
            return true;
        }

        let path = [above, &[owner]].concat();
        self.test_versions(owner, &self.possible[owner].hold_records, hopeful, |version| {
            version.any_rule(CREW, |who| self.matches(who, true, hopeful, &path))
                && !version.any_rule(BARRED, |who| self.matches(who, false, hopeful, &path))
        })
    }

    /// Whether a grant or a bar that names `who` applies to the subject.
    fn matches(&self, who: TrueMember, is_grant: bool, hopeful: bool, path: &[usize]) -> bool {
        // To hope for an allow is to hope that a bar does not match.
        let hopes_for_match = hopeful == is_grant;
        match (who, self.identity) {
            (TrueMember::Account(account), _) => account == self.subject,
            (TrueMember::Group(_) | TrueMember::Follows(_), _) if self.degraded && !is_grant => {
                false
            }
            (TrueMember::Group(other), _) => {
                !path.contains(&other) && self.admits(other, hopes_for_match, path)
            }
            (TrueMember::Follows(other), _) => self.test_versions(
                other,
                &self.possible[other].follows,
                hopes_for_match,
                |version| version.any_rule(FOLLOW, |who| who == TrueMember::Account(self.subject)),
            ),
            (TrueMember::Domain(domain), Some(identity)) => {
                domain == identity.domain && (identity.verified || !is_grant)
            }
            (TrueMember::Host(host), Some(identity)) => host == identity.host,
            (TrueMember::Everyone, _) => true,
            (_, None) => false,
        }
    }
}

impl SimulatedWorld {
    /// Whether an account is active now. A relay's takedown counts only for a node that hears it.
    pub fn is_active(&self, account: usize, hears_relay: bool) -> bool {
        let account = &self.accounts[account];
        account.repo.inactive.is_none()
            && !account.is_tombstoned
            && !(hears_relay && account.taken_down_by_relay)
    }

    /// Whether the owner's rules lead to an inactive account's group, whose members are unknown.
    pub fn leans_on_inactive(&self, owner: usize, hears_relay: bool, above: &[usize]) -> bool {
        self.accounts[owner].versions.last().unwrap().any_rule("", |who| match who {
            TrueMember::Group(other) | TrueMember::Follows(other)
                if !self.is_active(other, hears_relay) =>
            {
                true
            }
            TrueMember::Group(other) if !above.contains(&other) => {
                self.leans_on_inactive(other, hears_relay, &[above, &[other]].concat())
            }
            _ => false,
        })
    }

    /// Whether the subject may write to the owner's hold now.
    pub fn allowed(&self, owner: usize, subject: usize, hears_relay: bool) -> bool {
        let possible = &std::array::from_fn(|owner| {
            let latest = self.accounts[owner].versions.len() - 1;
            PossibleVersions::of_both(latest..=latest)
        });
        let identity = Some(self.accounts[subject].identity());
        let trial = AccessTrial { world: self, possible, subject, identity, degraded: false };

        let are_active = self.is_active(owner, hears_relay) && self.is_active(subject, hears_relay);
        owner == subject || (are_active && trial.admits(owner, true, &[]))
    }

    /// Whether some `possible` versions allow the subject, with an identity that it has had since
    /// `time`. A grant by DID stands while a bar's match is unknown, if the answer is `degraded`.
    pub fn allowed_since(
        &self,
        owner: usize,
        possible: &[PossibleVersions; OWNERS],
        subject: usize,
        time: Timestamp,
        degraded: bool,
    ) -> bool {
        let admits_as = |identity| {
            AccessTrial { world: self, possible, subject, identity, degraded }.admits(
                owner,
                true,
                &[],
            )
        };
        let identities = &self.accounts[subject].identities;
        let first = identities.iter().rposition(|identity| identity.since < time).unwrap_or(0);
        identities[first..].iter().any(|identity| admits_as(Some(*identity)))
            || (degraded && admits_as(None))
    }
}
