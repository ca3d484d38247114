//! Starting the public side of `muster serve`: the hold, its own repo, its registry and its spaces.

use std::{sync::Arc, time::Duration};

use axum::Router;
use reqwest::{Method, header::HeaderMap};
use serde_json::json;

use super::{
    Result, RulesLocation, ServerConfig, ServerError, hold_registration::register,
    registry::follow_holds, spaces::NoticeAddress,
};
use crate::{
    api::public as api,
    hold::{
        Hold, HoldSettings,
        blobs::{BlobStore, S3},
        crew::CrewService,
        repo::{HoldRepo, HoldRepoSettings, key},
    },
    membership::ClusterMembership,
    net::{HttpClient, TransportOptions, pace::backoff},
    node::{Node, NodeError, NodeOptions},
    proto::{ServiceUrl, key::SigningKey},
    setup::NodeSetup,
    spaces::{SpaceGate, authority::SpaceAuthority, format::binding::SpaceBinding},
};

/// How often a relay is asked to crawl the hold before muster gives up.
const CRAWL_TRIES: u32 = 12;
const LONGEST_CRAWL_BACKOFF: Duration = Duration::from_secs(10 * 60);

/// A hold whose settings have been checked, and which can be opened once its node runs.
pub struct HoldLaunch<'a> {
    config: &'a ServerConfig,
    settings: &'a HoldSettings,
    rules_location: RulesLocation<'a>,
    /// The key from `--hold-key-file`.
    given_key: Option<SigningKey>,
    s3: Option<S3>,
    max_rules: u64,
    /// The settings that all nodes of a cluster should share. They compare a hash of this text, so
    /// its form must not change.
    pub shared_terms: String,
}

impl<'a> HoldLaunch<'a> {
    /// Checks what needs no node, and adds the hold's repo to the node's `setup` and `options`.
    pub async fn prepare(
        config: &'a ServerConfig,
        settings: &'a HoldSettings,
        setup: &mut NodeSetup,
        options: &mut NodeOptions,
    ) -> Result<Self> {
        let hold_config = &config.hold;
        let rules_location = hold_config.rules_location(settings)?;
        let captain = match &rules_location {
            RulesLocation::Own(captain) => Some(captain),
            RulesLocation::Owners(_) | RulesLocation::Elsewhere => None,
        };
        let keeps_own_repo = captain.is_some();
        let bucket = hold_config.s3().map(|s3| s3.bucket);
        let hold_terms = (&settings.url, &settings.did, settings.strict_auth, captain, bucket);
        let shared_terms =
            format!("{hold_terms:?}{}", config.registry.shared_terms(&settings.acl)?);
        let given_key = hold_config.given_key(config.cluster.is_some() && keeps_own_repo)?;

        let repo = &settings.acl.repo;
        if keeps_own_repo {
            options.ingest.own = Some(repo.clone());
            setup.track.retain(|did| did != repo);
        } else {
            options.ingest.also_named = Some(repo.clone());
            if !setup.track.is_empty() || (setup.sources.is_empty() && hold_config.names_acl()) {
                setup.track.push(repo.clone());
            }
        }

        follow_holds(&settings.registry_holds, setup, options);

        let mut s3 = None;
        if let Some(s3_settings) = hold_config.s3() {
            let opened = S3::open(s3_settings.clone()).await;
            s3 = Some(
                opened.map_err(|cause| ServerError::Bucket { name: s3_settings.bucket, cause })?,
            );
        }

        let max_rules = options.ingest.limits.rules;
        Ok(Self { config, settings, rules_location, given_key, s3, max_rules, shared_terms })
    }

    /// Opens the hold, and gives its routes once its records agree with its settings.
    pub async fn open(
        self,
        node: &Node,
        cluster: Option<&dyn ClusterMembership>,
    ) -> Result<Router> {
        let Self { config, settings, .. } = self;
        if let Some(cluster) = cluster {
            cluster.caught_up().await;
        }

        // Nodes of a cluster must share one key, so only a lone server makes its own.
        let mut key = self.given_key;
        if key.is_none() && cluster.is_none() {
            key = Some(key::open(&config.data)?);
        }

        let mut own_repo = None;
        match (self.rules_location, key.clone()) {
            (RulesLocation::Own(captain), Some(key)) => {
                let repo_settings = HoldRepoSettings {
                    did: settings.did.clone(),
                    url: settings.url.clone(),
                    captain,
                    key,
                    may_rekey: cluster.is_none() || config.hold.rotate_hold_key,
                    max_records: self.max_rules,
                };
                own_repo = Some(HoldRepo::open(repo_settings, node).await?);
            }
            (RulesLocation::Owners(registration), _) => {
                let mut registered = register(&registration, config, node).await;
                if registered.is_err() && cluster.is_some() {
                    // Another node may have made the same record at that moment.
                    registered = register(&registration, config, node).await;
                }
                registered?;
            }
            (RulesLocation::Own(_), None) | (RulesLocation::Elsewhere, _) => {}
        }

        let blobs = BlobStore::open(&config.data, config.hold.min_free_space, self.s3)?;
        let hold = Hold::open(settings.clone(), node, blobs, key.clone()).await?;
        tracing::info!(
            "hold {} is at {}, and decides by {}",
            settings.did,
            settings.url,
            settings.acl
        );
        start_crawl_requests(config, node, &settings.url)?;

        let spaces = start_spaces(config, node, &hold, key, own_repo.is_some())?;
        let crew = own_repo.map(|repo| CrewService::new(hold.clone(), repo, SpaceBinding::fault));
        let registry = config.registry.start(&config.data, node, &hold)?;
        Ok(api::hold::router(hold, crew, spaces).merge(registry))
    }
}

/// Starts the hold's work for spaces, and gives the routes of that work.
fn start_spaces(
    config: &ServerConfig,
    node: &Node,
    hold: &Arc<Hold>,
    key: Option<SigningKey>,
    keeps_own_repo: bool,
) -> Result<Router> {
    let settings = &hold.settings;
    let notice_address = key.as_ref().map(|key| NoticeAddress { url: &settings.url, key });
    let syncers = super::spaces::start(config, node, notice_address)?;
    let mut routes = api::spaces::syncers(syncers);

    let gate = SpaceGate::new(node, settings, config.hold.owner());
    if config.hold.owner().is_some() {
        routes = routes.merge(api::spaces::managing_app(hold.clone(), gate.clone()));
    }

    if keeps_own_repo && let Some(key) = key {
        let authority =
            SpaceAuthority::start(hold.clone(), gate, key, config.spaces.credential_ttl, node);
        routes = routes.merge(api::spaces::authority(authority));
    }
    Ok(routes)
}

/// Starts a task for each relay that `--request-crawl` names.
fn start_crawl_requests(config: &ServerConfig, node: &Node, hold_url: &ServiceUrl) -> Result {
    for relay in &config.hold.request_crawl {
        let client_options = TransportOptions {
            trusted: vec![relay.clone()],
            dns_server: config.dns_server,
            ..TransportOptions::default()
        };
        let http = HttpClient::live(client_options, None).map_err(NodeError::from)?;
        node.tasks.spawn(request_crawl(http, relay.clone(), hold_url.clone()));
    }
    Ok(())
}

/// Asks a relay to crawl the hold's repo. A relay that cannot be asked does not stop the hold.
async fn request_crawl(http: HttpClient, relay: ServiceUrl, hold: ServiceUrl) -> Result {
    let input = json!({ "hostname": hold.as_str().trim_start_matches("https://") }).to_string();
    for failures in 1..=CRAWL_TRIES {
        let url = relay.xrpc("com.atproto.sync.requestCrawl", &[]);
        let body = Some(("application/json", input.clone()));
        let (_, response) = http.call(Method::POST, &url, HeaderMap::new(), body).await;
        match response {
            Ok(_) => {
                tracing::info!("asked {relay} to crawl the hold");
                break;
            }
            Err(error) => tracing::warn!("cannot ask {relay} to crawl the hold: {error}"),
        }
        tokio::time::sleep(backoff(failures + 1, LONGEST_CRAWL_BACKOFF)).await;
    }
    Ok(())
}
