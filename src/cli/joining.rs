//! Starting as a node of a cluster, which waits for NATS for as long as that takes.

use std::{net::SocketAddr, time::Duration};

use tokio::time::{Instant, sleep};

use super::{CliError, Result, args::Serve};
use crate::{
    acl::fact::NodeName,
    cluster::{self, Link},
    identity::recording::Setup,
    node::{Node, NodeError, Options},
    proto::text::printable,
};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
const REMINDER_INTERVAL: Duration = Duration::from_secs(30);

/// A node that has yet to join its cluster.
pub struct Joining<'a> {
    pub args: &'a Serve,
    pub cluster: &'a cluster::Settings,
    pub name: NodeName,
    pub setup: Setup,
    pub options: Options,
}

impl Joining<'_> {
    /// `address` is where the node says meanwhile that it is not ready.
    pub async fn keep_trying(self, address: Option<SocketAddr>) -> Result<Node> {
        let mut reminded_at: Option<Instant> = None;
        loop {
            let cause = match self.try_once().await {
                Err(CliError::Cluster(cause) | CliError::Node(NodeError::Cluster(cause)))
                    if cause.is_worth_waiting_out() =>
                {
                    cause
                }
                outcome => return outcome,
            };

            if let (None, Some(address)) = (reminded_at, address) {
                tracing::info!("listening on http://{address}");
            }
            if reminded_at.is_none_or(|at| at.elapsed() >= REMINDER_INTERVAL) {
                tracing::warn!("waiting for NATS, and not ready: {}", printable(cause));
                reminded_at = Some(Instant::now());
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    async fn try_once(&self) -> Result<Node> {
        let dns_server = self.args.sources.resolvers.dns_server;
        let link = Link::connect(self.cluster, &self.name.to_string()).await?;
        for warning in self.args.clustering.sync_warnings(dns_server).await? {
            tracing::warn!("{warning}");
        }

        let (setup, options) = (self.setup.clone(), self.options.clone());
        Ok(Node::join(&self.args.data, (link, self.name.clone()), setup, options, dns_server)
            .await?)
    }
}
