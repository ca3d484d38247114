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
    flags::{ApiToken, DEFAULT_LISTEN, address, server},
    typed::{Account, Hold},
};
use crate::{
    acl::HoldId,
    api::operator::Api,
    net::{Http, HttpError, WireOptions, http::authorization},
    node::Node,
    proto::{Authority, Did, ServiceUrl},
    store::StoreError,
};

#[derive(Args)]
#[command(next_help_heading = "Whom to ask")]
pub struct Target {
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
    token: ApiToken,
}

pub enum Client {
    Remote { http: Http, url: ServiceUrl, token: Option<String> },
    Local(Router),
}

/// Those that are `None` are left out.
pub type Params = Vec<(&'static str, Option<String>)>;

pub fn text(value: Option<impl ToString>) -> Option<String> {
    value.map(|value| value.to_string())
}

impl Target {
    /// Whether anyone has said where the server is.
    pub fn is_given(&self) -> bool {
        self.server.is_some()
    }

    /// Never the folder: holding its lock for a moment could keep a server from starting.
    pub fn running(self) -> Result<Client> {
        Self { data: None, ..self }.open()
    }

    pub fn open(self) -> Result<Client> {
        if let (None, Some(data)) = (&self.server, &self.data) {
            match Node::stopped(data) {
                Err(StoreError::Locked(_)) if self.listen.is_some() => {}
                Err(StoreError::Locked(_)) => {
                    return Err(CliError::Usage(format!(
                        "a muster is running on {data:?}; ask it with --server URL"
                    )));
                }
                query => return Ok(Client::Local(Api::stopped(query?).router())),
            }
        }
        let listen = self.listen.map(|at| {
            if at.ip().is_unspecified() {
                format!("127.0.0.1:{}", at.port())
            } else {
                at.to_string()
            }
        });
        let url =
            self.server.map_or_else(|| server(listen.as_deref().unwrap_or(DEFAULT_LISTEN)), Ok);
        let url = url.map_err(|error| CliError::Usage(error.to_string()))?;
        let http =
            Http::live(WireOptions { trusted: vec![url.clone()], ..WireOptions::default() }, None);
        let token = self.token.read()?;
        Ok(Client::Remote { http: http.map_err(crate::node::NodeError::from)?, url, token })
    }
}

/// The server's own words, where it is a muster that refused.
fn refusal(error: &HttpError) -> Option<CliError> {
    match error {
        HttpError::Status { code: 401, .. } => {
            Some(CliError::Usage("the server's token is missing or wrong; give it with --api-token-file or MUSTER_API_TOKEN".into()))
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

impl Client {
    /// A POST if there is a body.
    pub async fn stream(
        &self,
        method: &str,
        params: &Params,
        body: Option<&Value>,
    ) -> Result<BoxStream<'static, Result<Bytes>>> {
        let given = params.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?)));
        let query =
            url::form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
        let (path, body) =
            (format!("/xrpc/io.atcr.acl.{method}?{query}"), body.map(Value::to_string));
        match self {
            Self::Remote { http, url, token } => {
                let (method, url_of_call) = (
                    if body.is_some() { Method::POST } else { Method::GET },
                    format!("{url}{path}"),
                );
                let call = async {
                    http.send(
                        method,
                        &url_of_call,
                        authorization(token.as_deref())?,
                        body.unwrap_or_default().into(),
                    )
                    .await
                };
                let response = call.await.map_err(|error| {
                    refusal(&error).unwrap_or(CliError::Server(url.clone(), error))
                })?;
                let chunks = stream::try_unfold(response, async |mut response| {
                    Ok(response.chunk().await.map_err(broken_off)?.map(|chunk| (chunk, response)))
                });
                Ok(chunks.boxed())
            }
            Self::Local(router) => {
                let request = if body.is_some() { Request::post(path) } else { Request::get(path) };
                let request =
                    request.body(Body::from(body.unwrap_or_default())).map_err(broken_off)?;
                let Ok(response) = router.clone().oneshot(request).await;
                let (status, body) = (response.status(), response.into_body());
                if status.is_success() {
                    return Ok(body.into_data_stream().map_err(broken_off).boxed());
                }
                let error = HttpError::of_status(
                    status.as_u16(),
                    &axum::body::to_bytes(body, usize::MAX).await.map_err(broken_off)?,
                );
                Err(refusal(&error).unwrap_or_else(|| broken_off(error)))
            }
        }
    }

    pub async fn json(&self, method: &str, params: &Params, body: Option<&Value>) -> Result<Value> {
        let chunks: Vec<Bytes> = self.stream(method, params, body).await?.try_collect().await?;
        let json = serde_json::from_slice(&chunks.concat()).ok().filter(Value::is_object);
        json.ok_or_else(|| CliError::Usage("that server is not a muster; check --server".into()))
    }

    /// Every page of a list, as one.
    pub async fn pages(&self, method: &str, params: &Params) -> Result<Value> {
        let (mut all, mut cursor) = (serde_json::Map::new(), None);
        loop {
            let paging = vec![("limit", Some("1000".into())), ("cursor", cursor)];
            let mut page = self.json(method, &[params.clone(), paging].concat(), None).await?;
            let page = page.as_object_mut().map(std::mem::take).unwrap_or_default();
            for (name, value) in page {
                match (all.entry(name).or_insert(Value::Null), value) {
                    (Value::Array(items), Value::Array(more)) => items.extend(more),
                    (slot, value) => *slot = value,
                }
            }
            cursor = all.remove("cursor").and_then(|cursor| text(cursor.as_str()));
            if cursor.is_none() {
                return Ok(all.into());
            }
        }
    }

    /// A handle stands for the account that had it at `at`, or else for the one that has it now.
    pub async fn did(&self, account: &Account, at: &Option<String>) -> Result<Did> {
        let handle = match &account.0 {
            Authority::Did(did) => return Ok(did.clone()),
            Authority::Handle(handle) => handle,
        };
        let resolve = async |at: &Option<String>| {
            self.json(
                "resolveHandle",
                &vec![("handle", text(Some(handle))), ("at", at.clone())],
                None,
            )
            .await
        };
        let mut found = match resolve(at).await {
            Err(_) if at.is_some() => resolve(&None).await?,
            found => found?,
        };
        Ok(serde_json::from_value(found["did"].take())?)
    }

    pub async fn maybe_did(
        &self,
        account: Option<&Account>,
        at: &Option<String>,
    ) -> Result<Option<String>> {
        Ok(text(
            futures_util::future::OptionFuture::from(account.map(|it| self.did(it, at)))
                .await
                .transpose()?,
        ))
    }

    pub async fn hold(&self, hold: Option<&Hold>, at: &Option<String>) -> Result<Option<String>> {
        let Some(Hold(account, name)) = hold else { return Ok(None) };
        Ok(text(Some(HoldId { repo: self.did(account, at).await?, name: name.clone() })))
    }
}
