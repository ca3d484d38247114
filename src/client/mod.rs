//! Writing a hold's rules from outside, as a signed-in account: in its owner's repo, or in its own.

mod agent;
mod oauth;
pub mod plan;
mod registration;
mod repo;
pub mod roster;
mod session;
mod sign_in_options;

use std::path::PathBuf;

pub use agent::{Agent, bearing};
pub use oauth::Authorization;
pub use registration::{ALLOW_ALL, Registration};
pub use repo::{Account, Record, Repo, Writer};
pub use session::SessionFile;
pub use sign_in_options::SignInOptions;

use crate::{
    net::HttpError,
    proto::{Did, Handle, ServiceUrl},
};

#[derive(Debug, thiserror::Error)]
pub enum ManageError {
    #[error("you are not signed in; run `muster login HANDLE`")]
    SignedOut,
    #[error("the session has ended ({0}); run `muster login` again")]
    SessionEnded(#[source] HttpError),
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

pub type Result<T> = std::result::Result<T, ManageError>;
