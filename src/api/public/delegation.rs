//! `requestDelegation` and `revokeDelegation`.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, Uri},
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::hold::{Reply, exactly};
use crate::{
    acl::fact::TokenCid,
    api::{
        error::ApiError,
        params::{bearer, json_body},
    },
    hold::{Hold, delegation::Wish},
    proto::Did,
    ucan::{Command, Container, Policy},
};

/// A mistyped `policy` must not give a delegation with none.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Asked {
    audience: String,
    command: String,
    policy: Option<String>,
    expires_in: Option<NonZeroU32>,
}

#[derive(Deserialize)]
struct Target {
    cid: TokenCid,
}

fn invalid<E: std::fmt::Display>(field: &'static str) -> impl Fn(E) -> ApiError {
    move |error| ApiError::invalid(format!("`{field}`: {error}"))
}

pub async fn request(
    State(hold): State<Arc<Hold>>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let origin = exactly(&hold, &uri, &headers).await?.in_person()?;
    let Asked { audience, command, policy, expires_in } = json_body(body).await?;
    let policy: Value =
        serde_json::from_str(policy.as_deref().unwrap_or("[]")).map_err(invalid("policy"))?;
    let wish = Wish {
        audience: Did::from_typed(&audience).map_err(invalid("audience"))?,
        command: Command::from_typed(&command).map_err(invalid("command"))?,
        policy: Policy::from_json(&policy).map_err(invalid("policy"))?,
        life: expires_in.map(|seconds| Duration::from_secs(seconds.get().into())),
    };
    let root = hold.delegate(origin, wish).await?;
    let (cid, expires) = (TokenCid(root.envelope.cid), root.expires);
    let container = Container { delegations: vec![root], ..Container::default() };
    Ok(Json(json!({ "container": container.text(), "cid": cid, "expiresAt": expires })))
}

pub async fn revoke(
    State(hold): State<Arc<Hold>>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let by = match bearer(&headers).filter(|credential| Container::is_text(credential)) {
        Some(invocation) => {
            hold.revoke_by(invocation, json_body::<Target>(body).await?.cid).await?
        }
        None => {
            let account = exactly(&hold, &uri, &headers).await?.in_person()?;
            hold.revoke_as(account, json_body::<Target>(body).await?.cid).await?
        }
    };
    Ok(Json(json!({ "by": by })))
}
