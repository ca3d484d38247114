//! The routes that decide for a registry: its tokens, their certificate, and forward authentication.

use std::{borrow::Cow, sync::Arc};

use axum::{
    Json, Router,
    body::Body,
    extract::{Request, State},
    http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Uri, header},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use data_encoding::BASE64;
use metrics::counter;
use serde::Deserialize;
use serde_json::json;

use super::{PublicReply, auth::single_use_caller};
use crate::{
    activity::log_refused_write,
    api::{
        error::ApiError,
        params::{bearer_token, body_bytes, json_body},
    },
    proto::{Handle, trim_pasted},
    registry::{ForwardedRequest, Registry, RegistryError, Result},
};

const FORWARDED_METHOD: HeaderName = HeaderName::from_static("x-forwarded-method");
const FORWARDED_URI: HeaderName = HeaderName::from_static("x-forwarded-uri");
/// Has a denial's message, for nginx, which passes on headers but not the body.
const DENIAL_MESSAGE: HeaderName = HeaderName::from_static("x-muster-message");
const MAX_FORM_BYTES: usize = 64 << 10;

/// The extractor that gives a handler the registry.
type RegistryState = State<Arc<Registry>>;

/// The two ways in which muster is asked about a registry's requests.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RegistryEndpoint {
    Token,
    ForwardAuth,
}

impl RegistryEndpoint {
    fn count(self, outcome: &'static str) {
        let name = match self {
            Self::Token => "muster_registry_tokens_total",
            Self::ForwardAuth => "muster_registry_forward_auth_total",
        };
        counter!(name, "outcome" => outcome).increment(1);
    }
}

pub fn routes(registry: Arc<Registry>) -> Router {
    Router::new()
        .route("/registry/token", get(token_by_query).post(token_by_form))
        .route("/registry/cert.pem", get(certificates))
        .route("/registry/auth", get(forward_auth))
        .route("/xrpc/io.atcr.hold.releaseHandle", post(release_handle))
        .with_state(registry)
}

/// The password of an `Authorization` header, which is empty if there is no header. The user name
/// is ignored. It may be a DID, which has colons, while no key or token has one.
fn password_in(headers: &HeaderMap) -> Result<Cow<'_, str>> {
    let Some(value) = headers.get(header::AUTHORIZATION) else { return Ok("".into()) };
    if let Some(token) = bearer_token(headers) {
        return Ok(token.into());
    }

    let decode = || {
        let (scheme, encoded) = value.to_str().ok()?.split_once(' ')?;
        if !scheme.eq_ignore_ascii_case("basic") {
            return None;
        }
        let mut pair = String::from_utf8(BASE64.decode(encoded.trim().as_bytes()).ok()?).ok()?;
        pair.replace_range(..=pair.rfind(':')?, "");
        Some(pair)
    };
    decode().map(Cow::Owned).ok_or_else(|| {
        RegistryError::Unauthenticated("the Authorization header is not Basic or Bearer".into())
    })
}

/// The parameters of a request for a token. Clients send others too, which mean nothing here.
#[derive(Default)]
struct TokenParams {
    service: Option<String>,
    scopes: Vec<String>,
    /// A form's `password` or `refresh_token`.
    password: Option<String>,
}

impl TokenParams {
    fn parse(encoded: &[u8]) -> Result<Self> {
        if encoded.len() > MAX_FORM_BYTES {
            return Err(RegistryError::Unreadable("the parameters are over 64 KiB".into()));
        }

        let mut params = Self::default();
        for (name, value) in url::form_urlencoded::parse(encoded) {
            match name.as_ref() {
                _ if value.is_empty() => {}
                "service" => params.service = Some(value.into()),
                "scope" => params.scopes.push(value.into()),
                "password" | "refresh_token" => params.password = Some(value.into()),
                _ => {}
            }
        }
        Ok(params)
    }
}

async fn token_by_query(State(registry): RegistryState, uri: Uri, headers: HeaderMap) -> Response {
    let issue = async {
        let params = TokenParams::parse(uri.query().unwrap_or_default().as_bytes())?;
        // Proxies log URLs, so a password is never taken from the query.
        issue_token(&registry, &password_in(&headers)?, &params).await
    };
    respond(&registry, RegistryEndpoint::Token, issue.await)
}

async fn token_by_form(State(registry): RegistryState, headers: HeaderMap, body: Body) -> Response {
    let issue = async {
        let form =
            body_bytes(body).await.map_err(|error| RegistryError::Unreadable(error.message))?;
        let params = TokenParams::parse(&form)?;
        match &params.password {
            Some(password) => issue_token(&registry, password, &params).await,
            None => issue_token(&registry, &password_in(&headers)?, &params).await,
        }
    };
    respond(&registry, RegistryEndpoint::Token, issue.await)
}

async fn issue_token(
    registry: &Registry,
    password: &str,
    params: &TokenParams,
) -> Result<Response> {
    let caller = registry.authenticate(password).await.inspect_err(|error| {
        if params.scopes.iter().any(|scope| scope.contains("push") || scope.contains("delete")) {
            log_refused_write(format_args!("a registry token: {error}"));
        }
    })?;
    let token =
        registry.issue_token(caller.as_ref(), params.service.as_deref(), &params.scopes).await?;
    Ok(([(header::CACHE_CONTROL, "no-store")], Json(token)).into_response())
}

async fn certificates(State(registry): RegistryState) -> Response {
    let headers =
        [(header::CONTENT_TYPE, "application/x-pem-file"), (header::CACHE_CONTROL, "no-store")];
    (headers, registry.keys.current().bundle()).into_response()
}

/// The value of a header that the proxy must set, and set once.
fn proxy_header<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<&'a str> {
    let mut values = headers.get_all(name).iter();
    match (values.next().map(HeaderValue::to_str), values.next()) {
        (Some(Ok(value)), None) => Ok(value),
        _ => Err(RegistryError::Unreadable(format!(
            "the proxy must send one {name} header, in ASCII; see docs/registry.md"
        ))),
    }
}

/// Answers 200 if the request that the headers describe may go on to the registry.
async fn forward_auth(State(registry): RegistryState, request: Request) -> Response {
    let headers = request.into_parts().0.headers;
    let decide = async {
        let method = proxy_header(&headers, &FORWARDED_METHOD)?;
        let uri = proxy_header(&headers, &FORWARDED_URI)?;
        // These refusals come before any decision, which would log itself.
        let log_refusal = |error: &RegistryError| {
            if method != "GET" && method != "HEAD" {
                let path = uri.split('?').next().unwrap_or_default();
                log_refused_write(format_args!("{method:.10} {path:.300}: {error}"));
            }
        };

        let content_types = headers.get_all(header::CONTENT_TYPE).iter().map(HeaderValue::as_bytes);
        let forwarded =
            ForwardedRequest::parse(method, uri, content_types).inspect_err(log_refusal)?;
        let caller =
            registry.authenticate(&password_in(&headers)?).await.inspect_err(log_refusal)?;

        registry.authorize_forwarded(caller.as_ref(), forwarded).await?;
        Ok([(header::CACHE_CONTROL, "no-store")].into_response())
    };
    respond(&registry, RegistryEndpoint::ForwardAuth, decide.await)
}

/// An error as a registry's client gets it.
struct RegistryRefusal {
    status: StatusCode,
    /// One of the OCI distribution specification's error codes.
    code: &'static str,
    message: String,
    /// The label under which the metrics count it.
    outcome: &'static str,
}

impl RegistryRefusal {
    fn of(error: RegistryError, endpoint: RegistryEndpoint) -> Self {
        let is_token = endpoint == RegistryEndpoint::Token;
        let message = error.to_string();
        let refusal = |status, code, outcome| Self { status, code, message, outcome };

        match error {
            RegistryError::Unauthenticated(_) => {
                refusal(StatusCode::UNAUTHORIZED, "UNAUTHORIZED", "unauthenticated")
            }
            // skopeo shows a token server's message only with a 401.
            RegistryError::Denied(_) if is_token => {
                refusal(StatusCode::UNAUTHORIZED, "DENIED", "denied")
            }
            RegistryError::Denied(_) => refusal(StatusCode::FORBIDDEN, "DENIED", "denied"),
            // The registry itself would answer 401, after which clients upload the blob instead.
            RegistryError::MountDenied(_) => refusal(StatusCode::UNAUTHORIZED, "DENIED", "denied"),
            RegistryError::Unreadable(_) if is_token => {
                refusal(StatusCode::BAD_REQUEST, "UNSUPPORTED", "refused")
            }
            // nginx turns any status but 401 and 403 into a 500.
            RegistryError::Unreadable(_) => refusal(StatusCode::FORBIDDEN, "DENIED", "refused"),
            RegistryError::Failed(error) => {
                // This keeps the causes that name our paths and hosts out of the message.
                let ApiError { status, message, .. } = error.into();
                Self { status, code: "UNAVAILABLE", message, outcome: "failed" }
            }
        }
    }
}

/// Counts an outcome, and turns an error into a response in the registry API's shape.
fn respond(registry: &Registry, endpoint: RegistryEndpoint, outcome: Result<Response>) -> Response {
    let RegistryRefusal { status, code, message, outcome } = match outcome {
        Ok(response) => {
            endpoint.count("allowed");
            return response;
        }
        Err(error) => RegistryRefusal::of(error, endpoint),
    };
    endpoint.count(outcome);

    // nginx puts the header's text between the quotes of a JSON string.
    let is_unsafe = |c: char| !(' '..='~').contains(&c) || c == '"' || c == '\\';
    let headers = [
        (DENIAL_MESSAGE, message.replace(is_unsafe, "'")),
        (header::CACHE_CONTROL, "no-store".into()),
    ];
    let challenge = (status == StatusCode::UNAUTHORIZED).then(|| {
        [(header::WWW_AUTHENTICATE, format!("Basic realm=\"{}\"", registry.hold.settings.url))]
    });
    let body = json!({ "errors": [{ "code": code, "message": message }] });
    (status, headers, challenge, Json(body)).into_response()
}

/// The body of `releaseHandle`.
#[derive(Deserialize)]
struct ReleaseHandleInput {
    handle: String,
}

async fn release_handle(
    State(registry): RegistryState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    let caller = single_use_caller(&registry.hold, &uri, &headers).await?.require_undelegated()?;
    let ReleaseHandleInput { handle } = json_body(body).await?;
    let handle: Handle = trim_pasted(&handle)
        .parse()
        .map_err(|error| ApiError::invalid(format!("`handle`: {error}")))?;

    let did = registry.release_handle(&caller, &handle).await?;
    Ok(Json(json!({ "handle": handle, "did": did })))
}
