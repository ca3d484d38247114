//! `muster verify` and `muster rebuild`, and the output that commands on a stopped server's folder
//! share.

use std::{path::Path, process::ExitCode};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{CliError, Result, say};
use crate::{
    audit::HeadInfo,
    proto::text::printable,
    store::{
        LogHead, StoreError,
        backup::RecoveryStage,
        refold::{self, RefoldError},
    },
};

/// A callback that shows how much of a total is done. It draws only on a terminal.
pub fn progress(label: &'static str) -> impl FnMut(u64, u64) {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} to go");
    let bar = ProgressBar::no_length().with_message(label).with_finish(ProgressFinish::AndClear);
    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));

    move |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    }
}

/// A callback that shows a progress bar for each stage in turn.
pub fn staged_progress() -> impl FnMut(RecoveryStage, u64, u64) {
    let mut shown = None;
    move |stage, done, total| {
        shown.take_if(|(shown_stage, _)| *shown_stage != stage);

        let label = if stage == RecoveryStage::Reading { "Reading" } else { "Verifying" };
        let (_, bar) = shown.get_or_insert_with(|| (stage, progress(label)));
        bar(done, total);
    }
}

/// The lines that give the log's length and the hash of its last entry.
pub fn summary(head: LogHead) -> String {
    let HeadInfo { seq, hash } = head.into();
    format!("entries  {seq}\nhead     {}", hash.unwrap_or_default())
}

/// Converts an error, and says what to do if the folder is in use.
pub fn folder_error(error: RefoldError) -> CliError {
    match error {
        RefoldError::Store(StoreError::Locked(data)) => {
            CliError::Usage(format!("a muster is running on {data:?}; stop it first"))
        }
        other => other.into(),
    }
}

pub fn verify(data: &Path) -> Result<ExitCode> {
    match refold::verify(data, progress("Verifying")) {
        Ok(head) => {
            say(format!(
                "Verified: the chain, every signature and proof, and the view.\n{}",
                summary(head)
            ))?;
            Ok(ExitCode::SUCCESS)
        }
        // An error with no cure is a failure to check the folder, and not damage in the folder.
        Err(error) if error.cure().is_none() => Err(folder_error(error)),
        Err(fault) => {
            say(format!("NOT VERIFIED: {}", printable(fault)))?;
            Ok(ExitCode::FAILURE)
        }
    }
}

pub fn rebuild(data: &Path) -> Result {
    let head = refold::rebuild(data, progress("Rebuilding")).map_err(folder_error)?;
    say(format!("Rebuilt the view.\n{}", summary(head)))
}
