//! Patterns that name a membership kept elsewhere, and the records that make one up.

use std::fmt;

use super::{
    Actions, HoldId, HoldName, Truth,
    pattern::{MAX_ENTRIES, Pattern, Term, strip_label},
    record::{Effect, Place, Rule},
    section::{LIST, Scope, Section},
};
use crate::proto::{
    Did, RepoPath,
    data::{Ipld, Object},
    tidy,
};

/// A hold's crew, a list, an account's follows or a trust list. The last three are filed as holds
/// are, each under its `name` in its own section.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Reference {
    pub section: Section,
    pub name: HoldName,
}

fn record_of(uri: &str) -> Option<(Did, RepoPath)> {
    let (account, path) = strip_label(uri, "at://")?.trim_end_matches('/').split_once('/')?;
    Some((Did::from_typed(account).ok()?, path.parse().ok()?))
}

impl Reference {
    pub fn parse(text: &str) -> Option<Self> {
        let of = |repo, scope, name| Some(Self { section: Section { repo, scope }, name });
        if let Some(hold) = strip_label(text, "group:") {
            let HoldId { repo, name } = hold.parse().ok()?;
            return of(repo, Scope::Holds, name);
        }
        if let Some(did) = strip_label(text, "follows:") {
            return of(Did::from_typed(did).ok()?, Scope::Follows, HoldName::Itself);
        }
        let is_list = strip_label(text, "list:").is_some();
        let (repo, path) =
            record_of(strip_label(text, if is_list { "list:" } else { "trust-list:" })?)?;
        let scope = Scope::of(&path);
        let fits =
            if is_list { path.collection() == LIST } else { matches!(scope, Scope::TrustLists(_)) };
        of(repo, scope, HoldName::Named(path)).filter(|_| fits)
    }

    /// Whether a record of `repo` is a part of it.
    pub fn includes(&self, repo: &Did, rule: &Rule) -> bool {
        let Section { repo: ours, scope } = &self.section;
        ours == repo && scope.covers(rule.path.as_str()) && rule.place.covers(&self.name)
    }
}

impl Reference {
    /// As a pattern. Answers carry this, so it takes one allocation and no formatting.
    pub fn text(&self) -> String {
        let Section { repo, scope } = &self.section;
        let label = match scope {
            Scope::Holds | Scope::Private => "group:",
            Scope::Lists => "list:",
            Scope::Follows => "follows:",
            Scope::TrustLists(_) => "trust-list:",
        };
        match &self.name {
            HoldName::Itself => [label, repo.as_str()].concat(),
            HoldName::Named(path) => [label, "at://", repo.as_str(), "/", path.as_str()].concat(),
        }
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text())
    }
}

/// Whether an account is a member, as each place in a rule must take it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reading {
    /// In a grant.
    pub admits: Truth,
    /// In a bar, or in a grant's exception.
    pub excludes: Truth,
    /// In a bar's exception.
    pub spares: Truth,
}

impl Reading {
    pub const UNKNOWN: Self = Self::plain(Truth::Unknown);

    pub const fn plain(truth: Truth) -> Self {
        Self { admits: truth, excludes: truth, spares: truth }
    }

    /// When this is only the last that was known: it admits nobody, and lifts no bar.
    pub fn outdated(self) -> Self {
        Self {
            admits: Truth::Unknown,
            excludes: self.excludes.max(Truth::Unknown),
            spares: self.spares.min(Truth::Unknown),
        }
    }
}

/// Reads a record outside the hold collections. One that says nothing clear stays void.
pub(super) fn read_membership(repo: &Did, fields: Option<&Object>, rule: &mut Rule) {
    let field = |name: &str| fields?.get(name);
    let own_name = Place::Hold(HoldName::Named(rule.path.clone()));
    let place = match Scope::of(&rule.path) {
        Scope::TrustLists(_) => {
            (rule.place, rule.effect) = (own_name, Effect::Declare { public: false });
            rule.patterns = Box::new([hosts(field("pds"))]);
            return;
        }
        _ if rule.path.collection() == LIST => {
            return (rule.place, rule.effect) = (own_name, Effect::Declare { public: false });
        }
        Scope::Lists => {
            let list = field("list").and_then(text).and_then(record_of);
            list.filter(|(curator, _)| curator == repo).map(|(_, path)| HoldName::Named(path))
        }
        _ => Some(HoldName::Itself),
    };
    let subject = field("subject").and_then(text).and_then(|did| Did::from_typed(did).ok());
    if let (Some(name), Some(subject)) = (place, subject) {
        (rule.place, rule.effect, rule.member) =
            (Place::Hold(name), Effect::Grant(Actions::NONE), Some(subject));
    }
}

fn text(value: &Ipld) -> Option<&str> {
    if let Ipld::String(text) = value { Some(tidy(text)) } else { None }
}

/// A trust list's entries, sorted so that a look-up takes no longer for there being many.
fn hosts(field: Option<&Ipld>) -> Pattern {
    let Some(Ipld::List(items)) = field else {
        return Pattern { unreadable: true, ..Pattern::default() };
    };
    let items =
        Vec::from_iter(items.iter().filter(|item| **item != Ipld::Null && text(item) != Some("")));
    let mut urls =
        Vec::from_iter(items.iter().take(MAX_ENTRIES).filter_map(|item| Term::host(text(item)?)));
    urls.sort_unstable();
    let unreadable = urls.len() < items.len();
    Pattern { plain: urls.into_iter().map(Term::Pds).collect(), unreadable, ..Pattern::default() }
}
