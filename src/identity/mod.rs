//! Resolving accounts: their DID documents, handles and status.
//!
//! Start reading at `resolver`, which asks the network single questions. `directory` decides when
//! each account is looked up, and logs what has changed.

mod directory;
mod findings;
mod key_history;
mod latest_commit;
mod resolver;

pub use directory::{
    AccountDirectory, AccountNews, FreshnessLease, IDLE_AFTER, LookupClass, MAX_ACCOUNTS,
};
pub use latest_commit::{LatestCommit, RepoReport};
pub use resolver::{IdentityResolver, ReportedStatus};
