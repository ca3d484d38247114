//! Query parameters. A mistyped or repeated one is refused: passing over `acton=admin` would
//! answer another question than the caller's.

use std::{borrow::Cow, fmt::Display};

use smallvec::SmallVec;

use super::error::ApiError;

const MAX_QUERY_BYTES: usize = 16 << 10;

pub struct Params<'a>(SmallVec<[(Cow<'a, str>, Cow<'a, str>); 4]>);

impl<'a> Params<'a> {
    pub fn parse(query: Option<&'a str>, known: &[&str]) -> Result<Self, ApiError> {
        let query = query.unwrap_or_default();
        if query.len() > MAX_QUERY_BYTES {
            return Err(ApiError::invalid(format!("the query is over {MAX_QUERY_BYTES} bytes")));
        }
        let mut params = Self(SmallVec::new());
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            if !known.contains(&&*name) {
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

    /// An empty `subject` or `cursor` is absent. Any other empty value is more likely a slip.
    pub fn optional<T, E: Display>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, ApiError> {
        let value = self.0.iter().find(|(other, _)| other == name).map(|(_, value)| value.trim());
        let parsed = value
            .filter(|value| !(value.is_empty() && ["subject", "cursor"].contains(&name)))
            .map(parse)
            .transpose();
        parsed.map_err(|error| ApiError::invalid(format!("`{name}`: {error}")))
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
