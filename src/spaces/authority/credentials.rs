//! `authorizeSpaceSync`, and the check of the credentials that it gives.

use std::sync::Arc;

use metrics::counter;
use serde::Deserialize;
use serde_json::json;

use super::{
    SpaceAuthority,
    rows::{IssuedCredential, SyncerAddress, row_id},
    too_many,
};
use crate::{
    acl::call::{CallInfo, CredentialInfo, CredentialKind, EntryPoint},
    hold::{HoldError, SingleUseJwt, TokenToRemember},
    proto::{Did, Tid, Timestamp, block::sha256, jwt, key::PublicKey},
    query::RequiredFreshness,
    secrets::random_hex,
    spaces::{
        Result, SpaceError,
        format::{
            SpaceRef,
            signature::{AUTHORIZATION, HeaderLookup, credential_in, is_presented_by},
            token::{CREDENTIAL, DELEGATION, SpaceToken},
        },
        gate::{SpaceAccess, SpaceVerdict, TrailRecording},
    },
    store,
};

const MAX_LIVE_CREDENTIALS: usize = 20_000;

/// The input of `authorizeSpaceSync`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CredentialRequest {
    space: SpaceRef,
    /// The `did:key` that must sign each request that presents the credential.
    credential_key: String,
    delegation_token: Option<String>,
    client_attestation: Option<String>,
    /// Where the caller wants to be told of the space's updates.
    notify: Option<SyncerAddress>,
}

fn require_allowed(verdict: SpaceVerdict) -> Result<()> {
    match verdict {
        SpaceVerdict::Member | SpaceVerdict::Public => Ok(()),
        SpaceVerdict::WrongApp => Err(SpaceError::App),
        SpaceVerdict::Closed => Err(SpaceError::Closed),
        // These two are not told apart, since the difference may rest on a private bar.
        SpaceVerdict::Refused | SpaceVerdict::Undecided => Err(SpaceError::Account),
    }
}

fn parse_p256_key(text: &str) -> Option<PublicKey> {
    text.parse().ok().filter(|key| matches!(key, PublicKey::P256(_)))
}

/// What `authorizeSpaceSync` gives a syncer.
pub struct SyncAuthorization {
    /// The signed credential.
    pub credential: String,
    pub space_rev: Option<Tid>,
}

impl SpaceAuthority {
    /// Verifies and spends a delegation token, and gives its account.
    async fn redeem_delegation(&self, text: &str, space: &SpaceRef) -> Result<Did> {
        let refused = |why: &dyn std::fmt::Display| SpaceError::Delegation(why.to_string());
        let token = SpaceToken::of_type(text, DELEGATION).map_err(|error| refused(&error))?;
        let claims = &token.claims;
        let account: Did = claims.iss.parse().map_err(|error| refused(&error))?;
        if token.key_id() != Some("#atproto") || claims.sub.parse().as_ref() != Ok(space) {
            return Err(refused(&format!("its `kid` must be #atproto, and its `sub` {space}")));
        }
        if let Some(fault) = claims.fault_as_assertion(self.did(), self.now()) {
            return Err(refused(&fault));
        }

        let redeem = async {
            let remembered =
                TokenToRemember { hash: sha256(text.as_bytes()), expires: claims.life().end };
            self.hold
                .verify_signature(
                    &account,
                    &|key| token.is_signed_by(key),
                    remembered,
                    RequiredFreshness::Settled,
                )
                .await?;

            let single_use =
                SingleUseJwt { issuer: &claims.iss, jti: &claims.jti, life: claims.life() };
            self.hold.spend_jwt(Some(&account), single_use).await
        };
        match redeem.await {
            Err(HoldError::Unauthenticated(why)) => Err(refused(&why)),
            redeemed => Ok(redeemed.map(|()| account)?),
        }
    }

    /// `authorizeSpaceSync`: gives a signed credential, and the space's revision.
    pub async fn authorize(
        self: &Arc<Self>,
        request: CredentialRequest,
    ) -> Result<SyncAuthorization> {
        let CredentialRequest {
            space,
            credential_key,
            delegation_token,
            client_attestation,
            notify,
        } = request;
        let bindings = self.require_open(&space).await?;
        let key = parse_p256_key(credential_key.trim())
            .ok_or_else(|| HoldError::Invalid("`credentialKey` must be a P-256 did:key".into()))?;

        let mut account = None;
        if let Some(token) = delegation_token {
            account = Some(self.redeem_delegation(token.trim(), &space).await?);
        }
        let mut app = None;
        if let Some(token) = client_attestation {
            app = Some(
                self.redeem_attestation(token.trim(), account.as_ref(), &space, &bindings).await?,
            );
        }

        let access = SpaceAccess::Read { account: account.as_ref(), app: app.as_ref() };
        let credential =
            account.as_ref().map(|_| CredentialInfo::new(CredentialKind::SpaceToken, None));
        let call =
            CallInfo::new(EntryPoint::Space, "com.atproto.space.authorizeSpaceSync", credential);
        let verdict =
            self.gate.judge(&space, &bindings, access, TrailRecording::Record(&call)).await?;
        if !verdict.allows()
            && let Some(address) = &notify
        {
            self.unregister(&space, address, |_| true).await?;
        }
        require_allowed(verdict)?;
        self.charge_for_credential(&space, account.as_ref(), verdict)?;
        if let Some(address) = &notify {
            self.confirm_address(&space, address).await?;
        }

        let now = Timestamp::from_seconds(self.now().seconds());
        let expires = now + self.credential_life;
        let jti = random_hex(16).map_err(HoldError::from)?;
        let claims = json!({
            "iss": self.did(),
            "sub": space,
            "cnf": { "kid": key },
            "iat": now.seconds(),
            "exp": expires.seconds(),
            "jti": jti,
        });
        let issued = IssuedCredential {
            jti,
            account: account.clone(),
            app: app.clone(),
            expires,
            revoked: false,
        };
        let rev = self.store_credential(&space, issued, notify).await?;

        // The review of a bar that landed meanwhile may not have seen this credential.
        let bindings = self.require_open(&space).await?;
        require_allowed(self.gate.judge(&space, &bindings, access, TrailRecording::Skip).await?)?;
        counter!("muster_space_credentials_total", "outcome" => "issued").increment(1);
        Ok(SyncAuthorization {
            credential: jwt::sign(CREDENTIAL, &claims, &self.key),
            space_rev: rev,
        })
    }

    /// Counts a credential against a member's own rate limit, or else against the space's.
    fn charge_for_credential(
        &self,
        space: &SpaceRef,
        account: Option<&Did>,
        verdict: SpaceVerdict,
    ) -> Result<()> {
        let is_within_limit = match account {
            Some(member) if verdict == SpaceVerdict::Member => {
                self.member_rate.take(member.clone())
            }
            _ => self.public_rate.take(space.clone()),
        };
        if !is_within_limit {
            return Err(too_many("too many credentials are being asked for").into());
        }
        Ok(())
    }

    /// Stores a credential together with its holder's registration, and gives the space's revision.
    async fn store_credential(
        self: &Arc<Self>,
        space: &SpaceRef,
        issued: IssuedCredential,
        notify: Option<SyncerAddress>,
    ) -> Result<Option<Tid>> {
        self.edit_space(space, move |this, space, state, write| {
            if state.credentials >= MAX_LIVE_CREDENTIALS {
                return Err(too_many("the space has too many live credentials"));
            }

            state.credentials += 1;
            state.deleted = false;
            this.credentials.put_in(write, &row_id(space, &issued.jti), &issued)?;
            if let Some(address) = &notify {
                this.register(space, address, &issued, write)?;
            }
            Ok(state.rev)
        })
        .await
    }

    pub(super) fn credentials_of(&self, space: &SpaceRef) -> store::Result<Vec<IssuedCredential>> {
        self.credentials.with_prefix(&row_id(space, "")).map(|row| Ok(row?.1)).collect()
    }

    /// Gives the id of the credential that a request presents. The credential must be ours, for that
    /// space, and in the hands of the holder of its key.
    pub fn verify_presented_credential(
        &self,
        headers: HeaderLookup,
        space: &SpaceRef,
    ) -> Result<String> {
        let refused = |why: &str| {
            HoldError::Unauthenticated(format!("the space credential is refused: {why}"))
        };

        let authorization = headers(AUTHORIZATION).unwrap_or_default();
        let token = credential_in(&authorization)
            .and_then(|text| SpaceToken::of_type(text, CREDENTIAL).ok());
        let token = token.filter(|token| token.is_signed_by(&self.key.public()));
        let claims = token.ok_or_else(|| refused("send one from authorizeSpaceSync"))?.claims;

        if claims.sub.parse().as_ref() != Ok(space) || claims.life().end <= self.now() {
            return Err(refused("it has expired, or is for another space").into());
        }

        let key = claims.cnf.and_then(|confirmation| parse_p256_key(&confirmation.kid));
        if !key.is_some_and(|key| is_presented_by(headers, &key, self.did())) {
            return Err(refused("its key has not signed the request for this host").into());
        }
        Ok(claims.jti)
    }

    /// Decides again for the credential `jti`, so that our own methods need not wait for the review.
    pub(super) async fn require_in_force(&self, space: &SpaceRef, jti: &str) -> Result<()> {
        let bindings = self.require_open(space).await?;
        if let Some(issued) = self.credentials.get(&row_id(space, jti))?
            && !issued.revoked
        {
            let access =
                SpaceAccess::Read { account: issued.account.as_ref(), app: issued.app.as_ref() };
            if self.gate.judge(space, &bindings, access, TrailRecording::Skip).await?.allows() {
                return Ok(());
            }
        }
        Err(HoldError::Unauthenticated("the space credential has been revoked".into()).into())
    }
}
