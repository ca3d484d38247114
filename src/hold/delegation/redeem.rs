//! Authenticating a delegate, by the invocations that come with a request.

use data_encoding::HEXLOWER;
use futures_util::future::try_join_all;

use super::MAX_INVOCATION_LIFE;
use crate::{
    acl::{
        call::CredentialKind,
        fact::{DelegationLink, TokenCid},
    },
    hold::{
        AuthenticatedCaller, Hold, HoldError, Result,
        error::token_refused,
        invocations::{RevocableLink, VerifiedInvocations},
    },
    proto::{Did, Timestamp},
    ucan::{PolicyBudget, UcanContainer, UcanEnvelope, UcanError},
};

/// A request may use one chain for each command that a write can need.
const MAX_CHAINS: usize = 4;

/// Invocations whose chains permit them, before their signatures and revocations are checked.
struct PendingInvocations<'a> {
    origin: Did,
    invocations: VerifiedInvocations,
    /// Every link after a root, and every invocation, in the order in which to verify them.
    unverified: Vec<&'a UcanEnvelope>,
}

impl Hold {
    /// Verifies and spends the invocations in a container, for a call of `method`.
    pub(in crate::hold) async fn redeem_invocations(
        &self,
        credential: &str,
        method: &str,
    ) -> Result<AuthenticatedCaller> {
        let container = UcanContainer::parse(credential.as_bytes())?;
        let now = self.clock.now();
        let PendingInvocations { origin, invocations, unverified } =
            self.check_chains(&container, method, now)?;

        self.require_signed(unverified).await?;
        self.require_unrevoked(&invocations.revocable_links)?;

        self.require_room_to_spend(Some(&origin)).await?;
        let spending = container.invocations.iter().map(|invocation| {
            let id = HEXLOWER.encode(&invocation.envelope.content_hash());
            self.auth.spent_tokens.spend(id, invocation.expires.unwrap_or(now))
        });
        try_join_all(spending).await?;

        // Spending passes through a cluster's leader, so the view now has every revocation so far.
        self.require_unrevoked(&invocations.revocable_links)?;

        let last_link = invocations.delegations.last().map(|link| link.cid.to_string());
        let caller =
            AuthenticatedCaller::new(origin, CredentialKind::Delegation, last_link.as_deref());
        Ok(AuthenticatedCaller { invocations: Some(invocations.into()), ..caller })
    }

    /// Makes the checks that need no look-up: each invocation is for this hold and `method`, its
    /// chain permits it, and all chains come from one account.
    fn check_chains<'a>(
        &self,
        container: &'a UcanContainer,
        method: &str,
        now: Timestamp,
    ) -> Result<PendingInvocations<'a>> {
        let mut invocations = VerifiedInvocations {
            tokens: container.invocations.clone(),
            delegations: Vec::new(),
            revocable_links: Vec::new(),
        };
        let mut origins = Vec::new();
        let mut unverified = Vec::new();
        let mut seen_chains = Vec::new();
        let mut budget = PolicyBudget::default();

        for invocation in &container.invocations {
            self.require_addressed_to_hold(invocation)?;

            let chain = container.chain(&invocation.proofs)?;
            if !seen_chains.contains(&&invocation.proofs) {
                seen_chains.push(&invocation.proofs);
                origins.push(self.verified_origin(&chain)?);
                unverified.extend(chain.iter().skip(1).map(|link| &link.envelope));
                invocations.revocable_links.extend(RevocableLink::all_in(&chain, origins.last()));
                invocations.delegations.extend(chain.iter().map(|link| DelegationLink {
                    cid: TokenCid(link.envelope.cid),
                    to: link.audience.clone(),
                }));
            }
            if seen_chains.len() > MAX_CHAINS {
                return Err(UcanError::TooLarge("a request may use 4 chains").into());
            }

            invocation.require_allowed(&invocation.envelope.issuer, &chain, now, &mut budget)?;
            if invocation.expires.is_none_or(|end| end > now + MAX_INVOCATION_LIFE) {
                return Err(token_refused("an invocation must expire within 10 minutes"));
            }
            if invocation.args.get("method") != Some(&method.into()) {
                return Err(HoldError::NotDelegated(format!(
                    "the invocation's `method` is not {method}"
                )));
            }
            unverified.push(&invocation.envelope);
        }

        origins.dedup();
        let Ok([origin]) = <[Did; 1]>::try_from(origins) else {
            return Err(token_refused(
                "send one or more invocations, whose chains all come from one account",
            ));
        };
        Ok(PendingInvocations { origin, invocations, unverified })
    }
}
