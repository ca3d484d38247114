//! Starting the public side of `muster serve`.

use std::time::Duration;

use axum::Router;
use futures_util::future::OptionFuture;
use reqwest::{Method, header::HeaderMap};
use serde_json::json;
use tokio::time::Instant;

use super::{Home, Result, ServerConfig, ServerError};
use crate::{
    api::public as api,
    client::{ALLOW_ALL, Account, Agent, ManageError, Registration, Repo},
    hold::{
        Hold, Settings,
        blobs::{Blobs, S3},
        crew::Crew,
        repo::{Actor, key},
    },
    membership::ClusterMembership,
    net::{Http, WireOptions, pace::backoff},
    node::{Node, NodeError, Options},
    proto::{Authority, ServiceUrl, key::SigningKey},
    query::QueryError,
    setup::Setup,
    spaces::{self, Gate, format::binding::Binding},
};

const IN_FORCE_WITHIN: Duration = Duration::from_secs(120);
const CRAWL_TRIES: u32 = 12;

pub struct Launch<'a> {
    config: &'a ServerConfig,
    settings: &'a Settings,
    home: Home<'a>,
    key: Option<SigningKey>,
    s3: Option<S3>,
    max_rules: u64,
    /// The settings that all nodes of a cluster should share. They compare a hash of this text, so
    /// its form must not change.
    pub shared_terms: String,
}

impl<'a> Launch<'a> {
    /// Checks what needs no node, and tells the node what the hold needs of it.
    pub async fn prepare(
        config: &'a ServerConfig,
        settings: &'a Settings,
        setup: &mut Setup,
        options: &mut Options,
    ) -> Result<Self> {
        let (hosting, repo) = (&config.hold, &settings.acl.repo);
        let in_cluster = config.cluster.is_some();
        let home = hosting.home(settings)?;
        let captain = if let Home::Own(captain) = &home { Some(captain) } else { None };
        let bucket = hosting.s3().map(|s3| s3.bucket);
        let shared_terms =
            format!("{:?}", (&settings.url, &settings.did, settings.strict_auth, captain, bucket));
        let key = hosting.given_key(in_cluster && captain.is_some())?;
        if matches!(home, Home::Own(_)) {
            options.ingest.own = Some(repo.clone());
            setup.track.retain(|did| did != repo);
        } else {
            options.ingest.also_named = Some(repo.clone());
            if !setup.track.is_empty() || setup.sources.is_empty() && hosting.names_acl() {
                setup.track.push(repo.clone());
            }
        }
        let s3 = hosting.s3().map(async |s3| {
            S3::open(s3.clone())
                .await
                .map_err(|error| ServerError::Bucket { name: s3.bucket, cause: error })
        });
        Ok(Self {
            config,
            shared_terms,
            settings,
            home,
            key,
            s3: OptionFuture::from(s3).await.transpose()?,
            max_rules: options.ingest.limits.rules,
        })
    }

    /// Gives the routes once the hold's records agree with its settings.
    pub async fn open(
        self,
        node: &Node,
        cluster: Option<&dyn ClusterMembership>,
    ) -> Result<Router> {
        let Self { config: ServerConfig { hold: hosting, data, .. }, settings, .. } = self;
        OptionFuture::from(cluster.map(|member| member.caught_up())).await;
        let made = (self.key.is_none() && cluster.is_none()).then(|| key::open(data));
        let key = self.key.or(made.transpose()?);
        let actor = match (self.home, key.clone()) {
            (Home::Own(captain), Some(key)) => {
                let may_rekey = cluster.is_none() || hosting.rotate_hold_key;
                let id = (settings.did.clone(), settings.url.clone());
                Some(Actor::open(id, captain, (key, may_rekey), node, self.max_rules).await?)
            }
            (Home::Owners(registration), _) => {
                match register(&registration, self.config, node).await {
                    // Another node may have made the same record at that moment.
                    Err(_) if cluster.is_some() => register(&registration, self.config, node).await,
                    outcome => outcome,
                }?;
                None
            }
            _ => None,
        };
        let hold = Hold::open(
            settings.clone(),
            node,
            Blobs::open(data, hosting.min_free_space, self.s3)?,
            key.clone(),
        )
        .await?;
        tracing::info!(
            "hold {} is at {}, and decides by {}",
            settings.did,
            settings.url,
            settings.acl
        );
        for relay in &hosting.request_crawl {
            let wire = WireOptions {
                trusted: vec![relay.clone()],
                dns_server: self.config.dns_server,
                ..WireOptions::default()
            };
            node.tasks.spawn(request_crawl(
                Http::live(wire, None).map_err(NodeError::from)?,
                relay.clone(),
                settings.url.clone(),
            ));
        }
        let syncers =
            super::spaces::start(self.config, node, key.as_ref().map(|key| (&settings.url, key)))?;
        let (mut spaces, gate) =
            (api::spaces::syncers(syncers), Gate::new(node, settings, hosting.owner()));
        if hosting.owner().is_some() {
            spaces = spaces.merge(api::spaces::managing_app(hold.clone(), gate.clone()));
        }
        if let Some(key) = key.filter(|_| actor.is_some()) {
            spaces = spaces.merge(api::spaces::authority(spaces::authority::Authority::start(
                hold.clone(),
                gate,
                key,
                self.config.spaces.credential_ttl,
                node,
            )));
        }
        Ok(api::hold::router(
            hold.clone(),
            actor.map(|actor| Crew::new(hold, actor, Binding::fault)),
            spaces,
        ))
    }
}

async fn register(registration: &Registration<'_>, config: &ServerConfig, node: &Node) -> Result {
    if registration.declare.is_none() && registration.allow_all.is_none() {
        return Ok(());
    }
    let (resolver, owner) = (&node.resolver, &registration.hold.repo);
    let present = node.store.at(node.store.view().seq);
    let view_allows_all =
        ALLOW_ALL.parse().map_or(Ok(None), |path| present.record(owner, &path))?.is_some();
    let run = async {
        let repo = Repo {
            http: resolver.http.clone(),
            account: Account::resolve(resolver, &Authority::Did(owner.clone())).await?,
        };
        let sign_in = async || match config.sign_in.by_password(&repo.http, &repo.account).await? {
            Some(agent) => Ok(agent),
            None => Agent::stored(repo.http.clone(), config.sign_in.session_file()?),
        };
        match registration.run(&repo, sign_in).await? {
            // An earlier start may have deleted it, and stopped before the view had caught up.
            None if registration.allow_all == Some(false) && view_allows_all => {
                Ok(Some(repo.head().await?.1))
            }
            rev => Ok(rev),
        }
    };
    let rev = run.await.map_err(|error: ManageError| {
        let others = if registration.declare.is_some() { " and no --hold-owner" } else { "" };
        ServerError::Config(format!("{error}. With --no-manage-allow-all{others}, muster starts without looking at the owner's records"))
    })?;
    // The view may still have the grant that was just deleted.
    let deadline = Instant::now() + IN_FORCE_WITHIN;
    while let Some(rev) = rev {
        match node.query.reach(owner, rev).await {
            Err(QueryError::NotCaughtUp { .. }) if Instant::now() < deadline => {}
            reached => return Ok(reached?),
        }
    }
    Ok(())
}

/// A relay that cannot be told does not stop the hold.
async fn request_crawl(http: Http, relay: ServiceUrl, hold: ServiceUrl) -> Result {
    let input = json!({ "hostname": hold.as_str().trim_start_matches("https://") }).to_string();
    for failures in 1..=CRAWL_TRIES {
        let url = relay.xrpc("com.atproto.sync.requestCrawl", &[]);
        match http
            .call(Method::POST, &url, HeaderMap::new(), Some(("application/json", input.clone())))
            .await
            .1
        {
            Ok(_) => {
                tracing::info!("asked {relay} to crawl the hold");
                break;
            }
            Err(error) => tracing::warn!("cannot ask {relay} to crawl the hold: {error}"),
        }
        tokio::time::sleep(backoff(failures + 1, Duration::from_secs(10 * 60))).await;
    }
    Ok(())
}
