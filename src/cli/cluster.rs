//! The flags that make `muster serve` a node of a cluster, and `muster cluster`.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::{
    CliError, Result,
    flags::{Folder, TrailArgs, server},
    maintain::{progress, summary},
    say,
};
#[cfg(feature = "cluster")]
use crate::cluster::{self, Credentials, Link, NatsUrl, Settings};
use crate::{
    acl::fact::NodeName,
    proto::ServiceUrl,
    secrets::secret,
    server::ClusterConfig,
    store::{Store, StoreError},
};

/// Without the feature, any URL is refused.
#[cfg(not(feature = "cluster"))]
type NatsUrl = String;

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct Clustering {
    /// Share the log through this NATS server; list each server of its cluster (repeatable)
    #[arg(long, value_name = "URL", hide_default_value = true)]
    nats: Vec<NatsUrl>,
    /// What the cluster's streams and subjects are named after
    #[arg(long, value_name = "NAME", default_value = "muster")]
    nats_prefix: NodeName,
    /// How many servers keep a new stream (without this: 3, or 1 on a lone server)
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..=5))]
    nats_replicas: Option<u8>,
    /// A NATS user's credentials file
    #[arg(long, value_name = "FILE")]
    nats_creds: Option<PathBuf>,
    /// A NATS user's name
    #[arg(long, value_name = "NAME")]
    nats_user: Option<String>,
    /// That user's password; without a user, a NATS token
    #[arg(long, value_name = "SECRET", hide_default_value = true)]
    nats_secret: Option<String>,
    /// A file that holds the password or token
    #[arg(long, value_name = "FILE")]
    nats_secret_file: Option<PathBuf>,
    /// Require TLS, and trust only the authorities in this PEM file
    #[arg(long, value_name = "FILE")]
    nats_ca: Option<PathBuf>,
    /// A client certificate, in PEM
    #[arg(long, value_name = "FILE")]
    nats_cert: Option<PathBuf>,
    /// That certificate's key, in PEM
    #[arg(long, value_name = "FILE")]
    nats_key: Option<PathBuf>,
    /// A NATS server's monitoring port, to check how it syncs (repeatable)
    #[arg(long, value_name = "URL", value_parser = server)]
    pub nats_monitor: Vec<ServiceUrl>,
    /// This node's own name (without this: its host's name and its --listen port)
    #[arg(long, value_name = "NAME")]
    node_name: Option<NodeName>,
}

#[derive(Subcommand)]
pub enum Cluster {
    /// Move a stopped server's log into a new cluster; safe to interrupt and run again
    Import {
        #[command(flatten)]
        folder: Folder,
        #[command(flatten)]
        trail: TrailArgs,
        #[command(flatten)]
        clustering: Clustering,
    },
}

fn usage(problem: &str) -> CliError {
    CliError::Usage(problem.into())
}

#[cfg(not(feature = "cluster"))]
fn missing_feature(flag: &'static str) -> CliError {
    crate::server::ServerError::MissingFeature { flag, feature: "cluster" }.into()
}

#[cfg(not(feature = "cluster"))]
impl Clustering {
    pub fn config(&self) -> Result<Option<ClusterConfig>> {
        let files = [
            &self.nats_creds,
            &self.nats_secret_file,
            &self.nats_ca,
            &self.nats_cert,
            &self.nats_key,
        ];
        let is_meant = !self.nats.is_empty()
            || !self.nats_monitor.is_empty()
            || self.nats_replicas.is_some()
            || self.nats_user.is_some()
            || self.nats_secret.is_some()
            || files.iter().any(|file| file.is_some());
        if is_meant { Err(missing_feature("--nats")) } else { Ok(None) }
    }
}

#[cfg(not(feature = "cluster"))]
impl Cluster {
    pub async fn run(self) -> Result {
        Err(missing_feature("`muster cluster`"))
    }
}

#[cfg(feature = "cluster")]
impl Clustering {
    /// `None` for a lone server.
    pub fn config(&self) -> Result<Option<ClusterConfig>> {
        let user = self.nats_user.as_deref().map(|user| user.trim().to_owned());
        let secret = secret(self.nats_secret.as_deref(), self.nats_secret_file.as_deref())?;
        let credentials = match (self.nats_creds.clone(), user, secret) {
            (None, None, None) => None,
            (Some(file), None, None) => Some(Credentials::File(file)),
            (None, Some(user), Some(password)) => Some(Credentials::User(user, password)),
            (None, None, Some(token)) => Some(Credentials::Token(token)),
            (None, Some(_), None) => {
                return Err(usage("--nats-user needs its password, in --nats-secret-file"));
            }
            (Some(_), ..) => {
                return Err(usage("give --nats-creds, or else --nats-user or --nats-secret"));
            }
        };
        if self.nats_cert.is_some() != self.nats_key.is_some() {
            return Err(usage("--nats-cert and --nats-key go together; give both"));
        }
        let settings = Settings {
            urls: self.nats.clone(),
            prefix: self.nats_prefix.clone(),
            replicas: self.nats_replicas.map(usize::from),
            credentials,
            ca: self.nats_ca.clone(),
            identity: self.nats_cert.clone().zip(self.nats_key.clone()),
        };
        let is_meant = settings.credentials.is_some()
            || settings.replicas.is_some()
            || settings.ca.is_some()
            || settings.identity.is_some()
            || !self.nats_monitor.is_empty();
        if settings.urls.is_empty() {
            return if is_meant {
                Err(usage("the --nats-… flags need --nats URL"))
            } else {
                Ok(None)
            };
        }
        Ok(Some(ClusterConfig {
            settings,
            nats_monitor: self.nats_monitor.clone(),
            node_name: self.node_name.clone(),
        }))
    }
}

#[cfg(feature = "cluster")]
impl Cluster {
    pub async fn run(self) -> Result {
        let Self::Import { folder: Folder { data }, trail, clustering } = self;
        let config = clustering
            .config()?
            .ok_or_else(|| usage("give the cluster's address as --nats URL"))?;
        Store::require_existing(&data)?;
        let store = Store::open_copy(&data, 0).map_err(|error| match error {
            StoreError::Locked(_) => {
                usage(&format!("a muster is running on {data:?}; stop it first"))
            }
            other => other.into(),
        })?;
        let link = Link::connect(&config.settings, "import").await?;
        let head = cluster::import(&link, store, trail.limits(), progress("Importing")).await?;
        if data.join("blobs").read_dir().is_ok_and(|mut blobs| blobs.next().is_some()) {
            tracing::warn!(
                "a cluster keeps blobs in a bucket; copy what is in {:?} to its top",
                data.join("blobs")
            );
        }
        say(format!(
            "Imported. Serve this folder with the same --nats flags; other nodes start empty.\n{}",
            summary(head)
        ))
    }
}
