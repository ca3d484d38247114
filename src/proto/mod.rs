//! atproto itself: identifiers, keys, frames, archives and trees. No I/O.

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
mod service;
pub mod syntax;
pub mod text;
mod time;

pub use did::Did;
pub use ipld_core::cid::Cid;
pub use service::ServiceUrl;
pub(crate) use syntax::string_form;
pub use syntax::{AtUri, Authority, Handle, RepoPath, SyntaxError, Tid, tidy};
pub use time::{Clock, LastUse, Timestamp};
