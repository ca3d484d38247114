//! Hosting *spaces*: atproto's sets of private records, which only admitted accounts may read.
//!
//! A space under the hold's own DID exists while the hold's repo has a *binding* for it. That is a
//! record which names the hold whose crew are the space's members.
//!
//! Start reading at `rows`, which has what is stored, and `credentials`, which lets readers in.
//! `writers` and `registrations` pass writers' updates on to syncers. `review` takes access away when
//! the rules change, and `outbox` and `delivery` tell the servers that must know.

mod apps;
mod credentials;
mod delivery;
mod outbox;
mod registrations;
mod review;
mod rows;
mod writers;

use std::{hash::BuildHasher, sync::Arc, time::Duration};

use foldhash::fast::RandomState;
use tokio::sync::{Mutex, Notify, Semaphore};

use self::{
    apps::AppKeyCache,
    outbox::NoticeClass,
    rows::{HostedSpace, IssuedCredential, OutboxNotice, SpaceWriter, SyncerRegistration},
};
use super::{
    Result, SpaceError, SpaceGate, format::SpaceRef, gate::SpaceBindings, ignore_if_transient,
};
use crate::{
    hold::{Hold, HoldError, repo::retry_on_conflict},
    identity::IdentityResolver,
    net::pace::KeyedRateLimit,
    node::Node,
    proto::{Clock, Did, Timestamp, key::SigningKey},
    query::{FactSource, QueryError},
    store::{self, StateTable, Store, StoreWrite},
    tasks::{Tasks, blocking},
};

/// For background work, which is tried again in its next round: turns any failure into `None`, apart
/// from a lasting failure of the store.
fn skip_if_transient<T>(outcome: Result<T>) -> store::Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(SpaceError::Hold(HoldError::Query(QueryError::Store(error)))) => {
            ignore_if_transient(error)?;
            Ok(None)
        }
        Err(_) => Ok(None),
    }
}

fn too_many(what: &str) -> HoldError {
    HoldError::TooMany(format!("{what}; try again later"))
}

/// Hosts the hold's own spaces: issues and revokes their credentials, and tracks their writers.
pub struct SpaceAuthority {
    hold: Arc<Hold>,
    gate: Arc<SpaceGate>,
    key: SigningKey,
    credential_life: Duration,
    store: Arc<Store>,
    clock: Clock,
    resolver: IdentityResolver,
    fact_source: Arc<dyn FactSource>,
    tasks: Tasks,
    spaces: StateTable<HostedSpace>,
    writers: StateTable<SpaceWriter>,
    credentials: StateTable<IssuedCredential>,
    registrations: StateTable<SyncerRegistration>,
    outbox: StateTable<OutboxNotice>,
    app_keys: AppKeyCache,
    /// Limits the credentials that each member asks for.
    member_rate: KeyedRateLimit<Did>,
    /// Limits the credentials that all the readers of a public space ask for together.
    public_rate: KeyedRateLimit<SpaceRef>,
    /// Limits how often, in each space, an app that the space does not list may prove who it is,
    /// since each such proof may have muster fetch that app's keys.
    unlisted_app_rate: KeyedRateLimit<SpaceRef>,
    /// Limits each writer's updates.
    update_rate: KeyedRateLimit<Did>,
    /// Make a space's writes on this node wait for each other, rather than conflict.
    edit_locks: [Mutex<()>; 16],
    /// Picks a space's lock.
    edit_lock_hasher: RandomState,
    read_permits: Semaphore,
    relay_permits: Arc<Semaphore>,
    /// Wakes the delivery of each [`NoticeClass`] when a notice may have been posted.
    posted: [Notify; 2],
}

impl SpaceAuthority {
    /// Starts the background work of reviewing access and delivering notices.
    pub fn start(
        hold: Arc<Hold>,
        gate: Arc<SpaceGate>,
        key: SigningKey,
        credential_life: Duration,
        node: &Node,
    ) -> Arc<Self> {
        let Node { store, clock, resolver, fact_source, tasks, .. } = node;
        let this = Arc::new(Self {
            hold,
            key,
            credential_life,
            store: store.clone(),
            clock: clock.clone(),
            resolver: resolver.clone(),
            fact_source: fact_source.clone(),
            tasks: tasks.clone(),
            spaces: store.table("space"),
            writers: store.table("space writer"),
            credentials: store.table("space credential"),
            registrations: store.table("space registration"),
            outbox: store.table("space notice"),
            app_keys: AppKeyCache::default(),
            member_rate: KeyedRateLimit::new(100, Duration::from_secs(1)),
            public_rate: KeyedRateLimit::new(200, Duration::from_millis(100)),
            unlisted_app_rate: KeyedRateLimit::new(500, Duration::from_millis(20)),
            update_rate: KeyedRateLimit::new(200, Duration::from_millis(100)),
            edit_locks: Default::default(),
            edit_lock_hasher: RandomState::default(),
            read_permits: Semaphore::new(4),
            relay_permits: Arc::new(Semaphore::new(64)),
            posted: Default::default(),
            gate,
        });

        this.clone().keep_reviewing();
        for class in NoticeClass::ALL {
            this.tasks.spawn(this.clone().keep_delivering(class));
        }
        this
    }

    pub fn hold(&self) -> &Hold {
        &self.hold
    }

    fn did(&self) -> &Did {
        &self.hold.settings.did
    }

    fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Gives a space's bindings. Refuses a space that is not ours or has no usable binding, and any
    /// space while the hold's account is inactive.
    async fn require_open(&self, space: &SpaceRef) -> Result<SpaceBindings> {
        if space.authority != *self.did() {
            return Err(SpaceError::NotFound);
        }

        self.store.catch_up().await?;
        let inactive_error = self.store.view().inactive.get(self.did()).map(|marks| {
            if marks.iter().any(|(_, why)| why == "takendown") {
                SpaceError::Takendown
            } else {
                SpaceError::Deactivated
            }
        });
        let bindings = self.gate.bindings(space).await?;
        if let Some(error) = inactive_error {
            return Err(error);
        }

        match bindings {
            SpaceBindings::Bound(_) => Ok(bindings),
            SpaceBindings::Closed => Err(SpaceError::Closed),
            SpaceBindings::Unbound => match self.spaces.get(&space.to_string())? {
                Some(_) => Err(SpaceError::Deleted),
                None => Err(SpaceError::NotFound),
            },
        }
    }

    /// Reads rows off the async threads, a few callers at a time.
    async fn read_rows<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> store::Result<T> + Send + 'static,
    ) -> Result<T> {
        let _permit = self.read_permits.acquire().await;
        let this = self.clone();
        Ok(blocking(move || work(&this)).await?)
    }

    /// Makes one durable change to a space's rows. `change` is run again if another node's came first.
    async fn edit_space<T: Send + 'static>(
        self: &Arc<Self>,
        space: &SpaceRef,
        change: impl Fn(&Self, &SpaceRef, &mut HostedSpace, &mut StoreWrite) -> crate::hold::Result<T>
        + Send
        + Sync
        + 'static,
    ) -> Result<T> {
        let lock_index = self.edit_lock_hasher.hash_one(space) as usize % self.edit_locks.len();
        let _lock = self.edit_locks[lock_index].lock().await;

        let change = Arc::new(change);
        let attempt = || {
            let this = self.clone();
            let space = space.clone();
            let change = change.clone();
            let prepare = move || {
                let (state, as_read) = this.spaces.read(&space.to_string())?;
                let mut state = state.unwrap_or_default();
                let was_deleted = state.deleted;

                let mut write = StoreWrite::default();
                let output = change(&this, &space, &mut state, &mut write)?;
                if !write.is_empty() || state.deleted != was_deleted {
                    state.turn += 1;
                    this.spaces.put_in(&mut write, &space.to_string(), &state)?;
                }
                write.unless_changed = Some(as_read);
                Ok::<_, HoldError>((output, write))
            };
            async {
                let (output, write) = blocking(prepare).await?;
                self.store.commit(write).await?;
                Ok(output)
            }
        };
        let output = retry_on_conflict(attempt).await?;

        for delivery in &self.posted {
            delivery.notify_one();
        }
        Ok(output)
    }
}
