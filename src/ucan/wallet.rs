//! A key, and the delegations that it holds.

use std::time::Duration;

use super::{
    CommandPath, Delegation, DelegationChain, Invocation, PolicyBudget, Result, UcanContainer,
    UcanError, UcanSigner, UcanToken, chain::MAX_LINKS,
};
use crate::proto::{Did, Timestamp, data::IpldMap};

/// How long an invocation is valid: long enough for a slow network, and for clocks that differ.
const INVOCATION_LIFE: Duration = Duration::from_secs(5 * 60);
/// The search for chains stops here, since delegations that cross can make very many chains.
const MAX_CHAINS: usize = 1_000;

/// A key and the delegations that lead to it, which together can make invocations.
pub struct UcanWallet {
    pub key: UcanSigner,
    pub held: UcanContainer,
}

/// A command with its arguments, of which a wallet can make an invocation.
#[derive(Clone)]
pub struct CommandCall {
    pub command: &'static str,
    pub args: IpldMap,
}

impl UcanContainer {
    /// Every chain that begins at a root, shortest first.
    pub fn chains(&self) -> Vec<DelegationChain<'_>> {
        let roots = self.delegations.iter().filter(|token| token.is_root());
        let mut chains = Vec::from_iter(roots.map(|root| vec![root]));

        // The search is breadth first, and the chains that are not yet extended are its queue.
        let mut extended = 0;
        while extended < chains.len() && chains.len() < MAX_CHAINS {
            let chain = chains[extended].clone();
            if chain.len() >= MAX_LINKS {
                break;
            }
            for next in &self.delegations {
                if can_extend(&chain, next) {
                    chains.push([&chain[..], &[next]].concat());
                }
            }
            extended += 1;
        }
        chains
    }
}

/// Whether `next` can be added to the end of `chain`.
fn can_extend(chain: &DelegationChain, next: &UcanToken<Delegation>) -> bool {
    chain.last().is_some_and(|last| last.audience == next.envelope.issuer)
        && chain.iter().all(|link| link.envelope.cid != next.envelope.cid)
        && (next.subject.is_none() || next.subject == chain[0].subject)
}

impl UcanWallet {
    /// The first chain that ends at the wallet's key and passes `test`, with what `test` gave. If
    /// no chain passes, the error is that of the chain that came nearest.
    pub fn chain_for<T>(
        &self,
        test: impl Fn(&DelegationChain) -> Result<T>,
    ) -> Result<(DelegationChain<'_>, T)> {
        let mut nearest_miss = UcanError::NoChain(self.key.did.clone());
        for chain in self.held.chains() {
            if chain.last().is_none_or(|last| last.audience != self.key.did) {
                continue;
            }
            match test(&chain) {
                Ok(passed) => return Ok((chain, passed)),
                // Policies are checked last, so no chain comes nearer than one that a policy failed.
                Err(_) if matches!(nearest_miss, UcanError::MatchError(_)) => {}
                Err(error) => nearest_miss = error,
            }
        }
        Err(nearest_miss)
    }

    /// The subject of the shortest chain that ends at the wallet's key.
    pub fn subject(&self) -> Result<Did> {
        let (_, subject) = self.chain_for(|chain| Ok(chain[0].envelope.issuer.clone()))?;
        Ok(subject)
    }

    /// Makes a bearer token that holds an invocation of each call, and the delegations that prove
    /// the invocations.
    pub fn invoke(&self, subject: &Did, calls: Vec<CommandCall>, now: Timestamp) -> Result<String> {
        let mut container = UcanContainer::default();
        for CommandCall { command, args } in calls {
            let invocation = Invocation {
                subject: subject.clone(),
                audience: None,
                command: command.parse::<CommandPath>().map_err(super::malformed)?,
                args,
                proofs: Vec::new(),
                expires: Some(now + INVOCATION_LIFE),
                not_before: None,
            };

            let allows = |chain: &DelegationChain| {
                invocation.require_allowed(&self.key.did, chain, now, &mut PolicyBudget::default())
            };
            let (chain, ()) = self.chain_for(allows)?;

            let proofs = chain.iter().map(|link| link.envelope.cid).collect();
            container.invocations.push(Invocation { proofs, ..invocation }.sign(&self.key)?);
            container.delegations.extend(chain.into_iter().cloned());
        }
        Ok(container.text())
    }
}
