//! `getStatus`: a running server at a glance.

use axum::extract::{RawQuery, State};
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    Api, Shared,
    auth::Authorized,
    xrpc::{Reply, reply},
};
use crate::{
    api::{error::ApiError, params::Params},
    hold::count_open_uploads,
    ingest::{Census, SourceStatus},
    membership::ClusterStatus,
    proto::Timestamp,
    query::QueryError,
    store::Sizes,
    tasks::blocking,
};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub version: &'static str,
    pub ready: bool,
    time: Timestamp,
    pub started_at: Timestamp,
    pub seq: u64,
    pub sources: Vec<SourceStatus>,
    pub repos: Census,
    pub accounts: usize,
    data: String,
    pub bytes: Sizes,
    #[serde(skip)]
    pub budget_used: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    hold: Option<Value>,
    #[serde(skip)]
    pub open_uploads: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterStatus>,
}

impl Api {
    pub(super) async fn status(&self) -> Result<Status, ApiError> {
        let node = self.node.clone().ok_or_else(|| {
            ApiError::invalid("no server is running on that folder; start `muster serve`")
        })?;
        let hold =
            self.hold.as_ref().map(|it| json!({ "did": it.did, "url": it.url, "acl": it.acl }));
        let (time, started_at, ready) = (self.clock.now(), self.started, self.is_ready());
        let member = self.cluster.clone();
        blocking(move || {
            let (seq, folder) = (node.store.view().seq, node.store.folder());
            let pipeline = node.pipeline();
            let ingest = pipeline.as_ref().map(|pipeline| &pipeline.ingest);
            Ok(Status {
                version: env!("CARGO_PKG_VERSION"),
                ready,
                time,
                started_at,
                seq,
                sources: ingest.and_then(|ingest| ingest.sources()).unwrap_or_default(),
                repos: ingest
                    .map_or_else(|| Census::of(&node.store, time), |ingest| ingest.census()),
                accounts: match &pipeline {
                    Some(pipeline) => pipeline.directory.len(),
                    None => member.as_ref().map_or(0, |member| member.accounts()),
                },
                data: std::path::absolute(folder)
                    .as_deref()
                    .unwrap_or(folder)
                    .display()
                    .to_string(),
                bytes: node.store.sizes().map_err(QueryError::from)?,
                budget_used: ingest.map_or(0.0, |ingest| ingest.budget_used()),
                hold,
                open_uploads: count_open_uploads(&node.store),
                cluster: member.map(|member| member.status()),
            })
        })
        .await
    }
}

pub async fn get(_: Authorized, State(api): Shared, RawQuery(query): RawQuery) -> Reply {
    Params::parse(query.as_deref(), &[])?;
    reply(api.status().await?)
}
