//! The accounts in use: when each is looked up, and who waits for the look-up.
//!
//! Start reading at the directory's methods below. `lookup` runs an account's look-ups, and
//! `results` logs what they find.

mod account;
mod invalidations;
mod lookup;
mod results;
mod validity;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};

pub use self::invalidations::FreshnessLease;
use self::{account::TrackedAccount, invalidations::Invalidations, results::LogOccasion};
use super::{IdentityResolver, resolver::status_name};
use crate::{
    acl::{
        fact::Service,
        freshness::{FreshAccount, LookupDepth},
        status::is_own_act,
    },
    proto::{Clock, Did, ServiceUrl, Timestamp},
    store::{self, Store, StoreWrite, notes::AccountNotice},
    tasks::Tasks,
};

/// An account that nothing has needed for this long is forgotten.
pub const IDLE_AFTER: Duration = Duration::from_secs(60 * 60);
/// An account in use whose look-up keeps failing is looked up again this often.
const RETRY_AFTER: Duration = Duration::from_secs(60);
/// New claims and inactivity are logged by now, even if the rest of the look-up is still out.
const NEWS_WITHIN: Duration = Duration::from_millis(500);
/// An account that an event has put in doubt stays fresh this long, for its look-up to end.
const DOUBT_LASTS: Duration = Duration::from_secs(15);
/// Checks that meet a deactivated account have the account looked up again this often.
const RECHECK_INTERVAL: Duration = Duration::from_secs(3);
/// The most accounts that may be in use at once.
pub const MAX_ACCOUNTS: usize = 500_000;

/// Why an account is being looked up, from the lowest priority to the highest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum LookupClass {
    /// The account has published hold records, which anyone can.
    Stranger,
    /// A check has needed the account, or the operator has named the account.
    InUse,
    /// A check is waiting.
    Waiting,
}

/// What a look-up has found that bears on following the account's repo.
pub enum AccountNews<'a> {
    /// The account's identity or status has changed in the view.
    Changed,
    /// This relay says that it does, or does not, pass on the account's commits.
    Relay { url: &'a ServiceUrl, carries: bool },
}

/// The function that is called with news of accounts.
type NewsListener = Box<dyn Fn(&Did, AccountNews) + Send + Sync>;

/// Keeps the facts about the accounts in use fresh, by looking the accounts up and logging changes.
pub struct AccountDirectory {
    pub resolver: IdentityResolver,
    store: Arc<Store>,
    clock: Clock,
    tasks: Tasks,
    relays: Vec<ServiceUrl>,
    accounts: RwLock<HashMap<Did, Arc<TrackedAccount>>>,
    /// Rises when events may have been missed. Results from an earlier generation are not fresh.
    generation: AtomicU64,
    /// Limits on concurrent look-ups, one for each priority, so that strangers cannot hold up the
    /// accounts that checks depend on.
    permits: [Semaphore; 3],
    listener: OnceLock<NewsListener>,
    invalidations: Mutex<Invalidations>,
}

impl AccountDirectory {
    pub fn new(
        resolver: IdentityResolver,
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
            permits: [32, 64, 256].map(Semaphore::new),
            listener: OnceLock::new(),
            invalidations: Mutex::default(),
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
        account.mark_used(now);

        let depths = [LookupDepth::Handle, LookupDepth::Status];
        let depth = depths.into_iter().find(|depth| self.is_fresh(account, *depth, now))?;
        Some(FreshAccount { depth, recheck_at: account.refresh_at() })
    }

    fn is_fresh(&self, account: &TrackedAccount, depth: LookupDepth, now: Timestamp) -> bool {
        account.validity(depth).holds(self.generation.load(Ordering::Acquire), now)
    }

    /// Whether a look-up of this account would be past the limit on accounts in use.
    pub fn is_full(&self, did: &Did) -> bool {
        let accounts = self.accounts.read();
        accounts.len() >= MAX_ACCOUNTS && !accounts.contains_key(did)
    }

    /// Makes an account's facts fresh. At `deadline`, what is still missing is logged as unknown.
    /// Returns false if the look-up got no fair turn, since our own load must not pass for an
    /// outage of the account's servers.
    pub async fn ensure_fresh(
        self: &Arc<Self>,
        did: &Did,
        depth: LookupDepth,
        class: LookupClass,
        deadline: Instant,
    ) -> store::Result<bool> {
        let account = self.account(did);
        let mut ended = account.ended.subscribe();
        account.mark_used(self.clock.now());
        account.raise_priority(class.min(LookupClass::InUse));

        loop {
            let is_under_way = account.has_attempt_in(self.generation.load(Ordering::Acquire));
            if self.is_fresh(&account, depth, self.clock.now()) {
                return Ok(true);
            }
            if !is_under_way {
                account.raise_priority(class);
                self.request_lookup(&account);
            }

            if timeout_at(deadline, ended.changed()).await.is_err() {
                self.log_out_of_time(account.clone(), depth).await?;
                return Ok(self.is_fresh(&account, depth, self.clock.now()));
            }
        }
    }

    /// Logs the findings so far in a task of its own, which a caller that hangs up cannot cut
    /// short.
    async fn log_out_of_time(
        self: &Arc<Self>,
        account: Arc<TrackedAccount>,
        depth: LookupDepth,
    ) -> store::Result<()> {
        let directory = self.clone();
        let (done, logged) = tokio::sync::oneshot::channel();
        self.tasks.spawn(async move {
            directory.log_findings(&account, LogOccasion::OutOfTime(depth)).await?;
            // The caller may have stopped waiting.
            let _ = done.send(());
            Ok::<_, store::StoreError>(())
        });
        logged.await.map_err(|_| store::StoreError::Stopped)
    }

    /// Whether an account is fresh, with no look-up asked for.
    pub fn is_settled(&self, did: &Did, depth: LookupDepth, now: Timestamp) -> bool {
        self.accounts.read().get(did).is_some_and(|account| {
            account.mark_used(now);
            self.is_fresh(account, depth, now)
                && account.schedule.lock().wanted <= account.ended.borrow()[depth as usize]
        })
    }

    /// Whether the view has a DID document of the account that was asked for at `time` or later.
    pub fn has_resolved_since(&self, did: &Did, time: Instant) -> bool {
        let accounts = self.accounts.read();
        accounts.get(did).is_some_and(|account| account.schedule.lock().resolved_at >= Some(time))
    }

    /// Does what [`Self::ensure`] does, and also waits for the look-ups asked for so far.
    pub async fn settle(
        self: &Arc<Self>,
        did: &Did,
        depth: LookupDepth,
        class: LookupClass,
        deadline: Instant,
    ) -> store::Result<()> {
        self.ensure_fresh(did, depth, class, deadline).await?;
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
        let number = self.request_lookup(&account);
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
        self.request_lookup(&account);
        self.invalidations.lock().add(did);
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
        self.request_lookup(&account);
    }

    /// Whether an account has ever been looked up, or is being now.
    pub fn knows(&self, did: &Did) -> store::Result<bool> {
        Ok(self.accounts.read().contains_key(did)
            || self.store.notes().last_looked_up(did)?.is_some())
    }

    /// Ends an account's freshness, so that the next check waits for a look-up as a first check
    /// does.
    pub fn invalidate(&self, did: &Did) {
        if let Some(account) = self.accounts.read().get(did) {
            account.invalidate();
            self.invalidations.lock().add(did);
        }
    }

    /// Ends the freshness of the accounts that a PDS hosts, or may host, after a gap in its stream.
    pub fn invalidate_hosted_at(&self, pds: &ServiceUrl) {
        let in_use = Vec::from_iter(self.accounts.read().keys().cloned());
        // Comparing two URLs parses both, and many accounts share each host.
        let mut is_same_host = HashMap::<ServiceUrl, bool>::default();
        for did in in_use {
            let host = self.store.view().identities.get(&did).map(|identity| identity.pds.clone());
            let is_in_doubt = match host {
                // The account's first look-up is still under way.
                None => true,
                Some(None) => false,
                Some(Some(host)) => *is_same_host
                    .entry(host)
                    .or_insert_with_key(|host| pds.has_same_origin(host.as_str())),
            };
            if is_in_doubt {
                self.invalidate(&did);
            }
        }
    }

    /// Ends the freshness of every account, after a gap in a relay's stream.
    pub fn invalidate_all(&self) {
        self.generation.fetch_add(1, Ordering::AcqRel);
        self.invalidations.lock().add_everyone();
    }

    /// Takes an `#account` event. Inactivity applies before this returns. For an account that
    /// nobody has asked about, the event waits outside the log.
    pub async fn take_account_event(
        self: &Arc<Self>,
        did: &Did,
        by: &Service,
        active: bool,
        status: Option<&str>,
    ) -> store::Result<()> {
        let notice =
            AccountNotice { by: by.clone(), inactive: (!active).then(|| status_name(status)) };
        let is_marked = self.store.view().inactive.contains_key(did);
        let mut write = StoreWrite::default();
        write.set_notice(did, by, (is_marked || !active).then_some(&notice))?;

        // A first look-up may begin at any moment, and reads the notices after the account is
        // known. So either the look-up sees this notice, or the test below sees that the account is
        // known.
        self.store.submit(write).await?;
        if !active && self.knows(did)? {
            let account = self.account(did);
            account.forbid_lifting();
            self.log_findings(&account, LogOccasion::Notice(&notice)).await?;
        }
        Ok(())
    }

    /// Refreshes the accounts in use, and forgets the others.
    pub fn sweep(self: &Arc<Self>) {
        let now = self.clock.now();
        let is_idle = |account: &TrackedAccount| now.since(account.used.get()) > IDLE_AFTER;
        let is_due =
            |account: &&Arc<TrackedAccount>| is_idle(account) || account.refresh_at() <= now;
        let due: Vec<_> = self.accounts.read().values().filter(is_due).cloned().collect();

        for account in due {
            if account.schedule.lock().running {
                continue;
            }
            if !is_idle(&account) {
                self.request_lookup(&account);
                continue;
            }

            let mut accounts = self.accounts.write();
            // Held only by the map and by this loop, and so by nobody who is about to use it.
            if is_idle(&account) && Arc::strong_count(&account) == 2 {
                accounts.remove(&account.did);
                self.store.unload_identity(&account.did);
            }
        }
    }

    /// How many accounts are in use.
    pub fn len(&self) -> usize {
        self.accounts.read().len()
    }

    /// The account's state, which is made if the account is not yet in use.
    fn account(&self, did: &Did) -> Arc<TrackedAccount> {
        if let Some(account) = self.accounts.read().get(did) {
            return account.clone();
        }

        let account = TrackedAccount::new(did.clone(), self.resolver.http.run_mode());
        self.accounts.write().entry(did.clone()).or_insert_with(|| Arc::new(account)).clone()
    }

    /// Asks for a look-up, and gives its number. Requests made before it starts share it.
    fn request_lookup(self: &Arc<Self>, account: &Arc<TrackedAccount>) -> u64 {
        let mut schedule = account.schedule.lock();
        schedule.wanted = schedule.started + 1;
        if std::mem::replace(&mut schedule.running, true) {
            account.wake.notify_one();
        } else {
            self.tasks.spawn(self.clone().run_lookups(account.clone()));
        }
        schedule.wanted
    }
}
