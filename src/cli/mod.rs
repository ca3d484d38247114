//! The command line: parse, call, render.
//!
//! Start at `args.rs`, which lists the commands, and at [`run_command`], which leads to each
//! command's file. `config.rs` adds the environment and the config file to the flags.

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
mod hold_name;
mod hosting;
mod key;
mod login;
mod maintain;
mod my_key;
mod registry;
mod registry_flags;
mod remote_hold;
mod render;
mod repair;
mod replay;
mod serve;
mod space;
mod space_flags;
mod status;
mod token;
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

use self::args::{Cli, CliCommand, LogFormat};
use crate::{
    client::RepoClientError,
    hold::HoldError,
    ingest::ReplayError,
    net::HttpError,
    node::NodeError,
    proto::{
        Clock, ServiceUrl,
        text::{printable, utf8_reader},
    },
    query::QueryError,
    store::{StoreError, backup::BackupError, refold::RefoldError},
};

/// Why a command failed. Its text is the message that the user sees.
#[derive(Debug, thiserror::Error)]
enum CliError {
    #[error(transparent)]
    Config(#[from] config::ConfigError),
    /// A message that says in full what is wrong and what to do.
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Serve(#[from] crate::server::ServerError),
    /// A call to a hold's public listener failed.
    #[error("the hold at {0}: {1}")]
    Hold(ServiceUrl, #[source] HttpError),
    #[error(transparent)]
    Hosting(#[from] HoldError),
    #[error(transparent)]
    Manage(#[from] RepoClientError),
    #[error(transparent)]
    RegistryKey(#[from] crate::registry::RegistryKeyError),
    #[error(transparent)]
    Ucan(#[from] crate::ucan::UcanError),
    #[error("cannot read {0:?}: {1}")]
    Read(PathBuf, #[source] io::Error),
    /// A call to a running muster's API failed.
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

fn usage(problem: impl Into<String>) -> CliError {
    CliError::Usage(problem.into())
}

/// The most that is read of a list, a key or a delegation that the user names.
const MAX_FILE_BYTES: u64 = 4 << 20;

type Result<T = ()> = std::result::Result<T, CliError>;

/// Runs the `muster` binary. Any error exits with 2.
pub fn main() -> ExitCode {
    if registry::helper::is_invoked() {
        return registry::helper::main();
    }

    let cli = config::parse();
    let as_json = cli.as_ref().is_ok_and(|cli| cli.log_format == LogFormat::Json);

    match cli.map_err(CliError::from).and_then(run) {
        Ok(code) => code,
        Err(error) => {
            report_error(error, as_json);
            ExitCode::from(2)
        }
    }
}

fn report_error(error: CliError, as_json: bool) {
    let message = printable(error);
    if as_json {
        let now = Clock::System.now();
        note(serde_json::json!({ "timestamp": now, "level": "ERROR", "message": message }));
    } else {
        note(format!("muster: {message}"));
    }
}

fn run(cli: Cli) -> Result<ExitCode> {
    start_logging(&cli);
    config::warn_of_mistyped_variables();

    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(run_command(cli.command));
    runtime.shutdown_timeout(Duration::from_secs(2));
    result
}

fn start_logging(cli: &Cli) {
    let is_long_running = matches!(cli.command, CliCommand::Serve(_) | CliCommand::Record(_));
    let level =
        cli.log.unwrap_or(if is_long_running { LevelFilter::INFO } else { LevelFilter::WARN });
    // Other crates' failures reach us as errors, and are reported once, in our words.
    let other_crates_level =
        if level > LevelFilter::INFO { LevelFilter::WARN } else { LevelFilter::OFF };

    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    let lines = lines.log_internal_errors(false);
    let lines = match cli.log_format {
        LogFormat::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };

    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("muster", level).with_default(other_crates_level))
        .init();
}

async fn run_command(command: CliCommand) -> Result<ExitCode> {
    let succeeded = |()| ExitCode::SUCCESS;
    match command {
        CliCommand::Serve(args) => serve::serve(*args).await.map(succeeded),
        CliCommand::Record(args) => serve::record(args).await.map(succeeded),
        CliCommand::Replay(args) => replay::replay(args).await.map(succeeded),
        CliCommand::Demo(args) => demo::demo(args).await.map(succeeded),
        CliCommand::Ask(ask) => ask.run().await,
        CliCommand::Blob(blob) => blob.run().await.map(succeeded),
        CliCommand::Login(login) => login.run().await.map(succeeded),
        CliCommand::Logout(logout) => logout.run().await.map(succeeded),
        CliCommand::Crew(crew) => crew.run().await.map(succeeded),
        CliCommand::Bar(bar) => bar.run().await.map(succeeded),
        CliCommand::Key(key) => key.run().await.map(succeeded),
        CliCommand::Token(token) => token.run().await.map(succeeded),
        CliCommand::MyKey(key) => key.run().await.map(succeeded),
        CliCommand::Registry(registry) => registry.run().await.map(succeeded),
        CliCommand::Ucan(ucan) => ucan.run().await.map(succeeded),
        CliCommand::Space(space) => space.run().await.map(succeeded),
        CliCommand::Audit(audit) => audit.run().await,
        CliCommand::Status(status) => status.run().await,
        CliCommand::Doctor(args) => doctor::doctor(&args).await,
        CliCommand::Backup(backup) => backup.run().await.map(succeeded),
        CliCommand::Restore(restore) => restore.run().map(succeeded),
        CliCommand::Cluster(cluster) => cluster.run().await.map(succeeded),
        CliCommand::Verify(folder) => maintain::verify(&folder.data),
        CliCommand::Rebuild(folder) => maintain::rebuild(&folder.data).map(succeeded),
        CliCommand::Repair(folder) => repair::repair(&folder.data).map(succeeded),
        CliCommand::Completions { shell } => print_completions(shell).map(succeeded),
    }
}

fn print_completions(shell: clap_complete::Shell) -> Result {
    let mut command = <Cli as clap::CommandFactory>::command();
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "muster", &mut script);
    say(String::from_utf8_lossy(&script))
}

/// Prints a line of the command's output.
fn say(line: impl std::fmt::Display) -> Result {
    say_if_anyone_reads(line).map(drop)
}

/// Prints a line to standard error, for the person at the terminal and not for a script.
fn note(line: impl std::fmt::Display) {
    // If standard error is closed, there is nobody to tell.
    let _ = writeln!(io::stderr(), "{line}");
}

/// Prints a line, and says whether anyone is still reading.
fn say_if_anyone_reads(line: impl std::fmt::Display) -> Result<bool> {
    was_delivered(writeln!(io::stdout(), "{line}"))
}

/// Whether a write reached a reader. A reader that has gone away, as `head` does, is no error.
fn was_delivered(written: io::Result<()>) -> Result<bool> {
    match written {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => Ok(written.map(|()| true)?),
    }
}

/// Opens a file, or standard input for `-`.
fn open_input(path: &std::path::Path) -> Result<Box<dyn io::Read>> {
    if path.as_os_str() == "-" {
        return Ok(Box::new(io::stdin()));
    }
    let file = std::fs::File::open(path).map_err(|error| CliError::Read(path.into(), error))?;
    Ok(Box::new(file))
}

/// Reads a file that a person has saved, and gives it `\n` for line ends.
fn read_text(path: &std::path::Path) -> Result<String> {
    let mut bytes = Vec::new();
    open_input(path)?
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| CliError::Read(path.into(), error))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(CliError::Usage(format!("{path:?} is over 4 MiB; split it")));
    }

    let mut utf8 = Vec::new();
    utf8_reader(&bytes[..]).read_to_end(&mut utf8)?;
    if utf8.contains(&0) {
        return Err(CliError::Usage(format!("{path:?} is not text; save it as UTF-8 text or CSV")));
    }

    // Identifiers are ASCII, so a name beside them may be in any code page.
    Ok(String::from_utf8_lossy(&utf8).replace("\r\n", "\n").replace('\r', "\n"))
}
