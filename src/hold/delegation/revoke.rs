//! `revokeDelegation`. A revocation counts only in chains where the revoker comes before the
//! revoked link, so a revoker needs no proof of coming first. Who may add a revocation to the log
//! is limited all the same.

use super::{DelegationAuthority, RevokerPosition};
use crate::{
    acl::{
        Action, Reason,
        fact::{Fact, TokenCid},
    },
    hold::{Hold, HoldError, Result, error::token_refused, invocations::RevocableLink},
    proto::{Cid, Did, data::Ipld},
    store::{DraftEntry, FactOrigin, StoreWrite},
    ucan::{DelegationChain, Invocation, PolicyBudget, REVOKE, UcanContainer, require_linked},
};

impl Hold {
    /// Revokes a delegation in the chains that come from `account`, or in every chain if `account`
    /// is an owner. Gives the DID that the revocation is in the name of.
    pub async fn revoke_as_account(&self, account: Did, delegation: TokenCid) -> Result<Did> {
        self.require_authority()?;

        // `Write` comes last, so that the reason which is left is the reason for writing.
        let mut is_crew = false;
        let mut reason = Reason::NoGrant;
        for action in [Action::Read, Action::Admin, Action::Write] {
            reason =
                self.query.recheck(&self.question(Some(&account), action)).await?.public_reason();
            is_crew |= reason.allows() && reason != Reason::Public;
        }
        // Whoever is turned away here has no chain that works just now.
        if !is_crew {
            return Err(HoldError::Denied(reason, Action::Write));
        }

        let revoker = if reason == Reason::Owner { &self.settings.did } else { &account };
        let take_allowance = |authority: &DelegationAuthority| {
            authority
                .revocations_by_position
                .take(RevokerPosition { did: account.clone(), depth: 0 })
        };
        self.log_revocation(delegation, revoker.clone(), account.clone(), take_allowance).await
    }

    /// Revokes a delegation by an invocation of `/ucan/revoke`, whose subject is the revoker.
    /// Gives the revoker's DID.
    pub async fn revoke_by_invocation(
        &self,
        credential: &str,
        delegation: TokenCid,
    ) -> Result<Did> {
        let container = UcanContainer::parse(credential.as_bytes())?;
        let now = self.clock.now();
        let [invocation] = &container.invocations[..] else {
            return Err(token_refused("send one invocation"));
        };
        let revoker = &invocation.subject;
        let invoker = &invocation.envelope.issuer;
        self.require_addressed_to_hold(invocation)?;

        // `path` leads from the hold to the revoker, and `proofs` from the revoker to the invoker.
        let path_cids = claimed_path(invocation, delegation).ok_or_else(|| {
            HoldError::NotDelegated(format!("invoke {REVOKE}, with that CID as `revoke`, and as `path` a chain from the hold to the revoker"))
        })?;
        let path = container.chain(&path_cids)?;
        let proofs = container.chain(&invocation.proofs)?;
        let path = path_to_revoker(path, revoker, delegation)?;

        let origin = self.verified_origin(&path)?;
        require_linked(&path, &self.settings.did, now)?;
        invocation.require_allowed(invoker, &proofs, now, &mut PolicyBudget::default())?;
        let envelopes = path.iter().skip(1).chain(&proofs).map(|link| &link.envelope);
        self.require_signed(envelopes.chain([&invocation.envelope]).collect()).await?;

        self.store.catch_up().await?;
        let mut links = RevocableLink::all_in(&path, Some(&origin));
        links.extend(RevocableLink::all_in(&proofs, None));
        self.require_unrevoked(&links)?;

        // A stolen key must not use up the allowance of the earlier keys, which could revoke it.
        let take_allowance = |authority: &DelegationAuthority| {
            let position = RevokerPosition { did: path[0].audience.clone(), depth: path.len() };
            authority.revocations_by_position.take(position)
                && authority.revocations_by_origin.take(origin)
        };
        self.log_revocation(delegation, revoker.clone(), invoker.clone(), take_allowance).await
    }

    /// Logs a revocation in the name of `revoker`, which `actor` asked for. A repeat logs nothing,
    /// and takes nothing from the allowance.
    async fn log_revocation(
        &self,
        delegation: TokenCid,
        revoker: Did,
        actor: Did,
        take_allowance: impl FnOnce(&DelegationAuthority) -> bool,
    ) -> Result<Did> {
        let present = self.store.at(self.store.view().seq);
        if present.is_revoked(delegation, &revoker)? {
            return Ok(revoker);
        }
        if !take_allowance(self.require_authority()?) {
            return Err(HoldError::TooMany(
                "you are revoking too often; wait 10 s, or revoke an earlier link".into(),
            ));
        }

        let fact = Fact::Revocation { delegation, by: revoker.clone() };
        let mut write = StoreWrite::default();
        write.facts.push(DraftEntry {
            actor: Some(actor),
            ..DraftEntry::new(FactOrigin::Muster, fact, None)
        });
        self.store.commit(write).await?;
        Ok(revoker)
    }
}

/// The CIDs in an invocation's `path` argument. `None` unless the invocation is a well-formed
/// revocation of `delegation`.
fn claimed_path(invocation: &Invocation, delegation: TokenCid) -> Option<Vec<Cid>> {
    let target = as_cid(invocation.args.get("revoke")?)?;
    if target != delegation.0 || invocation.command.as_str() != REVOKE {
        return None;
    }

    let Ipld::List(path) = invocation.args.get("path")? else { return None };
    path.iter().map(as_cid).collect()
}

fn as_cid(value: &Ipld) -> Option<Cid> {
    value.clone().try_into().ok()
}

/// Cuts `path` after the first link to `revoker`, since later links prove nothing and may have
/// expired. Refuses a path that misses the revoker, or that passes through `delegation` on the way.
fn path_to_revoker<'a>(
    mut path: DelegationChain<'a>,
    revoker: &Did,
    delegation: TokenCid,
) -> Result<DelegationChain<'a>> {
    let position = path.iter().position(|link| link.audience == *revoker);
    path.truncate(position.map_or(0, |position| position + 1));

    let includes_target =
        path.iter().any(|link| link.envelope.cids().any(|cid| cid == delegation.0));
    if path.is_empty() || includes_target {
        return Err(HoldError::NotDelegated(format!(
            "{revoker} can revoke only what it, or someone after it, has delegated"
        )));
    }
    Ok(path)
}
