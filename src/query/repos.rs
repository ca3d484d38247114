//! What services that build on a hold's answers must know of the repos behind those answers.

use tokio::{sync::Semaphore, time::timeout};

use super::{Query, Result, hold_snapshot::HoldSnapshot, moment::LogMoment};
use crate::{
    acl::{HoldId, Reason, RepoSection, fact::SectionScope, freshness::LOOKUP_WAIT},
    proto::{Did, Tid},
    store::ViewAt,
    tasks::blocking,
};

/// A repo's hold records, at a time when they are current enough to go by.
pub struct CurrentRecords {
    /// The records change only together with this revision.
    pub rev: Option<Tid>,
    pub past: ViewAt,
}

impl Query {
    /// A repo's hold records, or else the reason that each of its holds would deny with. The PDS is
    /// asked first, as for a check.
    pub async fn current_records(&self, repo: &Did) -> std::result::Result<CurrentRecords, Reason> {
        let section = RepoSection::holds(repo);
        self.asked_about(&section, self.clock.now());
        if let Some(running) = &self.running
            && self.needs_confirmation(repo)
        {
            let _ = timeout(LOOKUP_WAIT, running.fact_source.confirm(&section)).await;
        }

        let current = self.current_from_view(repo)?;
        let now = self.clock.now();
        let view = self.store.view();
        let is_confirmed = view.repos.get(repo).is_some_and(|repo| {
            repo.sync.is_failing() || self.recency(&view, repo, current.past.seq, now).is_recent()
        });
        if is_confirmed || view.is_cut_off(now) { Ok(current) } else { Err(Reason::Stale) }
    }

    /// Whether the repo's PDS must be asked before its records are gone by.
    fn needs_confirmation(&self, did: &Did) -> bool {
        let standing = self.current_from_view(did).map(drop);
        let now = self.clock.now();
        let view = self.store.view();
        let Some(repo) = view.repos.get(did) else { return false };

        let is_recent = self.recency(&view, repo, view.seq, now).is_recent();
        match standing {
            Ok(()) => !is_recent,
            Err(Reason::Stale) => !(is_recent && repo.sync.is_failing()),
            Err(_) => false,
        }
    }

    /// As [`Self::current`], but asks nobody.
    fn current_from_view(&self, did: &Did) -> std::result::Result<CurrentRecords, Reason> {
        let now = self.clock.now();
        let view = self.store.view();
        let repo = view.repos.get(did).ok_or(Reason::UnknownHold)?;
        let age = now.since(view.confirmation(did, &SectionScope::Holds, &repo.sync, now).at);

        if repo.sync.over.is_some() {
            Err(Reason::OverLimit)
        } else if !repo.sync.read {
            Err(Reason::UnknownHold)
        } else if view.inactive.contains_key(did) {
            Err(Reason::HoldInactive)
        } else if age > view.settings.max_staleness() {
            Err(Reason::Stale)
        } else {
            Ok(CurrentRecords { rev: repo.rev, past: self.store.at(view.seq) })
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

        let moment = LogMoment::historical(self.store.at(seq), self.clock.now());
        if moment.past.referring_paths(&hold.repo)?.is_empty() {
            return Ok(hold.repo != *asker && self.store.view().private.contains_key(&hold.repo));
        }

        let _permit = readers.acquire().await;
        let hold = hold.clone();
        let asker = asker.clone();
        blocking(move || {
            Ok(HoldSnapshot::new(&moment, &hold)?.view.private.keys().any(|repo| *repo != asker))
        })
        .await
    }
}
