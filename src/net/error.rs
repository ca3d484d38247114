//! Why an outbound request failed.

use std::error::Error;

use serde::{Deserialize, Serialize};

use crate::proto::text::printable;

/// Why an outbound request failed. Recordings store these errors.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum HttpError {
    #[error(
        "{0:?} is a private address or not https; for development, pass --allow-private-network"
    )]
    Refused(String),
    #[error("no such host")]
    NoSuchHost,
    #[error("the host asks for fewer requests")]
    Throttled,
    #[error("timed out")]
    Timeout,
    #[error("{}", printable(.0))]
    Transport(String),
    #[error("the response is over {0} bytes")]
    TooLarge(u64),
    /// A status that is not a success, with XRPC's `error` and `message` if the body has them.
    #[error("{}", printable(format!("HTTP {code} {name} {message}").trim_end()))]
    Status { code: u16, name: String, message: String },
    #[error("unreadable {0}")]
    Malformed(String),
}

impl HttpError {
    /// The error for a response with this status and body. The body may be XRPC's or OAuth's.
    pub fn of_status(code: u16, body: &[u8]) -> Self {
        let json: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
        let field =
            |name: &str| json[name].as_str().unwrap_or_default().chars().take(400).collect();
        let message_field = if json["message"].is_null() { "error_description" } else { "message" };
        Self::Status { code, name: field("error"), message: field(message_field) }
    }

    /// The name of the XRPC error, such as `RepoNotFound`. Any other error has an empty name.
    pub fn xrpc_name(&self) -> &str {
        match self {
            Self::Status { name, .. } => name,
            _ => "",
        }
    }

    /// Whether the server has answered that it will not do this, as for a method that it lacks.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Status { code: 400..=405 | 410 | 501, .. })
    }

    /// Whether a PDS says that it has the repo, but not active.
    pub fn is_inactive_repo(&self) -> bool {
        ["RepoDeactivated", "RepoTakendown", "RepoSuspended"].contains(&self.xrpc_name())
    }
}

impl From<reqwest::Error> for HttpError {
    fn from(error: reqwest::Error) -> Self {
        let causes =
            || std::iter::successors(Some(&error as &dyn Error), |cause| (*cause).source());
        // An error of our DNS resolver comes back wrapped in reqwest's.
        if let Some(ours) = causes().find_map(|cause| cause.downcast_ref::<Self>()) {
            return ours.clone();
        }
        if error.is_timeout() {
            return Self::Timeout;
        }

        let root_cause = causes().last().map(ToString::to_string).unwrap_or_default();
        if root_cause.contains("InvalidContentType") {
            return Self::Transport("it does not speak TLS; write its URL with http://".into());
        }
        Self::Transport(root_cause)
    }
}
