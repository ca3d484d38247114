//! Working out the subject's membership of every group, from the innermost groups outwards.

use smallvec::SmallVec;

use super::{
    GroupGraph, GroupNode, GroupState, GroupVerdict, MembershipPass, cycle_through, set::GroupSet,
};
use crate::{
    acl::{
        Truth, decide::applicable::ApplicableRules, record::Rule, reference::Membership,
        section::SectionScope,
    },
    proto::Did,
};

/// Groups that are worked out together: the groups of one cycle, or one group that is on no cycle.
#[derive(Clone, Copy)]
struct GroupComponent {
    members: GroupSet,
    is_cycle: bool,
    /// Whether the cycle passes through a bar or an exception.
    is_tangled: bool,
}

impl GroupComponent {
    /// A membership as the component's own rules may see it, while the component is worked out.
    ///
    /// On a cycle through a bar, only what the cycle's grants say can be gone by. That is enough to
    /// keep the cycle's members under a bar on the cycle, whoever closed the cycle.
    fn seen_from_within(self, membership: Membership) -> Membership {
        if self.is_tangled {
            Membership { admits: membership.admits, ..Membership::UNKNOWN }
        } else {
            membership
        }
    }
}

/// What the last-known pass found for one group, kept in case the present is unknown.
struct LastKnownMembership<'a> {
    index: usize,
    membership: Membership,
    rule: Option<&'a Rule>,
    matched_through: Option<usize>,
}

impl<'a> GroupGraph<'a> {
    /// Works out the subject's memberships: first as last known, and then as they are known now.
    pub fn with_member(mut self, subject: &Did) -> Self {
        let has_outdated_group = self.groups.iter().any(|group| !group.state.is_up_to_date());
        let has_lapsed_proof = self.rests_on_lapsed_proof(subject);
        self.evaluation.degraded |= has_outdated_group;

        self.evaluation.trusts_lapsed_proofs = true;
        self.settle(subject, MembershipPass::LastKnown);

        // If nothing is outdated, what was last known is also the present.
        if has_outdated_group || has_lapsed_proof {
            self.evaluation.trusts_lapsed_proofs = false;
            self.grant_work = 0;
            self.bar_work = 0;
            self.settle(subject, MembershipPass::Present);
        }
        self
    }

    /// Whether a group reads a lapsed proof, of its own repo's handle or of the subject's claims.
    fn rests_on_lapsed_proof(&self, subject: &Did) -> bool {
        if self.groups.iter().any(|group| group.has_lapsed_handle) {
            return true;
        }
        self.groups.iter().any(GroupNode::reads_subject_claims)
            && self.view.identities.get(subject).is_some_and(|known| known.has_lapsed(self.now))
    }

    /// Sets the subject's membership of every group.
    fn settle(&mut self, subject: &Did, pass: MembershipPass) {
        let mut settled = GroupSet::EMPTY;
        for index in self.innermost_first() {
            let cycle = cycle_through(&self.groups, index);
            if cycle.is_empty() && pass == MembershipPass::LastKnown {
                let verdict = self.judge(index, subject, pass);
                self.record(index, verdict);
                continue;
            }

            let component = GroupComponent {
                members: cycle.with(index).without(settled),
                is_cycle: !cycle.is_empty(),
                is_tangled: !cycle.is_empty() && self.groups[index].state == GroupState::Tangled,
            };
            settled |= component.members;
            self.settle_component(component, subject, pass);
        }
    }

    /// The groups' indexes, with each group after the groups that it leads to.
    fn innermost_first(&self) -> SmallVec<[usize; 8]> {
        // A group reaches more groups than any group that it reaches, unless the two share a cycle.
        let mut order = SmallVec::<[usize; 8]>::from_iter((0..self.groups.len()).rev());
        order.sort_unstable_by_key(|&index| self.groups[index].reaches.with(index).len());
        order
    }

    fn settle_component(&mut self, component: GroupComponent, subject: &Did, pass: MembershipPass) {
        // Memberships start at "no" and only rise, so that a cycle admits nobody by itself.
        let mut last_known = SmallVec::<[_; 2]>::new();
        for index in component.members.iter() {
            let group = &mut self.groups[index];
            last_known.push(LastKnownMembership {
                index,
                membership: group.reading,
                rule: group.rule,
                matched_through: group.matched_through,
            });
            group.reading = component.seen_from_within(Membership::uniform(Truth::No));
        }

        // A cycle is judged again until no membership on it rises.
        let mut has_risen = true;
        while has_risen {
            has_risen = false;
            for index in component.members.iter() {
                let GroupVerdict { membership, rule } = self.judge(index, subject, pass);
                if !component.is_cycle || membership.admits > self.groups[index].reading.admits {
                    let membership = component.seen_from_within(membership);
                    self.record(index, GroupVerdict { membership, rule });
                    has_risen = component.is_cycle;
                }
            }
        }

        // Rules outside a tangled cycle go by what the cycle's grants say, even in a bar.
        if component.is_tangled {
            for index in component.members.iter() {
                let group = &mut self.groups[index];
                group.reading = Membership::uniform(group.reading.admits);
            }
        }

        if pass == MembershipPass::Present {
            for known in last_known {
                self.fall_back_on(known);
            }
        }
    }

    /// Where the present is unknown, keeps enough of what was last known that no bar is lifted.
    fn fall_back_on(&mut self, known: LastKnownMembership<'a>) {
        let group = &mut self.groups[known.index];
        if group.reading != Membership::UNKNOWN {
            return;
        }

        group.reading = known.membership.outdated();
        if known.membership.excludes == Truth::Yes {
            group.rule = known.rule;
            group.matched_through = known.matched_through;
        }
    }

    /// Stores a group's verdict, with the inner group that the verdict rests on.
    fn record(&mut self, index: usize, GroupVerdict { membership, rule }: GroupVerdict<'a>) {
        let matched_through = rule.and_then(|rule| self.group_behind(rule, membership.admits));

        let group = &mut self.groups[index];
        group.reading = membership;
        group.rule = rule;
        group.matched_through = matched_through;
    }
}

impl GroupNode<'_> {
    /// Whether membership of this group can depend on the subject's handle or PDS.
    fn reads_subject_claims(&self) -> bool {
        matches!(self.reference.section.scope, SectionScope::TrustLists(_))
            || self.rules.as_ref().is_some_and(ApplicableRules::mentions_handles_or_hosts)
    }
}
