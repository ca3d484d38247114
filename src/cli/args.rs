//! The commands and their flags. `config` adds the environment and the config file to each flag.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{Args, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use super::{
    audit::AuditCommand,
    backup::{BackupArgs, RestoreArgs},
    blob::BlobCommand,
    cluster::{ClusterCommand, ClusterFlags},
    crew::{BarCommand, CrewCommand},
    flags::{
        ApiTokenFlags, DEFAULT_LISTEN, DataFolderFlag, SourceFlags, TuningFlags, address, span,
    },
    hosting::HoldFlags,
    key::KeyCommand,
    login::{LoginArgs, LogoutArgs},
    my_key::MyKeyCommand,
    registry::RegistryCommand,
    registry_flags::RegistryFlags,
    space::SpaceCommand,
    space_flags::SpaceFlags,
    token::TokenCommand,
    ucan::UcanCommand,
};
use crate::proto::Did;

/// Verified authorization for ATCR holds, indexed from the atproto firehose
#[derive(Parser)]
#[command(name = "muster", version, after_help = "New here? Run `muster demo`.")]
pub struct Cli {
    /// A TOML file whose keys are the flags' names
    #[arg(long, global = true, value_name = "FILE", display_order = 100)]
    pub config: Option<PathBuf>,
    /// How much to log: off, error, warn, info or debug
    #[arg(long, global = true, value_name = "LEVEL", display_order = 100)]
    pub log: Option<LevelFilter>,
    /// How to write the log
    #[arg(
        long,
        global = true,
        value_name = "FORMAT",
        default_value = "text",
        ignore_case = true,
        display_order = 100
    )]
    pub log_format: LogFormat,
    #[command(subcommand)]
    pub command: CliCommand,
}

/// The form of each line of the log.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// The subcommands of `muster`. Each variant's comment is its help text.
#[derive(Subcommand)]
pub enum CliCommand {
    /// Follow sources and answer checks
    Serve(Box<ServeArgs>),
    #[command(flatten)]
    Ask(super::ask::QueryCommand),
    /// Sign in to your account, to manage rules
    Login(LoginArgs),
    /// End the stored session
    Logout(LogoutArgs),
    /// Manage who is on a hold's crew
    #[command(subcommand)]
    Crew(CrewCommand),
    /// Manage who is barred from a hold
    #[command(subcommand)]
    Bar(BarCommand),
    /// Push a file to a hold, or pull a blob from one
    #[command(subcommand)]
    Blob(BlobCommand),
    /// Manage the API keys of a hold's callers
    #[command(subcommand)]
    Key(KeyCommand),
    /// Manage tokens that allow only a part of the query API
    #[command(subcommand)]
    Token(TokenCommand),
    /// Make, list and revoke your own API keys at a hold
    #[command(subcommand)]
    MyKey(Box<MyKeyCommand>),
    /// Set Docker up for a registry that muster guards, and manage that registry
    #[command(subcommand)]
    Registry(Box<RegistryCommand>),
    /// Hand a key one narrow power over a hold, and take it back
    #[command(subcommand)]
    Ucan(Box<UcanCommand>),
    /// Let holds decide for atproto spaces (experimental)
    #[command(subcommand)]
    Space(Box<SpaceCommand>),
    /// Read and export the audit trails, and verify exports
    #[command(subcommand)]
    Audit(AuditCommand),
    /// Show a running server at a glance; exits 0 if it is ready, 1 if not
    Status(super::status::StatusCommand),
    /// Try what `serve` would need with these settings, and say how to fix what fails
    Doctor(Box<ServeArgs>),
    /// Save a server's log, trails, keys and own repo to a file, while it runs
    Backup(BackupArgs),
    /// Make a data folder from a backup, verifying all of it
    Restore(RestoreArgs),
    /// Manage a cluster
    #[command(subcommand)]
    Cluster(Box<ClusterCommand>),
    /// Check a stopped server's log, its evidence, and its view against the log
    Verify(DataFolderFlag),
    /// Fold a stopped server's log into a new view; safe to interrupt
    Rebuild(DataFolderFlag),
    /// Make a damaged data folder usable again, and say what it has lost; safe to interrupt
    Repair(DataFolderFlag),
    /// Save sources' frames, and the look-ups that they need, to a file
    Record(RecordArgs),
    /// Run a recording through the pipeline, offline
    Replay(ReplayArgs),
    /// Replay a built-in recording, explain its decisions, and serve the result
    Demo(DemoArgs),
    /// Print a shell's completion script
    Completions {
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

/// The arguments of `muster serve`, which `muster doctor` also takes.
#[derive(Args)]
pub struct ServeArgs {
    /// The data folder
    #[arg(long, value_name = "DIR", default_value = "muster-data")]
    pub data: PathBuf,
    /// Where to serve queries, the console and metrics; off loopback this needs --api-token
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_LISTEN, value_parser = address)]
    pub listen: SocketAddr,
    #[command(flatten)]
    pub token: ApiTokenFlags,
    /// A further bearer token, which allows only the metrics and the status
    #[arg(long, value_name = "TOKEN", hide_default_value = true)]
    pub metrics_token: Option<String>,
    /// A file that holds that token
    #[arg(long, value_name = "FILE")]
    pub metrics_token_file: Option<PathBuf>,
    #[command(flatten)]
    pub sources: SourceFlags,
    #[command(flatten)]
    pub tuning: TuningFlags,
    #[command(flatten)]
    pub hosting: HoldFlags,
    #[command(flatten)]
    pub registry: RegistryFlags,
    #[command(flatten)]
    pub clustering: ClusterFlags,
    #[command(flatten)]
    pub spaces: SpaceFlags,
}

/// The arguments of `muster record`.
#[derive(Args)]
pub struct RecordArgs {
    /// The recording to create
    pub file: PathBuf,
    /// Stop after this long, rather than at Ctrl-C
    #[arg(long, value_name = "TIME", value_parser = span)]
    pub duration: Option<Duration>,
    /// Also look up this account, so that a replay can decide about it (repeatable)
    #[arg(long, value_name = "DID", value_parser = Did::from_typed)]
    pub subject: Vec<Did>,
    /// Answer checks here meanwhile; their look-ups are recorded too
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub listen: Option<SocketAddr>,
    #[command(flatten)]
    pub token: ApiTokenFlags,
    #[command(flatten)]
    pub sources: SourceFlags,
    #[command(flatten)]
    pub tuning: TuningFlags,
}

/// The arguments of `muster replay`.
#[derive(Args)]
pub struct ReplayArgs {
    /// A file made by `muster record`
    pub file: PathBuf,
    /// Keep the result in this new folder
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Afterwards, answer checks here as of the recording's end
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub listen: Option<SocketAddr>,
    #[command(flatten)]
    pub token: ApiTokenFlags,
    #[command(flatten)]
    pub tuning: TuningFlags,
}

/// The arguments of `muster demo`.
#[derive(Args)]
pub struct DemoArgs {
    /// Stop after the decisions, rather than serve
    #[arg(long)]
    pub exit: bool,
    /// Where to serve (without this: 127.0.0.1:7410, or any free port)
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub listen: Option<SocketAddr>,
    #[command(flatten)]
    pub token: ApiTokenFlags,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node;

    #[test]
    fn the_flags_default_to_what_an_embedded_muster_uses() {
        let CliCommand::Serve(serve) = Cli::parse_from(["muster", "serve"]).command else {
            panic!()
        };
        assert_eq!(
            format!("{:?}", serve.tuning.options()),
            format!("{:?}", node::NodeOptions::default())
        );
        assert_eq!(serve.sources.max_staleness, node::DEFAULT_MAX_STALENESS);
    }
}
