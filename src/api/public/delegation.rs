//! `requestDelegation`, `listDelegations` and `revokeDelegation`.

use std::{num::NonZeroU32, time::Duration};

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, Uri},
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{HoldState, MAX_PAGE, PublicReply, auth::single_use_caller};
use crate::{
    acl::fact::TokenCid,
    api::{
        error::ApiError,
        params::{QueryParams, bearer_token, json_body},
    },
    hold::delegation::DelegationRequest,
    proto::Did,
    ucan::{CommandPath, UcanContainer, UcanPolicy},
};

/// The body of `requestDelegation`. Unknown fields are refused, since a mistyped `policy` must not
/// give a delegation with no policy.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct RequestDelegationInput {
    audience: String,
    command: String,
    policy: Option<String>,
    expires_in: Option<NonZeroU32>,
}

/// The body of `revokeDelegation`.
#[derive(Deserialize)]
struct RevokeDelegationInput {
    cid: TokenCid,
}

fn invalid_field<E: std::fmt::Display>(field: &'static str) -> impl Fn(E) -> ApiError {
    move |error| ApiError::invalid(format!("`{field}`: {error}"))
}

pub async fn request(
    State(hold): HoldState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    let caller = single_use_caller(&hold, &uri, &headers).await?;
    caller.require_undelegated()?;

    let RequestDelegationInput { audience, command, policy, expires_in } = json_body(body).await?;
    let policy: Value =
        serde_json::from_str(policy.as_deref().unwrap_or("[]")).map_err(invalid_field("policy"))?;
    let request = DelegationRequest {
        audience: Did::from_typed(&audience).map_err(invalid_field("audience"))?,
        command: CommandPath::from_typed(&command).map_err(invalid_field("command"))?,
        policy: UcanPolicy::from_json(&policy).map_err(invalid_field("policy"))?,
        life: expires_in.map(|seconds| Duration::from_secs(seconds.get().into())),
    };

    let root = hold.issue_delegation(&caller, request).await?;
    let cid = TokenCid(root.envelope.cid);
    let expires = root.expires;
    let container = UcanContainer { delegations: vec![root], ..UcanContainer::default() };
    Ok(Json(json!({ "container": container.text(), "cid": cid, "expiresAt": expires })))
}

pub async fn list(State(hold): HoldState, uri: Uri, headers: HeaderMap) -> PublicReply {
    let account = single_use_caller(&hold, &uri, &headers).await?.require_undelegated()?;
    let page = QueryParams::parse(uri.query(), &["cursor", "limit"])?;
    let cursor = page.optional("cursor", str::parse::<String>)?;
    let limit = page.limit(MAX_PAGE)?.unwrap_or(MAX_PAGE);

    Ok(Json(json!(hold.live_delegations(&account, cursor, limit).await?)))
}

/// Takes either a delegate's invocation or an account's service token.
pub async fn revoke(
    State(hold): HoldState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    let revoker = match bearer_token(&headers) {
        Some(invocation) if UcanContainer::is_text(invocation) => {
            let RevokeDelegationInput { cid } = json_body(body).await?;
            hold.revoke_by_invocation(invocation, cid).await?
        }
        _ => {
            let account = single_use_caller(&hold, &uri, &headers).await?.require_undelegated()?;
            let RevokeDelegationInput { cid } = json_body(body).await?;
            hold.revoke_as_account(account, cid).await?
        }
    };
    Ok(Json(json!({ "by": revoker })))
}
