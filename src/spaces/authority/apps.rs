//! Client attestations: an app's claim of which app it is, checked against its published keys.

use std::time::Duration;

use data_encoding::BASE64URL_NOPAD;
use foldhash::HashMap;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::{sync::Semaphore, time::Instant};

use super::{SpaceAuthority, too_many};
use crate::{
    hold::{HoldError, SingleUseJwt},
    net::{HttpClient, http::SMALL_BYTES},
    proto::{Did, key::PublicKey},
    query::QueryError,
    spaces::{
        Result, SpaceError,
        format::{
            ClientId, SpaceRef,
            token::{ATTESTATION, SpaceToken},
        },
        gate::SpaceBindings,
    },
};

/// How long an app's keys are cached, and so how much longer a withdrawn key works.
const CACHED_FOR: Duration = Duration::from_secs(60);
/// How long a miss is cached, and so how soon a new key, or a server that failed, is tried.
const MISS_CACHED_FOR: Duration = Duration::from_secs(5);
const MAX_APPS: usize = 1_000;
const MAX_KEYS: usize = 20;

/// One signing key that an app publishes.
struct AppKey {
    id: String,
    key: PublicKey,
}

/// An app's keys as they were last fetched. After a failed fetch there are none.
struct FetchedAppKeys {
    fetched_at: Instant,
    keys: Vec<AppKey>,
}

impl FetchedAppKeys {
    fn find(&self, key_id: &str) -> Option<PublicKey> {
        self.keys.iter().find(|key| key.id == key_id).map(|found| found.key.clone())
    }
}

/// Fetches and briefly remembers the keys that apps publish.
pub struct AppKeyCache {
    by_client_id: Mutex<HashMap<String, FetchedAppKeys>>,
    fetch_permits: Semaphore,
}

impl Default for AppKeyCache {
    fn default() -> Self {
        Self { by_client_id: Mutex::default(), fetch_permits: Semaphore::new(32) }
    }
}

/// Reads a JSON Web Key, if it is a P-256 key for signing.
fn read_jwk(jwk: &Value) -> Option<AppKey> {
    let is_for_signing = jwk.get("use").is_none_or(|usage| usage == "sig");
    if jwk["kty"] != "EC" || jwk["crv"] != "P-256" || !is_for_signing {
        return None;
    }

    let coordinate = |name: &str| {
        BASE64URL_NOPAD
            .decode(jwk[name].as_str()?.as_bytes())
            .ok()
            .filter(|bytes| bytes.len() == 32)
    };
    // A leading 4 marks an uncompressed point.
    let key = PublicKey::p256(&[vec![4], coordinate("x")?, coordinate("y")?].concat())?;
    let id = jwk["kid"].as_str().filter(|id| id.len() <= 256)?;
    Some(AppKey { id: id.into(), key })
}

/// Fetches an app's keys. The cause of a failure stays untold, since it could show a stranger what
/// our network looks like.
async fn fetch_keys(http: &HttpClient, client_id: &str) -> Option<Vec<AppKey>> {
    let mut metadata = http.json::<Value>(client_id, SMALL_BYTES).await.ok()?;
    if metadata["client_id"] != client_id {
        return None;
    }

    let key_set = match metadata["jwks_uri"].as_str() {
        Some(url) => http.json(url, SMALL_BYTES).await.ok()?,
        None => metadata["jwks"].take(),
    };
    Some(key_set["keys"].as_array()?.iter().filter_map(read_jwk).take(MAX_KEYS).collect())
}

impl AppKeyCache {
    /// An app's key with that id, from the cache or else from the app's server.
    async fn key(
        &self,
        http: &HttpClient,
        client_id: &str,
        key_id: &str,
    ) -> Result<Option<PublicKey>> {
        if let Some(cached) = self.by_client_id.lock().get(client_id) {
            let key = cached.find(key_id);
            let max_age = if key.is_some() { CACHED_FOR } else { MISS_CACHED_FOR };
            if cached.fetched_at.elapsed() < max_age {
                return Ok(key);
            }
        }

        let _permit = self.fetch_permits.try_acquire().map_err(|_| QueryError::Busy)?;
        let fetched_at = Instant::now();
        let keys = fetch_keys(http, client_id).await.unwrap_or_default();
        let fetched = FetchedAppKeys { fetched_at, keys };
        let key = fetched.find(key_id);

        let mut cache = self.by_client_id.lock();
        if cache.len() >= MAX_APPS {
            cache.clear();
        }
        cache.insert(client_id.into(), fetched);
        Ok(key)
    }
}

impl SpaceAuthority {
    /// Verifies and spends an attestation, and gives the app that it is for.
    pub(super) async fn redeem_attestation(
        &self,
        attestation: &str,
        account: Option<&Did>,
        space: &SpaceRef,
        bindings: &SpaceBindings,
    ) -> Result<ClientId> {
        let refused = |why: &dyn std::fmt::Display| SpaceError::Attestation(why.to_string());
        let token =
            SpaceToken::of_type(attestation, ATTESTATION).map_err(|error| refused(&error))?;
        let claims = &token.claims;
        // The ID must be in the very spelling that lists are compared with, since the app's keys are
        // fetched by that spelling.
        let app = claims
            .iss
            .parse()
            .ok()
            .filter(|app: &ClientId| app.to_string() == claims.iss && claims.sub == claims.iss);
        let app = app.ok_or_else(|| refused(&"its `iss` and `sub` must both be the client ID"))?;
        if let Some(fault) = claims.fault_as_assertion(self.did(), self.now()) {
            return Err(refused(&fault));
        }

        // Anyone can make an app. Only the apps that the owner has listed may ask as often as they like.
        if !bindings.lists_app(&app) && !self.unlisted_app_rate.take(space.clone()) {
            return Err(too_many("too many apps are asking").into());
        }

        let key_id = token.key_id().unwrap_or_default();
        let key = self.app_keys.key(&self.resolver.http, &claims.iss, key_id).await?;
        if !key.is_some_and(|key| token.is_signed_by(&key)) {
            return Err(refused(
                &"the client's metadata cannot be had, or has no such key that signed it",
            ));
        }

        let single_use =
            SingleUseJwt { issuer: &claims.iss, jti: &claims.jti, life: claims.life() };
        match self.hold.spend_jwt(account, single_use).await {
            Err(HoldError::Unauthenticated(why)) => Err(refused(&why)),
            spent => Ok(spent.map(|()| app)?),
        }
    }
}
