//! The settings with which a server guards a registry, and starting that work.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use axum::Router;

use super::{HoldConfig, Result, ServerError};
use crate::{
    acl::{Action, HoldId, Question, Reason},
    api::public as api,
    hold::Hold,
    node::{Node, NodeOptions},
    query::Query,
    registry::{Registry, RegistryKeyFile, RegistryKeys, RegistryRoutes, RegistryRule},
    secrets::read_or_create_key,
    setup::NodeSetup,
    store::{REGISTRY_KEY, Store},
};

/// The registry's flags, as plain values. With no `rules`, the server guards no registry.
pub struct RegistryConfig {
    pub rules: Vec<RegistryRule>,
    /// The audience of tokens.
    pub service: String,
    pub key_file: Option<PathBuf>,
}

impl RegistryConfig {
    pub fn is_on(&self) -> bool {
        !self.rules.is_empty()
    }

    /// Refuses flags that cannot work together, and a given key file that cannot be used.
    pub fn check(&self, hold: &HoldConfig, in_cluster: bool) -> Result {
        if !self.is_on() {
            return Ok(());
        }
        if hold.listen.is_none() {
            return Err(ServerError::Config("--registry needs --hold-listen ADDR".into()));
        }
        let has_default_hold = hold.owner.is_some() || hold.acl.is_some() || hold.did.is_some();
        if !has_default_hold && !self.rules.iter().all(RegistryRule::names_its_hold) {
            return Err(ServerError::Config(
                "--registry needs a hold to decide by; give --hold-owner DID to keep one here, or --hold-acl HOLD".into(),
            ));
        }

        match &self.key_file {
            Some(path) => drop(RegistryKeys::read(path)?),
            None if in_cluster => {
                return Err(ServerError::Config(
                    "a cluster needs the same --registry-key-file on every node; copy registry.key from an imported folder, or make one with `openssl rand -hex 32`".into(),
                ));
            }
            None => {}
        }
        Ok(())
    }

    /// Which hold guards which names. `default_hold` is `--hold-acl`.
    pub fn routes(&self, default_hold: &HoldId) -> Result<RegistryRoutes> {
        RegistryRoutes::new(&self.rules, default_hold)
            .map_err(|conflict| ServerError::Config(conflict.to_string()))
    }

    /// The file of signing keys: as given, or else in the folder `data`.
    pub fn key_file(&self, data: &Path) -> PathBuf {
        self.key_file.clone().unwrap_or_else(|| data.join(REGISTRY_KEY))
    }

    /// The settings that all nodes of a cluster should share, as text.
    pub(super) fn shared_terms(&self, default_hold: &HoldId) -> Result<String> {
        if !self.is_on() {
            return Ok(String::new());
        }
        Ok(format!(" registry {} {}", self.service, self.routes(default_hold)?))
    }

    /// Opens the signing keys, and gives the registry's routes.
    pub(super) fn start(&self, data: &Path, node: &Node, hold: &Arc<Hold>) -> Result<Router> {
        if !self.is_on() {
            return Ok(Router::new());
        }

        let path = self.key_file(data);
        if self.key_file.is_none() {
            read_or_create_key(&path).map_err(|error| {
                ServerError::Config(format!("cannot use the registry's key {path:?}: {error}"))
            })?;
        }
        let keys = RegistryKeyFile::open(path)?;

        let routes = self.routes(&hold.settings.acl)?;
        tracing::info!("guarding a registry's names: {routes}");
        for hold in routes.holds() {
            node.tasks.spawn(warn_if_unknown(hold, node.store.clone(), node.query.clone()));
        }

        let registry = Registry::new(hold.clone(), node, routes, self.service.clone(), keys);
        Ok(api::registry::routes(Arc::new(registry)))
    }
}

/// Waits until a hold's repo has been read, and warns if the repo has no such hold, as after a typo.
async fn warn_if_unknown(hold: HoldId, store: Arc<Store>, query: Arc<Query>) -> Result {
    let mut changes = store.changes();
    let is_read = || store.view().repos.get(&hold.repo).is_some_and(|repo| repo.sync.read);
    while !is_read() && changes.changed().await.is_ok() {}

    let question = Question { hold: hold.clone(), subject: None, action: Action::Write };
    if query.recheck(&question).await.is_ok_and(|answer| answer.reason == Reason::UnknownHold) {
        tracing::warn!(
            "no record declares or names {hold}, so the registry's names that it guards are closed; check --registry, or add its crew"
        );
    }
    Ok(())
}

/// Has the node follow the repos of `holds`, and keep them confirmed, as it does for `--hold-acl`.
pub(super) fn follow_holds(holds: &[HoldId], setup: &mut NodeSetup, options: &mut NodeOptions) {
    // With a source and no `--track`, every repo is followed already.
    let follows_only_tracked = !setup.track.is_empty() || setup.sources.is_empty();

    for HoldId { repo, .. } in holds {
        if options.ingest.own.as_ref() == Some(repo) || options.ingest.guarding.contains(repo) {
            continue;
        }
        options.ingest.guarding.push(repo.clone());
        if follows_only_tracked && !setup.track.contains(repo) {
            setup.track.push(repo.clone());
        }
    }
}
