//! Keeping one section of a repo current. Repos run in parallel; within one, everything happens in order.
//!
//! This file has the state and the loop. `commits` handles frames, and `account` changes of the
//! account. `schedule` starts the `jobs` that ask the PDS, `outcomes` takes in their answers, and
//! `checks` releases those who wait for them. `sync_state` logs how the repo stands.

mod account;
mod checks;
mod commits;
mod error;
mod jobs;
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

use self::{
    account::AccountStatus,
    checks::WaitingChecks,
    commits::Held,
    outcomes::ExpectedCommit,
    schedule::{JobKind, RunningJob},
};
use super::{
    Ingest,
    mailbox::Mailbox,
    progress::{Ticket, Tickets},
};
use crate::{
    acl::{
        Section,
        fact::Service,
        identity::Identity,
        sync::{Limit, RepoSync},
    },
    identity::LatestCommit,
    net::pace::Allowance,
    proto::{ServiceUrl, Tid, Timestamp},
    store::{Result, Write, notes::Checkpoint},
};

const READ_INTERVAL: Duration = Duration::from_secs(5);
const COMPARE_INTERVAL: Duration = Duration::from_secs(1);

pub struct Delivery {
    pub source: Service,
    pub seq: u64,
    pub bytes: Bytes,
    pub arrived: Instant,
    pub ticket: Ticket,
    /// Shared by the sections of one repo.
    pub room: Option<Arc<OwnedSemaphorePermit>>,
}

pub enum Message {
    Frame(Box<Delivery>),
    /// Frames that there was no room for.
    Lost(Tickets),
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
    /// A named repo now leads to it, so it is charged to another disk budget.
    BudgetChanged,
    /// Compare with the PDS now. Dropped when that has ended, or has taken too long.
    Confirm(oneshot::Sender<()>),
    /// Dropped once nothing is under way.
    Settle(oneshot::Sender<()>),
    /// Only look for work, or for there being no more reason to follow it.
    Wake,
    /// In a replay: the recorded run read or compared the repo at this point.
    Cue {
        read: bool,
        relays: Vec<ServiceUrl>,
    },
}

/// What is kept while no task runs.
pub struct RepoState {
    checkpoint: Checkpoint,
    saved: bool,
    sync: RepoSync,
    /// The account as last seen here; `None` since a start.
    identity: Option<Identity>,
    status: AccountStatus,
    /// The relays that carry the repo, and those that have said that they do not.
    relays: Vec<ServiceUrl>,
    dropped_by: Vec<ServiceUrl>,
    /// The source that is the account's own PDS.
    host: Option<ServiceUrl>,
    /// The newest revision that we have seen signed.
    newest: Option<Tid>,
    /// Verified commits that do not follow from our tree yet.
    held: BTreeMap<Tid, Held>,
    /// A comparison is wanted without waiting for the next poll.
    compare: bool,
    /// The last comparison could not tell, so the repo is read though it is not known to be behind.
    confirms_by_reading: bool,
    /// When the PDS last had our commit. Most such confirmations are not logged.
    pds_confirmed_at: Timestamp,
    /// Since the last read began, a frame that may have been a real commit was let go.
    missed: bool,
    /// The PDS has claimed a newer revision, which the next read must ask for again and meet.
    claimed: bool,
    /// For a repo over a limit: when a read could next succeed, and the commit at the last poll.
    under_limit_at: Option<Timestamp>,
    over_limit_commit: Option<Box<LatestCommit>>,
    cue: Option<JobKind>,
    last_asked: Option<Instant>,
    failures: u32,
    retry_at: Option<Instant>,
    reads: Allowance,
    compares: Allowance,
}

impl RepoState {
    pub fn new(ingest: &Ingest, checkpoint: Checkpoint, sync: RepoSync, saved: bool) -> Box<Self> {
        let is_relay =
            |url: &&ServiceUrl| ingest.setup.sources.contains(&Service::Relay((*url).clone()));
        let mut hosts = sync.carriers.iter().filter(|url| !is_relay(url));
        Box::new(Self {
            relays: sync.carriers.iter().filter(is_relay).cloned().collect(),
            dropped_by: Vec::new(),
            status: AccountStatus::at_start(ingest, &checkpoint.repo),
            host: hosts.find_map(|url| ingest.source_at(url)),
            checkpoint,
            saved,
            sync,
            identity: None,
            newest: None,
            held: BTreeMap::new(),
            compare: false,
            confirms_by_reading: false,
            pds_confirmed_at: Timestamp::default(),
            missed: false,
            claimed: false,
            // The operator may have raised the limit.
            under_limit_at: Some(Timestamp::default()),
            over_limit_commit: None,
            cue: None,
            last_asked: None,
            failures: 0,
            retry_at: None,
            reads: Allowance::new(READ_INTERVAL, ingest.http().pace()),
            compares: Allowance::new(COMPARE_INTERVAL, ingest.http().pace()),
        })
    }

    fn rev(&self) -> Option<Tid> {
        self.checkpoint.head.as_ref().map(|head| head.rev)
    }

    fn must_read(&self) -> bool {
        self.sync.behind || !self.sync.read || self.checkpoint.head.is_none()
    }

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

struct Follower {
    ingest: Arc<Ingest>,
    mailbox: Arc<Mailbox>,
    section: Section,
    state: Box<RepoState>,
    job: Option<RunningJob>,
    /// Frames that failed, and may have been real commits. Their cursors wait until the PDS has said.
    suspect_frames: Option<Tickets>,
    expected: Option<ExpectedCommit>,
    checks: Option<WaitingChecks>,
    /// The last job went on without the account's status, which was slow to come.
    status_was_overdue: bool,
    /// Released once nothing is under way.
    waiters: Vec<oneshot::Sender<()>>,
    /// Its DID has turned out not to be an account.
    useless: bool,
    /// Nothing refers to it any more.
    unwanted: bool,
}

/// Works until there is nothing to do, and no poll is to come.
pub async fn run(ingest: Arc<Ingest>, mailbox: Arc<Mailbox>, state: Box<RepoState>) -> Result<()> {
    let mut follower = Follower {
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
        useless: false,
        unwanted: false,
    };
    let first = follower.mailbox.next().await;
    // Each step is boxed, so that the many that wait for a PDS stay small.
    Box::pin(follower.handle(first)).await?;

    loop {
        if follower.unwanted && Box::pin(follower.retire()).await? {
            return Ok(());
        }
        let wake_at = if follower.job.is_none() { Box::pin(follower.plan()).await? } else { None };

        if follower.job.is_none() && follower.expected.is_none() {
            if follower.checks.is_some() || !follower.waiters.is_empty() {
                Box::pin(follower.release_waiters()).await?;
            }
            if follower.useless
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
                Box::pin(follower.take_in(outcome)).await?;
            }
            message = follower.mailbox.next() => Box::pin(follower.handle(message)).await?,
            Some(()) = OptionFuture::from(next_timer.map(sleep_until)) => {}
        }
        // Outside the select, so that a flood of frames cannot keep the checks waiting.
        let has_work = follower.job.is_some() || follower.state.retry_at.is_none();
        if has_work && follower.checks_deadline().is_some_and(|at| at <= Instant::now()) {
            Box::pin(follower.give_up_for_checks()).await?;
        }
    }
}

impl Follower {
    async fn handle(&mut self, message: Message) -> Result<()> {
        if !self.state.saved {
            // Once this is durable a restart reads the repo, so its frames can be let go.
            self.save(Write::default()).await?;
        }
        match message {
            Message::Frame(delivery) => self.frame(*delivery).await?,
            Message::Lost(tickets) => self.suspect(tickets),
            Message::Listed(url) => {
                if !self.state.dropped_by.contains(&url) {
                    self.state.add_relay(&url);
                }
            }
            Message::RelayStatus { url, carries } => self.note_relay(url, carries).await?,
            Message::AccountChanged => {
                self.state.retry_at = None;
                self.review_account().await?;
                if self.state.sync.over.is_none() {
                    self.set_sync(None).await?;
                }
            }
            Message::Asked => self.note_check(),
            Message::BudgetChanged => {
                if self.state.sync.over == Some(Limit::DiskBudget) {
                    self.state.under_limit_at = Some(self.ingest.clock.now());
                }
            }
            Message::Confirm(release) => self.add_check(release).await?,
            Message::Settle(waiter) => {
                self.waiters.retain(|waiter| !waiter.is_closed());
                self.waiters.push(waiter);
            }
            Message::Wake => {
                self.unwanted =
                    !self.ingest.may_follow(self.section.repo.as_str(), &self.section.scope)
            }
            Message::Cue { read, relays } => {
                self.state.relays = relays;
                self.state.cue = Some(if read { JobKind::Read } else { JobKind::Compare });
            }
        }
        Ok(())
    }

    /// Call while no job runs.
    async fn release_waiters(&mut self) -> Result<()> {
        if !self.waiters.is_empty() {
            self.ingest.store.flush().await?;
            self.waiters.clear();
        }
        self.release_checks_if_done().await
    }

    fn is_named(&self) -> bool {
        self.section.scope.is_holds() && self.ingest.is_named(&self.section.repo)
    }

    /// Keeps the cursor before these frames, until the PDS has said whether a real commit was lost.
    fn suspect(&mut self, tickets: Tickets) {
        if self.state.must_read() {
            // That is in the log already, and stays there until a read begins after this.
            self.state.missed = true;
            return tickets.done();
        }
        self.suspect_frames.get_or_insert_default().merge(tickets);
    }

    fn release_suspect_frames(&mut self) {
        if let Some(tickets) = self.suspect_frames.take() {
            tickets.done();
        }
    }

    /// Stops following the repo, unless a message has just come for it.
    async fn forget(&mut self) -> Result<bool> {
        self.clear_sync().await?;
        let mut write = Write::default();
        write.checkpoint(&self.section, None)?;
        self.ingest.store.submit(write).await?;
        self.state.saved = false;
        self.useless = false;

        let mut repos = self.ingest.repos.write();
        Ok(self.mailbox.is_empty() && repos.remove(&self.section))
    }

    /// Stops following it, unless it is wanted again by the time that is logged. Its checkpoint
    /// stays, so that following it again can neither go back in time nor start its limits afresh.
    async fn retire(&mut self) -> Result<bool> {
        // A job that is under way may hold a cursor back.
        if self.job.is_some() {
            return Ok(false);
        }
        self.unwanted = false;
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
