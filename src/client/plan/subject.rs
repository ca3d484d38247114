//! Whom a grant or a bar names.

use std::fmt;

use crate::{
    acl::GroupReference,
    client::record::FetchedRecord,
    proto::{Did, trim_pasted},
};

/// The account or the pattern that a grant or a bar names.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum RuleSubject {
    Account(Did),
    Pattern(String),
}

impl fmt::Display for RuleSubject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Account(did) => did.fmt(f),
            Self::Pattern(pattern) => pattern.fmt(f),
        }
    }
}

impl RuleSubject {
    /// A pattern in its normal form, so that two spellings of one pattern compare equal.
    pub fn pattern(text: &str) -> Self {
        let text = trim_pasted(text);
        let (negation, entry) = match text.strip_prefix('!') {
            Some(entry) => ("!", entry),
            None => ("", text),
        };
        if let Some(reference) = GroupReference::parse(trim_pasted(entry)) {
            return Self::Pattern(format!("{negation}{reference}"));
        }

        // Case matters only to a regex's escapes, and to the ids in a reference.
        let lower = text.to_ascii_lowercase();
        let keeps_case = lower.contains("regex:") || lower.contains("did:");
        Self::Pattern(if keeps_case { text.into() } else { lower })
    }

    /// Every subject that a record names. A faulty bar may name two.
    pub(super) fn all_in(record: &FetchedRecord) -> Vec<Self> {
        let mut subjects = Vec::new();
        if let Some(did) = &record.rule.member {
            subjects.push(Self::Account(did.clone()));
        }
        if let Some(pattern) = record.value["memberPattern"].as_str() {
            subjects.push(Self::pattern(pattern));
        }

        // A record written by hand may have a handle where the DID belongs.
        if record.rule.member.is_none()
            && let Some(handle) = record.value["member"].as_str()
        {
            subjects.push(Self::pattern(handle));
        }
        subjects
    }
}
