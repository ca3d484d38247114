//! What can go wrong when a repo is read or compared, and which failure the log shows for each.

use std::time::Duration;

use crate::{
    acl::failure::SyncFailure,
    ingest::{reconcile::ReconcileError, spool::SpoolError},
    net::HttpError,
    proto::{commit::CommitError, mst::TreeError},
    store::StoreError,
};

/// Why a read of a repo, or a comparison with its PDS, failed.
#[derive(Debug, thiserror::Error)]
pub enum RepoSyncError {
    #[error("the look-up of its account is still waiting for a turn")]
    NoTurn,
    #[error("its key or its PDS changed meanwhile")]
    Superseded,
    #[error("its DID document cannot be had")]
    Unresolved,
    #[error("its DID document is gone, or names no PDS or no key")]
    NoAccount,
    #[error("its PDS asks us to wait")]
    Paused(Duration),
    #[error("its PDS has no such repo")]
    NotFound,
    #[error("its PDS says that the account is not active")]
    Inactive,
    #[error("its PDS has an older revision than one that we have seen")]
    Older,
    #[error(transparent)]
    Http(HttpError),
    #[error(transparent)]
    Spool(SpoolError),
    #[error(transparent)]
    Commit(#[from] CommitError),
    #[error(transparent)]
    Tree(#[from] TreeError),
    #[error("it has too many rules")]
    TooManyRules,
    /// A failure of our own store, and so no fault of the repo.
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl RepoSyncError {
    /// The failure to log. `None` for an error that is no fault of the repo or of its servers.
    pub fn failure(&self) -> Option<SyncFailure> {
        Some(match self {
            Self::NoTurn | Self::Superseded | Self::TooManyRules | Self::Store(_) => return None,
            Self::Spool(SpoolError::Disk(_)) => return None,
            Self::Unresolved => SyncFailure::DirectoryUnreachable,
            Self::NoAccount => SyncFailure::NoAccount,
            Self::Paused(_) | Self::Http(HttpError::Throttled) => SyncFailure::RateLimited,
            Self::NotFound => SyncFailure::NotFound,
            Self::Inactive => SyncFailure::Inactive,
            Self::Older => SyncFailure::OlderRevision,
            Self::Http(HttpError::Refused(_)) => SyncFailure::PrivateAddress,
            Self::Http(error) if error.is_refusal() => SyncFailure::Refused,
            Self::Http(_) => SyncFailure::PdsUnreachable,
            Self::Commit(CommitError::Signature) => SyncFailure::BadSignature,
            Self::Commit(CommitError::Future(_)) => SyncFailure::FutureRevision,
            Self::Spool(_) | Self::Commit(_) | Self::Tree(_) => SyncFailure::BadArchive,
        })
    }
}

impl From<HttpError> for RepoSyncError {
    fn from(error: HttpError) -> Self {
        if error.is_inactive_repo() {
            Self::Inactive
        } else if error.xrpc_name() == "RepoNotFound" {
            Self::NotFound
        } else {
            Self::Http(error)
        }
    }
}

impl From<SpoolError> for RepoSyncError {
    fn from(error: SpoolError) -> Self {
        match error {
            SpoolError::Http(error) => error.into(),
            other => Self::Spool(other),
        }
    }
}

impl From<ReconcileError> for RepoSyncError {
    fn from(error: ReconcileError) -> Self {
        match error {
            ReconcileError::Tree(error) => Self::Tree(error),
            ReconcileError::Store(error) => Self::Store(error),
            ReconcileError::TooManyRules => Self::TooManyRules,
        }
    }
}
