//! A proxy in front of the real S3 server, which gives it the quirks of other stores.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{
    Router,
    body::{Body, Bytes, to_bytes},
    extract::{Query, Request, State},
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};

use crate::support::client;

/// Longer than the AWS SDK waits for a body by default.
const SILENCE: Duration = Duration::from_secs(8);

/// Each call is named as in S3's reference.
#[derive(Clone, Copy, PartialEq)]
pub enum Quirk {
    None,
    /// The call gets a 200 with no body, and does nothing.
    EmptyAnswer(&'static str),
    /// The call's headers come at once, and its body after a silence.
    Silent(&'static str),
    /// A policy forbids the call.
    Denied(&'static str),
    /// Parts must be of one size, and `UploadPartCopy` takes no condition.
    R2,
    /// An empty part gets no ETag.
    Garage,
}

struct Shared {
    upstream: String,
    quirk: Mutex<Quirk>,
    /// By the key that they were sent to, in order.
    part_sizes: Mutex<HashMap<String, Vec<usize>>>,
}

pub struct S3Proxy {
    pub url: String,
    shared: Arc<Shared>,
}

impl S3Proxy {
    pub async fn start(upstream: String) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let quirk = Mutex::new(Quirk::None);
        let shared = Arc::new(Shared { upstream, quirk, part_sizes: Mutex::default() });
        let router = Router::new().fallback(answer).with_state(shared.clone());
        tokio::spawn(axum::serve(listener, router).into_future());
        Self { url, shared }
    }

    pub fn set(&self, quirk: Quirk) {
        *self.shared.quirk.lock().unwrap() = quirk;
    }
}

fn name_of(request: &Parts, params: &HashMap<String, String>) -> &'static str {
    let is_copy = request.headers.contains_key("x-amz-copy-source");
    let is_in_upload = params.contains_key("uploadId");
    match request.method.as_str() {
        "PUT" if is_in_upload && is_copy => "UploadPartCopy",
        "PUT" if is_in_upload => "UploadPart",
        "PUT" if is_copy => "CopyObject",
        "PUT" => "PutObject",
        "POST" if is_in_upload => "CompleteMultipartUpload",
        "POST" => "CreateMultipartUpload",
        "DELETE" if is_in_upload => "AbortMultipartUpload",
        "DELETE" => "DeleteObject",
        "GET" if is_in_upload => "ListParts",
        "GET" if params.contains_key("uploads") => "ListMultipartUploads",
        "GET" if params.contains_key("list-type") => "ListObjectsV2",
        "GET" => "GetObject",
        _ => "HeadObject",
    }
}

fn refusal(status: StatusCode, code: &str, message: &str) -> Response {
    (status, format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>"))
        .into_response()
}

fn refusal_by_r2(shared: &Shared, call: &str, request: &Parts) -> Option<Response> {
    if call == "UploadPartCopy" && request.headers.contains_key("x-amz-copy-source-if-match") {
        let message = "Header 'x-amz-copy-source-if-match' not implemented";
        return Some(refusal(StatusCode::NOT_IMPLEMENTED, "NotImplemented", message));
    }

    let sizes = shared.part_sizes.lock().unwrap().get(request.uri.path())?.clone();
    let (_, leading) = sizes.split_last()?;
    if call == "CompleteMultipartUpload" && leading.iter().any(|size| *size != sizes[0]) {
        let message = "All non-trailing parts must have the same length.";
        return Some(refusal(StatusCode::BAD_REQUEST, "InvalidPart", message));
    }
    None
}

async fn answer(
    State(shared): State<Arc<Shared>>,
    Query(params): Query<HashMap<String, String>>,
    request: Request,
) -> Response {
    let (request, body) = request.into_parts();
    let body = to_bytes(body, usize::MAX).await.unwrap();
    let call = name_of(&request, &params);
    let quirk = *shared.quirk.lock().unwrap();

    if call == "UploadPart" {
        let mut sizes = shared.part_sizes.lock().unwrap();
        sizes.entry(request.uri.path().into()).or_default().push(body.len());
    }

    if quirk == Quirk::EmptyAnswer(call) {
        return StatusCode::OK.into_response();
    }
    if quirk == Quirk::Denied(call) {
        return refusal(StatusCode::FORBIDDEN, "AccessDenied", "Access Denied");
    }
    if quirk == Quirk::R2
        && let Some(refusal) = refusal_by_r2(&shared, call, &request)
    {
        return refusal;
    }

    // The request keeps its `Host`, which is signed.
    let is_empty_part = call == "UploadPart" && body.is_empty();
    let forward = client().request(request.method, format!("{}{}", shared.upstream, request.uri));
    let answer = forward.headers(request.headers).body(body).send().await.unwrap();
    let status = answer.status();
    let mut headers = answer.headers().clone();
    headers.remove(header::TRANSFER_ENCODING);
    if quirk == Quirk::Garage && is_empty_part {
        headers.remove(header::ETAG);
    }

    let bytes = answer.bytes().await.unwrap();
    if quirk != Quirk::Silent(call) {
        return (status, headers, Body::from(bytes)).into_response();
    }
    let late = futures_util::stream::once(async {
        tokio::time::sleep(SILENCE).await;
        std::io::Result::<Bytes>::Ok(bytes)
    });
    (status, headers, Body::from_stream(late)).into_response()
}
