//! Patterns that name a group kept elsewhere, and whether an account is in such a group.

use std::fmt;

use super::{
    HoldId, HoldName, Truth,
    section::{LIST, RepoSection, SectionScope},
};
use crate::proto::{Did, RepoPath};

/// The name of a group: a hold's crew, a list, an account's follows or a trust list.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct GroupReference {
    /// The part of a repo that has the group's records.
    pub section: RepoSection,
    /// The group's name within that section. Every kind of group is filed as a hold is.
    pub name: HoldName,
}

impl GroupReference {
    /// Reads a `group:`, `follows:`, `list:` or `trust-list:` pattern.
    pub fn parse(text: &str) -> Option<Self> {
        if let Some(hold) = strip_label(text, "group:") {
            let HoldId { repo, name } = hold.parse().ok()?;
            return Some(Self::new(repo, SectionScope::Holds, name));
        }

        if let Some(did) = strip_label(text, "follows:") {
            return Some(Self::new(
                Did::from_typed(did).ok()?,
                SectionScope::Follows,
                HoldName::Itself,
            ));
        }

        if let Some(uri) = strip_label(text, "list:") {
            let (repo, path) = parse_record_uri(uri)?;
            let is_list = path.collection() == LIST;
            return is_list.then(|| Self::new(repo, SectionScope::Lists, HoldName::Named(path)));
        }

        let (repo, path) = parse_record_uri(strip_label(text, "trust-list:")?)?;
        let scope = SectionScope::of(&path);
        let is_trust_list = matches!(scope, SectionScope::TrustLists(_));
        is_trust_list.then(|| Self::new(repo, scope, HoldName::Named(path)))
    }

    fn new(repo: Did, scope: SectionScope, name: HoldName) -> Self {
        Self { section: RepoSection { repo, scope }, name }
    }

    /// The group as a pattern. Answers carry this text, so it takes one allocation and no formatting.
    pub fn text(&self) -> String {
        let RepoSection { repo, scope } = &self.section;
        let label = match scope {
            SectionScope::Holds | SectionScope::Private => "group:",
            SectionScope::Lists => "list:",
            SectionScope::Follows => "follows:",
            SectionScope::TrustLists(_) => "trust-list:",
        };

        match &self.name {
            HoldName::Itself => [label, repo.as_str()].concat(),
            HoldName::Named(path) => [label, "at://", repo.as_str(), "/", path.as_str()].concat(),
        }
    }
}

impl fmt::Display for GroupReference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text())
    }
}

/// Whether an account is in a group. Unknown facts count differently in each part of a rule, so
/// there is an answer for each part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Membership {
    /// The answer for a grant.
    pub admits: Truth,
    /// The answer for a bar, or for a grant's exception.
    pub excludes: Truth,
    /// The answer for a bar's exception.
    pub spares: Truth,
}

impl Membership {
    pub const UNKNOWN: Self = Self::uniform(Truth::Unknown);

    /// The same answer for every part of a rule.
    pub const fn uniform(truth: Truth) -> Self {
        Self { admits: truth, excludes: truth, spares: truth }
    }

    /// This membership when it is only the last that was known. It then admits nobody, and lifts no
    /// bar.
    pub fn outdated(self) -> Self {
        Self {
            admits: Truth::Unknown,
            excludes: self.excludes.max(Truth::Unknown),
            spares: self.spares.min(Truth::Unknown),
        }
    }
}

/// The trimmed text after a label such as `pds:`, which may be in any case.
pub(super) fn strip_label<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    let (head, rest) = text.split_at_checked(label.len())?;
    head.eq_ignore_ascii_case(label).then(|| rest.trim())
}

/// The repo and the path in `at://<DID>/<collection>/<key>`.
pub(super) fn parse_record_uri(uri: &str) -> Option<(Did, RepoPath)> {
    let (account, path) = strip_label(uri, "at://")?.trim_end_matches('/').split_once('/')?;
    Some((Did::from_typed(account).ok()?, path.parse().ok()?))
}
