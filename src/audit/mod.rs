//! Exports of the two trails, and checking them offline. `docs/audit.md` gives the format.

mod error;
mod export;
mod line;
mod sheet;
mod verify;

pub use error::ExportError;
pub use export::{Export, Format, Request};
#[cfg(any(test, feature = "internals"))]
pub use line::Chain;
pub use line::{HeadInfo, TrailName};
pub use verify::{VerifyError, verify};
