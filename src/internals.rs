//! What `benches/` and `fuzz/` need of muster's insides. It promises nothing, and may change at any time.

pub mod acl {
    pub use crate::acl::*;
}

pub mod proto {
    pub use crate::proto::*;
}

pub mod verify {
    pub use crate::verify::*;
}

pub use crate::testing::fuzz_targets::{FuzzTarget, TARGETS};

/// Wraps a method that is not public, of a type that is.
pub fn allows(reason: crate::Reason) -> bool {
    reason.allows()
}

/// Wraps a method that is not public, of a type that is.
pub fn revision_after(last: crate::Tid, now: crate::Timestamp) -> crate::Tid {
    crate::Tid::after(Some(last), now)
}
