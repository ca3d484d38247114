//! Checking that a token is signed by its issuer's current key.

use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

use crate::{
    acl::{
        Truth,
        freshness::{LOOKUP_WAIT, LookupDepth},
        identity::ClaimProof,
    },
    hold::{Hold, HoldError, Result, error::token_refused},
    identity::IdentityResolver,
    net::pace::{RateLimit, RunMode},
    proto::{Did, Timestamp, key::PublicKey},
    query::{QueryError, RequiredFreshness},
};

/// The limit on remembered signatures, and on remembered failures.
const MAX_REMEMBERED: usize = 100_000;
const SCREENINGS_AT_ONCE: usize = 64;
/// After a failed screening, the issuer's DID document is not fetched again for this long.
const SCREENING_INTERVAL: Duration = Duration::from_secs(2);

/// A test of whether one token bears a given key's signature.
type SignatureTest<'a> = &'a (dyn Fn(&PublicKey) -> bool + Sync);

/// What a token's valid signature is remembered under, and for how long.
pub struct TokenToRemember {
    /// The SHA-256 hash of the whole token.
    pub hash: [u8; 32],
    pub expires: Timestamp,
}

/// The key that a token was found to be signed by.
struct RememberedSignature {
    key: PublicKey,
    expires: Timestamp,
}

/// The last failed screening of a token in one issuer's name.
struct FailedScreening {
    /// Paces the fetches of the issuer's DID document.
    allowance: RateLimit,
    /// The key that the token was judged by. `None` if no key could be had.
    key: Option<PublicKey>,
}

impl FailedScreening {
    fn is_recent(&self) -> bool {
        !self.allowance.wait().is_zero()
    }
}

/// The memory of valid signatures, and the limits on the look-ups that forged tokens can cause.
pub(super) struct SignatureChecker {
    /// Keyed by the token's hash.
    verified: Mutex<HashMap<[u8; 32], RememberedSignature>>,
    /// Limits the fetches for tokens that no known key has signed.
    screenings: Semaphore,
    failures: Mutex<HashMap<Did, FailedScreening>>,
}

impl SignatureChecker {
    pub fn new() -> Self {
        Self {
            verified: Mutex::default(),
            screenings: Semaphore::new(SCREENINGS_AT_ONCE),
            failures: Mutex::default(),
        }
    }

    pub fn sweep(&self, now: Timestamp) {
        self.verified.lock().retain(|_, signature| signature.expires > now);
        self.failures.lock().retain(|_, failure| failure.is_recent());
    }

    fn was_verified_by(&self, token_hash: &[u8; 32], key: Option<&PublicKey>) -> bool {
        self.verified.lock().get(token_hash).is_some_and(|signature| Some(&signature.key) == key)
    }

    fn remember_verified(&self, token_hash: [u8; 32], signature: RememberedSignature) {
        let mut verified = self.verified.lock();
        if verified.len() < MAX_REMEMBERED {
            verified.insert(token_hash, signature);
        }
    }

    /// Checks a signature against the issuer's DID document alone. Anyone can name any issuer, so
    /// nothing else is logged or looked up for an issuer until a signature holds.
    async fn screen(
        &self,
        resolver: &IdentityResolver,
        issuer: &Did,
        is_signed_by: SignatureTest<'_>,
    ) -> Result<()> {
        let judge = |key: Option<&PublicKey>| match key {
            Some(key) if is_signed_by(key) => Ok(()),
            Some(_) => Err(bad_signature()),
            None => Err(key_unavailable()),
        };

        // Forgeries in an account's name must not keep the account's own tokens out. So a token
        // that follows a failure is still judged, by the key that was fetched then.
        let recent_key = match self.failures.lock().get(issuer) {
            Some(failure) if failure.is_recent() => Some(failure.key.clone()),
            _ => None,
        };
        if let Some(key) = recent_key {
            return judge(key.as_ref());
        }

        let _permit =
            timeout(LOOKUP_WAIT, self.screenings.acquire()).await.map_err(|_| QueryError::Busy)?;
        let document =
            timeout(LOOKUP_WAIT, resolver.document(issuer)).await.ok().and_then(|found| found.ok());
        let verdict = match &document {
            Some(document) if document.key.is_none() => Err(bad_signature()),
            Some(document) => judge(document.key.as_ref()),
            None => Err(key_unavailable()),
        };

        if verdict.is_err() {
            self.remember_failure(issuer, document.and_then(|document| document.key));
        }
        verdict
    }

    fn remember_failure(&self, issuer: &Did, key: Option<PublicKey>) {
        let mut failures = self.failures.lock();
        if failures.len() >= MAX_REMEMBERED {
            failures.clear();
        }

        let failure = failures.entry(issuer.clone()).or_insert_with(|| FailedScreening {
            allowance: RateLimit::new(SCREENING_INTERVAL, RunMode::Live),
            key: None,
        });
        failure.allowance.take();
        failure.key = key;
    }
}

impl Hold {
    /// Requires that a token is signed by its issuer's current key. If the key in the view does
    /// not fit, the issuer is looked up again, since the key may just have changed.
    ///
    /// A valid signature is remembered until `token` expires.
    pub async fn verify_signature(
        &self,
        issuer: &Did,
        is_signed_by: SignatureTest<'_>,
        token: TokenToRemember,
        freshness: RequiredFreshness,
    ) -> Result<()> {
        require_canonical(issuer)?;

        let signatures = &self.auth.signatures;
        for is_second_try in [false, true] {
            if is_second_try || !self.fact_source.knows(issuer)? {
                signatures.screen(&self.resolver, issuer, is_signed_by).await?;
            }

            // The first try waits for the look-up that an `#identity` event has asked for, so a
            // retired key is refused even for a token that it once verified.
            let freshness = if is_second_try { RequiredFreshness::Refreshed } else { freshness };
            let deadline = Instant::now() + LOOKUP_WAIT;
            let is_fresh =
                self.fact_source.identify(issuer, freshness, LookupDepth::Status, deadline).await?;
            let identity = self.store.view().identities.get(issuer).cloned().unwrap_or_default();
            if !is_fresh || identity.document.at(self.clock.now()) != Truth::Yes {
                return Err(key_unavailable());
            }

            let was_verified = signatures.was_verified_by(&token.hash, identity.key.as_ref());
            if let Some(key) = identity.key
                && (was_verified || is_signed_by(&key))
            {
                let signature = RememberedSignature { key, expires: token.expires };
                signatures.remember_verified(token.hash, signature);
                return Ok(());
            }
            if identity.document != ClaimProof::Holds && is_second_try {
                return Err(key_unavailable());
            }
        }
        Err(bad_signature())
    }
}

/// Refuses any spelling of an account's DID but the canonical one.
pub fn require_canonical(did: &Did) -> Result<()> {
    if did.is_canonical() {
        return Ok(());
    }
    Err(token_refused(format!(
        "{did} is not how that account is spelled; its DID must be in lower case"
    )))
}

fn bad_signature() -> HoldError {
    token_refused("it is not signed by its issuer's current key; get a new one")
}

/// The cause stays in the hold's log, since it could tell a stranger what our network looks like.
fn key_unavailable() -> HoldError {
    HoldError::KeyUnavailable("the issuer's DID document cannot be had".into())
}
