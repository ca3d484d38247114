//! When a repo is next read or compared with its PDS.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::{
    Follower,
    jobs::{Job, JobProgress, Outcome},
};
use crate::{
    acl::sync::Limit,
    identity,
    ingest::{IN_USE, lanes::Lane, progress::Tickets},
    net::pace::Pace,
    proto::Tid,
    store::Result,
};

/// A cursor waits for suspect frames to be settled. After this long, the repo is behind instead.
const SUSPECT_FRAMES_WITHIN: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum JobKind {
    Read,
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
    pub suspect_frames: Option<Tickets>,
    /// It is a retry, and the attempt before it failed lately.
    pub follows_failure: bool,
}

pub struct RunningJob {
    pub start: JobStart,
    pub lane: Lane,
    pub progress: Arc<JobProgress>,
    pub work: BoxFuture<'static, Outcome>,
}

impl Follower {
    /// Starts the job that is due, or says when to look again.
    pub(super) async fn plan(&mut self) -> Result<Option<Instant>> {
        if self.ingest.http().pace() == Pace::Replay {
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
            self.go_over(Limit::Rules).await?;
        }
        if let Some(deadline) = self.await_expected().await? {
            return Ok(Some(deadline));
        }

        let Some(NextJob { kind, due }) = self.next_job() else { return Ok(None) };
        if due > Instant::now() {
            return Ok(Some(due));
        }
        match kind {
            JobKind::Read => self.state.reads.book(),
            JobKind::Compare => self.state.compares.book(),
        };
        self.start_job(kind).await?;
        Ok(None)
    }

    fn next_job(&self) -> Option<NextJob> {
        let state = &self.state;
        let now = Instant::now();
        let poll_at = self.next_poll();
        // However often a repo in use has failed, it is tried again at each poll.
        let retry_at = state.retry_at.map_or(now, |at| poll_at.map_or(at, |poll| poll.min(at)));
        let read = |at: Instant| {
            Some(NextJob { kind: JobKind::Read, due: at.max(now + state.reads.wait()) })
        };
        let compare = |at: Instant| {
            Some(NextJob { kind: JobKind::Compare, due: at.max(now + state.compares.wait()) })
        };

        match (state.sync.over, state.under_limit_at) {
            (Some(_), Some(time)) => read(retry_at.max(now + time.since(self.ingest.clock.now()))),
            // Only a change can bring it under, and the stream may have missed that change.
            (Some(Limit::Rules | Limit::RepoSize), None) => compare(poll_at?),
            (Some(_), None) => None,
            (None, _) if state.must_read() || state.confirms_by_reading => read(retry_at),
            // No backoff, since a cursor waits. If this fails the repo is behind.
            (None, _) if self.suspect_frames.is_some() => compare(now),
            (None, _) if state.compare || self.needs_confirming() => compare(retry_at),
            (None, _) => compare(poll_at?),
        }
    }

    /// A relay can withhold a repo's newest commit, and no gap would show it.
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

    pub(super) async fn start_job(&mut self, kind: JobKind) -> Result<()> {
        let start = JobStart {
            kind,
            // After a flush, so that the job also settles the doubts that this repo has just logged.
            seq: self.ingest.store.flush().await?,
            began: Instant::now(),
            floor: match kind {
                JobKind::Read => self.state.rev().max(self.state.newest),
                JobKind::Compare => self.state.rev(),
            },
            suspect_frames: self.suspect_frames.take_if(|_| kind == JobKind::Compare),
            follows_failure: self.state.sync.failure.is_some() && self.is_recent(),
        };
        let lane = self.lane(kind);
        let progress = Arc::<JobProgress>::default();
        let job = Job {
            ingest: self.ingest.clone(),
            section: self.section.clone(),
            lane,
            lookup_lane: self.lookup_lane(),
            began: start.began,
            progress: progress.clone(),
        };

        let work: BoxFuture<Outcome> = match kind {
            JobKind::Read => {
                self.state.missed = false;
                Box::pin(job.run_read(self.state.claimed))
            }
            JobKind::Compare => {
                let within = start.suspect_frames.as_ref().map(|_| SUSPECT_FRAMES_WITHIN);
                Box::pin(job.run_compare(within))
            }
        };
        self.state.compare = false;
        self.state.last_asked = Some(start.began);
        self.job = Some(RunningJob { start, lane, progress, work });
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

    pub(super) fn lookup_lane(&self) -> identity::Lane {
        if self.checks.is_some() {
            identity::Lane::Waiting
        } else if self.is_wanted() {
            identity::Lane::InUse
        } else {
            identity::Lane::Stranger
        }
    }

    pub(super) fn lane(&self, kind: JobKind) -> Lane {
        match kind {
            JobKind::Compare if self.checks.is_some() => Lane::CompareWaiting,
            JobKind::Compare if self.is_wanted() => Lane::CompareWanted,
            JobKind::Compare => Lane::Compare,
            JobKind::Read if self.is_wanted() => Lane::Wanted,
            JobKind::Read if self.state.failures == 0 => Lane::Stranger,
            JobKind::Read => Lane::Retry,
        }
    }
}
