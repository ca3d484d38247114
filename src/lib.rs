//! muster follows the atproto firehose, keeps a verified log of who may use which ATCR hold, and
//! answers "may this account write here?".
//!
//! A hold written in Rust can embed it through [`Muster`]:
//!
//! ```no_run
#![doc = include_str!("../examples/embed.rs")]
//! ```

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![cfg_attr(not(feature = "internals"), warn(missing_docs))]
// Some of the library's code is only for the parts that features add. The full build lints it.
#![cfg_attr(not(all(feature = "s3", feature = "cluster")), allow(dead_code, unused_imports))]

mod acl;
mod activity;
mod embed;
mod identity;
mod ingest;
mod net;
mod node;
mod pipeline;
mod proto;
mod query;
#[cfg(feature = "server")]
mod registry;
mod secrets;
mod setup;
mod store;
mod tasks;
mod verify;

#[cfg(feature = "server")]
mod api;
#[cfg(feature = "server")]
mod atcr;
#[cfg(feature = "server")]
mod audit;
#[cfg(feature = "server")]
mod cli;
#[cfg(feature = "server")]
mod client;
#[cfg(feature = "cluster")]
mod cluster;
#[cfg(feature = "server")]
mod hold;
#[cfg(feature = "server")]
mod membership;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "server")]
mod spaces;
#[cfg(feature = "server")]
mod ucan;

#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
#[cfg(any(all(test, feature = "server"), feature = "internals"))]
#[allow(clippy::unwrap_used, reason = "a panic is how a fuzz target reports a fault")]
mod testing;

pub use acl::{Action, HoldId, Reason, Step};
#[cfg(feature = "server")]
#[doc(hidden)]
pub use cli::main;
pub use embed::{Config, Error, Muster};
pub use proto::{Did, Handle, ServiceUrl, SyntaxError, Tid, Timestamp};
pub use query::Answer;
