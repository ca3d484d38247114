//! API keys, for callers that cannot get a service token. A key only says who is calling.

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::{HoldError, Result, random_hex};
use crate::{
    proto::{Did, Timestamp, block::sha256},
    store::{self, Store, Table},
};

pub const PREFIX: &str = "muster_";
const MAX_KEYS: usize = 10_000;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct KeyInfo {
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

#[derive(Serialize, Deserialize)]
struct Stored {
    info: KeyInfo,
    /// A plain hash will do, since the key is 256 random bits.
    hash: String,
}

fn hash(key: &str) -> String {
    HEXLOWER.encode(&sha256(key.as_bytes()))
}

pub struct Keys(Table<Stored>);

impl Keys {
    pub fn of(store: &Store) -> Self {
        Self(store.table("key"))
    }

    /// Also gives the key itself, which cannot be had again.
    pub async fn create(
        &self,
        did: Did,
        name: Option<String>,
        expires_at: Option<Timestamp>,
        now: Timestamp,
    ) -> Result<(KeyInfo, String)> {
        if self.list()?.iter().filter(|key| key.revoked_at.is_none()).count() >= MAX_KEYS {
            return Err(HoldError::TooMany(format!(
                "there are {MAX_KEYS} keys already; revoke some"
            )));
        }
        let info = KeyInfo {
            id: random_hex(8)?,
            did,
            name,
            created_at: now,
            expires_at,
            revoked_at: None,
        };
        let key = format!("{PREFIX}{}_{}", info.id, random_hex(32)?);
        self.0.put(&info.id, &Stored { info: info.clone(), hash: hash(&key) }).await?;
        Ok((info, key))
    }

    pub fn list(&self) -> store::Result<Vec<KeyInfo>> {
        let mut keys = self.0.all().map(|key| Ok(key?.info)).collect::<store::Result<Vec<_>>>()?;
        keys.sort_by_key(|key| key.created_at);
        Ok(keys)
    }

    /// Takes an id, or a whole key.
    fn find(&self, text: &str) -> store::Result<Option<Stored>> {
        let id = text.trim_start_matches(PREFIX).split('_').next().filter(|id| id.len() == 16);
        id.map_or(Ok(None), |id| self.0.get(id))
    }

    pub fn has(&self, key: &str) -> store::Result<bool> {
        Ok(self.find(key)?.is_some())
    }

    /// `None` if there is no such key.
    pub async fn revoke(&self, id: &str, now: Timestamp) -> store::Result<Option<KeyInfo>> {
        let Some(mut key) = self.find(&id.trim().to_ascii_lowercase())? else { return Ok(None) };
        key.info.revoked_at.get_or_insert(now);
        self.0.put(&key.info.id, &key).await.map(|()| Some(key.info))
    }

    pub(super) fn owner(&self, key: &str, now: Timestamp) -> Result<Did> {
        let refused = |why: &str| {
            Err(HoldError::Unauthenticated(format!(
                "the API key {why}; ask the hold's operator for another"
            )))
        };
        match self.find(key)?.filter(|stored| stored.hash == hash(key)).map(|stored| stored.info) {
            None => refused("is unknown"),
            Some(info) if info.revoked_at.is_some() => refused("was revoked"),
            Some(info) if info.expires_at.is_some_and(|end| end <= now) => refused("has expired"),
            Some(info) => Ok(info.did),
        }
    }
}
