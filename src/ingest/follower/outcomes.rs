//! Taking in what a repo's PDS answered.

use std::{sync::Arc, time::Duration};

use metrics::counter;
use tokio::time::Instant;

use super::{
    Doubt, Follower,
    jobs::{Answer, Outcome, SyncError},
};
use crate::{
    acl::sync::{Limit, RepoSync},
    identity::{
        http::HttpError,
        pace::{Pace, backoff},
        recording::Event,
    },
    ingest::{reconcile::Snapshot, spool::SpoolError},
    proto::{Tid, Timestamp, commit::CommitError, text::printable},
    store::{Result, StoreError, Write, notes::RepoHead},
    tasks::blocking,
};

/// A commit that the PDS reports may be on its way through a source. It gets this long.
const IN_FLIGHT: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30 * 60);
/// A new DID may take a moment to reach the directory. After this many tries, it is no account.
const TRIES_FOR_NO_ACCOUNT: u32 = 6;

pub(super) struct Expected {
    rev: Tid,
    asked_at: Timestamp,
    deadline: Instant,
}

impl Follower {
    pub(super) async fn take_in(&mut self, outcome: Outcome) -> Result<()> {
        let read = matches!(outcome, Outcome::Read { .. });
        self.ingest.http().record(|| Event::Synced {
            did: self.section.repo.clone(),
            scope: self.section.scope.clone(),
            read,
            relays: self.state.relays.clone(),
        });
        self.review_identity().await?;
        let result = match outcome {
            Outcome::Compared { floor, doubt, answer } => self.compared(floor, doubt, answer).await,
            Outcome::Read { floor, answer: Ok(answer) } => self.read(floor, answer).await,
            Outcome::Read { answer: Err(error), .. } => Err(error),
        };
        let name = if read { "muster_repo_reads_total" } else { "muster_repo_compares_total" };
        counter!(name, "outcome" => if result.is_ok() { "ok" } else { "failed" }).increment(1);
        let Err(error) = result else {
            (self.state.failures, self.state.retry_at) = (0, None);
            return Ok(());
        };
        self.state.failures += 1;
        let mut wait = backoff(self.state.failures, LONGEST_BACKOFF);
        match error {
            SyncError::Store(error) => return Err(error),
            SyncError::TooManyRules => self.go_over(Limit::Rules).await?,
            SyncError::Http(HttpError::TooLarge(_))
            | SyncError::Spool(SpoolError::TooManyBlocks)
                if read =>
            {
                self.go_over(Limit::RepoSize).await?;
            }
            SyncError::Paused(pause) => {
                // The host's limit is no failure of this repo.
                self.state.failures -= 1;
                wait = pause;
            }
            SyncError::NoAccount
                if self.state.failures >= TRIES_FOR_NO_ACCOUNT && self.is_blank() =>
            {
                self.useless = true
            }
            error => {
                let verb = if read { "read" } else { "confirm" };
                tracing::warn!("cannot {verb} {}: {}", self.section, printable(error));
            }
        }
        self.state.retry_at = Some(Instant::now() + wait);
        Ok(())
    }

    /// Whether nothing would be lost by following it no longer.
    fn is_blank(&self) -> bool {
        !self.is_named()
            && !self.ingest.references.read().wants(&self.section)
            && self.state.sync == RepoSync::default()
            && self.state.checkpoint.rules == 0
    }

    async fn compared(
        &mut self,
        floor: Option<Tid>,
        doubt: Option<Doubt>,
        answer: std::result::Result<Answer<Tid>, SyncError>,
    ) -> std::result::Result<(), SyncError> {
        match answer {
            Ok(Answer { value: rev, asked_at, .. }) if Some(rev) > self.state.rev() => {
                self.state.claimed = true;
                let routine =
                    doubt.is_none() && self.waiters.is_empty() && !self.needs_confirming();
                if routine && self.ingest.http().pace() == Pace::Live {
                    self.expected =
                        Some(Expected { rev, asked_at, deadline: Instant::now() + IN_FLIGHT });
                } else {
                    self.fall_behind("its PDS has a newer commit").await?;
                }
            }
            Ok(Answer { value: rev, .. }) if Some(rev) < floor => {
                self.fall_behind("its PDS has an older commit").await?
            }
            Ok(answer) => self.confirm(answer.asked_at).await?,
            Err(SyncError::Store(error)) => return Err(error.into()),
            Err(_) if doubt.is_some() => {
                self.fall_behind("a frame was rejected, and its PDS cannot say what is true")
                    .await?
            }
            Err(error) => return Err(error),
        }
        doubt.into_iter().for_each(|doubt| doubt.tickets.done());
        Ok(())
    }

    /// Gives the deadline while a reported commit may still arrive.
    pub(super) async fn await_expected(&mut self) -> Result<Option<Instant>> {
        let Some(Expected { rev, asked_at, deadline }) = self.expected else { return Ok(None) };
        if Some(rev) <= self.state.rev() {
            (self.expected, self.state.claimed) = (None, false);
            self.confirm(asked_at).await?;
        } else if Instant::now() >= deadline {
            self.fall_behind("its PDS has a commit that no source brought").await?;
        }
        Ok(self.expected.as_ref().map(|_| deadline))
    }

    /// Our copy was the PDS's at `asked_at`. That is logged only where it tells something new.
    async fn confirm(&mut self, asked_at: Timestamp) -> Result<()> {
        let now = self.ingest.clock.now();
        let confirmed = self.state.sync.confirmation(&self.ingest.store.view().sources, now);
        let aging = now.since(confirmed.at) > self.ingest.setup.settings.max_staleness() / 4;
        if !self.state.must_read() && (aging || self.needs_confirming()) {
            let sync = RepoSync {
                confirmed_at: asked_at,
                carriers: self.state.carriers(),
                ..self.state.sync.clone()
            };
            self.set_sync(Some(sync)).await?;
        }
        Ok(())
    }

    async fn read(
        &mut self,
        mut floor: Option<Tid>,
        answer: Answer<Box<Snapshot>>,
    ) -> std::result::Result<(), SyncError> {
        let Answer { asked_at, value: snapshot, turn: _turn } = answer;
        let rev = Some(snapshot.commit.rev);
        if self
            .state
            .identity
            .as_ref()
            .is_none_or(|identity| identity.key.as_ref() != Some(&snapshot.key))
        {
            return Err(CommitError::Signature.into());
        }
        // Revisions only rise, or a removed grant could come back. A new key alone may go lower:
        // that is how an account undoes what was signed with a stolen one.
        let rekeyed =
            self.state.checkpoint.head.as_ref().is_some_and(|head| head.key != snapshot.key);
        if rekeyed {
            floor = None;
        }
        if rekeyed || rev >= self.state.rev() {
            let (mailbox, spare) = (self.mailbox.clone(), self.ingest.spare.clone());
            if let Err(limit) = mailbox.stall(&spare, self.replace_with(snapshot.into())).await? {
                return Ok(self.go_over(limit).await?);
            }
        } else if rev < floor {
            return Err(SyncError::Older);
        }
        let was_over = self.state.sync.over.take();
        self.apply_held().await?;
        if self.state.sync.over.is_some() {
            return Ok(());
        }
        self.state.sync.over = was_over;

        let behind = self.state.rev() < self.state.newest.max(floor) || self.state.missed;
        self.state.claimed &= behind;
        let confirmed_at =
            if rev >= floor || !behind { asked_at } else { self.state.sync.confirmed_at };
        let carriers = if behind { Vec::new() } else { self.state.carriers() };
        self.set_sync(Some(RepoSync {
            read: true,
            behind,
            over: None,
            confirmed_at,
            carriers,
            own: false,
        }))
        .await?;
        if behind && rev < floor { Err(SyncError::Older) } else { Ok(()) }
    }

    /// Makes the stored records those of `snapshot`, unless that is past a byte limit.
    async fn replace_with(
        &mut self,
        snapshot: Arc<Snapshot>,
    ) -> std::result::Result<std::result::Result<(), Limit>, SyncError> {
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
