//! Calls made by UCAN delegation. A chain begins at the hold's key, and names its origin: the
//! account that asked for it. A chain is only ever a limit, since each use is decided for the origin.
//!
//! Start reading at `issue`, which makes a chain's root. `redeem` verifies a delegate's call, and
//! `revoke` ends a delegation. This file has the checks that the three share.

mod issue;
mod list;
mod redeem;
mod revoke;

use std::time::Duration;

pub use issue::DelegationRequest;
pub use list::DelegationPage;

use super::{
    Hold, HoldError, Result, TokenToRemember, auth::require_canonical, error::token_refused,
    invocations::RevocableLink,
};
use crate::{
    acl::fact::TokenCid,
    net::pace::KeyedRateLimit,
    proto::{
        Did, Timestamp,
        block::sha256,
        key::{PublicKey, SigningKey},
    },
    query::RequiredFreshness,
    ucan::{DelegationChain, Invocation, UcanEnvelope, UcanError, UcanSigner, UcanVerifier},
};

/// An invocation is stored until it expires, so its life is limited.
const MAX_INVOCATION_LIFE: Duration = Duration::from_secs(10 * 60);
/// The key in a root's `meta` that names the account that the chain came from.
pub const ORIGIN_META_KEY: &str = "origin";
/// The key in a root's `meta` that says when the root was issued, in seconds since 1970.
const ISSUED_AT: &str = "issuedAt";

/// A revoker, as the limit on the rate of revocations tells revokers apart.
#[derive(Clone, PartialEq, Eq, Hash)]
struct RevokerPosition {
    /// An account, or the key that a chain's root names.
    did: Did,
    /// How many links lead from the hold to the revoker. It is 0 for an account.
    depth: usize,
}

/// The hold's key as the root of delegations, and the limits on revoking them.
pub(super) struct DelegationAuthority {
    signer: UcanSigner,
    verifier: UcanVerifier,
    /// The key's `did:key`.
    key_name: String,
    revocations_by_position: KeyedRateLimit<RevokerPosition>,
    /// Counts the revocations by delegates. It allows more than all the links under one root can use.
    revocations_by_origin: KeyedRateLimit<Did>,
}

impl DelegationAuthority {
    pub fn new(did: Did, key: SigningKey) -> Self {
        let verifier = UcanVerifier::Ecdsa(key.public());
        Self {
            key_name: key.public().to_string(),
            signer: UcanSigner::of_account(did, key),
            verifier,
            revocations_by_position: KeyedRateLimit::new(100, Duration::from_secs(10)),
            revocations_by_origin: KeyedRateLimit::new(1_000, Duration::from_secs(1)),
        }
    }
}

impl Hold {
    /// Fails if the hold has no signing key.
    fn require_authority(&self) -> Result<&DelegationAuthority> {
        self.delegation_authority.as_ref().ok_or_else(|| {
            HoldError::Invalid("this hold takes no delegations; its operator must give every node one --hold-key-file".into())
        })
    }

    /// Verifies a chain's root, and gives the account that the chain came from. Only the hold can
    /// make a root that passes.
    fn verified_origin(&self, chain: &DelegationChain) -> Result<Did> {
        let hold = &self.settings.did;
        let key = &self.require_authority()?.verifier;
        let root = match chain.first() {
            Some(root) if root.envelope.issuer == *hold && root.envelope.is_signed_by(key) => root,
            _ => {
                return Err(token_refused(format!(
                    "its chain does not begin at the current key of {hold}; request a delegation"
                )));
            }
        };

        // A second root would put its holder under the first root's origin.
        if chain.iter().any(|link| link.audience == *hold) {
            return Err(token_refused("its chain leads back to the hold"));
        }

        // A restore may have undone a revocation.
        let meta = |name| root.meta.as_ref()?.get(name).cloned();
        let issued =
            meta(ISSUED_AT).and_then(|value| value.try_into().ok()).map(Timestamp::from_seconds);
        self.auth.spent_tokens.require_issued_since_restore(issued.unwrap_or_default())?;

        let origin =
            meta(ORIGIN_META_KEY).and_then(|value| String::try_from(value).ok()?.parse().ok());
        let origin = origin.ok_or_else(|| token_refused("its root names no account"))?;
        // An earlier release may have issued the root for another spelling of the DID.
        require_canonical(&origin)?;
        Ok(origin)
    }

    /// Verifies signatures in order, so that no account is looked up before the link that names
    /// the account has been verified.
    async fn require_signed(&self, envelopes: Vec<&UcanEnvelope>) -> Result<()> {
        for envelope in envelopes {
            let issuer = &envelope.issuer;
            let is_account =
                ["did:plc:", "did:web:"].iter().any(|method| issuer.as_str().starts_with(method));
            if is_account {
                let is_signed_by =
                    |key: &PublicKey| envelope.is_signed_by(&UcanVerifier::Ecdsa(key.clone()));
                let remember_as = TokenToRemember {
                    hash: sha256(&envelope.bytes),
                    expires: self.clock.now() + MAX_INVOCATION_LIFE,
                };
                self.verify_signature(
                    issuer,
                    &is_signed_by,
                    remember_as,
                    RequiredFreshness::Settled,
                )
                .await?;
            } else if !UcanVerifier::of(issuer).is_some_and(|key| envelope.is_signed_by(&key)) {
                return Err(UcanError::InvalidSignature(issuer.clone()).into());
            }
        }
        Ok(())
    }

    pub(super) fn require_unrevoked(&self, links: &[RevocableLink]) -> Result<()> {
        let present = self.store.at(self.store.view().seq);
        for link in links {
            for cid in &link.cids {
                for revoker in &link.revokers {
                    if present.is_revoked(TokenCid(*cid), revoker)? {
                        return Err(token_refused(format!(
                            "{revoker} has revoked the delegation {cid}"
                        )));
                    }
                }
            }
        }
        Ok(())
    }

    fn require_addressed_to_hold(&self, invocation: &Invocation) -> Result<()> {
        let addressee = invocation.audience.as_ref().unwrap_or(&invocation.subject);
        if *addressee != self.settings.did {
            return Err(token_refused(format!("it is not addressed to {}", self.settings.did)));
        }
        Ok(())
    }
}
