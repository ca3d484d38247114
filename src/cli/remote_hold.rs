//! Calling a hold's public listener as the account that is signed in.

use clap::Args;
use serde_json::{Value, json};

use super::{
    CliError, Result,
    flags::{ResolverFlags, server},
    hold_name::audience_of,
    login::SessionFlag,
    usage,
};
use crate::{
    client::call_with_bearer,
    net::{HttpClient, HttpError, TransportOptions},
    node::NodeError,
    proto::{Did, ServiceUrl},
};

/// The flags that say which hold to call, and how to sign in to it.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct RemoteHoldFlags {
    /// The hold's public URL
    #[arg(long, value_name = "URL", value_parser = server)]
    hold_url: ServiceUrl,
    /// The hold's DID (without this: the did:web of --hold-url)
    #[arg(long, value_name = "DID", value_parser = Did::from_typed)]
    hold_did: Option<Did>,
    #[command(flatten)]
    session: SessionFlag,
    #[command(flatten)]
    resolvers: ResolverFlags,
}

impl RemoteHoldFlags {
    /// Calls `io.atcr.hold.<method>` with an invocation, or else as the account that is signed in.
    pub async fn call(
        &self,
        method: &str,
        invocation: Option<String>,
        input: Value,
    ) -> Result<Value> {
        let method = format!("io.atcr.hold.{method}");
        let token = match invocation {
            Some(token) => token,
            None => self.service_token(&method).await?,
        };
        self.send(&token, &self.hold_url.xrpc(&method, &[]), Some(&input)).await
    }

    /// Makes the query `io.atcr.hold.<method>` as the account that is signed in.
    async fn query(&self, method: &str, params: &[(&str, &str)]) -> Result<Value> {
        let method = format!("io.atcr.hold.{method}");
        let token = self.service_token(&method).await?;
        self.send(&token, &self.hold_url.xrpc(&method, params), None).await
    }

    /// Every item in the `field` of a list that comes in pages, as one object with that field.
    pub async fn all_pages(
        &self,
        method: &str,
        params: &[(&str, &str)],
        field: &str,
    ) -> Result<Value> {
        let mut items = Vec::new();
        let mut cursor = String::new();
        loop {
            let mut page = self.query(method, &[params, &[("cursor", &cursor)]].concat()).await?;
            items.extend(serde_json::from_value::<Vec<Value>>(page[field].take())?);

            match page["cursor"].as_str() {
                Some(next) => cursor = next.into(),
                None => return Ok(json!({ field: items })),
            }
        }
    }

    async fn send(&self, token: &str, url: &str, input: Option<&Value>) -> Result<Value> {
        let options = TransportOptions {
            trusted: vec![self.hold_url.clone()],
            dns_server: self.resolvers.dns_server,
            ..TransportOptions::default()
        };
        let http = HttpClient::live(options, None).map_err(NodeError::from)?;
        call_with_bearer(&http, Some(token), url, input).await.map_err(|error| match error {
            HttpError::Transport(_) | HttpError::Status { code: 404 | 501, .. } => usage(format!(
                "the hold at {}: {error}; check that muster is running, and that --hold-url leads to its --hold-listen",
                self.hold_url
            )),
            other => CliError::Hold(self.hold_url.clone(), other),
        })
    }

    /// Gets a token from the signed-in account's PDS, for one call to the hold.
    async fn service_token(&self, method: &str) -> Result<String> {
        let hold = audience_of(&self.hold_url, self.hold_did.as_ref())?;
        let mut agent = self.session.agent(&self.resolvers.open()?.http)?;
        Ok(agent.token_for(&hold, method).await?)
    }
}
