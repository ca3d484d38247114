//! The methods with which members manage their own API keys.

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, Uri},
};
use serde::Deserialize;
use serde_json::json;

use super::{HoldState, MAX_PAGE, PublicReply, auth::single_use_caller};
use crate::{
    api::params::{QueryParams, json_body},
    hold::{Hold, keys::KeyTerms},
    proto::Did,
};

/// The account that calls. A key or a delegation cannot manage keys, or it could outlive itself.
async fn account(hold: &Hold, uri: &Uri, headers: &HeaderMap) -> PublicReply<Did> {
    Ok(single_use_caller(hold, uri, headers).await?.require_undelegated()?)
}

pub async fn create(
    State(hold): HoldState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    let account = account(&hold, &uri, &headers).await?;
    let terms: KeyTerms = json_body(body).await?;

    Ok(Json(json!(hold.create_own_key(account, terms).await?)))
}

pub async fn list(State(hold): HoldState, uri: Uri, headers: HeaderMap) -> PublicReply {
    let account = account(&hold, &uri, &headers).await?;
    let params = QueryParams::parse(uri.query(), &["all", "cursor", "limit"])?;
    if params.optional("all", str::parse::<bool>)? != Some(true) {
        return Ok(Json(json!({ "keys": hold.own_keys(&account).await? })));
    }

    let cursor = params.optional("cursor", str::parse::<String>)?;
    let limit = params.limit(MAX_PAGE)?.unwrap_or(MAX_PAGE);
    Ok(Json(json!(hold.all_keys(&account, cursor.as_deref(), limit).await?)))
}

/// The body of the hold's `revokeKey`.
#[derive(Deserialize)]
struct RevokeOwnKeyInput {
    id: String,
}

pub async fn revoke(
    State(hold): HoldState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    let account = account(&hold, &uri, &headers).await?;
    let RevokeOwnKeyInput { id } = json_body(body).await?;

    Ok(Json(json!({ "key": hold.revoke_key_as(&account, &id).await? })))
}
