//! `getStatus`: a running server at a glance.

use axum::extract::{RawQuery, State};
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    Api, Shared,
    auth::Authorized,
    error::ApiError,
    params::Params,
    xrpc::{Reply, reply},
};
use crate::{
    ingest::{Census, SourceStatus},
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
}

impl Api {
    pub(super) async fn status(&self) -> Result<Status, ApiError> {
        let node = self.node.clone().ok_or_else(|| {
            ApiError::invalid("no server is running on that folder; start `muster serve`")
        })?;
        let hold =
            self.hold.as_ref().map(|it| json!({ "did": it.did, "url": it.url, "acl": it.acl }));
        let (time, started_at) = (self.query.clock.now(), self.started);
        blocking(move || {
            let (seq, folder) = (node.store.view().seq, node.store.folder());
            Ok(Status {
                version: env!("CARGO_PKG_VERSION"),
                ready: node.ingest.is_ready(),
                time,
                started_at,
                seq,
                sources: node.ingest.sources().unwrap_or_default(),
                repos: node.ingest.census(),
                accounts: node.directory.len(),
                data: std::path::absolute(folder)
                    .as_deref()
                    .unwrap_or(folder)
                    .display()
                    .to_string(),
                bytes: node.store.sizes().map_err(QueryError::from)?,
                budget_used: node.ingest.budget_used(),
                hold,
            })
        })
        .await
    }
}

pub async fn get(_: Authorized, State(api): Shared, RawQuery(query): RawQuery) -> Reply {
    Params::parse(query.as_deref(), &[])?;
    reply(api.status().await?)
}
