//! Exports of the two trails, and checking them offline. `docs/audit.md` gives the format.

mod export;
mod line;
mod sheet;
mod verify;

pub use export::{Export, Format, Request, TrailName};
pub use line::HeadInfo;
pub use verify::{VerifyError, verify};

use crate::store::{EvidenceError, StoreError};

#[derive(Debug, thiserror::Error)]
pub enum ExportError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("an entry lacks its proof: {0}; run `muster verify`")]
    Evidence(#[from] EvidenceError),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error(transparent)]
    Csv(#[from] csv::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}
