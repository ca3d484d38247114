//! The formats of spaces, with no I/O.
//!
//! Start reading at `id`, which names a space, and `binding`, which ties a space to a hold. `token`
//! and `signature` authenticate requests. The other files authenticate a repo's contents.

pub mod archive;
pub mod binding;
mod commit;
mod id;
mod lthash;
pub mod mac;
pub mod signature;
pub mod token;

pub use commit::SpaceCommit;
pub use id::{ClientId, SpaceRef};
pub use lthash::LtHash;
