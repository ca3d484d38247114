//! Errors in XRPC's shape.

use axum::{
    Extension, Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use serde_json::json;

use crate::{acl::Reason, query::QueryError, store::StoreError};

/// An error as a client gets it: an HTTP status, and a JSON body with a name and a message.
#[derive(Debug)]
pub struct ApiError {
    pub status: StatusCode,
    /// The body's `error` field, which clients tell errors apart by.
    pub name: &'static str,
    pub message: String,
    /// Why access was denied, if the error is a denial.
    reason: Option<Reason>,
}

impl ApiError {
    pub fn new(status: StatusCode, name: &'static str, message: impl Into<String>) -> Self {
        Self { status, name, message: message.into(), reason: None }
    }

    /// A 403 that gives the reason of the decision.
    pub fn denied(reason: Reason, message: String) -> Self {
        Self { reason: Some(reason), ..Self::new(StatusCode::FORBIDDEN, "Forbidden", message) }
    }

    /// This error with the name `new`, if its name is `old`.
    pub fn renamed(self, old: &str, new: &'static str) -> Self {
        Self { name: if self.name == old { new } else { self.name }, ..self }
    }

    /// A 400, for a request that is malformed.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "InvalidRequest", message)
    }
}

impl From<QueryError> for ApiError {
    fn from(error: QueryError) -> Self {
        let (status, name) = match &error {
            QueryError::Busy | QueryError::Store(StoreError::Conflict) => {
                (StatusCode::SERVICE_UNAVAILABLE, "Busy")
            }
            QueryError::Store(StoreError::Unavailable(_)) => {
                (StatusCode::SERVICE_UNAVAILABLE, "Unavailable")
            }
            QueryError::NotCaughtUp { .. } | QueryError::SeqNotReached(_) => {
                (StatusCode::SERVICE_UNAVAILABLE, "NotCaughtUp")
            }
            QueryError::Unresolved(..) => (StatusCode::BAD_GATEWAY, "UpstreamFailure"),
            QueryError::UnknownHold(_) | QueryError::UnknownRepo(_) => {
                (StatusCode::BAD_REQUEST, "UnknownHold")
            }
            QueryError::UnknownHandle(_) => (StatusCode::BAD_REQUEST, "HandleNotFound"),
            QueryError::Invalid(_) | QueryError::Store(StoreError::InCluster(_)) => {
                (StatusCode::BAD_REQUEST, "InvalidRequest")
            }
            QueryError::Store(_) => {
                tracing::error!("{error}");
                (StatusCode::INTERNAL_SERVER_ERROR, "InternalServerError")
            }
        };
        Self::new(status, name, error.to_string())
    }
}

/// Marks a 401 or a 403 that no decision gave, and has its message.
#[derive(Clone)]
pub struct UndecidedRefusal(pub String);

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Bearer")]);

        let mut body = json!({ "error": self.name, "message": self.message });
        if let Some(reason) = self.reason {
            body["reason"] = json!(reason);
        }
        let is_refusal = [StatusCode::UNAUTHORIZED, StatusCode::FORBIDDEN].contains(&self.status);
        let mark = (is_refusal && self.reason.is_none())
            .then_some(Extension(UndecidedRefusal(self.message)));
        (self.status, challenge, mark, Json(body)).into_response()
    }
}
