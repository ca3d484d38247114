//! The PLC directory's signed logs, kept as evidence of whose key signed a commit.
//!
//! A log proves itself, from its DID on. So it is kept beside the chain and not in it, and an
//! entry of any age can get its proof later.

use serde::{Deserialize, Serialize};

use super::{StateTable, Store};
use crate::proto::Timestamp;

/// One DID's audit log, as it was when last fetched.
#[derive(Serialize, Deserialize)]
pub struct StoredKeyHistory {
    pub fetched: Timestamp,
    /// How many operations the log has.
    pub length: usize,
    /// The signing key of its last operation, as a `did:key`.
    pub latest_key: Option<String>,
    /// The log's entries, as a JSON list.
    pub json: String,
}

impl Store {
    /// The logs, by DID.
    pub fn key_histories(&self) -> StateTable<StoredKeyHistory> {
        self.table("key history")
    }
}
