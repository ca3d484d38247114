//! muster follows the atproto firehose, keeps a verified log of who may use which ATCR hold, and
//! answers "may this account write here?".
//!
//! A hold written in Rust can embed it through [`Muster`]:
//!
//! ```no_run
#![doc = include_str!("../examples/embed.rs")]
//! ```

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![warn(missing_docs)]

mod acl;
mod api;
mod audit;
mod cli;
mod cluster;
mod embed;
#[cfg(test)]
mod fuzzing;
mod hold;
mod identity;
mod ingest;
mod manage;
mod node;
mod proto;
mod query;
mod secrets;
#[cfg(test)]
mod simulator;
mod spaces;
mod store;
mod tasks;
mod ucan;

pub use acl::{Action, HoldId, Reason, Step};
pub use embed::{Config, Error, Muster};
pub use proto::{Did, Handle, ServiceUrl, SyntaxError, Tid, Timestamp};
pub use query::Answer;

#[doc(hidden)]
pub use cli::main;
