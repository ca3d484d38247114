//! Sending an XRPC call with a bearer token, and reading the JSON that comes back.

use reqwest::Method;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::net::{HttpClient, HttpError, http::authorization};

/// Sends a POST if there is a body, and otherwise a GET. A `null` body makes an empty POST.
pub async fn call_with_bearer(
    http: &HttpClient,
    token: Option<&str>,
    url: &str,
    body: Option<&Value>,
) -> Result<Value, HttpError> {
    let method = if body.is_some() { Method::POST } else { Method::GET };
    let body =
        body.filter(|body| !body.is_null()).map(|body| ("application/json", body.to_string()));

    let (_headers, answer) = http.call(method, url, authorization(token)?, body).await;
    answer
}

/// Reads a field that should be a string. Any other value counts as absent, so that one odd field
/// does not spoil the rest of an answer.
pub(super) fn string_or_none<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<String>, D::Error> {
    match Value::deserialize(deserializer)? {
        Value::String(text) => Ok(Some(text)),
        _ => Ok(None),
    }
}
