//! The public listener: ATCR's upload methods, `getBlob`, and our signed URLs.

use std::{collections::HashMap, io::SeekFrom, str::FromStr, sync::Arc};

use axum::{
    Json, Router,
    body::Body,
    extract::{Path, Query, State, rejection::QueryRejection},
    http::{HeaderMap, Method, StatusCode, Uri, header},
    response::{IntoResponse, Redirect, Response},
    routing::{get, post, put},
};
use futures_util::TryStreamExt;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncSeekExt};
use tokio_util::io::ReaderStream;

use super::{delegation, repo};
use crate::{
    acl::Action,
    api::{
        error::ApiError,
        params::{bearer, json_body},
    },
    atcr::{Digest, Part, PartNumber, UploadId, calls::Call},
    hold::{Bearer, Caller, Demand, Hold, HoldError, Link, crew::Crew},
    proto::SyntaxError,
    query::QueryError,
    store::StoreError,
};

type Shared = State<Arc<Hold>>;
pub(super) type Reply<T = Json<Value>> = Result<T, ApiError>;

/// With `crew`, it also serves the hold's own repo.
pub fn router(hold: Arc<Hold>, crew: Option<Arc<Crew>>, spaces: Router) -> Router {
    let routes = Router::new()
        .route("/xrpc/io.atcr.hold.initiateUpload", post(initiate))
        .route("/xrpc/io.atcr.hold.getPartUploadUrl", post(part_url))
        .route("/xrpc/io.atcr.hold.uploadPart", post(upload_part).put(upload_part))
        .route("/xrpc/io.atcr.hold.completeUpload", post(complete))
        .route("/xrpc/io.atcr.hold.abortUpload", post(abort))
        .route("/xrpc/io.atcr.hold.requestDelegation", post(delegation::request))
        .route("/xrpc/io.atcr.hold.revokeDelegation", post(delegation::revoke))
        .route("/xrpc/com.atproto.sync.getBlob", get(get_blob))
        .route("/uploads/{id}/{number}", put(linked_part))
        .route("/blobs/{digest}", get(linked_blob))
        .route("/healthz", get(async || "ok\n"));
    let count = async |response: Response| {
        let class = match response.status().as_u16() {
            401 => "unauthenticated",
            403 => "denied",
            400..=499 | 501 => "refused",
            500.. => "failed",
            _ => "ok",
        };
        metrics::counter!("muster_hold_requests_total", "outcome" => class).increment(1);
        response
    };
    let routes =
        routes.with_state(hold).merge(crew.map(repo::routes).unwrap_or_default()).merge(spaces);
    crate::api::with_fallbacks(routes).layer(axum::middleware::map_response(count))
}

/// `failure` is the method's own name for a failure of the store.
fn refusal(failure: &'static str) -> impl Fn(HoldError) -> ApiError {
    move |error| {
        let (status, name) = match &error {
            HoldError::Unauthenticated(_) => (StatusCode::UNAUTHORIZED, "AuthenticationRequired"),
            HoldError::Denied(reason, _) => return ApiError::denied(*reason, error.to_string()),
            HoldError::InvalidDigest(_) => (StatusCode::BAD_REQUEST, "InvalidDigest"),
            HoldError::InvalidUploadId => (StatusCode::BAD_REQUEST, "InvalidUploadId"),
            HoldError::MissingParts(_) => (StatusCode::BAD_REQUEST, "MissingParts"),
            HoldError::Rejected(_) => (StatusCode::BAD_REQUEST, failure),
            HoldError::Invalid(_) => (StatusCode::BAD_REQUEST, "InvalidRequest"),
            HoldError::Swap(_) => (StatusCode::BAD_REQUEST, "InvalidSwap"),
            HoldError::NoRecord => (StatusCode::BAD_REQUEST, "RecordNotFound"),
            HoldError::NotDelegated(_) => (StatusCode::FORBIDDEN, "NotDelegated"),
            HoldError::OwnerOnly(_) => (StatusCode::FORBIDDEN, "OwnerOnly"),
            HoldError::RegistrationDisabled => (StatusCode::FORBIDDEN, "RegistrationDisabled"),
            HoldError::NoBlob => (StatusCode::NOT_FOUND, "BlobNotFound"),
            HoldError::TooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "PayloadTooLarge"),
            HoldError::TooMany(_) => (StatusCode::TOO_MANY_REQUESTS, "RateLimitExceeded"),
            HoldError::KeyUnavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, "KeyUnavailable"),
            HoldError::Query(QueryError::Store(StoreError::Unavailable(_))) => {
                // The cause may name our hosts.
                tracing::warn!("{error}");
                let message = "the hold cannot reach its cluster just now; try again. A write may have been made";
                return ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "Unavailable", message);
            }
            HoldError::Query(error) if error.is_temporary() => {
                (StatusCode::SERVICE_UNAVAILABLE, "Busy")
            }
            HoldError::DiskFull => {
                tracing::error!(
                    "an upload was refused for want of disk space; free some, or lower --min-free-space"
                );
                (StatusCode::INSUFFICIENT_STORAGE, failure)
            }
            HoldError::Storage(_) | HoldError::Query(_) => {
                // The cause may name our paths and hosts.
                tracing::error!("{}", crate::proto::text::printable(error));
                return ApiError::new(
                    StatusCode::INTERNAL_SERVER_ERROR,
                    failure,
                    "the hold's storage failed; try again",
                );
            }
        };
        ApiError::new(status, name, error.to_string())
    }
}

impl From<HoldError> for ApiError {
    fn from(error: HoldError) -> Self {
        refusal("InternalServerError")(error)
    }
}

/// `None` only for a request that offers no credential at all.
pub(super) async fn who(
    hold: &Hold,
    uri: &Uri,
    headers: &HeaderMap,
    demand: Demand,
) -> Reply<Option<Bearer>> {
    if !headers.contains_key(header::AUTHORIZATION) {
        return Ok(None);
    }
    let method = uri.path().trim_start_matches("/xrpc/");
    Ok(Some(hold.authenticate(bearer(headers).unwrap_or_default(), method, demand).await?))
}

/// The caller of a method that takes a service token for exactly itself, or an invocation.
pub(super) async fn exactly(hold: &Hold, uri: &Uri, headers: &HeaderMap) -> Reply<Bearer> {
    demanding(hold, uri, headers, Demand::Exact).await
}

pub(super) async fn demanding(
    hold: &Hold,
    uri: &Uri,
    headers: &HeaderMap,
    demand: Demand,
) -> Reply<Bearer> {
    let lacking = || {
        HoldError::Unauthenticated(
            "send a service token for this method as `Authorization: Bearer <token>`".into(),
        )
    };
    Ok(who(hold, uri, headers, demand).await?.ok_or_else(lacking)?)
}

async fn writer(hold: &Hold, uri: &Uri, headers: &HeaderMap) -> Reply<Caller> {
    Ok(hold.writer(who(hold, uri, headers, Demand::Usual).await?).await?)
}

/// Parses a string or a number. `error` is the lexicon's name for its being wrong or absent.
fn parse<T: FromStr<Err = SyntaxError>>(value: &Value, error: &'static str) -> Reply<T> {
    let parsed = value.as_str().map_or_else(|| value.to_string().parse(), str::parse);
    parsed.map_err(|cause: SyntaxError| {
        ApiError::new(StatusCode::BAD_REQUEST, error, cause.to_string())
    })
}

fn upload_id(value: &Value) -> Reply<UploadId> {
    parse(value, "InvalidUploadId")
}

fn part_number(fields: &Value) -> Reply<PartNumber> {
    parse(fields.get("partNumber").unwrap_or(&fields["part_number"]), "InvalidPartNumber")
}

async fn initiate(State(hold): Shared, uri: Uri, headers: HeaderMap, body: Body) -> Reply {
    let (caller, input): (_, Value) =
        (writer(&hold, &uri, &headers).await?, json_body(body).await?);
    // Until the end it may be a placeholder, so it is only looked at.
    let digest = input["digest"].as_str().unwrap_or_default().trim();
    if digest.is_empty()
        || digest.len() > 128
        || digest.contains(':') && digest.to_ascii_lowercase().starts_with("sha")
    {
        parse::<Digest>(&input["digest"], "InvalidDigest")?;
    }
    Ok(Json(json!({ "uploadId": hold.begin(&caller).await.map_err(refusal("UploadFailed"))? })))
}

async fn part_url(State(hold): Shared, uri: Uri, headers: HeaderMap, body: Body) -> Reply {
    let (caller, input): (_, Value) =
        (writer(&hold, &uri, &headers).await?, json_body(body).await?);
    let url = hold.part_url(&caller, &upload_id(&input["uploadId"])?, part_number(&input)?).await;
    Ok(Json(json!({ "url": url.map_err(refusal("UploadFailed"))?, "method": "PUT" })))
}

async fn receive(
    hold: &Hold,
    caller: &Caller,
    (id, number): (Value, Value),
    headers: &HeaderMap,
    body: Body,
) -> Reply<Response> {
    let (id, number) = (upload_id(&id)?, parse(&number, "InvalidPartNumber")?);
    let length =
        headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    let bytes = body.into_data_stream().map_err(std::io::Error::other);
    let etag = hold
        .put_part(caller, (&id, number), length, bytes)
        .await
        .map_err(refusal("UploadFailed"))?;
    Ok(([(header::ETAG, format!("\"{etag}\""))], Json(json!({ "etag": etag }))).into_response())
}

async fn upload_part(
    State(hold): Shared,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Reply<Response> {
    let text = |name| json!(headers.get(name).and_then(|value| value.to_str().ok()));
    receive(
        &hold,
        &writer(&hold, &uri, &headers).await?,
        (text("x-upload-id"), text("x-part-number")),
        &headers,
        body,
    )
    .await
}

type LinkQuery = Result<Query<Link>, QueryRejection>;

fn follow(hold: &Hold, path: &str, link: LinkQuery) -> Reply<Option<Bearer>> {
    let unsigned =
        |_| HoldError::Unauthenticated("this URL is not signed; ask for a new one".into());
    Ok(link.map_err(unsigned).and_then(|Query(link)| hold.follow(path, link))?.map(Bearer::from))
}

async fn linked_part(
    State(hold): Shared,
    Path((id, number)): Path<(String, String)>,
    link: LinkQuery,
    headers: HeaderMap,
    body: Body,
) -> Reply<Response> {
    let caller = hold.writer(follow(&hold, &format!("/uploads/{id}/{number}"), link)?).await?;
    receive(&hold, &caller, (id.into(), number.into()), &headers, body).await
}

async fn complete(State(hold): Shared, uri: Uri, headers: HeaderMap, body: Body) -> Reply {
    let (caller, input): (_, Value) =
        (writer(&hold, &uri, &headers).await?, json_body(body).await?);
    let (id, digest): (_, Digest) =
        (upload_id(&input["uploadId"])?, parse(&input["digest"], "InvalidDigest")?);
    let no_parts = |message: &str| ApiError::new(StatusCode::BAD_REQUEST, "MissingParts", message);
    let part = |part: &Value| {
        let etag = part["etag"].as_str().ok_or_else(|| no_parts("each part needs its `etag`"))?;
        Ok(Part { number: part_number(part)?, etag: etag.trim().trim_matches('"').into() })
    };
    let parts =
        input["parts"].as_array().into_iter().flatten().map(part).collect::<Reply<Vec<_>>>()?;
    if parts.is_empty() && digest.hasher().finish() != digest {
        return Err(no_parts("list the `parts`; only the empty blob has none"));
    }
    hold.complete(caller, id, digest.clone(), parts).await.map_err(refusal("CompletionFailed"))?;
    Ok(Json(json!({ "status": "completed", "digest": digest })))
}

async fn abort(State(hold): Shared, uri: Uri, headers: HeaderMap, body: Body) -> Reply {
    let (caller, input): (_, Value) =
        (writer(&hold, &uri, &headers).await?, json_body(body).await?);
    hold.abort(&caller, &upload_id(&input["uploadId"])?).await.map_err(refusal("AbortFailed"))?;
    Ok(Json(json!({ "status": "aborted" })))
}

async fn get_blob(
    State(hold): Shared,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
) -> Reply<Response> {
    let reader = who(&hold, &uri, &headers, Demand::Usual).await?;
    hold.allow(reader.as_ref(), Action::Read).await?;
    let params: HashMap<_, _> =
        url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).collect();
    if params.get("did").is_some_and(|did| !repo::is_same_did(did, &hold.settings.did)) {
        return Err(repo::no_such_repo(&hold.settings.did));
    }
    let digest = parse(&json!(params.get("cid")), "InvalidDigest")?;
    reader.iter().try_for_each(|reader| reader.require(|| Call::download(&digest)))?;
    let size = hold.size_of(&digest).await?;
    let accept =
        headers.get(header::ACCEPT).and_then(|accept| accept.to_str().ok()).unwrap_or_default();
    let wants_url = accept
        .split([',', ';'])
        .next()
        .is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/json"));
    if method == Method::HEAD || !wants_url && hold.file(&digest).is_some() {
        return send(&hold, &digest, size, &method, &headers).await;
    }
    let url = hold.download_url(&digest, reader.as_ref().map(|reader| &reader.did)).await?;
    let no_store = [(header::CACHE_CONTROL, "no-store")];
    Ok(if wants_url {
        (no_store, Json(json!({ "url": url }))).into_response()
    } else {
        (no_store, Redirect::temporary(&url)).into_response()
    })
}

async fn linked_blob(
    State(hold): Shared,
    Path(digest): Path<String>,
    link: LinkQuery,
    method: Method,
    headers: HeaderMap,
) -> Reply<Response> {
    let reader = follow(&hold, &format!("/blobs/{digest}"), link)?;
    hold.allow(reader.as_ref(), Action::Read).await?;
    let digest = parse(&digest.into(), "InvalidDigest")?;
    send(&hold, &digest, hold.size_of(&digest).await?, &method, &headers).await
}

/// `None` for the whole blob: a header that we cannot read or serve may be passed over.
/// An empty range cannot be satisfied.
fn wanted_range(header: &str, size: u64) -> Option<std::ops::Range<u64>> {
    let (first, last) = header
        .trim()
        .to_ascii_lowercase()
        .strip_prefix("bytes=")?
        .split_once('-')
        .map(|(a, b)| (a.trim().to_owned(), b.trim().to_owned()))?;
    if first.is_empty() {
        return Some(size.saturating_sub(last.parse().ok()?)..size);
    }
    let (first, last): (u64, u64) =
        (first.parse().ok()?, if last.is_empty() { u64::MAX } else { last.parse().ok()? });
    (first <= last).then(|| first..last.saturating_add(1).min(size))
}

async fn send(
    hold: &Hold,
    digest: &Digest,
    size: u64,
    method: &Method,
    headers: &HeaderMap,
) -> Reply<Response> {
    let asked = headers
        .get(header::RANGE)
        .filter(|_| method == Method::GET)
        .and_then(|range| wanted_range(range.to_str().ok()?, size));
    if asked.as_ref().is_some_and(std::ops::Range::is_empty) {
        return Ok((
            StatusCode::RANGE_NOT_SATISFIABLE,
            [(header::CONTENT_RANGE, format!("bytes */{size}"))],
        )
            .into_response());
    }
    let range = asked.clone().unwrap_or(0..size);
    let mut body = Body::empty();
    if method == Method::GET {
        let open = async {
            let mut file =
                tokio::fs::File::open(hold.file(digest).ok_or(HoldError::NoBlob)?).await?;
            file.seek(SeekFrom::Start(range.start)).await?;
            Ok::<_, HoldError>(file.take(range.end - range.start))
        };
        body = Body::from_stream(ReaderStream::with_capacity(open.await?, 256 << 10));
    }
    // Anyone who may push chooses these bytes, so no browser may render them.
    let opaque = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::CONTENT_DISPOSITION, "attachment"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; sandbox"),
        (header::CACHE_CONTROL, "private, no-store"),
        (header::ACCEPT_RANGES, "bytes"),
    ];
    let about = [
        (header::CONTENT_LENGTH, (range.end - range.start).to_string()),
        (header::ETAG, format!("\"{digest}\"")),
    ];
    let part = asked.map(|range| {
        [(header::CONTENT_RANGE, format!("bytes {}-{}/{size}", range.start, range.end - 1))]
    });
    Ok((
        if part.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK },
        opaque,
        about,
        part,
        body,
    )
        .into_response())
}
