//! What keeps the view current, as a query sees it: ingest on this machine, or a cluster's leader.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use super::{QueryError, Result};
use crate::{
    acl::{Section, fact::NodeName},
    identity::{Directory, FreshAccount, Lane, LookupDepth, Resolver, recording::Setup},
    ingest::{self, Ingest},
    proto::{Clock, Did, Timestamp},
    store::{self, Store},
    tasks::Tasks,
};

/// How current an account's facts must be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Need {
    Fresh,
    /// Fresh, and with the results of the look-ups asked for so far.
    Settled,
    /// The same, but a cluster's word on that may be as old as the node's last pulse.
    LatelySettled,
    /// From a look-up that starts now.
    Refreshed,
}

pub trait Keeper: Send + Sync {
    /// Marks an account as in use, and says how fresh the view's facts about it are. Ask this
    /// before reading them.
    fn touch(&self, did: &Did, now: Timestamp) -> Option<FreshAccount>;

    /// Whether an account has ever been looked up, or is being now.
    fn knows(&self, did: &Did) -> store::Result<bool>;

    /// Brings an account's facts into the view. Says whether they were as needed by `deadline`.
    fn identify<'a>(
        &'a self,
        did: &'a Did,
        need: Need,
        depth: LookupDepth,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<bool>>;

    /// A check has met this inactive account. Starts a rate-limited look-up, if that could help.
    fn recheck_if_deactivated(&self, did: &Did);

    /// Notes that a check named `repo`, whose last check was at `before`.
    fn asked_about(&self, repo: &Section, before: Timestamp, now: Timestamp);

    /// Asks a repo's PDS where it stands. Ends when that is known, has failed, or is overdue.
    fn confirm<'a>(&'a self, repo: &'a Section) -> BoxFuture<'a, ()>;

    /// Brings other nodes' decisions into the trail. Gives those that could not be asked for their
    /// latest, and when each was last heard from.
    fn gather(&self) -> BoxFuture<'_, Result<Vec<(NodeName, Timestamp)>>>;

    /// Whether the chores that one node does for all fall to this one.
    fn leads(&self) -> bool;
}

/// Ingest and look-ups, and the store whose writer they use.
pub struct Pipeline {
    pub ingest: Arc<Ingest>,
    pub directory: Arc<Directory>,
    pub store: Arc<Store>,
    clock: Clock,
}

impl Pipeline {
    /// Nothing connects before [`Ingest::connect`].
    pub async fn open(
        store: Arc<Store>,
        resolver: Resolver,
        (setup, options): (Setup, ingest::Options),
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
            Ingest::open(setup, options, store.clone(), directory.clone(), clock.clone(), tasks);
        Ok(Self { ingest: ingest.await?, directory, store, clock })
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
                    directory.settle(did, depth, Lane::Waiting, deadline).await.map(|()| true)?
                }
                Need::Refreshed => {
                    timeout_at(deadline, directory.refresh(did, depth)).await.is_ok()
                }
            };
            Ok(has_ended && self.touch(did, self.clock.now()).is_some_and(|it| it.depth >= depth))
        })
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
