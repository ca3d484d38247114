//! API keys, for callers that cannot get a service token. A key only says who is calling.
//!
//! A key's text is `muster_<id>_<secret>`, with the id and the secret in hex.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{HoldError, Result};
use crate::{
    acl::admin::{AdminAct, Requester},
    proto::{Did, Timestamp},
    secrets::{IssuedSecret, SecretKind},
    store::{self, API_KEYS, StateTable, Store, StoreError, StoreWrite},
};

pub const KEY_TEXT: SecretKind = SecretKind { prefix: "muster_" };
const MAX_NAME_BYTES: usize = 200;
/// The most keys that the operator may make. Revoked keys do not count.
const MAX_OPERATOR_KEYS: usize = 10_000;
/// The most working keys that one account may make for itself.
const MAX_KEYS_PER_MEMBER: usize = 20;
/// The most keys of all members that are stored, working or not.
const MAX_MEMBER_KEYS: usize = 200_000;
/// An account's list has at most this many keys that have expired or been revoked.
const MAX_ENDED_PER_ACCOUNT: usize = 50;
/// A member's key is forgotten this long after it has expired or been revoked.
const KEEP_ENDED_FOR: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// Everything about an API key but its secret.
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
    /// The key can only pull, whatever its account may do.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub read_only: bool,
    /// The account made the key, and not the operator.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub self_made: bool,
}

impl ApiKeyInfo {
    /// Whether the key had expired or been revoked by `time`.
    fn had_ended(&self, time: Timestamp) -> bool {
        [self.revoked_at, self.expires_at].into_iter().flatten().any(|end| end <= time)
    }
}

/// What is asked of a new key. An unknown field is refused, since a mistyped `readOnly` must not
/// give a key that can write.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct KeyTerms {
    pub name: Option<String>,
    pub expires_at: Option<Timestamp>,
    #[serde(default)]
    pub read_only: bool,
}

/// A new key, with its text, which cannot be had again.
#[derive(Serialize)]
pub struct CreatedKey {
    pub key: ApiKeyInfo,
    pub secret: String,
}

/// Some keys, in the order of their ids.
#[derive(Serialize)]
pub struct ApiKeyPage {
    keys: Vec<ApiKeyInfo>,
    /// Where the next page starts, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    cursor: Option<String>,
}

/// The stored row of an API key.
#[derive(Serialize, Deserialize)]
struct StoredApiKey {
    info: ApiKeyInfo,
    hash: String,
}

/// The error for a key that does not work.
pub(super) fn key_refused(why: &str) -> HoldError {
    HoldError::Unauthenticated(format!(
        "the API key {why}; make another with `muster my-key create`, or ask the hold's operator"
    ))
}

/// The API keys that a store holds.
pub struct ApiKeys {
    store: Store,
    table: StateTable<StoredApiKey>,
    /// The ids of each account's keys, the oldest first.
    ids_by_account: StateTable<Vec<String>>,
    /// The members' keys at the last sweep, plus those that this node has made since.
    member_key_count: AtomicUsize,
}

impl ApiKeys {
    pub fn of(store: &Store) -> Self {
        Self {
            store: store.clone(),
            table: store.table(API_KEYS),
            ids_by_account: store.table("account keys"),
            member_key_count: AtomicUsize::new(0),
        }
    }

    /// Makes a key that calls as `did`.
    pub async fn create(
        &self,
        did: Did,
        KeyTerms { name, expires_at, read_only }: KeyTerms,
        by: Requester,
        now: Timestamp,
    ) -> Result<CreatedKey> {
        let is_name_too_long = name.as_ref().is_some_and(|name| name.len() > MAX_NAME_BYTES);
        if is_name_too_long || expires_at.is_some_and(|end| end <= now) {
            return Err(HoldError::Invalid(format!(
                "`name` may have {MAX_NAME_BYTES} bytes, and `expiresAt` must be in the future"
            )));
        }
        let self_made = by.account().is_some();
        if !self_made {
            self.require_room_for_operator()?;
        }

        let IssuedSecret { id, text: secret, hash } = KEY_TEXT.issue()?;
        let act = AdminAct::KeyCreated {
            id: id.clone(),
            did: did.clone(),
            name: name.clone(),
            expires_at,
            read_only,
        };
        let info = ApiKeyInfo {
            id,
            did,
            name,
            created_at: now,
            expires_at,
            revoked_at: None,
            read_only,
            self_made,
        };
        let stored = StoredApiKey { info, hash };

        // A conflict means that the account has just made another key, so its keys are counted again.
        loop {
            let write = self.write_adding(&stored, now)?;
            match self.store.commit_admin_act(write, act.clone(), by.clone()).await {
                Ok(()) => break,
                Err(StoreError::Conflict) => {}
                Err(error) => return Err(error.into()),
            }
        }
        self.member_key_count.fetch_add(stored.info.self_made.into(), Ordering::Relaxed);
        Ok(CreatedKey { key: stored.info, secret })
    }

    /// The write that stores a key, lists it under its account, and drops that account's oldest
    /// ended keys. Fails if the account has too many keys.
    fn write_adding(&self, new: &StoredApiKey, now: Timestamp) -> Result<StoreWrite> {
        let account = new.info.did.as_str();
        let (ids, as_read) = self.ids_by_account.read(account)?;
        let keys = self.with_ids(&ids.unwrap_or_default())?;

        let working = keys.iter().filter(|key| key.self_made && !key.had_ended(now)).count();
        if new.info.self_made && working >= MAX_KEYS_PER_MEMBER {
            return Err(HoldError::TooMany(format!(
                "you have {MAX_KEYS_PER_MEMBER} keys already; revoke one with `muster my-key revoke`"
            )));
        }

        let mut write = StoreWrite::default();
        write.unless_changed = Some(as_read);
        let mut ended = keys.iter().filter(|key| key.had_ended(now)).count();
        let mut kept_ids = Vec::new();
        for key in keys {
            if ended < MAX_ENDED_PER_ACCOUNT || !key.had_ended(now) {
                kept_ids.push(key.id);
                continue;
            }
            ended -= 1;
            // The operator's keys stay in the operator's list for good.
            if key.self_made {
                self.table.discard_in(&mut write, &key.id);
            }
        }

        kept_ids.push(new.info.id.clone());
        self.ids_by_account.put_in(&mut write, account, &kept_ids)?;
        self.table.put_in(&mut write, &new.info.id, new)?;
        Ok(write)
    }

    fn require_room_for_operator(&self) -> Result<()> {
        let counts = |key: &&ApiKeyInfo| !key.self_made && key.revoked_at.is_none();
        if self.list()?.iter().filter(counts).count() >= MAX_OPERATOR_KEYS {
            return Err(HoldError::TooMany(format!(
                "there are {MAX_OPERATOR_KEYS} keys already; revoke some"
            )));
        }
        Ok(())
    }

    pub(super) fn require_room_for_member(&self) -> Result<()> {
        if self.member_key_count.load(Ordering::Relaxed) >= MAX_MEMBER_KEYS {
            return Err(HoldError::TooMany(format!(
                "this hold's members have {MAX_MEMBER_KEYS} keys already; ask its operator for one"
            )));
        }
        Ok(())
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

    /// Up to `limit` keys, from the id `cursor` on.
    pub(super) fn page(&self, cursor: Option<&str>, limit: usize) -> store::Result<ApiKeyPage> {
        let mut keys = Vec::new();
        let mut from = cursor.unwrap_or_default().to_owned();
        while let Some((id, stored)) = self.table.at_or_after(&from)? {
            if keys.len() == limit {
                return Ok(ApiKeyPage { keys, cursor: Some(id) });
            }
            keys.push(stored.info);
            // All ids have one length, so this sorts before the next id.
            from = id + "0";
        }
        Ok(ApiKeyPage { keys, cursor: None })
    }

    /// One account's keys, the oldest first.
    pub(super) fn of_account(&self, did: &Did) -> store::Result<Vec<ApiKeyInfo>> {
        self.with_ids(&self.ids_by_account.get(did.as_str())?.unwrap_or_default())
    }

    /// Leaves out the keys that a sweep has forgotten.
    fn with_ids(&self, ids: &[String]) -> store::Result<Vec<ApiKeyInfo>> {
        let mut keys = Vec::new();
        for id in ids {
            keys.extend(self.table.get(id)?.map(|stored| stored.info));
        }
        Ok(keys)
    }

    /// Finds a row by the id alone. The secret of a whole key is not checked.
    fn find(&self, id_or_key: &str) -> store::Result<Option<StoredApiKey>> {
        match KEY_TEXT.id_in(id_or_key) {
            Some(id) => self.table.get(id),
            None => Ok(None),
        }
    }

    /// Finds a row by an id or a whole key, as a person typed it.
    fn find_typed(&self, id_or_key: &str) -> store::Result<Option<StoredApiKey>> {
        self.find(&id_or_key.trim().to_ascii_lowercase())
    }

    pub(super) fn info(&self, id_or_key: &str) -> store::Result<Option<ApiKeyInfo>> {
        Ok(self.find_typed(id_or_key)?.map(|stored| stored.info))
    }

    /// Gives `None` if there is no such key. Revoking a key again changes nothing.
    pub async fn revoke(
        &self,
        id: &str,
        by: Requester,
        now: Timestamp,
    ) -> store::Result<Option<ApiKeyInfo>> {
        let Some(mut stored) = self.find_typed(id)? else { return Ok(None) };

        if stored.info.revoked_at.is_none() {
            stored.info.revoked_at = Some(now);
            let ApiKeyInfo { id, did, .. } = stored.info.clone();

            let mut write = StoreWrite::default();
            self.table.put_in(&mut write, &id, &stored)?;
            self.store.commit_admin_act(write, AdminAct::KeyRevoked { id, did }, by).await?;
        }
        Ok(Some(stored.info))
    }

    /// Refuses a key that is not genuine or not in force. Gives `None` if no key has its id.
    pub(super) fn verify(&self, key: &str, now: Timestamp) -> Result<Option<ApiKeyInfo>> {
        let Some(StoredApiKey { info, hash }) = self.find(key)? else { return Ok(None) };
        if hash != SecretKind::hash(key) {
            return Err(key_refused("is unknown"));
        }
        if info.revoked_at.is_some() {
            return Err(key_refused("was revoked"));
        }
        if info.expires_at.is_some_and(|end| end <= now) {
            return Err(key_refused("has expired"));
        }
        Ok(Some(info))
    }

    /// Counts the members' keys again. Only the leader forgets those that ended long ago.
    pub(super) async fn sweep(&self, now: Timestamp, is_leader: bool) -> store::Result<()> {
        let mut forgotten = Vec::new();
        let mut count = 0;
        for stored in self.table.all() {
            let key = stored?.info;
            if key.self_made && key.had_ended(now.minus(KEEP_ENDED_FOR)) {
                forgotten.push(key.id);
            } else if key.self_made {
                count += 1;
            }
        }
        self.member_key_count.store(count, Ordering::Relaxed);

        if is_leader {
            self.table.discard(&forgotten).await?;
        }
        Ok(())
    }
}
