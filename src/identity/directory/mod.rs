//! The accounts in use: when each is looked up, and who waits for it.

mod doubts;
mod lookup;
mod results;
mod validity;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicI64, AtomicU64, Ordering},
    },
    time::Duration,
};

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use tokio::{
    sync::{Notify, Semaphore, watch},
    time::{Instant, timeout_at},
};

pub use self::doubts::Freshness;
use self::{doubts::Doubts, lookup::Attempt, results::Occasion, validity::Validity};
use super::{Resolver, resolver::status_name};
use crate::{
    acl::{
        fact::Service,
        freshness::{FreshAccount, LookupDepth},
        status::is_own_act,
    },
    net::pace::Allowance,
    proto::{Clock, Did, LastUse, ServiceUrl, Timestamp},
    store::{self, Store, Write, notes::Notice},
    tasks::Tasks,
};

pub const IDLE_AFTER: Duration = Duration::from_secs(60 * 60);
const LOOKUP_INTERVAL: Duration = Duration::from_secs(2);
/// An account that an event has put in doubt stays fresh this long, for its look-up to end.
const DOUBT_LASTS: Duration = Duration::from_secs(15);
/// Checks that meet a deactivated account have it looked up again this often.
const RECHECK_INTERVAL: Duration = Duration::from_secs(3);
pub const MAX_ACCOUNTS: usize = 500_000;

/// Why an account is being looked up.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// It has published hold records, which anyone can.
    Stranger,
    /// A check has needed it, or the operator has named it.
    InUse,
    /// A check is waiting.
    Waiting,
}

/// What a look-up has found that bears on following the account's repo.
pub enum AccountNews<'a> {
    /// Its identity or its status has changed in the view.
    Changed,
    /// This relay says that it does, or does not, pass on the account's commits.
    Relay { url: &'a ServiceUrl, carries: bool },
}

type Listener = Box<dyn Fn(&Did, AccountNews) + Send + Sync>;

pub struct Directory {
    pub resolver: Resolver,
    store: Arc<Store>,
    clock: Clock,
    tasks: Tasks,
    relays: Vec<ServiceUrl>,
    accounts: RwLock<HashMap<Did, Arc<Account>>>,
    /// Rises when events may have been missed. Results from an earlier one are not fresh.
    generation: AtomicU64,
    /// By [`Lane`], so that strangers cannot hold up the accounts that checks depend on.
    lanes: [Semaphore; 3],
    listener: OnceLock<Listener>,
    doubts: Mutex<Doubts>,
}

struct Account {
    did: Did,
    used: LastUse,
    /// Of the last results logged, by [`LookupDepth`].
    validity: [Validity; 2],
    refresh_at: AtomicI64,
    schedule: Mutex<Schedule>,
    wake: Notify,
    /// The number of the last look-up to reach each [`LookupDepth`]. Also signals any logged result.
    ended: watch::Sender<[u64; 2]>,
    /// Held from reading the account's facts until their successors are in the view.
    logging: tokio::sync::Mutex<()>,
}

struct Schedule {
    /// Look-ups are numbered. This one is wanted, and that one was the last to start.
    wanted: u64,
    started: u64,
    lane: Lane,
    running: bool,
    allowance: Allowance,
    attempt: Option<Attempt>,
    /// When the DID document that is in the view was asked for.
    resolved_at: Option<Instant>,
    /// When a check last had it looked up for being deactivated.
    rechecked_at: Option<Instant>,
}

impl Account {
    fn raise(&self, lane: Lane) {
        let mut schedule = self.schedule.lock();
        if lane > schedule.lane {
            schedule.lane = lane;
            self.wake.notify_one();
        }
    }

    fn validity(&self, depth: LookupDepth) -> &Validity {
        &self.validity[depth as usize]
    }

    /// Ends the freshness of its results, and of those that are on their way.
    fn doubt(&self) {
        let mut schedule = self.schedule.lock();
        if let Some(attempt) = &mut schedule.attempt {
            attempt.generation = 0;
        }
        self.validity.iter().for_each(Validity::end);
    }

    fn refresh_at(&self) -> Timestamp {
        Timestamp::from_micros(self.refresh_at.load(Ordering::Acquire))
    }
}

impl Directory {
    pub fn new(
        resolver: Resolver,
        sources: &[Service],
        store: Arc<Store>,
        clock: Clock,
        tasks: Tasks,
    ) -> Self {
        let relays = sources.iter().filter(|source| matches!(source, Service::Relay(_)));
        Self {
            resolver,
            store,
            clock,
            tasks,
            relays: relays.map(|relay| relay.url().clone()).collect(),
            accounts: RwLock::default(),
            generation: AtomicU64::new(1),
            lanes: [32, 64, 256].map(Semaphore::new),
            listener: OnceLock::new(),
            doubts: Mutex::default(),
        }
    }

    /// Names the one function to call with news of accounts.
    pub fn on_news(&self, listener: impl Fn(&Did, AccountNews) + Send + Sync + 'static) {
        self.listener.get_or_init(|| Box::new(listener));
    }

    /// Marks an account as in use, and says how fresh the view's facts about it are. Ask this
    /// before reading them.
    pub fn touch(&self, did: &Did, now: Timestamp) -> Option<FreshAccount> {
        let accounts = self.accounts.read();
        let account = accounts.get(did)?;
        Self::mark_used(account, now);
        let depths = [LookupDepth::Handle, LookupDepth::Status];
        let depth = depths.into_iter().find(|depth| self.is_fresh(account, *depth, now))?;
        Some(FreshAccount { depth, recheck_at: account.refresh_at() })
    }

    fn mark_used(account: &Account, now: Timestamp) {
        if now.since(account.used.mark(now)) > IDLE_AFTER {
            account.validity.iter().for_each(Validity::end);
        }
    }

    fn is_fresh(&self, account: &Account, depth: LookupDepth, now: Timestamp) -> bool {
        account.validity(depth).holds(self.generation.load(Ordering::Acquire), now)
    }

    /// Whether a look-up of this account would be past the limit on accounts in use.
    pub fn is_full(&self, did: &Did) -> bool {
        let accounts = self.accounts.read();
        accounts.len() >= MAX_ACCOUNTS && !accounts.contains_key(did)
    }

    /// Makes an account's facts fresh. At `deadline`, what is still missing is logged as unknown.
    /// False if the look-up got no fair turn: our own load must not pass for their outage.
    pub async fn ensure(
        self: &Arc<Self>,
        did: &Did,
        depth: LookupDepth,
        lane: Lane,
        deadline: Instant,
    ) -> store::Result<bool> {
        let account = self.account(did);
        let mut ended = account.ended.subscribe();
        Self::mark_used(&account, self.clock.now());
        account.raise(lane.min(Lane::InUse));
        loop {
            let generation = self.generation.load(Ordering::Acquire);
            let on_its_way = account
                .schedule
                .lock()
                .attempt
                .as_ref()
                .is_some_and(|a| a.generation == generation);
            if self.is_fresh(&account, depth, self.clock.now()) {
                return Ok(true);
            }
            if !on_its_way {
                account.raise(lane);
                self.request(&account);
            }
            if timeout_at(deadline, ended.changed()).await.is_err() {
                // In a task of its own, which a caller that hangs up cannot cut short.
                let (directory, waited) = (self.clone(), account.clone());
                let (done, logged) = tokio::sync::oneshot::channel();
                self.tasks.spawn(async move {
                    directory
                        .log(&waited, Occasion::OutOfTime(depth))
                        .await
                        .map(|_| _ = done.send(()))
                });
                logged.await.map_err(|_| store::StoreError::Stopped)?;
                return Ok(self.is_fresh(&account, depth, self.clock.now()));
            }
        }
    }

    /// Whether an account is fresh, with no look-up asked for.
    pub fn is_settled(&self, did: &Did, depth: LookupDepth, now: Timestamp) -> bool {
        self.accounts.read().get(did).is_some_and(|account| {
            Self::mark_used(account, now);
            self.is_fresh(account, depth, now)
                && account.schedule.lock().wanted <= account.ended.borrow()[depth as usize]
        })
    }

    /// Whether the view has a DID document of the account that was asked for at `time` or later.
    pub fn has_resolved_since(&self, did: &Did, time: Instant) -> bool {
        let accounts = self.accounts.read();
        accounts.get(did).is_some_and(|account| account.schedule.lock().resolved_at >= Some(time))
    }

    /// As [`Self::ensure`], and also waits for the look-ups asked for so far.
    pub async fn settle(
        self: &Arc<Self>,
        did: &Did,
        depth: LookupDepth,
        lane: Lane,
        deadline: Instant,
    ) -> store::Result<()> {
        self.ensure(did, depth, lane, deadline).await?;
        let account = self.account(did);
        let wanted = account.schedule.lock().wanted;
        // Past the deadline, the caller goes on with what is known.
        let mut ended = account.ended.subscribe();
        let _ = timeout_at(deadline, ended.wait_for(|ended| ended[depth as usize] >= wanted)).await;
        Ok(())
    }

    /// Waits for a look-up that starts after this call, however long it is deferred.
    pub async fn refresh(self: &Arc<Self>, did: &Did, depth: LookupDepth) {
        let account = self.account(did);
        let number = self.request(&account);
        // The sender is in `account`, so this cannot fail.
        let _ = account.ended.subscribe().wait_for(|ended| ended[depth as usize] >= number).await;
    }

    /// Starts a look-up in the background.
    pub fn look_up(self: &Arc<Self>, did: &Did) {
        let account = self.account(did);
        let end = self.clock.now() + DOUBT_LASTS;
        for validity in &account.validity {
            validity.end_by(end);
        }
        self.request(&account);
        self.doubts.lock().add(did);
    }

    /// Looks an inactive account up again, within a rate limit, if its PDS could end that alone.
    /// An account that moves is often last heard of as deactivated, with no event for its return.
    pub fn recheck_if_deactivated(self: &Arc<Self>, did: &Did) {
        let marks = self.store.view().inactive.get(did).cloned().unwrap_or_default();
        if marks.is_empty() || !marks.iter().all(|(_, status)| is_own_act(status)) {
            return;
        }

        let account = self.account(did);
        {
            let mut schedule = account.schedule.lock();
            let mut last_asked = schedule.rechecked_at.into_iter().chain(schedule.resolved_at);
            if schedule.running || last_asked.any(|at| at.elapsed() < RECHECK_INTERVAL) {
                return;
            }
            schedule.rechecked_at = Some(Instant::now());
        }
        self.request(&account);
    }

    /// Whether an account has ever been looked up, or is being now.
    pub fn knows(&self, did: &Did) -> store::Result<bool> {
        Ok(self.accounts.read().contains_key(did) || self.store.notes().checked(did)?.is_some())
    }

    /// Makes the next need of an account wait as a first one does.
    pub fn doubt(&self, did: &Did) {
        if let Some(account) = self.accounts.read().get(did) {
            account.doubt();
            self.doubts.lock().add(did);
        }
    }

    /// The same for the accounts that a PDS hosts, or may host, after a gap in its stream.
    pub fn doubt_hosted_at(&self, pds: &ServiceUrl) {
        let in_use = Vec::from_iter(self.accounts.read().keys().cloned());
        // Comparing two URLs parses both, and many accounts share each host.
        let mut is_same_host = HashMap::<ServiceUrl, bool>::default();
        for did in in_use {
            let host = self.store.view().identities.get(&did).map(|it| it.pds.clone());
            let is_in_doubt = match host {
                // Its first look-up is still under way.
                None => true,
                Some(None) => false,
                Some(Some(host)) => {
                    *is_same_host.entry(host).or_insert_with_key(|host| pds.serves(host.as_str()))
                }
            };
            if is_in_doubt {
                self.doubt(&did);
            }
        }
    }

    /// The same for every account, after a gap in a relay's stream.
    pub fn doubt_all(&self) {
        self.generation.fetch_add(1, Ordering::AcqRel);
        self.doubts.lock().add_everyone();
    }

    /// Takes an `#account` event. Inactivity applies before this returns. For an account that
    /// nobody has asked about, it waits outside the log.
    pub async fn report(
        self: &Arc<Self>,
        did: &Did,
        by: &Service,
        active: bool,
        status: Option<&str>,
    ) -> store::Result<()> {
        let notice = Notice { by: by.clone(), inactive: (!active).then(|| status_name(status)) };
        let marked = self.store.view().inactive.contains_key(did);
        let mut write = Write::default();
        write.notice(did, by, (marked || !active).then_some(&notice))?;
        // A first look-up may begin at any moment. It reads the notices after it is known, so
        // either it sees this one, or this sees that it is known.
        self.store.submit(write).await?;
        if !active && self.knows(did)? {
            let account = self.account(did);
            account.schedule.lock().attempt.iter_mut().for_each(|attempt| attempt.may_lift = false);
            self.log(&account, Occasion::Notice(&notice)).await?;
        }
        Ok(())
    }

    /// Refreshes the accounts in use, and forgets the others.
    pub fn sweep(self: &Arc<Self>) {
        let now = self.clock.now();
        let idle = |account: &Account| now.since(account.used.get()) > IDLE_AFTER;
        let due = |account: &&Arc<Account>| idle(account) || account.refresh_at() <= now;
        let due: Vec<_> = self.accounts.read().values().filter(due).cloned().collect();
        for account in due {
            if account.schedule.lock().running {
                continue;
            }
            if !idle(&account) {
                self.request(&account);
                continue;
            }
            let mut accounts = self.accounts.write();
            // Held only by the map and by this loop, and so by nobody who is about to use it.
            if idle(&account) && Arc::strong_count(&account) == 2 {
                accounts.remove(&account.did);
                self.store.unload_identity(&account.did);
            }
        }
    }

    pub fn len(&self) -> usize {
        self.accounts.read().len()
    }

    fn account(&self, did: &Did) -> Arc<Account> {
        if let Some(account) = self.accounts.read().get(did) {
            return account.clone();
        }
        let allowance = Allowance::new(LOOKUP_INTERVAL, self.resolver.http.pace());
        let schedule = Schedule {
            wanted: 0,
            started: 0,
            lane: Lane::Stranger,
            running: false,
            allowance,
            attempt: None,
            resolved_at: None,
            rechecked_at: None,
        };
        let account = Account {
            did: did.clone(),
            used: LastUse::default(),
            validity: Default::default(),
            refresh_at: AtomicI64::new(0),
            schedule: Mutex::new(schedule),
            wake: Notify::new(),
            ended: watch::Sender::new([0; 2]),
            logging: tokio::sync::Mutex::new(()),
        };
        self.accounts.write().entry(did.clone()).or_insert_with(|| Arc::new(account)).clone()
    }

    /// Asks for a look-up, and gives its number. Requests made before it starts share it.
    fn request(self: &Arc<Self>, account: &Arc<Account>) -> u64 {
        let mut schedule = account.schedule.lock();
        schedule.wanted = schedule.started + 1;
        if std::mem::replace(&mut schedule.running, true) {
            account.wake.notify_one();
        } else {
            self.tasks.spawn(self.clone().serve(account.clone()));
        }
        schedule.wanted
    }
}
