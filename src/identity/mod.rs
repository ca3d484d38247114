//! Who accounts are, and the one outbound client that finds out.

mod directory;
mod dns;
mod findings;
mod guard;
pub mod http;
pub mod pace;
pub mod recording;
mod resolver;
mod wire;

pub use directory::{
    Directory, Freshness, IDLE_AFTER, LOOKUP_WAIT, Lane, MAX_ACCOUNTS, REFRESH_AFTER,
};
pub use resolver::{Resolver, Status};
