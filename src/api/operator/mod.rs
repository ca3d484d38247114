//! The routes of the operator's listener: queries, the console, keys and metrics.
//!
//! `routes` lists them all. Start reading at `xrpc`.

mod auth;
mod authzen;
mod console;
mod keys;
pub mod metrics;
mod process;
mod status;
mod streams;
mod xrpc;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

pub use auth::Token;
use axum::{
    Json, Router,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::{MethodRouter, get, post},
};
use metrics_exporter_prometheus::PrometheusHandle;
use serde_json::json;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::auth::Authorized;
use super::{Audience, error::ApiError, with_fallbacks};
use crate::{
    hold::Settings,
    membership::ClusterMembership,
    node::{Node, StoppedNode},
    proto::{Clock, Timestamp},
    query::{Query, QueryError},
    store::{Store, StoreError},
};

pub struct Api {
    query: Arc<Query>,
    store: Arc<Store>,
    clock: Clock,
    /// `None` on a lone server.
    pub cluster: Option<Arc<dyn ClusterMembership>>,
    /// These are `None` over a stopped node's data.
    node: Option<Arc<Node>>,
    metrics: Option<PrometheusHandle>,
    token: Option<Token>,
    /// The hold that is served beside this API.
    pub hold: Option<Settings>,
    /// That hold is not being served yet.
    pub opening: Arc<AtomicBool>,
    started: Timestamp,
    /// Places for the queries that read the disk, so that they cannot crowd out checks.
    readers: Semaphore,
    exports: Arc<Semaphore>,
    watchers: Arc<Semaphore>,
    /// Cancelled to stop serving.
    pub draining: CancellationToken,
}

type Shared = State<Arc<Api>>;

fn routes() -> [(&'static str, MethodRouter<Arc<Api>>); 26] {
    [
        ("/xrpc/io.atcr.acl.check", get(xrpc::check)),
        ("/xrpc/io.atcr.acl.checkMany", post(xrpc::check_many)),
        ("/xrpc/io.atcr.acl.explain", get(xrpc::explain)),
        ("/xrpc/io.atcr.acl.listRules", get(xrpc::list_rules)),
        ("/xrpc/io.atcr.acl.listMembers", get(xrpc::list_members)),
        ("/xrpc/io.atcr.acl.listHolds", get(xrpc::list_holds)),
        ("/xrpc/io.atcr.acl.listProblems", get(xrpc::list_problems)),
        ("/xrpc/io.atcr.acl.listDecisions", get(xrpc::list_decisions)),
        ("/xrpc/io.atcr.acl.simulate", post(xrpc::simulate)),
        ("/xrpc/io.atcr.acl.history", get(xrpc::history)),
        ("/xrpc/io.atcr.acl.diff", get(xrpc::diff)),
        ("/xrpc/io.atcr.acl.resolveHandle", get(xrpc::resolve_handle)),
        ("/xrpc/io.atcr.acl.getHead", get(xrpc::get_head)),
        ("/xrpc/io.atcr.acl.getStatus", get(status::get)),
        ("/xrpc/io.atcr.acl.getBackup", get(streams::backup)),
        ("/xrpc/io.atcr.acl.watch", get(streams::watch)),
        ("/xrpc/io.atcr.acl.exportAudit", get(streams::export)),
        ("/xrpc/io.atcr.acl.createKey", post(keys::create)),
        ("/xrpc/io.atcr.acl.listKeys", get(keys::list)),
        ("/xrpc/io.atcr.acl.revokeKey", post(keys::revoke)),
        (authzen::EVALUATION, post(authzen::evaluation)),
        (authzen::EVALUATIONS, post(authzen::evaluations)),
        ("/.well-known/authzen-configuration", get(authzen::metadata)),
        ("/healthz", get(async || "ok\n")),
        ("/readyz", get(ready)),
        ("/metrics", get(metrics::render)),
    ]
}

impl Api {
    pub fn stopped(StoppedNode { query, store }: StoppedNode) -> Self {
        Self::new(query, store, Clock::System)
    }

    fn new(query: Arc<Query>, store: Arc<Store>, clock: Clock) -> Self {
        Self {
            hold: None,
            opening: Arc::default(),
            started: clock.now(),
            query,
            store,
            clock,
            cluster: None,
            node: None,
            metrics: None,
            token: None,
            readers: Semaphore::new(8),
            exports: Arc::new(Semaphore::new(4)),
            watchers: Arc::new(Semaphore::new(256)),
            draining: CancellationToken::new(),
        }
    }

    pub fn running(node: Arc<Node>, token: Option<Token>, metrics: PrometheusHandle) -> Self {
        Self {
            token,
            metrics: Some(metrics),
            node: Some(node.clone()),
            ..Self::new(node.query.clone(), node.store.clone(), node.clock.clone())
        }
    }

    fn is_ready(&self) -> bool {
        self.node.as_ref().is_some_and(|node| node.is_ready())
            && !self.opening.load(Ordering::Relaxed)
    }

    /// Until it has, a node's lists, exports and backups would pass for whole.
    fn require_caught_up(&self) -> Result<(), QueryError> {
        match self.cluster.as_ref().is_none_or(|it| it.has_caught_up()) {
            true => Ok(()),
            false => Err(StoreError::Unavailable("this node is still catching up".into()).into()),
        }
    }

    pub fn audience(&self) -> Audience {
        if self.token.is_some() { Audience::Anyone } else { Audience::ThisMachine }
    }

    pub fn router(self) -> Router {
        let router = routes()
            .into_iter()
            .fold(console::routes(), |router, (path, handler)| router.route(path, handler));
        with_fallbacks(router).with_state(Arc::new(self))
    }
}

/// The routes of a node that is still waiting to join its cluster.
pub fn unready() -> Router {
    let not_ready = async || (StatusCode::SERVICE_UNAVAILABLE, Json(json!({ "ready": false })));
    let unavailable = async || {
        let cause = StoreError::Unavailable("this node is waiting for NATS".into());
        ApiError::from(QueryError::from(cause))
    };
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(not_ready))
        .fallback(unavailable)
}

async fn ready(State(api): Shared, authorized: Result<Authorized, ApiError>) -> Response {
    let (ready, node) = (api.is_ready(), api.node.as_ref());
    let mut body = json!({ "ready": ready });
    if authorized.is_ok() {
        let sources = node.and_then(|node| node.pipeline()?.ingest.sources());
        body["sources"] = json!(sources.unwrap_or_default());
        if let Some(member) = &api.cluster {
            body["cluster"] = json!(member.status());
        }
    }
    (if ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(body))
        .into_response()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    #[test]
    fn the_openapi_document_has_exactly_our_routes() {
        let document: serde_json::Value =
            serde_json::from_str(include_str!("../../../schema/openapi.json")).unwrap();
        let described: BTreeSet<_> =
            document["paths"].as_object().unwrap().keys().map(String::as_str).collect();
        assert_eq!(described, super::routes().map(|(path, _)| path).into());
    }
}
