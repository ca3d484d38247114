//! A signed-in account, whose session is refreshed as it runs out.

use std::{collections::HashMap, sync::Arc};

use reqwest::Method;
use serde_json::{Value, json};

use super::{
    Account, Authorization, ManageError, Result, SessionFile,
    session::{Session, VERSION, token},
};
use crate::{
    net::{Http, HttpError, http::authorization},
    proto::{Did, ServiceUrl},
};

pub struct Agent {
    http: Arc<Http>,
    session: Session,
    /// `None` for a session that lasts only as long as this.
    file: Option<SessionFile>,
}

/// A POST if there is a body.
pub async fn bearing(
    http: &Http,
    token: Option<&str>,
    url: &str,
    body: Option<&Value>,
) -> std::result::Result<Value, HttpError> {
    let method = if body.is_some() { Method::POST } else { Method::GET };
    let body =
        body.filter(|body| !body.is_null()).map(|body| ("application/json", body.to_string()));
    http.call(method, url, authorization(token)?, body).await.1
}

fn is_lapsed(error: &HttpError) -> bool {
    matches!(error, HttpError::Status { code: 401, .. })
        || ["ExpiredToken", "InvalidToken"].contains(&error.xrpc_name())
}

impl Agent {
    pub fn stored(http: Arc<Http>, file: SessionFile) -> Result<Self> {
        Ok(Self { http, session: file.load()?, file: Some(file) })
    }

    pub async fn with_password(http: Arc<Http>, account: &Account, password: &str) -> Result<Self> {
        let (did, pds) = (account.did.clone(), account.pds.clone());
        let input = json!({ "identifier": did, "password": password.trim() });
        let tokens =
            bearing(&http, None, &pds.xrpc("com.atproto.server.createSession", &[]), Some(&input))
                .await;
        let tokens = tokens.map_err(|error| {
            ManageError::SignIn(format!("{pds} says {error}; check the app password"))
        })?;
        let token = |name| token(&tokens, name);
        let session = Session {
            version: VERSION,
            did,
            pds,
            access_token: token("accessJwt")?,
            refresh_token: token("refreshJwt")?,
            oauth: None,
        };
        Ok(Self { http, session, file: None })
    }

    pub async fn approved(
        http: Arc<Http>,
        request: Authorization,
        answer: &HashMap<String, String>,
    ) -> Result<Self> {
        Ok(Self { session: request.finish(&http, answer).await?, http, file: None })
    }

    pub fn did(&self) -> &Did {
        &self.session.did
    }

    pub fn pds(&self) -> &ServiceUrl {
        &self.session.pds
    }

    /// Stores the session, and ends the one that was there.
    pub async fn keep(self, file: SessionFile) -> Result<()> {
        let _lock = file.lock().await?;
        let old = file.load().ok();
        file.save(&self.session)?;
        if let Some(session) = old {
            Self { session, ..self }.revoke().await;
        }
        Ok(())
    }

    /// Ends the session at its server if it can, and forgets it either way.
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
    pub(super) async fn release(self) {
        if self.file.is_none() {
            self.revoke().await;
        }
    }

    async fn revoke(&self) {
        let Session { did, pds, refresh_token, oauth, .. } = &self.session;
        let revoked = match oauth {
            Some(client) => client.revoke(&self.http, refresh_token).await,
            None => bearing(
                &self.http,
                Some(refresh_token),
                &pds.xrpc("com.atproto.server.deleteSession", &[]),
                Some(&Value::Null),
            )
            .await
            .map(drop),
        };
        if let Err(error) = revoked {
            tracing::warn!(
                "{pds} did not end the session of {did} ({error}); end it in the account's settings"
            );
        }
    }

    /// A service token for one call.
    pub async fn token_for(&mut self, audience: &Did, method: &str) -> Result<String> {
        let params = [("aud", audience.as_str()), ("lxm", method)];
        token(&self.call("com.atproto.server.getServiceAuth", &params, None).await?, "token")
    }

    /// Calls a method of the account's PDS.
    pub async fn call(
        &mut self,
        method: &str,
        params: &[(&str, &str)],
        body: Option<&Value>,
    ) -> Result<Value> {
        let url = self.pds().xrpc(method, params);
        let answer = match self.send(&url, body).await {
            Err(error) if is_lapsed(&error) => {
                self.refresh().await?;
                self.send(&url, body).await
            }
            answer => answer,
        };
        answer.map_err(|error| ManageError::Server(self.pds().clone(), error))
    }

    async fn send(&self, url: &str, body: Option<&Value>) -> std::result::Result<Value, HttpError> {
        let token = Some(self.session.access_token.as_str());
        match &self.session.oauth {
            Some(client) => {
                client
                    .call(
                        &self.http,
                        url,
                        token,
                        body.map(|body| ("application/json", body.to_string())),
                    )
                    .await
            }
            None => bearing(&self.http, token, url, body).await,
        }
    }

    async fn refresh(&mut self) -> Result<()> {
        let mut _lock = None;
        if let Some(file) = &self.file {
            _lock = Some(file.lock().await?);
            let stored = file.load()?;
            if stored.did != self.session.did {
                return Err(ManageError::Refused(
                    "another account has just signed in; run the command again".into(),
                ));
            }
            if stored.refresh_token != self.session.refresh_token {
                // Another command has refreshed it.
                self.session = stored;
                return Ok(());
            }
        }
        let Session { pds, refresh_token, oauth, .. } = &self.session;
        let (tokens, names) = match oauth {
            Some(client) => {
                (client.refresh(&self.http, refresh_token).await, ["access_token", "refresh_token"])
            }
            None => {
                let url = pds.xrpc("com.atproto.server.refreshSession", &[]);
                (
                    bearing(&self.http, Some(refresh_token), &url, Some(&Value::Null)).await,
                    ["accessJwt", "refreshJwt"],
                )
            }
        };
        let tokens = tokens.map_err(|error| match error {
            HttpError::Status { code: 400 | 401, .. } => ManageError::SessionEnded(error),
            error => ManageError::Server(pds.clone(), error),
        })?;
        for (name, token) in
            names.into_iter().zip([&mut self.session.access_token, &mut self.session.refresh_token])
        {
            tokens[name].as_str().into_iter().for_each(|new| *token = new.into());
        }
        self.file.as_ref().map_or(Ok(()), |file| file.save(&self.session))
    }
}
