//! Managing API keys, on the operator's listener.

use axum::{body::Body, extract::State, http::HeaderMap};
use serde::Deserialize;
use serde_json::json;

use super::{
    ApiState,
    auth::AuthorizedRequest,
    xrpc::{OperatorReply, admin_input, reply},
};
use crate::{
    api::error::ApiError,
    hold::{
        HoldError,
        keys::{ApiKeys, KeyTerms},
    },
    proto::{Did, Timestamp},
    query::QueryError,
};

/// The body of `createKey`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct CreateKeyBody {
    did: String,
    name: Option<String>,
    expires_at: Option<Timestamp>,
    #[serde(default)]
    read_only: bool,
}

/// Answers `createKey` with the new key and its secret.
pub async fn create(
    authorized: AuthorizedRequest,
    State(api): ApiState,
    headers: HeaderMap,
    body: Body,
) -> OperatorReply {
    let CreateKeyBody { did, name, expires_at, read_only } =
        admin_input(&api, &authorized, &headers, body).await?;
    let did =
        Did::from_typed(&did).map_err(|error| ApiError::invalid(format!("`did`: {error}")))?;

    let terms = KeyTerms { name, expires_at, read_only };
    let created = ApiKeys::of(&api.store)
        .create(did, terms, authorized.requester(&api), api.clock.now())
        .await;
    // Converting a `HoldError` hides a failure of the store, which the operator should see.
    let created = created.map_err(|error| match error {
        HoldError::Query(error) => ApiError::from(error),
        other => other.into(),
    })?;
    reply(json!(created))
}

/// Answers `listKeys`.
pub async fn list(_: AuthorizedRequest, State(api): ApiState) -> OperatorReply {
    api.store.catch_up().await.map_err(QueryError::from)?;
    let keys = ApiKeys::of(&api.store).list().map_err(QueryError::from)?;
    reply(json!({ "keys": keys }))
}

/// The body of `revokeKey`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RevokeKeyBody {
    id: String,
}

/// Answers `revokeKey`.
pub async fn revoke(
    authorized: AuthorizedRequest,
    State(api): ApiState,
    headers: HeaderMap,
    body: Body,
) -> OperatorReply {
    let RevokeKeyBody { id } = admin_input(&api, &authorized, &headers, body).await?;

    api.store.catch_up().await.map_err(QueryError::from)?;
    let revoked = ApiKeys::of(&api.store)
        .revoke(&id, authorized.requester(&api), api.clock.now())
        .await
        .map_err(QueryError::from)?;
    let Some(key) = revoked else {
        return Err(ApiError::invalid("there is no key with that id; see `muster key list`"));
    };
    reply(json!({ "key": key }))
}
