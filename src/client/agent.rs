//! A signed-in account, whose session is refreshed as it runs out.

use std::{collections::HashMap, sync::Arc, time::Duration};

use atrium_api::com::atproto::server::{
    create_session, delete_session, get_service_auth, refresh_session,
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    RepoClientError, Result,
    account::ResolvedAccount,
    oauth::PendingAuthorization,
    session::{SESSION_VERSION, SessionFile, SessionTokens, require_token},
    xrpc::{call_with_bearer, string_or_none},
};
use crate::{
    net::{HttpClient, HttpError},
    proto::{Clock, Did, ServiceUrl},
};

/// A client that calls a PDS as one signed-in account.
pub struct PdsAgent {
    http: Arc<HttpClient>,
    session: SessionTokens,
    /// Where the session is stored. `None` for a session that lasts only as long as the agent.
    file: Option<SessionFile>,
}

/// Newly issued tokens, with the names that `createSession` and `refreshSession` give them.
#[derive(Default, Deserialize)]
#[serde(default)]
struct IssuedTokenPair {
    #[serde(rename = "accessJwt", deserialize_with = "string_or_none")]
    access: Option<String>,
    #[serde(rename = "refreshJwt", deserialize_with = "string_or_none")]
    refresh: Option<String>,
}

/// Whether the PDS refused the access token, so that a refresh may help.
fn is_token_refused(error: &HttpError) -> bool {
    matches!(error, HttpError::Status { code: 401, .. })
        || ["ExpiredToken", "InvalidToken"].contains(&error.xrpc_name())
}

impl PdsAgent {
    /// Resumes the session in `file`.
    pub fn from_session_file(http: Arc<HttpClient>, file: SessionFile) -> Result<Self> {
        Ok(Self { http, session: file.load()?, file: Some(file) })
    }

    /// Signs in with an app password.
    pub async fn with_password(
        http: Arc<HttpClient>,
        account: &ResolvedAccount,
        password: &str,
    ) -> Result<Self> {
        let ResolvedAccount { did, pds, .. } = account;
        let url = pds.xrpc(create_session::NSID, &[]);
        let input = json!({ "identifier": did, "password": password.trim() });
        let answer = call_with_bearer(&http, None, &url, Some(&input)).await.map_err(|error| {
            RepoClientError::SignIn(format!("{pds} says {error}; check the app password"))
        })?;

        let tokens: IssuedTokenPair = serde_json::from_value(answer).unwrap_or_default();
        let session = SessionTokens {
            version: SESSION_VERSION,
            did: did.clone(),
            pds: pds.clone(),
            access_token: require_token(tokens.access, "accessJwt")?,
            refresh_token: require_token(tokens.refresh, "refreshJwt")?,
            oauth: None,
        };
        Ok(Self { http, session, file: None })
    }

    /// Completes an OAuth sign-in, given the query of the browser's redirect.
    pub async fn from_redirect(
        http: Arc<HttpClient>,
        authorization: PendingAuthorization,
        redirect_query: &HashMap<String, String>,
    ) -> Result<Self> {
        let session = authorization.finish(&http, redirect_query).await?;
        Ok(Self { http, session, file: None })
    }

    pub fn did(&self) -> &Did {
        &self.session.did
    }

    pub fn pds(&self) -> &ServiceUrl {
        &self.session.pds
    }

    /// Stores the session, and ends the session that the file held before.
    pub async fn save_session(self, file: SessionFile) -> Result<()> {
        let _lock = file.lock().await?;
        let old = file.load().ok();
        file.save(&self.session)?;

        if let Some(session) = old {
            Self { session, ..self }.revoke().await;
        }
        Ok(())
    }

    /// Ends the session at its server if possible, and removes the session file either way.
    pub async fn sign_out(mut self) -> Result<()> {
        if let Some(file) = &self.file {
            let _lock = file.lock().await?;
            self.session = file.load()?;
            file.remove()?;
        }
        self.revoke().await;
        Ok(())
    }

    /// Ends a session that was never stored.
    pub(super) async fn end_unstored_session(self) {
        if self.file.is_none() {
            self.revoke().await;
        }
    }

    /// Asks the server to end the session. A failure is only logged.
    async fn revoke(&self) {
        let SessionTokens { did, pds, refresh_token, oauth, .. } = &self.session;
        let revoked = match oauth {
            Some(client) => client.revoke(&self.http, refresh_token).await,
            None => self.post_with_refresh_token(delete_session::NSID).await.map(drop),
        };

        if let Err(error) = revoked {
            tracing::warn!(
                "{pds} did not end the session of {did} ({error}); end it in the account's settings"
            );
        }
    }

    /// Calls a method that manages an app password's session.
    async fn post_with_refresh_token(&self, method: &str) -> std::result::Result<Value, HttpError> {
        let url = self.pds().xrpc(method, &[]);
        let token = Some(self.session.refresh_token.as_str());
        call_with_bearer(&self.http, token, &url, Some(&Value::Null)).await
    }

    /// Gets a service token for one call of `method` at `audience`.
    pub async fn token_for(&mut self, audience: &Did, method: &str) -> Result<String> {
        self.service_token(&[("aud", audience.as_str()), ("lxm", method)]).await
    }

    /// As [`Self::token_for`], but the token lasts for `life`, which may be up to an hour.
    pub async fn lasting_token_for(
        &mut self,
        audience: &Did,
        method: &str,
        life: Duration,
    ) -> Result<String> {
        let expires = (Clock::System.now() + life).seconds().to_string();
        self.service_token(&[("aud", audience.as_str()), ("lxm", method), ("exp", &expires)]).await
    }

    async fn service_token(&mut self, params: &[(&str, &str)]) -> Result<String> {
        let answer = match self.call(get_service_auth::NSID, params, None).await {
            Err(RepoClientError::Server(_, error)) if error.xrpc_name() == "ScopeMissingError" => {
                return Err(RepoClientError::SessionTooNarrow);
            }
            answer => answer?,
        };

        let output = serde_json::from_value::<get_service_auth::OutputData>(answer).ok();
        require_token(output.map(|output| output.token), "token")
    }

    /// Calls a method of the account's PDS, and refreshes the session if it has run out.
    pub async fn call(
        &mut self,
        method: &str,
        params: &[(&str, &str)],
        body: Option<&Value>,
    ) -> Result<Value> {
        let url = self.pds().xrpc(method, params);
        let answer = match self.send(&url, body).await {
            Err(error) if is_token_refused(&error) => {
                self.refresh().await?;
                self.send(&url, body).await
            }
            answer => answer,
        };
        answer.map_err(|error| RepoClientError::Server(self.pds().clone(), error))
    }

    async fn send(&self, url: &str, body: Option<&Value>) -> std::result::Result<Value, HttpError> {
        let token = Some(self.session.access_token.as_str());
        match &self.session.oauth {
            Some(client) => {
                let body = body.map(|body| ("application/json", body.to_string()));
                client.call(&self.http, url, token, body).await
            }
            None => call_with_bearer(&self.http, token, url, body).await,
        }
    }

    /// Replaces the session's tokens, and stores the new tokens if the session has a file.
    async fn refresh(&mut self) -> Result<()> {
        // The lock is held until the new tokens are saved, since a refresh token works once.
        let mut _lock = None;
        if let Some(file) = &self.file {
            _lock = Some(file.lock().await?);
            let stored = file.load()?;
            if stored.did != self.session.did {
                return Err(RepoClientError::Refused(
                    "another account has just signed in; run the command again".into(),
                ));
            }
            if stored.refresh_token != self.session.refresh_token {
                // Another command has refreshed the session.
                self.session = stored;
                return Ok(());
            }
        }

        let tokens = self.request_new_tokens().await.map_err(|error| match error {
            HttpError::Status { code: 400 | 401, .. } => RepoClientError::SessionEnded(error),
            error => RepoClientError::Server(self.pds().clone(), error),
        })?;
        if let Some(token) = tokens.access {
            self.session.access_token = token;
        }
        if let Some(token) = tokens.refresh {
            self.session.refresh_token = token;
        }

        if let Some(file) = &self.file {
            file.save(&self.session)?;
        }
        Ok(())
    }

    async fn request_new_tokens(&self) -> std::result::Result<IssuedTokenPair, HttpError> {
        let Some(client) = &self.session.oauth else {
            let answer = self.post_with_refresh_token(refresh_session::NSID).await?;
            return Ok(serde_json::from_value(answer).unwrap_or_default());
        };

        let grant =
            [("grant_type", "refresh_token"), ("refresh_token", &self.session.refresh_token)];
        let tokens = client.request_tokens(&self.http, &grant).await?;
        Ok(IssuedTokenPair { access: tokens.access_token, refresh: tokens.refresh_token })
    }
}
