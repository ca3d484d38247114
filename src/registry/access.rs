//! Whether a caller has one permission, and what the caller is told if not.

use super::{
    Registry, RegistryError, RegistryPermission, RepositoryAction, Result,
    names::{RepositoryGuard, RepositoryName},
};
use crate::{
    acl::{Action, HoldId, Question, Reason},
    hold::AuthenticatedCaller,
    proto::Handle,
};

/// Whether a caller has a permission.
pub(super) enum AccessVerdict {
    Allowed,
    /// With the cause in plain words, which the caller may be told.
    Denied(String),
}

/// The words for a decision's reason, followed by the reason's own name.
fn explain(reason: Reason, action: Action) -> String {
    let words = match reason {
        Reason::Barred => "this account is barred from the hold".into(),
        Reason::Expired => "this account's access has expired; ask the hold's owner".into(),
        Reason::AccountInactive => "this account is deactivated or taken down".into(),
        Reason::Uncertain => "a fact that the rules need is unknown just now; try again".into(),
        Reason::Stale | Reason::UnknownHold | Reason::HoldInactive | Reason::OverLimit => {
            "the hold's rules cannot be used just now; tell the registry's operator".into()
        }
        _ => format!("no rule gives this account {action} access; ask the hold's owner"),
    };
    format!("{words} ({reason})")
}

impl Registry {
    /// Decides afresh whether the caller has `permission`. The first push under `{handle}/*` also
    /// binds that handle.
    pub(super) async fn authorize(
        &self,
        caller: Option<&AuthenticatedCaller>,
        permission: &RegistryPermission,
    ) -> Result<AccessVerdict> {
        let is_pull = matches!(
            permission,
            RegistryPermission::Repository { action: RepositoryAction::Pull, .. }
        );
        if !is_pull && caller.is_some_and(|caller| caller.is_read_only) {
            return Ok(AccessVerdict::Denied("this API key is read-only".into()));
        }

        match permission {
            RegistryPermission::Repository { name, action } => {
                self.authorize_repository(caller, name, *action).await
            }
            RegistryPermission::Catalog => self.authorize_catalog(caller).await,
        }
    }

    async fn authorize_repository(
        &self,
        caller: Option<&AuthenticatedCaller>,
        name: &RepositoryName,
        action: RepositoryAction,
    ) -> Result<AccessVerdict> {
        let Some(RepositoryGuard { hold, handle }) = self.routes.guard_of(name) else {
            let cause = "no hold guards that name; check it with the registry's operator";
            return Ok(AccessVerdict::Denied(cause.into()));
        };

        match action {
            RepositoryAction::Pull => self.ask_hold(caller, hold, Action::Read).await,
            RepositoryAction::Push => self.authorize_push(caller, hold, handle).await,
            RepositoryAction::Delete => self.authorize_delete(caller, hold, handle).await,
        }
    }

    async fn authorize_push(
        &self,
        caller: Option<&AuthenticatedCaller>,
        hold: &HoldId,
        handle: Option<Handle>,
    ) -> Result<AccessVerdict> {
        let verdict = self.ask_hold(caller, hold, Action::Write).await?;
        let (AccessVerdict::Allowed, Some(caller), Some(handle)) = (&verdict, caller, handle)
        else {
            return Ok(verdict);
        };

        if !self.query.has_verified_handle(&caller.did, &handle).await? {
            return Ok(AccessVerdict::Denied(format!(
                "only the account whose verified handle is {handle} may push there"
            )));
        }
        if !self.bindings.claim(&handle, &caller.did).await? {
            return Ok(AccessVerdict::Denied(format!(
                "the images under {handle} belong to an account that had this handle before; the hold's owner can free the name with `muster registry release`"
            )));
        }
        Ok(AccessVerdict::Allowed)
    }

    /// An admin may delete any image. A writer may delete the images of a handle that is bound to
    /// the writer, even after changing handle.
    async fn authorize_delete(
        &self,
        caller: Option<&AuthenticatedCaller>,
        hold: &HoldId,
        handle: Option<Handle>,
    ) -> Result<AccessVerdict> {
        if let (Some(account), Some(handle)) = (caller, handle)
            && self.bindings.account_of(&handle)?.as_ref() == Some(&account.did)
            && let AccessVerdict::Allowed = self.ask_hold(caller, hold, Action::Write).await?
        {
            return Ok(AccessVerdict::Allowed);
        }
        self.ask_hold(caller, hold, Action::Admin).await
    }

    /// The registry lists every repository with no filter, so the caller must be an admin of all.
    async fn authorize_catalog(
        &self,
        caller: Option<&AuthenticatedCaller>,
    ) -> Result<AccessVerdict> {
        let denied = || AccessVerdict::Denied("only an admin of every hold here may".into());

        let mut verdict = denied();
        for hold in self.routes.holds() {
            verdict = self.ask_hold(caller, &hold, Action::Admin).await?;
            if let AccessVerdict::Denied(_) = verdict {
                return Ok(denied());
            }
        }
        Ok(verdict)
    }

    async fn ask_hold(
        &self,
        caller: Option<&AuthenticatedCaller>,
        hold: &HoldId,
        action: Action,
    ) -> Result<AccessVerdict> {
        let subject = caller.map(|caller| caller.did.clone());
        let answer = self.query.check(&Question { hold: hold.clone(), subject, action }).await?;
        if answer.allowed {
            return Ok(AccessVerdict::Allowed);
        }
        Ok(AccessVerdict::Denied(explain(answer.public_reason(), action)))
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
