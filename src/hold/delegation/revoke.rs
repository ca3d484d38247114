//! `revokeDelegation`. A revocation counts only in chains where its maker comes before its target,
//! so it needs no proof of that. Who may add one to the log is limited all the same.

use super::{Authority, revocable};
use crate::{
    acl::{
        Action, Question, Reason,
        fact::{Fact, TokenCid},
    },
    hold::{Hold, HoldError, Result, callers::refused},
    proto::{Cid, Did, data::Ipld},
    store::{Draft, Origin, Write},
    ucan::{Budget, Container, REVOKE, require_linked},
};

fn link(value: &Ipld) -> Option<Cid> {
    value.clone().try_into().ok()
}

impl Hold {
    /// For the chains that come from this account; or, for an owner, in every chain.
    /// Gives the DID that the revocation is in the name of.
    pub async fn revoke_as(&self, account: Did, delegation: TokenCid) -> Result<Did> {
        self.authority()?;
        let question = Question {
            hold: self.settings.acl.clone(),
            subject: Some(account.clone()),
            action: Action::Write,
        };
        let (mut is_crew, mut reason) = (false, Reason::NoGrant);
        for action in [Action::Read, Action::Admin, Action::Write] {
            reason =
                self.query.recheck(&Question { action, ..question.clone() }).await?.public_reason();
            is_crew |= reason.allows() && reason != Reason::Public;
        }
        // Whoever is turned away here has no chain that works just now.
        if !is_crew {
            return Err(HoldError::Denied(reason, Action::Write));
        }
        let by = if reason == Reason::Owner { &self.settings.did } else { &account };
        let is_affordable = |it: &Authority| it.revoking.take((account.clone(), 0));
        self.log_revocation(delegation, by.clone(), account.clone(), is_affordable).await
    }

    /// By an invocation of `/ucan/revoke`, whose subject is the revoker.
    pub async fn revoke_by(&self, credential: &str, delegation: TokenCid) -> Result<Did> {
        let (container, now) = (Container::parse(credential.as_bytes())?, self.clock.now());
        let [invocation] = &container.invocations[..] else {
            return Err(refused("send one invocation"));
        };
        let (revoker, invoker, args) =
            (&invocation.subject, &invocation.envelope.issuer, &invocation.args);
        self.require_for_us(invocation)?;
        let path = match (args.get("revoke").and_then(link), args.get("path")) {
            (Some(target), Some(Ipld::List(path)))
                if target == delegation.0 && invocation.command.as_str() == REVOKE =>
            {
                path.iter().map(link).collect::<Option<Vec<_>>>()
            }
            _ => None,
        };
        let path = path.ok_or_else(|| {
            HoldError::NotDelegated(format!("invoke {REVOKE}, with that CID as `revoke`, and as `path` a chain from the hold to the revoker"))
        })?;
        let (mut path, proofs) = (container.chain(&path)?, container.chain(&invocation.proofs)?);
        // What follows the revoker shows nothing, and may have expired.
        let place = path.iter().position(|link| link.audience == *revoker);
        path.truncate(place.map_or(0, |place| place + 1));
        if path.is_empty()
            || path.iter().any(|link| link.envelope.cids().any(|cid| cid == delegation.0))
        {
            return Err(HoldError::NotDelegated(format!(
                "{revoker} can revoke only what it, or someone after it, has delegated"
            )));
        }
        let origin = self.origin_of(&path)?;
        require_linked(&path, &self.settings.did, now)?;
        invocation.require_allowed(invoker, &proofs, now, &mut Budget::default())?;
        let links = path.iter().skip(1).chain(&proofs).map(|link| &link.envelope);
        self.require_signed(links.chain([&invocation.envelope]).collect()).await?;
        self.store.catch_up().await?;
        self.require_unrevoked(
            &[revocable(&path, Some(&origin)), revocable(&proofs, None)].concat(),
        )?;
        // A stolen key must not use up the allowance of those who could revoke it.
        let is_affordable = |it: &Authority| {
            it.revoking.take((path[0].audience.clone(), path.len()))
                && it.revoking_by_keys.take(origin)
        };
        self.log_revocation(delegation, revoker.clone(), invoker.clone(), is_affordable).await
    }

    async fn log_revocation(
        &self,
        delegation: TokenCid,
        by: Did,
        actor: Did,
        is_affordable: impl FnOnce(&Authority) -> bool,
    ) -> Result<Did> {
        let store = &self.store;
        let present = store.at(store.view().seq);
        if present.is_revoked(delegation, &by)? {
            return Ok(by);
        }
        if !is_affordable(self.authority()?) {
            return Err(HoldError::TooMany(
                "you are revoking too often; wait 10 s, or revoke an earlier link".into(),
            ));
        }
        let (mut write, fact) = (Write::default(), Fact::Revocation { delegation, by: by.clone() });
        write.facts.push(Draft { actor: Some(actor), ..Draft::new(Origin::Muster, fact, None) });
        store.commit(write).await?;
        Ok(by)
    }
}
