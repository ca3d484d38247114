//! `muster status`.

use std::process::ExitCode;

use clap::Args;
use serde::Deserialize;

use super::{
    Result,
    client::{CallParams, TargetFlags},
    render, say,
};
use crate::proto::text::printable_json;

/// The arguments of `muster status`.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct StatusCommand {
    /// Print JSON, as the API does
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: TargetFlags,
}

/// The part of the status that the exit code rests on.
#[derive(Deserialize)]
struct ReportedReadiness {
    #[serde(default)]
    ready: bool,
}

impl StatusCommand {
    /// Prints the server's status, and exits with 1 if the server is not ready.
    pub async fn run(self) -> Result<ExitCode> {
        let body = self.target.running()?.json("getStatus", &CallParams::new(), None).await?;
        if self.json {
            say(printable_json(body.to_string()))?;
        } else {
            say(render::response(&body, render::status))?;
        }

        let ReportedReadiness { ready } = serde_json::from_value(body)?;
        Ok(if ready { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
