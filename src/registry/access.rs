//! Whether a caller has one permission, and what the caller is told if not.

use super::{
    Registry, RegistryError, RegistryPermission, RepositoryAction, Result,
    names::{RepositoryGuard, RepositoryName},
};
use crate::{
    acl::{
        Action, HoldId, Question, Reason,
        call::{CallInfo, CallRefusal, EntryPoint},
    },
    activity::log_refused_write,
    hold::AuthenticatedCaller,
    proto::{Did, Handle},
    query::CallDecision,
};

/// One request to the registry, as far as deciding and recording it needs.
pub(super) struct RegistryCall<'a> {
    pub caller: Option<&'a AuthenticatedCaller>,
    /// What the trail calls the request: its HTTP method, or the action that a token is asked for.
    pub method: &'static str,
    pub digest: Option<String>,
}

/// Whether a caller has a permission.
pub(super) enum AccessVerdict {
    Allowed,
    /// With the cause in plain words, which is safe to show to the caller.
    Denied(String),
}

/// The words for a decision's reason, followed by the reason's own name.
fn explain(reason: Reason, action: Action) -> String {
    let words = match reason {
        Reason::Barred => "this account is barred from the hold".into(),
        Reason::Expired => "this account's access has expired; ask the hold's owner".into(),
        Reason::AccountInactive => "this account is deactivated or taken down".into(),
        Reason::Uncertain => "a fact that the rules need is unknown just now; try again".into(),
        Reason::UnknownHold => "muster does not know the hold that guards that name; the registry's operator should check --registry".into(),
        Reason::Stale | Reason::HoldInactive | Reason::OverLimit => {
            "the hold's rules cannot be used just now; tell the registry's operator".into()
        }
        _ => format!("no rule gives this account {action} access; ask the hold's owner"),
    };
    format!("{words} ({reason})")
}

fn explain_refusal(refusal: CallRefusal) -> &'static str {
    match refusal {
        CallRefusal::ReadOnlyKey => "this API key is read-only",
        CallRefusal::OtherHandle => {
            "under a handle, only the account whose verified handle that is may push"
        }
        CallRefusal::HandleBound => {
            "those images belong to an account that had this handle before; the hold's owner can free the name with `muster registry release`"
        }
    }
}

impl Registry {
    /// Decides afresh whether the caller has `permission`. The first push under `{handle}/*` also
    /// binds that handle.
    pub(super) async fn authorize(
        &self,
        call: &RegistryCall<'_>,
        permission: &RegistryPermission,
    ) -> Result<AccessVerdict> {
        match permission {
            RegistryPermission::Repository { name, action } => {
                self.authorize_repository(call, name, *action).await
            }
            RegistryPermission::Catalog => self.authorize_catalog(call).await,
        }
    }

    async fn authorize_repository(
        &self,
        call: &RegistryCall<'_>,
        name: &RepositoryName,
        action: RepositoryAction,
    ) -> Result<AccessVerdict> {
        let Some(RepositoryGuard { hold, handle }) = self.routes.guard_of(name) else {
            if action != RepositoryAction::Pull {
                log_refused_write(format_args!("no --registry flag covers {name}"));
            }
            let cause = "no hold guards that name; check it with the registry's operator";
            return Ok(AccessVerdict::Denied(cause.into()));
        };

        let decision = match action {
            RepositoryAction::Pull => self.ask_hold(call, hold, Action::Read).await?,
            RepositoryAction::Push => self.ask_hold(call, hold, Action::Write).await?,
            RepositoryAction::Delete => {
                self.ask_about_deleting(call, hold, handle.as_ref()).await?
            }
        };

        let mut refusal = call.caller.and_then(|caller| caller.refusal_of(decision.action()));
        if let (Some(caller), Some(handle), None) = (call.caller, &handle, refusal)
            && action == RepositoryAction::Push
            && decision.answer.allowed
        {
            refusal = self.claim_handle(&caller.did, handle).await?;
        }
        Ok(self.conclude(call, decision, Some(name), refusal))
    }

    /// Binds a handle to the writer whose handle it is, or says why the writer may not push there.
    async fn claim_handle(&self, writer: &Did, handle: &Handle) -> Result<Option<CallRefusal>> {
        if !self.query.has_verified_handle(writer, handle).await? {
            return Ok(Some(CallRefusal::OtherHandle));
        }
        if !self.bindings.claim(handle, writer).await? {
            return Ok(Some(CallRefusal::HandleBound));
        }
        Ok(None)
    }

    /// An admin may delete any image. A writer may delete the images of a handle that is bound to
    /// the writer, even after changing handle.
    async fn ask_about_deleting(
        &self,
        call: &RegistryCall<'_>,
        hold: &HoldId,
        handle: Option<&Handle>,
    ) -> Result<CallDecision> {
        if let (Some(caller), Some(handle)) = (call.caller, handle)
            && self.bindings.account_of(handle)?.as_ref() == Some(&caller.did)
        {
            let as_writer = self.ask_hold(call, hold, Action::Write).await?;
            if as_writer.answer.allowed {
                return Ok(as_writer);
            }
        }
        self.ask_hold(call, hold, Action::Admin).await
    }

    /// The registry lists every repository with no filter, so the caller must be an admin of all.
    async fn authorize_catalog(&self, call: &RegistryCall<'_>) -> Result<AccessVerdict> {
        let refusal = call.caller.and_then(|caller| caller.refusal_of(Action::Admin));
        let denied = || AccessVerdict::Denied("only an admin of every hold here may".into());

        let mut verdict = denied();
        for hold in self.routes.holds() {
            let decision = self.ask_hold(call, &hold, Action::Admin).await?;
            verdict = self.conclude(call, decision, None, refusal);
            if let AccessVerdict::Denied(_) = verdict {
                return Ok(if refusal.is_some() { verdict } else { denied() });
            }
        }
        Ok(verdict)
    }

    async fn ask_hold(
        &self,
        call: &RegistryCall<'_>,
        hold: &HoldId,
        action: Action,
    ) -> Result<CallDecision> {
        let subject = call.caller.map(|caller| caller.did.clone());
        Ok(self.query.decide_call(Question { hold: hold.clone(), subject, action }, &[]).await?)
    }

    /// Records how a request ends, and gives its verdict.
    fn conclude(
        &self,
        call: &RegistryCall<'_>,
        decision: CallDecision,
        repository: Option<&RepositoryName>,
        refusal: Option<CallRefusal>,
    ) -> AccessVerdict {
        let verdict = match refusal {
            Some(refusal) => AccessVerdict::Denied(explain_refusal(refusal).into()),
            None if decision.answer.allowed => AccessVerdict::Allowed,
            None => {
                AccessVerdict::Denied(explain(decision.answer.public_reason(), decision.action()))
            }
        };

        let credential = call.caller.map(|caller| caller.credential.clone());
        let recorded = CallInfo {
            digest: call.digest.clone(),
            repository: repository.map(RepositoryName::to_string),
            refusal,
            ..CallInfo::new(EntryPoint::Registry, call.method, credential)
        };
        self.query.record_call(decision, recorded);
        verdict
    }

    /// The error for a denied permission. An anonymous caller is asked to sign in.
    pub(super) fn denial(
        &self,
        caller: Option<&AuthenticatedCaller>,
        permission: &RegistryPermission,
        cause: &str,
    ) -> RegistryError {
        let deed = match permission {
            RegistryPermission::Catalog => "list all repositories".into(),
            RegistryPermission::Repository { name, action } => match action {
                RepositoryAction::Pull => format!("pull {name}"),
                RepositoryAction::Push => format!("push to {name}"),
                RepositoryAction::Delete => format!("delete from {name}"),
            },
        };

        match caller {
            Some(caller) => {
                RegistryError::Denied(format!("{} may not {deed}: {cause}", caller.did))
            }
            None => self.ask_to_sign_in(&deed),
        }
    }

    pub(super) fn ask_to_sign_in(&self, deed: &str) -> RegistryError {
        RegistryError::Unauthenticated(format!(
            "sign in to {deed}: run `muster login` and `muster registry setup`, or give `docker login` a key from `muster my-key create NAME --hold-url {}`",
            self.hold.settings.url
        ))
    }
}
