//! The one check of a request's operator token, and of that token's scopes.

use std::{
    str::FromStr,
    sync::{Arc, LazyLock},
};

use axum::{
    extract::FromRequestParts,
    http::{Method, StatusCode, request::Parts},
};

use super::{
    OperatorApi,
    scopes::require_scope,
    token_table::{OperatorTokenInfo, TOKEN_TEXT},
};
use crate::{
    acl::{
        admin::{Requester, TokenScope},
        call::{CallInfo, CredentialInfo, CredentialKind, EntryPoint},
    },
    activity::log_refused_write,
    api::{error::ApiError, params::bearer_token},
    proto::block::sha256,
    query::{Answer, QueryError},
    store::this_user,
};

/// What the trails call the tokens that flags give.
static API_TOKEN_NAME: LazyLock<Arc<str>> = LazyLock::new(|| "--api-token".into());
static METRICS_TOKEN_NAME: LazyLock<Arc<str>> = LazyLock::new(|| "--metrics-token".into());

/// A token that a flag gives. It is kept and compared as a hash, so that timing tells nothing of
/// the token.
#[derive(Clone, PartialEq, Eq)]
pub struct OperatorToken([u8; 32]);

impl FromStr for OperatorToken {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(
                "must be printable ASCII with no spaces, such as the output of `openssl rand -hex 32`",
            );
        }
        Ok(Self(sha256(text.as_bytes())))
    }
}

/// An extractor that proves that a request's token allows its route, or that it needs no token.
pub struct AuthorizedRequest {
    /// `None` at a server that asks for no token.
    credential: Option<CredentialInfo>,
    /// Whether the caller may be shown private rules.
    pub sees_private_rules: bool,
}

impl AuthorizedRequest {
    /// Requires that a token with these scopes may call `path`.
    fn with_token(
        name: Arc<str>,
        id: Option<&str>,
        scopes: &[TokenScope],
        path: &str,
    ) -> Result<Self, ApiError> {
        require_scope(scopes, path)
            .map_err(|message| ApiError::new(StatusCode::FORBIDDEN, "Forbidden", message))?;

        let credential = CredentialInfo::new(CredentialKind::OperatorToken, id);
        let is_narrow =
            |scope: &TokenScope| matches!(scope, TokenScope::Check | TokenScope::Metrics);
        Ok(Self {
            credential: Some(CredentialInfo { name: Some(name), ..credential }),
            sees_private_rules: !scopes.iter().all(is_narrow),
        })
    }

    /// The request as the trail of decisions records it.
    pub fn call(&self, method: &'static str) -> CallInfo {
        CallInfo::new(EntryPoint::Query, method, self.credential.clone())
    }

    /// The caller as the log records an act of administration.
    pub fn requester(&self, api: &OperatorApi) -> Requester {
        match &self.credential {
            Some(CredentialInfo { name, id, .. }) => Requester::OperatorToken {
                name: name.as_deref().unwrap_or_default().into(),
                id: id.as_deref().map(String::from),
            },
            None if api.node.is_some() => Requester::LocalCaller,
            None => this_user(),
        }
    }

    /// As much of an answer as this caller may see.
    pub fn visible(&self, answer: Answer) -> Answer {
        if self.sees_private_rules { answer } else { answer.without_private_rules() }
    }

    /// For an act of administration: fails unless the token is in force now, by the whole cluster's
    /// log. A request's body may come long after its token was checked.
    pub async fn confirm_for_admin_act(&self, api: &OperatorApi) -> Result<(), ApiError> {
        if self.credential.as_ref().is_some_and(|credential| credential.id.is_some()) {
            api.store.catch_up().await.map_err(QueryError::from)?;
        }
        self.require_unlapsed(api)
    }

    /// Fails if the token has expired or been revoked since the request began.
    pub fn require_unlapsed(&self, api: &OperatorApi) -> Result<(), ApiError> {
        let Some(CredentialInfo { id: Some(id), .. }) = &self.credential else { return Ok(()) };
        match api.tokens.find(id).map_err(QueryError::from)? {
            Some(stored) if stored.info.is_in_force(api.clock.now()) => Ok(()),
            _ => {
                Err(unauthenticated("the token has been revoked, or has expired; ask for another"))
            }
        }
    }
}

fn unauthenticated(message: &str) -> ApiError {
    ApiError::new(StatusCode::UNAUTHORIZED, "AuthenticationRequired", message)
}

impl OperatorApi {
    async fn authorize(&self, token: &str, path: &str) -> Result<AuthorizedRequest, ApiError> {
        let hashed = token.parse::<OperatorToken>().ok();
        if hashed.is_some() && hashed == self.token {
            let name = API_TOKEN_NAME.clone();
            return AuthorizedRequest::with_token(name, None, &[TokenScope::Admin], path);
        }
        if hashed.is_some() && hashed == self.metrics_token {
            let name = METRICS_TOKEN_NAME.clone();
            return AuthorizedRequest::with_token(name, None, &[TokenScope::Metrics], path);
        }

        if token.starts_with(TOKEN_TEXT.prefix) {
            let OperatorTokenInfo { name, id, scopes, .. } = self.stored_token(token).await?;
            return AuthorizedRequest::with_token(name.into(), Some(&id), &scopes, path);
        }
        match self.token {
            None => Ok(AuthorizedRequest { credential: None, sees_private_rules: true }),
            Some(_) => Err(unauthenticated(
                "send the server's --api-token, or one from `muster token create`, as `Authorization: Bearer <token>`",
            )),
        }
    }

    /// Refuses a token that is not genuine or not in force.
    async fn stored_token(&self, token: &str) -> Result<OperatorTokenInfo, ApiError> {
        let find = || self.tokens.find(token).map_err(QueryError::from);
        let mut stored = find()?;
        if stored.is_none() {
            // Another node may have made the token a moment ago.
            Box::pin(self.store.catch_up()).await.map_err(QueryError::from)?;
            stored = find()?;
        }

        match stored {
            Some(stored) if stored.has_text(token) && stored.info.is_in_force(self.clock.now()) => {
                Ok(stored.info)
            }
            _ => Err(unauthenticated("the token is unknown, revoked or expired; ask for another")),
        }
    }
}

impl FromRequestParts<Arc<OperatorApi>> for AuthorizedRequest {
    type Rejection = ApiError;

    async fn from_request_parts(
        request: &mut Parts,
        api: &Arc<OperatorApi>,
    ) -> Result<Self, ApiError> {
        if api.node.as_ref().is_some_and(|node| node.tasks.is_stopping()) {
            return Err(ApiError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "Stopping",
                "muster is stopping",
            ));
        }

        let path = request.uri.path();
        let token = bearer_token(&request.headers).unwrap_or_default();
        api.authorize(token, path).await.inspect_err(|error| {
            if request.method == Method::POST || path.ends_with("getBackup") {
                log_refused_write(format_args!("{path}: {}", error.message));
            }
        })
    }
}
