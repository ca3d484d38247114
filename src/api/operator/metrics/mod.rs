//! `/metrics`, in Prometheus's text format.
//!
//! Start reading at `render`. `registry` describes the metrics that are updated as things happen, and
//! `scraped` has the figures that are read at each scrape.

mod registry;
mod scraped;

use axum::{
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};

pub use self::registry::install;
use super::{ApiState, auth::AuthorizedRequest};
use crate::api::error::ApiError;

/// Answers `/metrics`.
pub(super) async fn render(
    _: AuthorizedRequest,
    State(api): ApiState,
) -> Result<Response, ApiError> {
    let mut text = scraped::render_status(&api.status().await?);
    if let Some(registry) = &api.metrics {
        text += &registry.render();
    }

    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
}
