//! Taking in what a repo's PDS answered.

use std::{sync::atomic::Ordering, time::Duration};

use metrics::counter;
use tokio::time::Instant;

use super::{
    RepoFollower,
    adopt::Adoption,
    error::RepoSyncError,
    jobs::{JobOutcome, PdsAnswer},
    schedule::{JobKind, JobStart},
};
use crate::{
    acl::sync::{RepoLimit, RepoSync},
    identity::LatestCommit,
    ingest::{reconcile::DownloadedRepo, spool::SpoolError},
    net::{
        HttpError,
        pace::{RunMode, backoff},
        recording::RecordedEvent,
    },
    proto::{Tid, Timestamp, text::printable},
    store,
};

/// A commit that the PDS reports may be on its way through a source, and gets this long to arrive.
const IN_FLIGHT: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30 * 60);
/// A new DID may take a moment to reach the directory. After this many tries, it is no account.
const TRIES_FOR_NO_ACCOUNT: u32 = 6;

type Result<T> = std::result::Result<T, RepoSyncError>;

/// A commit that the PDS has reported, and that a source should bring in a moment.
#[derive(Clone, Copy)]
pub(super) struct ExpectedCommit {
    rev: Tid,
    asked_at: Timestamp,
    job_began: Instant,
    job_seq: u64,
    deadline: Instant,
}

/// Where a job that did not fail leaves the repo.
enum SyncStanding {
    /// Our copy was the PDS's at this time.
    Confirmed(Timestamp),
    /// A read or a commit is still to come, or the repo is past a limit.
    Unsettled,
}

impl RepoFollower {
    /// Takes in the outcome of the job that has ended.
    pub(super) async fn handle_outcome(&mut self, outcome: JobOutcome) -> store::Result<()> {
        let Some(job) = self.job.take() else { return Ok(()) };
        self.status_was_overdue = job.progress.status_is_overdue.load(Ordering::Relaxed);
        let mut start = job.start;
        let is_read = start.kind == JobKind::Read;
        self.ingest.http().record(|| RecordedEvent::Synced {
            did: self.section.repo.clone(),
            scope: self.section.scope.clone(),
            read: is_read,
            relays: self.state.relays.clone(),
        });
        self.review_account().await?;

        let result = match outcome {
            JobOutcome::Compared(answer) => self.handle_comparison(&start, answer).await,
            JobOutcome::Read { claimed, answer: Ok(answer) } => {
                self.handle_read(start.floor, claimed, answer).await
            }
            JobOutcome::Read { answer: Err(error), .. } => Err(error),
        };
        let name = if is_read { "muster_repo_reads_total" } else { "muster_repo_compares_total" };
        counter!(name, "outcome" => if result.is_ok() { "ok" } else { "failed" }).increment(1);

        match result {
            Ok(standing) => {
                self.state.failures = 0;
                self.state.retry_at = None;
                if let SyncStanding::Confirmed(asked_at) = standing {
                    self.conclude_comparison(asked_at, start.seq).await?;
                }
            }
            Err(error) => self.handle_failure(&start, error).await?,
        }
        // The repo is now confirmed, or else logged as behind.
        if let Some(cursor_holds) = start.suspect_frames.take() {
            cursor_holds.release();
        }
        Ok(())
    }

    /// Logs a job's failure, and sets when to try again.
    async fn handle_failure(
        &mut self,
        start: &JobStart,
        error: RepoSyncError,
    ) -> store::Result<()> {
        let is_read = start.kind == JobKind::Read;
        let failure = error.failure();
        let mut wait = backoff(self.state.failures + 1, LONGEST_BACKOFF);
        // The host's limit is no failure of this repo.
        self.state.failures += u32::from(!matches!(error, RepoSyncError::Paused(_)));
        match error {
            RepoSyncError::Store(error) => return Err(error),
            RepoSyncError::TooManyRules => self.log_over_limit(RepoLimit::Rules).await?,
            RepoSyncError::Http(HttpError::TooLarge(_))
            | RepoSyncError::Spool(SpoolError::TooManyBlocks)
                if is_read =>
            {
                self.log_over_limit(RepoLimit::RepoSize).await?;
            }
            RepoSyncError::Paused(pause) => wait = pause,
            RepoSyncError::NoAccount if self.is_blank() => {
                self.is_no_account = self.state.failures >= TRIES_FOR_NO_ACCOUNT;
            }
            error => {
                let verb = if is_read { "read" } else { "confirm" };
                tracing::warn!("cannot {verb} {}: {}", self.section, printable(error));
            }
        }

        if let Some(failure) = failure {
            self.log_failure(failure).await?;
        }
        if start.suspect_frames.is_some() {
            self.fall_behind("a frame was rejected, and its PDS cannot say what is true").await?;
        }
        if self.state.sync.is_failing() {
            self.conclude_comparison(self.ingest.clock.now(), start.seq).await?;
        }
        self.state.retry_at = Some(Instant::now() + wait);
        Ok(())
    }

    /// Whether nothing would be lost by following the section no longer.
    fn is_blank(&self) -> bool {
        !self.is_named()
            && !self.ingest.references.read().wants(&self.section)
            && RepoSync { failure: None, ..self.state.sync.clone() } == RepoSync::default()
            && self.state.checkpoint.rules == 0
    }

    /// Judges the commit that the PDS reported against our copy.
    async fn handle_comparison(
        &mut self,
        start: &JobStart,
        answer: Result<PdsAnswer<Option<LatestCommit>>>,
    ) -> Result<SyncStanding> {
        let answer = answer?;
        if self.state.sync.over.is_some() {
            self.handle_comparison_over_limit(answer.value);
            return Ok(SyncStanding::Unsettled);
        }
        let Some(latest) = answer.value else { return self.confirm_by_reading(start).await };

        let rev = Some(latest.rev);
        if self.has_commit(latest) {
            self.confirm_with(&answer).await
        } else if rev > self.state.rev() {
            self.handle_newer_commit(start, &answer, latest).await
        } else if rev < start.floor {
            self.fall_behind("its PDS has an older commit").await?;
            Ok(SyncStanding::Unsettled)
        } else if rev == self.state.rev() {
            // The revision is ours, but the commit is another.
            self.confirm_by_reading(start).await
        } else {
            // A source has brought a newer commit since the PDS answered.
            self.confirm_with(&answer).await
        }
    }

    /// Whether our head is the PDS's latest commit. After an import, the reference PDS reports a
    /// newer revision for an unchanged commit. So the CID decides, where both are known.
    fn has_commit(&self, latest: LatestCommit) -> bool {
        let Some(head) = &self.state.checkpoint.head else { return false };
        match (latest.cid, head.commit) {
            (Some(theirs), Some(ours)) => theirs == ours,
            _ => latest.rev == head.rev,
        }
    }

    /// Lets a repo that is too large be read again once it has changed.
    fn handle_comparison_over_limit(&mut self, latest: Option<LatestCommit>) {
        let has_changed =
            latest.is_none() || self.state.over_limit_commit.as_deref() != latest.as_ref();
        if has_changed
            && matches!(self.state.sync.over, Some(RepoLimit::Rules | RepoLimit::RepoSize))
        {
            self.state.under_limit_at = Some(self.ingest.clock.now());
            self.state.over_limit_commit = latest.map(Box::new);
        }
    }

    /// Has the repo read next, since a comparison could not tell whether our copy is current.
    async fn confirm_by_reading(&mut self, start: &JobStart) -> Result<SyncStanding> {
        if start.suspect_frames.is_some() {
            self.fall_behind("a frame was rejected, and only a read can say what is true").await?;
        }
        self.state.confirms_by_reading = true;
        Ok(SyncStanding::Unsettled)
    }

    /// Refuses an answer from a PDS that the account may have left, since that confirms nothing.
    fn require_current_pds<T>(&self, answer: &PdsAnswer<T>) -> Result<()> {
        if !answer.is_current_pds {
            return Err(RepoSyncError::Unresolved);
        }
        let identity = self.state.identity.as_ref();
        if identity.is_some_and(|identity| identity.pds.as_ref() != Some(&answer.pds)) {
            return Err(RepoSyncError::Superseded);
        }
        Ok(())
    }

    /// Confirms our copy as of the time of an answer that agrees with it.
    async fn confirm_with<T>(&mut self, answer: &PdsAnswer<T>) -> Result<SyncStanding> {
        self.require_current_pds(answer)?;
        self.confirm(answer.asked_at).await?;
        if self.state.must_read() {
            return Ok(SyncStanding::Unsettled);
        }
        Ok(SyncStanding::Confirmed(answer.asked_at))
    }

    /// Waits a moment for a source to bring the PDS's newer commit, or else logs the repo as
    /// behind.
    async fn handle_newer_commit<T>(
        &mut self,
        start: &JobStart,
        answer: &PdsAnswer<T>,
        latest: LatestCommit,
    ) -> Result<SyncStanding> {
        self.state.has_newer_claim = true;
        let streams_should_bring_it = !self.state.must_read()
            && !self.state.sync.carriers.is_empty()
            && !self.needs_confirming()
            && start.suspect_frames.is_none()
            && self.ingest.http().run_mode() == RunMode::Live;
        if streams_should_bring_it && self.checks.is_none() && answer.is_current_pds {
            self.expected = Some(ExpectedCommit {
                rev: latest.rev,
                asked_at: answer.asked_at,
                job_began: start.began,
                job_seq: start.seq,
                deadline: Instant::now() + IN_FLIGHT,
            });
            return Ok(SyncStanding::Unsettled);
        }

        if streams_should_bring_it {
            self.ingest.note_missed_commit(&self.state.sync.carriers, start.began);
        }
        self.fall_behind("its PDS has a newer commit").await?;
        Ok(SyncStanding::Unsettled)
    }

    /// Settles the expected commit, if it has come or is overdue. Gives the deadline while it may
    /// still arrive.
    pub(super) async fn await_expected(&mut self) -> store::Result<Option<Instant>> {
        let Some(expected) = self.expected else { return Ok(None) };
        if Some(expected.rev) <= self.state.rev() {
            self.expected = None;
            self.state.has_newer_claim = false;
            self.confirm(expected.asked_at).await?;
            self.conclude_comparison(expected.asked_at, expected.job_seq).await?;
        } else if Instant::now() >= expected.deadline {
            self.expected = None;
            self.ingest.note_missed_commit(&self.state.sync.carriers, expected.job_began);
            self.fall_behind("its PDS has a commit that no source brought").await?;
        }
        Ok(self.expected.map(|expected| expected.deadline))
    }

    /// Takes in a downloaded repo. `floor` is the newest revision that was known when the read
    /// began.
    async fn handle_read(
        &mut self,
        mut floor: Option<Tid>,
        claimed: Option<LatestCommit>,
        answer: PdsAnswer<Box<DownloadedRepo>>,
    ) -> Result<SyncStanding> {
        let source_is_current = self.require_current_pds(&answer);
        let PdsAnswer { asked_at, value: download, _permit, .. } = answer;
        let key = self.state.identity.as_ref().and_then(|identity| identity.key.as_ref());
        if key != Some(&download.key) || matches!(source_is_current, Err(RepoSyncError::Superseded))
        {
            return Err(RepoSyncError::Superseded);
        }

        // Revisions only rise, or a removed grant could come back. A new key alone may go lower:
        // that is how an account undoes what was signed with a stolen one.
        let rev = Some(download.commit.rev);
        let head = self.state.checkpoint.head.as_ref();
        let has_new_key = head.is_some_and(|head| head.key != download.key);
        if has_new_key && download.former_key.is_some() && rev < self.state.rev() {
            // Either our copy has a thief's commits, or this one lacks the owner's latest.
            self.distrust_copy("its PDS has an older commit, signed by a former key").await?;
            return Err(RepoSyncError::Older);
        }
        if has_new_key {
            floor = None;
        } else if let Some(LatestCommit { rev, cid: Some(cid) }) = claimed
            && cid != download.spool.root
        {
            floor = floor.max(Some(rev));
        }

        if has_new_key || rev >= self.state.rev() {
            if let Adoption::OverLimit(limit) = self.adopt(download).await? {
                self.log_over_limit(limit).await?;
                return Ok(SyncStanding::Unsettled);
            }
        } else if rev < floor {
            self.fall_behind("its PDS has an older commit").await?;
            return Err(RepoSyncError::Older);
        }
        self.finish_read(rev < floor, floor, source_is_current.map(|()| asked_at)).await
    }

    /// Applies the commits that came during a read, and logs how the repo then stands.
    /// `confirmed_at` is an error if the PDS that was read may not be the current one.
    async fn finish_read(
        &mut self,
        was_too_old: bool,
        floor: Option<Tid>,
        confirmed_at: Result<Timestamp>,
    ) -> Result<SyncStanding> {
        let was_over = self.state.sync.over.take();
        self.apply_deferred().await?;
        if self.state.sync.over.is_some() {
            return Ok(SyncStanding::Unsettled);
        }
        self.state.sync.over = was_over;

        let lacks_commit = self.state.rev() < self.state.newest_rev.max(floor)
            || self.state.may_have_missed_commit;
        // A PDS that the account may have left cannot show that a rejected frame was no commit.
        let behind = lacks_commit || self.state.sync.behind && confirmed_at.is_err();
        self.state.has_newer_claim &= behind;
        self.state.confirms_by_reading = false;
        let confirmed_at =
            if lacks_commit && was_too_old { Err(RepoSyncError::Older) } else { confirmed_at };
        if self.state.must_read() || behind {
            let old = &self.state.sync;
            let sync = RepoSync {
                read: true,
                behind,
                over: None,
                confirmed_at: confirmed_at.as_ref().map_or(old.confirmed_at, |at| *at),
                carriers: if behind { Vec::new() } else { self.state.carriers() },
                own: false,
                failure: confirmed_at.as_ref().err().and_then(RepoSyncError::failure),
            };
            self.set_sync(Some(sync)).await?;
        }

        let asked_at = confirmed_at?;
        self.confirm(asked_at).await?;
        Ok(if self.state.must_read() {
            SyncStanding::Unsettled
        } else {
            SyncStanding::Confirmed(asked_at)
        })
    }
}
