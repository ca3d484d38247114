//! atproto spaces, which are experimental: deciding for them, hosting the hold's own, and reading
//! private rules from one. `docs/spaces.md` names the revision that this follows.
//!
//! Start reading at `gate`, which decides who may use a space. `authority` hosts the hold's own
//! spaces, `syncer` copies private rules from a space, and `format` has the formats that both use.

pub mod authority;
pub mod format;
mod gate;
pub mod syncer;

pub use gate::SpaceGate;

use crate::{
    hold::HoldError, identity::IdentityResolver, proto::Did, query::QueryError, store::StoreError,
};

/// Why a request about a space is refused. The text says nothing of the rules behind a refusal, which
/// may be private.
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

/// Lets background work go on after a failure that will pass. Only a failure of our own disk is kept,
/// and stops the process.
fn ignore_if_transient(error: StoreError) -> std::result::Result<(), StoreError> {
    match error {
        StoreError::Unavailable(_) | StoreError::Conflict => Ok(()),
        error => Err(error),
    }
}

/// Explains that an account's PDS has no spaces, if the account's DID document shows that.
pub async fn why_pds_lacks_spaces(resolver: &IdentityResolver, authority: &Did) -> Option<String> {
    let lacks_key = resolver.document(authority).await.is_ok_and(|document| document.kem.is_none());
    lacks_key.then(|| {
        format!("{authority} has no #atproto_kem key, so its PDS does not seem to have spaces")
    })
}
