//! Opening an [`Ingester`] over a store, and closing it: what the log must say after a start or a stop.

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, Semaphore};

use super::{
    IngestOptions, Ingester,
    follower::{FollowerState, Mailbox},
    probe::HoldProbes,
    quota::DiskQuota,
    read_limiter::ReadLimiter,
    references::ReferringRules,
    sync_fact,
};
use crate::{
    acl::{
        RepoSection,
        fact::Fact,
        sync::{RepoSync, StreamSpan},
    },
    identity::AccountDirectory,
    proto::{Clock, Timestamp},
    setup::NodeSetup,
    store::{self, FactOrigin, Store, StoreWrite, notes::SectionCheckpoint},
    tasks::Tasks,
};

/// The facts of a start are written in batches of this many.
const FACTS_AT_ONCE: usize = 1_000;
/// The memory shared by all frames that wait for something other than the processor.
const SPARE_BYTES: usize = 128 << 20;
/// How many questions about whether a relay carries a repo may be under way.
const RELAY_QUESTIONS_AT_ONCE: usize = 8;

impl Ingester {
    /// Takes up the repos that the store follows. Nothing connects before [`Self::connect`].
    pub async fn open(
        setup: NodeSetup,
        options: IngestOptions,
        store: Arc<Store>,
        directory: Arc<AccountDirectory>,
        clock: Clock,
        tasks: Tasks,
    ) -> store::Result<Arc<Self>> {
        let checkpoints = store.notes().checkpoints()?;
        let referrers = ReferringRules::read(&store.at(store.view().seq))?;
        let ingest = Arc::new(Self {
            track: setup.track.iter().cloned().collect(),
            stranger_quota: DiskQuota::new(options.limits),
            membership_quota: DiskQuota::new(options.limits),
            setup,
            options,
            store,
            directory,
            clock,
            tasks,
            repos: RwLock::default(),
            referrers: Mutex::new(referrers),
            references: RwLock::default(),
            relay_questions: Semaphore::new(RELAY_QUESTIONS_AT_ONCE),
            sources: Mutex::default(),
            optional_sources: Mutex::default(),
            hosts_changed: Notify::new(),
            read_limiter: ReadLimiter::default(),
            probes: HoldProbes::default(),
            key_proofs: Default::default(),
            recent_comparisons: Mutex::default(),
            spare_memory: Arc::new(Semaphore::new(SPARE_BYTES)),
        });
        *ingest.references.write() = ingest.wanted_by(&ingest.referrers.lock());

        let mut write = ingest.spans_closed();
        let restored_at = ingest.store.notes().last_restored()?.unwrap_or_default();
        if ingest.store.view().settings != ingest.setup.settings {
            write.add_fact(FactOrigin::Muster, Fact::Settings(ingest.setup.settings));
        }
        ingest.doubt_private(restored_at, &mut write);
        for checkpoint in checkpoints {
            ingest.resume_section(checkpoint, restored_at, &mut write).await?;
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

    /// Follows a section again from its checkpoint, if it may still be followed. Adds any change of
    /// its sync state to `write`. `restored_at` is when the store was last restored from a backup.
    async fn resume_section(
        &self,
        checkpoint: SectionCheckpoint,
        restored_at: Timestamp,
        write: &mut StoreWrite,
    ) -> store::Result<()> {
        let section = checkpoint.section();
        self.quota(&section).count_earlier(checkpoint.usage.total);
        let logged = self.store.view().section(&section).map(|repo| repo.sync.clone());
        let logged = logged.unwrap_or_default();
        if logged.own && self.options.own.as_ref() == Some(&section.repo) {
            return Ok(());
        }

        let is_followed = self.may_follow(section.repo.as_str(), &section.scope);
        let mut sync = logged.clone();
        if sync.own || !is_followed {
            // Nothing will keep the repo's rules current, so they must stop answering.
            sync = RepoSync::default();
        } else if sync.confirmed_at < restored_at {
            // We may have seen a grant go since the backup, so the repo's PDS must be asked.
            sync.confirmed_at = Timestamp::default();
            sync.carriers = Vec::new();
        }

        if sync != logged {
            write.add_fact(FactOrigin::Muster, sync_fact(&section, sync.clone()));
        }
        if write.facts.len() >= FACTS_AT_ONCE {
            self.store.submit(std::mem::take(write)).await?;
        }

        if is_followed {
            let state = FollowerState::new(self, checkpoint, sync, true);
            self.repos.write().add(section, Mailbox::new(state));
        }
        Ok(())
    }

    /// Logs private records as behind until they are pulled. They stay so if nothing pulls them any
    /// more.
    fn doubt_private(&self, restored_at: Timestamp, write: &mut StoreWrite) {
        let view = self.store.view();
        for repo in BTreeSet::from_iter(view.private.keys().chain(&self.options.private)) {
            let old = view.private.get(repo).cloned().unwrap_or_default();
            let mut new = RepoSync { behind: true, ..old.clone() };
            if old.confirmed_at < restored_at {
                new.confirmed_at = Timestamp::default();
            }
            if new != old {
                write.add_fact(FactOrigin::Muster, sync_fact(&RepoSection::private(repo), new));
            }
        }
    }

    /// Saves where each source stopped. Call once all tasks have ended.
    pub async fn close(&self) -> store::Result<()> {
        let mut write = self.spans_closed();
        for (url, source) in self.sources.lock().iter().flatten() {
            write.set_cursor(url, source.cursor_tracker.safe_cursor())?;
        }
        self.store.commit(write).await?;
        Ok(())
    }

    /// The facts that no source is connected, for when the process starts or stops.
    fn spans_closed(&self) -> StoreWrite {
        let view = self.store.view();
        let mut write = StoreWrite::default();
        for url in view.sources.urls() {
            if let Some(span) = view.sources.latest(url)
                && span.live
            {
                let span = StreamSpan { live: false, ..span };
                write.add_fact(FactOrigin::Muster, Fact::Source { url: url.clone(), span });
            }
        }
        write
    }
}
