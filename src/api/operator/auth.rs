//! The one check of `--api-token`.

use std::{str::FromStr, sync::Arc};

use axum::{
    extract::FromRequestParts,
    http::{StatusCode, request::Parts},
};

use super::OperatorApi;
use crate::{
    api::{error::ApiError, params::bearer_token},
    proto::block::sha256,
};

/// The operator's `--api-token`. It is kept and compared as a hash, so that timing tells nothing of
/// the token.
#[derive(Clone, PartialEq, Eq)]
pub struct OperatorToken([u8; 32]);

impl FromStr for OperatorToken {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(
                "--api-token must be printable ASCII with no spaces, such as the output of `openssl rand -hex 32`",
            );
        }
        Ok(Self(sha256(text.as_bytes())))
    }
}

/// An extractor that proves that a request carries the token, or needs none.
pub struct AuthorizedRequest;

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

        let Some(expected) = &api.token else { return Ok(Self) };
        let given =
            bearer_token(&request.headers).and_then(|token| token.parse::<OperatorToken>().ok());
        if given.as_ref() == Some(expected) {
            return Ok(Self);
        }

        let message = "send the server's --api-token as `Authorization: Bearer <token>`";
        Err(ApiError::new(StatusCode::UNAUTHORIZED, "AuthenticationRequired", message))
    }
}
