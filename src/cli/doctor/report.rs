//! The lines that `muster doctor` prints, and its exit code.

use std::{process::ExitCode, time::Duration};

use crate::{
    cli::{Result, say},
    proto::text::printable,
};

const PROBE_TIMEOUT: Duration = Duration::from_secs(25);

/// What a probe found, or else what is wrong and how to fix it.
pub type ProbeFinding = std::result::Result<String, String>;

/// Prints each finding as it comes, and counts the failures.
#[derive(Default)]
pub struct DoctorReport {
    failures: usize,
}

impl DoctorReport {
    pub fn add(&mut self, topic: &str, finding: ProbeFinding) -> Result {
        let (mark, text) = match finding {
            Ok(text) => ("ok", text),
            Err(text) => {
                self.failures += 1;
                ("FAIL", text)
            }
        };
        say(format!("{mark:4}  {topic:9} {}", printable(text)))
    }

    /// Says why a topic was not checked.
    pub fn skip(&self, topic: &str, why: &str) -> Result {
        say(format!("{:4}  {topic:9} {why}", "-"))
    }

    /// Runs a probe with a time limit, and adds its finding.
    pub async fn probe(
        &mut self,
        topic: &str,
        probe: impl Future<Output = ProbeFinding>,
    ) -> Result {
        self.add(topic, with_timeout(probe).await)
    }

    /// Prints the summary, and returns the command's exit code.
    pub fn finish(self) -> Result<ExitCode> {
        if self.failures == 0 {
            say("\nNothing is wrong.")?;
            return Ok(ExitCode::SUCCESS);
        }
        say(format!("\n{} to fix.", self.failures))?;
        Ok(ExitCode::FAILURE)
    }
}

pub async fn with_timeout(probe: impl Future<Output = ProbeFinding>) -> ProbeFinding {
    tokio::time::timeout(PROBE_TIMEOUT, probe)
        .await
        .unwrap_or(Err("no answer in 25 s; check the address, and any firewall".into()))
}
