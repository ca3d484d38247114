//! The command line: parse, call, render.

mod args;
mod check;
mod config;
mod demo;
mod replay;
mod serve;

use std::{
    io::{self, IsTerminal, Write},
    net::SocketAddr,
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, prelude::*};

use self::args::{Cli, Command};
use crate::{
    identity::http::HttpError, ingest::ReplayError, node::NodeError, proto::ServiceUrl,
    query::QueryError, store::StoreError,
};

#[derive(Debug, thiserror::Error)]
enum CliError {
    #[error(transparent)]
    Config(#[from] config::ConfigError),
    #[error("{0}")]
    Usage(String),
    #[error("cannot listen on {0}: {1}; free that port, or give another --listen")]
    Listen(SocketAddr, #[source] io::Error),
    #[error("cannot read {0:?}: {1}")]
    Read(PathBuf, #[source] io::Error),
    #[error("cannot ask {0}: {1}{hint}", hint = check::hint(.1))]
    Server(ServiceUrl, #[source] HttpError),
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
    Metrics(#[from] metrics_exporter_prometheus::BuildError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

type Result<T = ()> = std::result::Result<T, CliError>;

/// Runs the `muster` binary. Any error exits with 2.
pub fn main() -> ExitCode {
    config::parse().map_err(CliError::from).and_then(run).unwrap_or_else(|error| {
        // With nowhere to write, the exit code must do.
        let _ = writeln!(io::stderr(), "muster: {error}");
        ExitCode::from(2)
    })
}

fn run(cli: Cli) -> Result<ExitCode> {
    let serves = matches!(cli.command, Command::Serve(_) | Command::Record(_));
    let level = cli.log.unwrap_or(if serves { LevelFilter::INFO } else { LevelFilter::WARN });
    // Other crates' failures reach us as errors, and are reported once, in our words.
    let others = if level > LevelFilter::INFO { LevelFilter::WARN } else { LevelFilter::OFF };
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    let lines = lines.with_ansi(io::stderr().is_terminal()).log_internal_errors(false);
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("muster", level).with_default(others))
        .init();

    config::warn_of_mistyped_variables();

    let runtime = tokio::runtime::Runtime::new()?;
    let done = |()| ExitCode::SUCCESS;
    let result = runtime.block_on(async {
        match cli.command {
            Command::Serve(args) => serve::serve(args).await.map(done),
            Command::Record(args) => serve::record(args).await.map(done),
            Command::Replay(args) => replay::replay(args).await.map(done),
            Command::Demo(args) => demo::demo(args).await.map(done),
            Command::Check(args) => check::check(args).await,
        }
    });
    runtime.shutdown_timeout(Duration::from_secs(2));
    result
}

/// Prints a line. A reader that has gone away, as `head` does, is no error.
fn say(line: impl std::fmt::Display) -> Result {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
