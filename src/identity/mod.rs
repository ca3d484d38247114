//! Resolving accounts: their DID documents, handles and status.

mod directory;
mod findings;
mod key_history;
mod latest_commit;
mod resolver;

pub use directory::{AccountNews, Directory, Freshness, IDLE_AFTER, Lane, MAX_ACCOUNTS};
pub use latest_commit::{LatestCommit, RepoReport};
pub use resolver::{Resolver, Status};
