//! `muster serve`, from its settings to its end.

use std::sync::Arc;

use futures_util::FutureExt;

use super::{
    Result, ServerConfig, ServerError,
    hold::HoldLaunch,
    listener::{OperatorListener, PublicListener, bind},
    plan::{NodePlan, StartedNode},
    spaces,
};
use crate::{
    membership::ClusterMembership,
    node::{Node, OpenedData},
    store::hand_back,
};

impl NodePlan<'_> {
    /// Starts the node, alone or in its cluster. Gives `None` if a signal came first.
    async fn start(self, operator_listener: &mut OperatorListener) -> Result<Option<StartedNode>> {
        let config = self.config;
        if let Some(cluster) = &config.cluster {
            let address = operator_listener.address().unwrap_or(config.listen);
            return operator_listener.while_unready(cluster.join(self, address)).await;
        }

        let data = OpenedData::open(&config.data, &self.options)?;
        self.require_same_hold(&data.store)?;
        let node = Node::connect(data, self.setup, self.options, config.dns_server, None).await?;
        Ok(Some(StartedNode { node: Arc::new(node), cluster: None }))
    }
}

/// Serves until a signal or a failure.
pub async fn serve(config: ServerConfig) -> Result {
    let served = serve_until_stopped(&config).await;
    // Blobs are made by threads that do not act as the folder's owner.
    hand_back(&config.data);
    served
}

async fn serve_until_stopped(config: &ServerConfig) -> Result {
    let mut setup = config.setup.clone();
    let mut options = config.options.clone();
    if options.ingest.shard.is_some() && !setup.track.is_empty() {
        let problem = "--track and --shard each choose the repos; give one";
        return Err(ServerError::Config(problem.into()));
    }
    config.hold.check(config.cluster.is_some())?;
    config.registry.check(&config.hold, config.cluster.is_some())?;

    let mut public_listener = None;
    let mut settings = None;
    if let Some(address) = config.hold.listen {
        let listener = bind(address, "--hold-listen").await?;
        let mut hold = config.hold.settings(listener.local_addr()?)?;
        hold.registry_holds = config.registry.routes(&hold.acl)?.holds();
        settings = Some(hold);
        public_listener = Some(listener);
    }
    let launch = match &settings {
        Some(settings) => {
            Some(HoldLaunch::prepare(config, settings, &mut setup, &mut options).await?)
        }
        None => None,
    };
    config.spaces.prepare(&mut setup, &mut options)?;
    if options.ingest.own.is_none() {
        setup = Node::require_source(setup)?;
    }

    let mut operator_listener =
        OperatorListener::bind(Some(config.listen), config.token.clone()).await?;
    operator_listener.metrics_token = config.metrics_token.clone();
    let hold_terms = launch.as_ref().map_or("", |launch| &launch.shared_terms);
    let shared_terms = format!("{hold_terms}{}", config.spaces.shared_terms());
    let hold = settings.as_ref().map(|settings| &settings.did);
    let plan = NodePlan { config, setup, options, hold, shared_terms };
    let Some(StartedNode { node, cluster }) = plan.start(&mut operator_listener).await? else {
        return Ok(());
    };

    let (Some(launch), Some(listener), Some(settings)) = (launch, public_listener, &settings)
    else {
        if let Err(error) = spaces::start(config, &node, None) {
            return close_after(error, &node).await;
        }
        return operator_listener.run_with(node, cluster, None, std::future::pending()).await;
    };

    let routes = launch.open(&node, cluster.as_deref()).boxed_local();
    let hold = PublicListener { listener, settings, routes };
    serve_hold(operator_listener, &node, cluster.as_ref(), hold).await
}

/// Opens the hold, and serves on both listeners until a signal or a failure.
async fn serve_hold(
    mut operator_listener: OperatorListener,
    node: &Arc<Node>,
    cluster: Option<&Arc<dyn ClusterMembership>>,
    mut hold: PublicListener<'_>,
) -> Result {
    // A node of a cluster shows its status while it catches up. A lone server opens its hold first.
    if cluster.is_none() {
        let opened = tokio::select! {
            opened = hold.routes => opened,
            () = operator_listener.signalled() => return Ok(node.close().await?),
        };
        match opened {
            Ok(routes) => hold.routes = async { Ok(routes) }.boxed_local(),
            Err(error) => return close_after(error, node).await,
        }
    }

    operator_listener
        .run_with(node.clone(), cluster.cloned(), Some(hold), std::future::pending())
        .await
}

/// Closes the node after `error`. A failure of the node is reported in place of `error`, which it
/// may have caused.
async fn close_after(error: ServerError, node: &Node) -> Result {
    node.close().await?;
    Err(error)
}
