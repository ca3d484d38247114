//! Commands, such as `/hold/blob/write`.

use std::{fmt, str::FromStr};

use crate::proto::SyntaxError;

/// What a UCAN allows or asks for: a lower-case path such as `/hold/blob/write`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CommandPath(String);

impl FromStr for CommandPath {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let has_segments = text
            .strip_prefix('/')
            .is_some_and(|rest| rest.is_empty() || !rest.split('/').any(str::is_empty));
        if !has_segments || text.len() > 256 || text != text.to_lowercase() {
            return Err(SyntaxError::new(text, "a command, such as /hold/blob/write"));
        }
        Ok(Self(text.into()))
    }
}

impl CommandPath {
    /// Reads a command as a person typed it: in any case, and with or without outer slashes.
    pub fn from_typed(text: &str) -> Result<Self, SyntaxError> {
        let trimmed = text.trim();
        if trimmed.is_empty() {
            // Blank text must fail, and not become `/`, which covers every command.
            return text.parse();
        }
        format!("/{}", trimmed.trim_matches('/').to_lowercase()).parse()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether `other` is this command, or lies under it by whole segments.
    pub fn covers(&self, other: &str) -> bool {
        if self.0 == "/" {
            return true;
        }
        other.strip_prefix(&self.0).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

impl fmt::Display for CommandPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
