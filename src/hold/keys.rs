//! API keys, for callers that cannot get a service token. A key only says who is calling.
//!
//! A key's text is `muster_<id>_<secret>`, with the id and the secret in hex.

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::{HoldError, Result};
use crate::{
    proto::{Did, Timestamp, block::sha256},
    secrets::random_hex,
    store::{self, StateTable, Store},
};

pub const API_KEY_PREFIX: &str = "muster_";
const ID_BYTES: usize = 8;
const SECRET_BYTES: usize = 32;
/// Revoked keys do not count towards this limit.
const MAX_KEYS: usize = 10_000;

/// What an operator may see of an API key: everything but the secret.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ApiKeyInfo {
    pub id: String,
    pub did: Did,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub created_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revoked_at: Option<Timestamp>,
}

/// The stored row of an API key.
#[derive(Serialize, Deserialize)]
struct StoredApiKey {
    info: ApiKeyInfo,
    /// A plain hash will do, since the key is 256 random bits.
    hash: String,
}

fn hash_key(key: &str) -> String {
    HEXLOWER.encode(&sha256(key.as_bytes()))
}

/// The API keys that a store holds.
pub struct ApiKeys {
    table: StateTable<StoredApiKey>,
}

/// An API key that has just been made.
pub struct CreatedApiKey {
    pub info: ApiKeyInfo,
    /// The key itself, which cannot be read again later.
    pub secret: String,
}

impl ApiKeys {
    pub fn of(store: &Store) -> Self {
        Self { table: store.table("key") }
    }

    /// Makes a key for `did`. Also gives the key's text, which cannot be had again.
    pub async fn create(
        &self,
        did: Did,
        name: Option<String>,
        expires_at: Option<Timestamp>,
        now: Timestamp,
    ) -> Result<CreatedApiKey> {
        let unrevoked = self.list()?.iter().filter(|key| key.revoked_at.is_none()).count();
        if unrevoked >= MAX_KEYS {
            return Err(HoldError::TooMany(format!(
                "there are {MAX_KEYS} keys already; revoke some"
            )));
        }

        let id = random_hex(ID_BYTES)?;
        let info = ApiKeyInfo { id, did, name, created_at: now, expires_at, revoked_at: None };
        let key = format!("{API_KEY_PREFIX}{}_{}", info.id, random_hex(SECRET_BYTES)?);
        self.table
            .put(&info.id, &StoredApiKey { info: info.clone(), hash: hash_key(&key) })
            .await?;
        Ok(CreatedApiKey { info, secret: key })
    }

    /// Every key, the oldest first.
    pub fn list(&self) -> store::Result<Vec<ApiKeyInfo>> {
        let mut keys = Vec::new();
        for stored in self.table.all() {
            keys.push(stored?.info);
        }
        keys.sort_by_key(|key| key.created_at);
        Ok(keys)
    }

    /// Finds a row by the id alone. The secret of a whole key is not checked.
    fn find(&self, id_or_key: &str) -> store::Result<Option<StoredApiKey>> {
        match id_or_key.trim_start_matches(API_KEY_PREFIX).split('_').next() {
            Some(id) if id.len() == 2 * ID_BYTES => self.table.get(id),
            _ => Ok(None),
        }
    }

    /// Whether a key with the same id is stored.
    pub fn has(&self, key: &str) -> store::Result<bool> {
        Ok(self.find(key)?.is_some())
    }

    /// Gives `None` if there is no such key. A key that is revoked twice keeps the first time.
    pub async fn revoke(&self, id: &str, now: Timestamp) -> store::Result<Option<ApiKeyInfo>> {
        let Some(mut stored) = self.find(&id.trim().to_ascii_lowercase())? else { return Ok(None) };
        stored.info.revoked_at.get_or_insert(now);
        self.table.put(&stored.info.id, &stored).await?;
        Ok(Some(stored.info))
    }

    /// The account that a key speaks for, if the key is genuine and in force.
    pub(super) fn owner(&self, key: &str, now: Timestamp) -> Result<Did> {
        let refused = |why: &str| {
            HoldError::Unauthenticated(format!(
                "the API key {why}; ask the hold's operator for another"
            ))
        };

        let info = match self.find(key)? {
            Some(stored) if stored.hash == hash_key(key) => stored.info,
            _ => return Err(refused("is unknown")),
        };
        if info.revoked_at.is_some() {
            return Err(refused("was revoked"));
        }
        if info.expires_at.is_some_and(|end| end <= now) {
            return Err(refused("has expired"));
        }
        Ok(info.did)
    }
}
