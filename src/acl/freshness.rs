//! How fresh an account's facts are, and how long a check waits for them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::proto::Timestamp;

/// The longest that a check waits for the network, leaving time to log what it has within 3 s.
pub const LOOKUP_WAIT: Duration = Duration::from_millis(2_800);
/// How often an account that is in use is looked up again.
pub const REFRESH_AFTER: Duration = Duration::from_secs(10 * 60);

/// How much of a look-up a caller needs. A handle's owner runs its DNS, which may be slow, and most
/// decisions do not read the handle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LookupDepth {
    /// The DID document, and the account's status at its PDS and at the relays.
    Status,
    /// The document and the status, and whether the handle resolves back.
    #[default]
    Handle,
}

impl LookupDepth {
    /// This depth, and each depth that it includes.
    pub fn and_shallower(self) -> &'static [Self] {
        match self {
            Self::Status => &[Self::Status],
            Self::Handle => &[Self::Status, Self::Handle],
        }
    }
}

/// An account whose facts in the view are fresh.
#[derive(Clone, Copy, Debug)]
pub struct FreshAccount {
    pub depth: LookupDepth,
    pub recheck_at: Timestamp,
}
