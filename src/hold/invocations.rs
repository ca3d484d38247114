//! What a delegate's UCAN invocations permit, once `delegation` has verified them.

use super::{HoldError, Result};
use crate::{
    acl::{Action, fact::DelegationLink},
    atcr::calls::{COMMANDS, HoldCall, HoldCommand},
    proto::{
        Cid, Did,
        data::{Ipld, to_json},
    },
    ucan::{DelegationChain, Invocation, UcanToken},
};

/// The invocations of one request, which have been verified and spent.
pub(super) struct VerifiedInvocations {
    pub tokens: Vec<UcanToken<Invocation>>,
    /// The links of every chain that the invocations use, as the audit trail records them.
    pub delegations: Vec<DelegationLink>,
    /// The same links, kept so that each later decision can look for a new revocation.
    pub revocable_links: Vec<RevocableLink>,
}

impl VerifiedInvocations {
    /// Requires that every invocation's command belongs to `action`.
    pub fn require_action(&self, action: Action) -> Result<()> {
        for invocation in &self.tokens {
            if !COMMANDS.contains(&HoldCommand { name: invocation.command.as_str(), action }) {
                return Err(HoldError::NotDelegated(format!(
                    "{} is not a command of this method",
                    invocation.command
                )));
            }
        }
        Ok(())
    }

    /// Requires that some invocation has the command and the arguments of `call`.
    pub fn require_call(&self, call: &HoldCall) -> Result<()> {
        for invocation in &self.tokens {
            if call.is_described_by(invocation.command.as_str(), &invocation.args) {
                return Ok(());
            }
        }

        let args = to_json(&Ipld::Map(call.args.clone())).to_string();
        Err(HoldError::NotDelegated(format!(
            "this request needs an invocation of {} with `method` and {args:.2000}",
            call.command
        )))
    }
}

/// One delegation in a chain, with the accounts and keys whose revocation of it would count.
pub(super) struct RevocableLink {
    /// Every CID by which a revocation could name the delegation.
    pub cids: Vec<Cid>,
    pub revokers: Vec<Did>,
}

impl RevocableLink {
    /// A link can be revoked by the chain's origin, by its own issuer, and by any earlier issuer.
    pub fn all_in(chain: &DelegationChain, origin: Option<&Did>) -> Vec<Self> {
        let mut revokers = Vec::from_iter(origin.cloned());
        let mut links = Vec::with_capacity(chain.len());
        for link in chain {
            revokers.push(link.envelope.issuer.clone());
            links.push(Self { cids: link.envelope.cids().collect(), revokers: revokers.clone() });
        }
        links
    }
}
