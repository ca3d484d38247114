//! Starting and stopping `muster serve`. Start reading at `serve`.
//!
//! `plan` is what the node is started with, and `cluster` starts it as one of several. `listener`
//! serves the operator's API. `hold`, `registry` and `spaces` start those parts, and `hold_config`
//! checks the hold's flags.

#[cfg_attr(not(feature = "cluster"), path = "no_cluster.rs")]
mod cluster;
mod hold;
mod hold_config;
mod hold_registration;
mod listener;
mod plan;
mod registry;
mod serve;
mod spaces;

use std::{io, net::SocketAddr, path::PathBuf};

pub use self::{
    cluster::ClusterConfig,
    hold_config::{HoldConfig, RulesLocation},
    listener::{OperatorListener, bind},
    registry::RegistryConfig,
    serve::serve,
    spaces::SpacesConfig,
};
use crate::{
    api::operator::OperatorToken,
    client::SignInOptions,
    hold::HoldError,
    node::{NodeError, NodeOptions},
    query::QueryError,
    setup::NodeSetup,
    store::StoreError,
    tasks::TaskFailure,
};

/// Everything that a server is started with. The command line builds it from flags.
pub struct ServerConfig {
    pub data: PathBuf,
    /// The address of the operator's listener.
    pub listen: SocketAddr,
    pub token: Option<OperatorToken>,
    /// A token with only the scope `metrics`.
    pub metrics_token: Option<OperatorToken>,
    pub setup: NodeSetup,
    pub options: NodeOptions,
    pub dns_server: Option<SocketAddr>,
    pub hold: HoldConfig,
    /// `None` for a lone server.
    pub cluster: Option<ClusterConfig>,
    pub registry: RegistryConfig,
    pub spaces: SpacesConfig,
    /// For registering a hold in its owner's repo, and for reading spaces.
    pub sign_in: SignInOptions,
}

/// Why a server could not start, or has stopped.
#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    /// The settings disagree with each other. The text says how to mend them.
    #[error("{0}")]
    Config(String),
    #[error(
        "{flag} needs the `{feature}` feature, which this build lacks; build muster with its default features"
    )]
    MissingFeature { flag: &'static str, feature: &'static str },
    #[error("cannot listen on {address}: {cause}; free that port, or give another {flag}")]
    Listen {
        address: SocketAddr,
        #[source]
        cause: io::Error,
        flag: &'static str,
    },
    #[error(
        "cannot use the bucket {name:?}: {cause}; check --s3-bucket, --s3-endpoint and the AWS credentials"
    )]
    Bucket {
        name: String,
        #[source]
        cause: HoldError,
    },
    #[cfg(feature = "cluster")]
    #[error(transparent)]
    Cluster(#[from] crate::cluster::ClusterError),
    #[error(transparent)]
    Hold(#[from] HoldError),
    #[error(transparent)]
    RegistryKey(#[from] crate::registry::RegistryKeyError),
    #[error(transparent)]
    Node(#[from] NodeError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Query(#[from] QueryError),
    #[error(transparent)]
    Metrics(#[from] metrics_exporter_prometheus::BuildError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<ServerError> for TaskFailure {
    fn from(error: ServerError) -> Self {
        match error {
            ServerError::Store(error) => error.into(),
            other => Self::other(other),
        }
    }
}

type Result<T = ()> = std::result::Result<T, ServerError>;
