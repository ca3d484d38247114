//! What an operator uses: the console, backups, monitoring, and the commands that look things over.

mod backup;
mod console;
mod deploy;
mod doctor;

use std::process::Command;

use crate::cli::run;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// What a command prints, if it succeeds.
async fn output(command: &mut Command) -> String {
    let name = format!("{command:?}");
    let (code, out, error) = run(command).await;
    assert_eq!(code, 0, "{name}\n{out}{error}");
    out
}
