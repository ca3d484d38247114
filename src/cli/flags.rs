//! The groups of flags that several commands share, and the parsers of flags' values.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{
    Args, Parser,
    builder::{PossibleValuesParser, TypedValueParser},
};

use super::CliError;
use crate::{
    acl::fact::{Service, Settings},
    api::operator::OperatorToken,
    identity::IdentityResolver,
    ingest,
    net::{HttpClient, TransportOptions},
    node,
    proto::{Did, ServiceUrl, text::WordChoice},
    query::TrailLimits,
    secrets::read_secret,
    setup::NodeSetup,
};

pub const DEFAULT_LISTEN: &str = "127.0.0.1:7410";

/// The flag that names a stopped server's data folder.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct DataFolderFlag {
    /// The data folder
    #[arg(long, value_name = "DIR", default_value = "muster-data")]
    pub data: PathBuf,
}

/// The flags that give the bearer token of the operator's API.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct ApiTokenFlags {
    /// The bearer token that the API requires
    #[arg(long, value_name = "TOKEN", hide_default_value = true)]
    api_token: Option<String>,
    /// A file that holds the token
    #[arg(long, value_name = "FILE")]
    api_token_file: Option<PathBuf>,
}

impl ApiTokenFlags {
    pub fn read(&self) -> super::Result<Option<String>> {
        Ok(read_secret(self.api_token.as_deref(), self.api_token_file.as_deref())?)
    }

    /// The token that a listener at `address` requires. Off loopback there must be a token.
    pub fn for_listener(
        &self,
        address: Option<SocketAddr>,
    ) -> super::Result<Option<OperatorToken>> {
        if let Some(text) = self.read()? {
            let token = text
                .parse()
                .map_err(|problem| CliError::Usage(format!("--api-token {problem}")))?;
            return Ok(Some(token));
        }

        match address {
            Some(address) if !address.ip().is_loopback() => Err(CliError::Usage(format!(
                "{address} is not a loopback address; set --api-token to listen there"
            ))),
            _ => Ok(None),
        }
    }
}

/// The flags that say which firehoses and repos to follow.
#[derive(Args)]
#[command(next_help_heading = "Sources")]
#[command(about = None, long_about = None)]
pub struct SourceFlags {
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
    pub resolvers: ResolverFlags,
    /// Deny as stale when a repo has not been confirmed for this long
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = span)]
    pub max_staleness: Duration,
}

impl SourceFlags {
    pub fn setup(&self) -> NodeSetup {
        NodeSetup {
            sources: Service::all(&self.relay, &self.pds),
            settings: Settings::new(self.max_staleness),
            ..self.resolvers.setup(self.track.clone())
        }
    }
}

/// The flags that say how DIDs and handles are resolved.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct ResolverFlags {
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

impl ResolverFlags {
    /// A setup with no firehose, which follows the repos in `track` at their own PDSes.
    pub fn setup(&self, track: Vec<Did>) -> NodeSetup {
        NodeSetup {
            sources: Vec::new(),
            track,
            plc: self.plc.clone(),
            handle_resolver: self.handle_resolver.clone(),
            allow_private: self.allow_private_network,
            settings: Settings::new(node::DEFAULT_MAX_STALENESS),
        }
    }

    /// Makes a resolver, for a command that runs no node.
    pub fn open(&self) -> Result<IdentityResolver, node::NodeError> {
        let setup = self.setup(Vec::new());
        let http = HttpClient::live(TransportOptions::of(&setup, self.dns_server), None)?;
        Ok(IdentityResolver::new(http.into(), &setup))
    }
}

/// The flags that limit what a node stores, and set how often it polls.
#[derive(Parser)]
#[command(next_help_heading = "Limits", about = None, long_about = None)]
pub struct TuningFlags {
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
    trail: TrailFlags,
}

/// The flags that limit the trail of decisions.
#[derive(Args)]
#[command(about = None)]
pub struct TrailFlags {
    /// How long decisions stay in the audit trail
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = span)]
    audit_retention: Duration,
    /// The most room that decisions may take, on disk and in NATS; the oldest go first
    #[arg(long, value_name = "SIZE", default_value = "10GiB", value_parser = trail_size)]
    audit_max_size: u64,
}

impl TrailFlags {
    pub fn limits(&self) -> TrailLimits {
        TrailLimits { retention: self.audit_retention, max_bytes: self.audit_max_size }
    }
}

impl TuningFlags {
    pub fn options(&self) -> node::NodeOptions {
        let limits = ingest::Limits {
            rules: self.max_rules,
            repo_bytes: self.max_repo_size,
            daily_bytes: self.daily_limit,
            disk_budget: self.disk_budget,
        };
        let ingest = ingest::IngestOptions {
            limits,
            also_named: None,
            guarding: Vec::new(),
            private: Vec::new(),
            own: None,
            shard: self.shard,
            poll_interval: self.poll_interval,
            ping_interval: self.ping_interval,
        };
        node::NodeOptions { ingest, cache_bytes: self.cache_size, trail: self.trail.limits() }
    }
}

/// A flag's value, or else advice on what to write.
type ParsedFlag<T> = Result<T, &'static str>;

/// Parses a length of time, such as `10m`. A bare number is seconds.
pub fn span(text: &str) -> ParsedFlag<Duration> {
    let text = text.trim();
    let span = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    let usable = Duration::from_millis(1)..=Duration::from_secs(100 * 365 * 24 * 60 * 60);
    span.ok()
        .filter(|span| usable.contains(span))
        .ok_or("write a time above zero, such as 90s, 10m or 1h")
}

fn ping_span(text: &str) -> ParsedFlag<Duration> {
    let interval = span(text)?;
    if interval.as_secs_f64() > 20.0 {
        return Err("write 20s or less, so that heartbeats keep time");
    }
    Ok(interval)
}

/// Parses a number of bytes, such as `2GiB`.
pub fn size(text: &str) -> ParsedFlag<u64> {
    let size = text
        .trim()
        .parse::<bytesize::ByteSize>()
        .map_err(|_| "write a size such as 500MB or 2GiB")?;
    Ok(size.as_u64().min(1 << 60))
}

fn trail_size(text: &str) -> ParsedFlag<u64> {
    let bytes = size(text)?;
    if bytes < 256_000 {
        return Err("write 256kB or more, such as 10GiB");
    }
    Ok(bytes)
}

/// Parses an IP address and a port. `localhost` stands for 127.0.0.1.
pub fn address(text: &str) -> ParsedFlag<SocketAddr> {
    let text = text.trim().to_ascii_lowercase().replacen("localhost:", "127.0.0.1:", 1);
    text.parse().map_err(|_| "write an address and a port, such as 127.0.0.1:7410")
}

/// Parses a DNS server's address, whose port may be left out.
fn dns_address(text: &str) -> ParsedFlag<SocketAddr> {
    text.trim().parse().map(|ip| SocketAddr::new(ip, 53)).or_else(|_| address(text))
}

/// Parses a server's URL. An address such as `--listen` takes is read as plain HTTP, which is what
/// muster serves there.
pub fn server(text: &str) -> Result<ServiceUrl, crate::proto::SyntaxError> {
    address(text).map_or_else(|_| text.parse(), |address| format!("http://{address}").parse())
}

/// The parser of a flag that takes one of an enum's words.
pub fn choice<T: WordChoice>() -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(T::CHOICES.iter().map(|(word, _)| *word))
        .try_map(|word| T::choose(&word))
}
