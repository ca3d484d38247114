//! A key, and the delegations that it holds.

use std::time::Duration;

use super::{
    Budget, Chain, Command, Container, Invocation, Result, Signer, UcanError, chain::MAX_LINKS,
};
use crate::proto::{Did, Timestamp, data::Object};

/// Long enough for a slow network, and for clocks that differ.
const INVOCATION_LIFE: Duration = Duration::from_secs(5 * 60);
/// Delegations that cross can make very many.
const MAX_CHAINS: usize = 1_000;

pub struct Wallet {
    pub key: Signer,
    pub held: Container,
}

impl Container {
    /// Every chain that begins at a root, shortest first.
    pub fn chains(&self) -> Vec<Chain<'_>> {
        let roots =
            self.delegations.iter().filter(|it| it.subject.as_ref() == Some(&it.envelope.issuer));
        let (mut chains, mut done) = (Vec::from_iter(roots.map(|root| vec![root])), 0);
        while let Some(chain) =
            chains.get(done).filter(|it| it.len() < MAX_LINKS && chains.len() < MAX_CHAINS).cloned()
        {
            let next = self.delegations.iter().filter(|next| {
                chain.last().is_some_and(|last| last.audience == next.envelope.issuer)
                    && chain.iter().all(|link| link.envelope.cid != next.envelope.cid)
                    && (next.subject.is_none() || next.subject == chain[0].subject)
            });
            chains.extend(next.map(|next| [&chain[..], &[next]].concat()));
            done += 1;
        }
        chains
    }
}

impl Wallet {
    /// Of the chains that end at our key, the first that passes `test`; or else the nearest miss.
    pub fn chain_for<T>(&self, test: impl Fn(&Chain) -> Result<T>) -> Result<(Chain<'_>, T)> {
        let mut miss = UcanError::NoChain(self.key.did.clone());
        for chain in self.held.chains() {
            if chain.last().is_some_and(|last| last.audience == self.key.did) {
                match test(&chain) {
                    Ok(passed) => return Ok((chain, passed)),
                    Err(_) if matches!(miss, UcanError::MatchError(_)) => {}
                    Err(error) => miss = error,
                }
            }
        }
        Err(miss)
    }

    /// Whom its delegations are about.
    pub fn subject(&self) -> Result<Did> {
        Ok(self.chain_for(|chain| Ok(chain[0].envelope.issuer.clone()))?.1)
    }

    /// A bearer token with an invocation of each of these, and their proofs.
    pub fn invoke(
        &self,
        subject: &Did,
        calls: Vec<(&str, Object)>,
        now: Timestamp,
    ) -> Result<String> {
        let mut container = Container::default();
        for (command, args) in calls {
            let invocation = Invocation {
                subject: subject.clone(),
                audience: None,
                command: command.parse::<Command>().map_err(super::malformed)?,
                args,
                proofs: Vec::new(),
                expires: Some(now + INVOCATION_LIFE),
                not_before: None,
            };
            let allows = |chain: &Chain| {
                invocation.require_allowed(&self.key.did, chain, now, &mut Budget::default())
            };
            let (chain, ()) = self.chain_for(allows)?;
            let proofs = chain.iter().map(|link| link.envelope.cid).collect();
            container.invocations.push(Invocation { proofs, ..invocation }.sign(&self.key)?);
            container.delegations.extend(chain.into_iter().cloned());
        }
        Ok(container.text())
    }
}
