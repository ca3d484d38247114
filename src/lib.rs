//! muster follows the atproto firehose, keeps a verified log of who may use which ATCR hold, and
//! answers "may this account write here?".

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![warn(missing_docs)]

mod acl;
mod api;
mod cli;
mod identity;
mod ingest;
mod node;
mod proto;
mod query;
mod store;
mod tasks;

#[doc(hidden)]
pub use cli::main;
