//! From sources to facts: streams, verification, discovery and backfill.

mod census;
mod comparisons;
mod discovery;
mod followed;
mod follower;
mod lanes;
mod mailbox;
mod probe;
mod progress;
mod quota;
mod reconcile;
mod references;
mod replay;
mod route;
mod shard;
mod source;
mod spool;
mod upkeep;

use std::{
    collections::BTreeSet,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

pub use census::Census;
pub use comparisons::ComparedRepo;
use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, RwLock};
pub use quota::Limits;
pub use replay::{Replay, ReplayError};
pub use shard::Shard;
pub use source::SourceStatus;
use tokio::sync::{Notify, Semaphore, oneshot};

use self::{
    comparisons::RecentComparisons,
    followed::Followed,
    follower::{Message, RepoState},
    lanes::Lanes,
    mailbox::Mailbox,
    probe::Probes,
    quota::Quota,
    references::{Referrers, Wanted},
    source::Source,
};
use crate::{
    acl::{
        Section,
        fact::{Fact, Scope, Service},
        recency::comparison_lifetime,
        sync::{RepoSync, Span},
    },
    identity::Directory,
    net::{Http, pace::Pace},
    proto::{Clock, Did, ServiceUrl, Timestamp},
    setup::Setup,
    store,
    store::{
        Origin, Store, Write,
        notes::{Checkpoint, Usage},
    },
    tasks::Tasks,
};

const MAX_REPOS: usize = 1_000_000;
const FACTS_AT_ONCE: usize = 1_000;
/// Shared by all frames that wait for something other than the processor.
const SPARE_BYTES: usize = 128 << 20;
/// A repo is in use for this long after a check names it.
const IN_USE: Duration = Duration::from_secs(60 * 60);
/// Checks wait this long for a repo's PDS, which leaves time to look their subjects up afterwards.
pub const CONFIRM_WITHIN: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct Options {
    pub limits: Limits,
    /// A repo that the operator named, though not to the exclusion of others.
    pub also_named: Option<Did>,
    /// Repos whose private records something else keeps current. They count as named.
    pub private: Vec<Did>,
    /// The repo that this muster keeps itself, and so never follows.
    pub own: Option<Did>,
    pub shard: Option<Shard>,
    pub poll_interval: Duration,
    pub ping_interval: Duration,
}

impl Options {
    /// How long a comparison of a repo with its PDS spares checks a wait.
    pub fn comparison_lifetime(&self) -> Duration {
        comparison_lifetime(self.poll_interval)
    }
}

pub struct Ingest {
    setup: Setup,
    options: Options,
    track: HashSet<Did>,
    store: Arc<Store>,
    directory: Arc<Directory>,
    clock: Clock,
    tasks: Tasks,
    repos: RwLock<Followed>,
    referrers: Mutex<Referrers>,
    /// What those refer to. Its lock is never held while that of `repos` is taken.
    references: RwLock<Wanted>,
    relay_questions: Semaphore,
    /// `None` until the first are known.
    sources: Mutex<Option<HashMap<ServiceUrl, Arc<Source>>>>,
    /// Those that only rules refer to. Readiness does not wait for them, since any owner could name one.
    optional_sources: Mutex<Vec<ServiceUrl>>,
    /// A tracked account may have moved.
    moved: Notify,
    /// For strangers, and for the memberships of named repos.
    quotas: [Quota; 2],
    lanes: Lanes,
    probes: Probes,
    recent_comparisons: Mutex<RecentComparisons>,
    spare: Arc<Semaphore>,
}

fn sync_fact(Section { repo, scope }: &Section, state: RepoSync) -> Fact {
    Fact::Sync { repo: repo.clone(), scope: scope.clone(), state }
}

impl Ingest {
    /// Takes up the repos that the store follows. Nothing connects before [`Self::connect`].
    pub async fn open(
        setup: Setup,
        options: Options,
        store: Arc<Store>,
        directory: Arc<Directory>,
        clock: Clock,
        tasks: Tasks,
    ) -> store::Result<Arc<Self>> {
        let checkpoints = store.notes().checkpoints()?;
        let referrers = Referrers::read(&store.at(store.view().seq))?;
        let ingest = Arc::new(Self {
            track: setup.track.iter().cloned().collect(),
            quotas: [(); 2].map(|()| Quota::new(options.limits)),
            setup,
            options,
            store,
            directory,
            clock,
            tasks,
            repos: RwLock::default(),
            referrers: Mutex::new(referrers),
            references: RwLock::default(),
            relay_questions: Semaphore::new(8),
            sources: Mutex::default(),
            optional_sources: Mutex::default(),
            moved: Notify::new(),
            lanes: Lanes::default(),
            probes: Probes::default(),
            recent_comparisons: Mutex::default(),
            spare: Arc::new(Semaphore::new(SPARE_BYTES)),
        });
        *ingest.references.write() = ingest.wanted_by(&ingest.referrers.lock());
        let mut write = ingest.spans_closed();
        let restored = ingest.store.notes().last_restored()?.unwrap_or_default();
        if ingest.store.view().settings != ingest.setup.settings {
            write.fact(Origin::Muster, Fact::Settings(ingest.setup.settings));
        }
        ingest.doubt_private(restored, &mut write);
        for checkpoint in checkpoints {
            let section = checkpoint.section();
            ingest.quota(&section).count(checkpoint.usage.total);
            let sync = ingest.store.view().section(&section).map(|repo| repo.sync.clone());
            let mut sync = sync.unwrap_or_default();
            if sync.own && ingest.options.own.as_ref() == Some(&section.repo) {
                continue;
            }
            let followed = ingest.may_follow(section.repo.as_str(), &section.scope);
            let before = sync.clone();
            if sync.own || !followed {
                // Nothing will keep its rules current, so they must stop answering.
                sync = RepoSync::default();
            } else if sync.confirmed_at < restored {
                // We may have seen a grant go since the backup, so its PDS must be asked.
                (sync.confirmed_at, sync.carriers) = Default::default();
            }
            if sync != before {
                write.fact(Origin::Muster, sync_fact(&section, sync.clone()));
            }
            if write.facts.len() >= FACTS_AT_ONCE {
                ingest.store.submit(std::mem::take(&mut write)).await?;
            }
            if followed {
                let state = RepoState::new(&ingest, checkpoint, sync, true);
                ingest.repos.write().add(section, Mailbox::new(state));
            }
        }
        ingest.store.commit(write).await?;

        let weak = Arc::downgrade(&ingest);
        ingest.directory.on_news(move |did, news| {
            if let Some(ingest) = weak.upgrade() {
                ingest.pass_on_news(did, news);
            }
        });
        Ok(ingest)
    }

    /// Private records are behind until they are pulled, and stay so if nothing pulls them any more.
    fn doubt_private(&self, restored: Timestamp, write: &mut Write) {
        let view = self.store.view();
        for repo in BTreeSet::from_iter(view.private.keys().chain(&self.options.private)) {
            let old = view.private.get(repo).cloned().unwrap_or_default();
            let confirmed_at =
                if old.confirmed_at < restored { Timestamp::default() } else { old.confirmed_at };
            let new = RepoSync { behind: true, confirmed_at, ..old.clone() };
            if new != old {
                write.fact(Origin::Muster, sync_fact(&Section::private(repo), new));
            }
        }
    }

    /// Saves where each source stopped. Call once all tasks have ended.
    pub async fn close(&self) -> store::Result<()> {
        let mut write = self.spans_closed();
        for (url, source) in self.sources.lock().iter().flatten() {
            write.cursor(url, source.progress.safe_cursor())?;
        }
        self.store.commit(write).await.map(drop)
    }

    /// The facts that no source is connected, for when the process starts or stops.
    fn spans_closed(&self) -> Write {
        let (view, mut write) = (self.store.view(), Write::default());
        for url in view.sources.urls() {
            if let Some(span) = view.sources.latest(url).filter(|span| span.live) {
                write.fact(
                    Origin::Muster,
                    Fact::Source { url: url.clone(), span: Span { live: false, ..span } },
                );
            }
        }
        write
    }

    /// `None` until the sources are known.
    pub fn sources(&self) -> Option<Vec<SourceStatus>> {
        let sources = self.sources.lock();
        let mut all: Vec<_> =
            sources.as_ref()?.values().map(|source| source.status(self.clock.now())).collect();
        all.sort_by(|a, b| a.url.cmp(&b.url));
        Some(all)
    }

    /// The share of their budget that the repos which the operator did not name have used.
    pub fn budget_used(&self) -> f64 {
        let spent = self.quotas.iter().map(Quota::spent).max().unwrap_or(0);
        spent as f64 / self.options.limits.disk_budget.max(1) as f64
    }

    fn quota(&self, section: &Section) -> &Quota {
        &self.quotas[usize::from(self.references.read().for_named.contains(section))]
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn followed(&self) -> usize {
        self.repos.read().repos()
    }

    /// Waits until nothing is under way for a repo.
    fn settled(self: &Arc<Self>, repo: &Section) -> impl Future<Output = ()> + use<> {
        let (waiter, released) = oneshot::channel();
        self.tell(repo, Message::Settle(waiter));
        // Dropping the sender releases it.
        async { drop(released.await) }
    }

    fn http(&self) -> &Http {
        &self.directory.resolver.http
    }

    fn is_named(&self, repo: &Did) -> bool {
        self.track.contains(repo) || self.also_named().any(|named| named == repo)
    }

    fn also_named(&self) -> impl Iterator<Item = &Did> {
        self.options.also_named.iter().chain(&self.options.private)
    }

    /// Whether a repo's holds are followed for their own sake.
    fn is_chosen(&self, did: &str) -> bool {
        (self.track.is_empty() && !self.follows_hosts() || self.track.contains(did))
            && (self.options.shard.is_none_or(|shard| shard.has(did))
                || self.also_named().any(|named| named.as_str() == did))
    }

    fn may_follow(&self, did: &str, scope: &Scope) -> bool {
        (scope.is_holds() && self.is_chosen(did) || self.references.read().has(did, scope))
            && self.options.own.as_ref().is_none_or(|own| own.as_str() != did)
    }

    /// With `--track` alone, each repo is followed at its own PDS.
    fn follows_hosts(&self) -> bool {
        self.setup.sources.is_empty()
    }

    /// The source that is the firehose of this PDS, if we listen to it.
    fn source_at(&self, pds: &ServiceUrl) -> Option<ServiceUrl> {
        let is_it =
            |source: &&Service| matches!(source, Service::Pds(url) if url.serves(pds.as_str()));
        let given = self.setup.sources.iter().find(is_it).map(Service::url);
        given.or(self.follows_hosts().then_some(pds)).cloned()
    }

    /// Call with the lock of `repos` held, so that nothing is posted to a repo being forgotten.
    fn post(self: &Arc<Self>, mailbox: &Arc<Mailbox>, message: Message) {
        if let Some(state) = mailbox.post(message, &self.spare) {
            self.tasks.spawn(follower::run(self.clone(), mailbox.clone(), state));
        }
    }

    /// Gives the message back if the section is not followed.
    fn send(self: &Arc<Self>, section: &Section, message: Message) -> Result<(), Message> {
        let repos = self.repos.read();
        let Some(mailbox) = repos.get(section.repo.as_str(), &section.scope) else {
            return Err(message);
        };
        self.post(mailbox, message);
        Ok(())
    }

    /// To each section of a repo. Says whether any is followed.
    fn send_all(self: &Arc<Self>, repo: &str, mut message: impl FnMut() -> Message) -> bool {
        let repos = self.repos.read();
        repos.of(repo).iter().map(|(_, mailbox)| self.post(mailbox, message())).count() > 0
    }

    /// For messages that mean nothing to a section that is not followed.
    fn tell(self: &Arc<Self>, section: &Section, message: Message) {
        drop(self.send(section, message));
    }

    /// Sends a message, following the section first if need be. Gives it back if that is not allowed.
    fn follow(self: &Arc<Self>, section: &Section, mut message: Message) -> Result<(), Message> {
        let Section { repo, scope } = section.clone();
        loop {
            message = match self.send(section, message) {
                Err(message) if self.may_follow(repo.as_str(), &scope) => message,
                sent_or_refused => return sent_or_refused,
            };
            if self.followed() >= MAX_REPOS {
                metrics::counter!("muster_repos_refused_total").increment(1);
                return Err(message);
            }
            // It has one if it was followed until nothing referred to it.
            let stored =
                self.store.notes().checkpoint(section).inspect_err(|error| self.tasks.fail(error));
            let Ok(stored) = stored else { return Err(message) };
            let (repo, scope, usage) = (repo.clone(), scope.clone(), Usage::default());
            let checkpoint =
                stored.unwrap_or(Checkpoint { repo, scope, head: None, rules: 0, usage });
            let state = RepoState::new(self, checkpoint, RepoSync::default(), false);
            self.repos.write().add(section.clone(), Mailbox::new(state));
        }
    }

    /// Lets every section see whether it has work to do.
    fn wake_all(self: &Arc<Self>) {
        let sections = self.repos.read().sections();
        sections.iter().for_each(|section| self.tell(section, Message::Wake));
    }

    fn is_over_limit(&self, did: &str) -> bool {
        self.store.view().repos.get(did).is_some_and(|repo| repo.sync.over.is_some())
    }

    pub fn is_ready(&self) -> bool {
        if self.http().pace() == Pace::Replay {
            return true;
        }
        let optional = self.optional_sources.lock().clone();
        let ready = |source: &Arc<Source>| {
            source.live.load(Ordering::Relaxed) && source.discovered.load(Ordering::Relaxed)
                || optional.contains(source.service.url())
        };
        let needs_none = self.options.own.is_some() && self.track.is_empty();
        let ready =
            |all: &HashMap<_, _>| (needs_none || !all.is_empty()) && all.values().all(ready);
        self.sources.lock().as_ref().is_some_and(ready)
    }
}
