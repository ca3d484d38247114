//! The answer to a check.

use serde::{Deserialize, Serialize};

use crate::{
    acl::{Decision, Question, Reason, SPACE_SCHEME, Step, View, record_uri},
    proto::{Handle, Timestamp},
};

/// A decision, and what it rests on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Answer {
    /// Whether the subject may do the action.
    pub allowed: bool,
    /// Why the subject is allowed or denied.
    pub reason: Reason,
    /// The `at://` URI of the deciding record.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    /// The groups, lists or follows through which that record applies, outermost first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub via: Vec<Step>,
    /// The subject's verified handle, if it has been looked up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handle: Option<Handle>,
    /// The log position answered from.
    pub seq: u64,
    /// The repo is known to be behind, or a fact that mattered could not be checked.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub degraded: bool,
    /// When an expiry or a re-check could next change the answer. A new record can do so at any
    /// time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_until: Option<Timestamp>,
}

impl Answer {
    /// The reason that the public may be told. That a private record exists is itself private.
    pub(crate) fn public_reason(&self) -> Reason {
        let mut rules = self.via.iter().map(|step| &step.rule).chain([&self.rule]).flatten();
        let is_private = rules.any(|uri| uri.starts_with(SPACE_SCHEME));
        if is_private && !self.allowed { Reason::NoGrant } else { self.reason }
    }

    /// Puts a decision in the form that callers see, which borrows nothing from the view.
    pub(super) fn new(
        view: &View,
        question: &Question,
        decision: &Decision,
        now: Timestamp,
    ) -> Self {
        let identity = question.subject.as_ref().and_then(|did| view.identities.get(did));
        Self {
            allowed: decision.reason.allows(),
            reason: decision.reason,
            rule: decision.rule.map(|rule| record_uri(&question.hold.repo, &rule.path)),
            via: decision.via.steps(),
            handle: identity.and_then(|identity| identity.verified_handle(now)).cloned(),
            seq: view.seq,
            degraded: decision.degraded,
            valid_until: decision.until,
        }
    }
}
