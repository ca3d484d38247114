//! Which of the log's facts bear on a hold or a subject, through groups too.

use super::{Result, hold_snapshot::HoldSnapshot, moment::LogMoment};
use crate::{
    acl::{
        GroupReference, HoldId, RepoSection,
        fact::{Fact, RecordBatch},
        is_hold_path,
        record::Rule,
    },
    proto::{Did, Timestamp},
    store::{LogEntry, ViewAt},
};

/// The hold and the subject that a caller has narrowed a query to. Either may be absent.
#[derive(Clone, Debug, Default)]
pub struct HoldSubjectFilter {
    pub hold: Option<HoldId>,
    pub subject: Option<Did>,
}

/// Tells which facts bear on a filter's hold and subject, at one position of the log. It knows the
/// memberships that the hold refers to there.
#[derive(Clone, Default)]
pub struct FactFilter {
    pub filter: HoldSubjectFilter,
    groups: Vec<ReferencedGroup>,
}

/// A membership that the filter's hold refers to.
#[derive(Clone)]
struct ReferencedGroup {
    reference: GroupReference,
    /// The patterns that lead from the hold to the group.
    path: Vec<String>,
}

impl FactFilter {
    pub fn new(filter: HoldSubjectFilter, past: &ViewAt, time: Timestamp) -> Result<Self> {
        let mut groups = Vec::new();
        if let Some(hold) = &filter.hold {
            let snapshot = HoldSnapshot::new(&LogMoment::historical(past.clone(), time), hold)?;
            let graph = snapshot.group_graph();
            for (index, group) in graph.groups.iter().enumerate() {
                let reference = group.reference.clone();
                groups.push(ReferencedGroup { reference, path: graph.path_to(index) });
            }
        }
        Ok(Self { filter, groups })
    }

    /// Moves on past `entry`, which `past` ends with, since the entry may change the hold's groups.
    pub fn follow(&mut self, past: &ViewAt, entry: &LogEntry) -> Result<()> {
        let could_change_groups = match &entry.fact {
            Fact::Records(RecordBatch { scope, .. }) | Fact::Sync { scope, .. } => scope.is_holds(),
            Fact::Identity { .. } => true,
            _ => false,
        };
        let Some(repo) = entry.fact.account() else { return Ok(()) };
        if !could_change_groups || self.filter.hold.is_none() || !self.has_repo(repo) {
            return Ok(());
        }

        if !self.groups.is_empty() || !past.referring_paths(repo)?.is_empty() {
            *self = Self::new(self.filter.clone(), past, entry.time)?;
        }
        Ok(())
    }

    fn group_sections(&self) -> impl Iterator<Item = &RepoSection> {
        self.groups.iter().map(|group| &group.reference.section)
    }

    /// Whether the hold's answers could rest on this account's repo.
    pub(super) fn has_repo(&self, did: &Did) -> bool {
        self.filter.hold.as_ref().is_none_or(|hold| hold.repo == *did)
            || self.group_sections().any(|section| section.repo == *did)
    }

    /// Whether the hold's answers could rest on this section.
    pub(super) fn has_section(&self, section: &RepoSection) -> bool {
        let is_own = |hold: &HoldId| hold.repo == section.repo && section.scope.is_holds();
        self.filter.hold.as_ref().is_none_or(is_own)
            || self.group_sections().any(|other| other == section)
    }

    /// Whether `hold` is the filter's hold, or one of its groups.
    pub(super) fn has_hold(&self, hold: &HoldId) -> bool {
        let is_that_hold = |group: &ReferencedGroup| {
            group.reference.section == RepoSection::holds(&hold.repo)
                && group.reference.name == hold.name
        };
        self.filter.hold.as_ref().is_none_or(|wanted| wanted == hold)
            || self.groups.iter().any(is_that_hold)
    }

    /// The patterns that lead from the hold to a rule of `repo`. There are none to the hold's own
    /// rules, and the result is `None` if the rule does not bear on the hold.
    pub(super) fn path_to_rule(&self, repo: &Did, rule: &Rule) -> Option<&[String]> {
        let is_own = |hold: &HoldId| {
            hold.repo == *repo && is_hold_path(rule.path.as_str()) && rule.place.covers(&hold.name)
        };
        if self.filter.hold.as_ref().is_none_or(is_own) {
            return Some(&[]);
        }

        let group = self.groups.iter().find(|group| group.reference.includes(repo, rule))?;
        Some(&group.path)
    }

    /// Whether a rule of `repo` could bear on the hold and the subject.
    pub fn includes_rule(&self, repo: &Did, rule: &Rule) -> bool {
        let subject = self.filter.subject.as_ref();
        self.path_to_rule(repo, rule).is_some()
            && subject.is_none_or(|did| rule.member.as_ref() == Some(did) || rule.is_general())
    }

    /// The accounts whose facts matter: the hold's, the subject, and the owner of each group.
    pub fn accounts(&self) -> impl Iterator<Item = &Did> {
        let owners = self.group_sections().map(|section| &section.repo);
        self.filter.hold.iter().map(|hold| &hold.repo).chain(&self.filter.subject).chain(owners)
    }

    /// The repo whose expiries matter, if there is just one such repo.
    pub(super) fn only_expiring_repo(&self) -> Option<Did> {
        let repo = &self.filter.hold.as_ref()?.repo;
        let mut hold_sections = self.group_sections().filter(|section| section.scope.is_holds());
        hold_sections.all(|section| section.repo == *repo).then(|| repo.clone())
    }
}
