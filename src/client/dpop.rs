//! The OAuth client of one session, which binds each request to its key with a DPoP proof.

use std::{collections::HashMap, sync::Arc};

use data_encoding::{BASE64URL_NOPAD, HEXLOWER};
use p256::ecdsa::SigningKey;
use parking_lot::Mutex;
use reqwest::{
    Method,
    header::{self, HeaderMap},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::{Url, form_urlencoded::Serializer};

use super::xrpc::string_or_none;
use crate::{
    net::{HttpClient, HttpError},
    proto::{Clock, block::sha256, jwt::sign_es256},
    secrets::random_hex,
};

/// An OAuth client's identity, endpoints and DPoP key. It is stored with the session.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DpopClient {
    pub(super) client_id: String,
    pub(super) token_endpoint: String,
    pub(super) revocation_endpoint: Option<String>,
    /// The P-256 secret, in hex.
    pub(super) dpop_key: String,
    /// The latest nonce that each server gave.
    #[serde(skip)]
    pub(super) nonces: Arc<Mutex<HashMap<url::Origin, String>>>,
}

/// The answer of an OAuth token endpoint.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct OAuthTokens {
    #[serde(deserialize_with = "string_or_none")]
    pub access_token: Option<String>,
    #[serde(deserialize_with = "string_or_none")]
    pub refresh_token: Option<String>,
    /// The DID of the account that signed in.
    #[serde(deserialize_with = "string_or_none")]
    pub sub: Option<String>,
    /// The scopes that were granted, separated by spaces.
    #[serde(deserialize_with = "string_or_none")]
    pub scope: Option<String>,
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    BASE64URL_NOPAD.encode(bytes.as_ref())
}

pub fn form_encode(fields: &[(&str, &str)]) -> String {
    Serializer::new(String::new()).extend_pairs(fields).finish()
}

impl DpopClient {
    /// Signs the DPoP proof for one request. `None` if the stored key is unusable.
    fn proof(&self, method: &Method, url: &Url, access_token: Option<&str>) -> Option<String> {
        let key = SigningKey::from_slice(&HEXLOWER.decode(self.dpop_key.as_bytes()).ok()?).ok()?;
        let point = key.verifying_key().to_sec1_point(false);
        let (x, y) = point.as_bytes().get(1..)?.split_at_checked(32)?;
        let header = json!({
            "typ": "dpop+jwt",
            "jwk": { "kty": "EC", "crv": "P-256", "x": base64url(x), "y": base64url(y) },
        });

        let mut claims = json!({
            "jti": random_hex(16).ok()?,
            "htm": method.as_str(),
            "htu": url[..url::Position::AfterPath],
            "iat": Clock::System.now().micros() / 1_000_000,
        });
        let nonce = self.nonces.lock().get(&url.origin()).cloned();
        if let Some(nonce) = nonce {
            claims["nonce"] = nonce.into();
        }
        if let Some(token) = access_token {
            claims["ath"] = base64url(sha256(token.as_bytes())).into();
        }

        Some(sign_es256(header, &claims, &key))
    }

    fn headers(&self, method: &Method, url: &Url, access_token: Option<&str>) -> Option<HeaderMap> {
        let mut headers = HeaderMap::new();
        headers.insert("dpop", self.proof(method, url, access_token)?.parse().ok()?);
        if let Some(token) = access_token {
            headers.insert(header::AUTHORIZATION, format!("DPoP {token}").parse().ok()?);
        }
        Some(headers)
    }

    /// Sends a request with its proof, and once more if the server wants a new nonce in the proof.
    /// A body comes with its content type, and makes the request a POST.
    pub async fn call(
        &self,
        http: &HttpClient,
        url: &str,
        access_token: Option<&str>,
        body: Option<(&'static str, String)>,
    ) -> Result<Value, HttpError> {
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let parsed_url = Url::parse(url).map_err(|_| HttpError::Malformed("URL".into()))?;

        let send = async || {
            let headers = self.headers(&method, &parsed_url, access_token);
            let headers = headers.ok_or(HttpError::Malformed("session".into()))?;
            let (received, answer) = http.call(method.clone(), url, headers, body.clone()).await;

            if let Some(nonce) = received.get("dpop-nonce").and_then(|nonce| nonce.to_str().ok()) {
                self.nonces.lock().insert(parsed_url.origin(), nonce.into());
            }
            answer
        };

        match send().await {
            Err(error) if error.xrpc_name() == "use_dpop_nonce" => send().await,
            answer => answer,
        }
    }

    /// Posts `fields` and the client's ID to an endpoint of the authorization server.
    pub async fn post_form(
        &self,
        http: &HttpClient,
        url: &str,
        fields: &[(&str, &str)],
    ) -> Result<Value, HttpError> {
        let body = form_encode(&[fields, &[("client_id", &self.client_id)]].concat());
        self.call(http, url, None, Some(("application/x-www-form-urlencoded", body))).await
    }

    /// Exchanges an authorization code or a refresh token for new tokens.
    pub async fn request_tokens(
        &self,
        http: &HttpClient,
        grant: &[(&str, &str)],
    ) -> Result<OAuthTokens, HttpError> {
        let answer = self.post_form(http, &self.token_endpoint, grant).await?;
        Ok(serde_json::from_value(answer).unwrap_or_default())
    }

    /// Revokes a token, if the server has an endpoint for revoking.
    pub async fn revoke(&self, http: &HttpClient, token: &str) -> Result<(), HttpError> {
        if let Some(url) = &self.revocation_endpoint {
            self.post_form(http, url, &[("token", token)]).await?;
        }
        Ok(())
    }
}
