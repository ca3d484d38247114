//! The public listener's routes for spaces: as a managing app, as an authority, and as a syncer.

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode, Uri},
    routing::{get, post},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::hold::{Reply, demanding};
use crate::{
    api::{
        error::ApiError,
        params::{Params, json_body},
    },
    hold::{Demand, Hold, HoldError},
    net::http::field,
    proto::Did,
    spaces::{Gate, SpaceError, authority::Authority, format::SpaceRef, syncer::Syncer},
};

impl From<SpaceError> for ApiError {
    fn from(error: SpaceError) -> Self {
        let name = match error {
            SpaceError::Hold(error) => return error.into(),
            SpaceError::NotTheAuthority => {
                return Self::new(StatusCode::FORBIDDEN, "Forbidden", error.to_string());
            }
            SpaceError::Undecided => {
                return Self::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "Unavailable",
                    error.to_string(),
                );
            }
            SpaceError::NotFound => "SpaceNotFound",
            SpaceError::Deleted => "SpaceDeleted",
            SpaceError::Account => "AccountNotAuthorized",
            SpaceError::App => "AppNotAuthorized",
            SpaceError::Closed => "NotAuthorized",
            SpaceError::Takendown => "RepoTakendown",
            SpaceError::Deactivated => "RepoDeactivated",
            SpaceError::Delegation(_) => "InvalidDelegationToken",
            SpaceError::Attestation(_) => "InvalidClientAttestation",
            SpaceError::Unconfirmed => "RegistrationNotConfirmed",
            SpaceError::FutureRev => "FutureRev",
        };
        Self::new(StatusCode::BAD_REQUEST, name, error.to_string())
    }
}

pub fn managing_app(hold: Arc<Hold>, gate: Arc<Gate>) -> Router {
    Router::new()
        .route("/xrpc/com.atproto.managedspace.checkAccess", get(check_access))
        .with_state((hold, gate))
}

#[derive(Serialize)]
struct Access {
    read: bool,
    write: bool,
}

async fn check_access(
    State((hold, gate)): State<(Arc<Hold>, Arc<Gate>)>,
    uri: Uri,
    headers: HeaderMap,
) -> Reply<Json<Access>> {
    let asker = demanding(&hold, &uri, &headers, Demand::Managing).await?.did;
    let params = Params::foreign(uri.query())?;
    let (space, account) =
        (params.required("space", str::parse)?, params.optional("repo", Did::from_typed)?);
    let app = params.optional("clientId", str::parse)?;
    let [read, write] = gate.check_access(&asker, &space, account.as_ref(), app.as_ref()).await?;
    Ok(Json(Access { read, write }))
}

pub fn authority(authority: Arc<Authority>) -> Router {
    let no_repo = async || {
        ApiError::new(StatusCode::BAD_REQUEST, "RepoNotFound", "a hold keeps no records in a space")
    };
    Router::new()
        .route("/xrpc/com.atproto.space.authorizeSpaceSync", post(authorize))
        .route("/xrpc/com.atproto.space.listWriters", get(list_writers))
        .route("/xrpc/com.atproto.space.notifyRepoUpdate", post(take_repo_update))
        // Syncers ask for the authority's own repo, which is in every writer set.
        .route("/xrpc/com.atproto.space.getLatestCommit", get(no_repo))
        .route("/xrpc/com.atproto.space.getRepo", get(no_repo))
        .route("/xrpc/com.atproto.space.listRepoOps", get(no_repo))
        .with_state(authority)
}

async fn authorize(State(authority): State<Arc<Authority>>, body: Body) -> Reply {
    let (credential, rev) = authority.authorize(json_body(body).await?).await?;
    let mut answer = json!({ "credential": credential });
    rev.into_iter().for_each(|rev| answer["spaceRev"] = json!(rev));
    Ok(Json(answer))
}

async fn list_writers(
    State(authority): State<Arc<Authority>>,
    uri: Uri,
    headers: HeaderMap,
) -> Reply {
    let params = Params::foreign(uri.query())?;
    let space = params.required("space", str::parse)?;
    let credential = authority.presented(&|name| field(&headers, name), &space)?;
    let (cursor, limit) =
        (params.optional("cursor", str::parse)?, params.limit(1_000)?.unwrap_or(100));
    Ok(Json(authority.list_writers(space, &credential, cursor, limit).await?))
}

async fn take_repo_update(
    State(authority): State<Arc<Authority>>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Reply<()> {
    let caller = demanding(authority.hold(), &uri, &headers, Demand::Reusable).await?.did;
    Ok(authority.take_update(&caller, json_body(body).await?).await?)
}

type Syncers = State<Arc<[Arc<Syncer>]>>;

pub fn syncers(syncers: Vec<Arc<Syncer>>) -> Router {
    Router::new()
        .route("/xrpc/com.atproto.space.confirmRegistration", post(confirm))
        .route("/xrpc/com.atproto.space.notifySpaceUpdate", post(take_space_update))
        .with_state(syncers.into())
}

#[derive(Deserialize)]
struct Notification {
    space: SpaceRef,
    token: String,
    challenge: Option<String>,
    #[serde(default)]
    update: Value,
}

/// Which spaces we read is private, so a wrong one is refused as a wrong token is.
async fn receive(State(syncers): Syncers, body: Body) -> Reply<(Arc<Syncer>, Notification)> {
    let given: Notification = json_body(body).await?;
    let syncer = syncers.iter().find(|it| it.has_given(&given.space, &given.token));
    let unknown =
        || HoldError::Unauthenticated("this hold gave no such token for that space".into());
    Ok((syncer.ok_or_else(unknown)?.clone(), given))
}

async fn confirm(syncers: Syncers, body: Body) -> Reply {
    let challenge = receive(syncers, body).await?.1.challenge;
    Ok(Json(
        json!({ "challenge": challenge.ok_or_else(|| ApiError::invalid("`challenge` is required"))? }),
    ))
}

async fn take_space_update(syncers: Syncers, body: Body) -> Reply<()> {
    receive(syncers, body).await.map(|(syncer, given)| syncer.take_update(&given.update))
}
