//! Why a line of an export could not be written.

use crate::{
    query::QueryError,
    store::{EvidenceError, StoreError},
};

/// Why an export could not be written.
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

impl From<QueryError> for ExportError {
    fn from(error: QueryError) -> Self {
        match error {
            QueryError::Store(error) => Self::Store(error),
            other => Self::Query(other.to_string()),
        }
    }
}
