//! Deciding the calls that muster itself carries out, which a delegate may make on an account's behalf.

use std::sync::Arc;

use tokio::time::Instant;

use super::{Answer, Query, Result};
use crate::{
    acl::{
        Action, HoldId, Question, Reason, bar_naming, call::CallInfo, fact::DelegationLink,
        is_bare_key, record_uri,
    },
    proto::{Did, Timestamp},
    store::StoredRecord,
};

/// A decision about a call that muster itself carries out, before the trail has it. The trail
/// should also say how that call ended.
#[must_use = "give it to `record_call`"]
pub struct CallDecision {
    pub answer: Answer,
    question: Question,
    chain: Vec<DelegationLink>,
    time: Timestamp,
}

impl CallDecision {
    pub fn action(&self) -> Action {
        self.question.action
    }
}

impl Query {
    /// Decides a call, which may be made through a chain of delegations.
    pub async fn decide_call(
        &self,
        question: Question,
        chain: &[DelegationLink],
    ) -> Result<CallDecision> {
        let began = Instant::now();
        let answer = self.recheck_through(&question, chain).await.inspect_err(|_| {
            metrics::counter!("muster_checks_failed_total").increment(1);
        })?;

        self.check_durations.record(began.elapsed());
        Ok(CallDecision { answer, question, chain: chain.into(), time: self.clock.now() })
    }

    /// Adds a call's decision to the trail. If `call` has a refusal, the entry is a denial.
    pub fn record_call(&self, decision: CallDecision, mut call: CallInfo) {
        let CallDecision { answer, question, chain, time } = decision;

        // Equal calls share an entry. An outsider who could vary each call without limit could fill
        // the trail, and so push its older entries out.
        let is_granted = answer.allowed && answer.reason != Reason::Public;
        if !is_granted && !self.outsider_details.take(question.subject.clone()) {
            call.drop_callers_choices();
        }
        self.record_decision(&question, &answer, &chain, Arc::new(call), time);
    }

    /// The subject's own answer, unless that answer allows and a delegate is or may be barred.
    pub async fn recheck_through(
        &self,
        question: &Question,
        chain: &[DelegationLink],
    ) -> Result<Answer> {
        let answer = self.recheck(question).await?;
        let is_granted = answer.allowed && answer.reason != Reason::Public;
        if !is_granted {
            return Ok(answer);
        }

        for DelegationLink { to: delegate, .. } in chain {
            if is_bare_key(delegate) {
                if let Some(bar) = self.uri_of_bar_on_key(&question.hold, delegate)? {
                    return Ok(Answer {
                        allowed: false,
                        reason: Reason::Barred,
                        rule: Some(bar),
                        via: Vec::new(),
                        ..answer
                    });
                }
            } else {
                let delegate_answer = self.answer_if_open(&question.hold, delegate).await?;
                if !delegate_answer.allowed {
                    return Ok(Answer { handle: answer.handle, ..delegate_answer });
                }
            }
        }
        Ok(answer)
    }

    /// Reads the records that name a key from disk, and gives the URI of a bar among them.
    fn uri_of_bar_on_key(&self, hold: &HoldId, key: &Did) -> Result<Option<String>> {
        let present = self.store.at(self.store.view().seq);
        let now = self.clock.now();

        let records = present.records_naming(key, &hold.repo)?;
        let bar = bar_naming(records.iter().map(StoredRecord::rule), hold, key, now);
        Ok(bar.map(|bar| record_uri(&hold.repo, &bar.path)))
    }
}
