//! `createToken`, `listTokens` and `revokeToken`.

use axum::{body::Body, extract::State, http::HeaderMap};
use serde::Deserialize;
use serde_json::json;

use super::{
    ApiState,
    auth::AuthorizedRequest,
    token_table::TokenTerms,
    xrpc::{OperatorReply, admin_input, reply},
};
use crate::{acl::admin::TokenScope, api::error::ApiError, proto::Timestamp, query::QueryError};

const MAX_NAME_BYTES: usize = 100;

/// The body of `createToken`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct CreateTokenBody {
    name: String,
    scopes: Vec<String>,
    expires_at: Option<Timestamp>,
}

impl CreateTokenBody {
    fn into_terms(self, now: Timestamp) -> Result<TokenTerms, ApiError> {
        // The trail calls a token that a flag gives by that flag, so no other name may look like one.
        let name = self.name.trim();
        if !name.starts_with(char::is_alphanumeric) || name.len() > MAX_NAME_BYTES {
            return Err(ApiError::invalid(format!(
                "`name` must start with a letter or a digit, and may have {MAX_NAME_BYTES} bytes"
            )));
        }
        if self.expires_at.is_some_and(|end| end <= now) {
            return Err(ApiError::invalid("`expiresAt` must be in the future"));
        }

        let scopes: Result<Vec<TokenScope>, _> =
            self.scopes.iter().map(|text| text.parse()).collect();
        let mut scopes = scopes.map_err(|error| ApiError::invalid(format!("`scopes`: {error}")))?;
        if scopes.is_empty() {
            return Err(ApiError::invalid("`scopes` must name at least one scope"));
        }
        scopes.sort_unstable();
        scopes.dedup();
        Ok(TokenTerms { name: name.into(), scopes, expires_at: self.expires_at })
    }
}

/// Answers `createToken` with the new token and its secret.
pub async fn create(
    authorized: AuthorizedRequest,
    State(api): ApiState,
    headers: HeaderMap,
    body: Body,
) -> OperatorReply {
    let body: CreateTokenBody = admin_input(&api, &authorized, &headers, body).await?;
    let now = api.clock.now();

    reply(api.tokens.create(body.into_terms(now)?, authorized.requester(&api), now).await?)
}

/// Answers `listTokens`.
pub async fn list(_: AuthorizedRequest, State(api): ApiState) -> OperatorReply {
    api.store.catch_up().await.map_err(QueryError::from)?;
    reply(json!({ "tokens": api.tokens.list().map_err(QueryError::from)? }))
}

/// The body of `revokeToken`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RevokeTokenBody {
    id: String,
}

/// Answers `revokeToken`.
pub async fn revoke(
    authorized: AuthorizedRequest,
    State(api): ApiState,
    headers: HeaderMap,
    body: Body,
) -> OperatorReply {
    let RevokeTokenBody { id } = admin_input(&api, &authorized, &headers, body).await?;

    api.store.catch_up().await.map_err(QueryError::from)?;
    let revoked = api.tokens.revoke(&id, authorized.requester(&api), api.clock.now()).await;
    match revoked.map_err(QueryError::from)? {
        Some(token) => reply(token),
        None => Err(ApiError::invalid("there is no token with that id; see `muster token list`")),
    }
}
