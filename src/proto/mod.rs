//! atproto itself: identifiers, keys, frames, archives and trees. No I/O.
//!
//! Start with `frame`, and follow a commit inwards: a firehose frame carries an archive (`block`),
//! which holds a signed `commit`, which names the root of a tree (`mst`) of records (`data`).
//! `emit` writes the same formats. The identifiers are in `did`, `syntax`, `tid` and `service`.

pub mod block;
pub mod commit;
pub mod data;
mod did;
pub mod document;
pub mod emit;
pub mod frame;
pub mod jwt;
pub mod key;
pub mod mst;
mod parsing;
pub mod plc;
mod service;
pub mod syntax;
pub mod text;
mod tid;
mod time;

pub use did::Did;
pub use ipld_core::cid::Cid;
pub(crate) use parsing::string_form;
pub use parsing::{SyntaxError, trim_pasted};
pub use service::ServiceUrl;
pub use syntax::{AtUri, DidOrHandle, Handle, RepoPath};
pub use tid::Tid;
pub use time::{Clock, LastUse, Timestamp};
