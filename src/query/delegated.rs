//! Deciding for an account on whose behalf someone else calls.

use super::{Answer, Query, Result};
use crate::{
    acl::{HoldId, Question, Reason, bar_naming, fact::DelegationLink, is_bare_key, record_uri},
    proto::Did,
    store::StoredRecord,
};

impl Query {
    /// As [`Self::check`], for a call made through a chain of delegations. The trail gets the chain.
    pub async fn check_through(
        &self,
        question: &Question,
        chain: &[DelegationLink],
    ) -> Result<Answer> {
        if chain.is_empty() {
            return self.check(question).await;
        }

        let answer = self.recheck_through(question, chain).await?;
        self.record_decision(question, &answer, chain, self.clock.now());
        Ok(answer)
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
