//! The public listener's routes for the hold's own repo.
//!
//! Start reading at [`routes`]. The handlers are in `reads`, `writes` and `firehose`.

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
    hold::{crew::CrewService, repo::HoldRepo},
    proto::{Did, trim_pasted},
};

pub fn routes(crew: Arc<CrewService>) -> Router {
    read_routes()
        .route_layer(map_response(add_public_headers))
        .with_state(crew.repo.clone())
        .merge(firehose::route(crew.repo.clone()))
        .route_layer(map_request_with_state(crew.repo.clone(), require_caught_up))
        .merge(write_routes().with_state(crew))
}

fn read_routes() -> Router<Arc<HoldRepo>> {
    let reads = [
        ("/.well-known/did.json", get(reads::did_document)),
        ("/.well-known/atproto-did", get(reads::did)),
        ("/xrpc/com.atproto.server.describeServer", get(reads::describe_server)),
        ("/xrpc/com.atproto.repo.describeRepo", get(reads::describe_repo)),
        ("/xrpc/com.atproto.repo.getRecord", get(reads::get_record)),
        ("/xrpc/com.atproto.repo.listRecords", get(reads::list_records)),
        ("/xrpc/com.atproto.sync.getRepo", get(reads::export_repo)),
        ("/xrpc/com.atproto.sync.getRecord", get(reads::record_proof)),
        ("/xrpc/com.atproto.sync.getLatestCommit", get(reads::latest_commit)),
        ("/xrpc/com.atproto.sync.getRepoStatus", get(reads::repo_status)),
        ("/xrpc/com.atproto.sync.listRepos", get(reads::list_repos)),
    ];
    let preflight = async || {
        let allowed = [
            (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD"),
            (header::ACCESS_CONTROL_ALLOW_HEADERS, "*, authorization"),
        ];
        (StatusCode::NO_CONTENT, allowed)
    };

    let mut router = Router::new();
    for (path, handler) in reads {
        router = router.route(path, handler.options(preflight));
    }
    router
}

fn write_routes() -> Router<Arc<CrewService>> {
    Router::new()
        .route("/xrpc/io.atcr.hold.requestCrew", post(writes::request_crew))
        .route("/xrpc/com.atproto.repo.createRecord", post(writes::create))
        .route("/xrpc/com.atproto.repo.putRecord", post(writes::put))
        .route("/xrpc/com.atproto.repo.deleteRecord", post(writes::delete))
        .route("/xrpc/com.atproto.repo.applyWrites", post(writes::apply))
}

/// A node that is behind must not confirm an old commit to the repo's followers.
async fn require_caught_up(
    State(repo): State<Arc<HoldRepo>>,
    request: Request,
) -> Result<Request, ApiError> {
    let caught_up = repo.catch_up().await;
    let may_be_stale =
        request.uri().path().starts_with("/.well-known/") || request.method() == Method::OPTIONS;
    if !may_be_stale {
        caught_up?;
    }
    Ok(request)
}

/// Any web page may read these responses, and no browser may take a record's text for a page.
async fn add_public_headers(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.append(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    headers.append(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// Whether a request's parameter names the DID `ours`. A `%3A` in a did:web that was not escaped
/// again arrives as a colon.
pub fn is_same_did(given: &str, ours: &Did) -> bool {
    let plain = |did: &str| trim_pasted(did).to_ascii_lowercase().replace("%3a", ":");
    plain(given) == plain(ours.as_str())
}

pub fn no_such_repo(ours: &Did) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, "RepoNotFound", format!("this hold is {ours}"))
}

/// Requires that `given` is the hold's own handle or DID.
fn require_own_repo(repo: &HoldRepo, given: &str) -> Result<(), ApiError> {
    let by_handle = repo
        .handle()
        .is_some_and(|handle| handle.as_str().eq_ignore_ascii_case(trim_pasted(given)));
    if by_handle || is_same_did(given, &repo.did) { Ok(()) } else { Err(no_such_repo(&repo.did)) }
}
