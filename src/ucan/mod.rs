//! UCAN 1.0: tokens, policies, containers and chains. No I/O, and nothing about holds.
//!
//! Start with `token`, which defines delegations and invocations, and then read `chain`, which
//! decides whether delegations allow an invocation. `wallet` is the same from the invoker's side.

mod budget;
mod chain;
mod command;
mod container;
mod envelope;
mod key;
mod policy;
mod selector;
#[cfg(test)]
mod tests;
mod token;
mod wallet;

pub use budget::PolicyBudget;
pub use chain::{DelegationChain, require_linked};
pub use command::CommandPath;
pub use container::UcanContainer;
pub use envelope::UcanEnvelope;
pub use key::{KeyType, UcanSigner, UcanVerifier};
pub use policy::UcanPolicy;
pub use token::{Delegation, Invocation, UcanToken};
pub use wallet::{CommandCall, UcanWallet};

use crate::proto::{Did, Timestamp};

/// The command of an invocation that revokes a delegation.
pub const REVOKE: &str = "/ucan/revoke";

/// Why a token could not be read, made or accepted. Where the specification's fixtures name a
/// failure, the variant has the same name.
#[derive(Debug, thiserror::Error)]
pub enum UcanError {
    #[error("it is not a UCAN 1.0: {0}")]
    Malformed(String),
    #[error("it is past a limit: {0}")]
    TooLarge(&'static str),
    #[error("a token from {0} does not bear its signature")]
    InvalidSignature(Did),
    #[error("a token expired at {0}; get a new one")]
    Expired(Timestamp),
    #[error("a delegation is not valid until {0}")]
    TooEarly(Timestamp),
    #[error("the proof {0} is not in the container; send the whole chain")]
    UnavailableProof(String),
    #[error("its chain does not begin with a delegation by its subject, {0}")]
    InvalidClaim(Did),
    #[error("a delegation is to {audience}, but the next token is from {next_issuer}")]
    InvalidAudience { audience: Did, next_issuer: Did },
    #[error("a delegation is about {delegated}, and not {wanted}")]
    InvalidSubject { delegated: Did, wanted: Did },
    #[error("the delegation is for {delegated}, which does not cover {wanted}")]
    InvalidCommand { delegated: CommandPath, wanted: CommandPath },
    #[error("the delegation's policy does not allow this: {0} fails")]
    MatchError(String),
    #[error(
        "no chain of these delegations leads to {0}; give its own key, and for a powerline the delegation that it forwards"
    )]
    NoChain(Did),
    #[error(transparent)]
    Random(#[from] std::io::Error),
}

pub type Result<T> = std::result::Result<T, UcanError>;

/// A [`UcanError::Malformed`]. The reason is cut short, since it may quote outside text.
fn malformed(why: impl std::fmt::Display) -> UcanError {
    UcanError::Malformed(format!("{:.200}", why.to_string()))
}
