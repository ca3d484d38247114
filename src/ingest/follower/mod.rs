//! Keeping one section of a repo current. Repos run in parallel; within one, everything happens in order.
//!
//! This file decides what to do next. `commits` handles frames, `jobs` asks the PDS, and
//! `outcomes` takes in its answers.

mod commits;
mod jobs;
mod outcomes;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::{BoxFuture, OptionFuture};
use tokio::{
    sync::{OwnedSemaphorePermit, oneshot},
    time::{Instant, sleep_until},
};

use self::{commits::Held, jobs::Outcome};
use super::{
    IN_USE, Ingest,
    lanes::Lane,
    mailbox::Mailbox,
    progress::{Ticket, Tickets},
    quota,
};
use crate::{
    acl::{
        Section,
        fact::Service,
        identity::Identity,
        sync::{Limit, RepoSync},
    },
    identity::{
        self,
        pace::{Allowance, Pace},
    },
    proto::{ServiceUrl, Tid, Timestamp},
    store::{Origin, Result, Write, notes::Checkpoint},
};

const READ_INTERVAL: Duration = Duration::from_secs(5);
const COMPARE_INTERVAL: Duration = Duration::from_secs(1);
/// What a change of a repo's identity or sync state is charged.
const STATE_BYTES: u64 = 600;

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
    /// This relay carries the repo.
    Listed(ServiceUrl),
    IdentityChanged,
    /// Compare with the PDS, unless that was done lately.
    Poll,
    /// Compare with the PDS now.
    Confirm,
    /// Dropped once nothing is under way.
    Settle(oneshot::Sender<()>),
    /// Only look for work, or for there being no more reason to follow it.
    Wake,
    /// In a replay: the recorded run read or compared the repo at this point.
    Cue {
        read: bool,
    },
}

/// What is kept while no task runs.
pub struct RepoState {
    checkpoint: Checkpoint,
    saved: bool,
    sync: RepoSync,
    /// The account as last seen here; `None` since a start.
    identity: Option<Identity>,
    relays: Vec<ServiceUrl>,
    /// The source that is the account's own PDS.
    host: Option<ServiceUrl>,
    /// The newest revision that we have seen signed.
    newest: Option<Tid>,
    /// Verified commits that do not follow from our tree yet.
    held: BTreeMap<Tid, Held>,
    compare: bool,
    /// Since the last read began, a frame that may have been a real commit was let go.
    missed: bool,
    /// The PDS has claimed a newer revision, which the next read must ask for again and meet.
    claimed: bool,
    /// For a repo over a limit: when a read could next succeed.
    under_limit_at: Option<Timestamp>,
    cue: Option<bool>,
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
        Box::new(Self {
            relays: sync.carriers.iter().filter(is_relay).cloned().collect(),
            host: sync
                .carriers
                .iter()
                .filter(|url| !is_relay(url))
                .find_map(|url| ingest.source_at(url)),
            checkpoint,
            saved,
            sync,
            identity: None,
            newest: None,
            held: BTreeMap::new(),
            compare: false,
            missed: false,
            claimed: false,
            // The operator may have raised the limit.
            under_limit_at: Some(Timestamp::default()),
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
        if !self.relays.contains(url) {
            self.relays.push(url.clone());
        }
    }
}

/// Frames that failed, and may have been real commits. Their cursors wait until the PDS has said.
#[derive(Default)]
struct Doubt {
    tickets: Tickets,
    /// The account's key or host may have changed.
    look_up: bool,
}

struct Follower {
    ingest: Arc<Ingest>,
    mailbox: Arc<Mailbox>,
    section: Section,
    state: Box<RepoState>,
    job: Option<BoxFuture<'static, Outcome>>,
    doubt: Option<Doubt>,
    /// A revision that the PDS has reported, and that a source should bring in a moment.
    expected: Option<outcomes::Expected>,
    waiters: Vec<oneshot::Sender<()>>,
    /// Its DID has turned out not to be an account.
    useless: bool,
    /// Nothing refers to it any more.
    unwanted: bool,
}

pub async fn run(ingest: Arc<Ingest>, mailbox: Arc<Mailbox>, state: Box<RepoState>) -> Result<()> {
    let section = state.checkpoint.section();
    let mut it = Follower {
        ingest,
        mailbox,
        section,
        state,
        job: None,
        doubt: None,
        expected: None,
        waiters: Vec::new(),
        useless: false,
        unwanted: false,
    };
    let first = it.mailbox.next().await;
    // Each step is boxed, so that the many that wait for a PDS stay small.
    Box::pin(it.handle(first)).await?;
    loop {
        if it.unwanted && Box::pin(it.retire()).await? {
            return Ok(());
        }
        let wake_at = if it.job.is_none() { Box::pin(it.plan()).await? } else { None };
        if it.job.is_none() && it.expected.is_none() {
            if !it.waiters.is_empty() {
                Box::pin(it.ingest.store.flush()).await?;
                it.waiters.clear();
            }
            if it.useless && it.mailbox.is_empty() && Box::pin(it.forget()).await? {
                return Ok(());
            }
            if wake_at.is_none() {
                it.doubt.take().into_iter().for_each(|doubt| doubt.tickets.done());
                let Some(state) = it.mailbox.park(it.state) else { return Ok(()) };
                it.state = state;
            }
        }
        tokio::select! {
            biased;
            Some(outcome) = OptionFuture::from(it.job.as_mut()) => {
                it.job = None;
                Box::pin(it.take_in(outcome)).await?;
            }
            message = it.mailbox.next() => Box::pin(it.handle(message)).await?,
            Some(()) = OptionFuture::from(wake_at.map(sleep_until)) => {}
        }
    }
}

impl Follower {
    async fn handle(&mut self, message: Message) -> Result<()> {
        if !self.state.saved {
            // Once this is durable a restart reads the repo, so its frames can be let go.
            self.save(Write::default()).await?;
        }
        let state = &mut self.state;
        match message {
            Message::Frame(delivery) => self.frame(*delivery).await?,
            Message::Lost(tickets) => self.doubt(tickets, false),
            Message::Listed(url) => state.add_relay(&url),
            Message::IdentityChanged => {
                state.retry_at = None;
                self.review_identity().await?;
                if self.state.sync.over.is_none() {
                    self.set_sync(None).await?;
                }
            }
            Message::Poll
                if state
                    .last_asked
                    .is_some_and(|last| last.elapsed() < self.ingest.options.poll_interval / 2) => {
            }
            Message::Confirm if self.job.is_some() => {}
            Message::Poll | Message::Confirm => (state.compare, state.retry_at) = (true, None),
            Message::Settle(waiter) => {
                self.waiters.retain(|waiter| !waiter.is_closed());
                self.waiters.push(waiter);
            }
            Message::Wake => {
                self.unwanted =
                    !self.ingest.may_follow(self.section.repo.as_str(), &self.section.scope)
            }
            Message::Cue { read } => state.cue = Some(read),
        }
        Ok(())
    }

    /// Starts the job that is due, or says when to look again.
    async fn plan(&mut self) -> Result<Option<Instant>> {
        if self.ingest.http().pace() == Pace::Replay {
            match self.state.cue.take() {
                Some(true) => self.start_read(),
                Some(false) if !self.state.must_read() => self.start_compare(),
                _ => {}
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
        let (must_read, state) = (self.state.must_read(), &self.state);
        let (wait, retry_at) = if must_read {
            let limited = match (state.sync.over, state.under_limit_at) {
                (None, _) => Duration::ZERO,
                (Some(_), Some(time)) => time.since(self.ingest.clock.now()),
                (Some(_), None) => return Ok(None),
            };
            (state.reads.wait().max(limited), state.retry_at)
        } else if self.doubt.is_some() {
            // No backoff, since a cursor waits. If this fails the repo is behind.
            (state.compares.wait(), None)
        } else if state.compare || self.needs_confirming() {
            (state.compares.wait(), state.retry_at)
        } else {
            return Ok(None);
        };
        let now = Instant::now();
        let due = retry_at.unwrap_or(now).max(now + wait);
        if due > now {
            return Ok(Some(due));
        }
        if must_read {
            self.start_read()
        } else {
            self.start_compare()
        }
        Ok(None)
    }

    /// Whether the logged state misses a source, or rests on a span that a gap has ended.
    fn needs_confirming(&self) -> bool {
        let RepoState { relays, host, sync, .. } = &*self.state;
        let view = self.ingest.store.view();
        !relays.iter().chain(host).eq(&sync.carriers)
            || sync
                .carriers
                .iter()
                .filter_map(|url| view.sources.latest(url))
                .any(|span| span.since > sync.confirmed_at)
    }

    fn is_named(&self) -> bool {
        self.section.scope.is_holds() && self.ingest.is_named(&self.section.repo)
    }

    fn is_wanted(&self) -> bool {
        let asked = self.ingest.store.view().section(&self.section).map(|repo| repo.asked.get());
        self.is_named() || asked.is_some_and(|asked| self.ingest.clock.now().since(asked) <= IN_USE)
    }

    fn lookup_lane(&self) -> identity::Lane {
        if self.is_wanted() { identity::Lane::InUse } else { identity::Lane::Stranger }
    }

    fn read_lane(&self) -> Lane {
        match self.state.failures {
            _ if self.is_wanted() => Lane::Wanted,
            0 => Lane::Stranger,
            _ => Lane::Retry,
        }
    }

    fn doubt(&mut self, tickets: Tickets, look_up: bool) {
        if self.state.must_read() {
            // That is in the log already, and stays there until a read begins after this.
            self.state.missed = true;
            return tickets.done();
        }
        let doubt = self.doubt.get_or_insert_default();
        doubt.tickets.merge(tickets);
        doubt.look_up |= look_up;
    }

    /// Takes in the account's identity as the view has it now.
    async fn review_identity(&mut self) -> Result<()> {
        let state = &mut self.state;
        let identity = {
            let view = self.ingest.store.view();
            match view.identities.get(&self.section.repo) {
                Some(identity) if state.identity.as_ref() != Some(identity) => identity.clone(),
                _ => return Ok(()),
            }
        };
        if let Some(old) = &state.identity
            && (&old.key, &old.pds) != (&identity.key, &identity.pds)
        {
            // What a retired key or a former host said no longer binds.
            (state.newest, state.compare) = (None, true);
            state.held.clear();
        }
        let host = identity.pds.as_ref().and_then(|pds| self.ingest.source_at(pds));
        // A former host's heartbeats must stop confirming it.
        let moved = state.host.is_some() && state.host != host;
        state.host = host;
        // Our tree may have been signed by whoever stole the old key.
        let rekeyed = state
            .checkpoint
            .head
            .as_ref()
            .is_some_and(|head| Some(&head.key) != identity.key.as_ref());
        state.identity = Some(identity);
        if rekeyed || moved {
            self.fall_behind("its signing key or its PDS has changed").await?;
        }
        Ok(())
    }

    async fn fall_behind(&mut self, why: &str) -> Result<()> {
        if !self.state.must_read() {
            tracing::info!("reading {} again: {why}", self.section);
            self.state.retry_at = None;
            self.set_sync(Some(self.halted())).await?;
        }
        Ok(())
    }

    /// The sync state of a repo that no source confirms from now on.
    fn halted(&self) -> RepoSync {
        let confirmed = self
            .state
            .sync
            .confirmation(&self.ingest.store.view().sources, self.ingest.clock.now());
        RepoSync {
            behind: true,
            confirmed_at: confirmed.at,
            carriers: Vec::new(),
            ..self.state.sync.clone()
        }
    }

    fn past_limit(&mut self, limit: Limit) -> RepoSync {
        if self.state.sync.over != Some(limit) {
            tracing::warn!(
                "{} is past {}, so its holds answer over-limit and its memberships cannot be told",
                self.section,
                quota::flag(limit)
            );
        }
        let now = self.ingest.clock.now();
        self.state.under_limit_at = match limit {
            Limit::DailyBytes => Some(quota::next_day(now)),
            // Only a change can help, and one may have come during the read.
            Limit::Rules | Limit::RepoSize => self.state.missed.then_some(now),
            Limit::DiskBudget => None,
        };
        self.state.held.clear();
        RepoSync { over: Some(limit), ..self.halted() }
    }

    async fn go_over(&mut self, limit: Limit) -> Result<()> {
        let sync = self.past_limit(limit);
        self.set_sync(Some(sync)).await
    }

    fn charge(&mut self, bytes: u64) -> std::result::Result<(), Limit> {
        if self.is_named() || bytes == 0 {
            return Ok(());
        }
        self.ingest.quota(&self.section).charge(
            &mut self.state.checkpoint.usage,
            bytes,
            self.ingest.clock.now(),
        )
    }

    /// Logs a new sync state. With `None`, only charges for a fact that was logged elsewhere.
    async fn set_sync(&mut self, mut sync: Option<RepoSync>) -> Result<()> {
        if sync.as_ref() == Some(&self.state.sync) {
            return Ok(());
        }
        if let Err(limit) = self.charge(STATE_BYTES)
            && sync.as_ref().is_none_or(|sync| sync.over.is_none())
        {
            sync = Some(self.past_limit(limit));
        }
        let mut write = Write::default();
        if let Some(sync) = sync.filter(|sync| *sync != self.state.sync) {
            write.fact(Origin::Muster, super::sync_fact(&self.section, sync.clone()));
            self.state.sync = sync;
        }
        self.save(write).await?;
        if self.state.must_read() {
            // The read will settle both.
            self.expected = None;
            self.doubt.take().into_iter().for_each(|doubt| doubt.tickets.done());
        }
        Ok(())
    }

    /// Queues `write` together with the checkpoint.
    async fn save(&mut self, mut write: Write) -> Result<()> {
        write.checkpoint(&self.section, Some(&self.state.checkpoint))?;
        self.state.saved = true;
        self.ingest.store.submit(write).await
    }

    /// Stops following the repo, unless a message has just come for it.
    async fn forget(&mut self) -> Result<bool> {
        let mut write = Write::default();
        write.checkpoint(&self.section, None)?;
        self.ingest.store.submit(write).await?;
        (self.state.saved, self.useless) = (false, false);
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
        (self.unwanted, self.expected) = (false, None);
        self.doubt.take().into_iter().for_each(|doubt| doubt.tickets.done());
        if std::mem::take(&mut self.state.sync) != RepoSync::default() {
            self.save(Write::of(
                Origin::Muster,
                super::sync_fact(&self.section, RepoSync::default()),
            ))
            .await?;
        }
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
