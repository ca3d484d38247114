//! `muster doctor`: try each thing that `muster serve` would need, and say how to fix what fails.
//!
//! Start at [`doctor`], which lists the checks in the order in which they are printed.

mod probes;
mod registry;
mod report;

use std::{collections::BTreeSet, path::Path, process::ExitCode};

use futures_util::future::join_all;

use self::{
    registry::RegistryProbe,
    report::{DoctorReport, ProbeFinding, with_timeout},
};
use super::{Result, args::ServeArgs};
#[cfg(feature = "s3")]
use crate::{
    atcr::UploadId,
    hold::blobs::{S3, S3Settings},
};
#[cfg(feature = "cluster")]
use crate::{
    cluster::{self, JoiningNode, NatsLink},
    server::ClusterConfig,
};
use crate::{
    hold::HoldSettings,
    identity::IdentityResolver,
    net::{HttpClient, TransportOptions},
    node::{Node, NodeError},
    proto::Clock,
    server::RulesLocation,
    setup::NodeSetup,
    spaces::why_pds_lacks_spaces,
    store::{self, Store, StoreError},
};

/// The hold that the flags describe.
struct ConfiguredHold {
    settings: HoldSettings,
    /// Whether muster keeps the hold's repo, and so its key.
    has_own_repo: bool,
}

/// What the data folder turned out to hold.
struct DataFolderState {
    /// The folder's store, if there is one and it could be opened.
    store: Option<Store>,
    /// Whether a muster is running on the folder.
    is_running: bool,
}

pub async fn doctor(args: &ServeArgs) -> Result<ExitCode> {
    let mut report = DoctorReport::default();
    let mut setup = args.sources.setup();

    let hold = validate_settings(args, &mut setup);
    let finding: ProbeFinding = match &hold {
        Ok(_) => Ok("they agree with each other".into()),
        Err(error) => Err(error.to_string()),
    };
    report.add("settings", finding)?;
    let hold = hold.unwrap_or_default();

    let DataFolderState { store, is_running } = check_data_folder(&mut report, &args.data)?;
    if !is_running {
        report.probe("port", probes::port(args.listen, "--listen")).await?;
        if let Some(address) = args.hosting.hold_listen {
            report.probe("port", probes::port(address, "--hold-listen")).await?;
        }
    }

    let mut options = TransportOptions::of(&setup, args.sources.resolvers.dns_server);
    if let Some(hold) = &hold {
        options.trusted.push(hold.settings.url.clone());
    }
    options.trusted.extend(args.registry.address.registry_url.clone());
    let resolver = IdentityResolver::new(
        HttpClient::live(options, None).map_err(NodeError::from)?.into(),
        &setup,
    );
    check_network(&mut report, &resolver, &setup).await?;
    check_accounts(&mut report, &resolver, args, &setup, hold.as_ref()).await?;

    match args.clustering.config().unwrap_or_default() {
        #[cfg(feature = "cluster")]
        Some(config) => {
            let name = config.name(args.listen)?;
            let own_hold = hold.as_ref().filter(|hold| hold.has_own_repo);
            let applicant = JoiningNode {
                // A running node is using its own name, which is no fault.
                name: if is_running { None } else { Some(&name) },
                own: own_hold.map(|hold| &hold.settings.did),
            };
            check_cluster(&mut report, args, &config, &applicant, store.as_ref()).await?
        }
        None if store.is_some_and(|store| store.position().is_some()) => {
            report.add("cluster", Err(StoreError::InCluster(args.data.clone()).to_string()))?;
        }
        None => {}
    }

    #[cfg(feature = "s3")]
    if let Some(s3) = args.hosting.config().s3() {
        check_bucket(&mut report, s3).await?;
    }

    if let Some(hold) = &hold {
        check_public_side(&mut report, &resolver, args, hold, is_running).await?;
        check_registry(&mut report, &resolver.http, args, hold).await?;
    }
    report.finish()
}

/// Makes the checks that `muster serve` makes on its flags, and returns the hold, if there is one.
fn validate_settings(args: &ServeArgs, setup: &mut NodeSetup) -> Result<Option<ConfiguredHold>> {
    args.spaces.config().prepare(setup, &mut args.tuning.options())?;
    args.token.for_listener(Some(args.listen))?;
    args.metrics_token()?;

    let hosting = args.hosting.config();
    let in_cluster = args.clustering.config()?.is_some();
    hosting.check(in_cluster)?;
    let registry = args.registry.config();
    registry.check(&hosting, in_cluster)?;

    let mut hold = None;
    if let Some(address) = hosting.listen {
        let mut settings = hosting.settings(address)?;
        settings.registry_holds = registry.routes(&settings.acl)?.holds();
        let has_own_repo = matches!(hosting.rules_location(&settings)?, RulesLocation::Own(_));
        hold = Some(ConfiguredHold { settings, has_own_repo });
    }

    let has_own_repo = hold.as_ref().is_some_and(|hold| hold.has_own_repo);
    hosting.given_key(has_own_repo && in_cluster)?;
    if !has_own_repo && !hosting.names_acl() && !registry.is_on() {
        Node::require_source(setup.clone())?;
    }
    Ok(hold)
}

fn check_data_folder(report: &mut DoctorReport, data: &Path) -> Result<DataFolderState> {
    let store = match Store::require_existing(data) {
        Ok(()) => Store::open_copy(data, 0).map(Some),
        Err(StoreError::NoData(_)) => store::require_creatable(data).map(|()| None),
        Err(error) => Err(error),
    };
    let is_running = matches!(store, Err(StoreError::Locked(_)));

    let finding = match &store {
        Ok(_) if data.exists() => Ok(format!("{data:?} can be used")),
        Ok(_) => Ok(format!("{data:?} does not exist yet, and can be made")),
        Err(_) if is_running => Ok(format!("a muster is running on {data:?}")),
        Err(error) => Err(error.to_string()),
    };
    report.add("data", finding)?;
    Ok(DataFolderState { store: store.unwrap_or_default(), is_running })
}

/// Checks the PLC directory, this machine's clock, handle resolution and each firehose.
async fn check_network(
    report: &mut DoctorReport,
    resolver: &IdentityResolver,
    setup: &NodeSetup,
) -> Result {
    let http = &resolver.http;
    let mut directory_time = None;
    report.probe("directory", probes::directory(http, &setup.plc, &mut directory_time)).await?;
    match directory_time {
        Some(time) => report.add("clock", probes::clock(time, Clock::System.now()))?,
        None => report.skip("clock", "the directory gave no time to compare with")?,
    }

    report.probe("handles", probes::handles(resolver, setup)).await?;

    let sources = setup.sources.iter().map(|source| with_timeout(probes::source(http, source)));
    for finding in join_all(sources).await {
        report.add("source", finding)?;
    }
    Ok(())
}

/// Checks each account and each space that the flags name.
async fn check_accounts(
    report: &mut DoctorReport,
    resolver: &IdentityResolver,
    args: &ServeArgs,
    setup: &NodeSetup,
    hold: Option<&ConfiguredHold>,
) -> Result {
    let hosting = args.hosting.config();
    let mut accounts = BTreeSet::from_iter(&setup.track);
    if let Some(ConfiguredHold { settings, has_own_repo }) = hold {
        accounts.insert(&settings.acl.repo);
        accounts.extend(settings.registry_holds.iter().map(|hold| &hold.repo));
        if *has_own_repo {
            accounts.remove(&settings.acl.repo);
        }
    }
    accounts.extend(hosting.owner());
    for did in accounts {
        report.probe("account", probes::account(resolver, did)).await?;
    }

    for space in &args.spaces.config().space {
        if let Some(lack) = why_pds_lacks_spaces(resolver, &space.authority).await {
            report.add("space", Err(format!("{lack}; leave out --space {space}")))?;
        }
    }
    Ok(())
}

/// Checks that this node could join the cluster, and that NATS syncs each fact to disk.
#[cfg(feature = "cluster")]
async fn check_cluster(
    report: &mut DoctorReport,
    args: &ServeArgs,
    config: &ClusterConfig,
    applicant: &JoiningNode<'_>,
    store: Option<&Store>,
) -> Result {
    let inspect = async {
        let link = NatsLink::connect(&config.settings, "doctor").await?;
        cluster::inspect(&link, applicant, store).await
    };
    let cluster::JoinReport { description: summary, mut warnings } = match inspect.await {
        Ok(inspected) => inspected,
        Err(error) => return report.add("cluster", Err(error.to_string())),
    };
    report.add("cluster", Ok(summary))?;

    if args.clustering.nats_monitor.is_empty() {
        report.skip("sync", "give --nats-monitor to check that NATS syncs each fact")?;
    } else {
        let sync_warnings = config.sync_warnings(args.sources.resolvers.dns_server).await?;
        if sync_warnings.is_empty() {
            report.add("sync", Ok("NATS syncs each fact".into()))?;
        }
        warnings.extend(sync_warnings);
    }

    for warning in warnings {
        report.add("sync", Err(warning))?;
    }
    Ok(())
}

/// Tries each call that a hold makes to its bucket.
#[cfg(feature = "s3")]
async fn check_bucket(report: &mut DoctorReport, settings: S3Settings) -> Result {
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

/// Checks the hold from outside, which can be done only while it serves.
async fn check_public_side(
    report: &mut DoctorReport,
    resolver: &IdentityResolver,
    args: &ServeArgs,
    hold: &ConfiguredHold,
    is_running: bool,
) -> Result {
    if !is_running {
        return report.skip("hold", "run this again once it serves, to check its public side");
    }

    let key_file = hold.has_own_repo.then(|| args.hosting.config().key_file(&args.data));
    report.probe("hold", probes::public_side(resolver, &hold.settings, key_file.as_deref())).await
}

async fn check_registry(
    report: &mut DoctorReport,
    http: &HttpClient,
    args: &ServeArgs,
    hold: &ConfiguredHold,
) -> Result {
    let config = args.registry.config();
    if !config.is_on() {
        return Ok(());
    }
    let Some(registry) = &args.registry.address.registry_url else {
        return report.skip("registry", "give --registry-url to check that it trusts muster");
    };

    let key_file = &config.key_file(&args.data);
    let hold_url = &hold.settings.url;
    RegistryProbe { http, registry, hold_url, service: &config.service, key_file }.run(report).await
}
