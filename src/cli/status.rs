//! `muster status`.

use std::process::ExitCode;

use clap::Args;

use super::{
    Result,
    client::{Params, Target},
    render, say,
};
use crate::proto::text::printable_json;

#[derive(Args)]
pub struct Status {
    /// Print JSON, as the API does
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl Status {
    pub async fn run(self) -> Result<ExitCode> {
        let status = self.target.running()?.json("getStatus", &Params::new(), None).await?;
        say(if self.json { printable_json(status.to_string()) } else { render::status(&status) })?;
        Ok(if status["ready"] == true { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
