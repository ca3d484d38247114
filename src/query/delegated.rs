//! Deciding for an account on whose behalf someone else calls.

use super::{Answer, Query, Result};
use crate::{
    acl::{HoldId, Question, Reason, fact::Delegated, record::Effect, record_uri},
    proto::Did,
    store::StoredRecord,
};

impl Query {
    /// As [`Self::check`], with the chain in the trail.
    pub async fn check_through(&self, question: &Question, chain: &[Delegated]) -> Result<Answer> {
        if chain.is_empty() {
            return self.check(question).await;
        }
        let answer = self.recheck_through(question, chain).await?;
        self.decided(question, &answer, chain, self.clock.now());
        Ok(answer)
    }

    /// The subject's own answer, unless that allows and someone in the chain is or may be barred.
    pub async fn recheck_through(
        &self,
        question: &Question,
        chain: &[Delegated],
    ) -> Result<Answer> {
        let answer = self.recheck(question).await?;
        let is_granted = answer.allowed && answer.reason != Reason::Public;
        for Delegated { to, .. } in chain.iter().filter(|_| is_granted) {
            // A key is no account. It has no handle or host, and `*` does not mean it.
            if to.as_str().starts_with("did:key:") {
                if let rule @ Some(_) = self.bar_naming(&question.hold, to)? {
                    return Ok(Answer {
                        allowed: false,
                        reason: Reason::Barred,
                        rule,
                        via: Vec::new(),
                        ..answer
                    });
                }
            } else if let theirs @ Answer { allowed: false, .. } =
                self.if_open(&question.hold, to).await?
            {
                return Ok(Answer { handle: answer.handle, ..theirs });
            }
        }
        Ok(answer)
    }

    fn bar_naming(&self, hold: &HoldId, did: &Did) -> Result<Option<String>> {
        let (present, now) = (self.store.at(self.store.view().seq), self.clock.now());
        let bar = present.naming(did, &hold.repo)?.iter().map(StoredRecord::rule).find(|rule| {
            rule.effect == Effect::Bar
                && rule.member.as_ref() == Some(did)
                && rule.place.covers(&hold.name)
                && !rule.expired(now)
        });
        Ok(bar.map(|bar| record_uri(&hold.repo, &bar.path)))
    }
}
