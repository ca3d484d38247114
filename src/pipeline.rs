//! Ingest and look-ups together: what keeps the view current on a lone server or a leader.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout_at};

use crate::{
    acl::{
        Section,
        fact::NodeName,
        freshness::{FreshAccount, LookupDepth},
    },
    identity::{Directory, Lane, Resolver},
    ingest::{self, Ingest},
    net::HttpError,
    proto::{Clock, Did, Handle, Timestamp},
    query::{Keeper, Need, QueryError, Result},
    setup::Setup,
    store::{self, Store},
    tasks::Tasks,
};

/// A running ingester and account directory, which together write every fact to the store.
pub struct Pipeline {
    pub ingest: Arc<Ingest>,
    pub directory: Arc<Directory>,
    pub store: Arc<Store>,
    clock: Clock,
}

impl Pipeline {
    /// Builds the directory and the ingester. Nothing connects before [`Ingest::connect`].
    pub async fn open(
        store: Arc<Store>,
        resolver: Resolver,
        setup: Setup,
        options: ingest::Options,
        clock: Clock,
        tasks: Tasks,
    ) -> store::Result<Self> {
        let directory = Arc::new(Directory::new(
            resolver,
            &setup.sources,
            store.clone(),
            clock.clone(),
            tasks.clone(),
        ));

        let ingest =
            Ingest::open(setup, options, store.clone(), directory.clone(), clock.clone(), tasks)
                .await?;
        Ok(Self { ingest, directory, store, clock })
    }
}

impl Keeper for Pipeline {
    fn touch(&self, did: &Did, now: Timestamp) -> Option<FreshAccount> {
        self.directory.touch(did, now)
    }

    fn knows(&self, did: &Did) -> store::Result<bool> {
        self.directory.knows(did)
    }

    fn identify<'a>(
        &'a self,
        did: &'a Did,
        need: Need,
        depth: LookupDepth,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<bool>> {
        let directory = &self.directory;
        Box::pin(async move {
            let has_ended = match need {
                Need::Fresh if directory.is_full(did) => return Err(QueryError::Busy),
                Need::Fresh => {
                    return Ok(directory.ensure(did, depth, Lane::Waiting, deadline).await?);
                }
                Need::Settled | Need::LatelySettled => {
                    directory.settle(did, depth, Lane::Waiting, deadline).await?;
                    true
                }
                Need::Refreshed => {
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
        Box::pin(self.directory.resolver.handle(handle))
    }

    fn recheck_if_deactivated(&self, did: &Did) {
        self.directory.recheck_if_deactivated(did);
    }

    fn asked_about(&self, repo: &Section, before: Timestamp, now: Timestamp) {
        self.ingest.asked_about(repo, before, now);
    }

    fn confirm<'a>(&'a self, repo: &'a Section) -> BoxFuture<'a, ()> {
        Box::pin(self.ingest.confirm(repo))
    }

    fn gather(&self) -> BoxFuture<'_, Result<Vec<(NodeName, Timestamp)>>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    fn leads(&self) -> bool {
        true
    }
}
