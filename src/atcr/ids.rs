//! How a caller names an upload and its parts.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{
    proto::{SyntaxError, Timestamp},
    secrets::random_hex,
};

const MAX_PARTS: u16 = 10_000;

/// The id of an upload: in hex, the time when the upload began, and then random digits. The text is
/// safe in a path.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct UploadId(pub String);

impl FromStr for UploadId {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let id = text.trim();
        if id.len() != 48 || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(SyntaxError::new(text, "an upload id"));
        }
        Ok(Self(id.to_ascii_lowercase()))
    }
}

impl fmt::Display for UploadId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

crate::proto::string_form!(UploadId);

impl UploadId {
    pub fn new(now: Timestamp) -> std::io::Result<Self> {
        Ok(Self(format!("{:016x}{}", now.micros(), random_hex(16)?)))
    }

    /// When the upload began, as the id records it.
    pub fn begun(&self) -> Timestamp {
        Timestamp::from_micros(i64::from_str_radix(&self.0[..16], 16).unwrap_or(i64::MAX))
    }
}

/// The place of a part in its upload, from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PartNumber(pub u16);

impl FromStr for PartNumber {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let number = text.trim().parse().ok().filter(|number| (1..=MAX_PARTS).contains(number));
        number.map(Self).ok_or_else(|| SyntaxError::new(text, "a part number from 1 to 10000"))
    }
}

impl fmt::Display for PartNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One uploaded part, as a caller lists it to complete an upload.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UploadedPart {
    pub number: PartNumber,
    /// The entity tag that storage gave the part, without quotes.
    pub etag: String,
}
