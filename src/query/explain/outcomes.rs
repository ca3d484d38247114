//! What became of each record that came near the subject of a question.

use serde::{Deserialize, Serialize};

use crate::{
    acl::{
        GroupGraph, Question, Truth,
        identity::AccountClaims,
        record::{FaultAdvice, HoldCoverage, Rule, RuleEffect},
    },
    proto::{Did, RepoPath, trim_pasted},
    query::{
        Answer,
        describe::{RawRecordFields, RuleInfo},
        hold_snapshot::HoldSnapshot,
    },
    store::StoredRecord,
};

/// A record that came near the subject, and what became of the record.
#[derive(Serialize, Deserialize)]
pub struct ConsideredRule {
    pub outcome: RuleOutcome,
    /// The outcome in words, for people.
    pub detail: String,
    pub rule: RuleInfo,
}

/// Why a record did or did not decide an answer. Records are shown in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RuleOutcome {
    Decides,
    Matches,
    Uncertain,
    Expired,
    OtherAction,
    Unverified,
    Excepted,
    Faulty,
    Ignored,
    OtherHold,
}

/// A considered record, with what is needed to suppose the record deleted.
pub struct JudgedRule {
    pub shown: ConsideredRule,
    pub path: RepoPath,
    pub effect: RuleEffect,
}

/// Judges records against one question and its answer.
pub struct RuleJudge<'a, 'view> {
    pub snapshot: &'a HoldSnapshot,
    /// The hold's groups, with the subject's membership of each.
    pub graph: &'a GroupGraph<'view>,
    pub question: &'a Question,
    pub answer: &'a Answer,
}

/// How well a rule's member and patterns fit the subject.
struct SubjectFit {
    matches: Truth,
    /// The rule names the subject's DID.
    is_named: bool,
    /// An exception in a pattern leaves the subject out.
    is_excepted: bool,
}

impl RuleJudge<'_, '_> {
    /// Judges a record, unless the record does not come near the subject.
    pub fn consider(&self, record: &StoredRecord) -> Option<JudgedRule> {
        let rule = record.rule();
        let info = RuleInfo::new(record, &rule, self.snapshot.moment.time);

        let (outcome, detail) = if self.answer.rule.as_ref() == Some(&info.uri) {
            let mut detail = format!("it gives the answer `{}`", self.answer.reason);
            if let Some(fault) = first_fault(&rule) {
                detail += &format!(", and is faulty: {fault}");
            }
            (RuleOutcome::Decides, detail)
        } else {
            let fit = self.fit(self.question.subject.as_ref()?, record, &rule)?;
            self.why_not_deciding(record, &rule, &fit)?
        };

        let shown = ConsideredRule { outcome, detail, rule: info };
        Some(JudgedRule { shown, path: rule.path, effect: rule.effect })
    }

    /// How a rule fits the subject, unless it fits not even the subject's unverified claims.
    fn fit(&self, subject: &Did, record: &StoredRecord, rule: &Rule) -> Option<SubjectFit> {
        let membership_of = |reference: &_| self.graph.membership(reference);
        let claims = AccountClaims {
            memberships: Some(&membership_of),
            ..AccountClaims::of(
                self.snapshot.view.identities.get(subject),
                self.snapshot.moment.time,
            )
        };

        let is_named = rule.member.as_ref() == Some(subject);
        let by_pattern = Truth::any(rule.patterns.iter().map(|pattern| {
            if rule.effect == RuleEffect::Bar {
                pattern.bars(&claims)
            } else {
                pattern.admits(&claims)
            }
        }));
        let matches = by_pattern.max(is_named.into());
        let touch =
            rule.patterns.iter().map(|pattern| pattern.touches(&claims)).max().unwrap_or_default();

        let is_named_by_handle = || {
            let member = RawRecordFields::read(&record.bytes).text("member");
            member.zip(claims.handle.value).is_some_and(|(member, handle)| {
                trim_pasted(&member).eq_ignore_ascii_case(handle.as_str())
            })
        };
        if matches == Truth::No && !touch.is_claimed && !is_named_by_handle() {
            return None;
        }
        Some(SubjectFit { matches, is_named, is_excepted: touch.is_excepted })
    }

    /// The outcome, and its words, for a record that comes near the subject but did not decide.
    fn why_not_deciding(
        &self,
        record: &StoredRecord,
        rule: &Rule,
        fit: &SubjectFit,
    ) -> Option<(RuleOutcome, String)> {
        let Question { hold, action, .. } = self.question;
        let time = self.snapshot.moment.time;
        let owner = self.snapshot.view.identities.get(&hold.repo);
        let owner_handle = owner.and_then(|identity| identity.verified_handle(time));

        Some(match (&rule.place, rule.effect) {
            (HoldCoverage::Foreign(named), _) if **named == *hold => {
                (RuleOutcome::Ignored, first_fault(rule)?)
            }
            _ if record.repo != hold.repo => return None,
            (place, _) if place.hold_name().is_some_and(|name| *name != hold.name) => {
                if !fit.is_named {
                    return None;
                }
                (RuleOutcome::OtherHold, "it names the subject, for another hold".into())
            }
            (HoldCoverage::Foreign(_), _) | (_, RuleEffect::Void) => {
                (RuleOutcome::Faulty, first_fault(rule)?)
            }
            (HoldCoverage::ByHandle(handle, _), _) if owner_handle != Some(handle) => (
                RuleOutcome::Ignored,
                format!("it names the hold by {handle}, which is not the repo's verified handle"),
            ),
            _ if fit.matches == Truth::No && fit.is_excepted => {
                (RuleOutcome::Excepted, "an exception leaves the subject out".into())
            }
            _ if fit.matches == Truth::No => {
                (RuleOutcome::Unverified, "the subject's claim matches, but is not verified".into())
            }
            _ if rule.is_expired(time) => {
                (RuleOutcome::Expired, format!("it expired at {}", rule.expires?))
            }
            (_, RuleEffect::Grant(actions)) if !actions.contains(*action) => {
                (RuleOutcome::OtherAction, format!("it does not give {action}"))
            }
            _ if fit.matches == Truth::Unknown => (
                RuleOutcome::Uncertain,
                first_fault(rule)
                    .unwrap_or("the subject's identity or a membership is unknown".into()),
            ),
            _ => {
                (RuleOutcome::Matches, "it matches, but another line or record comes first".into())
            }
        })
    }
}

/// The cause and the fix of a rule's first fault.
fn first_fault(rule: &Rule) -> Option<String> {
    let FaultAdvice { cause, fix } = rule.faults.first()?.cause_and_fix();
    Some(format!("{cause}; {fix}"))
}
