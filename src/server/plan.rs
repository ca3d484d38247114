//! What a node is started with, and what starting it gives, alone or in a cluster.

use std::sync::Arc;

use super::{Result, ServerConfig};
use crate::{
    hold::repo::HoldRepo,
    membership::ClusterMembership,
    node::{Node, NodeOptions},
    proto::Did,
    setup::NodeSetup,
    store::Store,
};

/// What a node is started with, once the hold and the spaces have added what they need.
pub(super) struct NodePlan<'a> {
    pub config: &'a ServerConfig,
    pub setup: NodeSetup,
    pub options: NodeOptions,
    /// The hold that will be served.
    pub hold: Option<&'a Did>,
    /// The settings that all nodes of a cluster should share, as text.
    pub shared_terms: String,
}

/// A running node, and its place in a cluster if it has one.
pub(super) struct StartedNode {
    pub node: Arc<Node>,
    pub cluster: Option<Arc<dyn ClusterMembership>>,
}

impl NodePlan<'_> {
    /// Refuses a data folder that keeps the repo of another hold.
    pub fn require_same_hold(&self, store: &Store) -> Result {
        match self.hold {
            Some(did) => Ok(HoldRepo::require_no_other_repo(store, did)?),
            None => Ok(()),
        }
    }
}
