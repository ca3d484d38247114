//! Asking a PDS for a repo's latest commit, by whichever method that PDS has.

use atrium_api::com::atproto::sync::get_latest_commit;
use serde::Deserialize;

use super::{IdentityResolver, ReportedStatus};
use crate::{
    net::{HttpError, http::SMALL_BYTES},
    proto::{Cid, Did, ServiceUrl, Tid},
};

/// What a PDS says, unsigned, of a repo's latest commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LatestCommit {
    pub rev: Tid,
    /// Only `getLatestCommit` gives this.
    pub cid: Option<Cid>,
}

/// What came of asking a PDS for a repo's latest commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RepoReport {
    Latest(LatestCommit),
    /// The PDS has no method that names a revision, so only reading the repo can tell.
    Unsupported,
    Inactive,
    NotFound,
}

/// The answer to `getLatestCommit`. It is read loosely, so that an odd `cid` does not hide the
/// revision.
#[derive(Deserialize)]
struct LatestCommitOutput {
    cid: String,
    rev: String,
}

impl RepoReport {
    /// The report that an error amounts to, unless the error is a failure of the PDS.
    fn of_error(error: HttpError) -> Result<Self, HttpError> {
        if error.is_inactive_repo() {
            return Ok(Self::Inactive);
        }
        if error.xrpc_name() == "RepoNotFound" {
            return Ok(Self::NotFound);
        }
        // A server that lacks a method may also answer with its home page.
        if error.is_refusal() || matches!(error, HttpError::Malformed(_)) {
            return Ok(Self::Unsupported);
        }
        Err(error)
    }
}

impl IdentityResolver {
    /// Asks `getLatestCommit`, and if the PDS lacks that, as an ATCR hold does, `getRepoStatus`.
    pub async fn repo_report(&self, pds: &ServiceUrl, did: &Did) -> Result<RepoReport, HttpError> {
        let report = match self.latest_commit(pds, did).await {
            Ok(latest) => RepoReport::Latest(latest),
            Err(error) => RepoReport::of_error(error)?,
        };
        if report != RepoReport::Unsupported {
            return Ok(report);
        }

        let repo = match self.repo_status(pds, did).await {
            Ok(repo) => repo,
            Err(error) => return RepoReport::of_error(error),
        };
        Ok(match (repo.status, repo.rev) {
            (ReportedStatus::Active, Some(rev)) => {
                RepoReport::Latest(LatestCommit { rev, cid: None })
            }
            (ReportedStatus::Active, None) => RepoReport::Unsupported,
            (ReportedStatus::Inactive(_), _) => RepoReport::Inactive,
            (ReportedStatus::NotFound, _) => RepoReport::NotFound,
        })
    }

    async fn latest_commit(&self, pds: &ServiceUrl, did: &Did) -> Result<LatestCommit, HttpError> {
        let url = pds.xrpc(get_latest_commit::NSID, &[("did", did.as_str())]);
        let output: LatestCommitOutput = self.http.json(&url, SMALL_BYTES).await?;
        let rev = output.rev.parse().map_err(|_| HttpError::Malformed("revision".into()))?;
        // Some bases take quadratic time to read, and no commit's CID is this long.
        let cid = if output.cid.len() < 100 { output.cid.parse().ok() } else { None };
        Ok(LatestCommit { rev, cid })
    }
}
