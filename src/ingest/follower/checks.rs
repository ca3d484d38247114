//! The checks that wait for a repo to be compared with its PDS, and when they wait no longer.

use std::{sync::atomic::Ordering, time::Duration};

use tokio::{sync::oneshot, time::Instant};

use super::{
    RepoFollower,
    schedule::{JobKind, RunningJob},
};
use crate::{
    acl::{failure::SyncFailure, recency::RepoComparison},
    ingest::CONFIRM_WITHIN,
    proto::Timestamp,
    store::Result,
};

/// A PDS has failed only if it had this long to answer. Our own load must not pass for its outage.
const FAIR_WAIT: Duration = Duration::from_millis(500);
/// A failing repo that is denying checks is tried again this often, while they keep coming.
const RETRY_WHILE_DENYING: Duration = Duration::from_secs(3);

/// The checks that wait for a repo to be compared with its PDS.
pub struct WaitingChecks {
    /// Dropping these releases the checks.
    releases: Vec<oneshot::Sender<()>>,
    /// When the first of the checks began to wait.
    since: Instant,
}

impl RepoFollower {
    /// Makes a check wait for a comparison, and sees that one starts soon.
    pub(super) async fn add_check(&mut self, release: oneshot::Sender<()>) -> Result<()> {
        let checks = self
            .checks
            .get_or_insert_with(|| WaitingChecks { releases: Vec::new(), since: Instant::now() });
        if checks.releases.len() == checks.releases.capacity() {
            checks.releases.retain(|release| !release.is_closed());
        }
        checks.releases.push(release);

        if let Some(job) = self.job.take() {
            return self.hurry_job(job).await;
        }
        self.state.wants_comparison = true;
        self.state.retry_at = None;
        Ok(())
    }

    /// Starts a job afresh if it is queued behind less urgent ones, or if its answer would be too
    /// old. A download is left to run.
    async fn hurry_job(&mut self, job: RunningJob) -> Result<()> {
        let kind = job.start.kind;
        let is_queued = job.progress.asked.get().is_none() && job.class != self.read_class(kind);
        let is_outdated = kind == JobKind::Compare && self.has_doubt_after(job.start.seq);
        if !is_queued && !is_outdated {
            self.job = Some(job);
            return Ok(());
        }

        if let Some(cursor_holds) = job.start.suspect_frames {
            self.hold_suspect_frames(cursor_holds);
        }
        self.start_job(kind).await
    }

    /// Hastens the retry of a repo that is denying, when a check has named it and has not waited.
    pub(super) fn note_check(&mut self) {
        let now = self.ingest.clock.now();
        let confirmed = self.state.sync.confirmation(&self.ingest.store.view().sources, now);
        let is_stale = now.since(confirmed.at) > self.ingest.setup.settings.max_staleness();
        if (is_stale || !self.state.sync.read)
            && let Some(last_asked) = self.state.last_asked
        {
            self.state.retry_at = self.state.retry_at.min(Some(last_asked + RETRY_WHILE_DENYING));
        }
    }

    /// Releases the checks, unless another job is about to start for them. Call while no job runs.
    pub(super) async fn release_checks_if_done(&mut self) -> Result<()> {
        let state = &self.state;
        let has_work = state.wants_comparison || state.must_read() || state.confirms_by_reading;
        let is_about_to_start = has_work && state.retry_at.is_none() && state.sync.over.is_none();
        if self.checks.is_some() && !is_about_to_start {
            self.ingest.store.flush().await?;
            self.checks = None;
        }
        Ok(())
    }

    /// When the waiting checks must be released, if any wait.
    pub(super) fn checks_deadline(&self) -> Option<Instant> {
        let mut began = self.checks.as_ref()?.since;
        if let Some(job) = &self.job {
            if job.start.follows_failure && !self.has_doubt_after(job.start.seq) {
                // A PDS that keeps failing is not waited for again.
                return Some(began);
            }
            began = began.min(job.progress.asked.get().copied().unwrap_or(began));
        }
        Some(began + CONFIRM_WITHIN)
    }

    /// Releases the checks while the work goes on. Unless the delay is our own, the log then says
    /// that the repo is behind or failing, so answers are degraded and later checks do not wait.
    pub(super) async fn release_overdue_checks(&mut self) -> Result<()> {
        self.review_account().await?;
        if !self.state.sync.is_failing()
            && let Some(job) = &self.job
            && job.progress.asked.get().is_some_and(|asked| asked.elapsed() >= FAIR_WAIT)
        {
            let failure = if job.progress.pds_has_answered.load(Ordering::Relaxed) {
                SyncFailure::DirectoryUnreachable
            } else {
                SyncFailure::PdsUnreachable
            };
            self.log_failure(failure).await?;
        }

        if self.state.sync.is_failing() {
            let seq = self.ingest.store.flush().await?;
            self.note_comparison(self.ingest.clock.now(), seq, true).await?;
        }
        self.checks = None;
        Ok(())
    }

    /// Releases the checks, and spares later checks a wait for a poll interval from `at`. The
    /// attempt began at `began_seq`.
    pub(super) async fn conclude_comparison(
        &mut self,
        at: Timestamp,
        began_seq: u64,
    ) -> Result<()> {
        self.note_comparison(at, began_seq, self.status_was_overdue).await?;
        self.checks = None;
        Ok(())
    }

    /// Records a comparison, once all that it wrote is in the view.
    async fn note_comparison(
        &mut self,
        at: Timestamp,
        began_seq: u64,
        is_partial: bool,
    ) -> Result<()> {
        let ended_seq = self.ingest.store.flush().await?;
        // A stranger's DID that came to nothing should take no room in the view.
        let is_in_view = self.ingest.store.view().section(&self.section).is_some();
        if is_in_view || self.checks.is_some() {
            let comparison = RepoComparison { at, began_seq, ended_seq, is_partial };
            self.ingest.note_comparison(&self.section, comparison);
        }
        Ok(())
    }

    /// Whether the section's last comparison still spares checks a wait.
    pub(super) fn is_recent(&self) -> bool {
        let lifetime = self.ingest.options.comparison_lifetime();
        let now = self.ingest.clock.now();
        let view = self.ingest.store.view();
        let repo = view.section(&self.section);
        repo.is_some_and(|repo| view.recency(repo, view.seq, lifetime, now).is_recent())
    }

    /// Whether the log has cast doubt on the section since `seq`.
    fn has_doubt_after(&self, seq: u64) -> bool {
        let view = self.ingest.store.view();
        view.section(&self.section).is_some_and(|repo| view.has_doubt_after(repo, seq))
    }
}
