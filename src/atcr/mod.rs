//! The formats that a hold and its clients share: digests, upload ids, and the calls that a
//! delegation can allow. No I/O.

pub mod calls;
mod digest;
mod ids;

pub use digest::{Digest, Hasher};
pub use ids::{Part, PartNumber, UploadId};
