//! Writing a hold's rules from outside, as a signed-in account: in its owner's repo, or in its own.
//!
//! Start at `repo.rs`, which reads and writes a repo at its PDS. `plan/` works out which records
//! to change, and `roster/` reads a list of accounts to import. `agent.rs` is the signed-in
//! account; `oauth.rs`, `dpop.rs` and `session.rs` get and keep its tokens.

mod account;
mod agent;
mod dpop;
mod oauth;
pub mod plan;
mod record;
mod registration;
mod repo;
pub mod roster;
mod session;
mod sign_in_options;
mod xrpc;

use std::path::PathBuf;

pub use account::ResolvedAccount;
pub use agent::PdsAgent;
pub use oauth::PendingAuthorization;
pub use record::{FetchedRecord, RecordChange};
pub use registration::{ALLOW_ALL, HoldRegistration};
pub use repo::{RemoteRepo, WriteCredential};
pub use session::{SessionFile, config_folder};
pub use sign_in_options::SignInOptions;
pub use xrpc::call_with_bearer;

use crate::{
    net::HttpError,
    proto::{Did, Handle, ServiceUrl},
};

/// Why signing in, or reading or writing a repo from outside, failed.
#[derive(Debug, thiserror::Error)]
pub enum RepoClientError {
    #[error("you are not signed in; run `muster login HANDLE`")]
    SignedOut,
    #[error("the session has ended ({0}); run `muster login` again")]
    SessionEnded(#[source] HttpError),
    #[error("your session was not granted the right to do this; run `muster login` again")]
    SessionTooNarrow,
    #[error("cannot use the session file {0:?}: {1}; check it, or give another --session")]
    SessionFile(PathBuf, String),
    #[error("cannot sign in: {0}")]
    SignIn(String),
    #[error("cannot resolve {0}: {1}; try again")]
    Unresolved(String, #[source] HttpError),
    #[error(
        "{0} is no account's verified handle; check its spelling, or give the DID, as you must for a deactivated account"
    )]
    UnknownHandle(Handle),
    #[error("{0} has no DID document that names a PDS; {fix}", fix = if .0.as_str().starts_with("did:web:") {
        "for a hold, give its --hold-url if it keeps its own repo, or else its at:// id"
    } else {
        "check the DID and --plc"
    })]
    NoAccount(Did),
    #[error("the server at {0}: {1}")]
    Server(ServiceUrl, #[source] HttpError),
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Ucan(#[from] crate::ucan::UcanError),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

pub type Result<T> = std::result::Result<T, RepoClientError>;
