//! A followed repo's frames: verifying them, and applying those that follow from our tree.

use std::sync::LazyLock;

use metrics::{Counter, counter};
use tokio::{sync::OwnedSemaphorePermit, time::Instant};

use super::{Delivery, Follower};
use crate::{
    acl::{
        fact::{Fact, Records, Service},
        freshness::{LOOKUP_WAIT, LookupDepth},
        sync::Limit,
    },
    ingest::{
        mailbox::{MAX_WAITING_BYTES, take_room},
        progress::Tickets,
    },
    net::recording::Event,
    proto::{
        Cid, block::read_car, commit::Commit, frame::RepoFrame, key::PublicKey, text::printable,
    },
    store::{Draft, Evidence, Origin, Result, Write, notes::RepoHead},
    verify::{Invalid, Signed, Step, verify},
};

const MAX_HELD: usize = 4_096;

static APPLIED: LazyLock<Counter> =
    LazyLock::new(|| counter!("muster_frames_total", "outcome" => "applied"));
static REPEATED: LazyLock<Counter> =
    LazyLock::new(|| counter!("muster_frames_total", "outcome" => "repeated"));

/// A verified commit, ready to apply to the tree that it starts from.
pub struct Held {
    cid: Cid,
    commit: Commit,
    key: PublicKey,
    step: Step,
    origin: Origin,
    arrived: Instant,
    room: Option<OwnedSemaphorePermit>,
}

/// What became of a frame.
enum Fate {
    Handled,
    /// It failed, but may have been a real commit.
    Suspect,
}

impl Follower {
    pub(super) async fn frame(&mut self, mut delivery: Delivery) -> Result<()> {
        let directory = &self.ingest.directory;
        // An `#identity` event before this frame may have retired the key that we know.
        if self.state.sync.over.is_none()
            && !directory.is_settled(
                &self.section.repo,
                LookupDepth::Status,
                self.ingest.clock.now(),
            )
        {
            delivery.room = None;
            let settled = directory.settle(
                &self.section.repo,
                LookupDepth::Status,
                self.lookup_lane(),
                delivery.arrived + LOOKUP_WAIT,
            );
            Box::pin(self.mailbox.stall(&self.ingest.spare, settled)).await?;
        }
        // Recorded here, so that a replay meets the look-up before the frame that needed it.
        self.ingest.http().record(|| Event::Frame {
            source: delivery.source.clone(),
            bytes: delivery.bytes.clone(),
        });
        self.review_account().await?;
        self.useless = false;
        match self.judge(&delivery).await? {
            Fate::Handled => delivery.ticket.done(),
            Fate::Suspect => {
                let mut tickets = Tickets::default();
                tickets.add(delivery.ticket);
                self.suspect(tickets);
            }
        }
        Ok(())
    }

    async fn judge(&mut self, delivery: &Delivery) -> Result<Fate> {
        if let Some(limit) = self.state.sync.over {
            if matches!(limit, Limit::Rules | Limit::RepoSize) {
                // The owner may have deleted something.
                self.state.under_limit_at = Some(self.ingest.clock.now());
            }
            self.state.missed = true;
            counter!("muster_frames_total", "outcome" => "over-limit").increment(1);
            return Ok(Fate::Handled);
        }
        let Ok(frame) = RepoFrame::decode(&delivery.bytes) else {
            return Ok(self.rejected(&Invalid::Frame));
        };
        if frame.is_sync && self.has_commit_of(&frame) {
            // After an import, a PDS announces the unchanged commit under a newer revision.
            REPEATED.increment(1);
            return Ok(Fate::Handled);
        }
        if Some(frame.rev) <= self.state.rev() {
            REPEATED.increment(1);
            // A `#sync` that goes back says that the repo may have.
            let reset = frame.is_sync && Some(frame.rev) < self.state.rev();
            return Ok(if reset { Fate::Suspect } else { Fate::Handled });
        }
        let speaks_for_it = match &delivery.source {
            Service::Relay(_) => true,
            Service::Pds(url) => self.state.host.as_ref() == Some(url),
            Service::Directory(_) => false,
        };
        let key = self.state.identity.as_ref().and_then(|identity| identity.key.clone());
        let Some(key) = key.filter(|_| speaks_for_it) else {
            counter!("muster_frames_total", "outcome" => "unvouched").increment(1);
            tracing::info!(
                "{} has no known key, or is not hosted at {}; asking its PDS",
                self.section.repo,
                delivery.source.url()
            );
            return Ok(Fate::Suspect);
        };
        let Signed { cid, commit, step } = match verify(
            &frame,
            &self.section.repo,
            &self.section.scope,
            &key,
            self.ingest.clock.now(),
        ) {
            Ok(signed) => signed,
            Err(invalid) => return Ok(self.rejected(&invalid)),
        };
        if let Service::Relay(url) = &delivery.source {
            self.state.add_relay(url);
        }
        self.state.newest = self.state.newest.max(Some(commit.rev));
        let step = step.inspect_err(|invalid| _ = self.rejected(invalid)).unwrap_or_default();
        let origin = Origin::Stream { url: delivery.source.url().clone(), seq: delivery.seq };
        match step.map(|step| Held {
            cid,
            commit,
            key,
            step,
            origin,
            arrived: delivery.arrived,
            room: None,
        }) {
            Some(held) if self.follows(&held) => {
                self.apply(held).await?;
                self.apply_held().await?;
            }
            unchained => {
                counter!("muster_frames_total", "outcome" => "unchained").increment(1);
                unchained.into_iter().for_each(|held| self.hold(held));
                self.fall_behind("a commit does not follow from the last one seen").await?;
            }
        }
        Ok(Fate::Handled)
    }

    fn has_commit_of(&self, frame: &RepoFrame) -> bool {
        let ours = self.state.checkpoint.head.as_ref().and_then(|head| head.commit);
        read_car(frame.blocks).is_ok_and(|(root, _)| Some(root) == ours)
    }

    fn rejected(&self, invalid: &Invalid) -> Fate {
        tracing::warn!("rejected a commit of {}: {}", self.section.repo, printable(invalid));
        counter!("muster_verification_failures_total", "cause" => invalid.cause()).increment(1);
        Fate::Suspect
    }

    /// Equal roots prove equal contents, so the frame's `since` adds nothing.
    fn follows(&self, held: &Held) -> bool {
        let head = self.state.checkpoint.head.as_ref();
        head.is_some_and(|head| head.data == held.step.from && head.key == held.key)
    }

    /// Keeps a commit for after the read, if there is room. If not, `newest` brings another read.
    fn hold(&mut self, mut held: Held) {
        let size = 1024 + held.step.evidence.values().map(Vec::len).sum::<usize>();
        let rooms = self.state.held.values().filter_map(|held| held.room.as_ref());
        let used: usize = rooms.map(OwnedSemaphorePermit::num_permits).sum();
        if used + size <= MAX_WAITING_BYTES && self.state.held.len() < MAX_HELD {
            held.room = take_room(&self.ingest.spare, size);
        }
        if held.room.is_some() {
            self.state.held.insert(held.commit.rev, held);
        }
    }

    pub(super) async fn apply_held(&mut self) -> Result<()> {
        while let Some((rev, held)) = self.state.held.pop_first() {
            if Some(rev) <= self.state.rev() {
                continue;
            }
            if !self.follows(&held) {
                self.state.held.insert(rev, held);
                break;
            }
            self.apply(held).await?;
        }
        Ok(())
    }

    async fn apply(
        &mut self,
        Held { cid, commit, key, step, origin, arrived, .. }: Held,
    ) -> Result<()> {
        let rules = self.state.checkpoint.rules.saturating_add_signed(step.growth);
        let mut write = Write::default();
        if !step.changes.is_empty() {
            let records = Records {
                repo: self.section.repo.clone(),
                scope: self.section.scope.clone(),
                rev: commit.rev,
                changes: step.changes,
                part: None,
            };
            let evidence = Some(Evidence::new(cid, key.clone()));
            write.facts.push(Draft::new(origin, Fact::Records(records), evidence));
            (write.blocks, write.arrived) = (step.evidence, Some(arrived));
        }
        let too_many = rules > self.ingest.options.limits.rules;
        if let Err(limit) =
            if too_many { Err(Limit::Rules) } else { self.charge(write.cost() as u64) }
        {
            return Box::pin(self.go_over(limit)).await;
        }
        self.state.checkpoint.head =
            Some(RepoHead { rev: commit.rev, data: commit.data, key, commit: Some(cid) });
        self.state.checkpoint.rules = rules;
        self.save(write).await?;
        APPLIED.increment(1);
        Ok(())
    }
}
