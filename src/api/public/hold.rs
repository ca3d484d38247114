//! The public listener's router: ATCR's upload methods, `getBlob`, signed URLs and members' keys.

use std::sync::Arc;

use axum::{
    Json, Router,
    http::{Method, Uri},
    middleware::map_response,
    response::Response,
    routing::{get, post, put},
};
use serde_json::json;

use super::{delegation, downloads, keys, repo, uploads};
use crate::{
    activity::log_refused_write,
    api::{error::UndecidedRefusal, with_fallbacks},
    hold::{Hold, crew::CrewService},
};

/// The hold's public routes. With `crew`, the router also serves the hold's own repo.
pub fn router(hold: Arc<Hold>, crew: Option<Arc<CrewService>>, spaces: Router) -> Router {
    let routes = Router::new()
        .route("/xrpc/io.atcr.hold.initiateUpload", post(uploads::initiate))
        .route("/xrpc/io.atcr.hold.getPartUploadUrl", post(uploads::part_url))
        .route(
            "/xrpc/io.atcr.hold.uploadPart",
            post(uploads::upload_part).put(uploads::upload_part),
        )
        .route("/xrpc/io.atcr.hold.completeUpload", post(uploads::complete))
        .route("/xrpc/io.atcr.hold.abortUpload", post(uploads::abort))
        .route("/xrpc/io.atcr.hold.requestDelegation", post(delegation::request))
        .route("/xrpc/io.atcr.hold.listDelegations", get(delegation::list))
        .route("/xrpc/io.atcr.hold.revokeDelegation", post(delegation::revoke))
        .route("/xrpc/io.atcr.hold.createKey", post(keys::create))
        .route("/xrpc/io.atcr.hold.listKeys", get(keys::list))
        .route("/xrpc/io.atcr.hold.revokeKey", post(keys::revoke))
        .route("/xrpc/com.atproto.sync.getBlob", get(downloads::get_blob))
        .route("/uploads/{id}/{number}", put(uploads::upload_part_by_signed_url))
        .route("/blobs/{digest}", get(downloads::get_blob_by_signed_url))
        .route("/healthz", get(async || "ok\n"))
        .route("/xrpc/_health", get(async || Json(json!({ "version": env!("CARGO_PKG_VERSION") }))))
        .with_state(hold)
        .merge(crew.map(repo::routes).unwrap_or_default())
        .merge(spaces);
    with_fallbacks(routes).layer(map_response(count_outcome))
}

/// Counts a response in the metrics, by the class of its status. Logs a write that was refused
/// before any decision, since a decision logs itself.
async fn count_outcome(method: Method, uri: Uri, response: Response) -> Response {
    if let Some(UndecidedRefusal(message)) = response.extensions().get()
        && !method.is_safe()
    {
        log_refused_write(format_args!("{:.100}: {message}", uri.path()));
    }

    let outcome = match response.status().as_u16() {
        401 => "unauthenticated",
        403 => "denied",
        400..=499 | 501 => "refused",
        500.. => "failed",
        _ => "ok",
    };
    metrics::counter!("muster_hold_requests_total", "outcome" => outcome).increment(1);
    response
}
