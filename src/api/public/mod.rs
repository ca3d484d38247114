//! The routes of the hold's listener, which anyone can reach.
//!
//! Start reading at `hold`, which lists the routes. `auth` finds a request's caller, and `errors`
//! turns a hold's errors into responses. The other modules have the handlers.

mod auth;
mod delegation;
mod downloads;
mod errors;
pub mod hold;
mod keys;
pub mod registry;
mod repo;
pub mod spaces;
mod uploads;

use std::{str::FromStr, sync::Arc};

use axum::{Json, extract::State, http::StatusCode};
use serde_json::Value;

use super::error::ApiError;
use crate::{hold::Hold, proto::SyntaxError};

/// The most keys or delegations in one page of a list.
const MAX_PAGE: usize = 1_000;

/// The outcome of a public handler, which is JSON unless `T` says otherwise.
type PublicReply<T = Json<Value>> = Result<T, ApiError>;

/// The extractor that gives a handler the hold.
type HoldState = State<Arc<Hold>>;

/// Parses a JSON string or number. `error_name` is the lexicon's name for a wrong or absent value.
fn parse_value<T: FromStr<Err = SyntaxError>>(
    value: &Value,
    error_name: &'static str,
) -> PublicReply<T> {
    let parsed: Result<T, SyntaxError> = match value.as_str() {
        Some(text) => text.parse(),
        None => value.to_string().parse(),
    };
    parsed.map_err(|cause| ApiError::new(StatusCode::BAD_REQUEST, error_name, cause.to_string()))
}
