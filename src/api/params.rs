//! Reading requests. A mistyped or repeated parameter is refused: passing over `acton=admin` would
//! answer another question than the caller's.

use std::{borrow::Cow, fmt::Display, time::Duration};

use axum::{
    body::{Body, Bytes},
    http::{HeaderMap, header},
};
use serde::de::DeserializeOwned;
use smallvec::SmallVec;

use super::error::ApiError;
use crate::{
    acl::Question,
    proto::{Did, tidy},
    query::{Filter, Paging},
};

const MAX_QUERY_BYTES: usize = 16 << 10;

pub struct Params<'a>(SmallVec<[(Cow<'a, str>, Cow<'a, str>); 4]>);

impl<'a> Params<'a> {
    pub fn parse(query: Option<&'a str>, known: &[&str]) -> Result<Self, ApiError> {
        Self::read(query, Some(known))
    }

    /// For atproto's own methods, whose lexicons may gain parameters at any time.
    pub fn foreign(query: Option<&'a str>) -> Result<Self, ApiError> {
        Self::read(query, None)
    }

    fn read(query: Option<&'a str>, known: Option<&[&str]>) -> Result<Self, ApiError> {
        let query = query.unwrap_or_default();
        if query.len() > MAX_QUERY_BYTES {
            return Err(ApiError::invalid(format!("the query is over {MAX_QUERY_BYTES} bytes")));
        }
        let mut params = Self(SmallVec::new());
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            if let Some(known) = known.filter(|known| !known.contains(&&*name)) {
                return Err(ApiError::invalid(format!(
                    "unknown parameter `{name:.40}`; this method takes {}",
                    known.join(", ")
                )));
            }
            if params.0.iter().any(|(other, _)| *other == name) {
                return Err(ApiError::invalid(format!("`{name}` is given twice")));
            }
            params.0.push((name, value));
        }
        Ok(params)
    }

    /// An empty `subject`, `cursor` or `q` is absent. Any other empty value is more likely a slip.
    pub fn optional<T, E: Display>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, ApiError> {
        let value = self.0.iter().find(|(other, _)| other == name).map(|(_, value)| value.trim());
        let parsed = value
            .filter(|value| !(value.is_empty() && ["subject", "cursor", "q"].contains(&name)))
            .map(parse)
            .transpose();
        parsed.map_err(|error| ApiError::invalid(format!("`{name}`: {error}")))
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(other, _)| other == name)
    }

    pub fn limit(&self, most: usize) -> Result<Option<usize>, ApiError> {
        self.optional("limit", |text| {
            text.parse()
                .ok()
                .filter(|limit| (1..=most).contains(limit))
                .ok_or(format!("give a number from 1 to {most}"))
        })
    }

    /// `at`, `cursor` and `limit`.
    pub fn paging(&self) -> Result<Paging, ApiError> {
        Ok(Paging {
            at: self.optional("at", str::parse)?,
            cursor: self.optional("cursor", str::parse)?,
            limit: self.limit(1_000)?.unwrap_or(100),
        })
    }

    pub fn subject(&self) -> Result<Option<Did>, ApiError> {
        self.optional("subject", Did::from_typed)
    }

    pub fn filter(&self) -> Result<Filter, ApiError> {
        Ok(Filter { hold: self.optional("hold", str::parse)?, subject: self.subject()? })
    }

    /// `q`, in lower case.
    pub fn search(&self) -> Result<Option<String>, ApiError> {
        self.optional("q", |text| tidy(text).to_lowercase().parse())
    }

    pub fn question(&self) -> Result<Question, ApiError> {
        let action = self.optional("action", str::parse)?.unwrap_or_default();
        Ok(Question { hold: self.required("hold", str::parse)?, subject: self.subject()?, action })
    }

    pub fn required<T, E: Display>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, ApiError> {
        self.optional(name, parse)?
            .ok_or_else(|| ApiError::invalid(format!("`{name}` is required")))
    }
}

const MAX_BODY_BYTES: usize = 4 << 20;

pub async fn body_bytes(body: Body) -> Result<Bytes, ApiError> {
    let read =
        tokio::time::timeout(Duration::from_secs(30), axum::body::to_bytes(body, MAX_BODY_BYTES));
    read.await
        .ok()
        .and_then(Result::ok)
        .ok_or_else(|| ApiError::invalid("the body is over 4 MiB, or took over 30 s"))
}

pub fn parse_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ApiError> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    serde_json::from_slice(bytes).map_err(|error| {
        ApiError::invalid(format!("the body is not what this method takes: {error}"))
    })
}

pub async fn json_body<T: DeserializeOwned>(body: Body) -> Result<T, ApiError> {
    parse_json(&body_bytes(body).await?)
}

pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}
