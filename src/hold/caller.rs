//! The account behind a request, once its credential has been checked.

use std::sync::Arc;

use super::{Result, error::token_refused, invocations::VerifiedInvocations};
use crate::{acl::fact::DelegationLink, atcr::calls::HoldCall, proto::Did};

/// The account that a verified credential speaks for.
#[derive(Clone)]
pub struct AuthenticatedCaller {
    pub did: Did,
    /// The credential is an API key that may only read.
    pub is_read_only: bool,
    /// Present if a delegate calls on the account's behalf.
    pub(super) invocations: Option<Arc<VerifiedInvocations>>,
}

impl From<Did> for AuthenticatedCaller {
    fn from(did: Did) -> Self {
        Self { did, is_read_only: false, invocations: None }
    }
}

impl AuthenticatedCaller {
    /// Gives the account, and refuses a delegate. It is for methods that no delegation covers.
    pub fn require_undelegated(self) -> Result<Did> {
        if self.invocations.is_some() {
            return Err(token_refused("this method takes no invocation; send a service token"));
        }
        Ok(self.did)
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
