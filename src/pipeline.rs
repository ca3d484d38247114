//! Ingest and look-ups together: what keeps the view current on a lone server or a leader.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout_at};

use crate::{
    acl::{
        RepoSection,
        freshness::{FreshAccount, LookupDepth},
    },
    identity::{AccountDirectory, IdentityResolver, LookupClass},
    ingest::{self, Ingester},
    net::HttpError,
    proto::{Clock, Did, Handle, Timestamp},
    query::{FactSource, QueryError, RequiredFreshness, Result, UnheardNode},
    setup::NodeSetup,
    store::{self, Store},
    tasks::Tasks,
};

/// A running ingester and account directory, which together write every fact to the store.
pub struct IngestPipeline {
    pub ingest: Arc<Ingester>,
    pub directory: Arc<AccountDirectory>,
    pub store: Arc<Store>,
    clock: Clock,
}

impl IngestPipeline {
    /// Builds the directory and the ingester. Nothing connects before [`Ingester::connect`].
    pub async fn open(
        store: Arc<Store>,
        resolver: IdentityResolver,
        setup: NodeSetup,
        options: ingest::IngestOptions,
        clock: Clock,
        tasks: Tasks,
    ) -> store::Result<Self> {
        let directory = Arc::new(AccountDirectory::new(
            resolver,
            &setup.sources,
            store.clone(),
            clock.clone(),
            tasks.clone(),
        ));

        let ingest =
            Ingester::open(setup, options, store.clone(), directory.clone(), clock.clone(), tasks)
                .await?;
        Ok(Self { ingest, directory, store, clock })
    }
}

impl FactSource for IngestPipeline {
    fn touch(&self, did: &Did, now: Timestamp) -> Option<FreshAccount> {
        self.directory.touch(did, now)
    }

    fn knows(&self, did: &Did) -> store::Result<bool> {
        self.directory.knows(did)
    }

    fn identify<'a>(
        &'a self,
        did: &'a Did,
        need: RequiredFreshness,
        depth: LookupDepth,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<bool>> {
        let directory = &self.directory;
        Box::pin(async move {
            let has_ended = match need {
                RequiredFreshness::Fresh if directory.is_full(did) => return Err(QueryError::Busy),
                RequiredFreshness::Fresh => {
                    return Ok(directory
                        .ensure_fresh(did, depth, LookupClass::Waiting, deadline)
                        .await?);
                }
                RequiredFreshness::Settled | RequiredFreshness::LatelySettled => {
                    directory.settle(did, depth, LookupClass::Waiting, deadline).await?;
                    true
                }
                RequiredFreshness::Refreshed => {
                    timeout_at(deadline, directory.refresh(did, depth)).await.is_ok()
                }
            };
            if !has_ended {
                return Ok(false);
            }

            let fresh = self.touch(did, self.clock.now());
            Ok(fresh.is_some_and(|account| account.depth >= depth))
        })
    }

    fn resolve_handle<'a>(
        &'a self,
        handle: &'a Handle,
    ) -> BoxFuture<'a, std::result::Result<Option<Did>, HttpError>> {
        Box::pin(self.directory.resolver.resolve_handle(handle))
    }

    fn recheck_if_deactivated(&self, did: &Did) {
        self.directory.recheck_if_deactivated(did);
    }

    fn asked_about(&self, repo: &RepoSection, before: Timestamp, now: Timestamp) {
        self.ingest.asked_about(repo, before, now);
    }

    fn confirm<'a>(&'a self, repo: &'a RepoSection) -> BoxFuture<'a, ()> {
        Box::pin(self.ingest.confirm(repo))
    }

    fn gather_decisions(&self) -> BoxFuture<'_, Result<Vec<UnheardNode>>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    fn leads(&self) -> bool {
        true
    }
}
