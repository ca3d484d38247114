//! atproto spaces, which are experimental: deciding for them, hosting the hold's own, and reading
//! private rules from one. `docs/spaces.md` names the revision that this follows.

pub mod authority;
pub mod format;
mod gate;
pub mod syncer;

pub use gate::Gate;

use crate::{hold::HoldError, query::QueryError, store::StoreError};

/// Refusals say nothing of the rules behind them, which may be private.
#[derive(Debug, thiserror::Error)]
pub enum SpaceError {
    #[error("this hold has no such space; its owner makes one with `muster space bind`")]
    NotFound,
    #[error("the space has been deleted")]
    Deleted,
    #[error("that takes an account with access to the space; ask its owner")]
    Account,
    #[error("this app may not read the space; send a client attestation, or ask its owner")]
    App,
    #[error("the space admits nobody just now; try again, or ask its owner")]
    Closed,
    #[error(
        "the space's hold cannot tell just now whether this account may write; try again, or ask its owner"
    )]
    Undecided,
    #[error("only the space's authority may ask")]
    NotTheAuthority,
    #[error("the space's authority has been taken down")]
    Takendown,
    #[error("the space's authority is inactive")]
    Deactivated,
    #[error("the delegation token is refused: {0}")]
    Delegation(String),
    #[error("the client attestation is refused: {0}")]
    Attestation(String),
    #[error("`notify.endpoint` did not echo the challenge; it must be public, over https")]
    Unconfirmed,
    #[error("`repoRev` is in the future; check the host's clock")]
    FutureRev,
    #[error(transparent)]
    Hold(#[from] HoldError),
}

impl From<QueryError> for SpaceError {
    fn from(error: QueryError) -> Self {
        Self::Hold(error.into())
    }
}

impl From<StoreError> for SpaceError {
    fn from(error: StoreError) -> Self {
        Self::Hold(error.into())
    }
}

pub type Result<T> = std::result::Result<T, SpaceError>;

/// Standing work goes on through what passes, and stops the process only for our own disk.
fn carry_on(error: StoreError) -> std::result::Result<(), StoreError> {
    match error {
        StoreError::Unavailable(_) | StoreError::Conflict => Ok(()),
        error => Err(error),
    }
}

/// Why an account's PDS cannot be read from as a space's, if that shows.
pub async fn lack_of_spaces(
    resolver: &crate::identity::Resolver,
    authority: &crate::proto::Did,
) -> Option<String> {
    let lacks_key = resolver.document(authority).await.is_ok_and(|document| document.kem.is_none());
    lacks_key.then(|| {
        format!("{authority} has no #atproto_kem key, so its PDS does not seem to have spaces")
    })
}
