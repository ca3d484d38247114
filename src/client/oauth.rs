//! atproto OAuth for a loopback client: a pushed request, PKCE, and tokens bound to a key by DPoP.
//!
//! atrium-oauth 0.2 is not used, because it panics when a server refuses a code.

use std::{collections::HashMap, net::SocketAddr, sync::Arc};

use data_encoding::{BASE64URL_NOPAD, HEXLOWER};
use p256::ecdsa::{Signature, SigningKey, signature::Signer};
use parking_lot::Mutex;
use reqwest::{
    Method,
    header::{self, HeaderMap},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::{Url, form_urlencoded::Serializer};

use super::{
    Account, ManageError, Result,
    session::{Session, VERSION, token},
};
use crate::{
    net::{Http, HttpError, http::SMALL_BYTES},
    proto::{Clock, ServiceUrl, block::sha256},
    secrets::random_hex,
};

/// The hold collections that people write, and the tokens for a hold's own repo and its delegations.
const SCOPE: &str = "atproto repo:io.atcr.hold repo:io.atcr.hold.crew repo:io.atcr.hold.crew.barred repo:io.atcr.hold.space rpc:com.atproto.repo.applyWrites?aud=* rpc:io.atcr.hold.requestDelegation?aud=* rpc:io.atcr.hold.revokeDelegation?aud=*";

type Answer<T = Value> = std::result::Result<T, HttpError>;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Client {
    client_id: String,
    token_endpoint: String,
    revocation_endpoint: Option<String>,
    /// The P-256 secret, in hex.
    dpop_key: String,
    /// The last that each server gave.
    #[serde(skip)]
    nonces: Arc<Mutex<HashMap<url::Origin, String>>>,
}

fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64URL_NOPAD.encode(bytes.as_ref())
}

fn form(fields: &[(&str, &str)]) -> String {
    Serializer::new(String::new()).extend_pairs(fields).finish()
}

impl Client {
    fn proof(&self, method: &Method, url: &Url, token: Option<&str>) -> Option<String> {
        let key = SigningKey::from_slice(&HEXLOWER.decode(self.dpop_key.as_bytes()).ok()?).ok()?;
        let point = key.verifying_key().to_sec1_point(false);
        let (x, y) = point.as_bytes().get(1..)?.split_at_checked(32)?;
        let head = json!({ "typ": "dpop+jwt", "alg": "ES256", "jwk": { "kty": "EC", "crv": "P-256", "x": base64(x), "y": base64(y) } });
        let mut claims = json!({
            "jti": random_hex(16).ok()?,
            "htm": method.as_str(),
            "htu": url[..url::Position::AfterPath],
            "iat": Clock::System.now().micros() / 1_000_000,
        });
        let known = [
            ("nonce", self.nonces.lock().get(&url.origin()).cloned()),
            ("ath", token.map(|token| base64(sha256(token.as_bytes())))),
        ];
        known
            .into_iter()
            .filter(|(_, value)| value.is_some())
            .for_each(|(name, value)| claims[name] = value.into());
        let signed = format!("{}.{}", base64(head.to_string()), base64(claims.to_string()));
        let signature: Signature = key.try_sign(signed.as_bytes()).ok()?;
        Some(format!("{signed}.{}", base64(signature.to_bytes())))
    }

    /// Sends a request with its proof, and once more if the server wants a new nonce in it.
    pub async fn call(
        &self,
        http: &Http,
        url: &str,
        token: Option<&str>,
        body: Option<(&'static str, String)>,
    ) -> Answer {
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let parsed = Url::parse(url).map_err(|_| HttpError::Malformed("URL".into()))?;
        let once = async || {
            let headers = || {
                let mut headers = HeaderMap::new();
                headers.insert("dpop", self.proof(&method, &parsed, token)?.parse().ok()?);
                if let Some(token) = token {
                    headers.insert(header::AUTHORIZATION, format!("DPoP {token}").parse().ok()?);
                }
                Some(headers)
            };
            let headers = headers().ok_or(HttpError::Malformed("session".into()))?;
            let (given, answer) = http.call(method.clone(), url, headers, body.clone()).await;
            let nonce = given.get("dpop-nonce").and_then(|nonce| nonce.to_str().ok());
            self.nonces.lock().extend(nonce.map(|nonce| (parsed.origin(), nonce.into())));
            answer
        };
        match once().await {
            Err(error) if error.xrpc_name() == "use_dpop_nonce" => once().await,
            answer => answer,
        }
    }

    async fn post(&self, http: &Http, url: &str, fields: &[(&str, &str)]) -> Answer {
        let body = form(&[fields, &[("client_id", &self.client_id)]].concat());
        self.call(http, url, None, Some(("application/x-www-form-urlencoded", body))).await
    }

    pub async fn refresh(&self, http: &Http, token: &str) -> Answer {
        self.post(
            http,
            &self.token_endpoint,
            &[("grant_type", "refresh_token"), ("refresh_token", token)],
        )
        .await
    }

    pub async fn revoke(&self, http: &Http, token: &str) -> Answer<()> {
        let Some(url) = &self.revocation_endpoint else { return Ok(()) };
        self.post(http, url, &[("token", token)]).await.map(drop)
    }
}

#[derive(Deserialize)]
struct Resource {
    authorization_servers: [ServiceUrl; 1],
}

#[derive(Deserialize)]
struct Metadata {
    issuer: String,
    authorization_endpoint: String,
    pushed_authorization_request_endpoint: String,
    token_endpoint: String,
    revocation_endpoint: Option<String>,
}

/// A sign-in that waits for its user.
pub struct Authorization {
    /// Where they go to approve it.
    pub url: Url,
    /// Comes back with the answer, and tells it from any other request to our port.
    pub state: String,
    account: Account,
    client: Client,
    issuer: String,
    redirect: String,
    verifier: String,
}

impl Authorization {
    /// The answer will be sent to `/callback` at `listener`.
    pub async fn begin(
        http: &Http,
        account: Account,
        listener: SocketAddr,
        more_scopes: &[String],
    ) -> Result<Self> {
        let scope = [&[SCOPE.into()], more_scopes].concat().join(" ");
        let no_oauth = |cause: HttpError| {
            ManageError::SignIn(format!(
                "OAuth at {} failed: {cause}; try again, or use --app-password",
                account.pds
            ))
        };
        let resource = format!("{}/.well-known/oauth-protected-resource", account.pds);
        let Resource { authorization_servers: [issuer] } =
            http.json(&resource, SMALL_BYTES).await.map_err(no_oauth)?;
        let server: Metadata = http
            .json(&format!("{issuer}/.well-known/oauth-authorization-server"), SMALL_BYTES)
            .await
            .map_err(no_oauth)?;
        let page = Url::parse(&server.authorization_endpoint).ok();
        let page = page.filter(|page| {
            server.issuer == issuer.as_str()
                && (page.scheme() == "https" || issuer.serves(page.as_str()))
        });
        let mut url =
            page.ok_or_else(|| no_oauth(HttpError::Malformed("server metadata".into())))?;

        let (redirect, state, verifier) =
            (format!("http://{listener}/callback"), random_hex(16)?, random_hex(32)?);
        let client = Client {
            client_id: format!(
                "http://localhost?{}",
                form(&[("redirect_uri", &redirect), ("scope", &scope)])
            ),
            token_endpoint: server.token_endpoint,
            revocation_endpoint: server.revocation_endpoint,
            dpop_key: random_hex(32)?,
            nonces: Arc::default(),
        };
        let hint = account.handle.as_ref().map_or(account.did.as_str(), |handle| handle.as_str());
        let request = [
            ("response_type", "code"),
            ("redirect_uri", &redirect),
            ("scope", &scope),
            ("state", &state),
            ("code_challenge", &base64(sha256(verifier.as_bytes()))),
            ("code_challenge_method", "S256"),
            ("login_hint", hint),
        ];
        let pushed = client
            .post(http, &server.pushed_authorization_request_endpoint, &request)
            .await
            .map_err(no_oauth)?;
        url.query_pairs_mut()
            .append_pair("client_id", &client.client_id)
            .append_pair("request_uri", pushed["request_uri"].as_str().unwrap_or_default());
        Ok(Self { url, state, account, client, issuer: server.issuer, redirect, verifier })
    }

    /// Takes the query of the redirect that carried our `state`.
    pub(super) async fn finish(
        self,
        http: &Http,
        answer: &HashMap<String, String>,
    ) -> Result<Session> {
        let (field, failed) = (|name| answer.get(name).map(String::as_str), ManageError::SignIn);
        let Some(code) = field("code") else {
            return Err(failed(format!(
                "the server says {:?}",
                field("error_description").or(field("error")).unwrap_or("nothing")
            )));
        };
        if field("iss") != Some(&self.issuer) {
            return Err(failed(format!("the answer is not from {}", self.issuer)));
        }
        let request = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &self.redirect),
            ("code_verifier", &self.verifier),
        ];
        let tokens = self
            .client
            .post(http, &self.client.token_endpoint, &request)
            .await
            .map_err(|error| failed(error.to_string()))?;
        let Account { did, pds, .. } = self.account;
        // The server was found through this DID, so it may speak for no other.
        if tokens["sub"] != did.as_str() {
            return Err(failed(format!("the browser signed in as another account than {did}")));
        }
        if !tokens["scope"].as_str().unwrap_or_default().split(' ').any(|scope| scope == "atproto")
        {
            return Err(failed("the server did not grant the scope `atproto`".into()));
        }
        let token = |name| token(&tokens, name);
        Ok(Session {
            version: VERSION,
            did,
            pds,
            access_token: token("access_token")?,
            refresh_token: token("refresh_token")?,
            oauth: Some(self.client),
        })
    }
}
