//! The status and the XRPC error name of each of a hold's errors.

use axum::http::StatusCode;

use crate::{api::error::ApiError, hold::HoldError, query::QueryError, store::StoreError};

/// Converts a hold's errors for a method whose own name for a failure of the store is `failure`.
pub fn to_api_error(failure: &'static str) -> impl Fn(HoldError) -> ApiError {
    move |error| {
        let (status, name) = match &error {
            HoldError::Unauthenticated(_) => (StatusCode::UNAUTHORIZED, "AuthenticationRequired"),
            HoldError::Denied(reason, _) | HoldError::NotAdmitted(reason) => {
                return ApiError::denied(*reason, error.to_string());
            }
            HoldError::InvalidDigest(_) => (StatusCode::BAD_REQUEST, "InvalidDigest"),
            HoldError::InvalidUploadId => (StatusCode::BAD_REQUEST, "InvalidUploadId"),
            HoldError::MissingParts(_) => (StatusCode::BAD_REQUEST, "MissingParts"),
            HoldError::Rejected(_) => (StatusCode::BAD_REQUEST, failure),
            HoldError::Invalid(_) => (StatusCode::BAD_REQUEST, "InvalidRequest"),
            HoldError::Swap(_) => (StatusCode::BAD_REQUEST, "InvalidSwap"),
            HoldError::NoRecord => (StatusCode::BAD_REQUEST, "RecordNotFound"),
            HoldError::ReadOnlyKey => (StatusCode::FORBIDDEN, "ReadOnlyKey"),
            HoldError::NotDelegated(_) => (StatusCode::FORBIDDEN, "NotDelegated"),
            HoldError::OwnerOnly(_) => (StatusCode::FORBIDDEN, "OwnerOnly"),
            HoldError::RegistrationDisabled => (StatusCode::FORBIDDEN, "RegistrationDisabled"),
            HoldError::NoBlob => (StatusCode::NOT_FOUND, "BlobNotFound"),
            HoldError::TooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "PayloadTooLarge"),
            HoldError::TooMany(_) => (StatusCode::TOO_MANY_REQUESTS, "RateLimitExceeded"),
            HoldError::KeyUnavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, "KeyUnavailable"),
            HoldError::Query(QueryError::Store(StoreError::Unavailable(_))) => {
                // The cause may name our hosts.
                tracing::warn!("{error}");
                let message = "the hold cannot reach its cluster just now; try again. A write may have been made";
                return ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "Unavailable", message);
            }
            HoldError::Query(error) if error.is_temporary() => {
                (StatusCode::SERVICE_UNAVAILABLE, "Busy")
            }
            HoldError::DiskFull => {
                tracing::error!(
                    "an upload was refused for want of disk space; free some, or lower --min-free-space"
                );
                (StatusCode::INSUFFICIENT_STORAGE, failure)
            }
            HoldError::Storage(_) | HoldError::Query(_) => {
                // The cause may name our paths and hosts.
                tracing::error!("{}", crate::proto::text::printable(error));
                return ApiError::new(
                    StatusCode::INTERNAL_SERVER_ERROR,
                    failure,
                    "the hold's storage failed; try again",
                );
            }
        };
        ApiError::new(status, name, error.to_string())
    }
}

impl From<HoldError> for ApiError {
    fn from(error: HoldError) -> Self {
        to_api_error("InternalServerError")(error)
    }
}
