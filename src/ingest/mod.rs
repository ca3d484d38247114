//! From sources to facts: streams, verification, discovery and backfill.
//!
//! Start reading at [`Ingester`], and then follow a commit: `source` reads it from a firehose, `route`
//! posts it to a mailbox, and `follower` verifies it and writes its facts. `startup` and
//! `background` start the work. `references` and `probe` find more to follow, and `quota` and
//! `read_limiter` bound what a repo may cost.

mod background;
mod comparisons;
mod cursor_tracker;
mod describe;
mod followed;
mod follower;
mod key_proofs;
mod probe;
mod quota;
mod read_limiter;
mod reconcile;
mod references;
mod replay;
mod repo_counts;
mod route;
mod shard;
mod source;
mod spool;
mod startup;

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

pub use comparisons::ComparedRepo;
use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, RwLock};
pub use quota::Limits;
pub use replay::{RecordingPlayer, ReplayError};
pub use repo_counts::RepoCounts;
pub use shard::Shard;
pub use source::SourceStatus;
use tokio::sync::{Notify, Semaphore, oneshot};

use self::{
    comparisons::RecentComparisons,
    followed::FollowedRepos,
    follower::{FollowerMessage, FollowerState, Mailbox},
    probe::HoldProbes,
    quota::DiskQuota,
    read_limiter::ReadLimiter,
    references::{ReferencedSections, ReferringRules},
    source::FirehoseSource,
};
use crate::{
    acl::{
        RepoSection,
        fact::{Fact, SectionScope, Service},
        recency::comparison_lifetime,
        sync::RepoSync,
    },
    identity::AccountDirectory,
    net::{HttpClient, pace::RunMode},
    proto::{Clock, Did, ServiceUrl},
    setup::NodeSetup,
    store::{
        Store,
        notes::{SectionCheckpoint, StorageUsage},
    },
    tasks::Tasks,
};

const MAX_REPOS: usize = 1_000_000;

/// A repo is in use for this long after a check names it.
const IN_USE: Duration = Duration::from_secs(60 * 60);
/// Checks wait this long for a repo's PDS, which leaves time to look their subjects up afterwards.
pub const CONFIRM_WITHIN: Duration = Duration::from_secs(2);

/// Which repos are followed besides those of the setup, how often, and within what limits.
#[derive(Clone, Debug)]
pub struct IngestOptions {
    pub limits: Limits,
    /// A repo that the operator named, though not to the exclusion of others.
    pub also_named: Option<Did>,
    /// The repos of the holds that guard a registry. They count as named.
    pub guarding: Vec<Did>,
    /// Repos whose private records something else keeps current. They count as named.
    pub private: Vec<Did>,
    /// The repo that this muster keeps itself, and so never follows.
    pub own: Option<Did>,
    /// The part of all repos that this muster follows, if not all.
    pub shard: Option<Shard>,
    /// How often a repo in use is compared with its PDS.
    pub poll_interval: Duration,
    /// How often a source's socket is pinged.
    pub ping_interval: Duration,
}

impl IngestOptions {
    /// How long a comparison of a repo with its PDS spares checks a wait.
    pub fn comparison_lifetime(&self) -> Duration {
        comparison_lifetime(self.poll_interval)
    }
}

/// Follows repos: it listens to the sources, runs a follower for each section, and writes the
/// verified facts to the store.
pub struct Ingester {
    setup: NodeSetup,
    options: IngestOptions,
    /// The repos of `--track`.
    track: HashSet<Did>,
    store: Arc<Store>,
    directory: Arc<AccountDirectory>,
    clock: Clock,
    tasks: Tasks,
    repos: RwLock<FollowedRepos>,
    /// The rules that name a membership in some repo.
    referrers: Mutex<ReferringRules>,
    /// The sections that `referrers` lead to. This lock is never held while that of `repos` is
    /// taken.
    references: RwLock<ReferencedSections>,
    /// Bounds the questions to relays about whether they carry a repo.
    relay_questions: Semaphore,
    /// The firehoses that are listened to. `None` until the first are known.
    sources: Mutex<Option<HashMap<ServiceUrl, Arc<FirehoseSource>>>>,
    /// The sources that only rules refer to. Readiness does not wait for them, since any owner
    /// could name a PDS.
    optional_sources: Mutex<Vec<ServiceUrl>>,
    /// Signalled when the set of PDSes to listen to may have changed.
    hosts_changed: Notify,
    /// The disk budget of repos that nothing named by the operator leads to.
    stranger_quota: DiskQuota,
    /// The disk budget of the memberships that named repos refer to.
    membership_quota: DiskQuota,
    read_limiter: ReadLimiter,
    probes: HoldProbes,
    key_proofs: key_proofs::KeyProofQueue,
    recent_comparisons: Mutex<RecentComparisons>,
    /// The memory, in bytes, for frames that wait for something other than the processor.
    spare_memory: Arc<Semaphore>,
}

/// The fact that a section's sync state is now `state`.
fn sync_fact(RepoSection { repo, scope }: &RepoSection, state: RepoSync) -> Fact {
    Fact::Sync { repo: repo.clone(), scope: scope.clone(), state }
}

impl Ingester {
    /// The status of each source, by URL. `None` until the sources are known.
    pub fn sources(&self) -> Option<Vec<SourceStatus>> {
        let sources = self.sources.lock();
        let mut all: Vec<_> =
            sources.as_ref()?.values().map(|source| source.status(self.clock.now())).collect();
        all.sort_by(|a, b| a.url.cmp(&b.url));
        Some(all)
    }

    /// The share of their budget that the repos which the operator did not name have used.
    pub fn budget_used(&self) -> f64 {
        let spent = self.stranger_quota.spent().max(self.membership_quota.spent());
        spent as f64 / self.options.limits.disk_budget.max(1) as f64
    }

    /// The budget that a section is charged to.
    fn quota(&self, section: &RepoSection) -> &DiskQuota {
        let is_for_named = self.references.read().for_named.contains(section);
        if is_for_named { &self.membership_quota } else { &self.stranger_quota }
    }

    pub fn options(&self) -> &IngestOptions {
        &self.options
    }

    /// How many repos are followed.
    pub fn followed_repo_count(&self) -> usize {
        self.repos.read().repo_count()
    }

    /// Waits until nothing is under way for a repo.
    fn wait_until_idle(self: &Arc<Self>, repo: &RepoSection) -> impl Future<Output = ()> + use<> {
        let (waiter, released) = oneshot::channel();
        self.send_if_followed(repo, FollowerMessage::Settle(waiter));
        // The follower drops the sender to end the wait.
        async { drop(released.await) }
    }

    fn http(&self) -> &HttpClient {
        &self.directory.resolver.http
    }

    /// Whether the operator named the repo, with `--track` or otherwise.
    fn is_named(&self, repo: &Did) -> bool {
        self.track.contains(repo) || self.also_named().any(|named| named == repo)
    }

    /// The repos that the operator named, other than with `--track`.
    fn also_named(&self) -> impl Iterator<Item = &Did> {
        self.options.also_named.iter().chain(&self.options.guarding).chain(&self.options.private)
    }

    /// Whether a repo's holds are followed for their own sake.
    fn is_chosen(&self, did: &str) -> bool {
        let follows_every_repo = self.track.is_empty() && !self.follows_hosts();
        if !follows_every_repo && !self.track.contains(did) {
            return false;
        }

        let is_in_shard = self.options.shard.is_none_or(|shard| shard.has(did));
        is_in_shard || self.also_named().any(|named| named.as_str() == did)
    }

    /// Whether a section is chosen or referred to. The hold's own repo is never followed.
    fn may_follow(&self, did: &str, scope: &SectionScope) -> bool {
        let is_wanted =
            (scope.is_holds() && self.is_chosen(did)) || self.references.read().has(did, scope);
        is_wanted && self.options.own.as_ref().is_none_or(|own| own.as_str() != did)
    }

    /// Whether each repo is followed at its own PDS, as it is when no source is given.
    fn follows_hosts(&self) -> bool {
        self.setup.sources.is_empty()
    }

    /// The source that is the firehose of this PDS, if we listen to it.
    fn source_at(&self, pds: &ServiceUrl) -> Option<ServiceUrl> {
        for source in &self.setup.sources {
            if let Service::Pds(url) = source
                && url.has_same_origin(pds.as_str())
            {
                return Some(url.clone());
            }
        }
        self.follows_hosts().then(|| pds.clone())
    }

    /// Posts a message, and starts the follower's task if none runs. Call with the lock of `repos`
    /// held, so that nothing is posted to a repo being forgotten.
    fn post(self: &Arc<Self>, mailbox: &Arc<Mailbox>, message: FollowerMessage) {
        if let Some(state) = mailbox.post(message, &self.spare_memory) {
            self.tasks.spawn(follower::run(self.clone(), mailbox.clone(), state));
        }
    }

    /// Sends a message to a section's follower. Gives the message back if the section is not
    /// followed.
    fn send(
        self: &Arc<Self>,
        section: &RepoSection,
        message: FollowerMessage,
    ) -> Result<(), FollowerMessage> {
        let repos = self.repos.read();
        let Some(mailbox) = repos.mailbox(section.repo.as_str(), &section.scope) else {
            return Err(message);
        };
        self.post(mailbox, message);
        Ok(())
    }

    /// Sends a message to each followed section of a repo. Says whether there is any such section.
    fn send_all(
        self: &Arc<Self>,
        repo: &str,
        mut message: impl FnMut() -> FollowerMessage,
    ) -> bool {
        let repos = self.repos.read();
        let sections = repos.sections_of(repo);
        for section in sections {
            self.post(&section.mailbox, message());
        }
        !sections.is_empty()
    }

    /// Sends a message, and drops it if the section is not followed.
    fn send_if_followed(self: &Arc<Self>, section: &RepoSection, message: FollowerMessage) {
        drop(self.send(section, message));
    }

    /// Sends a message, following the section first if need be. Gives the message back if the
    /// section may not be followed.
    fn follow_and_send(
        self: &Arc<Self>,
        section: &RepoSection,
        mut message: FollowerMessage,
    ) -> Result<(), FollowerMessage> {
        let RepoSection { repo, scope } = section.clone();
        loop {
            message = match self.send(section, message) {
                Err(message) if self.may_follow(repo.as_str(), &scope) => message,
                sent_or_refused => return sent_or_refused,
            };
            if self.followed_repo_count() >= MAX_REPOS {
                metrics::counter!("muster_repos_refused_total").increment(1);
                return Err(message);
            }

            // The section has a checkpoint if it was followed until nothing referred to it.
            let checkpoint = match self.store.notes().checkpoint(section) {
                Ok(Some(stored)) => stored,
                Ok(None) => SectionCheckpoint {
                    repo: repo.clone(),
                    scope: scope.clone(),
                    head: None,
                    rules: 0,
                    usage: StorageUsage::default(),
                },
                Err(error) => {
                    self.tasks.fail(error);
                    return Err(message);
                }
            };
            let state = FollowerState::new(self, checkpoint, RepoSync::default(), false);
            self.repos.write().add(section.clone(), Mailbox::new(state));
        }
    }

    /// Lets every section see whether it has work to do.
    fn wake_all(self: &Arc<Self>) {
        let sections = self.repos.read().sections();
        for section in &sections {
            self.send_if_followed(section, FollowerMessage::Wake);
        }
    }

    fn is_over_limit(&self, did: &str) -> bool {
        self.store.view().repos.get(did).is_some_and(|repo| repo.sync.over.is_some())
    }

    /// Whether every source that readiness waits for has caught up, and has been searched for holds.
    pub fn is_ready(&self) -> bool {
        if self.http().run_mode() == RunMode::Replay {
            return true;
        }

        let optional = self.optional_sources.lock().clone();
        let sources = self.sources.lock();
        let Some(sources) = sources.as_ref() else { return false };
        let needs_no_source = self.options.own.is_some() && self.track.is_empty();
        if sources.is_empty() && !needs_no_source {
            return false;
        }

        sources.values().all(|source| {
            let is_ready =
                source.live.load(Ordering::Relaxed) && source.discovered.load(Ordering::Relaxed);
            is_ready || optional.contains(source.service.url())
        })
    }
}
