//! S3's errors, in the hold's terms.

use aws_sdk_s3::{
    config::http::HttpResponse,
    error::{ProvideErrorMetadata, SdkError},
};

use crate::hold::{HoldError, Result};

pub fn status<E>(error: &SdkError<E, HttpResponse>) -> Option<u16> {
    error.raw_response().map(|response| response.status().as_u16())
}

pub fn storage(error: impl ToString) -> HoldError {
    HoldError::Storage(error.to_string())
}

/// `None` where the store answered 404.
pub fn unless_absent<T, E>(
    result: std::result::Result<T, SdkError<E, HttpResponse>>,
) -> Result<Option<T>>
where
    HoldError: From<SdkError<E, HttpResponse>>,
{
    match result {
        Ok(found) => Ok(Some(found)),
        Err(error) if status(&error) == Some(404) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

impl<E: ProvideErrorMetadata + std::error::Error + 'static> From<SdkError<E, HttpResponse>>
    for HoldError
{
    fn from(error: SdkError<E, HttpResponse>) -> Self {
        match (error.code(), status(&error)) {
            (Some("NoSuchUpload"), _) => Self::InvalidUploadId,
            (Some("EntityTooSmall"), _) => Self::Rejected(
                "every part but the last must have 5 MiB or more; send larger ones".into(),
            ),
            (Some("InvalidPart"), _) => {
                Self::MissingParts("a part was not received with that ETag; send it again".into())
            }
            (_, Some(507)) => Self::DiskFull,
            (code, Some(status)) => {
                let code = code.unwrap_or("");
                let message = error.message().unwrap_or("");
                storage(format!("HTTP {status} {code} {message}").trim())
            }
            (_, None) => {
                let mut cause: &dyn std::error::Error = &error;
                while let Some(deeper) = cause.source() {
                    cause = deeper;
                }
                storage(cause)
            }
        }
    }
}
