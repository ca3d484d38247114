//! Which of the log's facts bear on a hold or a subject, through groups too.

use super::{Result, excerpt::Excerpt, moment::Moment};
use crate::{
    acl::{
        HoldId, Reference, Section,
        fact::{Fact, Records},
        is_hold_path,
        record::Rule,
    },
    proto::{Did, Timestamp},
    store::{Entry, Past},
};

#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub hold: Option<HoldId>,
    pub subject: Option<Did>,
}

/// A filter, with the memberships that its hold refers to at one position.
#[derive(Clone, Default)]
pub struct Reach {
    pub filter: Filter,
    /// Each with the patterns that lead to it.
    groups: Vec<(Reference, Vec<String>)>,
}

impl Reach {
    pub fn new(filter: Filter, past: &Past, time: Timestamp) -> Result<Self> {
        let mut groups = Vec::new();
        if let Some(hold) = &filter.hold {
            let excerpt = Excerpt::new(&Moment::then(past.clone(), time), hold)?;
            let web = excerpt.web();
            groups.extend(
                web.groups.iter().enumerate().map(|(n, it)| (it.reference.clone(), web.path_to(n))),
            );
        }
        Ok(Self { filter, groups })
    }

    /// Takes in the entry that `past` ends with.
    pub fn follow(&mut self, past: &Past, Entry { fact, time, .. }: &Entry) -> Result<()> {
        let could_matter = match fact {
            Fact::Records(Records { scope, .. }) | Fact::Sync { scope, .. } => scope.is_holds(),
            Fact::Identity { .. } => true,
            _ => false,
        };
        if let Some(repo) = fact
            .account()
            .filter(|did| could_matter && self.filter.hold.is_some() && self.has_repo(did))
            && !(self.groups.is_empty() && past.referring_paths(repo)?.is_empty())
        {
            *self = Self::new(self.filter.clone(), past, *time)?;
        }
        Ok(())
    }

    /// Whether the hold's answers could rest on that account's repo.
    pub fn has_repo(&self, did: &Did) -> bool {
        self.filter.hold.as_ref().is_none_or(|hold| hold.repo == *did)
            || self.groups.iter().any(|(group, _)| group.section.repo == *did)
    }

    pub fn has_section(&self, section: &Section) -> bool {
        self.filter
            .hold
            .as_ref()
            .is_none_or(|hold| hold.repo == section.repo && section.scope.is_holds())
            || self.groups.iter().any(|(group, _)| group.section == *section)
    }

    /// The way from the hold to a rule of `repo`, which is empty for its own.
    pub(super) fn way_to(&self, repo: &Did, rule: &Rule) -> Option<&[String]> {
        let is_own = |hold: &HoldId| {
            hold.repo == *repo && is_hold_path(rule.path.as_str()) && rule.place.covers(&hold.name)
        };
        if self.filter.hold.as_ref().is_none_or(is_own) {
            return Some(&[]);
        }
        self.groups.iter().find(|(group, _)| group.includes(repo, rule)).map(|(_, way)| &way[..])
    }

    /// Whether a rule of `repo` could bear on the hold and the subject.
    pub fn takes(&self, repo: &Did, rule: &Rule) -> bool {
        let subject = self.filter.subject.as_ref();
        self.way_to(repo, rule).is_some()
            && subject.is_none_or(|did| rule.member.as_ref() == Some(did) || rule.is_general())
    }

    pub fn accounts(&self) -> impl Iterator<Item = &Did> {
        let groups = self.groups.iter().map(|(group, _)| &group.section.repo);
        self.filter.hold.iter().map(|hold| &hold.repo).chain(&self.filter.subject).chain(groups)
    }

    /// The one repo whose expiries matter, if there is just one.
    pub(super) fn expiring(&self) -> Option<Did> {
        let repo = &self.filter.hold.as_ref()?.repo;
        let mut holds =
            self.groups.iter().map(|(group, _)| &group.section).filter(|it| it.scope.is_holds());
        holds.all(|it| it.repo == *repo).then(|| repo.clone())
    }

    /// Whether the hold, or a group of it, is this one.
    pub(super) fn has_hold(&self, hold: &HoldId) -> bool {
        self.filter.hold.as_ref().is_none_or(|wanted| wanted == hold)
            || self
                .groups
                .iter()
                .any(|(it, _)| it.section == Section::holds(&hold.repo) && it.name == hold.name)
    }
}
