//! Commands and flags. `config` adds the environment and the config file to each flag.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{Args, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use super::CliError;
use crate::{
    acl::fact::{Service, Settings},
    api::Token,
    identity::{
        Resolver,
        http::{Http, WireOptions},
        recording::Setup,
    },
    ingest, node,
    proto::{Did, ServiceUrl},
    query::TrailLimits,
    secrets::secret,
};

pub const DEFAULT_LISTEN: &str = "127.0.0.1:7410";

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
    pub command: Command,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
pub enum Command {
    /// Follow sources and answer checks
    Serve(Box<Serve>),
    #[command(flatten)]
    Ask(super::ask::Ask),
    /// Sign in to your account, to manage rules
    Login(super::login::Login),
    /// End the stored session
    Logout(super::login::Logout),
    /// Manage who is on a hold's crew
    #[command(subcommand)]
    Crew(super::crew::Crew),
    /// Manage who is barred from a hold
    #[command(subcommand)]
    Bar(super::crew::Bar),
    /// Push a file to a hold, or pull a blob from one
    #[command(subcommand)]
    Blob(super::blob::Blob),
    /// Manage the API keys of a hold's callers
    #[command(subcommand)]
    Key(super::key::Key),
    /// Hand a key one narrow power over a hold, and take it back
    #[command(subcommand)]
    Ucan(Box<super::ucan::Ucan>),
    /// Let holds decide for atproto spaces (experimental)
    #[command(subcommand)]
    Space(Box<super::space::Space>),
    /// Export the audit trails, and verify exports
    #[command(subcommand)]
    Audit(super::audit::Audit),
    /// Show a running server at a glance; exits 0 if it is ready, 1 if not
    Status(super::status::Status),
    /// Try what `serve` would need with these settings, and say how to fix what fails
    Doctor(Box<Serve>),
    /// Save a server's log, trails, keys and own repo to a file, while it runs
    Backup(super::backup::Backup),
    /// Make a data folder from a backup, verifying all of it
    Restore(super::backup::Restore),
    /// Manage a cluster
    #[command(subcommand)]
    Cluster(Box<super::cluster::Cluster>),
    /// Check a stopped server's log, its evidence, and its view against the log
    Verify(Folder),
    /// Fold a stopped server's log into a new view; safe to interrupt
    Rebuild(Folder),
    /// Make a damaged data folder usable again, and say what it has lost; safe to interrupt
    Repair(Folder),
    /// Save sources' frames, and the look-ups that they need, to a file
    Record(Record),
    /// Run a recording through the pipeline, offline
    Replay(Replay),
    /// Replay a built-in recording, explain its decisions, and serve the result
    Demo(Demo),
    /// Print a shell's completion script
    Completions {
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub struct Folder {
    /// The data folder
    #[arg(long, value_name = "DIR", default_value = "muster-data")]
    pub data: PathBuf,
}

#[derive(Args)]
pub struct Serve {
    /// The data folder
    #[arg(long, value_name = "DIR", default_value = "muster-data")]
    pub data: PathBuf,
    /// Where to serve queries, the console and metrics; off loopback this needs --api-token
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_LISTEN, value_parser = address)]
    pub listen: SocketAddr,
    #[command(flatten)]
    pub token: ApiToken,
    #[command(flatten)]
    pub sources: Sources,
    #[command(flatten)]
    pub tuning: Tuning,
    #[command(flatten)]
    pub hosting: super::hosting::Hosting,
    #[command(flatten)]
    pub clustering: super::cluster::Clustering,
    #[command(flatten)]
    pub syncing: super::syncing::Syncing,
}

#[derive(Args)]
pub struct Record {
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
    pub token: ApiToken,
    #[command(flatten)]
    pub sources: Sources,
    #[command(flatten)]
    pub tuning: Tuning,
}

#[derive(Args)]
pub struct Replay {
    /// A file made by `muster record`
    pub file: PathBuf,
    /// Keep the result in this new folder
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Afterwards, answer checks here as of the recording's end
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub listen: Option<SocketAddr>,
    #[command(flatten)]
    pub token: ApiToken,
    #[command(flatten)]
    pub tuning: Tuning,
}

#[derive(Args)]
pub struct Demo {
    /// Stop after the decisions, rather than serve
    #[arg(long)]
    pub exit: bool,
    /// Where to serve (without this: 127.0.0.1:7410, or any free port)
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub listen: Option<SocketAddr>,
    #[command(flatten)]
    pub token: ApiToken,
}

#[derive(Args)]
pub struct ApiToken {
    /// The bearer token that the API requires
    #[arg(long, value_name = "TOKEN", hide_default_value = true)]
    api_token: Option<String>,
    /// A file that holds the token
    #[arg(long, value_name = "FILE")]
    api_token_file: Option<PathBuf>,
}

impl ApiToken {
    pub fn read(&self) -> super::Result<Option<String>> {
        Ok(secret(self.api_token.as_deref(), self.api_token_file.as_deref())?)
    }

    /// Off loopback there must be one.
    pub fn for_listener(&self, address: Option<SocketAddr>) -> super::Result<Option<Token>> {
        let token = self.read()?.as_deref().map(str::parse).transpose();
        match (token.map_err(|problem: &str| CliError::Usage(problem.into()))?, address) {
            (None, Some(address)) if !address.ip().is_loopback() => Err(CliError::Usage(format!(
                "{address} is not a loopback address; set --api-token to listen there"
            ))),
            (token, _) => Ok(token),
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Sources")]
pub struct Sources {
    /// A relay's firehose; trusted for the status of any account (repeatable)
    #[arg(long, value_name = "URL")]
    relay: Vec<ServiceUrl>,
    /// One PDS's firehose; trusted only for accounts hosted there (repeatable)
    #[arg(long, value_name = "URL")]
    pds: Vec<ServiceUrl>,
    /// Follow only this repo; with no other source, at its own PDS (repeatable)
    #[arg(long, value_name = "DID", value_parser = Did::from_typed)]
    track: Vec<Did>,
    #[command(flatten)]
    pub resolvers: Resolvers,
    /// Deny as stale when a repo has not been confirmed for this long
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = span)]
    max_staleness: Duration,
}

impl Sources {
    pub fn setup(&self) -> Setup {
        Setup {
            sources: Service::all(&self.relay, &self.pds),
            settings: Settings::new(self.max_staleness),
            ..self.resolvers.setup(self.track.clone())
        }
    }
}

#[derive(Args)]
pub struct Resolvers {
    /// The PLC directory
    #[arg(long, value_name = "URL", default_value = node::DEFAULT_PLC)]
    plc: ServiceUrl,
    /// Ask this service's resolveHandle instead of DNS and HTTPS
    #[arg(long, value_name = "URL")]
    handle_resolver: Option<ServiceUrl>,
    /// Ask this DNS server instead of the system's
    #[arg(long, value_name = "ADDR", value_parser = dns_address)]
    pub dns_server: Option<SocketAddr>,
    /// Permit http and private addresses found in DID documents (for development)
    #[arg(long)]
    allow_private_network: bool,
}

impl Resolvers {
    /// Follows these repos at their own PDSes.
    pub fn setup(&self, track: Vec<Did>) -> Setup {
        Setup {
            sources: Vec::new(),
            track,
            plc: self.plc.clone(),
            handle_resolver: self.handle_resolver.clone(),
            allow_private: self.allow_private_network,
            settings: Settings::new(node::DEFAULT_MAX_STALENESS),
        }
    }

    /// For a command that runs no node.
    pub fn open(&self) -> Result<Resolver, node::NodeError> {
        let setup = self.setup(Vec::new());
        Ok(Resolver::new(
            Http::live(WireOptions::of(&setup, self.dns_server), None)?.into(),
            &setup,
        ))
    }
}

#[derive(Parser)]
#[command(next_help_heading = "Limits", about = None)]
pub struct Tuning {
    /// The most live hold records in one repo
    #[arg(long, value_name = "COUNT", default_value = "2000000")]
    max_rules: u64,
    /// The largest repo to download
    #[arg(long, value_name = "SIZE", default_value = "4GiB", value_parser = size)]
    max_repo_size: u64,
    /// What each repo that --track does not name may add to the disk in a day
    #[arg(long, value_name = "SIZE", default_value = "2GiB", value_parser = size)]
    daily_limit: u64,
    /// What all such repos together may ever add
    #[arg(long, value_name = "SIZE", default_value = "50GiB", value_parser = size)]
    disk_budget: u64,
    /// Follow only this part of all repos, such as 0/4
    #[arg(long, value_name = "I/N")]
    shard: Option<ingest::Shard>,
    /// Memory for the rules of the holds in use
    #[arg(long, value_name = "SIZE", default_value = "384MiB", value_parser = size)]
    cache_size: u64,
    /// How often to compare each repo in use with its PDS
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = span)]
    poll_interval: Duration,
    /// How often to ping a source, and how long to wait for the pong (at most 20s)
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = ping_span)]
    ping_interval: Duration,
    #[command(flatten)]
    trail: TrailArgs,
}

/// The flags that limit the trail of decisions.
#[derive(Args)]
#[command(about = None)]
pub struct TrailArgs {
    /// How long decisions stay in the audit trail
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = span)]
    audit_retention: Duration,
    /// The most room that decisions may take, on disk and in NATS; the oldest go first
    #[arg(long, value_name = "SIZE", default_value = "10GiB", value_parser = trail_size)]
    audit_max_size: u64,
}

impl TrailArgs {
    pub fn limits(&self) -> TrailLimits {
        TrailLimits { retention: self.audit_retention, max_bytes: self.audit_max_size }
    }
}

impl Tuning {
    pub fn options(&self) -> node::Options {
        let limits = ingest::Limits {
            rules: self.max_rules,
            repo_bytes: self.max_repo_size,
            daily_bytes: self.daily_limit,
            disk_budget: self.disk_budget,
        };
        let ingest = ingest::Options {
            limits,
            also_named: None,
            private: Vec::new(),
            own: None,
            shard: self.shard,
            poll_interval: self.poll_interval,
            ping_interval: self.ping_interval,
        };
        node::Options {
            ingest,
            hold: None,
            hold_terms: String::new(),
            cache_bytes: self.cache_size,
            trail: self.trail.limits(),
        }
    }
}

type Parsed<T> = Result<T, &'static str>;

pub fn span(text: &str) -> Parsed<Duration> {
    let text = text.trim();
    let span = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    let usable = Duration::from_millis(1)..=Duration::from_secs(100 * 365 * 24 * 60 * 60);
    span.ok()
        .filter(|span| usable.contains(span))
        .ok_or("write a time above zero, such as 90s, 10m or 1h")
}

fn ping_span(text: &str) -> Parsed<Duration> {
    Some(span(text)?)
        .filter(|span| span.as_secs_f64() <= 20.0)
        .ok_or("write 20s or less, so that heartbeats keep time")
}

pub fn size(text: &str) -> Parsed<u64> {
    let size = text
        .trim()
        .parse::<bytesize::ByteSize>()
        .map_err(|_| "write a size such as 500MB or 2GiB")?;
    Ok(size.as_u64().min(1 << 60))
}

fn trail_size(text: &str) -> Parsed<u64> {
    Some(size(text)?).filter(|bytes| *bytes >= 256_000).ok_or("write 256kB or more, such as 10GiB")
}

pub fn address(text: &str) -> Parsed<SocketAddr> {
    let text = text.trim().to_ascii_lowercase().replacen("localhost:", "127.0.0.1:", 1);
    text.parse().map_err(|_| "write an address and a port, such as 127.0.0.1:7410")
}

fn dns_address(text: &str) -> Parsed<SocketAddr> {
    text.trim().parse().map(|ip| SocketAddr::new(ip, 53)).or_else(|_| address(text))
}

/// What `--listen` took is read as plain HTTP, which is what it serves.
pub fn server(text: &str) -> Result<ServiceUrl, crate::proto::SyntaxError> {
    address(text).map_or_else(|_| text.parse(), |address| format!("http://{address}").parse())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_default_to_what_an_embedded_muster_uses() {
        let Command::Serve(serve) = Cli::parse_from(["muster", "serve"]).command else { panic!() };
        assert_eq!(
            format!("{:?}", serve.tuning.options()),
            format!("{:?}", node::Options::default())
        );
        assert_eq!(serve.sources.max_staleness, node::DEFAULT_MAX_STALENESS);
    }
}
