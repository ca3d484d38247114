//! `muster audit verify`.

use std::{path::PathBuf, process::ExitCode};

use clap::Args;
use serde_json::json;

use crate::{
    audit::{self, TrailName, UnprovedCause, UnprovedKey, VerifyError, VerifyReport},
    cli::{CliError, Result, open_input, say},
    proto::{Cid, text::printable},
};

/// The arguments of `muster audit verify`.
#[derive(Args)]
pub struct VerifyExportArgs {
    /// An export in JSON Lines, or - for standard input
    file: PathBuf,
    /// A head that was kept elsewhere, which the export must lead to
    #[arg(long, value_name = "HASH")]
    head: Option<String>,
    /// Fail unless the export proves each key of a did:plc
    #[arg(long)]
    require_key_proofs: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Whether `text` is a CID, or a SHA-256 hash in hex.
fn is_hash(text: &str) -> bool {
    text.parse::<Cid>().is_ok()
        || (text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

impl VerifyExportArgs {
    pub fn run(self) -> Result<ExitCode> {
        let head = self.head.map(|head| head.trim().to_ascii_lowercase());
        if head.as_ref().is_some_and(|head| !is_hash(head)) {
            return Err(CliError::Usage(
                "--head is not a hash; give one that `muster audit head` or `verify` printed"
                    .into(),
            ));
        }

        let report = match audit::verify_export(open_input(&self.file)?, head.as_deref()) {
            Ok(report) => report,
            Err(VerifyError::Read(error)) => return Err(CliError::Read(self.file, error)),
            Err(fault) => {
                print_not_verified(&fault, self.json)?;
                return Ok(ExitCode::FAILURE);
            }
        };

        let unproved = &report.keys.unproved_keys;
        let lacks_proofs = self.require_key_proofs
            && unproved.iter().any(|key| key.cause != UnprovedCause::NotPlc);
        let problem = "the export is whole, but does not prove each key of a did:plc";
        if self.json {
            let mut body = json!(report);
            body["verified"] = (!lacks_proofs).into();
            if lacks_proofs {
                body["problem"] = problem.into();
            }
            say(body)?;
        } else if lacks_proofs {
            say(format!("NOT VERIFIED: {problem}"))?;
            print_unproved(unproved)?;
        } else {
            print_report(&report, head.is_some())?;
        }
        Ok(if lacks_proofs { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }
}

fn print_report(report: &VerifyReport, has_given_head: bool) -> Result {
    let scope = match (report.complete, report.trail) {
        (true, _) => "complete: every entry of the log, from the first",
        (false, TrailName::Changes) => {
            "partial: a filtered selection, which cannot show what it leaves out"
        }
        (false, TrailName::Decisions) => {
            "partial: decisions are the server's own word, and carry no signatures"
        }
    };
    say(format!("Verified, {scope}.\nentries  {}\nsigned   {}", report.entries, report.signed))?;
    if report.signed > 0 {
        let keys = &report.keys;
        let total = keys.proved_keys + keys.unproved_keys.len() as u64;
        say(format!("keys     {} of {total} proved to be their accounts'", keys.proved_keys))?;
        print_unproved(&keys.unproved_keys)?;
    }
    say(format!("head     {}", report.head))?;

    if report.unproven > 0 {
        say(format!(
            "{} entries are of private records, which carry no transferable proof.",
            report.unproven
        ))?;
    }

    match report.expected_at {
        Some(seq) if seq < report.last_seq => {
            say(format!("The given head is entry {seq}. It vouches for nothing after that."))
        }
        _ if has_given_head => say("That is the given head."),
        _ => Ok(()),
    }
}

fn print_unproved(keys: &[UnprovedKey]) -> Result {
    for UnprovedKey { did, key, cause } in keys {
        let why = match cause {
            UnprovedCause::NotPlc => "only a did:plc has a signed history",
            UnprovedCause::NoHistory => "the export lacks its history; a later one may have it",
            UnprovedCause::NotInHistory => "its history does not have that key",
            UnprovedCause::Nullified => "the account's recovery key has disowned that key",
        };
        say(format!("Not proved: {key} of {}: {why}.", printable(did)))?;
    }
    Ok(())
}

fn print_not_verified(fault: &VerifyError, as_json: bool) -> Result {
    let problem = printable(fault);
    if !as_json {
        return say(format!("NOT VERIFIED: {problem}"));
    }

    let line = if let VerifyError::Line { number, .. } = fault { Some(number) } else { None };
    say(json!({ "verified": false, "line": line, "problem": problem }))
}
