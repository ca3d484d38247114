//! The account behind a request, once its credential has been checked.

use std::sync::Arc;

use super::{Result, error::token_refused, invocations::VerifiedInvocations};
use crate::{
    acl::{
        Action,
        call::{CallRefusal, CredentialInfo, CredentialKind},
        fact::DelegationLink,
    },
    atcr::calls::HoldCall,
    proto::Did,
};

/// The account that a verified credential speaks for.
#[derive(Clone)]
pub struct AuthenticatedCaller {
    pub did: Did,
    pub credential: CredentialInfo,
    /// The credential is an API key that may only read.
    pub is_read_only: bool,
    /// Present if a delegate calls on the account's behalf.
    pub(super) invocations: Option<Arc<VerifiedInvocations>>,
}

impl AuthenticatedCaller {
    /// An account that calls for itself, with no limit but its own access.
    pub fn new(did: Did, kind: CredentialKind, id: Option<&str>) -> Self {
        Self {
            did,
            credential: CredentialInfo::new(kind, id),
            is_read_only: false,
            invocations: None,
        }
    }

    /// Why the credential does not allow `action`, whatever its account may do.
    pub fn refusal_of(&self, action: Action) -> Option<CallRefusal> {
        (self.is_read_only && action != Action::Read).then_some(CallRefusal::ReadOnlyKey)
    }

    /// Gives the account, and refuses a delegate. It is for methods that no delegation covers.
    pub fn require_undelegated(&self) -> Result<Did> {
        if self.invocations.is_some() {
            return Err(token_refused("this method takes no invocation; send a service token"));
        }
        Ok(self.did.clone())
    }

    /// Refuses a delegate who has not invoked exactly this call. Any other caller passes.
    pub fn require_invoked(&self, call: impl FnOnce() -> HoldCall) -> Result<()> {
        match &self.invocations {
            Some(invocations) => invocations.require_call(&call()),
            None => Ok(()),
        }
    }

    /// The delegations that the call came through. There are none if the account itself calls.
    pub(super) fn delegations(&self) -> &[DelegationLink] {
        self.invocations.as_ref().map_or(&[], |invocations| &invocations.delegations)
    }
}

/// A caller who has just been allowed to write.
#[derive(Clone)]
pub struct AuthorizedWriter {
    pub(super) caller: AuthenticatedCaller,
}
