//! When a repo is next read or compared with its PDS.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::{
    RepoFollower,
    jobs::{JobOutcome, JobProgress, PdsJob},
};
use crate::{
    acl::sync::RepoLimit,
    identity,
    ingest::{IN_USE, cursor_tracker::CursorHolds, read_limiter::ReadClass},
    net::pace::RunMode,
    proto::Tid,
    store::Result,
};

/// A cursor waits for suspect frames to be settled. After this long, the repo is behind instead.
const SUSPECT_FRAMES_WITHIN: Duration = Duration::from_secs(15);

/// The two ways to ask a PDS about a repo.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum JobKind {
    /// Download the whole repo.
    Read,
    /// Ask only for its latest commit.
    Compare,
}

/// A job, and the earliest moment at which it may start.
struct NextJob {
    kind: JobKind,
    due: Instant,
}

/// How things stood when a job began.
pub struct JobStart {
    pub kind: JobKind,
    pub began: Instant,
    /// The end of the log.
    pub seq: u64,
    /// The newest revision known.
    pub floor: Option<Tid>,
    /// Frames that failed, and that the job's answer will settle.
    pub suspect_frames: Option<CursorHolds>,
    /// The job is a retry, and the attempt before it failed lately.
    pub follows_failure: bool,
}

/// A job that is under way, as its follower sees it.
pub struct RunningJob {
    pub start: JobStart,
    pub class: ReadClass,
    pub progress: Arc<JobProgress>,
    pub work: BoxFuture<'static, JobOutcome>,
}

impl RepoFollower {
    /// Starts the job that is due, or says when to look again.
    pub(super) async fn plan(&mut self) -> Result<Option<Instant>> {
        if self.ingest.http().run_mode() == RunMode::Replay {
            match self.state.cue.take() {
                Some(JobKind::Compare) if self.state.must_read() => {}
                Some(kind) => self.start_job(kind).await?,
                None => {}
            }
            return Ok(None);
        }

        if self.state.sync.over.is_none()
            && self.state.checkpoint.rules > self.ingest.options.limits.rules
        {
            // The operator has lowered the limit.
            self.log_over_limit(RepoLimit::Rules).await?;
        }
        if let Some(deadline) = self.await_expected().await? {
            return Ok(Some(deadline));
        }

        let Some(NextJob { kind, due }) = self.next_job() else { return Ok(None) };
        if due > Instant::now() {
            return Ok(Some(due));
        }
        match kind {
            JobKind::Read => self.state.read_allowance.book(),
            JobKind::Compare => self.state.compare_allowance.book(),
        };
        self.start_job(kind).await?;
        Ok(None)
    }

    /// The job that the repo needs next, if any.
    fn next_job(&self) -> Option<NextJob> {
        let state = &self.state;
        let now = Instant::now();
        let poll_at = self.next_poll();
        // However often a repo in use has failed, it is tried again at each poll.
        let retry_at = state.retry_at.map_or(now, |at| poll_at.map_or(at, |poll| poll.min(at)));
        let read = |at: Instant| {
            Some(NextJob { kind: JobKind::Read, due: at.max(now + state.read_allowance.wait()) })
        };
        let compare = |at: Instant| {
            Some(NextJob {
                kind: JobKind::Compare,
                due: at.max(now + state.compare_allowance.wait()),
            })
        };

        match (state.sync.over, state.under_limit_at) {
            (Some(_), Some(time)) => read(retry_at.max(now + time.since(self.ingest.clock.now()))),
            // Only a change can bring the repo under, and the stream may have missed that change.
            (Some(RepoLimit::Rules | RepoLimit::RepoSize), None) => compare(poll_at?),
            (Some(_), None) => None,
            (None, _) if state.must_read() || state.confirms_by_reading => read(retry_at),
            // No backoff, since a cursor waits. If this fails the repo is behind.
            (None, _) if self.suspect_frames.is_some() => compare(now),
            (None, _) if state.wants_comparison || self.needs_confirming() => compare(retry_at),
            (None, _) => compare(poll_at?),
        }
    }

    /// When a wanted repo is next polled. Polls are needed because a relay can withhold a repo's
    /// newest commit, and no gap would show that.
    fn next_poll(&self) -> Option<Instant> {
        if !self.is_wanted() {
            return None;
        }
        let after_last = self.state.last_asked.map(|last| last + self.ingest.options.poll_interval);
        Some(after_last.unwrap_or_else(Instant::now))
    }

    /// Whether the logged state has a failure, misses a source, or rests on a span that has ended.
    pub(super) fn needs_confirming(&self) -> bool {
        let sync = &self.state.sync;
        let view = self.ingest.store.view();
        let mut spans = sync.carriers.iter().filter_map(|url| view.sources.latest(url));
        sync.failure.is_some()
            || !self.state.relays.iter().chain(&self.state.host).eq(&sync.carriers)
            || spans.any(|span| span.since > sync.confirmed_at)
    }

    /// Starts a job now, whether or not it is due.
    pub(super) async fn start_job(&mut self, kind: JobKind) -> Result<()> {
        let start = JobStart {
            kind,
            // After a flush, so that the job also settles the doubts that this repo has just logged.
            seq: self.ingest.store.flush().await?,
            began: Instant::now(),
            floor: match kind {
                JobKind::Read => self.state.rev().max(self.state.newest_rev),
                JobKind::Compare => self.state.rev(),
            },
            suspect_frames: match kind {
                JobKind::Read => None,
                JobKind::Compare => self.suspect_frames.take(),
            },
            follows_failure: self.state.sync.failure.is_some() && self.is_recent(),
        };
        let class = self.read_class(kind);
        let progress = Arc::<JobProgress>::default();
        let job = PdsJob {
            ingest: self.ingest.clone(),
            section: self.section.clone(),
            class,
            lookup_class: self.lookup_class(),
            began: start.began,
            progress: progress.clone(),
        };

        let work: BoxFuture<JobOutcome> = match kind {
            JobKind::Read => {
                self.state.may_have_missed_commit = false;
                Box::pin(job.run_read(self.state.has_newer_claim))
            }
            JobKind::Compare => {
                let within = start.suspect_frames.as_ref().map(|_| SUSPECT_FRAMES_WITHIN);
                Box::pin(job.run_compare(within))
            }
        };
        self.state.wants_comparison = false;
        self.state.last_asked = Some(start.began);
        self.job = Some(RunningJob { start, class, progress, work });
        Ok(())
    }

    /// Whether the operator has named the repo, or checks ask about it.
    fn is_wanted(&self) -> bool {
        if self.is_named() || self.checks.is_some() {
            return true;
        }
        let asked = self.ingest.store.view().section(&self.section).map(|repo| repo.asked.get());
        asked.is_some_and(|asked| self.ingest.clock.now().since(asked) <= IN_USE)
    }

    /// The priority of the look-ups of the repo's account.
    pub(super) fn lookup_class(&self) -> identity::LookupClass {
        if self.checks.is_some() {
            identity::LookupClass::Waiting
        } else if self.is_wanted() {
            identity::LookupClass::InUse
        } else {
            identity::LookupClass::Stranger
        }
    }

    /// The priority of a job of this kind.
    pub(super) fn read_class(&self, kind: JobKind) -> ReadClass {
        match kind {
            JobKind::Compare if self.checks.is_some() => ReadClass::CompareWaiting,
            JobKind::Compare if self.is_wanted() => ReadClass::CompareWanted,
            JobKind::Compare => ReadClass::Compare,
            JobKind::Read if self.is_wanted() => ReadClass::Wanted,
            JobKind::Read if self.state.failures == 0 => ReadClass::Stranger,
            JobKind::Read => ReadClass::Retry,
        }
    }
}
