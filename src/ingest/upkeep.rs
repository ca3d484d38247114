//! The standing tasks: sources, and identity refreshes.

use std::{sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep, timeout};

use super::{Ingest, follower::Message, source::Source};
use crate::{
    acl::{
        Section,
        fact::Service,
        freshness::{LOOKUP_WAIT, LookupDepth, REFRESH_AFTER},
    },
    identity::Lane,
    proto::ServiceUrl,
    store,
};

/// Repos that rules refer to at any further PDS are polled.
const MAX_REFERRED_HOSTS: usize = 100;
const SWEEP_INTERVAL: Duration = Duration::from_secs(15);

impl Ingest {
    pub fn connect(self: &Arc<Self>) -> store::Result<()> {
        if self.follows_hosts() {
            self.tasks.spawn(self.clone().follow_hosts());
        } else {
            self.listen_to(&self.setup.sources)?;
        }
        self.also_named().for_each(|repo| drop(self.follow(&Section::holds(repo), Message::Wake)));
        self.tasks.spawn(self.clone().keep_references());
        self.tasks.spawn(self.clone().sweep_accounts());
        Ok(())
    }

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
        sources
            .extract_if(|_, source| !wanted.contains(&source.service))
            .for_each(|(_, gone)| gone.stop());
        for service in wanted {
            if !sources.contains_key(service.url()) {
                sources.insert(service.url().clone(), Source::start(self, service.clone())?);
            }
        }
        Ok(())
    }

    async fn follow_hosts(self: Arc<Self>) -> store::Result<()> {
        loop {
            let deadline = Instant::now() + LOOKUP_WAIT;
            let mut referred = self.references.read().repos();
            referred
                .retain(|did| !self.track.contains(did) && self.options.own.as_ref() != Some(did));
            referred.sort_unstable();
            let each = self.track.iter().chain(&referred);
            try_join_all(
                each.map(|did| {
                    self.directory.ensure(did, LookupDepth::Status, Lane::InUse, deadline)
                }),
            )
            .await?;
            let host_of =
                |did| self.store.view().identities.get(did)?.pds.clone().map(Service::Pds);
            let mut hosts = Vec::new();
            for did in &self.track {
                if host_of(did).is_none() {
                    tracing::warn!(
                        "--track {did}: no PDS is known for it; check the DID and --plc"
                    );
                }
                hosts.extend(host_of(did));
                drop(self.follow(&Section::holds(did), Message::Wake));
            }
            let (named, most) = (hosts.len(), hosts.len() + MAX_REFERRED_HOSTS);
            for host in referred.iter().filter_map(host_of) {
                if hosts.len() < most && !hosts.contains(&host) {
                    hosts.push(host);
                }
            }
            *self.optional_sources.lock() =
                hosts[named..].iter().map(|host| host.url().clone()).collect();
            self.listen_to(&hosts)?;
            // Going round now and then keeps these accounts in use, and so refreshed.
            let _ = timeout(REFRESH_AFTER, self.moved.notified()).await;
        }
    }
}
