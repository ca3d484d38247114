//! Client attestations: an app's word on which it is, checked against the keys that it publishes.

use std::time::Duration;

use data_encoding::BASE64URL_NOPAD;
use foldhash::HashMap;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::{sync::Semaphore, time::Instant};

use super::{Authority, too_many};
use crate::{
    hold::HoldError,
    net::{Http, http::SMALL_BYTES},
    proto::{Did, key::PublicKey},
    query::QueryError,
    spaces::{
        Result, SpaceError,
        format::{
            ClientId, SpaceRef,
            token::{ATTESTATION, Token},
        },
        gate::Bound,
    },
};

/// A key that an app has withdrawn works this much longer.
const KEPT: Duration = Duration::from_secs(60);
/// The same wait for one that it has added, or for its server to be tried again.
const KEPT_AFTER_A_MISS: Duration = Duration::from_secs(5);
const MAX_APPS: usize = 1_000;
const MAX_KEYS: usize = 20;

type Keys = Vec<(String, PublicKey)>;

pub struct Apps {
    known: Mutex<HashMap<String, (Instant, Keys)>>,
    fetches: Semaphore,
}

impl Default for Apps {
    fn default() -> Self {
        Self { known: Mutex::default(), fetches: Semaphore::new(32) }
    }
}

fn key_of(jwk: &Value) -> Option<(String, PublicKey)> {
    let coordinate = |name: &str| {
        BASE64URL_NOPAD.decode(jwk[name].as_str()?.as_bytes()).ok().filter(|it| it.len() == 32)
    };
    let signs =
        jwk["kty"] == "EC" && jwk["crv"] == "P-256" && jwk.get("use").is_none_or(|it| it == "sig");
    let key = PublicKey::p256(&[vec![4], coordinate("x")?, coordinate("y")?].concat())
        .filter(|_| signs)?;
    Some((jwk["kid"].as_str().filter(|kid| kid.len() <= 256)?.into(), key))
}

/// Why it failed stays untold: that could show a stranger what our network looks like.
async fn fetch(http: &Http, id: &str) -> Option<Keys> {
    let mut metadata =
        http.json::<Value>(id, SMALL_BYTES).await.ok().filter(|it| it["client_id"] == id)?;
    let set = match metadata["jwks_uri"].as_str() {
        Some(url) => http.json(url, SMALL_BYTES).await.ok()?,
        None => metadata["jwks"].take(),
    };
    Some(set["keys"].as_array()?.iter().filter_map(key_of).take(MAX_KEYS).collect())
}

impl Apps {
    async fn key(&self, http: &Http, id: &str, kid: &str) -> Result<Option<PublicKey>> {
        let find =
            |keys: &Keys| keys.iter().find(|(name, _)| name == kid).map(|(_, key)| key.clone());
        let known =
            self.known.lock().get(id).map(|(fetched, keys)| (fetched.elapsed(), find(keys)));
        if let Some((_, key)) =
            known.filter(|(age, key)| *age < if key.is_some() { KEPT } else { KEPT_AFTER_A_MISS })
        {
            return Ok(key);
        }
        let _place = self.fetches.try_acquire().map_err(|_| QueryError::Busy)?;
        let (began, keys) = (Instant::now(), fetch(http, id).await.unwrap_or_default());
        let (key, mut known) = (find(&keys), self.known.lock());
        if known.len() >= MAX_APPS {
            known.clear();
        }
        known.insert(id.into(), (began, keys));
        Ok(key)
    }
}

impl Authority {
    /// Verifies and spends it.
    pub(super) async fn attested(
        &self,
        attestation: &str,
        account: Option<&Did>,
        (space, bound): (&SpaceRef, &Bound),
    ) -> Result<ClientId> {
        let refused = |why: &dyn std::fmt::Display| SpaceError::Attestation(why.to_string());
        let token = Token::of_type(attestation, ATTESTATION).map_err(|error| refused(&error))?;
        let (claims, kid) = (&token.claims, token.key_id().unwrap_or_default());
        // In just the spelling that lists are compared with, since its keys are fetched by that.
        let app = claims
            .iss
            .parse()
            .ok()
            .filter(|app: &ClientId| app.to_string() == claims.iss && claims.sub == claims.iss);
        let app = app.ok_or_else(|| refused(&"its `iss` and `sub` must both be the client ID"))?;
        if let Some(fault) = claims.fault_as_assertion(self.did(), self.now()) {
            return Err(refused(&fault));
        }
        // Anyone can make an app. Only those that the owner has listed may ask as often as they like.
        let is_listed = matches!(bound, Bound::To(all) if all.iter().any(|it| it.allowed_apps.iter().flatten().any(|it| *it == app)));
        if !is_listed && !self.unlisted_apps.take(space.clone()) {
            return Err(too_many("too many apps are asking").into());
        }
        if !self
            .apps
            .key(&self.resolver.http, &claims.iss, kid)
            .await?
            .is_some_and(|key| token.is_signed_by(&key))
        {
            return Err(refused(
                &"the client's metadata cannot be had, or has no such key that signed it",
            ));
        }
        match self.hold.use_once(account, (&claims.iss, &claims.jti), claims.life()).await {
            Err(HoldError::Unauthenticated(why)) => Err(refused(&why)),
            spent => Ok(spent.map(|()| app)?),
        }
    }
}
