//! Why a repo cannot be read or confirmed, and what to do about it.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

pub use super::sync::SyncFailure;
use super::{
    RepoSection,
    fact::SectionScope,
    sync::{RepoLimit, RepoSync},
};
use crate::proto::Did;

/// What is wrong, and how to put it right, in words for people.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RepoAdvice {
    pub cause: &'static str,
    pub fix: &'static str,
}

/// A repo that cannot be read or confirmed, as the API shows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RepoProblem {
    pub repo: Did,
    #[serde(default, skip_serializing_if = "SectionScope::is_holds")]
    pub scope: SectionScope,
    /// This is absent for a repo that is only past a limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<SyncFailure>,
    pub cause: Cow<'static, str>,
    pub fix: Cow<'static, str>,
}

impl RepoProblem {
    /// The problem of a section, if it is past a limit or is failing.
    pub fn of(section: &RepoSection, sync: &RepoSync) -> Option<Self> {
        let advice = sync.over.map(RepoLimit::advice).or(sync.failure.map(SyncFailure::advice))?;
        let RepoSection { repo, scope } = section.clone();
        Some(Self {
            repo,
            scope,
            failure: sync.failure,
            cause: advice.cause.into(),
            fix: advice.fix.into(),
        })
    }
}

impl RepoLimit {
    fn advice(self) -> RepoAdvice {
        match self {
            Self::Rules => RepoAdvice {
                cause: "it has more records than --max-rules allows",
                fix: "its owner should delete some; or raise the limit",
            },
            Self::RepoSize => RepoAdvice {
                cause: "it is larger than --max-repo-size allows",
                fix: "its owner should keep the hold in a smaller repo; or raise the limit",
            },
            Self::DailyBytes => RepoAdvice {
                cause: "it has changed more today than --daily-limit allows",
                fix: "wait until midnight UTC, raise the limit, or name the repo with --track",
            },
            Self::DiskBudget => RepoAdvice {
                cause: "the repos that --track does not name have used up --disk-budget",
                fix: "raise the budget, or name the repo with --track",
            },
        }
    }
}

impl SyncFailure {
    /// Whether a server that knows has said that the repo is gone. An unbroken stream keeps a repo
    /// from going stale only while its PDS is silent.
    pub fn ends_grace(self) -> bool {
        matches!(self, Self::NoAccount | Self::NotFound | Self::Inactive)
    }

    pub fn advice(self) -> RepoAdvice {
        match self {
            Self::DirectoryUnreachable => RepoAdvice {
                cause: "its DID document cannot be fetched, so its current PDS is not known",
                fix: "check that the PLC directory, or the host of the did:web, can be reached",
            },
            Self::NoAccount => RepoAdvice {
                cause: "its DID document is gone, or names no PDS or no signing key",
                fix: "check the DID; its owner must publish a document with a PDS and a key",
            },
            Self::PdsUnreachable => RepoAdvice {
                cause: "its PDS does not answer, or answers with an error",
                fix: "its owner should check that the PDS in the DID document is up",
            },
            Self::PrivateAddress => RepoAdvice {
                cause: "its PDS is at a private address, or does not use https",
                fix: "its owner should name a public https PDS; for development, pass --allow-private-network",
            },
            Self::RateLimited => RepoAdvice {
                cause: "its PDS asks for fewer requests",
                fix: "wait, or ask the operator of the PDS to raise its rate limit",
            },
            Self::NotFound => RepoAdvice {
                cause: "the PDS in its DID document says that it has no such repo",
                fix: "its owner should import the repo there, or name the right PDS in the DID document",
            },
            Self::Inactive => RepoAdvice {
                cause: "its PDS says that the account is not active",
                fix: "its owner should activate the account at the PDS in the DID document",
            },
            Self::Refused => RepoAdvice {
                cause: "its PDS refuses to serve the repo",
                fix: "its owner should use a PDS that serves com.atproto.sync.getRepo to anyone",
            },
            Self::BadSignature => RepoAdvice {
                cause: "its latest commit is not signed by a key of the account",
                fix: "its owner should write any record, so that the PDS signs with the current key",
            },
            Self::BadArchive => RepoAdvice {
                cause: "its PDS serves an archive that is damaged or incomplete",
                fix: "its owner should have the PDS repair the repo, or import it again",
            },
            Self::FutureRevision => RepoAdvice {
                cause: "its latest commit has a revision in the future",
                fix: "check the clocks of this machine and of its PDS",
            },
            Self::OlderRevision => RepoAdvice {
                cause: "its PDS serves an older commit than the newest one known",
                fix: "its owner should check the crew and bars there, and then write any record",
            },
        }
    }
}
