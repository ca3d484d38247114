//! A node of a cluster as its queries and its store see it, whether it leads or follows.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep, timeout_at};

use super::{
    ClusterError, ClusterNode,
    calls::unavailable,
    link::REQUEST_TIMEOUT,
    protocol::{CallOutcome, LeaderCall, LeaderReply},
};
use crate::{
    acl::{
        RepoSection,
        freshness::{FreshAccount, LOOKUP_WAIT, LookupDepth},
        recency::RepoComparison,
    },
    net::HttpError,
    proto::{Did, Handle, Timestamp},
    query,
    query::{FactSource, QueryError, RequiredFreshness, UnheardNode},
    store,
    store::{LeaderLink, StoreError, StoreWrite},
};

/// How long a write may wait, which is long enough for a new leader to take over.
const WRITE_WITHIN: Duration = Duration::from_secs(12);
/// Extra time for a look-up that has timed out to be logged, and for the reply to get here.
const REPLY_WITHIN: Duration = Duration::from_millis(200);

impl ClusterNode {
    /// Whether this node has gone too long without hearing from a leader.
    fn is_cut_off(&self) -> bool {
        self.store.view().is_cut_off(self.clock.now())
    }

    async fn until_cut_off(&self) {
        while !self.is_cut_off() {
            sleep(Duration::from_millis(100)).await;
        }
    }

    /// Has the leader look an account up if necessary. Says whether the facts are as fresh as `need`.
    async fn look_up(
        &self,
        did: &Did,
        need: RequiredFreshness,
        depth: LookupDepth,
        deadline: Instant,
    ) -> query::Result<bool> {
        if let Some(term) = self.term() {
            let lookup = term.pipeline.identify(did, need, depth, deadline);
            match timeout_at(deadline + REQUEST_TIMEOUT, lookup).await {
                // The term has ended, so this node asks as a follower.
                Ok(Err(QueryError::Store(StoreError::Stopped))) => {}
                Ok(outcome) => return outcome,
                Err(_) => return Err(unavailable("the log takes no writes").into()),
            }
        }

        if let Some(freshness) = self.accounts.touch(did, self.clock.now())
            && freshness.depth >= depth
            && (need == RequiredFreshness::Fresh
                || (need == RequiredFreshness::LatelySettled && freshness.settled))
        {
            return Ok(true);
        }
        if self.accounts.lacks_room_for(did) {
            return Err(QueryError::Busy);
        }

        let wait_ms = deadline.duration_since(Instant::now()).as_millis() as u64;
        let call = LeaderCall::Identify { did: did.clone(), need, depth, wait_ms };
        match self.call_and_catch_up(call, deadline + REPLY_WITHIN).await? {
            LeaderReply { term, outcome: CallOutcome::Identified(is_met, freshness), .. } => {
                self.accounts.admit(&self.store, did, &term, freshness, self.clock.now())?;
                Ok(is_met)
            }
            _ => Err(QueryError::Busy),
        }
    }

    /// Has the leader compare a repo with its PDS. The caller looks at the view again, whatever
    /// comes of this.
    async fn have_leader_confirm(&self, repo: &RepoSection) {
        let at = self.clock.now();
        let began_seq = self.store.view().seq;
        let reply = self
            .call_and_catch_up(LeaderCall::Confirm(repo.clone()), Instant::now() + 2 * LOOKUP_WAIT)
            .await;

        let comparison = match reply.map(|reply| reply.outcome) {
            Ok(CallOutcome::Compared(Some(comparison))) => comparison,
            // During an upgrade, a leader of the first release says only that it has asked the PDS.
            Ok(CallOutcome::Done) if self.store.view().section(repo).is_some() => {
                RepoComparison { at, began_seq, ended_seq: self.store.view().seq, is_partial: true }
            }
            _ => return,
        };
        self.store.note_comparison(repo, comparison);
    }
}

impl FactSource for ClusterNode {
    fn touch(&self, did: &Did, now: Timestamp) -> Option<FreshAccount> {
        match &*self.term.read() {
            Some(term) => term.pipeline.touch(did, now),
            None => self.accounts.touch(did, now).map(|freshness| FreshAccount {
                depth: freshness.depth,
                recheck_at: freshness.refresh_at,
            }),
        }
    }

    fn knows(&self, did: &Did) -> store::Result<bool> {
        match self.term() {
            Some(term) => term.pipeline.knows(did),
            None => Ok(self.store.notes().last_looked_up(did)?.is_some()),
        }
    }

    fn identify<'a>(
        &'a self,
        did: &'a Did,
        need: RequiredFreshness,
        depth: LookupDepth,
        deadline: Instant,
    ) -> BoxFuture<'a, query::Result<bool>> {
        Box::pin(async move {
            // A check can go on without the look-up. A token's verification cannot, and so waits.
            tokio::select! {
                biased;
                outcome = self.look_up(did, need, depth, deadline) => outcome,
                () = self.until_cut_off(), if need == RequiredFreshness::Fresh => Err(unavailable("no leader has answered").into()),
            }
        })
    }

    fn resolve_handle<'a>(
        &'a self,
        handle: &'a Handle,
    ) -> BoxFuture<'a, std::result::Result<Option<Did>, HttpError>> {
        Box::pin(self.plan.resolver.resolve_handle(handle))
    }

    fn recheck_if_deactivated(&self, did: &Did) {
        match self.term() {
            Some(term) => term.pipeline.recheck_if_deactivated(did),
            None => self.accounts.met_inactive(did),
        }
    }

    fn asked_about(&self, repo: &RepoSection, before: Timestamp, now: Timestamp) {
        let minute = |time: Timestamp| time.micros() / 60_000_000;
        let is_failing =
            || self.store.view().section(repo).is_some_and(|state| state.sync.is_failing());
        match self.term() {
            Some(term) => term.pipeline.asked_about(repo, before, now),
            // The leader is told once a minute, or at every check while the repo is failing.
            None if minute(before) != minute(now) || is_failing() => {
                self.accounts.asked_about(repo)
            }
            None => {}
        }
    }

    fn confirm<'a>(&'a self, repo: &'a RepoSection) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            tokio::select! {
                biased;
                () = self.until_cut_off() => {}
                () = self.have_leader_confirm(repo) => {}
            }
        })
    }

    fn gather_decisions(&self) -> BoxFuture<'_, query::Result<Vec<UnheardNode>>> {
        Box::pin(async {
            self.gather_decisions().await.map_err(|error| match error {
                ClusterError::Store(error) => error.into(),
                other => unavailable(other).into(),
            })
        })
    }

    fn leads(&self) -> bool {
        self.term().is_some()
    }
}

impl LeaderLink for ClusterNode {
    fn commit(&self, write: StoreWrite) -> BoxFuture<'_, store::Result<()>> {
        Box::pin(async {
            let call = LeaderCall::Commit(Box::new(write));
            let reply = self.call_and_catch_up(call, Instant::now() + WRITE_WITHIN).await?;
            match reply.outcome {
                CallOutcome::Done => Ok(()),
                CallOutcome::Conflict => Err(StoreError::Conflict),
                _ => Err(unavailable("its leader is busy")),
            }
        })
    }

    fn catch_up(&self) -> BoxFuture<'_, store::Result<()>> {
        Box::pin(async {
            if self.is_cut_off() {
                return Err(unavailable("no leader has answered"));
            }
            self.call_and_catch_up(LeaderCall::End, Instant::now() + REQUEST_TIMEOUT)
                .await
                .map(drop)
        })
    }
}
