//! The formats of spaces. No I/O.

pub mod archive;
pub mod binding;
mod commit;
mod id;
mod lthash;
pub mod mac;
pub mod signature;
pub mod token;

pub use commit::Commit;
pub use id::{ClientId, SpaceRef};
pub use lthash::LtHash;
