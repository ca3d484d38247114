//! The events that `watch` and `history` give, and the cursors between them.

use std::{borrow::Cow, fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{
    Answer,
    describe::{IdentityInfo, RuleInfo},
};
use crate::{
    acl::{
        SPACE_SCHEME,
        fact::{DelegationLink, SectionScope},
        sync::RepoLimit,
    },
    proto::{Did, ServiceUrl, SyntaxError, Tid, Timestamp},
    store::StoredRecord,
};

/// A cursor in the stream of changes. Every entry up to `seq`, and every expiry up to `time`, is
/// behind the cursor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ChangeCursor {
    pub(super) seq: u64,
    /// `None` stands for the time of entry `seq`.
    pub(super) time: Option<Timestamp>,
}

impl FromStr for ChangeCursor {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let parse = || match text.split_once('-') {
            None => Some(Self { seq: text.parse().ok()?, time: None }),
            Some((seq, time)) => Some(Self {
                seq: seq.parse().ok()?,
                time: Some(Timestamp::from_micros(time.parse().ok()?)),
            }),
        };
        parse().ok_or_else(|| SyntaxError::new(text, "a cursor from this stream, or a seq"))
    }
}

impl fmt::Display for ChangeCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.seq)?;
        if let Some(time) = self.time {
            write!(f, "-{}", time.micros())?;
        }
        Ok(())
    }
}

crate::proto::string_form!(ChangeCursor);

/// A change to one record.
#[derive(Serialize, Deserialize)]
pub struct RuleChange {
    /// `create`, `update`, `delete` or `expire`.
    pub op: Cow<'static, str>,
    /// The record as it now is, or as it was when deleted.
    pub rule: RuleInfo,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous: Option<RuleInfo>,
    /// For a record of a membership, the patterns that lead there from the hold asked about.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub through: Vec<String>,
}

impl RuleChange {
    /// The change from one version of a record to another, unless both are absent.
    pub(super) fn between(
        old: Option<&StoredRecord>,
        new: Option<&StoredRecord>,
        time: Timestamp,
    ) -> Option<Self> {
        let describe = |record: &StoredRecord| RuleInfo::new(record, &record.rule(), time);
        let (op, rule, previous) = match (old.map(describe), new.map(describe)) {
            (None, None) => return None,
            (None, Some(new)) => ("create", new, None),
            (Some(old), None) => ("delete", old, None),
            (Some(old), Some(new)) => ("update", new, Some(old)),
        };
        Some(Self { op: op.into(), rule, previous, through: Vec::new() })
    }
}

/// One event in the stream of changes.
#[derive(Serialize, Deserialize)]
pub struct ChangeEvent {
    /// Where to resume after this event.
    pub cursor: ChangeCursor,
    pub seq: u64,
    pub time: Timestamp,
    #[serde(flatten)]
    pub detail: ChangeDetail,
    /// In a subject's history, the answer just after the change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answer: Option<Answer>,
}

impl ChangeEvent {
    /// Removes what would tell of private records. The event stays, so that caches are still dropped.
    pub fn hide_private_rules(&mut self) {
        let (ChangeDetail::Rules { rules, truncated, .. }
        | ChangeDetail::Expiry { rules, truncated }) = &mut self.detail
        else {
            return;
        };

        let count = rules.len();
        rules.retain(|change| !change.rule.uri.starts_with(SPACE_SCHEME));
        *truncated |= rules.len() < count;
        // A private rule may be what leads to a group.
        for change in rules {
            change.through.clear();
        }
    }
}

/// The kind of a change, with the fields of that kind.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "camelCase")]
pub enum ChangeDetail {
    /// Records of a repo were written or deleted.
    Rules {
        did: Did,
        rev: Tid,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        actor: Option<Did>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        delegations: Vec<DelegationLink>,
        rules: Vec<RuleChange>,
        truncated: bool,
    },
    /// Rules reached their expiry.
    Expiry { rules: Vec<RuleChange>, truncated: bool },
    /// An account's claims, or their proofs, changed.
    Identity { did: Did, identity: IdentityInfo },
    /// A service said that an account is active or inactive.
    Account {
        did: Did,
        by: ServiceUrl,
        active: bool,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        status: Option<String>,
    },
    /// A repo's sync state changed.
    Repo {
        did: Did,
        #[serde(default, skip_serializing_if = "SectionScope::is_holds")]
        scope: SectionScope,
        read: bool,
        behind: bool,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        over: Option<RepoLimit>,
    },
    /// The settings that decisions depend on changed.
    Settings,
    /// Changes may have been missed. Only `watch` has these events.
    Gap {
        cause: GapCause,
        /// The source, where a source is the cause.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        by: Option<ServiceUrl>,
    },
    /// What a client reads any other kind as, so that a newer server may add kinds. It is never
    /// sent.
    #[serde(other)]
    Unknown,
}

/// Why changes may have been missed.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum GapCause {
    /// A source has disconnected, fallen silent or skipped events.
    Source,
    /// This node has had no word from its cluster.
    CutOff,
}
