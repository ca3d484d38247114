//! Telling whether the subject is in one group, once the groups that it names are worked out.

use std::cmp::Ordering;

use super::{GroupGraph, GroupNode, GroupVerdict, MembershipPass};
use crate::{
    acl::{
        HoldName, Reason, Truth,
        decide::{
            RuleVerdict,
            applicable::ApplicableRules,
            evaluation::{Evaluation, MAX_WORK},
            match_rules,
            matcher::RuleMatcher,
        },
        pattern::PatternTerm,
        record::Rule,
        reference::{GroupReference, Membership},
        section::SectionScope,
    },
    proto::{Did, ServiceUrl},
};

impl<'a> GroupVerdict<'a> {
    const UNKNOWN: Self = Self { membership: Membership::UNKNOWN, rule: None };

    /// The same answer whether a grant, a bar or an exception names the group.
    fn uniform(is_member: Truth, rule: Option<&'a Rule>) -> Self {
        Self { membership: Membership::uniform(is_member), rule }
    }
}

impl<'a> GroupGraph<'a> {
    /// Judges the group at `index`, and charges the work to the bars' budget or to the grants'.
    pub(super) fn judge(
        &mut self,
        index: usize,
        subject: &Did,
        pass: MembershipPass,
    ) -> GroupVerdict<'a> {
        let is_behind_bar = self.barring.contains(index);

        // The evaluation is taken out, because matching changes it while reading the graph.
        let mut evaluation = std::mem::take(&mut self.evaluation);
        evaluation.work.set(if is_behind_bar { self.bar_work } else { self.grant_work });
        let verdict = self.judge_group(&self.groups[index], subject, pass, &mut evaluation);

        if is_behind_bar {
            self.bar_work = evaluation.work.get();
        } else {
            self.grant_work = evaluation.work.get();
        }
        self.has_unchecked_bar |= self.bar_work > MAX_WORK;

        // The need for the subject's handle is put aside with this group's index. It is raised again
        // at the end of the decision, but only if this group turns out to matter.
        if std::mem::take(&mut evaluation.needs.subject_handle) {
            self.handle_dependent.insert(index);
        }
        self.evaluation = evaluation;
        verdict
    }

    /// Whether the subject is in one group, by the rules of that kind of group.
    ///
    /// A group that is not up to date counts as unknown. The `LastKnown` pass instead takes the group
    /// as it last was, so that nobody leaves a bar when a group goes silent. For the same reason that
    /// pass keeps the records which name the group by its owner's handle, once that handle has lapsed.
    fn judge_group(
        &self,
        group: &GroupNode<'a>,
        subject: &Did,
        pass: MembershipPass,
        evaluation: &mut Evaluation,
    ) -> GroupVerdict<'a> {
        let is_last_known = pass == MembershipPass::LastKnown;
        let is_usable = group.state.is_up_to_date() || (is_last_known && group.is_loaded);
        if !is_usable {
            return GroupVerdict::UNKNOWN;
        }

        let Some(mut rules) = group.rules else { return GroupVerdict::uniform(Truth::No, None) };
        if is_last_known && group.has_lapsed_handle {
            rules = rules.before_handle_lapsed();
        }

        let GroupReference { section, name } = group.reference;
        match section.scope {
            SectionScope::Holds if *subject == section.repo => {
                GroupVerdict::uniform(rules.hold_exists(), None)
            }
            SectionScope::Holds | SectionScope::Private => {
                self.judge_crew(name, &rules, subject, evaluation)
            }
            SectionScope::Lists | SectionScope::Follows => {
                let items = rules.sets().flat_map(|set| set.rules.grants.naming(subject));
                let item = items.min_by_key(|item| &item.path);
                GroupVerdict::uniform(item.is_some().into(), item)
            }
            SectionScope::TrustLists(_) => {
                let list = rules.declaration();
                let membership = self.judge_trust_list(list, subject, evaluation);
                GroupVerdict { membership, rule: list }
            }
        }
    }

    /// Whether the subject is another hold's captain, or has any grant there and no bar.
    fn judge_crew(
        &self,
        name: &HoldName,
        rules: &ApplicableRules<'a>,
        subject: &Did,
        evaluation: &mut Evaluation,
    ) -> GroupVerdict<'a> {
        if let Some(captain) = rules.declaration()
            && *name == HoldName::Itself
            && captain.member.as_ref() == Some(subject)
        {
            return GroupVerdict::uniform(Truth::Yes, Some(captain));
        }

        // If this group's patterns use up the work allowed, only the group becomes unknown. The hold
        // that is being checked is still decided by its other rules.
        let has_patterns = rules.has_patterns();
        if has_patterns && evaluation.is_over_budget() {
            return GroupVerdict::UNKNOWN;
        }
        let matcher = RuleMatcher {
            view: self.view,
            rules,
            subject,
            action: None,
            memberships: &|reference| self.membership(reference),
            now: self.now,
        };
        let RuleVerdict { reason, rule } = match_rules(&matcher, evaluation);
        if has_patterns && evaluation.is_over_budget() {
            return GroupVerdict::UNKNOWN;
        }

        let is_member = match reason {
            Reason::Member | Reason::Pattern => rules.hold_exists(),
            Reason::Uncertain => Truth::Unknown,
            _ => Truth::No,
        };
        GroupVerdict::uniform(is_member, rule)
    }

    /// Whether the subject's PDS is on a trust list.
    ///
    /// Anyone can name any PDS in their DID document. That unverified claim is enough for a bar to
    /// match (`excludes`). To match a grant (`admits`) or a bar's exception (`spares`), the PDS must
    /// have confirmed that it hosts the account.
    fn judge_trust_list(
        &self,
        list: Option<&Rule>,
        subject: &Did,
        evaluation: &mut Evaluation,
    ) -> Membership {
        let Some(hosts) = list.and_then(|list| list.patterns.first()) else {
            return Membership::UNKNOWN;
        };

        let pds = evaluation.read_claims(self.view, subject, self.now).pds;
        evaluation.needs.subject = true;
        evaluation.degraded |= pds.lapsing;

        let is_listed = |url: &ServiceUrl| {
            let position = hosts.plain.binary_search_by(|term| match term {
                PatternTerm::Pds(listed) => listed.cmp(url),
                _ => Ordering::Less,
            });
            Truth::from(position.is_ok())
        };
        let mut excludes = pds.claims(is_listed);
        if hosts.unreadable {
            excludes = excludes.or(Truth::Unknown);
        }
        Membership { admits: excludes.and(pds.verified), excludes, spares: pds.proves(is_listed) }
    }
}
