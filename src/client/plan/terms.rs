//! The terms that a person can give a grant or a bar: a role, an expiry and a reason.

use std::{ops::Range, str::FromStr, time::Duration};

use crate::{
    acl::ActionSet,
    proto::{SyntaxError, Timestamp, trim_pasted},
};

/// The spans that an expiry may have, in seconds: from one second to a century.
const USABLE_SECONDS: Range<u64> = 1..100 * 365 * 24 * 60 * 60;

/// The terms asked for a grant or a bar. A term that is `None` stays as an existing record has it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RuleTerms {
    pub role: Option<CrewRole>,
    pub expires: Option<RequestedExpiry>,
    pub reason: Option<String>,
}

/// A named set of actions that a grant gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CrewRole {
    Read,
    Write,
    Admin,
}

impl FromStr for CrewRole {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        match trim_pasted(text).to_ascii_lowercase().as_str() {
            "read" => Ok(Self::Read),
            // `member` is ATCR's name for this role.
            "write" | "member" => Ok(Self::Write),
            "admin" => Ok(Self::Admin),
            _ => Err(SyntaxError::new(text, "a role: read, write or admin")),
        }
    }
}

impl CrewRole {
    /// The role's name in a record.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }

    pub(super) fn actions(self) -> ActionSet {
        match self {
            Self::Read => ActionSet::READ,
            Self::Write => ActionSet::READ_WRITE,
            Self::Admin => ActionSet::ALL,
        }
    }
}

/// When a grant or a bar should end, as a person typed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestedExpiry {
    Never,
    In(Duration),
    At(Timestamp),
}

/// A date means its start, in UTC. A bare number is refused, since it could be seconds, days or a
/// spreadsheet's serial date.
impl FromStr for RequestedExpiry {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let trimmed = text.trim();
        let upper = trimmed.to_ascii_uppercase();
        if upper == "NEVER" {
            return Ok(Self::Never);
        }

        let as_time = upper.replacen(' ', "T", 1);
        let as_date = format!("{upper}T00:00:00Z");
        if let Ok(time) = as_time.parse().or_else(|_| as_date.parse()) {
            return Ok(Self::At(time));
        }

        // The text is first tried as typed, since humantime's `M` is a month and its `m` a minute.
        let span = humantime::parse_duration(trimmed)
            .or_else(|_| humantime::parse_duration(&trimmed.to_ascii_lowercase()));
        match span {
            Ok(span) if USABLE_SECONDS.contains(&span.as_secs()) => Ok(Self::In(span)),
            _ => Err(SyntaxError::new(
                text,
                "an expiry such as 7d, 2030-01-31, 2030-01-31T12:00:00Z or never",
            )),
        }
    }
}
