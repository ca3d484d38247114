//! Taking in what a repo's PDS answered.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use metrics::counter;
use tokio::time::{Instant, sleep};

use super::{
    Follower,
    error::SyncError,
    jobs::{Answer, Outcome},
    schedule::{JobKind, JobStart},
};
use crate::{
    acl::{
        recency::Comparison,
        sync::{Limit, RepoSync},
    },
    identity::LatestCommit,
    ingest::{CONFIRM_WITHIN, reconcile::Snapshot, spool::SpoolError},
    net::{
        HttpError,
        pace::{Pace, backoff},
        recording::Event,
    },
    proto::{Tid, Timestamp, text::printable},
    store,
    store::{StoreError, Write, notes::RepoHead},
    tasks::blocking,
};

/// A commit that the PDS reports may be on its way through a source. It gets this long.
const IN_FLIGHT: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30 * 60);
/// A new DID may take a moment to reach the directory. After this many tries, it is no account.
const TRIES_FOR_NO_ACCOUNT: u32 = 6;

type Result<T> = std::result::Result<T, SyncError>;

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
enum Standing {
    /// Our copy was the PDS's at this time.
    Confirmed(Timestamp),
    /// A read or a commit is still to come, or the repo is past a limit.
    Open,
}

impl Follower {
    pub(super) async fn take_in(&mut self, outcome: Outcome) -> store::Result<()> {
        let Some(job) = self.job.take() else { return Ok(()) };
        self.status_was_overdue = job.progress.status_is_overdue.load(Ordering::Relaxed);
        let mut start = job.start;
        let is_read = start.kind == JobKind::Read;
        self.ingest.http().record(|| Event::Synced {
            did: self.section.repo.clone(),
            scope: self.section.scope.clone(),
            read: is_read,
            relays: self.state.relays.clone(),
        });
        self.review_account().await?;

        let result = match outcome {
            Outcome::Compared(answer) => self.compared(&start, answer).await,
            Outcome::Read { claimed, answer: Ok(answer) } => {
                self.read(start.floor, claimed, answer).await
            }
            Outcome::Read { answer: Err(error), .. } => Err(error),
        };
        let name = if is_read { "muster_repo_reads_total" } else { "muster_repo_compares_total" };
        counter!(name, "outcome" => if result.is_ok() { "ok" } else { "failed" }).increment(1);

        match result {
            Ok(standing) => {
                self.state.failures = 0;
                self.state.retry_at = None;
                if let Standing::Confirmed(asked_at) = standing {
                    self.conclude(asked_at, start.seq).await?;
                }
            }
            Err(error) => self.failed(&start, error).await?,
        }
        // The repo is now confirmed, or else logged as behind.
        if let Some(tickets) = start.suspect_frames.take() {
            tickets.done();
        }
        Ok(())
    }

    async fn failed(&mut self, start: &JobStart, error: SyncError) -> store::Result<()> {
        let is_read = start.kind == JobKind::Read;
        let failure = error.failure();
        let mut wait = backoff(self.state.failures + 1, LONGEST_BACKOFF);
        // The host's limit is no failure of this repo.
        self.state.failures += u32::from(!matches!(error, SyncError::Paused(_)));
        match error {
            SyncError::Store(error) => return Err(error),
            SyncError::TooManyRules => self.go_over(Limit::Rules).await?,
            SyncError::Http(HttpError::TooLarge(_))
            | SyncError::Spool(SpoolError::TooManyBlocks)
                if is_read =>
            {
                self.go_over(Limit::RepoSize).await?;
            }
            SyncError::Paused(pause) => wait = pause,
            SyncError::NoAccount if self.is_blank() => {
                self.useless = self.state.failures >= TRIES_FOR_NO_ACCOUNT;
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
            self.conclude(self.ingest.clock.now(), start.seq).await?;
        }
        self.state.retry_at = Some(Instant::now() + wait);
        Ok(())
    }

    /// Whether nothing would be lost by following it no longer.
    fn is_blank(&self) -> bool {
        !self.is_named()
            && !self.ingest.references.read().wants(&self.section)
            && RepoSync { failure: None, ..self.state.sync.clone() } == RepoSync::default()
            && self.state.checkpoint.rules == 0
    }

    async fn compared(
        &mut self,
        start: &JobStart,
        answer: Result<Answer<Option<LatestCommit>>>,
    ) -> Result<Standing> {
        let answer = answer?;
        if self.state.sync.over.is_some() {
            self.compared_over_limit(answer.value);
            return Ok(Standing::Open);
        }
        let Some(latest) = answer.value else { return self.confirm_by_reading(start).await };

        let rev = Some(latest.rev);
        if self.has_commit(latest) {
            self.confirm_with(&answer).await
        } else if rev > self.state.rev() {
            self.found_newer_commit(start, &answer, latest).await
        } else if rev < start.floor {
            self.fall_behind("its PDS has an older commit").await?;
            Ok(Standing::Open)
        } else if rev == self.state.rev() {
            // The revision is ours, but the commit is another.
            self.confirm_by_reading(start).await
        } else {
            // A source has brought a newer commit since the PDS answered.
            self.confirm_with(&answer).await
        }
    }

    /// After an import, the reference PDS reports a newer revision for an unchanged commit. So the
    /// CID decides, where both are known.
    fn has_commit(&self, latest: LatestCommit) -> bool {
        let Some(head) = &self.state.checkpoint.head else { return false };
        match (latest.cid, head.commit) {
            (Some(theirs), Some(ours)) => theirs == ours,
            _ => latest.rev == head.rev,
        }
    }

    fn compared_over_limit(&mut self, latest: Option<LatestCommit>) {
        let has_changed =
            latest.is_none() || self.state.over_limit_commit.as_deref() != latest.as_ref();
        if has_changed && matches!(self.state.sync.over, Some(Limit::Rules | Limit::RepoSize)) {
            self.state.under_limit_at = Some(self.ingest.clock.now());
            self.state.over_limit_commit = latest.map(Box::new);
        }
    }

    async fn confirm_by_reading(&mut self, start: &JobStart) -> Result<Standing> {
        if start.suspect_frames.is_some() {
            self.fall_behind("a frame was rejected, and only a read can say what is true").await?;
        }
        self.state.confirms_by_reading = true;
        Ok(Standing::Open)
    }

    /// A PDS that the account may have left confirms nothing.
    fn require_current_pds<T>(&self, answer: &Answer<T>) -> Result<()> {
        if !answer.is_current_pds {
            return Err(SyncError::Unresolved);
        }
        let identity = self.state.identity.as_ref();
        if identity.is_some_and(|identity| identity.pds.as_ref() != Some(&answer.pds)) {
            return Err(SyncError::Superseded);
        }
        Ok(())
    }

    async fn confirm_with<T>(&mut self, answer: &Answer<T>) -> Result<Standing> {
        self.require_current_pds(answer)?;
        self.confirm(answer.asked_at).await?;
        if self.state.must_read() {
            return Ok(Standing::Open);
        }
        Ok(Standing::Confirmed(answer.asked_at))
    }

    async fn found_newer_commit<T>(
        &mut self,
        start: &JobStart,
        answer: &Answer<T>,
        latest: LatestCommit,
    ) -> Result<Standing> {
        self.state.claimed = true;
        let streams_should_bring_it = !self.state.must_read()
            && !self.state.sync.carriers.is_empty()
            && !self.needs_confirming()
            && start.suspect_frames.is_none()
            && self.ingest.http().pace() == Pace::Live;
        if streams_should_bring_it && self.checks.is_none() && answer.is_current_pds {
            self.expected = Some(ExpectedCommit {
                rev: latest.rev,
                asked_at: answer.asked_at,
                job_began: start.began,
                job_seq: start.seq,
                deadline: Instant::now() + IN_FLIGHT,
            });
            return Ok(Standing::Open);
        }

        if streams_should_bring_it {
            self.ingest.note_missed_commit(&self.state.sync.carriers, start.began);
        }
        self.fall_behind("its PDS has a newer commit").await?;
        Ok(Standing::Open)
    }

    /// Gives the deadline while a reported commit may still arrive.
    pub(super) async fn await_expected(&mut self) -> store::Result<Option<Instant>> {
        let Some(expected) = self.expected else { return Ok(None) };
        if Some(expected.rev) <= self.state.rev() {
            self.expected = None;
            self.state.claimed = false;
            self.confirm(expected.asked_at).await?;
            self.conclude(expected.asked_at, expected.job_seq).await?;
        } else if Instant::now() >= expected.deadline {
            self.expected = None;
            self.ingest.note_missed_commit(&self.state.sync.carriers, expected.job_began);
            self.fall_behind("its PDS has a commit that no source brought").await?;
        }
        Ok(self.expected.map(|expected| expected.deadline))
    }

    /// `floor` is the newest revision that was known when the read began.
    async fn read(
        &mut self,
        mut floor: Option<Tid>,
        claimed: Option<LatestCommit>,
        answer: Answer<Box<Snapshot>>,
    ) -> Result<Standing> {
        let source_is_current = self.require_current_pds(&answer);
        let Answer { asked_at, value: snapshot, _turn, .. } = answer;
        let key = self.state.identity.as_ref().and_then(|identity| identity.key.as_ref());
        if key != Some(&snapshot.key) || matches!(source_is_current, Err(SyncError::Superseded)) {
            return Err(SyncError::Superseded);
        }

        // Revisions only rise, or a removed grant could come back. A new key alone may go lower:
        // that is how an account undoes what was signed with a stolen one.
        let rev = Some(snapshot.commit.rev);
        let head = self.state.checkpoint.head.as_ref();
        let has_new_key = head.is_some_and(|head| head.key != snapshot.key);
        if has_new_key && snapshot.former_key.is_some() && rev < self.state.rev() {
            // Either our copy has a thief's commits, or this one lacks the owner's latest.
            self.distrust_copy("its PDS has an older commit, signed by a former key").await?;
            return Err(SyncError::Older);
        }
        if has_new_key {
            floor = None;
        } else if let Some(LatestCommit { rev, cid: Some(cid) }) = claimed
            && cid != snapshot.spool.root
        {
            floor = floor.max(Some(rev));
        }

        if has_new_key || rev >= self.state.rev() {
            if let Err(limit) = self.adopt(snapshot).await? {
                self.go_over(limit).await?;
                return Ok(Standing::Open);
            }
        } else if rev < floor {
            self.fall_behind("its PDS has an older commit").await?;
            return Err(SyncError::Older);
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
    ) -> Result<Standing> {
        let was_over = self.state.sync.over.take();
        self.apply_held().await?;
        if self.state.sync.over.is_some() {
            return Ok(Standing::Open);
        }
        self.state.sync.over = was_over;

        let lacks_commit = self.state.rev() < self.state.newest.max(floor) || self.state.missed;
        // A PDS that the account may have left cannot show that a rejected frame was no commit.
        let behind = lacks_commit || self.state.sync.behind && confirmed_at.is_err();
        self.state.claimed &= behind;
        self.state.confirms_by_reading = false;
        let confirmed_at =
            if lacks_commit && was_too_old { Err(SyncError::Older) } else { confirmed_at };
        if self.state.must_read() || behind {
            let old = &self.state.sync;
            let sync = RepoSync {
                read: true,
                behind,
                over: None,
                confirmed_at: confirmed_at.as_ref().map_or(old.confirmed_at, |at| *at),
                carriers: if behind { Vec::new() } else { self.state.carriers() },
                own: false,
                failure: confirmed_at.as_ref().err().and_then(SyncError::failure),
            };
            self.set_sync(Some(sync)).await?;
        }

        let asked_at = confirmed_at?;
        self.confirm(asked_at).await?;
        Ok(if self.state.must_read() { Standing::Open } else { Standing::Confirmed(asked_at) })
    }

    /// Makes the snapshot our copy, unless that is past a byte limit.
    async fn adopt(&mut self, snapshot: Box<Snapshot>) -> Result<std::result::Result<(), Limit>> {
        let state = &mut self.state;
        if let Some(head) = &mut state.checkpoint.head
            && head.commit == Some(snapshot.spool.root)
            && state.sync.read
            && state.sync.over.is_none()
        {
            if head.key != snapshot.key {
                head.key = snapshot.key;
                self.save(Write::default()).await?;
            }
            return Ok(Ok(()));
        }

        self.fall_behind("its PDS has another commit").await?;
        let (ingest, section) = (self.ingest.clone(), self.section.clone());
        let spare_checks = async {
            // A large repo takes long to store, and its mailbox is not read meanwhile.
            loop {
                sleep(CONFIRM_WITHIN).await;
                let seq = ingest.store.view().seq;
                let at = ingest.clock.now();
                let comparison =
                    Comparison { at, began_seq: seq, ended_seq: seq, is_partial: true };
                ingest.note_comparison(&section, comparison);
            }
        };
        let mailbox = self.mailbox.clone();
        tokio::select! {
            biased;
            replaced = mailbox.stall(&ingest.spare, self.replace_with(snapshot.into())) => replaced,
            never = spare_checks => never,
        }
    }

    /// Makes the stored records those of `snapshot`, unless that is past a byte limit.
    async fn replace_with(
        &mut self,
        snapshot: Arc<Snapshot>,
    ) -> Result<std::result::Result<(), Limit>> {
        let seq = self.ingest.store.flush().await?;
        let max_rules = self.ingest.options.limits.rules;

        // A dry run first: nothing is written for a tree that is incomplete or past a limit.
        let (ingest, dry) = (self.ingest.clone(), snapshot.clone());
        let (rules, cost) = blocking(move || {
            let mut cost = 0;
            let rules = dry.changes(&ingest.store, seq, max_rules, |write, _| {
                cost += write.cost() as u64;
                if ingest.tasks.is_stopping() { Err(StoreError::Stopped) } else { Ok(()) }
            });
            rules.map(|rules| (rules, cost))
        })
        .await?;
        if let Err(limit) = self.charge(cost) {
            return Ok(Err(limit));
        }
        // The charge must outlive a crash among the parts.
        self.save(Write::default()).await?;

        let head = RepoHead {
            rev: snapshot.commit.rev,
            data: snapshot.commit.data,
            key: snapshot.key.clone(),
            commit: Some(snapshot.spool.root),
        };
        let mut closing = Write::default();
        if cost > 0 {
            let (ingest, runtime) = (self.ingest.clone(), tokio::runtime::Handle::current());
            closing = blocking(move || {
                let written = snapshot.changes(&ingest.store, seq, max_rules, |write, last| {
                    if last {
                        closing = write;
                    } else if ingest.tasks.is_stopping() {
                        return Err(StoreError::Stopped);
                    } else {
                        // One part at a time, so that other repos' writes go in between.
                        runtime.block_on(ingest.store.commit(write))?;
                    }
                    Ok(())
                });
                written.map(|_| closing)
            })
            .await?;
        }
        (self.state.checkpoint.head, self.state.checkpoint.rules) = (Some(head), rules);
        self.save(closing).await?;
        Ok(Ok(()))
    }
}
