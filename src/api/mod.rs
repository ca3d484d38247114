//! The HTTP interface: parse, call, render.

mod auth;
mod error;
pub mod metrics;
mod params;

use std::{sync::Arc, time::Duration};

pub use auth::Token;
use axum::{
    Json, Router,
    extract::{RawQuery, State},
    http::{StatusCode, Uri, header},
    response::{IntoResponse, Response},
    routing::get,
    serve::ListenerExt,
};
use metrics_exporter_prometheus::PrometheusHandle;
use serde_json::json;
use tokio::net::TcpListener;

use self::{auth::Authorized, error::ApiError, params::Params};
use crate::{acl::Question, node::Node, proto::Did};

pub const CHECK: &str = "io.atcr.acl.check";
/// At shutdown, requests in flight get this long.
const DRAIN: Duration = Duration::from_secs(4);

pub struct Api {
    pub node: Arc<Node>,
    pub token: Option<Token>,
    pub metrics: PrometheusHandle,
}

type Shared = State<Arc<Api>>;

impl Api {
    /// Serves until `stop`, or until the node fails.
    pub async fn serve(self, listener: TcpListener, stop: impl Future<Output = ()>) {
        let tasks = self.node.tasks.clone();
        let router = Router::new()
            .route(&format!("/xrpc/{CHECK}"), get(check))
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics::render))
            .fallback(unknown)
            .method_not_allowed_fallback(async || {
                ApiError::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "InvalidRequest",
                    "wrong HTTP method; use GET",
                )
            })
            .with_state(Arc::new(self));
        // Without it a reply is only slower.
        let listener = listener.tap_io(|socket| drop(socket.set_nodelay(true)));
        let (drain, draining) = tokio::sync::oneshot::channel::<()>();
        let server =
            axum::serve(listener, router).with_graceful_shutdown(async { drop(draining.await) });
        let server = tokio::spawn(server.into_future());
        tokio::select! {
            () = stop => {}
            () = tasks.stopping() => {}
        }
        drop(drain);
        if tokio::time::timeout(DRAIN, server).await.is_err() {
            tracing::warn!("stopping with connections still open");
        }
    }
}

async fn check(
    _: Authorized,
    State(api): Shared,
    RawQuery(query): RawQuery,
) -> Result<Response, ApiError> {
    let params = Params::parse(query.as_deref(), &["hold", "subject", "action"])?;
    let question = Question {
        hold: params.required("hold", str::parse)?,
        subject: params.optional("subject", Did::from_typed)?,
        action: params.optional("action", str::parse)?.unwrap_or_default(),
    };
    let answer = api.node.query.check(&question).await?;
    Ok(([(header::CACHE_CONTROL, "no-store")], Json(answer)).into_response())
}

async fn ready(State(api): Shared, authorized: Result<Authorized, ApiError>) -> Response {
    let ready = api.node.replaying || api.node.ingest.is_ready();
    let mut body = json!({ "ready": ready });
    if authorized.is_ok() {
        body["sources"] = json!(api.node.ingest.sources().unwrap_or_default());
    }
    (if ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(body))
        .into_response()
}

async fn unknown(uri: Uri) -> ApiError {
    if uri.path().starts_with("/xrpc/") {
        ApiError::new(StatusCode::NOT_IMPLEMENTED, "MethodNotImplemented", "no such method")
    } else {
        ApiError::new(StatusCode::NOT_FOUND, "NotFound", format!("no such page; try /xrpc/{CHECK}"))
    }
}
