//! Reading requests. A mistyped or repeated parameter is refused: passing over `acton=admin` would
//! answer another question than the caller's.

use std::{borrow::Cow, fmt::Display, time::Duration};

use axum::{
    body::{Body, Bytes},
    http::{HeaderMap, header},
};
use serde::de::DeserializeOwned;
use serde_json::Value;
use smallvec::SmallVec;

use super::error::ApiError;
use crate::{
    acl::{Question, call::CallFilter},
    atcr::Digest,
    proto::{Did, trim_pasted},
    query::{HistoryPoint, HoldSubjectFilter, MAX_CHECKS, PageRequest},
};

const MAX_QUERY_BYTES: usize = 16 << 10;
const MAX_BODY_BYTES: usize = 4 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// The parameters for which an empty value counts as absent. In any other, it is more likely a slip.
const MAY_BE_EMPTY: [&str; 3] = ["subject", "cursor", "q"];
/// The parameters that narrow decisions by what they were for.
pub const CALL_FILTER_PARAMS: [&str; 6] =
    ["entry", "method", "credential", "tokenName", "digest", "repository"];

/// One decoded parameter of a query string.
struct QueryParam<'a> {
    name: Cow<'a, str>,
    value: Cow<'a, str>,
}

/// The parameters of a request's query string, in which no name is repeated.
pub struct QueryParams<'a>(SmallVec<[QueryParam<'a>; 4]>);

impl<'a> QueryParams<'a> {
    /// Reads a query string, and refuses any parameter that is not in `known`.
    pub fn parse(query: Option<&'a str>, known: &[&str]) -> Result<Self, ApiError> {
        Self::read(query, Some(known))
    }

    /// Reads a query string with any parameters. This is for atproto's own methods, whose lexicons
    /// may gain parameters at any time.
    pub fn parse_any(query: Option<&'a str>) -> Result<Self, ApiError> {
        Self::read(query, None)
    }

    fn read(query: Option<&'a str>, known: Option<&[&str]>) -> Result<Self, ApiError> {
        let query = query.unwrap_or_default();
        if query.len() > MAX_QUERY_BYTES {
            return Err(ApiError::invalid(format!("the query is over {MAX_QUERY_BYTES} bytes")));
        }

        let mut params = Self(SmallVec::new());
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            if let Some(known) = known
                && !known.contains(&name.as_ref())
            {
                return Err(ApiError::invalid(format!(
                    "unknown parameter `{name:.40}`; this method takes {}",
                    known.join(", ")
                )));
            }
            if params.has(&name) {
                return Err(ApiError::invalid(format!("`{name}` is given twice")));
            }
            params.0.push(QueryParam { name, value });
        }
        Ok(params)
    }

    /// Parses a parameter, if it is given.
    pub fn optional<T, E: Display>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, ApiError> {
        let Some(param) = self.0.iter().find(|param| param.name == name) else { return Ok(None) };
        let value = param.value.trim();
        if value.is_empty() && MAY_BE_EMPTY.contains(&name) {
            return Ok(None);
        }

        parse(value).map(Some).map_err(|error| ApiError::invalid(format!("`{name}`: {error}")))
    }

    /// Parses a parameter that must be given.
    pub fn required<T, E: Display>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, ApiError> {
        self.optional(name, parse)?
            .ok_or_else(|| ApiError::invalid(format!("`{name}` is required")))
    }

    /// Whether a parameter is given, even with an empty value.
    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|param| param.name == name)
    }

    /// Reads `limit`, which may be from 1 to `most`.
    pub fn limit(&self, most: usize) -> Result<Option<usize>, ApiError> {
        self.optional("limit", |text| match text.parse() {
            Ok(limit) if (1..=most).contains(&limit) => Ok(limit),
            _ => Err(format!("give a number from 1 to {most}")),
        })
    }

    /// Reads `at`, `cursor` and `limit`.
    pub fn paging(&self) -> Result<PageRequest, ApiError> {
        Ok(PageRequest {
            at: self.optional("at", str::parse)?,
            cursor: self.optional("cursor", str::parse)?,
            limit: self.limit(1_000)?.unwrap_or(100),
        })
    }

    /// Reads `subject`, which is a DID.
    pub fn subject(&self) -> Result<Option<Did>, ApiError> {
        self.optional("subject", Did::from_typed)
    }

    /// Reads `hold` and `subject`, which are both optional.
    pub fn filter(&self) -> Result<HoldSubjectFilter, ApiError> {
        Ok(HoldSubjectFilter { hold: self.optional("hold", str::parse)?, subject: self.subject()? })
    }

    /// Reads the parameters in [`CALL_FILTER_PARAMS`], which are all optional.
    pub fn call_filter(&self) -> Result<CallFilter, ApiError> {
        let text = |name| self.optional(name, |text| trim_pasted(text).parse::<String>());
        Ok(CallFilter {
            entry: self.optional("entry", str::parse)?,
            method: text("method")?,
            credential: text("credential")?,
            token_name: text("tokenName")?,
            digest: self.optional("digest", str::parse::<Digest>)?.as_ref().map(Digest::to_string),
            repository: text("repository")?,
        })
    }

    /// Reads `q`, in lower case.
    pub fn search(&self) -> Result<Option<String>, ApiError> {
        self.optional("q", |text| trim_pasted(text).to_lowercase().parse())
    }

    /// Reads `hold`, `subject` and `action`, of which only `hold` is required.
    pub fn question(&self) -> Result<Question, ApiError> {
        let action = self.optional("action", str::parse)?.unwrap_or_default();
        Ok(Question { hold: self.required("hold", str::parse)?, subject: self.subject()?, action })
    }
}

/// Reads a whole body, within the limits on size and time.
pub async fn body_bytes(body: Body) -> Result<Bytes, ApiError> {
    match tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, MAX_BODY_BYTES)).await {
        Ok(Ok(bytes)) => Ok(bytes),
        _ => Err(ApiError::invalid("the body is over 4 MiB, or took over 30 s")),
    }
}

/// Parses a body as JSON, which may start with a byte-order mark.
pub fn parse_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ApiError> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    serde_json::from_slice(bytes).map_err(|error| {
        ApiError::invalid(format!("the body is not what this method takes: {error}"))
    })
}

pub async fn json_body<T: DeserializeOwned>(body: Body) -> Result<T, ApiError> {
    parse_json(&body_bytes(body).await?)
}

/// Parses the `at` field of a JSON body, where a `seq` may be a number or text.
pub fn parse_body_at(value: Option<Value>) -> Result<Option<HistoryPoint>, ApiError> {
    let parsed = match value {
        None => return Ok(None),
        Some(Value::String(text)) => text.parse::<HistoryPoint>(),
        Some(other) => other.to_string().parse(),
    };
    parsed.map(Some).map_err(|error| ApiError::invalid(format!("`at`: {error}")))
}

/// Refuses a list in a JSON body that has more items than one batch may have.
pub fn require_batch_size<T>(field: &str, items: &[T]) -> Result<(), ApiError> {
    if items.len() > MAX_CHECKS {
        return Err(ApiError::invalid(format!("`{field}` has over {MAX_CHECKS} items; split it")));
    }
    Ok(())
}

/// The token in an `Authorization: Bearer` header.
pub fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}
