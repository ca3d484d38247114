//! The formats that a hold and its clients share: digests, upload ids, and the calls that a
//! delegation can allow. No I/O.
//!
//! Start with `calls`, which describes each request to a hold in terms of the other two files.

pub mod calls;
mod digest;
mod ids;

pub use digest::{Digest, DigestHasher};
pub use ids::{PartNumber, UploadId, UploadedPart};
