//! Hold ids, actions, and the collections that speak of them.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::proto::{Did, DidOrHandle, RepoPath, SyntaxError, trim_pasted};

/// Declares a hold in its owner's repo.
pub const HOLD: &str = "io.atcr.hold";
/// Declares a hold that has a repo of its own.
pub const CAPTAIN: &str = "io.atcr.hold.captain";
/// Grants actions on a hold.
pub const CREW: &str = "io.atcr.hold.crew";
/// Bars accounts from a hold.
pub const BARRED: &str = "io.atcr.hold.crew.barred";
/// Binds a space to a hold. A binding is not a rule.
pub const BINDING: &str = "io.atcr.hold.space";

/// How the tree keys of the hold collections start.
pub const COLLECTION_PREFIXES: [&str; 5] = [
    "io.atcr.hold/",
    "io.atcr.hold.captain/",
    "io.atcr.hold.crew/",
    "io.atcr.hold.crew.barred/",
    "io.atcr.hold.space/",
];

/// Whether a record's path is in one of the hold collections.
pub fn is_hold_path(path: &str) -> bool {
    COLLECTION_PREFIXES.iter().any(|prefix| path.starts_with(prefix))
}

/// The name of a hold within its repo.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum HoldName {
    /// The repo's DID is itself the hold.
    Itself,
    /// `io.atcr.hold/<name>`.
    Named(RepoPath),
}

impl HoldName {
    /// The name as it is written in keys and cursors.
    pub fn key(&self) -> &str {
        match self {
            Self::Itself => "self",
            Self::Named(path) => path.as_str(),
        }
    }

    pub fn from_key(key: &str) -> Option<Self> {
        if key == "self" { Some(Self::Itself) } else { key.parse().ok().map(Self::Named) }
    }
}

/// How the URI of a space, or of a private record, starts.
pub const SPACE_SCHEME: &str = "at:space/";

/// The URI of a record. A private record is in a space whose authority is the record's own repo.
pub fn record_uri(repo: &Did, path: &RepoPath) -> String {
    let repo = repo.as_str();
    match path.space() {
        None => ["at://", repo, "/", path.as_str()].concat(),
        Some(space) => {
            [SPACE_SCHEME, repo, "/", space, "/", repo, "/", path.without_space()].concat()
        }
    }
}

/// The reverse of [`record_uri`], for a private record of `repo`.
pub fn private_path(repo: &Did, uri: &str) -> Option<RepoPath> {
    let rest = uri.strip_prefix(SPACE_SCHEME)?.strip_prefix(repo.as_str())?.strip_prefix('/')?;
    let (space, path) = rest.split_once(&format!("/{repo}/"))?;
    Some(path.parse::<RepoPath>().ok()?.in_space(&space.parse().ok()?))
}

/// The name of a hold as a person wrote it, before any handle is resolved.
pub struct UnresolvedHold {
    pub account: DidOrHandle,
    pub name: HoldName,
}

/// Reads the name of a hold as a person wrote it, where a handle may stand for the DID.
pub fn parse_typed_hold(text: &str) -> Option<UnresolvedHold> {
    let text = trim_pasted(text).trim_end_matches('/');
    let Some((scheme, rest)) = text.split_once("://") else {
        return Some(UnresolvedHold {
            account: DidOrHandle::Did(Did::from_typed(text).ok()?),
            name: HoldName::Itself,
        });
    };

    let (account, path) = rest.split_once('/')?;
    let account = Did::from_typed(account)
        .map(DidOrHandle::Did)
        .or_else(|_| trim_pasted(account).parse())
        .ok()?;
    let path = path.parse::<RepoPath>().ok()?;
    if path.collection() != HOLD || !scheme.eq_ignore_ascii_case("at") {
        return None;
    }
    Some(UnresolvedHold { account, name: HoldName::Named(path) })
}

/// A hold: `at://<DID>/io.atcr.hold/<name>`, or its own DID.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct HoldId {
    pub(crate) repo: Did,
    pub(crate) name: HoldName,
}

impl HoldId {
    /// The account whose repo speaks for the hold.
    pub fn repo(&self) -> &Did {
        &self.repo
    }
}

impl FromStr for HoldId {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        match parse_typed_hold(text) {
            Some(UnresolvedHold { account: DidOrHandle::Did(repo), name }) => {
                Ok(Self { repo, name })
            }
            _ => Err(SyntaxError::new(
                text,
                "a hold: give its DID, or at://<DID>/io.atcr.hold/<name>",
            )),
        }
    }
}

impl fmt::Display for HoldId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            HoldName::Itself => write!(f, "{}", self.repo),
            HoldName::Named(path) => write!(f, "at://{}/{path}", self.repo),
        }
    }
}

crate::proto::string_form!(HoldId);

/// What a subject wants to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
#[non_exhaustive]
pub enum Action {
    /// Pull blobs.
    Read,
    /// Push blobs.
    #[default]
    Write,
    /// Manage the crew.
    Admin,
}

impl FromStr for Action {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        ActionSet::ALL
            .iter()
            .find(|action| action.as_str().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| SyntaxError::new(text, "an action: read, write or admin"))
    }
}

impl Action {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

crate::proto::string_form!(Action);

/// A set of actions, with one bit for each [`Action`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ActionSet(u8);

impl ActionSet {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const READ_WRITE: Self = Self(1 | 2);
    pub const ADMIN: Self = Self(4);
    pub const ALL: Self = Self(1 | 2 | 4);

    pub fn contains(self, action: Action) -> bool {
        self.0 & (1 << action as u8) != 0
    }

    /// Whether this set has every action of `other`.
    pub fn covers(self, other: Self) -> bool {
        self.union(other) == self
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// The actions as a record's `permissions` names them.
    pub fn permissions(self) -> Vec<&'static str> {
        self.iter()
            .map(|action| ["blob:read", "blob:write", "crew:admin"][action as usize])
            .collect()
    }

    pub fn iter(self) -> impl Iterator<Item = Action> {
        [Action::Read, Action::Write, Action::Admin]
            .into_iter()
            .filter(move |action| self.contains(*action))
    }
}
