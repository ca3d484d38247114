//! The host of the spaces under the hold's own DID. A space exists while the hold's repo binds it.

mod apps;
mod credentials;
mod outbox;
mod review;
mod syncers;
mod writers;

use std::{hash::BuildHasher, sync::Arc, time::Duration};

use foldhash::fast::RandomState;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, Notify, Semaphore};

use self::{
    apps::Apps,
    credentials::Issued,
    outbox::{Lane, Notice},
    syncers::Registration,
    writers::Writer,
};
use super::{Gate, Result, SpaceError, format::SpaceRef, gate::Bound};
use crate::{
    hold::{Hold, HoldError, repo::until_saved},
    identity::Resolver,
    net::pace::Rates,
    node::Node,
    proto::{Clock, Did, Tid, Timestamp, key::SigningKey},
    query::Keeper,
    store::{Store, Table, Write},
    tasks::{Tasks, blocking},
};

/// Every change to a space's other rows goes with one to this, so that nodes make them in turn.
#[derive(Default, Serialize, Deserialize)]
struct Space {
    turn: u64,
    rev: Option<Tid>,
    deleted: bool,
    writers: usize,
    credentials: usize,
}

/// The id of one of a space's rows; with an empty `name`, how all of them start.
fn row(space: &SpaceRef, name: impl std::fmt::Display) -> String {
    format!("{space} {name}")
}

fn too_many(what: &str) -> HoldError {
    HoldError::TooMany(format!("{what}; try again later"))
}

pub struct Authority {
    hold: Arc<Hold>,
    gate: Arc<Gate>,
    key: SigningKey,
    credential_life: Duration,
    store: Arc<Store>,
    clock: Clock,
    resolver: Resolver,
    keeper: Arc<dyn Keeper>,
    tasks: Tasks,
    spaces: Table<Space>,
    writers: Table<Writer>,
    credentials: Table<Issued>,
    registrations: Table<Registration>,
    outbox: Table<Notice>,
    apps: Apps,
    /// For credentials: each member's, and in each public space, all its readers' together.
    members: Rates<Did>,
    public: Rates<SpaceRef>,
    unlisted_apps: Rates<SpaceRef>,
    updates: Rates<Did>,
    /// A space's writes on this node wait for each other, rather than conflict.
    turns: ([Mutex<()>; 16], RandomState),
    readers: Semaphore,
    relays: Arc<Semaphore>,
    /// By [`Lane`].
    posted: [Notify; 2],
}

impl Authority {
    pub fn start(
        hold: Arc<Hold>,
        gate: Arc<Gate>,
        key: SigningKey,
        credential_life: Duration,
        node: &Node,
    ) -> Arc<Self> {
        let Node { store, clock, resolver, keeper, tasks, .. } = node;
        let this = Arc::new(Self {
            hold,
            key,
            credential_life,
            store: store.clone(),
            clock: clock.clone(),
            resolver: resolver.clone(),
            keeper: keeper.clone(),
            tasks: tasks.clone(),
            spaces: store.table("space"),
            writers: store.table("space writer"),
            credentials: store.table("space credential"),
            registrations: store.table("space registration"),
            outbox: store.table("space notice"),
            apps: Apps::default(),
            members: Rates::new(100, Duration::from_secs(1)),
            public: Rates::new(200, Duration::from_millis(100)),
            unlisted_apps: Rates::new(500, Duration::from_millis(20)),
            updates: Rates::new(200, Duration::from_millis(100)),
            turns: Default::default(),
            readers: Semaphore::new(4),
            relays: Arc::new(Semaphore::new(64)),
            posted: Default::default(),
            gate,
        });
        this.clone().keep_reviewing();
        Lane::ALL.into_iter().for_each(|lane| this.tasks.spawn(this.clone().deliver(lane)));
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

    /// Its bindings, if it is one of ours and open.
    async fn open(&self, space: &SpaceRef) -> Result<Bound> {
        if space.authority != *self.did() {
            return Err(SpaceError::NotFound);
        }
        let store = &self.store;
        store.catch_up().await?;
        let is_takendown =
            |marks: &Vec<(_, String)>| marks.iter().any(|(_, why)| why == "takendown");
        let inactive = store.view().inactive.get(self.did()).map(is_takendown);
        match (self.gate.bound(space).await?, inactive) {
            (_, Some(true)) => Err(SpaceError::Takendown),
            (_, Some(false)) => Err(SpaceError::Deactivated),
            (Bound::Not, _) if self.spaces.get(&space.to_string())?.is_some() => {
                Err(SpaceError::Deleted)
            }
            (Bound::Not, _) => Err(SpaceError::NotFound),
            (Bound::Closed, _) => Err(SpaceError::Closed),
            (bound, _) => Ok(bound),
        }
    }

    /// Reads rows off the async threads, a few callers at a time.
    async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> crate::store::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (_turn, this) = (self.readers.acquire().await, self.clone());
        Ok(blocking(move || work(&this)).await?)
    }

    /// Makes one durable change to a space's rows. `change` is run again if another node's came first.
    async fn edit<T: Send + 'static>(
        self: &Arc<Self>,
        space: &SpaceRef,
        change: impl Fn(&Self, &SpaceRef, &mut Space, &mut Write) -> crate::hold::Result<T>
        + Send
        + Sync
        + 'static,
    ) -> Result<T> {
        let (locks, hasher) = &self.turns;
        let (_turn, change) =
            (locks[hasher.hash_one(space) as usize % locks.len()].lock().await, Arc::new(change));
        let attempt = || {
            let (this, space, change) = (self.clone(), space.clone(), change.clone());
            let prepare = move || {
                let (state, read) = this.spaces.read(&space.to_string())?;
                let (mut state, mut write) = (state.unwrap_or_default(), Write::default());
                let was_deleted = state.deleted;
                let made = change(&this, &space, &mut state, &mut write)?;
                if !write.is_empty() || state.deleted != was_deleted {
                    state.turn += 1;
                    this.spaces.put_in(&mut write, &space.to_string(), &state)?;
                }
                write.unless_changed = Some(read);
                Ok::<_, HoldError>((made, write))
            };
            async {
                let (made, write) = blocking(prepare).await?;
                self.store.commit(write).await?;
                Ok(made)
            }
        };
        let made = until_saved(attempt).await?;
        self.posted.iter().for_each(Notify::notify_one);
        Ok(made)
    }
}
