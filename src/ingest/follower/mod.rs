//! Keeping one section of a repo current. Repos run in parallel; within a repo, everything happens in
//! order.
//!
//! Start reading at [`run`], the loop that takes messages from the `mailbox`. `commits` handles
//! frames, and `account` handles changes of the account. `schedule` starts the `jobs` that ask the
//! PDS, `outcomes` takes in their answers, `adopt` stores a downloaded repo, and `checks` releases
//! the checks that wait. `sync_state` logs how the repo stands.

mod account;
mod adopt;
mod checks;
mod commits;
mod error;
mod jobs;
mod mailbox;
mod outcomes;
mod schedule;
mod sync_state;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::OptionFuture;
use tokio::{
    sync::{OwnedSemaphorePermit, oneshot},
    time::{Instant, sleep_until},
};

pub use self::mailbox::Mailbox;
use self::{
    account::AccountActivity,
    checks::WaitingChecks,
    commits::VerifiedCommit,
    outcomes::ExpectedCommit,
    schedule::{JobKind, RunningJob},
};
use super::{
    Ingester,
    cursor_tracker::{CursorHold, CursorHolds},
};
use crate::{
    acl::{
        RepoSection,
        fact::Service,
        identity::Identity,
        sync::{RepoLimit, RepoSync},
    },
    identity::LatestCommit,
    net::pace::RateLimit,
    proto::{ServiceUrl, Tid, Timestamp},
    store::{Result, StoreWrite, notes::SectionCheckpoint},
};

/// The rate limit on whole reads of one repo.
const READ_INTERVAL: Duration = Duration::from_secs(5);
/// The rate limit on comparisons of one repo with its PDS.
const COMPARE_INTERVAL: Duration = Duration::from_secs(1);

/// A firehose frame on its way to a follower, not yet verified.
pub struct FrameDelivery {
    pub source: Service,
    pub seq: u64,
    pub bytes: Bytes,
    pub arrived: Instant,
    /// Keeps the source's cursor before this frame until the frame has been handled.
    pub cursor_hold: CursorHold,
    /// The memory that the frame takes while it waits. The sections of one repo share it.
    pub room: Option<Arc<OwnedSemaphorePermit>>,
}

/// What a follower can be told.
pub enum FollowerMessage {
    Frame(Box<FrameDelivery>),
    /// The cursor holds of frames that there was no room for.
    Lost(CursorHolds),
    /// This relay has listed the repo.
    Listed(ServiceUrl),
    /// This relay says that it does, or does not, pass on the repo's commits.
    RelayStatus {
        url: ServiceUrl,
        carries: bool,
    },
    /// The account's identity or status has changed.
    AccountChanged,
    /// A check has named the repo, which was idle or is failing.
    Asked,
    /// A named repo now leads to the section, so it is charged to another disk budget.
    BudgetChanged,
    /// Compare with the PDS now. The sender is dropped when that has ended, or has taken too long.
    Confirm(oneshot::Sender<()>),
    /// The sender is dropped once nothing is under way.
    Settle(oneshot::Sender<()>),
    /// Only look for work, or for there being no more reason to follow the section.
    Wake,
    /// In a replay: the recorded run read or compared the repo at this point.
    Cue {
        read: bool,
        relays: Vec<ServiceUrl>,
    },
}

/// What a follower knows of its section. It is kept in the mailbox while no task runs.
pub struct FollowerState {
    /// Our copy's head commit, its count of rules, and what it has cost.
    checkpoint: SectionCheckpoint,
    /// The store has a checkpoint for the section.
    is_saved: bool,
    /// The sync state as last logged.
    sync: RepoSync,
    /// The account as last seen here; `None` since a start.
    identity: Option<Identity>,
    status: AccountActivity,
    /// The relays that carry the repo.
    relays: Vec<ServiceUrl>,
    /// The relays that have said that they do not carry the repo.
    dropped_by: Vec<ServiceUrl>,
    /// The source that is the account's own PDS.
    host: Option<ServiceUrl>,
    /// The newest revision that we have seen signed.
    newest_rev: Option<Tid>,
    /// Verified commits that do not follow from our tree yet.
    deferred: BTreeMap<Tid, VerifiedCommit>,
    /// A comparison is wanted without waiting for the next poll.
    wants_comparison: bool,
    /// The last comparison could not tell, so the repo is read though it is not known to be behind.
    confirms_by_reading: bool,
    /// When the PDS last had our commit. Most such confirmations are not logged.
    pds_confirmed_at: Timestamp,
    /// Since the last read began, a frame that may have been a real commit was let go.
    may_have_missed_commit: bool,
    /// The PDS has claimed a newer revision, which the next read must ask for again and meet.
    has_newer_claim: bool,
    /// For a repo over a limit: when a read could next succeed.
    under_limit_at: Option<Timestamp>,
    /// For a repo over a limit: the PDS's commit at the last poll.
    over_limit_commit: Option<Box<LatestCommit>>,
    /// In a replay: the job that the recorded run did at this point.
    cue: Option<JobKind>,
    /// When the last job began.
    last_asked: Option<Instant>,
    /// How many jobs in a row have failed.
    failures: u32,
    retry_at: Option<Instant>,
    read_allowance: RateLimit,
    compare_allowance: RateLimit,
}

impl FollowerState {
    /// The state of a follower that starts from `checkpoint`, which the store has if `is_saved`.
    pub fn new(
        ingest: &Ingester,
        checkpoint: SectionCheckpoint,
        sync: RepoSync,
        is_saved: bool,
    ) -> Box<Self> {
        let is_relay =
            |url: &&ServiceUrl| ingest.setup.sources.contains(&Service::Relay((*url).clone()));
        let mut hosts = sync.carriers.iter().filter(|url| !is_relay(url));
        Box::new(Self {
            relays: sync.carriers.iter().filter(is_relay).cloned().collect(),
            dropped_by: Vec::new(),
            status: AccountActivity::at_start(ingest, &checkpoint.repo),
            host: hosts.find_map(|url| ingest.source_at(url)),
            checkpoint,
            is_saved,
            sync,
            identity: None,
            newest_rev: None,
            deferred: BTreeMap::new(),
            wants_comparison: false,
            confirms_by_reading: false,
            pds_confirmed_at: Timestamp::default(),
            may_have_missed_commit: false,
            has_newer_claim: false,
            // The operator may have raised the limit.
            under_limit_at: Some(Timestamp::default()),
            over_limit_commit: None,
            cue: None,
            last_asked: None,
            failures: 0,
            retry_at: None,
            read_allowance: RateLimit::new(READ_INTERVAL, ingest.http().run_mode()),
            compare_allowance: RateLimit::new(COMPARE_INTERVAL, ingest.http().run_mode()),
        })
    }

    /// The revision of our copy.
    fn rev(&self) -> Option<Tid> {
        self.checkpoint.head.as_ref().map(|head| head.rev)
    }

    /// Whether the repo needs a whole read, since our copy is missing or behind.
    fn must_read(&self) -> bool {
        self.sync.behind || !self.sync.read || self.checkpoint.head.is_none()
    }

    /// The sources that should bring the repo's commits.
    fn carriers(&self) -> Vec<ServiceUrl> {
        self.relays.iter().chain(&self.host).cloned().collect()
    }

    fn add_relay(&mut self, url: &ServiceUrl) {
        self.dropped_by.retain(|relay| relay != url);
        if !self.relays.contains(url) {
            self.relays.push(url.clone());
        }
    }
}

/// The running task that keeps one section of a repo current.
struct RepoFollower {
    ingest: Arc<Ingester>,
    mailbox: Arc<Mailbox>,
    section: RepoSection,
    state: Box<FollowerState>,
    /// The read or comparison that is under way.
    job: Option<RunningJob>,
    /// Frames that failed, and may have been real commits. Their cursors wait until the PDS has
    /// answered.
    suspect_frames: Option<CursorHolds>,
    expected: Option<ExpectedCommit>,
    checks: Option<WaitingChecks>,
    /// The last job went on without the account's status, which was slow to come.
    status_was_overdue: bool,
    /// These senders are dropped once nothing is under way.
    waiters: Vec<oneshot::Sender<()>>,
    /// The DID has turned out not to be an account.
    is_no_account: bool,
    /// Nothing refers to the section any more.
    is_unwanted: bool,
}

/// Runs a follower until it has nothing to do, and no poll is to come.
pub async fn run(
    ingest: Arc<Ingester>,
    mailbox: Arc<Mailbox>,
    state: Box<FollowerState>,
) -> Result<()> {
    let mut follower = RepoFollower::new(ingest, mailbox, state);
    let first = follower.mailbox.next().await;
    // Each step is boxed, so that the many followers that wait for a PDS stay small.
    Box::pin(follower.handle(first)).await?;

    loop {
        if follower.is_unwanted && Box::pin(follower.retire()).await? {
            return Ok(());
        }
        let wake_at = if follower.job.is_none() { Box::pin(follower.plan()).await? } else { None };

        if follower.job.is_none() && follower.expected.is_none() {
            if follower.checks.is_some() || !follower.waiters.is_empty() {
                Box::pin(follower.release_waiters()).await?;
            }
            if follower.is_no_account
                && follower.mailbox.is_empty()
                && Box::pin(follower.forget()).await?
            {
                return Ok(());
            }
            if wake_at.is_none() {
                follower.release_suspect_frames();
                let Some(state) = follower.mailbox.park(follower.state) else { return Ok(()) };
                follower.state = state;
            }
        }

        let checks_deadline = follower.checks_deadline();
        let next_timer = wake_at.into_iter().chain(checks_deadline).min();
        tokio::select! {
            biased;
            Some(outcome) = OptionFuture::from(follower.job.as_mut().map(|job| &mut job.work)) => {
                Box::pin(follower.handle_outcome(outcome)).await?;
            }
            message = follower.mailbox.next() => Box::pin(follower.handle(message)).await?,
            Some(()) = OptionFuture::from(next_timer.map(sleep_until)) => {}
        }

        // This is outside the select, so that a flood of frames cannot keep the checks waiting.
        let has_work = follower.job.is_some() || follower.state.retry_at.is_none();
        if has_work && follower.checks_deadline().is_some_and(|at| at <= Instant::now()) {
            Box::pin(follower.release_overdue_checks()).await?;
        }
    }
}

impl RepoFollower {
    fn new(ingest: Arc<Ingester>, mailbox: Arc<Mailbox>, state: Box<FollowerState>) -> Self {
        Self {
            ingest,
            mailbox,
            section: state.checkpoint.section(),
            state,
            job: None,
            suspect_frames: None,
            expected: None,
            checks: None,
            status_was_overdue: false,
            waiters: Vec::new(),
            is_no_account: false,
            is_unwanted: false,
        }
    }

    async fn handle(&mut self, message: FollowerMessage) -> Result<()> {
        if !self.state.is_saved {
            // Once the checkpoint is durable a restart reads the repo, so its frames can be let go.
            self.save(StoreWrite::default()).await?;
        }

        match message {
            FollowerMessage::Frame(delivery) => self.handle_frame(*delivery).await?,
            FollowerMessage::Lost(cursor_holds) => self.hold_suspect_frames(cursor_holds),
            FollowerMessage::Listed(url) => {
                if !self.state.dropped_by.contains(&url) {
                    self.state.add_relay(&url);
                }
            }
            FollowerMessage::RelayStatus { url, carries } => self.note_relay(url, carries).await?,
            FollowerMessage::AccountChanged => {
                self.state.retry_at = None;
                self.review_account().await?;
                if self.state.sync.over.is_none() {
                    self.set_sync(None).await?;
                }
            }
            FollowerMessage::Asked => self.note_check(),
            FollowerMessage::BudgetChanged => {
                if self.state.sync.over == Some(RepoLimit::DiskBudget) {
                    self.state.under_limit_at = Some(self.ingest.clock.now());
                }
            }
            FollowerMessage::Confirm(release) => self.add_check(release).await?,
            FollowerMessage::Settle(waiter) => {
                self.waiters.retain(|waiter| !waiter.is_closed());
                self.waiters.push(waiter);
            }
            FollowerMessage::Wake => {
                self.is_unwanted =
                    !self.ingest.may_follow(self.section.repo.as_str(), &self.section.scope)
            }
            FollowerMessage::Cue { read, relays } => {
                self.state.relays = relays;
                self.state.cue = Some(if read { JobKind::Read } else { JobKind::Compare });
            }
        }
        Ok(())
    }

    /// Releases whoever waits for the follower to be idle. Call while no job runs.
    async fn release_waiters(&mut self) -> Result<()> {
        if !self.waiters.is_empty() {
            self.ingest.store.flush().await?;
            self.waiters.clear();
        }
        self.release_checks_if_done().await
    }

    /// Whether the section is the hold records of a repo that the operator named.
    fn is_named(&self) -> bool {
        self.section.scope.is_holds() && self.ingest.is_named(&self.section.repo)
    }

    /// Keeps the cursor before these frames, until the PDS has said whether a real commit was lost.
    fn hold_suspect_frames(&mut self, cursor_holds: CursorHolds) {
        if self.state.must_read() {
            // The log already says that the repo must be read, until a read begins after this.
            self.state.may_have_missed_commit = true;
            cursor_holds.release();
            return;
        }
        self.suspect_frames.get_or_insert_default().merge(cursor_holds);
    }

    fn release_suspect_frames(&mut self) {
        if let Some(cursor_holds) = self.suspect_frames.take() {
            cursor_holds.release();
        }
    }

    /// Stops following the repo and deletes its checkpoint, unless a message has just come for it.
    /// Says whether the section is gone.
    async fn forget(&mut self) -> Result<bool> {
        self.clear_sync().await?;
        let mut write = StoreWrite::default();
        write.set_checkpoint(&self.section, None)?;
        self.ingest.store.submit(write).await?;
        self.state.is_saved = false;
        self.is_no_account = false;

        let mut repos = self.ingest.repos.write();
        Ok(self.mailbox.is_empty() && repos.remove(&self.section))
    }

    /// Stops following the section, unless it is wanted again by the time that is logged, and says
    /// whether it is gone. Its checkpoint stays, so that following it again can neither go back in
    /// time nor start its limits afresh.
    async fn retire(&mut self) -> Result<bool> {
        // A job that is under way may hold a cursor back.
        if self.job.is_some() {
            return Ok(false);
        }
        self.is_unwanted = false;
        self.expected = None;
        self.release_suspect_frames();
        self.clear_sync().await?;
        self.ingest.store.flush().await?;

        let mut repos = self.ingest.repos.write();
        let is_gone = !self.ingest.may_follow(self.section.repo.as_str(), &self.section.scope)
            && repos.remove(&self.section);
        if is_gone {
            self.mailbox.discard();
        }
        Ok(is_gone)
    }
}
