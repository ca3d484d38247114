//! What stands in for `cluster` in a build without that feature.

use std::net::SocketAddr;

use super::{
    Result,
    plan::{NodePlan, StartedNode},
};

/// The cluster's flags. This type has no values, since such a build refuses those flags.
pub enum ClusterConfig {}

impl ClusterConfig {
    pub(super) async fn join(&self, _: NodePlan<'_>, _: SocketAddr) -> Result<StartedNode> {
        match *self {}
    }
}
