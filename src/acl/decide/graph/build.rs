//! Finding the groups that a hold refers to, the state of each, and the cycles among them.

use smallvec::SmallVec;

use super::{
    GroupEdges, GroupGraph, GroupNode, GroupState, cycle_through, reachable, set::GroupSet,
};
use crate::{
    acl::{
        HoldId, RepoSection, SectionView, View,
        decide::{applicable::ApplicableRules, evaluation::Evaluation, missing::MissingInput},
        record::{GroupMention, RuleEffect},
        reference::{GroupReference, Membership},
        section::SectionScope,
    },
    proto::Timestamp,
};

const MAX_DEPTH: u8 = 8;
const MAX_GROUPS: usize = GroupSet::CAPACITY;
/// The most mentions of groups that are read in one hold.
const MAX_MENTIONS: usize = 4_000;

impl<'a> GroupGraph<'a> {
    /// The graph of a hold's groups. Until [`Self::with_member`], every membership is unknown.
    pub fn of_hold(view: &'a View, hold: &HoldId, now: Timestamp) -> Self {
        let repo_rules = view.repos.get(&hold.repo).and_then(|repo| repo.rules.as_deref());
        let rules = repo_rules.and_then(|repo_rules| {
            let mut unused = Evaluation::default();
            ApplicableRules::of(view, &hold.repo, &hold.name, repo_rules, now, &mut unused)
        });
        Self::around(view, &rules.unwrap_or(ApplicableRules::NONE), now)
    }

    /// The graph of the groups that `hold_rules` refer to.
    pub(in crate::acl::decide) fn around(
        view: &'a View,
        hold_rules: &ApplicableRules<'a>,
        now: Timestamp,
    ) -> Self {
        let mut graph = Self {
            groups: SmallVec::new(),
            view,
            now,
            evaluation: Evaluation::default(),
            barring: GroupSet::EMPTY,
            handle_dependent: GroupSet::EMPTY,
            grant_work: 0,
            bar_work: 0,
            has_unchecked_bar: false,
        };

        // The search is breadth first, with `groups` as its queue.
        let hold_edges = graph.add_named_groups(hold_rules, None);
        let mut index = 0;
        while let Some(group) = graph.groups.get(index) {
            if let Some(rules) = group.rules {
                graph.add_named_groups(&rules, Some(index));
            }
            index += 1;
        }

        let groups = &mut graph.groups[..];
        extend_reach(groups);
        mark_admitting(groups, hold_edges.admitting);
        mark_undecidable(groups);
        graph.barring = reachable(groups, hold_edges.barring);
        graph.has_unchecked_bar = has_bar_past_limits(groups, hold_edges);
        graph
    }

    /// Adds the groups that `rules` name. They are the rules of `parent`, or with `None` the hold's.
    fn add_named_groups(
        &mut self,
        rules: &ApplicableRules<'a>,
        parent: Option<usize>,
    ) -> GroupEdges {
        let depth = parent.map_or(1, |parent| self.groups[parent].depth + 1);
        let mut edges = GroupEdges::default();
        let mut is_cut_short = false;
        let mut mentions = 0;

        // Bars come first, so that they are the last to be left out.
        let bars = rules.sets().map(|set| &set.rules.bars);
        let grants = rules.sets().map(|set| &set.rules.grants);

        // The loops are nested, since one flattened iterator takes a tenth of a check's time.
        'mentions: for rule_index in bars.chain(grants).filter(|index| index.has_patterns()) {
            for rule in rule_index.rules_naming_groups() {
                let is_bar = rule.effect == RuleEffect::Bar;
                for GroupMention { reference, admits } in rule.named_groups() {
                    mentions += 1;
                    if mentions > MAX_MENTIONS {
                        // A cycle might go unseen among the mentions that are not read.
                        if let Some(parent) = parent {
                            self.groups[parent].state = GroupState::Tangled;
                        }
                        is_cut_short = true;
                        edges.has_omitted_bar |= is_bar;
                        break 'mentions;
                    }

                    // An expired rule's groups join the graph, but no edge leads to them.
                    let index = self.find_or_add(reference, parent, depth);
                    if rule.is_expired(self.now) {
                        continue;
                    }
                    let Some(index) = index else {
                        is_cut_short = true;
                        edges.has_omitted_bar |= is_bar;
                        continue;
                    };
                    self.evaluation.may_change_at(rule.expires);
                    edges.add(index, admits, is_bar);
                }
            }
        }

        if let Some(parent) = parent {
            let group = &mut self.groups[parent];
            group.edges = edges;
            group.is_cut_short = is_cut_short;
            group.reaches = edges.admitting | edges.opposing;
        }
        edges
    }

    /// The index of a group, or `None` if the group is new and the graph has no room for it.
    fn find_or_add(
        &mut self,
        reference: &'a GroupReference,
        parent: Option<usize>,
        depth: u8,
    ) -> Option<usize> {
        if let Some(index) = self.index_of(reference) {
            return Some(index);
        }
        if depth > MAX_DEPTH || self.groups.len() >= MAX_GROUPS {
            return None;
        }

        self.add_group(reference, parent, depth);
        Some(self.groups.len() - 1)
    }

    /// Reads a group from the view, and notes what the caller must fetch for it.
    fn add_group(&mut self, reference: &'a GroupReference, parent: Option<usize>, depth: u8) {
        let GroupReference { section, name } = reference;
        let now = self.now;
        let repo = self.view.section(section);

        let mut state = self.section_state(section, repo);
        match state {
            GroupState::Stale | GroupState::Unread => {
                self.need(section, MissingInput::Confirmation)
            }
            GroupState::Inactive => self.need(section, MissingInput::Status),
            _ => {}
        }
        if repo.is_some_and(|repo| now.since(repo.asked.get()).as_secs() > 0) {
            self.need(section, MissingInput::Mark);
        }

        let read_repo = repo.filter(|repo| repo.sync.read);
        let repo_rules = read_repo.and_then(|repo| repo.rules.as_deref());
        if read_repo.is_some() && repo_rules.is_none() {
            self.need(section, MissingInput::Rules);
            state = GroupState::Unread;
        }
        let rules = repo_rules.and_then(|all| {
            ApplicableRules::of(self.view, &section.repo, name, all, now, &mut self.evaluation)
        });

        // `needs.repo` would mean the hold's repo, so the need is restated for the group's repo.
        let mut has_lapsed_handle = false;
        if std::mem::take(&mut self.evaluation.needs.repo) {
            self.need(section, MissingInput::Identity);
            let identity = self.view.identities.get(&section.repo);
            has_lapsed_handle = identity.is_some_and(|owner| owner.handle_proof.has_lapsed(now));
        }

        let exists = group_exists(&section.scope, rules.as_ref());
        if state == GroupState::Current && !exists {
            state = GroupState::Missing;
        }

        self.groups.push(GroupNode {
            reference,
            parent,
            state,
            is_cut_short: false,
            may_admit: false,
            reading: Membership::UNKNOWN,
            rule: None,
            matched_through: None,
            depth,
            is_loaded: repo_rules.is_some(),
            rules: if exists { rules } else { None },
            has_lapsed_handle,
            edges: GroupEdges::default(),
            reaches: GroupSet::EMPTY,
        });
    }

    /// How current the section that holds a group is. Notes when the section will go stale.
    fn section_state(&mut self, section: &RepoSection, repo: Option<&SectionView>) -> GroupState {
        if repo.is_some_and(|repo| repo.sync.over.is_some()) {
            return GroupState::OverLimit;
        }
        if self.view.inactive.contains_key(&section.repo) {
            return GroupState::Inactive;
        }
        let Some(repo) = repo.filter(|repo| repo.sync.read) else { return GroupState::Unread };

        let now = self.now;
        let confirmed = self.view.confirmation(&section.repo, &section.scope, &repo.sync, now);
        let max_staleness = self.view.settings.max_staleness();
        self.evaluation.degraded |= confirmed.doubtful;

        let stale_at = confirmed.at + max_staleness;
        if stale_at >= now {
            self.evaluation.may_change_at(Some(stale_at));
        }
        if now.since(confirmed.at) > max_staleness {
            GroupState::Stale
        } else {
            GroupState::Current
        }
    }

    fn need(&mut self, section: &RepoSection, input: MissingInput) {
        self.evaluation.needs.add(section.clone(), input);
    }
}

impl GroupEdges {
    fn add(&mut self, index: usize, admits: bool, is_bar: bool) {
        if admits {
            self.admitting.insert(index);
        } else {
            self.opposing.insert(index);
        }
        if is_bar {
            self.barring.insert(index);
        }
    }
}

/// Whether a repo has the group, given the records that are filed under the group's name.
fn group_exists(scope: &SectionScope, rules: Option<&ApplicableRules>) -> bool {
    match scope {
        SectionScope::Holds | SectionScope::Private => rules.is_some(),
        SectionScope::Follows => true,
        SectionScope::Lists | SectionScope::TrustLists(_) => {
            rules.and_then(ApplicableRules::declaration).is_some()
        }
    }
}

/// Extends each group's `reaches` from its direct edges to all paths, by Warshall's algorithm.
fn extend_reach(groups: &mut [GroupNode]) {
    for middle in 0..groups.len() {
        let onward = groups[middle].reaches;
        for group in groups.iter_mut() {
            if group.reaches.contains(middle) {
                group.reaches |= onward;
            }
        }
    }
}

/// Sets `may_admit` on the groups that the hold grants to, and on all that their grants lead to.
fn mark_admitting(groups: &mut [GroupNode], granted_by_hold: GroupSet) {
    // Each round goes one step further, and no path has more steps than there are groups.
    let mut admitting = granted_by_hold;
    for _ in 0..groups.len() {
        for index in admitting.iter() {
            admitting |= groups[index].edges.admitting;
        }
    }

    for (index, group) in groups.iter_mut().enumerate() {
        group.may_admit = admitting.contains(index);
    }
}

/// Marks the groups on a cycle through a bar or an exception, and those with a bar past the limits.
fn mark_undecidable(groups: &mut [GroupNode]) {
    for index in 0..groups.len() {
        let cycle = cycle_through(groups, index);
        if cycle.iter().any(|member| groups[member].edges.opposing.overlaps(cycle)) {
            groups[index].state = GroupState::Tangled;
        } else if groups[index].state == GroupState::Current
            && has_bar_past_limits(groups, groups[index].edges)
        {
            groups[index].state = GroupState::OverLimit;
        }
    }
}

/// Whether a bar among `edges` leads to a group that the graph had no room for.
///
/// Anyone whom a hold names can fill the hold's graph, so a full graph must not pass for an outage.
fn has_bar_past_limits(groups: &[GroupNode], edges: GroupEdges) -> bool {
    edges.has_omitted_bar
        || reachable(groups, edges.barring).iter().any(|index| groups[index].is_cut_short)
}
