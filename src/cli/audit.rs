//! `muster audit`: exporting the audit trails, and verifying an export.

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::Subcommand;
use futures_util::TryStreamExt;
use serde_json::json;

use super::{
    CliError, Result,
    ask::TimeSpanFlags,
    client::{ApiClient, CallParams, TargetFlags, param_text},
    flags::choice,
    open_input, say,
    typed::{AccountArg, HoldArg},
    was_delivered,
};
use crate::{
    audit::{self, ExportFormat, HeadInfo, TrailName, VerifyError},
    proto::{Cid, text::printable},
};

/// The subcommands of `muster audit`.
#[derive(Subcommand)]
pub enum AuditCommand {
    /// Write a trail to standard output; by default every change, with its evidence
    Export {
        /// Which trail: changes or decisions
        #[arg(long, ignore_case = true, default_value = "changes", value_parser = choice::<TrailName>())]
        trail: TrailName,
        /// jsonl can be verified; csv is for spreadsheets
        #[arg(long, ignore_case = true, default_value = "jsonl", value_parser = choice::<ExportFormat>())]
        format: ExportFormat,
        /// Only what bears on this hold
        #[arg(long)]
        hold: Option<HoldArg>,
        /// Only what bears on this account
        #[arg(long, value_name = "ACCOUNT")]
        subject: Option<AccountArg>,
        #[command(flatten)]
        span: TimeSpanFlags,
        #[command(flatten)]
        target: Box<TargetFlags>,
    },
    /// Check an export, offline; exits 0 if it verifies, 1 if not, 2 on an error
    Verify {
        /// An export in JSON Lines, or - for standard input
        file: PathBuf,
        /// A head that was kept elsewhere, which the export must lead to
        #[arg(long, value_name = "HASH")]
        head: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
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
            Self::Export { trail, format, hold, subject, span, target } => {
                let client = target.open()?;
                let params = vec![
                    ("trail", param_text(json!(trail).as_str())),
                    ("format", param_text(json!(format).as_str())),
                    ("hold", client.hold(hold.as_ref(), &span.until).await?),
                    ("subject", client.maybe_did(subject.as_ref(), &span.until).await?),
                    ("since", span.since),
                    ("until", span.until),
                ];
                export(&client, &params).await?;
            }
            Self::Head { json, target } => print_head(target, json).await?,
            Self::Verify { file, head, json } => return verify(file, head.as_deref(), json),
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Copies an export to standard output, for as long as anyone reads it.
async fn export(client: &ApiClient, params: &CallParams) -> Result {
    let mut chunks = client.stream("exportAudit", params, None).await?;
    while let Some(chunk) = chunks.try_next().await? {
        let written = io::stdout().write_all(&chunk).and_then(|()| io::stdout().flush());
        if !was_delivered(written)? {
            break;
        }
    }
    Ok(())
}

async fn print_head(target: TargetFlags, as_json: bool) -> Result {
    let answer = target.open()?.json("getHead", &CallParams::new(), None).await?;
    if as_json {
        return say(answer);
    }

    let hash = serde_json::from_value::<HeadInfo>(answer).ok().and_then(|head| head.hash);
    say(printable(hash.unwrap_or_default()))
}

/// Whether `text` is a CID, or a SHA-256 hash in hex.
fn is_hash(text: &str) -> bool {
    text.parse::<Cid>().is_ok()
        || (text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

fn verify(file: PathBuf, head: Option<&str>, as_json: bool) -> Result<ExitCode> {
    let head = head.map(|head| head.trim().to_ascii_lowercase());
    if head.as_ref().is_some_and(|head| !is_hash(head)) {
        return Err(CliError::Usage(
            "--head is not a hash; give one that `muster audit head` or `verify` printed".into(),
        ));
    }

    let report = match audit::verify_export(open_input(&file)?, head.as_deref()) {
        Ok(report) => report,
        Err(VerifyError::Read(error)) => return Err(CliError::Read(file, error)),
        Err(fault) => {
            print_not_verified(&fault, as_json)?;
            return Ok(ExitCode::FAILURE);
        }
    };
    if as_json {
        let mut body = json!(report);
        body["verified"] = true.into();
        say(body)?;
        return Ok(ExitCode::SUCCESS);
    }

    let scope = match (report.complete, report.trail) {
        (true, _) => "complete: every entry of the log, from the first",
        (false, TrailName::Changes) => {
            "partial: a filtered selection, which cannot show what it leaves out"
        }
        (false, TrailName::Decisions) => {
            "partial: decisions are the server's own word, and carry no signatures"
        }
    };
    say(format!(
        "Verified, {scope}.\nentries  {}\nsigned   {}\nhead     {}",
        report.entries, report.signed, report.head
    ))?;
    if report.unproven > 0 {
        say(format!(
            "{} entries are of private records, which carry no transferable proof.",
            report.unproven
        ))?;
    }

    match (head, report.expected_at) {
        (Some(_), Some(seq)) if seq < report.last_seq => {
            say(format!("The given head is entry {seq}. It vouches for nothing after that."))?
        }
        (Some(_), _) => say("That is the given head.")?,
        (None, _) => {}
    }
    Ok(ExitCode::SUCCESS)
}

fn print_not_verified(fault: &VerifyError, as_json: bool) -> Result {
    let problem = printable(fault);
    if !as_json {
        return say(format!("NOT VERIFIED: {problem}"));
    }

    let line = if let VerifyError::Line { number, .. } = fault { Some(number) } else { None };
    say(json!({ "verified": false, "line": line, "problem": problem }))
}
