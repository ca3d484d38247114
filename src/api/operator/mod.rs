//! The routes of the operator's listener: queries, the console, keys and metrics.
//!
//! `routes` lists them all, and `scopes` says who may call each. Start reading at `checks`.

mod auth;
mod authzen;
mod checks;
mod console;
mod keys;
pub mod metrics;
mod process;
mod scopes;
mod simulate;
mod status;
mod streams;
mod token_table;
mod tokens;
mod xrpc;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

pub use auth::OperatorToken;
use axum::{
    Json, Router,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::{MethodRouter, get, post},
};
use metrics_exporter_prometheus::PrometheusHandle;
use serde_json::json;
pub use status::ServerStatus;
pub use token_table::{OperatorTokenInfo, TOKEN_TEXT};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::{auth::AuthorizedRequest, token_table::OperatorTokens};
use super::{ListenerAudience, error::ApiError, with_fallbacks};
use crate::{
    hold::HoldSettings,
    membership::ClusterMembership,
    node::{Node, StoppedNode},
    proto::{Clock, Timestamp},
    query::{Query, QueryError},
    store::{Store, StoreError},
};

/// The paths of AuthZEN's two endpoints.
const EVALUATION: &str = "/access/v1/evaluation";
const EVALUATIONS: &str = "/access/v1/evaluations";

/// The state that all the routes of the operator's listener share.
pub struct OperatorApi {
    query: Arc<Query>,
    store: Arc<Store>,
    clock: Clock,
    /// This node's place in its cluster, or `None` on a lone server.
    pub cluster: Option<Arc<dyn ClusterMembership>>,
    /// The running node. This and the next two fields are `None` over a stopped node's data.
    node: Option<Arc<Node>>,
    metrics: Option<PrometheusHandle>,
    token: Option<OperatorToken>,
    /// The token of `--metrics-token`.
    pub metrics_token: Option<OperatorToken>,
    /// The tokens that `createToken` has made.
    tokens: OperatorTokens,
    /// The hold that is served beside this API.
    pub hold: Option<HoldSettings>,
    /// Whether that hold is still being opened, and so is not served yet.
    pub opening: Arc<AtomicBool>,
    /// When this API began to serve.
    started: Timestamp,
    /// Permits for the queries that read the disk, so that they cannot crowd out checks.
    read_permits: Semaphore,
    /// Permits for exports and backups.
    download_permits: Arc<Semaphore>,
    watch_permits: Arc<Semaphore>,
    /// The token that is cancelled to stop serving.
    pub draining: CancellationToken,
}

/// The extractor that gives a handler the shared state.
type ApiState = State<Arc<OperatorApi>>;

/// Every route but the console's files. A test compares these with the OpenAPI document.
fn routes() -> [(&'static str, MethodRouter<Arc<OperatorApi>>); 29] {
    [
        ("/xrpc/io.atcr.acl.check", get(checks::check)),
        ("/xrpc/io.atcr.acl.checkMany", post(checks::check_many)),
        ("/xrpc/io.atcr.acl.explain", get(checks::explain)),
        ("/xrpc/io.atcr.acl.listRules", get(xrpc::list_rules)),
        ("/xrpc/io.atcr.acl.listMembers", get(xrpc::list_members)),
        ("/xrpc/io.atcr.acl.listHolds", get(xrpc::list_holds)),
        ("/xrpc/io.atcr.acl.listProblems", get(xrpc::list_problems)),
        ("/xrpc/io.atcr.acl.listDecisions", get(xrpc::list_decisions)),
        ("/xrpc/io.atcr.acl.simulate", post(simulate::simulate)),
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
        ("/xrpc/io.atcr.acl.createToken", post(tokens::create)),
        ("/xrpc/io.atcr.acl.listTokens", get(tokens::list)),
        ("/xrpc/io.atcr.acl.revokeToken", post(tokens::revoke)),
        (EVALUATION, post(authzen::evaluation)),
        (EVALUATIONS, post(authzen::evaluations)),
        ("/.well-known/authzen-configuration", get(authzen::metadata)),
        ("/healthz", get(async || "ok\n")),
        ("/readyz", get(readiness)),
        ("/metrics", get(metrics::render)),
    ]
}

impl OperatorApi {
    /// An API over a stopped node's data, which the command line calls without a socket.
    pub fn stopped(StoppedNode { query, store }: StoppedNode) -> Self {
        Self::new(query, store, Clock::System)
    }

    fn new(query: Arc<Query>, store: Arc<Store>, clock: Clock) -> Self {
        Self {
            hold: None,
            opening: Arc::default(),
            started: clock.now(),
            metrics_token: None,
            tokens: OperatorTokens::of(&store),
            query,
            store,
            clock,
            cluster: None,
            node: None,
            metrics: None,
            token: None,
            read_permits: Semaphore::new(8),
            download_permits: Arc::new(Semaphore::new(4)),
            watch_permits: Arc::new(Semaphore::new(256)),
            draining: CancellationToken::new(),
        }
    }

    /// The API of a running node.
    pub fn running(
        node: Arc<Node>,
        token: Option<OperatorToken>,
        metrics: PrometheusHandle,
    ) -> Self {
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

    /// Refuses while a node of a cluster is catching up, since its lists, exports and backups would
    /// pass for whole.
    fn require_caught_up(&self) -> Result<(), QueryError> {
        if self.cluster.as_ref().is_some_and(|cluster| !cluster.has_caught_up()) {
            return Err(StoreError::Unavailable("this node is still catching up".into()).into());
        }
        Ok(())
    }

    /// Whose requests the listener should answer. With no token, that is only this machine.
    pub fn audience(&self) -> ListenerAudience {
        if self.token.is_some() { ListenerAudience::Anyone } else { ListenerAudience::ThisMachine }
    }

    pub fn router(self) -> Router {
        let mut router = console::routes();
        for (path, handler) in routes() {
            router = router.route(path, handler);
        }
        with_fallbacks(router).with_state(Arc::new(self))
    }
}

/// The routes of a node that is still waiting to join its cluster.
pub fn unready_router() -> Router {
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

/// Answers `/readyz`. Anyone may ask, but only an authorized caller is told the details.
async fn readiness(
    State(api): ApiState,
    authorized: Result<AuthorizedRequest, ApiError>,
) -> Response {
    let is_ready = api.is_ready();
    let mut body = json!({ "ready": is_ready });

    if authorized.is_ok() {
        let sources = api.node.as_ref().and_then(|node| node.pipeline()?.ingest.sources());
        body["sources"] = json!(sources.unwrap_or_default());
        if let Some(cluster) = &api.cluster {
            body["cluster"] = json!(cluster.status());
        }
    }

    let status = if is_ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(body)).into_response()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    #[test]
    fn every_route_has_been_given_its_scopes() {
        for (path, _) in super::routes() {
            assert!(super::scopes::access_to(path).is_some(), "add {path} to `scopes::access_to`");
        }
    }

    #[test]
    fn the_openapi_document_has_exactly_our_routes() {
        let document: serde_json::Value =
            serde_json::from_str(include_str!("../../../schema/openapi.json")).unwrap();
        let described: BTreeSet<_> =
            document["paths"].as_object().unwrap().keys().map(String::as_str).collect();
        assert_eq!(described, super::routes().map(|(path, _)| path).into());
    }
}
