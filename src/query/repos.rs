//! What those who build on a hold's answers must know of the repos behind them.

use tokio::{sync::Semaphore, time::timeout};

use super::{Query, Result, excerpt::Excerpt, moment::Moment};
use crate::{
    acl::{HoldId, Reason, Section, fact::Scope, freshness::LOOKUP_WAIT},
    proto::{Did, Tid},
    store::Past,
    tasks::blocking,
};

/// A repo's hold records, while they can be gone by.
pub struct Current {
    /// They change only together with this.
    pub rev: Option<Tid>,
    pub past: Past,
}

impl Query {
    /// Or else the reason that each of its holds would give. It asks the PDS first, as a check does.
    pub async fn current(&self, repo: &Did) -> std::result::Result<Current, Reason> {
        let section = Section::holds(repo);
        self.asked_about(&section, self.clock.now());
        if let Some(running) = &self.running
            && self.must_wait_for(repo)
        {
            let _ = timeout(LOOKUP_WAIT, running.keeper.confirm(&section)).await;
        }

        let current = self.current_now(repo)?;
        let (now, view) = (self.clock.now(), self.store.view());
        let is_confirmed = view.repos.get(repo).is_some_and(|it| {
            it.sync.is_failing() || self.recency(&view, it, current.past.seq, now).is_recent()
        });
        if is_confirmed || view.is_cut_off(now) { Ok(current) } else { Err(Reason::Stale) }
    }

    fn must_wait_for(&self, did: &Did) -> bool {
        let standing = self.current_now(did).map(drop);
        let (now, view) = (self.clock.now(), self.store.view());
        let Some(repo) = view.repos.get(did) else { return false };
        let is_recent = self.recency(&view, repo, view.seq, now).is_recent();
        match standing {
            Ok(()) => !is_recent,
            Err(Reason::Stale) => !(is_recent && repo.sync.is_failing()),
            Err(_) => false,
        }
    }

    fn current_now(&self, did: &Did) -> std::result::Result<Current, Reason> {
        let (now, view) = (self.clock.now(), self.store.view());
        let repo = view.repos.get(did).ok_or(Reason::UnknownHold)?;
        let age = now.since(view.confirmation((did, &Scope::Holds), &repo.sync, now).at);
        match () {
            () if repo.sync.over.is_some() => Err(Reason::OverLimit),
            () if !repo.sync.read => Err(Reason::UnknownHold),
            () if view.inactive.contains_key(did) => Err(Reason::HoldInactive),
            () if age > view.settings.max_staleness() => Err(Reason::Stale),
            () => Ok(Current { rev: repo.rev, past: self.store.at(view.seq) }),
        }
    }

    /// Whether the hold's answers at `seq` could tell `asker` of another account's private records.
    pub async fn would_disclose(
        &self,
        hold: &HoldId,
        seq: u64,
        asker: &Did,
        readers: &Semaphore,
    ) -> Result<bool> {
        if self.store.view().private.keys().all(|repo| repo == asker) {
            return Ok(false);
        }
        let moment = Moment::then(self.store.at(seq), self.clock.now());
        if moment.past.referring_paths(&hold.repo)?.is_empty() {
            return Ok(hold.repo != *asker && self.store.view().private.contains_key(&hold.repo));
        }
        let _turn = readers.acquire().await;
        let (hold, asker) = (hold.clone(), asker.clone());
        blocking(move || {
            Ok(Excerpt::new(&moment, &hold)?.view.private.keys().any(|repo| *repo != asker))
        })
        .await
    }
}
