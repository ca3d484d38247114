//! The answer to a check.

use serde::{Deserialize, Serialize};

use super::moment::LogMoment;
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
        if self.rests_on_private_rule() && !self.allowed { Reason::NoGrant } else { self.reason }
    }

    /// The answer for a caller who may not learn of private records.
    pub(crate) fn without_private_rules(self) -> Self {
        if !self.rests_on_private_rule() {
            return self;
        }
        Self { reason: self.public_reason(), rule: None, via: Vec::new(), ..self }
    }

    fn rests_on_private_rule(&self) -> bool {
        let mut rules = self.via.iter().map(|step| &step.rule).chain([&self.rule]).flatten();
        rules.any(|uri| uri.starts_with(SPACE_SCHEME))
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

/// The answers to some questions, which were all decided at one moment.
pub struct AnswersAtMoment {
    pub moment: LogMoment,
    /// One answer for each question, in the order of the questions.
    pub answers: Vec<Answer>,
}
