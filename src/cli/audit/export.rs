//! `muster audit export`.

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
};

use clap::Args;
use futures_util::TryStreamExt;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;
use tempfile::NamedTempFile;

use super::filter::{TrailFilterFlags, announce_filters};
use crate::{
    audit::{ExportFormat, HeadInfo, TrailName},
    cli::{
        Result,
        ask::TimeSpanFlags,
        client::{ApiClient, CallParams, TargetFlags, param_text},
        flags::choice,
        note, usage, was_delivered,
    },
    secrets::folder_of,
};

/// The arguments of `muster audit export`.
#[derive(Args)]
pub struct ExportArgs {
    /// Which trail: changes or decisions (without this: changes, unless a filter is only for decisions)
    #[arg(long, ignore_case = true, value_parser = choice::<TrailName>())]
    trail: Option<TrailName>,
    /// jsonl can be verified; csv is for spreadsheets (without this: jsonl, unless --output ends in .csv)
    #[arg(long, ignore_case = true, value_parser = choice::<ExportFormat>())]
    format: Option<ExportFormat>,
    /// Write to this file, which appears only once it is whole, and show the progress
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    filter: TrailFilterFlags,
    #[command(flatten)]
    span: TimeSpanFlags,
    #[command(flatten)]
    target: TargetFlags,
}

impl ExportArgs {
    pub async fn run(self) -> Result {
        let Self { trail, format, output, filter, span, target } = self;
        let filters_calls = filter.call_params().iter().any(|(_, value)| value.is_some());
        let trail =
            trail.unwrap_or(if filters_calls { TrailName::Decisions } else { TrailName::Changes });
        let extension = output.as_deref().and_then(Path::extension);
        let is_csv = extension.is_some_and(|extension| extension.eq_ignore_ascii_case("csv"));
        let format = format.unwrap_or(if is_csv { ExportFormat::Csv } else { ExportFormat::Jsonl });

        let client = target.open()?;
        let mut params = filter.params(&client, &span.until).await?;
        params.extend([("since", span.since), ("until", span.until)]);
        let is_filtered = announce_filters(&params);
        params.push(("trail", param_text(json!(trail).as_str())));
        params.push(("format", param_text(json!(format).as_str())));

        let Some(file) = output.filter(|file| file.as_os_str() != "-") else {
            return print_export(&client, &params).await;
        };

        // Only a complete export's length is known ahead: it has a line for each entry of the log.
        let mut lines = None;
        if trail == TrailName::Changes && format == ExportFormat::Jsonl && !is_filtered {
            let head = client.json("getHead", &CallParams::new(), None).await?;
            lines = Some(serde_json::from_value::<HeadInfo>(head)?.seq);
        }
        save_export(&client, &params, &file, progress_bar(lines)).await
    }
}

/// Copies an export to standard output, for as long as anyone reads it.
async fn print_export(client: &ApiClient, params: &CallParams) -> Result {
    let mut chunks = client.stream("exportAudit", params, None).await?;
    while let Some(chunk) = chunks.try_next().await? {
        let written = io::stdout().write_all(&chunk).and_then(|()| io::stdout().flush());
        if !was_delivered(written)? {
            break;
        }
    }
    Ok(())
}

/// A bar that counts lines, of `total` if that is known. It draws only on a terminal.
fn progress_bar(total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), "Exporting {wide_bar} {percent}%, {eta} to go"),
        None => (ProgressBar::no_length(), "Exporting {spinner} {human_pos} lines, in {elapsed}"),
    };
    let style = ProgressStyle::with_template(template).unwrap_or(ProgressStyle::default_bar());
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

/// Downloads to a temporary file first, so that an export that breaks off replaces nothing.
async fn save_export(
    client: &ApiClient,
    params: &CallParams,
    file: &Path,
    progress: ProgressBar,
) -> Result {
    let target = file.canonicalize().unwrap_or(file.into());
    if target.symlink_metadata().is_ok_and(|found| !found.is_file()) {
        return Err(usage(format!("{file:?} is not a regular file; give one, or - for a pipe")));
    }
    let unwritable = |error: io::Error| {
        usage(format!("cannot write {file:?}: {error}; give a file in a writable folder with room"))
    };
    let mut partial = NamedTempFile::new_in(folder_of(&target)).map_err(unwritable)?;

    let mut chunks = client.stream("exportAudit", params, None).await?;
    while let Some(chunk) = chunks.try_next().await? {
        partial.write_all(&chunk).map_err(unwritable)?;
        progress.inc(chunk.iter().filter(|byte| **byte == b'\n').count() as u64);
    }
    let lines = progress.position();
    drop(progress);

    partial.as_file().sync_all().map_err(unwritable)?;
    partial.persist(&target).map_err(|error| unwritable(error.error))?;
    note(format!("Saved {lines} lines in {file:?}."));
    Ok(())
}
