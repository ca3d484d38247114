//! The parts of a repo that are indexed. Each is followed, limited and confirmed by itself, so that
//! naming an account's lists or follows cannot harm its holds.

use std::{fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{COLLECTION_PREFIXES, is_hold_path};
use crate::proto::{Did, RepoPath, SyntaxError, string_form};

pub const LIST: &str = "app.bsky.graph.list";
pub const LIST_ITEM: &str = "app.bsky.graph.listitem";
pub const FOLLOW: &str = "app.bsky.graph.follow";
pub const TRUST_LIST: &str = "io.atcr.hold.trustList";

/// A set of a repo's collections that are followed together.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum SectionScope {
    /// The hold collections.
    #[default]
    Holds,
    /// The private records among [`Self::Holds`]. Only a sync state has this scope.
    Private,
    /// Bluesky lists, and their items.
    Lists,
    /// Bluesky follows.
    Follows,
    /// Any other collection, whose records are read as trust lists.
    TrustLists(Arc<str>),
}

impl SectionScope {
    /// The scope that a record belongs to.
    pub fn of(path: &RepoPath) -> Self {
        match path.collection() {
            _ if is_hold_path(path.as_str()) => Self::Holds,
            LIST | LIST_ITEM => Self::Lists,
            FOLLOW => Self::Follows,
            other => Self::TrustLists(other.into()),
        }
    }

    pub fn is_holds(&self) -> bool {
        *self == Self::Holds
    }

    /// Whether the record at `path` belongs to this scope.
    pub fn covers(&self, path: &str) -> bool {
        let collection = path.split_once('/').map_or("", |(collection, _)| collection);
        match self {
            Self::Holds => is_hold_path(path),
            Self::Private => false,
            Self::Lists => [LIST, LIST_ITEM].contains(&collection),
            Self::Follows => collection == FOLLOW,
            Self::TrustLists(name) => collection == &**name,
        }
    }

    /// How the tree keys of this scope's collections start.
    pub fn prefixes(&self) -> Vec<String> {
        match self {
            Self::Holds => COLLECTION_PREFIXES.map(String::from).into(),
            Self::Private => Vec::new(),
            Self::Lists => vec![format!("{LIST}/"), format!("{LIST_ITEM}/")],
            Self::Follows => vec![format!("{FOLLOW}/")],
            Self::TrustLists(name) => vec![format!("{name}/")],
        }
    }

    pub fn as_str(&self) -> &str {
        match self {
            Self::Holds => "holds",
            Self::Private => "private",
            Self::Lists => "lists",
            Self::Follows => "follows",
            Self::TrustLists(name) => name,
        }
    }
}

impl FromStr for SectionScope {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        for scope in [Self::Holds, Self::Private, Self::Lists, Self::Follows] {
            if scope.as_str() == text {
                return Ok(scope);
            }
        }

        // Any other scope is named by a collection that is in none of the scopes above.
        let sample_path = format!("{text}/-").parse::<RepoPath>();
        match sample_path.map(|path| Self::of(&path)) {
            Ok(scope) if scope.as_str() == text => Ok(scope),
            _ => Err(SyntaxError::new(text, "a scope")),
        }
    }
}

impl fmt::Display for SectionScope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

string_form!(SectionScope);

/// The part of one repo that is in one scope.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RepoSection {
    pub repo: Did,
    pub scope: SectionScope,
}

impl RepoSection {
    /// A repo's hold collections.
    pub fn holds(repo: &Did) -> Self {
        Self { repo: repo.clone(), scope: SectionScope::Holds }
    }

    /// A repo's private hold records.
    pub fn private(repo: &Did) -> Self {
        Self { repo: repo.clone(), scope: SectionScope::Private }
    }
}

impl fmt::Display for RepoSection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.scope {
            SectionScope::Holds => self.repo.fmt(f),
            scope => write!(f, "the {scope} of {}", self.repo),
        }
    }
}
