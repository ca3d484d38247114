//! Logging a repo's sync state: behind, failing, past a limit, or confirmed.

use super::RepoFollower;
use crate::{
    acl::{
        failure::SyncFailure,
        sync::{RepoLimit, RepoSync},
    },
    ingest::{quota, sync_fact},
    proto::Timestamp,
    store::{FactOrigin, Result, StoreWrite},
};

/// What a change of a repo's identity or sync state is charged.
const STATE_BYTES: u64 = 600;

impl RepoFollower {
    /// Notes that our copy was the PDS's at `asked_at`. That is logged only where it tells
    /// something new.
    pub(super) async fn confirm(&mut self, asked_at: Timestamp) -> Result<()> {
        if self.state.must_read() {
            return Ok(());
        }
        self.state.pds_confirmed_at = asked_at;

        let now = self.ingest.clock.now();
        let confirmed = self.state.sync.confirmation(&self.ingest.store.view().sources, now);
        let is_aging = now.since(confirmed.at) > self.ingest.setup.settings.max_staleness() / 4;
        if is_aging || self.needs_confirming() {
            let sync = RepoSync {
                confirmed_at: asked_at,
                carriers: self.state.carriers(),
                failure: None,
                ..self.state.sync.clone()
            };
            self.set_sync(Some(sync)).await?;
        }
        Ok(())
    }

    pub(super) fn last_confirmed_by_pds(&self) -> Timestamp {
        self.state.sync.confirmed_at.max(self.state.pds_confirmed_at)
    }

    /// Logs why the repo cannot be read or confirmed, unless it is past a limit.
    pub(super) async fn log_failure(&mut self, failure: SyncFailure) -> Result<()> {
        if self.state.sync.over.is_some() {
            return Ok(());
        }
        let mut sync = RepoSync { failure: Some(failure), ..self.state.sync.clone() };
        if failure.ends_grace() && !sync.carriers.is_empty() {
            sync.confirmed_at = self.last_confirmed_by_pds();
            sync.carriers.clear();
        }
        self.set_sync(Some(sync)).await
    }

    /// Logs that our copy is behind, so that the repo is read again.
    pub(super) async fn fall_behind(&mut self, why: &str) -> Result<()> {
        if !self.state.must_read() {
            tracing::info!("reading {} again: {why}", self.section);
            self.state.retry_at = None;
            self.set_sync(Some(self.halted_sync())).await?;
        }
        Ok(())
    }

    /// As [`Self::fall_behind`], but the repo is stale at once, so its rules admit nobody until a
    /// read succeeds.
    pub(super) async fn distrust_copy(&mut self, why: &str) -> Result<()> {
        let sync = RepoSync { confirmed_at: Timestamp::default(), ..self.halted_sync() };
        if self.state.sync.read && sync != self.state.sync {
            tracing::info!("{} admits nobody until it is read again: {why}", self.section);
            self.state.retry_at = None;
            self.state.pds_confirmed_at = Timestamp::default();
            self.set_sync(Some(sync)).await?;
        }
        Ok(())
    }

    /// The sync state of a repo that no source vouches for. Its sources may have missed a commit
    /// long before that was noticed, so only the PDS's last word counts.
    fn halted_sync(&self) -> RepoSync {
        RepoSync {
            behind: true,
            confirmed_at: self.last_confirmed_by_pds(),
            carriers: Vec::new(),
            ..self.state.sync.clone()
        }
    }

    /// Notes that the repo is past `limit`, and gives the sync state to log.
    fn past_limit(&mut self, limit: RepoLimit) -> RepoSync {
        if self.state.sync.over != Some(limit) {
            tracing::warn!(
                "{} is past {}, so its holds answer over-limit and its groups' members are unknown",
                self.section,
                quota::flag(limit)
            );
        }
        let now = self.ingest.clock.now();
        self.state.under_limit_at = match limit {
            RepoLimit::DailyBytes => Some(quota::next_day(now)),
            // Only a change can help, and one may have come during the read.
            RepoLimit::Rules | RepoLimit::RepoSize => {
                self.state.may_have_missed_commit.then_some(now)
            }
            RepoLimit::DiskBudget => None,
        };
        self.state.deferred.clear();
        RepoSync { over: Some(limit), failure: None, ..self.halted_sync() }
    }

    /// Logs that the repo is past `limit`.
    pub(super) async fn log_over_limit(&mut self, limit: RepoLimit) -> Result<()> {
        let sync = self.past_limit(limit);
        self.set_sync(Some(sync)).await
    }

    /// Charges the repo for `bytes` of the log. A repo that the operator named is not charged.
    pub(super) fn charge(&mut self, bytes: u64) -> std::result::Result<(), RepoLimit> {
        if self.is_named() || bytes == 0 {
            return Ok(());
        }
        let now = self.ingest.clock.now();
        self.ingest.quota(&self.section).charge(&mut self.state.checkpoint.usage, bytes, now)
    }

    /// Logs a new sync state. With `None`, only charges for a fact that was logged elsewhere.
    pub(super) async fn set_sync(&mut self, mut sync: Option<RepoSync>) -> Result<()> {
        if sync.as_ref() == Some(&self.state.sync) {
            return Ok(());
        }
        if let Err(limit) = self.charge(STATE_BYTES)
            && sync.as_ref().is_none_or(|sync| sync.over.is_none())
        {
            sync = Some(self.past_limit(limit));
        }

        let mut write = StoreWrite::default();
        if let Some(sync) = sync.filter(|sync| *sync != self.state.sync) {
            write.add_fact(FactOrigin::Muster, sync_fact(&self.section, sync.clone()));
            self.state.sync = sync;
        }
        self.save(write).await?;

        if self.state.must_read() {
            // The read will settle the expected commit and the suspect frames.
            self.expected = None;
            self.release_suspect_frames();
        }
        Ok(())
    }

    /// Logs that nothing is known of the repo, as for a repo that is followed no more.
    pub(super) async fn clear_sync(&mut self) -> Result<()> {
        self.state.pds_confirmed_at = Timestamp::default();
        if std::mem::take(&mut self.state.sync) == RepoSync::default() {
            return Ok(());
        }
        self.save(StoreWrite::of(FactOrigin::Muster, sync_fact(&self.section, RepoSync::default())))
            .await
    }

    /// Queues `write` together with the checkpoint.
    pub(super) async fn save(&mut self, mut write: StoreWrite) -> Result<()> {
        write.set_checkpoint(&self.section, Some(&self.state.checkpoint))?;
        self.state.is_saved = true;
        self.ingest.store.submit(write).await
    }
}
