//! The tasks that run for as long as ingest does: listening to sources, and refreshing identities.

use std::{sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep, timeout};

use super::{Ingester, follower::FollowerMessage, source::FirehoseSource};
use crate::{
    acl::{
        RepoSection,
        fact::Service,
        freshness::{LOOKUP_WAIT, LookupDepth, REFRESH_AFTER},
    },
    identity::LookupClass,
    proto::{Did, ServiceUrl},
    store,
};

/// The most PDSes that are listened to only because rules refer to their repos. Repos at any
/// further PDS are polled.
const MAX_REFERRED_HOSTS: usize = 100;
const SWEEP_INTERVAL: Duration = Duration::from_secs(15);

impl Ingester {
    /// Connects to the sources, and starts the background tasks.
    pub fn connect(self: &Arc<Self>) -> store::Result<()> {
        if self.follows_hosts() {
            self.tasks.spawn(self.clone().follow_hosts());
        } else {
            self.listen_to(&self.setup.sources)?;
        }
        for repo in self.also_named() {
            drop(self.follow_and_send(&RepoSection::holds(repo), FollowerMessage::Wake));
        }
        self.tasks.spawn(self.clone().keep_references());
        self.tasks.spawn(self.clone().sweep_accounts());
        Ok(())
    }

    /// Has the directory refresh its accounts at intervals.
    async fn sweep_accounts(self: Arc<Self>) -> store::Result<()> {
        loop {
            sleep(SWEEP_INTERVAL).await;
            self.directory.sweep();
        }
    }

    /// A PDS that was asked at `asked_at` has a commit that none of these sources has brought.
    pub(super) fn note_missed_commit(&self, carriers: &[ServiceUrl], asked_at: Instant) {
        let sources = self.sources.lock();
        for url in carriers {
            if let Some(source) = sources.as_ref().and_then(|sources| sources.get(url)) {
                source.note_missed_commit(asked_at);
            }
        }
    }

    /// Starts and stops sources until they are exactly `wanted`.
    fn listen_to(self: &Arc<Self>, wanted: &[Service]) -> store::Result<()> {
        let mut sources = self.sources.lock();
        let sources = sources.get_or_insert_default();
        for (_, unwanted) in sources.extract_if(|_, source| !wanted.contains(&source.service)) {
            unwanted.stop();
        }
        for service in wanted {
            if !sources.contains_key(service.url()) {
                sources
                    .insert(service.url().clone(), FirehoseSource::start(self, service.clone())?);
            }
        }
        Ok(())
    }

    /// Keeps listening to the PDSes of the tracked repos, and of the repos that rules refer to.
    async fn follow_hosts(self: Arc<Self>) -> store::Result<()> {
        loop {
            let deadline = Instant::now() + LOOKUP_WAIT;
            let mut referred = self.references.read().repos();
            referred
                .retain(|did| !self.track.contains(did) && self.options.own.as_ref() != Some(did));
            referred.sort_unstable();

            let look_up = |did| {
                self.directory.ensure_fresh(did, LookupDepth::Status, LookupClass::InUse, deadline)
            };
            try_join_all(self.track.iter().chain(&referred).map(look_up)).await?;
            self.listen_to_hosts(&referred)?;

            // Going round now and then keeps these accounts in use, and so refreshed.
            let _ = timeout(REFRESH_AFTER, self.hosts_changed.notified()).await;
        }
    }

    /// Follows the tracked repos, and listens to their PDSes and to those of the `referred` repos.
    fn listen_to_hosts(self: &Arc<Self>, referred: &[Did]) -> store::Result<()> {
        let host_of = |did| self.store.view().identities.get(did)?.pds.clone().map(Service::Pds);
        let mut hosts = Vec::new();
        for did in &self.track {
            if host_of(did).is_none() {
                tracing::warn!("--track {did}: no PDS is known for it; check the DID and --plc");
            }
            hosts.extend(host_of(did));
            drop(self.follow_and_send(&RepoSection::holds(did), FollowerMessage::Wake));
        }

        let tracked_hosts = hosts.len();
        for host in referred.iter().filter_map(host_of) {
            if hosts.len() < tracked_hosts + MAX_REFERRED_HOSTS && !hosts.contains(&host) {
                hosts.push(host);
            }
        }

        *self.optional_sources.lock() =
            hosts[tracked_hosts..].iter().map(|host| host.url().clone()).collect();
        self.listen_to(&hosts)
    }
}
