//! Whether a chain of delegations allows an invocation. Signatures are for the caller to check,
//! since an account's key must be looked up.

use std::time::Duration;

use super::{Budget, Container, Delegation, Invocation, Result, Token, UcanError};
use crate::proto::{Cid, Did, Timestamp, data::Ipld};

pub const MAX_LINKS: usize = 8;
/// A delegation that was made a moment ago may come from a clock that is ahead. Expiry gets none.
const SKEW: Duration = Duration::from_secs(60);

/// Root first.
pub type Chain<'a> = Vec<&'a Token<Delegation>>;

fn require_current(
    not_before: Option<Timestamp>,
    expires: Option<Timestamp>,
    now: Timestamp,
) -> Result<()> {
    match (not_before, expires) {
        (_, Some(end)) if end <= now => Err(UcanError::Expired(end)),
        (Some(start), _) if start > now + SKEW => Err(UcanError::TooEarly(start)),
        _ => Ok(()),
    }
}

/// That each link is current, about `subject`, and from whom the one before it was to.
pub fn require_linked(chain: &Chain, subject: &Did, now: Timestamp) -> Result<()> {
    chain.iter().try_for_each(|link| require_current(link.not_before, link.expires, now))?;
    if chain.first().is_some_and(|root| root.subject.as_ref() != Some(&root.envelope.issuer)) {
        return Err(UcanError::InvalidClaim(subject.clone()));
    }
    for (link, next) in chain.iter().zip(chain.iter().skip(1)) {
        if link.audience != next.envelope.issuer {
            return Err(UcanError::InvalidAudience(
                link.audience.clone(),
                next.envelope.issuer.clone(),
            ));
        }
    }
    match chain.iter().filter_map(|link| link.subject.as_ref()).find(|other| *other != subject) {
        Some(other) => Err(UcanError::InvalidSubject(other.clone(), subject.clone())),
        None => Ok(()),
    }
}

impl Container {
    pub fn chain(&self, cids: &[Cid]) -> Result<Chain<'_>> {
        if cids.len() > MAX_LINKS {
            return Err(UcanError::TooLarge("a chain may have 8 delegations"));
        }
        cids.iter().map(|cid| self.find(cid)).collect()
    }
}

impl Invocation {
    /// That `chain` lets `invoker` do this.
    pub fn require_allowed(
        &self,
        invoker: &Did,
        chain: &Chain,
        now: Timestamp,
        budget: &mut Budget,
    ) -> Result<()> {
        require_current(self.not_before, self.expires, now)?;
        require_linked(chain, &self.subject, now)?;
        match chain.last() {
            None if *invoker != self.subject => {
                return Err(UcanError::InvalidClaim(self.subject.clone()));
            }
            Some(last) if last.audience != *invoker => {
                return Err(UcanError::InvalidAudience(last.audience.clone(), invoker.clone()));
            }
            _ => {}
        }
        // No link may widen a command. A powerline's is only a bound, since it is made before what it forwards.
        let claims = chain.iter().enumerate().filter(|(_, link)| link.subject.is_some());
        for (place, wanted) in
            claims.map(|(place, link)| (place, &link.command)).chain([(chain.len(), &self.command)])
        {
            if let Some(link) =
                chain[..place].iter().find(|link| !link.command.covers(wanted.as_str()))
            {
                return Err(UcanError::InvalidCommand(link.command.clone(), wanted.clone()));
            }
        }
        let args = Ipld::Map(self.args.clone());
        chain.iter().try_for_each(|link| link.policy.require(&args, budget))
    }
}
