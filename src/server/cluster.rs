//! Starting as a node of a cluster, which waits for NATS for as long as that takes.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::{
    Result, ServerError,
    plan::{NodePlan, StartedNode},
};
use crate::{
    acl::fact::NodeName,
    cluster::{self, ClusterNode, LeaderPlan, NatsLink},
    identity::IdentityResolver,
    net::{HttpClient, TransportOptions},
    node::{Node, NodeError},
    proto::{Clock, ServiceUrl, text::printable},
    query::DecisionTrail,
    store::Store,
    tasks::Tasks,
};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
const REMINDER_INTERVAL: Duration = Duration::from_secs(30);

/// The cluster's flags, as plain values.
pub struct ClusterConfig {
    pub settings: cluster::NatsSettings,
    /// The NATS servers' monitoring URLs, which are asked how they sync to disk.
    pub nats_monitor: Vec<ServiceUrl>,
    pub node_name: Option<NodeName>,
}

impl ClusterConfig {
    /// The node's name: as given, or else made from the host's name and the listener's port.
    pub fn name(&self, listen: SocketAddr) -> Result<NodeName> {
        if let Some(name) = &self.node_name {
            return Ok(name.clone());
        }

        let system = rustix::system::uname();
        let host = system.nodename().to_string_lossy().replace(|c| !NodeName::allows(c), "-");
        let name = format!("{host:.90}-{}", listen.port());
        name.parse().map_err(|_| ServerError::Config("give --node-name".into()))
    }

    /// Warnings about NATS servers that may lose acknowledged writes.
    pub async fn sync_warnings(&self, dns_server: Option<SocketAddr>) -> Result<Vec<String>> {
        let client_options = TransportOptions {
            trusted: self.nats_monitor.clone(),
            dns_server,
            ..TransportOptions::default()
        };
        let http = HttpClient::live(client_options, None).map_err(NodeError::from)?;
        Ok(cluster::sync_warnings(&http, &self.nats_monitor).await)
    }

    /// Tries to join the cluster until NATS answers. Meanwhile, the listener at `address` says that
    /// the node is not ready.
    pub(super) async fn join(
        &self,
        plan: NodePlan<'_>,
        address: SocketAddr,
    ) -> Result<StartedNode> {
        let name = self.name(address)?;
        let mut reminded_at: Option<Instant> = None;
        loop {
            let cause = match self.try_to_join(&plan, &name).await {
                Err(ServerError::Cluster(cause)) if cause.is_worth_waiting_out() => cause,
                outcome => return outcome,
            };

            if reminded_at.is_none() {
                tracing::info!("listening on http://{address}");
            }
            if reminded_at.is_none_or(|at| at.elapsed() >= REMINDER_INTERVAL) {
                tracing::warn!("waiting for NATS, and not ready: {}", printable(cause));
                reminded_at = Some(Instant::now());
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// Opens the data folder as a copy of the cluster's log, and starts to catch up.
    async fn try_to_join(&self, plan: &NodePlan<'_>, name: &NodeName) -> Result<StartedNode> {
        let NodePlan { config, setup, options, .. } = plan;
        let link = NatsLink::connect(&self.settings, &name.to_string()).await?;
        for warning in self.sync_warnings(config.dns_server).await? {
            tracing::warn!("{warning}");
        }

        let copy = Arc::new(Store::open_copy(&config.data, options.cache_bytes)?);
        plan.require_same_hold(&copy)?;
        ClusterNode::require_can_join(
            &link,
            name,
            options.ingest.own.as_ref(),
            &copy,
            options.trail,
        )
        .await?;

        let clock = Clock::System;
        let tasks = Tasks::on_background_threads();
        let http = HttpClient::live(TransportOptions::of(setup, config.dns_server), None);
        let resolver = IdentityResolver::new(Arc::new(http.map_err(NodeError::from)?), setup);
        let trail =
            DecisionTrail::open(copy.clone(), clock.clone(), options.trail, Some(name.clone()));
        let trail = Arc::new(trail?);

        let plan = LeaderPlan {
            resolver: resolver.clone(),
            setup: setup.clone(),
            ingest: options.ingest.clone(),
            hold_terms: plan.shared_terms.clone(),
        };
        let member = ClusterNode::join(
            name.clone(),
            link,
            plan,
            copy.clone(),
            trail.clone(),
            clock.clone(),
            &tasks,
        );

        let store = Arc::new(copy.writing_through(member.clone()));
        let node = Node::new(member.clone(), store, resolver, trail, clock, tasks);
        Ok(StartedNode { node: Arc::new(node), cluster: Some(member) })
    }
}
