//! Who is calling: the one check of service tokens, API keys and invocations.
//!
//! Start reading at [`Hold::authenticate`]. `service_token` checks a JWT's claims, `signatures`
//! checks who signed a token, and `spent_tokens` stops a token from being used twice.

mod service_token;
mod signatures;
mod spent_tokens;

pub use signatures::TokenToRemember;
pub(super) use signatures::require_canonical;
pub use spent_tokens::SingleUseJwt;

use self::{signatures::SignatureChecker, spent_tokens::SpentTokens};
use super::{
    AuthenticatedCaller, Hold, Result,
    error::token_refused,
    keys::{ApiKeys, KEY_TEXT, key_refused},
};
use crate::{
    acl::call::CredentialKind,
    proto::Timestamp,
    store::{self, Store},
    ucan::UcanContainer,
};

/// The fragment of the hold's DID that addresses the hold as a space's managing app.
pub const MANAGING_APP: &str = "#muster";

/// The credentials that a method accepts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CredentialPolicy {
    /// An API key, an invocation, or a service token that is as strict as the settings ask.
    Standard,
    /// A service token or an invocation for exactly that method, used once.
    SingleUse,
    /// A service token for exactly that method, which may be used again.
    Reusable,
    /// A reusable service token that is addressed to the hold as a managing app.
    ManagingApp,
    /// An API key, or a service token for exactly that method, which a registry's clients use again.
    Registry,
}

impl CredentialPolicy {
    fn takes_invocations(self) -> bool {
        matches!(self, Self::Standard | Self::SingleUse)
    }

    fn is_reusable_token_only(self) -> bool {
        matches!(self, Self::Reusable | Self::ManagingApp)
    }
}

/// What a hold keeps in order to check credentials.
pub(super) struct Authenticator {
    pub api_keys: ApiKeys,
    signatures: SignatureChecker,
    pub spent_tokens: SpentTokens,
}

impl Authenticator {
    pub fn new(store: &Store) -> store::Result<Self> {
        Ok(Self {
            api_keys: ApiKeys::of(store),
            signatures: SignatureChecker::new(),
            spent_tokens: SpentTokens::new(store)?,
        })
    }

    /// Forgets what has expired.
    pub async fn sweep(&self, now: Timestamp, is_leader: bool) -> store::Result<()> {
        self.signatures.sweep(now);
        self.api_keys.sweep(now, is_leader).await?;
        self.spent_tokens.sweep(now, is_leader).await
    }
}

impl Hold {
    /// Finds whose credential this is, for a call of `method`. Whether that account may make the
    /// call is decided later.
    pub async fn authenticate(
        &self,
        credential: &str,
        method: &str,
        policy: CredentialPolicy,
    ) -> Result<AuthenticatedCaller> {
        if UcanContainer::is_text(credential) && policy.takes_invocations() {
            return self.redeem_invocations(credential, method).await;
        }

        let now = self.clock.now();
        if credential.starts_with(KEY_TEXT.prefix) && !policy.is_reusable_token_only() {
            return self.authenticate_api_key(credential, policy, now).await;
        }
        self.authenticate_service_token(credential, method, policy, now).await
    }

    async fn authenticate_api_key(
        &self,
        key: &str,
        policy: CredentialPolicy,
        now: Timestamp,
    ) -> Result<AuthenticatedCaller> {
        if policy == CredentialPolicy::SingleUse {
            return Err(token_refused(
                "an API key cannot change the crew, delegate or manage keys; send a service token",
            ));
        }

        let mut info = self.auth.api_keys.verify(key, now)?;
        if info.is_none() {
            // Another node may have made the key a moment ago.
            self.store.catch_up().await?;
            info = self.auth.api_keys.verify(key, now)?;
        }

        let info = info.ok_or_else(|| key_refused("is unknown"))?;
        let caller = AuthenticatedCaller::new(info.did, CredentialKind::ApiKey, Some(&info.id));
        Ok(AuthenticatedCaller { is_read_only: info.read_only, ..caller })
    }
}
