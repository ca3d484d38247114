//! The public listener's routes for the hold's own repo.

mod firehose;
mod reads;
mod writes;

use std::sync::Arc;

use axum::{
    Router,
    extract::{Request, State},
    http::{HeaderValue, Method, StatusCode, header},
    middleware::{map_request_with_state, map_response},
    response::Response,
    routing::{get, post},
};

use crate::{
    api::error::ApiError,
    hold::{crew::Crew, repo::Actor},
    proto::{Did, tidy},
};

pub fn routes(crew: Arc<Crew>) -> Router {
    let reads = [
        ("/.well-known/did.json", get(reads::document)),
        ("/.well-known/atproto-did", get(reads::did)),
        ("/xrpc/com.atproto.server.describeServer", get(reads::describe_server)),
        ("/xrpc/com.atproto.repo.describeRepo", get(reads::describe_repo)),
        ("/xrpc/com.atproto.repo.getRecord", get(reads::record)),
        ("/xrpc/com.atproto.repo.listRecords", get(reads::list_records)),
        ("/xrpc/com.atproto.sync.getRepo", get(reads::repo)),
        ("/xrpc/com.atproto.sync.getRecord", get(reads::proof)),
        ("/xrpc/com.atproto.sync.getLatestCommit", get(reads::latest_commit)),
        ("/xrpc/com.atproto.sync.getRepoStatus", get(reads::status)),
        ("/xrpc/com.atproto.sync.listRepos", get(reads::list_repos)),
    ];
    let preflight = async || {
        let allowed = [
            (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD"),
            (header::ACCESS_CONTROL_ALLOW_HEADERS, "*, authorization"),
        ];
        (StatusCode::NO_CONTENT, allowed)
    };
    let reads = reads
        .into_iter()
        .fold(Router::new(), |router, (path, read)| router.route(path, read.options(preflight)));
    let writes = Router::new()
        .route("/xrpc/io.atcr.hold.requestCrew", post(writes::request_crew))
        .route("/xrpc/com.atproto.repo.createRecord", post(writes::create))
        .route("/xrpc/com.atproto.repo.putRecord", post(writes::put))
        .route("/xrpc/com.atproto.repo.deleteRecord", post(writes::delete))
        .route("/xrpc/com.atproto.repo.applyWrites", post(writes::apply));
    reads
        .route_layer(map_response(public))
        .with_state(crew.actor.clone())
        .merge(firehose::route(crew.actor.clone()))
        .route_layer(map_request_with_state(crew.actor.clone(), current))
        .merge(writes.with_state(crew))
}

/// A node that is behind must not confirm an old commit to those who follow the repo.
async fn current(State(actor): State<Arc<Actor>>, request: Request) -> Result<Request, ApiError> {
    let is_current = actor.catch_up().await;
    let may_be_old =
        request.uri().path().starts_with("/.well-known/") || request.method() == Method::OPTIONS;
    if may_be_old { Ok(request) } else { Ok(is_current.map(|()| request)?) }
}

/// Any page may read these, and no browser may take a record's text for a page.
async fn public(mut response: Response) -> Response {
    let headers =
        [(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// A `%3A` in a did:web that was not escaped again arrives as a colon.
pub fn is_same_did(given: &str, ours: &Did) -> bool {
    let plain = |did: &str| tidy(did).to_ascii_lowercase().replace("%3a", ":");
    plain(given) == plain(ours.as_str())
}

pub fn no_such_repo(ours: &Did) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, "RepoNotFound", format!("this hold is {ours}"))
}

fn require_ours(actor: &Actor, given: &str) -> Result<(), ApiError> {
    let by_handle =
        actor.handle().is_some_and(|handle| handle.as_str().eq_ignore_ascii_case(tidy(given)));
    if by_handle || is_same_did(given, &actor.did) { Ok(()) } else { Err(no_such_repo(&actor.did)) }
}
