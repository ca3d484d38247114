//! Exports of the two trails, and checking them offline. `docs/audit.md` gives the format.
//!
//! Start with `export`, which fixes an export's bounds and writes it. `selection` chooses the
//! changes that a filter keeps, `line` and `spreadsheet` are the two formats, and `verify` checks a
//! file of lines. `key_proofs` shows whose keys signed its records.

mod error;
mod export;
mod hash_chain;
mod key_proofs;
mod line;
mod selection;
mod spreadsheet;
mod verify;

pub use error::ExportError;
pub use export::{AuditExport, ExportFormat, ExportRequest};
#[cfg(any(test, feature = "internals"))]
pub use hash_chain::LineHashChain;
pub use key_proofs::{UnprovedCause, UnprovedKey};
pub use line::{HeadInfo, TrailName};
pub use verify::{VerifyError, VerifyReport, verify_export};
