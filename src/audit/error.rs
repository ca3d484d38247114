//! Why a line of an export could not be written.

use crate::store::{EvidenceError, StoreError};

#[derive(Debug, thiserror::Error)]
pub enum ExportError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("an entry lacks its proof: {0}; run `muster verify`")]
    Evidence(#[from] EvidenceError),
    #[error("{0}")]
    Query(String),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error(transparent)]
    Csv(#[from] csv::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}
