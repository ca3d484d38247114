//! Commands, such as `/hold/blob/write`.

use std::{fmt, str::FromStr};

use crate::proto::SyntaxError;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command(String);

impl FromStr for Command {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let has_segments = text
            .strip_prefix('/')
            .is_some_and(|rest| rest.is_empty() || !rest.split('/').any(str::is_empty));
        match has_segments && text.len() <= 256 && text == text.to_lowercase() {
            true => Ok(Self(text.into())),
            false => Err(SyntaxError::new(text, "a command, such as /hold/blob/write")),
        }
    }
}

impl Command {
    /// As a person typed it.
    pub fn from_typed(text: &str) -> Result<Self, SyntaxError> {
        let inner =
            Some(text.trim()).filter(|text| !text.is_empty()).map(|text| text.trim_matches('/'));
        inner.map_or_else(|| text.parse(), |inner| format!("/{}", inner.to_lowercase()).parse())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Itself, and what lies under it by whole segments.
    pub fn covers(&self, other: &str) -> bool {
        self.0 == "/"
            || other
                .strip_prefix(&self.0)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
