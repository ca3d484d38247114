//! `authorizeSpaceSync`, and the check of the credentials that it gives.

use std::sync::Arc;

use metrics::counter;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Authority, row, syncers::Address, too_many};
use crate::{
    hold::HoldError,
    proto::{Did, Tid, Timestamp, block::sha256, jwt, key::PublicKey},
    query::Need,
    secrets::random_hex,
    spaces::{
        Result, SpaceError,
        format::{
            ClientId, SpaceRef,
            signature::{AUTHORIZATION, Fields, credential_in, is_presented_by},
            token::{CREDENTIAL, DELEGATION, Token},
        },
        gate::{Asking, Trail, Verdict},
    },
};

const MAX_LIVE: usize = 20_000;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Application {
    space: SpaceRef,
    credential_key: String,
    delegation_token: Option<String>,
    client_attestation: Option<String>,
    notify: Option<Address>,
}

/// Kept until it expires, so that it can be decided again.
#[derive(Clone, Serialize, Deserialize)]
pub struct Issued {
    pub jti: String,
    pub account: Option<Did>,
    pub app: Option<ClientId>,
    pub expires: Timestamp,
    pub revoked: bool,
}

fn require(verdict: Verdict) -> Result<()> {
    match verdict {
        Verdict::Member | Verdict::Public => Ok(()),
        Verdict::WrongApp => Err(SpaceError::App),
        Verdict::Closed => Err(SpaceError::Closed),
        // Which of the two it is may rest on a private bar.
        Verdict::Refused | Verdict::Undecided => Err(SpaceError::Account),
    }
}

fn p256(text: &str) -> Option<PublicKey> {
    text.parse().ok().filter(|key| matches!(key, PublicKey::P256(_)))
}

impl Authority {
    /// Verifies and spends a delegation token, and gives its account.
    async fn delegated(&self, text: &str, space: &SpaceRef) -> Result<Did> {
        let refused = |why: &dyn std::fmt::Display| SpaceError::Delegation(why.to_string());
        let token = Token::of_type(text, DELEGATION).map_err(|error| refused(&error))?;
        let claims = &token.claims;
        let account: Did = claims.iss.parse().map_err(|error| refused(&error))?;
        if token.key_id() != Some("#atproto") || claims.sub.parse().as_ref() != Ok(space) {
            return Err(refused(&format!("its `kid` must be #atproto, and its `sub` {space}")));
        }
        if let Some(fault) = claims.fault_as_assertion(self.did(), self.now()) {
            return Err(refused(&fault));
        }
        let redeem = async {
            let remembered = (sha256(text.as_bytes()), claims.life().end);
            self.hold
                .verify(&account, &|key| token.is_signed_by(key), remembered, Need::Settled)
                .await?;
            self.hold.use_once(Some(&account), (&claims.iss, &claims.jti), claims.life()).await
        };
        match redeem.await {
            Err(HoldError::Unauthenticated(why)) => Err(refused(&why)),
            redeemed => Ok(redeemed.map(|()| account)?),
        }
    }

    /// Gives a credential, and the space's revision.
    pub async fn authorize(self: &Arc<Self>, asked: Application) -> Result<(String, Option<Tid>)> {
        let Application { space, credential_key, delegation_token, client_attestation, notify } =
            asked;
        let bound = self.open(&space).await?;
        let key = p256(credential_key.trim());
        let key = key
            .ok_or_else(|| HoldError::Invalid("`credentialKey` must be a P-256 did:key".into()))?;
        let (mut account, mut app) = (None, None);
        if let Some(token) = delegation_token {
            account = Some(self.delegated(token.trim(), &space).await?);
        }
        if let Some(attestation) = client_attestation {
            app =
                Some(self.attested(attestation.trim(), account.as_ref(), (&space, &bound)).await?);
        }
        let asking = Asking::ToRead(account.as_ref(), app.as_ref());
        let verdict = self.gate.judge(&space, &bound, asking, Trail::Record).await?;
        if let Some(address) = notify.as_ref().filter(|_| !verdict.allows()) {
            self.unregister(&space, address, |_| true).await?;
        }
        require(verdict)?;
        let has_turn = match account.as_ref().filter(|_| verdict == Verdict::Member) {
            Some(member) => self.members.take(member.clone()),
            None => self.public.take(space.clone()),
        };
        if !has_turn {
            return Err(too_many("too many credentials are being asked for").into());
        }
        if let Some(address) = &notify {
            self.confirm(&space, address).await?;
        }

        let (now, jti) = (
            Timestamp::from_seconds(self.now().seconds()),
            random_hex(16).map_err(HoldError::from)?,
        );
        let claims = json!({ "iss": self.did(), "sub": space, "cnf": { "kid": key }, "iat": now.seconds(), "exp": (now + self.credential_life).seconds(), "jti": jti });
        let issued = Issued {
            jti,
            account: account.clone(),
            app: app.clone(),
            expires: now + self.credential_life,
            revoked: false,
        };
        let stored = self.edit(&space, move |this, space, state, write| {
            if state.credentials >= MAX_LIVE {
                return Err(too_many("the space has too many live credentials"));
            }
            (state.credentials, state.deleted) = (state.credentials + 1, false);
            this.credentials.put_in(write, &row(space, &issued.jti), &issued)?;
            notify.iter().try_for_each(|address| this.register(space, address, &issued, write))?;
            Ok(state.rev)
        });
        let rev = stored.await?;
        // The review of a bar that landed meanwhile may not have seen this one.
        require(self.gate.judge(&space, &self.open(&space).await?, asking, Trail::Skip).await?)?;
        counter!("muster_space_credentials_total", "outcome" => "issued").increment(1);
        Ok((jwt::sign(CREDENTIAL, &claims, &self.key), rev))
    }

    /// The credential that a request presents, if it is ours, for that space, and in its holder's hands.
    pub fn presented(&self, fields: Fields, space: &SpaceRef) -> Result<String> {
        let refused = |why: &str| {
            HoldError::Unauthenticated(format!("the space credential is refused: {why}"))
        };
        let authorization = fields(AUTHORIZATION).unwrap_or_default();
        let token =
            credential_in(&authorization).and_then(|text| Token::of_type(text, CREDENTIAL).ok());
        let token = token.filter(|token| token.is_signed_by(&self.key.public()));
        let claims = token.ok_or_else(|| refused("send one from authorizeSpaceSync"))?.claims;
        if claims.sub.parse().as_ref() != Ok(space) || claims.life().end <= self.now() {
            return Err(refused("it has expired, or is for another space").into());
        }
        match claims
            .cnf
            .and_then(|it| p256(&it.kid))
            .is_some_and(|key| is_presented_by(fields, &key, self.did()))
        {
            true => Ok(claims.jti),
            false => Err(refused("its key has not signed the request for this host").into()),
        }
    }

    /// Our own methods need not wait for the review.
    pub(super) async fn require_in_force(&self, space: &SpaceRef, jti: &str) -> Result<()> {
        let bound = self.open(space).await?;
        if let Some(issued) = self.credentials.get(&row(space, jti))?.filter(|it| !it.revoked) {
            let asking = Asking::ToRead(issued.account.as_ref(), issued.app.as_ref());
            if self.gate.judge(space, &bound, asking, Trail::Skip).await?.allows() {
                return Ok(());
            }
        }
        Err(HoldError::Unauthenticated("the space credential has been revoked".into()).into())
    }
}
