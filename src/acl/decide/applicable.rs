//! Choosing, from all the rules of a repo, the sets that apply to one hold.

use super::evaluation::Evaluation;
use crate::{
    acl::{
        HoldId, HoldName, SectionRules, SectionView, Truth, View, index::RuleIndex, record::Rule,
        rules::RuleSet,
    },
    proto::{Did, Timestamp},
};

/// One set of rules that applies to a hold.
#[derive(Clone, Copy)]
pub(super) struct ApplicableSet<'a> {
    pub rules: &'a RuleSet,
    /// Whether the set's grants count. Grants that name the hold by a handle count only while that
    /// handle is verified.
    pub counts: Truth,
}

/// The three rule sets that can apply to a hold: the hold's own, the set for every hold of its repo,
/// and the set that names the hold by the repo's handle.
#[derive(Clone, Copy)]
pub(super) struct ApplicableRules<'a> {
    sets: [Option<ApplicableSet<'a>>; 3],
}

impl<'a> ApplicableRules<'a> {
    pub const NONE: Self = Self { sets: [None; 3] };

    /// The rules of a hold that certainly exists. Notes when the repo's rules are only on disk.
    pub fn of_known_hold(
        view: &View,
        hold: &HoldId,
        repo: &'a SectionView,
        now: Timestamp,
        evaluation: &mut Evaluation,
    ) -> Option<Self> {
        evaluation.needs.rules = repo.rules.is_none();
        let repo_rules = repo.rules.as_deref()?;
        Self::of(view, &hold.repo, &hold.name, repo_rules, now, evaluation)
            .filter(|rules| rules.hold_exists() == Truth::Yes)
    }

    /// The rules of the hold `name` in `repo`, or `None` if that hold certainly does not exist.
    pub fn of(
        view: &View,
        repo: &Did,
        name: &HoldName,
        repo_rules: &'a SectionRules,
        now: Timestamp,
        evaluation: &mut Evaluation,
    ) -> Option<Self> {
        let hold = repo_rules.hold(name)?;

        let mut by_handle = None;
        if !hold.by_handle.is_empty() {
            evaluation.needs.repo = true;
            let claim = evaluation.read_claims(view, repo, now).handle;
            if let Some(rules) = claim.value.and_then(|handle| hold.by_handle.get(handle)) {
                by_handle = Some(ApplicableSet { rules, counts: claim.verified });
                evaluation.degraded |= claim.lapsing;
            }
        }

        let own = ApplicableSet { rules: &hold.own, counts: Truth::Yes };
        let every_hold = ApplicableSet { rules: repo_rules.every_hold(), counts: Truth::Yes };
        let applicable = Self { sets: [Some(own), Some(every_hold), by_handle] };
        (applicable.hold_exists() != Truth::No).then_some(applicable)
    }

    /// Whether a record that counts declares or names the hold.
    pub fn hold_exists(&self) -> Truth {
        let [own, _, by_handle] = self.sets;
        let has_own_records = own.is_some_and(|own| !own.rules.is_empty());
        Truth::from(has_own_records).or(by_handle.map_or(Truth::No, |set| set.counts))
    }

    /// These rules as they counted while the repo's handle was still verified.
    pub fn before_handle_lapsed(mut self) -> Self {
        if let [_, _, Some(by_handle)] = &mut self.sets {
            by_handle.counts = Truth::Yes;
        }
        self
    }

    /// The record that declares the hold, if there is such a record.
    pub fn declaration(&self) -> Option<&'a Rule> {
        let [own, _, _] = self.sets;
        own?.rules.declaration.as_deref()
    }

    /// The sets that have rules, and that count or might.
    pub fn sets(&self) -> impl Iterator<Item = ApplicableSet<'a>> {
        let sets = self.sets.iter().flatten().copied();
        sets.filter(|set| set.counts != Truth::No && !set.rules.is_empty())
    }

    fn indexes(&self) -> impl Iterator<Item = &'a RuleIndex> {
        self.sets().flat_map(|set| [&set.rules.grants, &set.rules.bars])
    }

    pub fn has_patterns(&self) -> bool {
        self.indexes().any(RuleIndex::has_patterns)
    }

    pub fn mentions_handles(&self) -> bool {
        self.indexes().any(RuleIndex::mentions_handles)
    }

    pub fn bars_mention_handles(&self) -> bool {
        self.sets().any(|set| set.rules.bars.mentions_handles())
    }

    pub fn mentions_hosts(&self) -> bool {
        self.indexes().any(RuleIndex::mentions_hosts)
    }

    pub fn mentions_handles_or_hosts(&self) -> bool {
        self.indexes().any(|index| index.mentions_handles() || index.mentions_hosts())
    }
}
