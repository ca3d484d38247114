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

use super::{PublicReply, auth::required_caller};
use crate::{
    api::{
        error::ApiError,
        params::{QueryParams, json_body},
    },
    hold::{CredentialPolicy, Hold, HoldError},
    net::http::joined_header,
    proto::Did,
    spaces::{
        SpaceError, SpaceGate, authority::SpaceAuthority, format::SpaceRef, syncer::SpaceSyncer,
    },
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

/// The route by which a space's authority asks the hold who may read and write.
pub fn managing_app(hold: Arc<Hold>, gate: Arc<SpaceGate>) -> Router {
    Router::new()
        .route("/xrpc/com.atproto.managedspace.checkAccess", get(check_access))
        .with_state((hold, gate))
}

/// The answer of `checkAccess`.
#[derive(Serialize)]
struct CheckAccessOutput {
    read: bool,
    write: bool,
}

async fn check_access(
    State((hold, gate)): State<(Arc<Hold>, Arc<SpaceGate>)>,
    uri: Uri,
    headers: HeaderMap,
) -> PublicReply<Json<CheckAccessOutput>> {
    let asker = required_caller(&hold, &uri, &headers, CredentialPolicy::ManagingApp).await?;

    let params = QueryParams::parse_any(uri.query())?;
    let space = params.required("space", str::parse)?;
    let account = params.optional("repo", Did::from_typed)?;
    let app = params.optional("clientId", str::parse)?;

    let [read, write] = gate.check_access(&asker, &space, account.as_ref(), app.as_ref()).await?;
    Ok(Json(CheckAccessOutput { read, write }))
}

/// The routes of a hold that is the authority of its own spaces.
pub fn authority(authority: Arc<SpaceAuthority>) -> Router {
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

async fn authorize(State(authority): State<Arc<SpaceAuthority>>, body: Body) -> PublicReply {
    let authorized = authority.authorize(json_body(body).await?).await?;
    let mut answer = json!({ "credential": authorized.credential });
    if let Some(rev) = authorized.space_rev {
        answer["spaceRev"] = json!(rev);
    }
    Ok(Json(answer))
}

async fn list_writers(
    State(authority): State<Arc<SpaceAuthority>>,
    uri: Uri,
    headers: HeaderMap,
) -> PublicReply {
    let params = QueryParams::parse_any(uri.query())?;
    let space = params.required("space", str::parse)?;
    let credential =
        authority.verify_presented_credential(&|name| joined_header(&headers, name), &space)?;

    let cursor = params.optional("cursor", str::parse)?;
    let limit = params.limit(1_000)?.unwrap_or(100);
    Ok(Json(authority.list_writers(space, &credential, cursor, limit).await?))
}

async fn take_repo_update(
    State(authority): State<Arc<SpaceAuthority>>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply<()> {
    let caller =
        required_caller(authority.hold(), &uri, &headers, CredentialPolicy::Reusable).await?;
    Ok(authority.take_update(&caller, json_body(body).await?).await?)
}

/// The extractor that gives a handler the syncers of the spaces that the hold reads.
type SyncersState = State<Arc<[Arc<SpaceSyncer>]>>;

/// The routes by which a space's authority notifies the hold's syncers.
pub fn syncers(syncers: Vec<Arc<SpaceSyncer>>) -> Router {
    Router::new()
        .route("/xrpc/com.atproto.space.confirmRegistration", post(confirm_registration))
        .route("/xrpc/com.atproto.space.notifySpaceUpdate", post(take_space_update))
        .with_state(syncers.into())
}

/// The body of `confirmRegistration` or `notifySpaceUpdate`.
#[derive(Deserialize)]
struct SyncerNotification {
    space: SpaceRef,
    token: String,
    challenge: Option<String>,
    #[serde(default)]
    update: Value,
}

/// The syncer that gave out a notification's token. Which spaces the hold reads is private, so a
/// wrong space is refused just as a wrong token is.
fn notified_syncer<'a>(
    syncers: &'a [Arc<SpaceSyncer>],
    notification: &SyncerNotification,
) -> Result<&'a Arc<SpaceSyncer>, HoldError> {
    let syncer =
        syncers.iter().find(|syncer| syncer.gave_token(&notification.space, &notification.token));
    syncer.ok_or_else(|| {
        HoldError::Unauthenticated("this hold gave no such token for that space".into())
    })
}

async fn confirm_registration(State(syncers): SyncersState, body: Body) -> PublicReply {
    let notification: SyncerNotification = json_body(body).await?;
    notified_syncer(&syncers, &notification)?;

    let challenge =
        notification.challenge.ok_or_else(|| ApiError::invalid("`challenge` is required"))?;
    Ok(Json(json!({ "challenge": challenge })))
}

async fn take_space_update(State(syncers): SyncersState, body: Body) -> PublicReply<()> {
    let notification: SyncerNotification = json_body(body).await?;
    notified_syncer(&syncers, &notification)?.take_update(&notification.update);
    Ok(())
}
