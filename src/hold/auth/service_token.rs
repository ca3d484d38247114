//! Checking an atproto service token: a JWT that an account's PDS signs for one audience.

use std::time::Duration;

use super::{CredentialPolicy, MANAGING_APP};
use crate::{
    acl::call::CredentialKind,
    hold::{
        AuthenticatedCaller, Hold, Result, SingleUseJwt, TokenToRemember, error::token_refused,
    },
    proto::{Did, Timestamp, block::sha256, jwt::Jwt},
    query::RequiredFreshness,
};

/// ATCR asks for a token for this method, whichever method it then calls.
const ATCR_METHOD: &str = "com.atproto.repo.getRecord";
/// What may follow the hold's DID in a token's `aud`.
const AUDIENCE_FRAGMENTS: [&str; 3] = ["", "#atcr_hold", "#atproto_pds"];
/// The reference PDS issues no token for over an hour.
const MAX_TOKEN_LIFE: Duration = Duration::from_secs(65 * 60);
/// How far the issuer's clock may be ahead of the hold's.
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(60);
/// The trail keeps this many bytes of a token's `jti`, which its issuer chooses.
const MAX_RECORDED_JTI: usize = 64;

impl Hold {
    pub(super) async fn authenticate_service_token(
        &self,
        credential: &str,
        method: &str,
        policy: CredentialPolicy,
        now: Timestamp,
    ) -> Result<AuthenticatedCaller> {
        let is_single_use = match policy {
            CredentialPolicy::SingleUse => true,
            CredentialPolicy::Standard => self.settings.strict_auth,
            CredentialPolicy::Reusable
            | CredentialPolicy::ManagingApp
            | CredentialPolicy::Registry => false,
        };
        let needs_exact_method = is_single_use || policy != CredentialPolicy::Standard;

        let jwt = Jwt::parse(credential).map_err(token_refused)?;
        let claims = &jwt.claims;
        require_current(claims.not_before(), claims.expires(), now)?;
        require_audience(&claims.aud, &self.settings.did, policy)?;
        require_method(claims.lxm.as_deref(), method, needs_exact_method)?;

        // Spending a token needs a cluster's leader anyway. A download goes on without a leader.
        let freshness = if is_single_use {
            RequiredFreshness::Settled
        } else {
            RequiredFreshness::LatelySettled
        };
        let remember_as =
            TokenToRemember { hash: sha256(credential.as_bytes()), expires: claims.expires() };
        self.verify_signature(&claims.iss, &|key| jwt.is_signed_by(key), remember_as, freshness)
            .await?;

        if is_single_use {
            let jti = claims.jti.as_ref().ok_or_else(|| token_refused("it has no `jti`"))?;
            let issued = claims.issued().unwrap_or(claims.expires().minus(MAX_TOKEN_LIFE));
            let single_use =
                SingleUseJwt { issuer: claims.iss.as_str(), jti, life: issued..claims.expires() };
            self.spend_jwt(Some(&claims.iss), single_use).await?;
        }

        // The issuer chooses the `jti`. The prefix keeps it from passing for a key's id in the trail.
        let id = claims
            .jti
            .as_deref()
            .map(|jti| format!("jti:{}", &jti[..jti.floor_char_boundary(MAX_RECORDED_JTI)]));
        Ok(AuthenticatedCaller::new(
            claims.iss.clone(),
            CredentialKind::ServiceToken,
            id.as_deref(),
        ))
    }
}

/// Refuses a token that has expired, has not begun, or lasts too long.
fn require_current(
    not_before: Option<Timestamp>,
    expires: Timestamp,
    now: Timestamp,
) -> Result<()> {
    if expires <= now {
        return Err(token_refused("it has expired; get a new one"));
    }
    if expires > now + MAX_TOKEN_LIFE
        || not_before.is_some_and(|start| start > now + MAX_CLOCK_SKEW)
    {
        return Err(token_refused("it is not valid yet, or lasts over an hour"));
    }
    Ok(())
}

/// Requires that a token's `aud` is the hold's DID, with a fragment that `policy` accepts.
fn require_audience(audience: &str, hold: &Did, policy: CredentialPolicy) -> Result<()> {
    let accepted: &[&str] =
        if policy == CredentialPolicy::ManagingApp { &[MANAGING_APP] } else { &AUDIENCE_FRAGMENTS };

    let fragment = audience.strip_prefix(hold.as_str());
    if !fragment.is_some_and(|fragment| accepted.contains(&fragment)) {
        return Err(token_refused(format!("its `aud` is not {hold}{}", accepted[0])));
    }
    Ok(())
}

/// Requires that a token's `lxm` is `method`. Unless `needs_exact_method`, the token may instead
/// name no method, or the method that ATCR always names.
fn require_method(lxm: Option<&str>, method: &str, needs_exact_method: bool) -> Result<()> {
    let is_general = lxm.is_none_or(|lxm| lxm == ATCR_METHOD);
    if lxm == Some(method) || (is_general && !needs_exact_method) {
        return Ok(());
    }
    Err(token_refused(format!("its `lxm` is not {method}")))
}
