//! What the rest of muster sees of a node's place in a cluster. It needs no NATS.

use futures_util::future::BoxFuture;
use serde::Serialize;

use crate::acl::fact::NodeName;

/// A node of a cluster, as its API and its hold see it.
pub trait ClusterMembership: Send + Sync {
    fn status(&self) -> ClusterStatus;

    /// Whether the node has once had all of the log.
    fn has_caught_up(&self) -> bool;

    /// Waits until the node has once had all of the log.
    fn caught_up(&self) -> BoxFuture<'_, ()>;

    /// How many accounts' identities the node has in memory.
    fn accounts(&self) -> usize;
}

/// Where a node stands in its cluster.
#[derive(Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClusterStatus {
    /// The name that all of the cluster's streams begin with.
    pub prefix: NodeName,
    pub node: NodeName,
    pub role: ClusterRole,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leader: Option<NodeName>,
    /// How many entries the leader had at its last heartbeat that this node lacks.
    pub lag_entries: u64,
    /// The time since this node was last known to have all of the log.
    pub lag_ms: u64,
    pub degraded: bool,
    /// This node's shared settings are not the leader's.
    pub settings_differ: bool,
    /// The stream lacks messages that this node has taken from it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ahead_of_stream: bool,
}

/// The part that a node plays in its cluster.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ClusterRole {
    Leader,
    Follower,
    /// The node has not yet caught up.
    Joining,
}
