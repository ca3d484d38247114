//! The command line: parse, call, render.

mod args;
mod ask;
mod audit;
mod backup;
mod blob;
mod client;
mod cluster;
mod config;
mod crew;
mod demo;
mod doctor;
mod flags;
mod hosting;
mod key;
mod login;
mod maintain;
mod render;
mod repair;
mod replay;
mod serve;
mod space;
mod status;
mod syncing;
mod typed;
mod ucan;

use std::{
    io::{self, IsTerminal, Read, Write},
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, prelude::*};

use self::args::{Cli, Command, LogFormat};
use crate::{
    client::ManageError,
    hold::HoldError,
    ingest::ReplayError,
    net::HttpError,
    node::NodeError,
    proto::{
        Clock, ServiceUrl,
        text::{decoded, printable},
    },
    query::QueryError,
    store::{StoreError, backup::BackupError, refold::RefoldError},
};

#[derive(Debug, thiserror::Error)]
enum CliError {
    #[error(transparent)]
    Config(#[from] config::ConfigError),
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Serve(#[from] crate::server::ServerError),
    #[error("the hold at {0}: {1}")]
    Hold(ServiceUrl, #[source] HttpError),
    #[error(transparent)]
    Hosting(#[from] HoldError),
    #[error(transparent)]
    Manage(#[from] ManageError),
    #[error(transparent)]
    Ucan(#[from] crate::ucan::UcanError),
    #[error("cannot read {0:?}: {1}")]
    Read(PathBuf, #[source] io::Error),
    #[error("cannot ask {0}: {1}; start `muster serve`, or give its address as --server URL")]
    Server(ServiceUrl, #[source] HttpError),
    #[error(transparent)]
    Backup(#[from] BackupError),
    #[cfg(feature = "cluster")]
    #[error(transparent)]
    Cluster(#[from] crate::cluster::ClusterError),
    #[error(transparent)]
    Refold(#[from] RefoldError),
    #[error(transparent)]
    Node(#[from] NodeError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Query(#[from] QueryError),
    #[error(transparent)]
    Replay(#[from] ReplayError),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

const MAX_FILE_BYTES: u64 = 4 << 20;

type Result<T = ()> = std::result::Result<T, CliError>;

/// Runs the `muster` binary. Any error exits with 2.
pub fn main() -> ExitCode {
    let cli = config::parse();
    let as_json = cli.as_ref().is_ok_and(|cli| cli.log_format == LogFormat::Json);
    cli.map_err(CliError::from).and_then(run).unwrap_or_else(|error| {
        let message = printable(error);
        match as_json {
            true => note(serde_json::json!({ "timestamp": Clock::System.now(), "level": "ERROR", "message": message })),
            false => note(format!("muster: {message}")),
        }
        ExitCode::from(2)
    })
}

fn run(cli: Cli) -> Result<ExitCode> {
    let serves = matches!(cli.command, Command::Serve(_) | Command::Record(_));
    let level = cli.log.unwrap_or(if serves { LevelFilter::INFO } else { LevelFilter::WARN });
    // Other crates' failures reach us as errors, and are reported once, in our words.
    let others = if level > LevelFilter::INFO { LevelFilter::WARN } else { LevelFilter::OFF };
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    let lines = lines.log_internal_errors(false);
    let lines = match cli.log_format {
        LogFormat::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("muster", level).with_default(others))
        .init();

    config::warn_of_mistyped_variables();

    let runtime = tokio::runtime::Runtime::new()?;
    let done = |()| ExitCode::SUCCESS;
    let result = runtime.block_on(async {
        match cli.command {
            Command::Serve(args) => serve::serve(*args).await.map(done),
            Command::Record(args) => serve::record(args).await.map(done),
            Command::Replay(args) => replay::replay(args).await.map(done),
            Command::Demo(args) => demo::demo(args).await.map(done),
            Command::Ask(ask) => ask.run().await,
            Command::Blob(blob) => blob.run().await.map(done),
            Command::Login(login) => login.run().await.map(done),
            Command::Logout(logout) => logout.run().await.map(done),
            Command::Crew(crew) => crew.run().await.map(done),
            Command::Bar(bar) => bar.run().await.map(done),
            Command::Key(key) => key.run().await.map(done),
            Command::Ucan(ucan) => ucan.run().await.map(done),
            Command::Space(space) => space.run().await.map(done),
            Command::Audit(audit) => audit.run().await,
            Command::Status(status) => status.run().await,
            Command::Doctor(args) => doctor::doctor(&args).await,
            Command::Backup(backup) => backup.run().await.map(done),
            Command::Restore(restore) => restore.run().map(done),
            Command::Cluster(cluster) => cluster.run().await.map(done),
            Command::Verify(folder) => maintain::verify(&folder.data),
            Command::Rebuild(folder) => maintain::rebuild(&folder.data).map(done),
            Command::Repair(folder) => repair::repair(&folder.data).map(done),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(
                    shell,
                    &mut <Cli as clap::CommandFactory>::command(),
                    "muster",
                    &mut script,
                );
                say(String::from_utf8_lossy(&script)).map(done)
            }
        }
    });
    runtime.shutdown_timeout(Duration::from_secs(2));
    result
}

fn say(line: impl std::fmt::Display) -> Result {
    said(line).map(drop)
}

/// For the person at the terminal, and not for a script that reads the output.
fn note(line: impl std::fmt::Display) {
    // With nowhere to write, nobody is there.
    let _ = writeln!(io::stderr(), "{line}");
}

/// Prints a line, and says whether anyone is still reading.
fn said(line: impl std::fmt::Display) -> Result<bool> {
    delivered(writeln!(io::stdout(), "{line}"))
}

/// A reader that has gone away, as `head` does, is no error.
fn delivered(written: io::Result<()>) -> Result<bool> {
    match written {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => Ok(written.map(|()| true)?),
    }
}

/// `-` is standard input.
fn open(path: &std::path::Path) -> Result<Box<dyn io::Read>> {
    if path.as_os_str() == "-" {
        return Ok(Box::new(io::stdin()));
    }
    Ok(Box::new(std::fs::File::open(path).map_err(|error| CliError::Read(path.into(), error))?))
}

/// A file that a person has saved, with `\n` for its line ends.
fn read_text(path: &std::path::Path) -> Result<String> {
    let mut bytes = Vec::new();
    open(path)?
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| CliError::Read(path.into(), error))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(CliError::Usage(format!("{path:?} is over 4 MiB; split it")));
    }
    let mut utf8 = Vec::new();
    decoded(&bytes[..]).read_to_end(&mut utf8)?;
    if utf8.contains(&0) {
        return Err(CliError::Usage(format!("{path:?} is not text; save it as UTF-8 text or CSV")));
    }
    // Identifiers are ASCII, so a name beside them may be in any code page.
    Ok(String::from_utf8_lossy(&utf8).replace("\r\n", "\n").replace('\r', "\n"))
}
