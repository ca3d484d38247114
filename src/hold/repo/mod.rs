//! The hold as an account of its own: a signed repo, and the stream of its commits.
//!
//! The tree's blocks are the log's evidence. A commit's blocks, its stream event, the repo's head
//! and its log entry reach the disk in one batch, so no crash can set them at odds.

mod commits;
pub mod key;
mod log_entry;
mod reads;
mod stream;

use std::sync::Arc;

pub use commits::{Author, until_saved};
pub use reads::Listed;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::{Mutex, Semaphore};

use self::stream::Event;
use super::{HoldError, MANAGING_APP, Result};
use crate::{
    acl::{
        CAPTAIN,
        fact::{Fact, Scope},
        sync::RepoSync,
    },
    node::Node,
    proto::{
        Cid, Clock, Did, Handle, RepoPath, ServiceUrl, Tid,
        data::{self, Ipld},
        emit::cbor,
        key::{PublicKey, SigningKey},
    },
    query::Edit,
    store::{Origin, Store, StoreError, Table, Write},
};

/// The settings that the captain record publishes.
#[derive(Clone, Debug)]
pub struct Captain {
    pub owner: Did,
    pub public: bool,
    pub allow_all_crew: bool,
    pub region: Option<String>,
    pub provider: Option<String>,
}

pub struct Charter {
    /// The captain's owner, and the hold's own DID.
    pub owners: Vec<Did>,
    pub allow_all_crew: bool,
}

fn captain_path() -> Result<RepoPath> {
    format!("{CAPTAIN}/self").parse().map_err(|_| HoldError::NoRecord)
}

/// The repo's latest commit, and who the hold said it was then.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Head {
    did: Did,
    url: ServiceUrl,
    key: PublicKey,
    pub commit: Cid,
    pub rev: Tid,
    data: Cid,
    records: u64,
    /// Of the stream's last event.
    pub seq: u64,
}

const HEAD: &str = "head";

fn heads(store: &Store) -> Table<Head> {
    store.table("repo")
}

pub struct Actor {
    pub did: Did,
    pub url: ServiceUrl,
    captain: Captain,
    key: SigningKey,
    store: Arc<Store>,
    clock: Clock,
    max_records: u64,
    events: Table<Event>,
    /// Empty only before the first commit. Another node may move it at any time.
    heads: Table<Head>,
    writing: Mutex<()>,
    /// Anyone may read, so reads take turns at the disk.
    readers: Semaphore,
}

impl Actor {
    /// Refuses a store that keeps another hold's repo.
    pub fn require_same(store: &Store, did: &Did) -> Result<()> {
        match heads(store).get(HEAD)?.filter(|head| head.did != *did) {
            Some(head) => Err(HoldError::Invalid(format!(
                "the data folder keeps the repo of {0}, whose commits cannot speak for {did}; give --hold-did {0}, or another --data",
                head.did
            ))),
            None => Ok(()),
        }
    }

    /// Opens the repo or begins it, and makes it agree with the settings. Without `may_rekey`, a
    /// repo that another key signed is refused.
    pub async fn open(
        (did, url): (Did, ServiceUrl),
        captain: Captain,
        (key, may_rekey): (SigningKey, bool),
        node: &Node,
        max_records: u64,
    ) -> Result<Arc<Self>> {
        let store = &node.store;
        let actor = Arc::new(Self {
            did,
            url,
            captain,
            key,
            max_records,
            events: store.table("event"),
            heads: heads(store),
            writing: Mutex::default(),
            readers: Semaphore::new(4),
            store: store.clone(),
            clock: node.clock.clone(),
        });
        loop {
            match until_saved(|| actor.reconcile(may_rekey)).await {
                Err(HoldError::Query(error)) if error.is_temporary() => {
                    tracing::warn!("cannot open the hold's repo yet: {error}");
                    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
                }
                outcome => return outcome.map(|()| actor),
            }
        }
    }

    async fn reconcile(self: &Arc<Self>, may_rekey: bool) -> Result<()> {
        let (store, mut writing) = (&self.store, self.writing_with_any_key().await?);
        Self::require_same(store, &self.did)?;
        let (ours, in_view) = (
            writing.old.as_ref().map(|head| head.rev),
            store.view().repos.get(&self.did).and_then(|repo| repo.rev),
        );
        if self.heads.get(HEAD)?.map(|head| head.rev) != ours {
            return Err(StoreError::Conflict.into());
        }
        if in_view != ours {
            return Err(HoldError::Invalid(format!(
                "the data folder has followed {} at another server, so it cannot keep that repo too; give another --data",
                self.did
            )));
        }
        if !may_rekey && !writing.has_the_key() {
            return Err(HoldError::Invalid(
                "--hold-key-file is not the key that signs the hold's repo; give every node the same file, or start one with --rotate-hold-key".into(),
            ));
        }
        if writing.announce().await? {
            drop(writing);
            writing = self.writing().await?;
        }
        let path = captain_path()?;
        let old = self.records(vec![path.clone()]).await?.pop().flatten();
        let bytes = self.captain_record(old.as_ref().map(|old| &*old.bytes));
        if let Some(old) = old.filter(|old| old.bytes != bytes) {
            let [from, to] = [&old.bytes, &bytes].map(|it| data::as_json(it).unwrap_or_default());
            tracing::warn!("these settings change the captain record from {from} to {to}");
        }
        writing.commit(vec![Edit { path, bytes: Some(bytes) }], None, Author::Owner).await?;

        if !store.view().repos.get(&self.did).is_some_and(|repo| repo.sync.own) {
            let state = RepoSync {
                read: true,
                own: true,
                confirmed_at: self.clock.now(),
                ..RepoSync::default()
            };
            store
                .commit(Write::of(
                    Origin::Muster,
                    Fact::Sync { repo: self.did.clone(), scope: Scope::Holds, state },
                ))
                .await?;
        }
        Ok(())
    }

    fn captain_record(&self, old: Option<&[u8]>) -> Vec<u8> {
        let Captain { owner, public, allow_all_crew, region, provider } = self.captain.clone();
        let deployed = old.and_then(|bytes| data::from_cbor(bytes).ok()?.remove("deployedAt"));
        let fields = [
            ("$type", Some(CAPTAIN.into())),
            ("owner", Some(owner.as_str().into())),
            ("public", Some(public.into())),
            ("allowAllCrew", Some(allow_all_crew.into())),
            ("enableBlueskyPosts", Some(false.into())),
            ("deployedAt", deployed.or(Some(self.clock.now().to_string().into()))),
            ("region", region.map(Ipld::from)),
            ("provider", provider.map(Ipld::from)),
        ];
        cbor(&Ipld::Map(
            fields.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect(),
        ))
    }

    /// What the captain record says, which another node's settings may have changed since ours.
    pub async fn charter(self: &Arc<Self>) -> Result<Charter> {
        let record = self.records(vec![captain_path()?]).await?.pop().flatten();
        let fields =
            record.and_then(|record| data::from_cbor(&record.bytes).ok()).unwrap_or_default();
        let owner = match fields.get("owner") {
            Some(Ipld::String(did)) => did.parse().ok(),
            _ => None,
        };
        Ok(Charter {
            owners: owner.into_iter().chain([self.did.clone()]).collect(),
            allow_all_crew: fields.get("allowAllCrew") == Some(&Ipld::Bool(true)),
        })
    }

    pub fn head(&self) -> Result<Head> {
        self.heads.get(HEAD)?.ok_or(HoldError::NoRecord)
    }

    /// So that a read shows the writes that other nodes have answered.
    pub async fn catch_up(&self) -> Result<()> {
        Ok(self.store.catch_up().await?)
    }

    /// The host of its URL, where that can be one: `/.well-known/atproto-did` then proves it.
    pub fn handle(&self) -> Option<Handle> {
        self.url.as_str().strip_prefix("https://")?.parse().ok()
    }

    /// It has the key that signed the latest commit, which another node may have changed.
    pub fn document(&self) -> Result<Value> {
        let (did, url, key) = (&self.did, &self.url, self.head()?.key);
        Ok(json!({
            "@context": ["https://www.w3.org/ns/did/v1", "https://w3id.org/security/multikey/v1"],
            "id": did,
            "alsoKnownAs": Vec::from_iter(self.handle().map(|handle| format!("at://{handle}"))),
            "verificationMethod": [{
                "id": format!("{did}#atproto"),
                "type": "Multikey",
                "controller": did,
                "publicKeyMultibase": key.to_string().trim_start_matches("did:key:"),
            }],
            "service": [
                { "id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": url },
                { "id": "#atcr_hold", "type": "AtcrHoldService", "serviceEndpoint": url },
                { "id": MANAGING_APP, "type": "AtprotoSpaceManagingApp", "serviceEndpoint": url },
            ],
        }))
    }
}
