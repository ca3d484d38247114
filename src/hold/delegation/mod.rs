//! Calls made by delegation. A chain begins at the hold's key, and names the account that it came
//! from. It is only ever a limit: each use is decided for that account.

mod issue;
mod revoke;

use std::time::Duration;

use data_encoding::HEXLOWER;
use futures_util::future::try_join_all;
pub use issue::Wish;

use super::{
    Bearer, Hold, HoldError, Result,
    callers::{refused, require_canonical},
};
use crate::{
    acl::{
        Action,
        fact::{Delegated, TokenCid},
    },
    atcr::calls::{COMMANDS, Call},
    net::pace::Rates,
    proto::{
        Cid, Did, Timestamp,
        block::sha256,
        data::{Ipld, to_json},
        key::SigningKey,
    },
    query::Need,
    ucan::{Budget, Chain, Container, Envelope, Invocation, Signer, Token, UcanError, Verifier},
};

/// An invocation is remembered until it expires.
const MAX_INVOCATION_LIFE: Duration = Duration::from_secs(10 * 60);
/// The keys of a root's `meta`.
pub const ORIGIN: &str = "origin";
const ISSUED: &str = "issuedAt";

pub(super) struct Authority {
    signer: Signer,
    verifier: Verifier,
    /// By an account; or by the key that a root names, and the depth of a link below it.
    revoking: Rates<(Did, usize)>,
    /// By origin. It is more than all the links under one root can use.
    revoking_by_keys: Rates<Did>,
}

impl Authority {
    pub fn new(did: Did, key: SigningKey) -> Self {
        let verifier = Verifier::Ecdsa(key.public());
        Self {
            signer: Signer::of_account(did, key),
            verifier,
            revoking: Rates::new(100, Duration::from_secs(10)),
            revoking_by_keys: Rates::new(1_000, Duration::from_secs(1)),
        }
    }
}

impl From<UcanError> for HoldError {
    fn from(error: UcanError) -> Self {
        match error {
            UcanError::InvalidCommand(..) | UcanError::MatchError(_) => {
                Self::NotDelegated(error.to_string())
            }
            UcanError::Random(error) => error.into(),
            _ => refused(error),
        }
    }
}

/// A link's CIDs, and each who could have revoked it.
type Revocable = (Vec<Cid>, Vec<Did>);

fn revocable(chain: &Chain, origin: Option<&Did>) -> Vec<Revocable> {
    let mut issuers = Vec::from_iter(origin.cloned());
    let each = chain.iter().map(|link| {
        issuers.push(link.envelope.issuer.clone());
        (link.envelope.cids().collect(), issuers.clone())
    });
    each.collect()
}

/// Invocations that have been verified and spent.
pub(super) struct Warrant {
    invocations: Vec<Token<Invocation>>,
    pub chain: Vec<Delegated>,
    revocable: Vec<Revocable>,
}

impl Warrant {
    pub fn require_action(&self, action: Action) -> Result<()> {
        match self.invocations.iter().find(|it| !COMMANDS.contains(&(it.command.as_str(), action)))
        {
            Some(other) => Err(HoldError::NotDelegated(format!(
                "{} is not a command of this method",
                other.command
            ))),
            None => Ok(()),
        }
    }

    pub fn require(&self, call: &Call) -> Result<()> {
        if self.invocations.iter().any(|it| call.is_meant_by(it.command.as_str(), &it.args)) {
            return Ok(());
        }
        let args = to_json(&Ipld::Map(call.args.clone())).to_string();
        Err(HoldError::NotDelegated(format!(
            "this request needs an invocation of {} with `method` and {args:.2000}",
            call.command
        )))
    }
}

impl Hold {
    fn authority(&self) -> Result<&Authority> {
        self.authority.as_ref().ok_or_else(|| {
            HoldError::Invalid("this hold takes no delegations; its operator must give every node one --hold-key-file".into())
        })
    }

    /// The account that a chain came from. Nobody but us can make a chain that passes this.
    fn origin_of(&self, chain: &Chain) -> Result<Did> {
        let (ours, key) = (&self.settings.did, &self.authority()?.verifier);
        let root = chain
            .first()
            .filter(|root| root.envelope.issuer == *ours && root.envelope.is_signed_by(key));
        let root = root.ok_or_else(|| {
            refused(format!(
                "its chain does not begin at the current key of {ours}; request a delegation"
            ))
        })?;
        // A second root would put its holder under the first one's origin.
        if chain.iter().any(|link| link.audience == *ours) {
            return Err(refused("its chain leads back to the hold"));
        }
        let meta = |name| root.meta.as_ref()?.get(name).cloned();
        let issued = meta(ISSUED).and_then(|it| it.try_into().ok()).map(Timestamp::from_seconds);
        // The restore may have undone a revocation.
        self.callers.require_since_restore(issued.unwrap_or_default())?;
        let origin = meta(ORIGIN).and_then(|it| String::try_from(it).ok()?.parse().ok());
        let origin = origin.ok_or_else(|| refused("its root names no account"))?;
        // An earlier release may have issued it.
        require_canonical(&origin).map(|()| origin)
    }

    /// In order, so that no account is looked up before the link that names it has been verified.
    async fn require_signed(&self, envelopes: Vec<&Envelope>) -> Result<()> {
        for envelope in envelopes {
            let issuer = &envelope.issuer;
            if ["did:plc:", "did:web:"].iter().any(|method| issuer.as_str().starts_with(method)) {
                let is_signed_by =
                    |key: &_| envelope.is_signed_by(&Verifier::Ecdsa(Clone::clone(key)));
                let remembered = (sha256(&envelope.bytes), self.clock.now() + MAX_INVOCATION_LIFE);
                self.verify(issuer, &is_signed_by, remembered, Need::Settled).await?;
            } else if !Verifier::of(issuer).is_some_and(|key| envelope.is_signed_by(&key)) {
                return Err(UcanError::InvalidSignature(issuer.clone()).into());
            }
        }
        Ok(())
    }

    fn require_unrevoked(&self, links: &[Revocable]) -> Result<()> {
        let present = self.store.at(self.store.view().seq);
        for (cids, revokers) in links {
            for (cid, by) in cids.iter().flat_map(|cid| revokers.iter().map(move |by| (cid, by))) {
                if present.is_revoked(TokenCid(*cid), by)? {
                    return Err(refused(format!("{by} has revoked the delegation {cid}")));
                }
            }
        }
        Ok(())
    }

    pub(super) fn require_in_force(&self, warrant: &Warrant) -> Result<()> {
        self.require_unrevoked(&warrant.revocable)
    }

    fn require_for_us(&self, invocation: &Invocation) -> Result<()> {
        match *invocation.audience.as_ref().unwrap_or(&invocation.subject) == self.settings.did {
            true => Ok(()),
            false => Err(refused(format!("it is not addressed to {}", self.settings.did))),
        }
    }

    /// Verifies and spends the invocations in a container, for a call of `method`.
    pub(super) async fn redeem(&self, credential: &str, method: &str) -> Result<Bearer> {
        let (container, now) = (Container::parse(credential.as_bytes())?, self.clock.now());
        let mut warrant = Warrant {
            invocations: container.invocations.clone(),
            chain: Vec::new(),
            revocable: Vec::new(),
        };
        let (mut origins, mut unverified, mut chains, mut budget) =
            (Vec::new(), Vec::new(), Vec::new(), Budget::default());
        for invocation in &container.invocations {
            self.require_for_us(invocation)?;
            let chain = container.chain(&invocation.proofs)?;
            if !chains.contains(&&invocation.proofs) {
                chains.push(&invocation.proofs);
                origins.push(self.origin_of(&chain)?);
                unverified.extend(chain.iter().skip(1).map(|link| &link.envelope));
                warrant.revocable.extend(revocable(&chain, origins.last()));
                warrant.chain.extend(chain.iter().map(|link| Delegated {
                    cid: TokenCid(link.envelope.cid),
                    to: link.audience.clone(),
                }));
            }
            // One for each command that a write can need.
            if chains.len() > 4 {
                return Err(UcanError::TooLarge("a request may use 4 chains").into());
            }
            invocation.require_allowed(&invocation.envelope.issuer, &chain, now, &mut budget)?;
            if invocation.expires.is_none_or(|end| end > now + MAX_INVOCATION_LIFE) {
                return Err(refused("an invocation must expire within 10 minutes"));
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
            return Err(refused(
                "send one or more invocations, whose chains all come from one account",
            ));
        };
        self.require_signed(unverified).await?;
        self.require_in_force(&warrant)?;
        self.require_room(Some(&origin)).await?;
        // This passes through a cluster's leader, so the view then has every revocation so far.
        let spent = container.invocations.iter().map(|it| {
            self.callers
                .spend(HEXLOWER.encode(&it.envelope.content_hash()), it.expires.unwrap_or(now))
        });
        try_join_all(spent).await?;
        self.require_in_force(&warrant)?;
        Ok(Bearer { did: origin, warrant: Some(warrant.into()) })
    }
}
