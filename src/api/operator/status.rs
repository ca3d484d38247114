//! `getStatus`: a running server at a glance.

use axum::extract::{RawQuery, State};
use serde::{Deserialize, Serialize};

use super::{
    ApiState, OperatorApi,
    auth::AuthorizedRequest,
    xrpc::{OperatorReply, reply},
};
use crate::{
    api::{error::ApiError, params::QueryParams},
    hold::count_open_uploads,
    ingest::{RepoCounts, SourceStatus},
    membership::ClusterStatus,
    proto::Timestamp,
    query::QueryError,
    store::DiskSizes,
    tasks::blocking,
};

/// The response of `getStatus`, which is also what the metrics are read from.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ServerStatus {
    pub version: String,
    pub ready: bool,
    time: Timestamp,
    pub started_at: Timestamp,
    /// The last position of the log.
    pub seq: u64,
    pub sources: Vec<SourceStatus>,
    pub repos: RepoCounts,
    /// How many accounts have their identity in memory.
    pub accounts: usize,
    /// The path of the data folder.
    pub data: String,
    pub bytes: DiskSizes,
    #[serde(skip)]
    pub budget_used: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hold: Option<ServedHoldInfo>,
    #[serde(skip)]
    pub open_uploads: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterStatus>,
}

/// The hold that this server runs.
#[derive(Serialize, Deserialize)]
pub struct ServedHoldInfo {
    /// The hold whose rules decide who has access.
    pub acl: String,
    pub did: String,
    pub url: String,
}

impl OperatorApi {
    pub(super) async fn status(&self) -> Result<ServerStatus, ApiError> {
        let node = self.node.clone().ok_or_else(|| {
            ApiError::invalid("no server is running on that folder; start `muster serve`")
        })?;
        let hold = self.hold.as_ref().map(|hold| ServedHoldInfo {
            acl: hold.acl.to_string(),
            did: hold.did.to_string(),
            url: hold.url.to_string(),
        });
        let time = self.clock.now();
        let started_at = self.started;
        let ready = self.is_ready();
        let cluster = self.cluster.clone();

        blocking(move || {
            let seq = node.store.view().seq;
            let folder = node.store.folder();
            let pipeline = node.pipeline();
            let ingest = pipeline.as_ref().map(|pipeline| &pipeline.ingest);

            let sources = ingest.and_then(|ingest| ingest.sources()).unwrap_or_default();
            let repos = match ingest {
                Some(ingest) => ingest.repo_counts(),
                None => RepoCounts::from_log(&node.store, time),
            };
            let accounts = match &pipeline {
                Some(pipeline) => pipeline.directory.len(),
                None => cluster.as_ref().map_or(0, |cluster| cluster.accounts()),
            };
            let absolute_folder = std::path::absolute(folder);

            Ok(ServerStatus {
                version: env!("CARGO_PKG_VERSION").into(),
                ready,
                time,
                started_at,
                seq,
                sources,
                repos,
                accounts,
                data: absolute_folder.as_deref().unwrap_or(folder).display().to_string(),
                bytes: node.store.sizes().map_err(QueryError::from)?,
                budget_used: ingest.map_or(0.0, |ingest| ingest.budget_used()),
                hold,
                open_uploads: count_open_uploads(&node.store),
                cluster: cluster.map(|cluster| cluster.status()),
            })
        })
        .await
    }
}

/// Handles `getStatus`.
pub async fn get(
    _: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> OperatorReply {
    QueryParams::parse(query.as_deref(), &[])?;
    reply(api.status().await?)
}
