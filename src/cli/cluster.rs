//! The flags that make `muster serve` a node of a cluster, and `muster cluster`.

use std::path::PathBuf;
// Without the feature any URL is refused, so a URL need not be parsed.
#[cfg(not(feature = "cluster"))]
use std::string::String as NatsUrl;

use clap::{Args, Subcommand};

use super::{
    Result,
    flags::{DataFolderFlag, TrailFlags, server},
    maintain::{progress, summary},
    say, usage,
};
#[cfg(feature = "cluster")]
use crate::cluster::{self, NatsCredentials, NatsLink, NatsSettings, NatsUrl};
use crate::{
    acl::fact::NodeName,
    proto::ServiceUrl,
    secrets::read_secret,
    server::ClusterConfig,
    store::{Store, StoreError},
};

/// The flags that say how to reach NATS, and what this node is called.
#[derive(Args)]
#[command(next_help_heading = "Cluster")]
#[command(about = None, long_about = None)]
pub struct ClusterFlags {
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

/// The subcommands of `muster cluster`.
#[derive(Subcommand)]
pub enum ClusterCommand {
    /// Move a stopped server's log into a new cluster; safe to interrupt and run again
    Import {
        #[command(flatten)]
        folder: DataFolderFlag,
        #[command(flatten)]
        trail: TrailFlags,
        #[command(flatten)]
        clustering: ClusterFlags,
    },
}

#[cfg(not(feature = "cluster"))]
fn missing_feature(flag: &'static str) -> super::CliError {
    crate::server::ServerError::MissingFeature { flag, feature: "cluster" }.into()
}

#[cfg(not(feature = "cluster"))]
impl ClusterFlags {
    pub fn config(&self) -> Result<Option<ClusterConfig>> {
        let files = [
            &self.nats_creds,
            &self.nats_secret_file,
            &self.nats_ca,
            &self.nats_cert,
            &self.nats_key,
        ];
        let has_nats_flags = !self.nats.is_empty()
            || !self.nats_monitor.is_empty()
            || self.nats_replicas.is_some()
            || self.nats_user.is_some()
            || self.nats_secret.is_some()
            || files.iter().any(|file| file.is_some());
        if has_nats_flags { Err(missing_feature("--nats")) } else { Ok(None) }
    }
}

#[cfg(not(feature = "cluster"))]
impl ClusterCommand {
    pub async fn run(self) -> Result {
        Err(missing_feature("`muster cluster`"))
    }
}

#[cfg(feature = "cluster")]
impl ClusterFlags {
    /// The one way of signing in to NATS that the flags give, if any.
    fn credentials(&self) -> Result<Option<NatsCredentials>> {
        let user = self.nats_user.as_deref().map(|user| user.trim().to_owned());
        let secret = read_secret(self.nats_secret.as_deref(), self.nats_secret_file.as_deref())?;

        match (self.nats_creds.clone(), user, secret) {
            (None, None, None) => Ok(None),
            (Some(file), None, None) => Ok(Some(NatsCredentials::File(file))),
            (None, Some(user), Some(password)) => Ok(Some(NatsCredentials::User(user, password))),
            (None, None, Some(token)) => Ok(Some(NatsCredentials::Token(token))),
            (None, Some(_), None) => {
                Err(usage("--nats-user needs its password, in --nats-secret-file"))
            }
            (Some(_), ..) => Err(usage("give --nats-creds, or else --nats-user or --nats-secret")),
        }
    }

    /// The cluster to join, or `None` for a lone server.
    pub fn config(&self) -> Result<Option<ClusterConfig>> {
        let credentials = self.credentials()?;
        if self.nats_cert.is_some() != self.nats_key.is_some() {
            return Err(usage("--nats-cert and --nats-key go together; give both"));
        }

        let settings = NatsSettings {
            urls: self.nats.clone(),
            prefix: self.nats_prefix.clone(),
            replicas: self.nats_replicas.map(usize::from),
            credentials,
            ca: self.nats_ca.clone(),
            identity: self.nats_cert.clone().zip(self.nats_key.clone()),
        };

        let has_nats_flags = settings.credentials.is_some()
            || settings.replicas.is_some()
            || settings.ca.is_some()
            || settings.identity.is_some()
            || !self.nats_monitor.is_empty();
        if settings.urls.is_empty() {
            if has_nats_flags {
                return Err(usage("the --nats-… flags need --nats URL"));
            }
            return Ok(None);
        }

        Ok(Some(ClusterConfig {
            settings,
            nats_monitor: self.nats_monitor.clone(),
            node_name: self.node_name.clone(),
        }))
    }
}

#[cfg(feature = "cluster")]
impl ClusterCommand {
    pub async fn run(self) -> Result {
        let Self::Import { folder: DataFolderFlag { data }, trail, clustering } = self;
        let config = clustering
            .config()?
            .ok_or_else(|| usage("give the cluster's address as --nats URL"))?;

        Store::require_existing(&data)?;
        let store = Store::open_copy(&data, 0).map_err(|error| match error {
            StoreError::Locked(_) => {
                usage(format!("a muster is running on {data:?}; stop it first"))
            }
            other => other.into(),
        })?;

        let mut link = NatsLink::connect(&config.settings, "import").await?;
        link.logs_refusals = false;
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
