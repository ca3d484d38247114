//! The HTTP interfaces: parse, call, render.
//!
//! `operator` has the routes of `--listen`, and `public` those of `--hold-listen`. Start reading at
//! `operator`.

mod error;
mod listener;
pub mod operator;
mod origin;
mod params;
pub mod public;

use axum::{
    Router,
    http::{StatusCode, Uri},
};
pub use listener::{ListenerAudience, serve};

use self::error::ApiError;

/// Makes a router answer unknown paths and wrong HTTP methods with errors in XRPC's shape.
fn with_fallbacks<S: Clone + Send + Sync + 'static>(router: Router<S>) -> Router<S> {
    let wrong_method = async || {
        ApiError::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "InvalidRequest",
            "wrong HTTP method; see the Allow header",
        )
    };
    router.fallback(unknown_path).method_not_allowed_fallback(wrong_method)
}

async fn unknown_path(uri: Uri) -> ApiError {
    if uri.path().starts_with("/xrpc/") {
        ApiError::new(StatusCode::NOT_IMPLEMENTED, "MethodNotImplemented", "no such method")
    } else {
        ApiError::new(
            StatusCode::NOT_FOUND,
            "NotFound",
            "no such page; the methods are under /xrpc/",
        )
    }
}
