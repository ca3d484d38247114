//! atproto OAuth for a loopback client: a pushed request, PKCE, and tokens bound to a key by DPoP.
//!
//! atrium-oauth 0.2 is not used, because it panics when a server refuses a code.

use std::{collections::HashMap, net::SocketAddr, sync::Arc};

use serde::Deserialize;
use url::Url;

use super::{
    RepoClientError, Result,
    account::ResolvedAccount,
    dpop::{DpopClient, base64url, form_encode},
    session::{SESSION_VERSION, SessionTokens, require_token},
};
use crate::{
    atcr::calls::USE_REGISTRY,
    net::{HttpClient, HttpError, http::SMALL_BYTES},
    proto::{ServiceUrl, block::sha256},
    secrets::random_hex,
};

/// The hold collections that people write.
const REPO_SCOPES: &str = "atproto repo:io.atcr.hold repo:io.atcr.hold.crew repo:io.atcr.hold.crew.barred repo:io.atcr.hold.space";
/// The methods of a hold that commands get service tokens for.
const HOLD_METHODS: [&str; 14] = [
    "com.atproto.repo.applyWrites",
    "com.atproto.sync.getBlob",
    "io.atcr.hold.initiateUpload",
    "io.atcr.hold.getPartUploadUrl",
    "io.atcr.hold.completeUpload",
    "io.atcr.hold.abortUpload",
    "io.atcr.hold.requestDelegation",
    "io.atcr.hold.listDelegations",
    "io.atcr.hold.revokeDelegation",
    "io.atcr.hold.createKey",
    "io.atcr.hold.listKeys",
    "io.atcr.hold.revokeKey",
    "io.atcr.hold.releaseHandle",
    USE_REGISTRY,
];

/// A PDS's statement of which server signs its accounts in.
#[derive(Deserialize)]
struct ProtectedResourceMetadata {
    authorization_servers: [ServiceUrl; 1],
}

/// An authorization server's name and endpoints.
#[derive(Deserialize)]
struct AuthorizationServerMetadata {
    issuer: String,
    authorization_endpoint: String,
    pushed_authorization_request_endpoint: String,
    token_endpoint: String,
    revocation_endpoint: Option<String>,
}

/// The answer to a pushed authorization request.
#[derive(Default, Deserialize)]
struct PushedAuthorization {
    request_uri: String,
}

/// A sign-in that waits for its user's approval.
pub struct PendingAuthorization {
    /// The page where the user approves the sign-in.
    pub url: Url,
    /// A secret that comes back with the redirect, and tells it from other requests to our port.
    pub state: String,
    account: ResolvedAccount,
    client: DpopClient,
    issuer: String,
    redirect_uri: String,
    pkce_verifier: String,
}

/// Finds the authorization server of a PDS, and the URL of that server's approval page.
async fn discover_server(
    http: &HttpClient,
    pds: &ServiceUrl,
) -> std::result::Result<(AuthorizationServerMetadata, Url), HttpError> {
    let resource_url = format!("{pds}/.well-known/oauth-protected-resource");
    let ProtectedResourceMetadata { authorization_servers: [issuer] } =
        http.json(&resource_url, SMALL_BYTES).await?;

    let server_url = format!("{issuer}/.well-known/oauth-authorization-server");
    let server: AuthorizationServerMetadata = http.json(&server_url, SMALL_BYTES).await?;

    if let Ok(page) = Url::parse(&server.authorization_endpoint)
        && server.issuer == issuer.as_str()
        && (page.scheme() == "https" || issuer.has_same_origin(page.as_str()))
    {
        return Ok((server, page));
    }
    Err(HttpError::Malformed("server metadata".into()))
}

impl PendingAuthorization {
    /// Pushes an authorization request. The browser will be redirected to `/callback` at `listener`.
    pub async fn begin(
        http: &HttpClient,
        account: ResolvedAccount,
        listener: SocketAddr,
        more_scopes: &[String],
    ) -> Result<Self> {
        let oauth_failed = |cause: HttpError| {
            RepoClientError::SignIn(format!(
                "OAuth at {} failed: {cause}; try again, or use --app-password",
                account.pds
            ))
        };
        let (server, mut url) = discover_server(http, &account.pds).await.map_err(oauth_failed)?;

        let method_scopes = HOLD_METHODS.map(|method| format!("rpc:{method}?aud=*"));
        let scope = [&[REPO_SCOPES.into()], &method_scopes[..], more_scopes].concat().join(" ");
        let redirect_uri = format!("http://{listener}/callback");
        let state = random_hex(16)?;
        let pkce_verifier = random_hex(32)?;
        let client_metadata = form_encode(&[("redirect_uri", &redirect_uri), ("scope", &scope)]);
        let client = DpopClient {
            client_id: format!("http://localhost?{client_metadata}"),
            token_endpoint: server.token_endpoint,
            revocation_endpoint: server.revocation_endpoint,
            dpop_key: random_hex(32)?,
            nonces: Arc::default(),
        };

        let hint = account.handle.as_ref().map_or(account.did.as_str(), |handle| handle.as_str());
        let request = [
            ("response_type", "code"),
            ("redirect_uri", &redirect_uri),
            ("scope", &scope),
            ("state", &state),
            ("code_challenge", &base64url(sha256(pkce_verifier.as_bytes()))),
            ("code_challenge_method", "S256"),
            ("login_hint", hint),
        ];
        let endpoint = &server.pushed_authorization_request_endpoint;
        let answer = client.post_form(http, endpoint, &request).await.map_err(oauth_failed)?;
        let pushed: PushedAuthorization = serde_json::from_value(answer).unwrap_or_default();

        url.query_pairs_mut()
            .append_pair("client_id", &client.client_id)
            .append_pair("request_uri", &pushed.request_uri);
        Ok(Self { url, state, account, client, issuer: server.issuer, redirect_uri, pkce_verifier })
    }

    /// Exchanges the code for tokens, given the query of the redirect that carried our `state`.
    pub(super) async fn finish(
        self,
        http: &HttpClient,
        redirect_query: &HashMap<String, String>,
    ) -> Result<SessionTokens> {
        let param = |name| redirect_query.get(name).map(String::as_str);
        let Some(code) = param("code") else {
            let cause = param("error_description").or(param("error")).unwrap_or("nothing");
            return Err(RepoClientError::SignIn(format!("the server says {cause:?}")));
        };
        if param("iss") != Some(&self.issuer) {
            return Err(RepoClientError::SignIn(format!("the answer is not from {}", self.issuer)));
        }

        let grant = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &self.redirect_uri),
            ("code_verifier", &self.pkce_verifier),
        ];
        let tokens = self.client.request_tokens(http, &grant).await;
        let tokens = tokens.map_err(|error| RepoClientError::SignIn(error.to_string()))?;

        // The server was found through this DID, so the server may speak for no other DID.
        let ResolvedAccount { did, pds, .. } = self.account;
        if tokens.sub.as_deref() != Some(did.as_str()) {
            let problem = format!("the browser signed in as another account than {did}");
            return Err(RepoClientError::SignIn(problem));
        }
        if !tokens.scope.unwrap_or_default().split(' ').any(|scope| scope == "atproto") {
            return Err(RepoClientError::SignIn(
                "the server did not grant the scope `atproto`".into(),
            ));
        }

        Ok(SessionTokens {
            version: SESSION_VERSION,
            did,
            pds,
            access_token: require_token(tokens.access_token, "access_token")?,
            refresh_token: require_token(tokens.refresh_token, "refresh_token")?,
            oauth: Some(self.client),
        })
    }
}
