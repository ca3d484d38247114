//! Reaching the API: on a running server, or in this process over a stopped one's data.

use std::{net::SocketAddr, path::PathBuf};

use axum::{
    Router,
    body::Body,
    http::{Method, Request},
};
use bytes::Bytes;
use clap::Args;
use futures_util::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use serde_json::Value;
use tower::ServiceExt;

use super::{
    CliError, Result,
    flags::{ApiTokenFlags, DEFAULT_LISTEN, address, server},
    typed::{AccountArg, HoldArg},
};
use crate::{
    acl::HoldId,
    api::operator::OperatorApi,
    net::{HttpClient, HttpError, TransportOptions, http::authorization},
    node::{Node, NodeError},
    proto::{Did, DidOrHandle, ServiceUrl},
    store::StoreError,
};

/// The flags that say which server, or which data folder, a command asks.
#[derive(Args)]
#[command(next_help_heading = "Whom to ask")]
#[command(about = None, long_about = None)]
pub struct TargetFlags {
    /// A running muster (without this or --data: http://127.0.0.1:7410)
    #[arg(long, value_name = "URL", value_parser = server, conflicts_with = "data")]
    server: Option<ServiceUrl>,
    /// A stopped muster's data folder
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Where the server listens, so that its config file serves here too
    #[arg(long, hide = true, value_parser = address)]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    token: ApiTokenFlags,
}

/// A client of the operator's API.
pub enum ApiClient {
    /// Calls a running server over HTTP.
    Remote { http: HttpClient, url: ServiceUrl, token: Option<String> },
    /// Calls the same routes within this process.
    Local(Router),
}

/// The query parameters of a call. A parameter whose value is `None` is left out.
pub type CallParams = Vec<(&'static str, Option<String>)>;

/// The text of a parameter that may be absent.
pub fn param_text(value: Option<impl ToString>) -> Option<String> {
    value.map(|value| value.to_string())
}

impl TargetFlags {
    /// Whether anyone has said where the server is.
    pub fn is_given(&self) -> bool {
        self.server.is_some()
    }

    /// A client of the running server, and never of the data folder: holding the folder's lock for
    /// a moment could keep a server from starting.
    pub fn running(self) -> Result<ApiClient> {
        Self { data: None, ..self }.open()
    }

    /// A client of the data folder if only that was given, and otherwise of a running server.
    pub fn open(self) -> Result<ApiClient> {
        if let (None, Some(data)) = (&self.server, &self.data) {
            match Node::stopped(data) {
                // A config file names both the folder and the address of the server that has it.
                Err(StoreError::Locked(_)) if self.listen.is_some() => {}
                Err(StoreError::Locked(_)) => {
                    return Err(CliError::Usage(format!(
                        "a muster is running on {data:?}; ask it with --server URL"
                    )));
                }
                node => return Ok(ApiClient::Local(OperatorApi::stopped(node?).router())),
            }
        }

        let url = match self.server {
            Some(url) => url,
            None => listener_url(self.listen)?,
        };
        let http = HttpClient::live(
            TransportOptions { trusted: vec![url.clone()], ..TransportOptions::default() },
            None,
        );
        let token = self.token.read()?;
        Ok(ApiClient::Remote { http: http.map_err(NodeError::from)?, url, token })
    }
}

/// The URL at which this machine reaches a server that listens at `listen`, or at the default.
fn listener_url(listen: Option<SocketAddr>) -> Result<ServiceUrl> {
    let address = match listen {
        Some(address) if address.ip().is_unspecified() => format!("127.0.0.1:{}", address.port()),
        Some(address) => address.to_string(),
        None => DEFAULT_LISTEN.into(),
    };
    server(&address).map_err(|error| CliError::Usage(error.to_string()))
}

/// The error to show if a muster refused the call, in the server's own words where it gave any.
fn refusal(error: &HttpError) -> Option<CliError> {
    match error {
        HttpError::Status { code: 401, .. } => {
            Some(CliError::Usage("the server's token is missing, wrong, revoked or expired; give one with --api-token-file or MUSTER_API_TOKEN".into()))
        }
        HttpError::Status { code: 501, .. } => Some(CliError::Usage("that server has no such query; --server is a muster's --listen address, and not its hold's".into())),
        HttpError::Status { message, .. } if !message.is_empty() => {
            Some(CliError::Usage(message.clone()))
        }
        _ => None,
    }
}

fn broken_off(cause: impl std::fmt::Display) -> CliError {
    CliError::Usage(format!("the answer broke off ({cause}); what was printed is not whole"))
}

/// The body of a response, as it arrives.
type ResponseChunks = BoxStream<'static, Result<Bytes>>;

async fn call_remote(
    http: &HttpClient,
    server: &ServiceUrl,
    token: Option<&str>,
    path: &str,
    body: Option<String>,
) -> Result<ResponseChunks> {
    let explain = |error| refusal(&error).unwrap_or(CliError::Server(server.clone(), error));
    let method = if body.is_some() { Method::POST } else { Method::GET };
    let url = format!("{server}{path}");
    let headers = authorization(token).map_err(explain)?;
    let response =
        http.send(method, &url, headers, body.unwrap_or_default().into()).await.map_err(explain)?;

    let chunks = stream::try_unfold(response, async |mut response| {
        Ok(response.chunk().await.map_err(broken_off)?.map(|chunk| (chunk, response)))
    });
    Ok(chunks.boxed())
}

async fn call_local(router: &Router, path: &str, body: Option<String>) -> Result<ResponseChunks> {
    let request = if body.is_some() { Request::post(path) } else { Request::get(path) };
    let request = request.body(Body::from(body.unwrap_or_default())).map_err(broken_off)?;
    let Ok(response) = router.clone().oneshot(request).await;

    let status = response.status();
    if status.is_success() {
        return Ok(response.into_body().into_data_stream().map_err(broken_off).boxed());
    }

    let body = axum::body::to_bytes(response.into_body(), usize::MAX).await.map_err(broken_off)?;
    let error = HttpError::of_status(status.as_u16(), &body);
    Err(refusal(&error).unwrap_or_else(|| broken_off(error)))
}

impl ApiClient {
    /// Calls an `io.atcr.acl` method, with a POST if there is a body, and streams the response.
    pub async fn stream(
        &self,
        method: &str,
        params: &CallParams,
        body: Option<&Value>,
    ) -> Result<ResponseChunks> {
        let given = params.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?)));
        let query =
            url::form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
        let path = format!("/xrpc/io.atcr.acl.{method}?{query}");
        let body = body.map(Value::to_string);

        match self {
            Self::Remote { http, url, token } => {
                call_remote(http, url, token.as_deref(), &path, body).await
            }
            Self::Local(router) => call_local(router, &path, body).await,
        }
    }

    /// Calls a method whose response is one JSON object.
    pub async fn json(
        &self,
        method: &str,
        params: &CallParams,
        body: Option<&Value>,
    ) -> Result<Value> {
        let chunks: Vec<Bytes> = self.stream(method, params, body).await?.try_collect().await?;
        let json = serde_json::from_slice(&chunks.concat()).ok().filter(Value::is_object);
        json.ok_or_else(|| CliError::Usage("that server is not a muster; check --server".into()))
    }

    /// Every page of a list as one object: arrays are joined, and other fields have their last
    /// value.
    pub async fn all_pages(&self, method: &str, params: &CallParams) -> Result<Value> {
        let mut merged = serde_json::Map::new();
        let mut cursor = None;
        loop {
            let paging = vec![("limit", Some("1000".into())), ("cursor", cursor)];
            let mut page = self.json(method, &[params.clone(), paging].concat(), None).await?;
            let fields = page.as_object_mut().map(std::mem::take).unwrap_or_default();
            for (name, value) in fields {
                match (merged.entry(name).or_insert(Value::Null), value) {
                    (Value::Array(items), Value::Array(more)) => items.extend(more),
                    (slot, value) => *slot = value,
                }
            }

            cursor = merged.remove("cursor").and_then(|cursor| param_text(cursor.as_str()));
            if cursor.is_none() {
                return Ok(merged.into());
            }
        }
    }

    /// The first `most` items in the `field` of a list, with a `cursor` if there may be more. Pages
    /// can be short or empty, so this may take several.
    pub async fn first_items(
        &self,
        method: &str,
        params: &CallParams,
        field: &str,
        most: usize,
    ) -> Result<Value> {
        let mut items = Vec::new();
        let mut is_lossy = false;
        let mut cursor = None;
        loop {
            let paging = vec![("limit", param_text(Some(most - items.len()))), ("cursor", cursor)];
            let mut page = self.json(method, &[params.clone(), paging].concat(), None).await?;
            items.extend(serde_json::from_value::<Vec<Value>>(page[field].take())?);
            is_lossy |= page["lossy"] == true;

            cursor = param_text(page["cursor"].as_str());
            if cursor.is_none() || items.len() >= most {
                page[field] = items.into();
                page["lossy"] = is_lossy.into();
                return Ok(page);
            }
        }
    }

    /// The DID of an account. A handle stands for the account that had the handle at `at`, or else
    /// for the account that has it now.
    pub async fn did(&self, account: &AccountArg, at: &Option<String>) -> Result<Did> {
        let handle = match &account.0 {
            DidOrHandle::Did(did) => return Ok(did.clone()),
            DidOrHandle::Handle(handle) => handle,
        };

        let resolve = async |at: &Option<String>| {
            let params = vec![("handle", param_text(Some(handle))), ("at", at.clone())];
            self.json("resolveHandle", &params, None).await.map_err(|error| match error {
                CliError::Usage(message) if message.contains("with the scope") => {
                    CliError::Usage(format!("this token may not resolve {handle}; give its DID"))
                }
                other => other,
            })
        };
        let mut found = match resolve(at).await {
            Err(_) if at.is_some() => resolve(&None).await?,
            found => found?,
        };
        Ok(serde_json::from_value(found["did"].take())?)
    }

    /// The DID of an account that may be absent, as the value of a parameter.
    pub async fn maybe_did(
        &self,
        account: Option<&AccountArg>,
        at: &Option<String>,
    ) -> Result<Option<String>> {
        let Some(account) = account else { return Ok(None) };
        Ok(Some(self.did(account, at).await?.to_string()))
    }

    /// The id of a hold that may be absent, as the value of a parameter.
    pub async fn hold(
        &self,
        hold: Option<&HoldArg>,
        at: &Option<String>,
    ) -> Result<Option<String>> {
        let Some(HoldArg(account, name)) = hold else { return Ok(None) };
        let id = HoldId { repo: self.did(account, at).await?, name: name.clone() };
        Ok(Some(id.to_string()))
    }
}
