//! Deciding what a hold's caller may do, and recording each decision with what it was for.

use std::borrow::Cow;

use super::{AuthenticatedCaller, AuthorizedWriter, Hold, HoldError, Result, error::token_refused};
use crate::{
    acl::{
        Action, Question, Reason,
        call::{CallInfo, EntryPoint},
    },
    atcr::Digest,
    proto::Did,
    query::CallDecision,
};

/// What the trail of decisions says of a request to the hold, besides who made it.
pub struct HoldRequest {
    method: Cow<'static, str>,
    pub digest: Option<Digest>,
    /// The size of the blob, once an upload is complete.
    pub size: Option<u64>,
}

impl HoldRequest {
    pub fn of(method: impl Into<Cow<'static, str>>) -> Self {
        Self { method: method.into(), digest: None, size: None }
    }
}

impl Hold {
    /// Decides afresh whether the caller may do `action`. An anonymous caller who is denied is
    /// asked for a credential.
    pub async fn authorize(
        &self,
        caller: Option<&AuthenticatedCaller>,
        action: Action,
        request: HoldRequest,
    ) -> Result<()> {
        self.conclude(caller, self.decide(caller, action).await?, request)
    }

    /// Authorizes a write, and gives the proof that each step of an upload asks for.
    pub async fn authorize_writer(
        &self,
        caller: Option<AuthenticatedCaller>,
        request: HoldRequest,
    ) -> Result<AuthorizedWriter> {
        self.authorize(caller.as_ref(), Action::Write, request).await?;
        let caller = caller.ok_or_else(|| token_refused("there is none"))?;
        Ok(AuthorizedWriter { caller })
    }

    /// The first half of [`Self::authorize`]. Only [`Self::conclude`] says whether the call may go on.
    pub(super) async fn decide(
        &self,
        caller: Option<&AuthenticatedCaller>,
        action: Action,
    ) -> Result<CallDecision> {
        let question = self.question_for_caller(caller, action)?;
        let delegations = caller.map_or(&[][..], AuthenticatedCaller::delegations);
        Ok(self.query.decide_call(question, delegations).await?)
    }

    /// Records a decision, and fails unless both the rules and the credential allow the call.
    pub(super) fn conclude(
        &self,
        caller: Option<&AuthenticatedCaller>,
        decision: CallDecision,
        HoldRequest { method, digest, size }: HoldRequest,
    ) -> Result<()> {
        let action = decision.action();
        let refusal = caller.and_then(|caller| caller.refusal_of(action));
        let outcome = match caller {
            _ if refusal.is_some() => Err(HoldError::ReadOnlyKey),
            _ if decision.answer.allowed => Ok(()),
            Some(_) => Err(HoldError::Denied(decision.answer.public_reason(), action)),
            None => Err(HoldError::anonymous()),
        };

        let credential = caller.map(|caller| caller.credential.clone());
        let call = CallInfo {
            digest: digest.as_ref().map(Digest::to_string),
            size,
            refusal,
            ..CallInfo::new(EntryPoint::Hold, method, credential)
        };
        self.query.record_call(decision, call);
        outcome
    }

    /// Decides again for a call that [`Self::authorize`] has allowed and recorded.
    pub(super) async fn reauthorize(
        &self,
        caller: &AuthenticatedCaller,
        action: Action,
    ) -> Result<()> {
        let question = self.question_for_caller(Some(caller), action)?;
        let answer = self.query.recheck_through(&question, caller.delegations()).await?;
        if !answer.allowed {
            return Err(HoldError::Denied(answer.public_reason(), action));
        }
        Ok(())
    }

    /// The question to decide for a caller. Refuses a delegation that is for another action, or
    /// that has been revoked since the caller was authenticated.
    fn question_for_caller(
        &self,
        caller: Option<&AuthenticatedCaller>,
        action: Action,
    ) -> Result<Question> {
        if let Some(invocations) = caller.and_then(|caller| caller.invocations.as_ref()) {
            invocations.require_action(action)?;
            self.require_unrevoked(&invocations.revocable_links)?;
        }
        Ok(self.question(caller.map(|caller| &caller.did), action))
    }

    /// The question of whether `subject` may do `action` at this hold.
    pub(super) fn question(&self, subject: Option<&Did>, action: Action) -> Question {
        Question { hold: self.settings.acl.clone(), subject: subject.cloned(), action }
    }

    pub(super) async fn is_owner(&self, account: &Did) -> Result<bool> {
        let answer = self.query.recheck(&self.question(Some(account), Action::Admin)).await?;
        Ok(answer.reason == Reason::Owner)
    }

    /// Each key and each delegation is in the log for good, so no account may ask for them without end.
    pub(super) fn require_turn_to_log(&self, account: &Did) -> Result<()> {
        if self.logged_acts.take(account.clone()) {
            return Ok(());
        }
        let problem = "you are asking for keys or delegations too often; wait a second";
        Err(HoldError::TooMany(problem.into()))
    }
}
