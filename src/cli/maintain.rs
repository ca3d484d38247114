//! `muster verify` and `muster rebuild`.

use std::{path::Path, process::ExitCode};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{CliError, Result, say};
use crate::{
    audit::HeadInfo,
    proto::text::printable,
    store::{
        Head, StoreError,
        backup::Stage,
        refold::{self, RefoldError},
    },
};

/// It draws only on a terminal.
pub fn progress(label: &'static str) -> impl FnMut(u64, u64) {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} to go");
    let bar = ProgressBar::no_length().with_message(label).with_finish(ProgressFinish::AndClear);
    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    move |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    }
}

/// A bar for each stage in turn.
pub fn staged_progress() -> impl FnMut(Stage, u64, u64) {
    let mut shown = None;
    move |stage, done, total| {
        shown.take_if(|(shown_stage, _)| *shown_stage != stage);
        let label = if stage == Stage::Reading { "Reading" } else { "Verifying" };
        let (_, bar) = shown.get_or_insert_with(|| (stage, progress(label)));
        bar(done, total);
    }
}

pub fn summary(head: Head) -> String {
    let HeadInfo { seq, hash } = head.into();
    format!("entries  {seq}\nhead     {}", hash.unwrap_or_default())
}

pub fn failed(error: RefoldError) -> CliError {
    match error {
        RefoldError::Store(StoreError::Locked(data)) => {
            CliError::Usage(format!("a muster is running on {data:?}; stop it first"))
        }
        other => other.into(),
    }
}

pub fn verify(data: &Path) -> Result<ExitCode> {
    match refold::verify(data, progress("Verifying")) {
        Ok(head) => say(format!(
            "Verified: the chain, every signature and proof, and the view.\n{}",
            summary(head)
        ))
        .map(|()| ExitCode::SUCCESS),
        Err(error) if error.cure().is_none() => Err(failed(error)),
        Err(fault) => {
            say(format!("NOT VERIFIED: {}", printable(fault))).map(|()| ExitCode::FAILURE)
        }
    }
}

pub fn rebuild(data: &Path) -> Result {
    say(format!(
        "Rebuilt the view.\n{}",
        summary(refold::rebuild(data, progress("Rebuilding")).map_err(failed)?)
    ))
}
