//! Reporting to a decision which groups its answer rests on, and what must be fetched for them.

use smallvec::SmallVec;

use super::{GroupGraph, GroupState, cycle_through, path::GroupPath, reachable, set::GroupSet};
use crate::acl::{
    Reason, RepoSection, Truth,
    decide::{RuleVerdict, evaluation::Evaluation, missing::MissingInput},
    record::{GroupMention, Rule},
};

/// How a decision went through groups.
#[derive(Default)]
pub(in crate::acl::decide) struct GroupUse<'a> {
    /// The groups that lead from the deciding rule to the subject.
    pub path: GroupPath<'a>,
    /// The sections of the groups in which a missed commit could change the answer.
    pub sections: SmallVec<[&'a RepoSection; 4]>,
}

impl<'a> GroupGraph<'a> {
    /// Passes on to the hold's `evaluation` what the graph learnt, and gives the verdict that stands.
    pub(in crate::acl::decide) fn conclude(
        &mut self,
        mut verdict: RuleVerdict<'a>,
        evaluation: &mut Evaluation,
        used: &mut GroupUse<'a>,
    ) -> RuleVerdict<'a> {
        if self.has_unchecked_bar && verdict.reason.allows() {
            verdict = RuleVerdict::OVER_LIMIT;
        }

        let on_path = self.trace_path(verdict, &mut used.path);
        let deciding = self.deciding_groups(verdict, on_path);
        for index in deciding.iter() {
            let group = &self.groups[index];
            if matches!(
                group.state,
                GroupState::Current | GroupState::Missing | GroupState::Tangled
            ) {
                used.sections.push(&group.reference.section);
            }
        }

        // A check waits only for what could change its answer.
        let mut inputs = std::mem::take(&mut self.evaluation.needs.others);
        inputs.retain(|(section, input)| {
            matches!(input, MissingInput::Rules | MissingInput::Mark)
                || deciding.iter().any(|index| self.groups[index].reference.section == *section)
        });
        evaluation.needs.others = inputs;
        evaluation.needs.subject |= self.evaluation.needs.subject;
        evaluation.needs.subject_handle |= self.handle_dependent.overlaps(deciding);

        evaluation.may_change_at(self.evaluation.until());
        evaluation.degraded |= self.evaluation.degraded;
        verdict
    }

    /// Fills `path` with the groups from the verdict's rule to the subject, and gives them as a set.
    fn trace_path(&self, verdict: RuleVerdict, path: &mut GroupPath<'a>) -> GroupSet {
        let matches = if verdict.reason == Reason::Uncertain { Truth::Unknown } else { Truth::Yes };
        let mut next = verdict.rule.and_then(|rule| self.group_behind(rule, matches));

        let mut visited = GroupSet::EMPTY;
        while let Some(index) = next
            && !visited.contains(index)
        {
            let group = &self.groups[index];
            visited.insert(index);
            path.push(group.reference, group.rule);
            next = group.matched_through;
        }
        visited
    }

    /// The groups in which a change could change the answer.
    fn deciding_groups(&self, verdict: RuleVerdict, on_path: GroupSet) -> GroupSet {
        if verdict.reason == Reason::Barred {
            return self.barring;
        }
        if !verdict.reason.allows() {
            return GroupSet::all(self.groups.len());
        }

        // An allow needs each step of its path, and needs no bar or exception on the way to match.
        let mut opposing = self.exceptions_of(verdict.rule);
        for index in on_path.iter() {
            let group = &self.groups[index];
            opposing |= group.edges.barring | self.exceptions_of(group.rule);
            if !cycle_through(&self.groups, index).is_empty() {
                // On a cycle, the recorded path may not be the path that admits the subject.
                opposing.insert(index);
            }
        }
        self.barring | on_path | reachable(&self.groups, opposing)
    }

    /// The groups that a grant makes exceptions of.
    fn exceptions_of(&self, rule: Option<&Rule>) -> GroupSet {
        let mut exceptions = GroupSet::EMPTY;
        for GroupMention { reference, admits } in rule.into_iter().flat_map(Rule::named_groups) {
            if !admits && let Some(index) = self.index_of(reference) {
                exceptions.insert(index);
            }
        }
        exceptions
    }
}
