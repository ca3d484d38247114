//! Whether a chain of delegations allows an invocation. Signatures are for the caller to check,
//! since an account's key must be looked up.

use std::time::Duration;

use super::{
    CommandPath, Delegation, Invocation, PolicyBudget, Result, UcanContainer, UcanError, UcanToken,
};
use crate::proto::{Cid, Did, Timestamp, data::Ipld};

/// The most delegations that a chain may have.
pub const MAX_LINKS: usize = 8;
/// How early a token may be used, since a token that was made a moment ago may come from a clock
/// that is ahead. Expiry gets no such allowance.
const CLOCK_SKEW: Duration = Duration::from_secs(60);

/// Delegations that pass authority from one party to the next, root first.
pub type DelegationChain<'a> = Vec<&'a UcanToken<Delegation>>;

/// Fails if a token has expired, or is not yet valid.
fn require_current(
    not_before: Option<Timestamp>,
    expires: Option<Timestamp>,
    now: Timestamp,
) -> Result<()> {
    match (not_before, expires) {
        (_, Some(end)) if end <= now => Err(UcanError::Expired(end)),
        (Some(start), _) if start > now + CLOCK_SKEW => Err(UcanError::TooEarly(start)),
        _ => Ok(()),
    }
}

/// Fails unless each link is current, is about `subject`, and was issued by the audience of the
/// link before it.
pub fn require_linked(chain: &DelegationChain, subject: &Did, now: Timestamp) -> Result<()> {
    for link in chain {
        require_current(link.not_before, link.expires, now)?;
    }

    if chain.first().is_some_and(|root| !root.is_root()) {
        return Err(UcanError::InvalidClaim(subject.clone()));
    }

    for (link, next) in chain.iter().zip(chain.iter().skip(1)) {
        if link.audience != next.envelope.issuer {
            return Err(UcanError::InvalidAudience {
                audience: link.audience.clone(),
                next_issuer: next.envelope.issuer.clone(),
            });
        }
    }

    for link in chain {
        if let Some(other) = &link.subject
            && other != subject
        {
            return Err(UcanError::InvalidSubject {
                delegated: other.clone(),
                wanted: subject.clone(),
            });
        }
    }
    Ok(())
}

/// Fails unless the command of each of `links` covers `wanted`.
fn require_covered(links: &[&UcanToken<Delegation>], wanted: &CommandPath) -> Result<()> {
    for link in links {
        if !link.command.covers(wanted.as_str()) {
            return Err(UcanError::InvalidCommand {
                delegated: link.command.clone(),
                wanted: wanted.clone(),
            });
        }
    }
    Ok(())
}

impl UcanToken<Delegation> {
    /// Whether the delegation can begin a chain, which it can if its own subject issued it.
    pub(super) fn is_root(&self) -> bool {
        self.subject.as_ref() == Some(&self.envelope.issuer)
    }
}

impl UcanContainer {
    /// The delegations that `cids` name, in that order. Nothing checks here that they are linked.
    pub fn chain(&self, cids: &[Cid]) -> Result<DelegationChain<'_>> {
        if cids.len() > MAX_LINKS {
            return Err(UcanError::TooLarge("a chain may have 8 delegations"));
        }
        cids.iter().map(|cid| self.find(cid)).collect()
    }
}

impl Invocation {
    /// Fails unless `chain` lets `invoker` make this invocation at `now`.
    pub fn require_allowed(
        &self,
        invoker: &Did,
        chain: &DelegationChain,
        now: Timestamp,
        budget: &mut PolicyBudget,
    ) -> Result<()> {
        require_current(self.not_before, self.expires, now)?;
        require_linked(chain, &self.subject, now)?;

        match chain.last() {
            None if *invoker != self.subject => {
                return Err(UcanError::InvalidClaim(self.subject.clone()));
            }
            Some(last) if last.audience != *invoker => {
                return Err(UcanError::InvalidAudience {
                    audience: last.audience.clone(),
                    next_issuer: invoker.clone(),
                });
            }
            _ => {}
        }

        // No link may widen the command of an earlier link. A powerline is made before what it
        // forwards, so its command may be wider, and only bounds what comes after it.
        for (place, link) in chain.iter().enumerate() {
            let is_powerline = link.subject.is_none();
            if !is_powerline {
                require_covered(&chain[..place], &link.command)?;
            }
        }
        require_covered(chain, &self.command)?;

        let args = Ipld::Map(self.args.clone());
        for link in chain {
            link.policy.require(&args, budget)?;
        }
        Ok(())
    }
}
