//! `muster audit`: reading and exporting the audit trails, and verifying an export.
//!
//! Start at [`AuditCommand`]. `filter` has the flags that narrow a trail.

mod export;
mod filter;
mod verify;

use std::process::ExitCode;

use clap::Subcommand;

use self::{
    export::ExportArgs,
    filter::{TrailFilterFlags, announce_filters},
    verify::VerifyExportArgs,
};
use super::{
    Result,
    client::{CallParams, TargetFlags},
    note, render, say,
};
use crate::{
    audit::HeadInfo,
    proto::text::{printable, printable_json},
};

/// `muster audit decisions` shows at most this many.
const MAX_LISTED: usize = 100;

/// The subcommands of `muster audit`.
#[derive(Subcommand)]
pub enum AuditCommand {
    /// Write a trail to standard output or a file; by default every change, with its evidence
    Export(Box<ExportArgs>),
    /// Show the latest 100 decisions, such as those about one digest or by one key
    Decisions {
        #[command(flatten)]
        filter: Box<TrailFilterFlags>,
        /// Print JSON, as the API does
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: TargetFlags,
    },
    /// Check an export, offline; exits 0 if it verifies, 1 if not, 2 on an error
    Verify(VerifyExportArgs),
    /// Print the hash of the log's last entry, to keep elsewhere
    Head {
        /// Print JSON, with the entry's seq
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: TargetFlags,
    },
}

impl AuditCommand {
    pub async fn run(self) -> Result<ExitCode> {
        match self {
            Self::Export(args) => args.run().await?,
            Self::Decisions { filter, json, target } => {
                print_decisions(&filter, target, json).await?
            }
            Self::Head { json, target } => print_head(target, json).await?,
            Self::Verify(args) => return args.run(),
        }
        Ok(ExitCode::SUCCESS)
    }
}

async fn print_decisions(filter: &TrailFilterFlags, target: TargetFlags, as_json: bool) -> Result {
    let client = target.open()?;
    let params = filter.params(&client, &None).await?;
    let is_filtered = announce_filters(&params);

    let list = client.first_items("listDecisions", &params, "decisions", MAX_LISTED).await?;
    if list["cursor"].is_string() {
        note(format!("These are the latest {MAX_LISTED}. `muster audit export` gives all."));
    }
    if list["decisions"].as_array().is_some_and(Vec::is_empty) && is_filtered {
        note(
            "Check each filter's spelling against the list without it. A key goes by its id, and not by its name.",
        );
    }
    say(if as_json { printable_json(list.to_string()) } else { render::decisions(&list) })
}

async fn print_head(target: TargetFlags, as_json: bool) -> Result {
    let answer = target.open()?.json("getHead", &CallParams::new(), None).await?;
    if as_json {
        return say(answer);
    }

    let hash = serde_json::from_value::<HeadInfo>(answer).ok().and_then(|head| head.hash);
    say(printable(hash.unwrap_or_default()))
}
