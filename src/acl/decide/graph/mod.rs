//! The groups that a hold refers to, directly or through other holds, and who is in each.
//!
//! A group is another hold's crew, a list, an account's follows or a trust list. Which groups there
//! are, and which lie on a cycle, does not depend on the subject. So each group is worked out once
//! for a decision, and in any order the result is the same.
//!
//! Start with the types in this file. Then `build` finds the groups, `settle` works out which of them
//! have the subject, by asking `judge` about each, and `conclude` reports to the decision.

mod build;
mod conclude;
mod judge;
mod path;
mod set;
mod settle;

use serde::Serialize;
use smallvec::SmallVec;

pub(super) use self::conclude::GroupUse;
pub use self::path::{GroupPath, Step};
use self::set::GroupSet;
use super::{applicable::ApplicableRules, evaluation::Evaluation};
use crate::{
    acl::{
        Truth, View,
        record::{GroupMention, Rule, RuleEffect},
        reference::{GroupReference, Membership},
    },
    proto::Timestamp,
};

/// The graph of the groups that one hold refers to. A group is known by its index in `groups`.
pub struct GroupGraph<'a> {
    /// The groups, with the nearest to the hold first.
    pub groups: SmallVec<[GroupNode<'a>; 4]>,
    view: &'a View,
    now: Timestamp,
    /// What has been learnt from all of the groups. `conclude` passes on the part that matters.
    evaluation: Evaluation,
    /// The groups that the hold's own bars lead to.
    barring: GroupSet,
    /// The groups whose answer for the subject depends on the subject's handle.
    handle_dependent: GroupSet,
    /// Matching work spent on groups that only grants lead to.
    grant_work: usize,
    /// Matching work spent on groups that a bar leads to. It is counted apart, so that grants cannot
    /// use it up.
    bar_work: usize,
    /// Whether muster's own limits have left one of the hold's bars untold.
    has_unchecked_bar: bool,
}

/// One group in the graph, and whether the subject is in that group.
pub struct GroupNode<'a> {
    pub reference: &'a GroupReference,
    /// The group that names this group first, or `None` if the hold itself does.
    pub parent: Option<usize>,
    pub state: GroupState,
    /// Whether this group names a group that is past the graph's limits, and so has unknown members.
    pub is_cut_short: bool,
    /// Whether some path from the hold to this group leads only through grants.
    pub may_admit: bool,
    /// Whether the subject is a member.
    pub reading: Membership,
    /// The record that the subject's membership rests on.
    pub rule: Option<&'a Rule>,
    /// The group through which that record matched.
    matched_through: Option<usize>,
    /// The number of steps from the hold to this group.
    depth: u8,
    /// Whether the group's section has been read whole, and its rules are in memory.
    is_loaded: bool,
    /// The group's records, if the group exists.
    rules: Option<ApplicableRules<'a>>,
    /// Whether some of the group's grants name it by a handle whose proof has lapsed.
    has_lapsed_handle: bool,
    edges: GroupEdges,
    /// The groups that this group leads to, through any number of unexpired rules.
    reaches: GroupSet,
}

/// Whether a group's records can be relied on, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum GroupState {
    Current,
    /// The group's repo has no such hold, list or record.
    Missing,
    Unread,
    Stale,
    Inactive,
    OverLimit,
    /// The group lies on a cycle through a bar or an exception.
    Tangled,
}

impl GroupState {
    /// Whether the group's records, or the lack of any, can be taken as true now.
    fn is_up_to_date(self) -> bool {
        matches!(self, Self::Current | Self::Missing)
    }
}

/// The groups that the unexpired rules of one hold name directly.
#[derive(Clone, Copy, Default)]
struct GroupEdges {
    /// The groups named by a grant, outside its exceptions.
    admitting: GroupSet,
    /// The groups named in a bar or in an exception.
    opposing: GroupSet,
    /// The groups named in a bar.
    barring: GroupSet,
    /// Whether a bar names a group that is past the graph's limits.
    has_omitted_bar: bool,
}

/// Whether the subject is in one group, and the record that says so.
#[derive(Clone, Copy)]
struct GroupVerdict<'a> {
    membership: Membership,
    rule: Option<&'a Rule>,
}

/// The moment for which memberships are worked out.
#[derive(Clone, Copy, PartialEq, Eq)]
enum MembershipPass {
    /// As last known: outdated records and lapsed proofs are taken to hold.
    LastKnown,
    /// As far as the present is known.
    Present,
}

impl<'a> GroupGraph<'a> {
    /// The index of a group, unless the group is not in the graph.
    pub fn index_of(&self, reference: &GroupReference) -> Option<usize> {
        self.groups.iter().position(|group| {
            std::ptr::eq(group.reference, reference) || group.reference == reference
        })
    }

    /// The group at `index`, and all the groups that its unexpired rules lead to.
    pub fn reachable_from(&self, index: usize) -> impl Iterator<Item = &GroupNode<'a>> {
        self.groups[index].reaches.with(index).iter().map(|index| &self.groups[index])
    }

    /// The patterns that lead from the hold to the group at `index`, ending with that group's own.
    pub fn path_to(&self, index: usize) -> Vec<String> {
        let upward = std::iter::successors(Some(index), |index| self.groups[*index].parent);
        let mut path = Vec::from_iter(upward.map(|index| self.groups[index].reference.to_string()));
        path.reverse();
        path
    }

    /// Whether the subject is in a group. That is unknown for a group that is not in the graph.
    pub fn membership(&self, reference: &GroupReference) -> Membership {
        self.index_of(reference).map_or(Membership::UNKNOWN, |index| self.groups[index].reading)
    }

    /// The group that made a rule match, or that left the match unknown.
    fn group_behind(&self, rule: &Rule, matches: Truth) -> Option<usize> {
        rule.named_groups().find_map(|GroupMention { reference, admits }| {
            let index = self.index_of(reference)?;
            let membership = self.groups[index].reading;
            let group_matches = match rule.effect {
                RuleEffect::Bar if rule.has_plain_entry_for(reference) => membership.excludes,
                RuleEffect::Bar => !membership.spares,
                _ if admits => membership.admits,
                // An exception cannot make a grant match. It can only leave the match unknown.
                _ => membership.excludes.min(Truth::Unknown),
            };
            (group_matches == matches && matches != Truth::No).then_some(index)
        })
    }
}

/// The groups in `start`, and all the groups that they lead to.
fn reachable(groups: &[GroupNode], start: GroupSet) -> GroupSet {
    let mut reached = start;
    for index in start.iter() {
        reached |= groups[index].reaches;
    }
    reached
}

/// The groups that both lead to the group at `index` and are led to by it. Empty if it is on no cycle.
fn cycle_through(groups: &[GroupNode], index: usize) -> GroupSet {
    let mut cycle = GroupSet::EMPTY;
    for other in groups[index].reaches.iter() {
        if groups[other].reaches.contains(index) {
            cycle.insert(other);
        }
    }
    cycle
}
