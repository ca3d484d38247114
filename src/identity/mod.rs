//! Who accounts are, and the one outbound client that finds out.

mod directory;
mod dns;
mod findings;
mod guard;
pub mod http;
mod key_history;
mod latest_commit;
pub mod pace;
pub mod recording;
mod resolver;
mod wire;

pub use directory::{
    AccountNews, Directory, FreshAccount, Freshness, IDLE_AFTER, LOOKUP_WAIT, Lane, LookupDepth,
    MAX_ACCOUNTS, REFRESH_AFTER,
};
pub use latest_commit::{LatestCommit, RepoReport};
pub use resolver::{Resolver, Status};
