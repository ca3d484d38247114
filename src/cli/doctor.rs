//! `muster doctor`: try each thing that `muster serve` would need, and say how to fix what fails.

use std::{collections::BTreeSet, net::SocketAddr, process::ExitCode, time::Duration};

use futures_util::future::join_all;
use reqwest::{
    Method,
    header::{DATE, HeaderMap},
};
use tokio::time::timeout;

use super::{Result, args::Serve, say};
#[cfg(feature = "cluster")]
use crate::cluster::{self, Applicant, Link};
use crate::{
    acl::fact::Service,
    atcr::UploadId,
    hold::{
        Settings,
        blobs::{S3, S3Settings},
        repo,
    },
    identity::{RepoReport, Resolver},
    net::{Http, HttpError, WireOptions, http::SMALL_BYTES},
    node::{Node, NodeError},
    proto::{Clock, Did, ServiceUrl, Timestamp, document::Document, text::printable},
    server::{Home, bind},
    setup::Setup,
    spaces::lack_of_spaces,
    store,
    store::{Store, StoreError},
};

const PATIENCE: Duration = Duration::from_secs(25);
/// Service tokens last a minute.
const MAX_SKEW: Duration = Duration::from_secs(30);
/// Reserved for examples, so nobody has it.
const NOBODY: &str = "muster-doctor.example.com";

/// What was found, or what is wrong and how to fix it.
type Finding = std::result::Result<String, String>;

#[derive(Default)]
struct Report {
    failures: usize,
}

impl Report {
    fn add(&mut self, what: &str, finding: Finding) -> Result {
        self.failures += usize::from(finding.is_err());
        let (mark, text) = finding.map_or_else(|text| ("FAIL", text), |text| ("ok", text));
        say(format!("{mark:4}  {what:9} {}", printable(text)))
    }

    fn skip(what: &str, why: &str) -> Result {
        say(format!("{:4}  {what:9} {why}", "-"))
    }

    async fn try_to(&mut self, what: &str, probe: impl Future<Output = Finding>) -> Result {
        self.add(what, patiently(probe).await)
    }
}

async fn patiently(probe: impl Future<Output = Finding>) -> Finding {
    timeout(PATIENCE, probe)
        .await
        .unwrap_or(Err("no answer in 25 s; check the address, and any firewall".into()))
}

pub async fn doctor(args: &Serve) -> Result<ExitCode> {
    let hosting = args.hosting.config();
    let (mut report, mut setup) = (Report::default(), args.sources.setup());
    let hold = args
        .syncing
        .config()
        .prepare(&mut setup, &mut args.tuning.options())
        .map_err(Into::into)
        .and_then(|()| settings(args, &setup));
    report.add(
        "settings",
        hold.as_ref().map(|_| "they agree with each other".into()).map_err(ToString::to_string),
    )?;
    let hold = hold.unwrap_or_default();

    let store = match Store::require_existing(&args.data) {
        Err(StoreError::NoData(_)) => store::require_creatable(&args.data).map(|()| None),
        existing => existing.and_then(|()| Store::open_copy(&args.data, 0)).map(Some),
    };
    let is_running = matches!(store, Err(StoreError::Locked(_)));
    report.add(
        "data",
        match &store {
            Ok(_) if args.data.exists() => Ok(format!("{:?} can be used", args.data)),
            Ok(_) => Ok(format!("{:?} does not exist yet, and can be made", args.data)),
            Err(_) if is_running => Ok(format!("a muster is running on {:?}", args.data)),
            Err(error) => Err(error.to_string()),
        },
    )?;
    let store = store.unwrap_or_default();
    let listeners = [(Some(args.listen), "--listen"), (args.hosting.hold_listen, "--hold-listen")];
    for (address, flag) in listeners.into_iter().filter(|_| !is_running) {
        if let Some(address) = address {
            report.try_to("port", port(address, flag)).await?;
        }
    }

    let mut wire = WireOptions::of(&setup, args.sources.resolvers.dns_server);
    wire.trusted.extend(hold.iter().map(|(hold, _)| hold.url.clone()));
    let resolver = Resolver::new(Http::live(wire, None).map_err(NodeError::from)?.into(), &setup);
    let (http, mut date) = (&*resolver.http, None);
    report.try_to("directory", directory(http, &setup.plc, &mut date)).await?;
    match date {
        Some(date) => report.add("clock", clock(date, Clock::System.now()))?,
        None => Report::skip("clock", "the directory gave no time to compare with")?,
    }
    report.try_to("handles", handles(&resolver, &setup)).await?;
    for finding in join_all(setup.sources.iter().map(|it| patiently(source(http, it)))).await {
        report.add("source", finding)?;
    }
    let acl = hold.iter().filter(|(_, is_own)| !is_own).map(|(hold, _)| &hold.acl.repo);
    for did in BTreeSet::from_iter(setup.track.iter().chain(acl).chain(hosting.owner())) {
        report.try_to("account", account(&resolver, did)).await?;
    }
    for space in &args.syncing.config().space {
        if let Some(lack) = lack_of_spaces(&resolver, &space.authority).await {
            report.add("space", Err(format!("{lack}; leave out --space {space}")))?;
        }
    }
    match args.clustering.config().unwrap_or_default() {
        #[cfg(feature = "cluster")]
        Some(config) => {
            let name = config.name(args.listen)?;
            let own = hold.as_ref().filter(|(_, is_own)| *is_own).map(|(hold, _)| &hold.did);
            let us = Applicant { name: Some(&name).filter(|_| !is_running), own };
            nats(&mut report, args, &config, &us, store.as_ref()).await?
        }
        None if store.is_some_and(|store| store.position().is_some()) => {
            report.add("cluster", Err(StoreError::InCluster(args.data.clone()).to_string()))?;
        }
        None => {}
    }
    #[cfg(feature = "s3")]
    if let Some(s3) = hosting.s3() {
        bucket(&mut report, s3).await?;
    }
    match hold {
        Some((hold, is_own)) if is_running => {
            report.try_to("hold", public(&resolver, &hold, is_own.then_some(args))).await?
        }
        Some(_) => Report::skip("hold", "run this again once it serves, to check its public side")?,
        None => {}
    }
    say(match report.failures {
        0 => "\nNothing is wrong.".into(),
        count => format!("\n{count} to fix."),
    })?;
    Ok(if report.failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The hold, if there is one, and whether muster keeps its repo.
fn settings(args: &Serve, setup: &Setup) -> Result<Option<(Settings, bool)>> {
    let hosting = args.hosting.config();
    args.token.for_listener(Some(args.listen))?;
    let in_cluster = args.clustering.config()?.is_some();
    hosting.check(in_cluster)?;
    let settings = hosting.listen.map(|address| hosting.settings(address)).transpose()?;
    let is_own = settings
        .as_ref()
        .map(|it| hosting.home(it))
        .transpose()?
        .is_some_and(|home| matches!(home, Home::Own(_)));
    hosting.given_key(is_own && in_cluster)?;
    if !is_own && !hosting.names_acl() {
        Node::require_source(setup.clone())?;
    }
    Ok(settings.map(|settings| (settings, is_own)))
}

#[cfg(feature = "cluster")]
async fn nats(
    report: &mut Report,
    args: &Serve,
    config: &crate::server::ClusterConfig,
    us: &Applicant<'_>,
    store: Option<&Store>,
) -> Result {
    let inspect = async {
        cluster::inspect(&Link::connect(&config.settings, "doctor").await?, us, store).await
    };
    let (found, mut weak) = match inspect.await {
        Ok(inspected) => inspected,
        Err(error) => return report.add("cluster", Err(error.to_string())),
    };
    report.add("cluster", Ok(found))?;
    if args.clustering.nats_monitor.is_empty() {
        Report::skip("sync", "give --nats-monitor to check that NATS syncs each fact")?;
    } else {
        let warnings = config.sync_warnings(args.sources.resolvers.dns_server).await?;
        if warnings.is_empty() {
            report.add("sync", Ok("NATS syncs each fact".into()))?;
        }
        weak.extend(warnings);
    }
    weak.into_iter().try_for_each(|warning| report.add("sync", Err(warning)))
}

#[cfg(feature = "s3")]
async fn bucket(report: &mut Report, settings: S3Settings) -> Result {
    let name = settings.bucket.clone();
    let failures =
        S3::new(settings).await.try_every_call(UploadId::new(Clock::System.now())?).await;
    if failures.is_empty() {
        return report.add("bucket", Ok(format!("{name:?} takes uploads, copies and deletions")));
    }

    for failed in failures {
        let finding = format!(
            "{} on {name:?}: {}; check --s3-bucket, --s3-endpoint and the AWS credentials, which need {}",
            failed.call, failed.error, failed.permission
        );
        report.add("bucket", Err(finding))?;
    }
    Ok(())
}

async fn port(address: SocketAddr, flag: &'static str) -> Finding {
    bind(address, flag)
        .await
        .map(|_| format!("{address} is free"))
        .map_err(|error| error.to_string())
}

/// Also notes the time on the directory's clock.
async fn directory(http: &Http, plc: &ServiceUrl, date: &mut Option<Timestamp>) -> Finding {
    let (headers, answer) =
        http.call(Method::GET, &format!("{plc}/_health"), HeaderMap::new(), None).await;
    let sent = headers
        .get(DATE)
        .and_then(|date| chrono::DateTime::parse_from_rfc2822(date.to_str().ok()?).ok());
    *date = sent.map(|sent| Timestamp::from_micros(sent.timestamp_micros()));
    answer
        .map(|_| format!("{plc} answers"))
        .map_err(|error| format!("{plc}: {error}; check --plc, and that this machine can reach it"))
}

fn clock(theirs: Timestamp, ours: Timestamp) -> Finding {
    match (ours.since(theirs), theirs.since(ours)) {
        (ahead, behind) if ahead.max(behind) <= MAX_SKEW => {
            Ok("it agrees with the directory's".into())
        }
        (ahead, behind) => Err(format!(
            "it is {} s {} the directory's, so tokens or commits will be refused; turn on NTP, as with `timedatectl set-ntp true`",
            ahead.max(behind).as_secs(),
            if ahead > behind { "ahead of" } else { "behind" }
        )),
    }
}

async fn handles(resolver: &Resolver, setup: &Setup) -> Finding {
    let Some(url) = &setup.handle_resolver else {
        return match resolver.http.txt(&format!("_atproto.{NOBODY}")).await {
            Ok(_) | Err(HttpError::NoSuchHost) => Ok("DNS answers".into()),
            Err(error) => Err(format!(
                "DNS: {error}; mend the system's, or give --dns-server or --handle-resolver"
            )),
        };
    };
    let nobody = NOBODY.parse().map_err(|error: crate::SyntaxError| error.to_string())?;
    resolver.handle(&nobody).await.map(|_| format!("{url} answers")).map_err(|error| {
        format!(
            "{url}: {error}; give --handle-resolver a PDS or an AppView, or leave it out to use DNS"
        )
    })
}

async fn source(http: &Http, source: &Service) -> Finding {
    let (url, flag) =
        (source.url(), if matches!(source, Service::Relay(_)) { "--relay" } else { "--pds" });
    let socket = http.socket(&url.xrpc("com.atproto.sync.subscribeRepos", &[])).await;
    socket.map(|_| format!("{url} serves a firehose")).map_err(|error| {
        format!("{url}: {error}; check {flag}, and that any proxy passes WebSockets")
    })
}

async fn account(resolver: &Resolver, did: &Did) -> Finding {
    let document = resolver
        .document(did)
        .await
        .map_err(|error| format!("{did}: {error}; check the DID and --plc"))?;
    let pds = document
        .pds
        .filter(|_| document.key.is_some())
        .ok_or(format!("{did} has no document with a key and a PDS; check the DID and --plc"))?;
    let failed = |cause: &dyn std::fmt::Display| {
        format!("{did} at {pds}: {cause}; the account must be active, and its PDS within reach")
    };
    match resolver.repo_report(&pds, did).await.map_err(|error| failed(&error))? {
        RepoReport::Latest(_) => Ok(format!("{did} is served at {pds}")),
        RepoReport::Inactive => Err(failed(&"the account is not active")),
        RepoReport::NotFound => Err(failed(&"there is no such repo")),
        RepoReport::Unsupported => {
            let url = pds.xrpc("com.atproto.sync.getRepo", &[("did", did.as_str())]);
            resolver.http.stream(&url, u64::MAX).await.map_err(|error| failed(&error))?;
            Ok(format!(
                "{did} is served at {pds}, which names no revision, so each poll reads the repo"
            ))
        }
    }
}

/// `own` has the flags of a muster that keeps the hold's repo, and so its key.
async fn public(
    resolver: &Resolver,
    Settings { url, did, .. }: &Settings,
    own: Option<&Serve>,
) -> Finding {
    let unreachable = |error| {
        format!("{url}: {error}; --hold-url must lead to --hold-listen, through your DNS and proxy")
    };
    resolver.http.bytes(&format!("{url}/healthz"), SMALL_BYTES).await.map_err(unreachable)?;
    let Some(args) = own else { return Ok(format!("{url} answers")) };
    let document = if url.did_web().as_ref() == Some(did) {
        let json = resolver.http.json(&format!("{url}/.well-known/did.json"), SMALL_BYTES).await;
        Document::read(&json.map_err(unreachable)?, did).unwrap_or_default()
    } else {
        resolver.document(did).await.map_err(|error| format!("{did}: {error}; check --hold-did"))?
    };
    let file = args.hosting.config().key_file(&args.data);
    let key = std::fs::read_to_string(&file)
        .map_err(|error| format!("cannot read {file:?}: {error}; run this as the server's user"))?;
    let key = repo::key::parse(&key).map(|key| key.public());
    match key.is_some() && document.key == key && document.pds.as_ref() == Some(url) {
        true => Ok(format!("the document of {did} has our key and {url}")),
        false => Err(format!(
            "the document of {did} lacks our key or {url}; it must be what --hold-listen serves at /.well-known/did.json, so check your proxy and its cache"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_that_is_off_is_told_which_way() {
        let at = |seconds: i64| Timestamp::from_micros(seconds * 1_000_000);
        assert!(clock(at(100), at(130)).is_ok());
        assert!(clock(at(100), at(131)).unwrap_err().contains("31 s ahead"));
        assert!(clock(at(100), at(10)).unwrap_err().contains("90 s behind"));
    }
}
