//! The error of every call to a hold.

use crate::{
    acl::{Action, Reason},
    proto::mst::TreeError,
    query::QueryError,
    store::StoreError,
    ucan::UcanError,
};

/// Why a hold refused a call, or could not carry it out.
#[derive(Debug, thiserror::Error)]
pub enum HoldError {
    /// The credential is absent or refused.
    #[error("{0}")]
    Unauthenticated(String),
    #[error("this account may not {1} here: {0}")]
    Denied(Reason, Action),
    #[error("only a member of this hold may make a key, and this account is not one: {0}")]
    NotAdmitted(Reason),
    #[error("this API key is read-only; use one that may write")]
    ReadOnlyKey,
    /// The chain of delegations is valid, but does not cover the request.
    #[error("{0}")]
    NotDelegated(String),
    /// The upload's bytes do not have the digest that the client gave.
    #[error("{0}")]
    InvalidDigest(String),
    #[error(
        "you have no open upload with that id; it may have ended or been swept, so begin again"
    )]
    InvalidUploadId,
    /// The list of parts does not match the parts that were received.
    #[error("{0}")]
    MissingParts(String),
    /// A limit on size was passed.
    #[error("{0}")]
    TooLarge(String),
    /// A limit on count or rate was passed.
    #[error("{0}")]
    TooMany(String),
    /// The client sent something that the store will not take.
    #[error("{0}")]
    Rejected(String),
    /// The request or a setting is wrong.
    #[error("{0}")]
    Invalid(String),
    /// The repo is not as the write expected.
    #[error("{0}")]
    Swap(String),
    #[error("only the hold's owner may {0}")]
    OwnerOnly(String),
    #[error("this hold lets nobody sign on; ask its owner to add you")]
    RegistrationDisabled,
    #[error("there is no such record")]
    NoRecord,
    #[error("there is no such blob")]
    NoBlob,
    #[error(
        "the hold's disk is full; its operator must free some space, and then the call can be made again"
    )]
    DiskFull,
    #[error("cannot check the token's key just now: {0}; try again")]
    KeyUnavailable(String),
    #[error("the blob store failed: {0}")]
    Storage(String),
    #[error(transparent)]
    Query(#[from] QueryError),
}

impl HoldError {
    /// Asks a caller who sent no credential for one.
    pub fn anonymous() -> Self {
        Self::Unauthenticated(
            "send a service token, an API key or a UCAN invocation as `Authorization: Bearer <token>`".into(),
        )
    }
}

impl From<TreeError> for HoldError {
    fn from(error: TreeError) -> Self {
        match error {
            // Only record keys that were chosen to crowd one node can make the tree malformed.
            TreeError::Malformed(what) => {
                Self::Invalid(format!("that would leave {what}; choose other keys"))
            }
            _ => Self::Storage(error.to_string()),
        }
    }
}

impl From<StoreError> for HoldError {
    fn from(error: StoreError) -> Self {
        Self::Query(error.into())
    }
}

impl From<std::io::Error> for HoldError {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded => Self::DiskFull,
            _ => Self::Storage(error.to_string()),
        }
    }
}

impl From<UcanError> for HoldError {
    fn from(error: UcanError) -> Self {
        match error {
            UcanError::InvalidCommand { .. } | UcanError::MatchError(_) => {
                Self::NotDelegated(error.to_string())
            }
            UcanError::Random(error) => error.into(),
            _ => token_refused(error),
        }
    }
}

/// The error for a service token or an invocation that the hold does not accept.
pub(super) fn token_refused(why: impl std::fmt::Display) -> HoldError {
    HoldError::Unauthenticated(format!("the token is refused: {why}"))
}
