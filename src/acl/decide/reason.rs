//! The reasons that a decision can give.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The line of the decision table that gave an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Reason {
    /// The subject is the hold's DID, or its captain's `owner`.
    Owner,
    /// The hold's repo is past a limit on size or churn.
    OverLimit,
    /// No record declares or names the hold, or its repo has not been read.
    UnknownHold,
    /// The hold's account is inactive.
    HoldInactive,
    /// The hold's repo has not been confirmed lately.
    Stale,
    /// Anyone may read the hold.
    Public,
    /// The subject's account is inactive.
    AccountInactive,
    /// A bar matches.
    Barred,
    /// A grant names the subject's DID.
    Member,
    /// A grant's pattern matches.
    Pattern,
    /// A pattern might allow the action, but it is unknown whether that pattern or a bar matches.
    Uncertain,
    /// An expired grant would have allowed the action.
    Expired,
    /// No grant matches.
    NoGrant,
}

impl Reason {
    /// The name of each variant, at index `reason as usize`.
    pub(crate) const NAMES: [&str; 13] = [
        "owner",
        "over-limit",
        "unknown-hold",
        "hold-inactive",
        "stale",
        "public",
        "account-inactive",
        "barred",
        "member",
        "pattern",
        "uncertain",
        "expired",
        "no-grant",
    ];

    pub(crate) fn allows(self) -> bool {
        matches!(self, Self::Owner | Self::Public | Self::Member | Self::Pattern)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES[*self as usize])
    }
}
