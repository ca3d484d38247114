//! Downloads: `getBlob`, and the signed URLs that it hands out.

use std::{collections::HashMap, io::SeekFrom, ops::Range};

use axum::{
    Json,
    body::Body,
    extract::{Path, State},
    http::{HeaderMap, HeaderName, Method, StatusCode, Uri, header},
    response::{IntoResponse, Redirect, Response},
};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncSeekExt};
use tokio_util::io::ReaderStream;

use super::{
    HoldState, PublicReply,
    auth::{SignedUrlQuery, optional_caller, signed_url_caller},
    parse_value,
    repo::{is_same_did, no_such_repo},
};
use crate::{
    acl::Action,
    api::error::ApiError,
    atcr::{Digest, calls::HoldCall},
    hold::{CredentialPolicy, Hold, HoldError, HoldRequest, blobs::DownloadMethod},
};

const READ_BUFFER_BYTES: usize = 256 << 10;

/// Anyone who may push chooses a blob's bytes, so no browser may render them.
const BLOB_HEADERS: [(HeaderName, &str); 6] = [
    (header::CONTENT_TYPE, "application/octet-stream"),
    (header::CONTENT_DISPOSITION, "attachment"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CONTENT_SECURITY_POLICY, "default-src 'none'; sandbox"),
    (header::CACHE_CONTROL, "private, no-store"),
    (header::ACCEPT_RANGES, "bytes"),
];

/// Answers with a URL in JSON if the client asks for JSON, or names the `method` that it will use the
/// URL with. Otherwise it sends a blob that is on disk, and redirects to a blob that is in a bucket.
pub async fn get_blob(
    State(hold): HoldState,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
) -> PublicReply<Response> {
    let reader = optional_caller(&hold, &uri, &headers, CredentialPolicy::Standard).await?;
    let params: HashMap<_, _> =
        url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).collect();
    let request = download_of(params.get("cid").map_or("", AsRef::as_ref));
    hold.authorize(reader.as_ref(), Action::Read, request).await?;

    let url_method = params.get("method").map(|text| parse_method(text)).transpose()?;
    // ATCR's AppView, which names a method, gives the DID of the image's owner.
    let is_other_repo = params.get("did").is_some_and(|did| !is_same_did(did, &hold.settings.did));
    if is_other_repo && url_method.is_none() {
        return Err(no_such_repo(&hold.settings.did));
    }
    let digest = parse_value(&json!(params.get("cid")), "InvalidDigest")?;
    if let Some(reader) = &reader {
        reader.require_invoked(|| HoldCall::download(&digest))?;
    }

    let size = hold.blob_size(&digest).await?;
    let wants_url = url_method.is_some() || prefers_json(&headers);
    if method == Method::HEAD || (!wants_url && hold.blob_file(&digest).is_some()) {
        return send_blob(&hold, &digest, size, &method, &headers).await;
    }

    let reader = reader.as_ref().map(|reader| &reader.did);
    let url = hold.download_url(&digest, url_method.unwrap_or(DownloadMethod::Get), reader).await?;
    let no_store = [(header::CACHE_CONTROL, "no-store")];
    if wants_url {
        Ok((no_store, Json(json!({ "url": url }))).into_response())
    } else {
        Ok((no_store, Redirect::temporary(&url)).into_response())
    }
}

pub async fn get_blob_by_signed_url(
    State(hold): HoldState,
    Path(digest): Path<String>,
    query: SignedUrlQuery,
    method: Method,
    headers: HeaderMap,
) -> PublicReply<Response> {
    let reader = signed_url_caller(&hold, &format!("/blobs/{digest}"), query)?;
    hold.authorize(reader.as_ref(), Action::Read, download_of(&digest)).await?;

    let digest = parse_value(&digest.into(), "InvalidDigest")?;
    let size = hold.blob_size(&digest).await?;
    send_blob(&hold, &digest, size, &method, &headers).await
}

/// A download as the trail of decisions records it. A malformed digest is refused only once the
/// caller has been authorized.
fn download_of(digest: &str) -> HoldRequest {
    let mut request = HoldRequest::of("com.atproto.sync.getBlob");
    request.digest = digest.parse().ok();
    request
}

fn parse_method(text: &str) -> PublicReply<DownloadMethod> {
    match text.trim().to_ascii_uppercase().as_str() {
        "GET" => Ok(DownloadMethod::Get),
        "HEAD" => Ok(DownloadMethod::Head),
        _ => Err(ApiError::invalid("`method` must be GET or HEAD")),
    }
}

/// Whether the first type in the `Accept` header is JSON.
fn prefers_json(headers: &HeaderMap) -> bool {
    let accept =
        headers.get(header::ACCEPT).and_then(|accept| accept.to_str().ok()).unwrap_or_default();
    let first_type = accept.split([',', ';']).next();
    first_type.is_some_and(|media_type| media_type.trim().eq_ignore_ascii_case("application/json"))
}

/// Reads a `Range` header. `None` means the whole blob, since a server may pass over a header that
/// it cannot read or serve. An empty range cannot be satisfied.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    let header = header.trim().to_ascii_lowercase();
    let (first, last) = header.strip_prefix("bytes=")?.split_once('-')?;
    let first = first.trim();
    let last = last.trim();

    // `bytes=-n` asks for the last n bytes.
    if first.is_empty() {
        return Some(size.saturating_sub(last.parse().ok()?)..size);
    }

    let first: u64 = first.parse().ok()?;
    let last: u64 = if last.is_empty() { u64::MAX } else { last.parse().ok()? };
    (first <= last).then(|| first..last.saturating_add(1).min(size))
}

/// Answers a `GET` with the blob or the range asked for, and a `HEAD` with the headers alone.
async fn send_blob(
    hold: &Hold,
    digest: &Digest,
    size: u64,
    method: &Method,
    headers: &HeaderMap,
) -> PublicReply<Response> {
    let is_get = method == Method::GET;
    let asked_range = match headers.get(header::RANGE) {
        Some(range) if is_get => range.to_str().ok().and_then(|range| parse_range(range, size)),
        _ => None,
    };
    if asked_range.as_ref().is_some_and(Range::is_empty) {
        let content_range = [(header::CONTENT_RANGE, format!("bytes */{size}"))];
        return Ok((StatusCode::RANGE_NOT_SATISFIABLE, content_range).into_response());
    }

    let range = asked_range.clone().unwrap_or(0..size);
    let body = if is_get { stream_file(hold, digest, &range).await? } else { Body::empty() };

    let status = if asked_range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let length_and_etag = [
        (header::CONTENT_LENGTH, (range.end - range.start).to_string()),
        (header::ETAG, format!("\"{digest}\"")),
    ];
    let content_range = asked_range.map(|range| {
        [(header::CONTENT_RANGE, format!("bytes {}-{}/{size}", range.start, range.end - 1))]
    });
    Ok((status, BLOB_HEADERS, length_and_etag, content_range, body).into_response())
}

async fn stream_file(hold: &Hold, digest: &Digest, range: &Range<u64>) -> Result<Body, HoldError> {
    let path = hold.blob_file(digest).ok_or(HoldError::NoBlob)?;
    let mut file = tokio::fs::File::open(path).await?;
    file.seek(SeekFrom::Start(range.start)).await?;

    let bytes = file.take(range.end - range.start);
    Ok(Body::from_stream(ReaderStream::with_capacity(bytes, READ_BUFFER_BYTES)))
}
