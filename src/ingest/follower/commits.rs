//! A followed repo's frames: verifying them, and applying those that follow from our tree.

use std::sync::LazyLock;

use metrics::{Counter, counter};
use tokio::{sync::OwnedSemaphorePermit, time::Instant};

use super::{
    FrameDelivery, RepoFollower,
    mailbox::{MAX_WAITING_BYTES, take_room},
};
use crate::{
    acl::{
        fact::{Fact, RecordBatch, Service},
        freshness::{LOOKUP_WAIT, LookupDepth},
        sync::RepoLimit,
    },
    ingest::cursor_tracker::CursorHolds,
    net::recording::RecordedEvent,
    proto::{
        Cid, block::read_car, commit::RepoCommit, frame::RepoFrame, key::PublicKey, text::printable,
    },
    store::{CommitEvidence, DraftEntry, FactOrigin, Result, StoreWrite, notes::RepoHead},
    verify::{FrameVerifyError, SignedCommit, TreeDiff, verify_frame},
};

/// The most verified commits that one section keeps for after a read.
const MAX_DEFERRED: usize = 4_096;

static APPLIED_FRAMES: LazyLock<Counter> =
    LazyLock::new(|| counter!("muster_frames_total", "outcome" => "applied"));
static REPEATED_FRAMES: LazyLock<Counter> =
    LazyLock::new(|| counter!("muster_frames_total", "outcome" => "repeated"));

/// A verified commit, ready to apply to the tree that it starts from.
pub struct VerifiedCommit {
    cid: Cid,
    commit: RepoCommit,
    key: PublicKey,
    step: TreeDiff,
    origin: FactOrigin,
    arrived: Instant,
    /// The memory that the commit takes while it is kept for after a read.
    room: Option<OwnedSemaphorePermit>,
}

/// What became of a frame.
enum FrameOutcome {
    Handled,
    /// The frame failed, but may have been a real commit.
    Suspect,
}

impl RepoFollower {
    /// Handles one frame of the repo, and lets its source's cursor pass unless the frame is
    /// suspect.
    pub(super) async fn handle_frame(&mut self, mut delivery: FrameDelivery) -> Result<()> {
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
                self.lookup_class(),
                delivery.arrived + LOOKUP_WAIT,
            );
            Box::pin(self.mailbox.stall(&self.ingest.spare_memory, settled)).await?;
        }

        // The frame is recorded here, so that a replay meets the look-up before the frame that
        // needed it.
        self.ingest.http().record(|| RecordedEvent::Frame {
            source: delivery.source.clone(),
            bytes: delivery.bytes.clone(),
        });

        self.review_account().await?;
        self.is_no_account = false;
        match self.verify_and_apply(&delivery).await? {
            FrameOutcome::Handled => delivery.cursor_hold.release(),
            FrameOutcome::Suspect => {
                let mut cursor_holds = CursorHolds::default();
                cursor_holds.add(delivery.cursor_hold);
                self.hold_suspect_frames(cursor_holds);
            }
        }
        Ok(())
    }

    /// Verifies a frame, and applies its commit if that follows from our tree.
    async fn verify_and_apply(&mut self, delivery: &FrameDelivery) -> Result<FrameOutcome> {
        if let Some(limit) = self.state.sync.over {
            if matches!(limit, RepoLimit::Rules | RepoLimit::RepoSize) {
                // The owner may have deleted something.
                self.state.under_limit_at = Some(self.ingest.clock.now());
            }
            self.state.may_have_missed_commit = true;
            counter!("muster_frames_total", "outcome" => "over-limit").increment(1);
            return Ok(FrameOutcome::Handled);
        }

        let Ok(frame) = RepoFrame::decode(&delivery.bytes) else {
            return Ok(self.reject(&FrameVerifyError::Frame));
        };
        if frame.is_sync && self.has_commit_of(&frame) {
            // After an import, a PDS announces the unchanged commit under a newer revision.
            REPEATED_FRAMES.increment(1);
            return Ok(FrameOutcome::Handled);
        }
        if Some(frame.rev) <= self.state.rev() {
            REPEATED_FRAMES.increment(1);
            // A `#sync` that goes back says that the repo may have gone back.
            let reset = frame.is_sync && Some(frame.rev) < self.state.rev();
            return Ok(if reset { FrameOutcome::Suspect } else { FrameOutcome::Handled });
        }

        let Some(key) = self.key_for_frames_from(&delivery.source) else {
            counter!("muster_frames_total", "outcome" => "unvouched").increment(1);
            tracing::info!(
                "{} has no known key, or is not hosted at {}; asking its PDS",
                self.section.repo,
                delivery.source.url()
            );
            return Ok(FrameOutcome::Suspect);
        };
        let now = self.ingest.clock.now();
        match verify_frame(&frame, &self.section.repo, &self.section.scope, &key, now) {
            Ok(signed) => self.accept_signed(signed, key, delivery).await?,
            Err(invalid) => return Ok(self.reject(&invalid)),
        }
        Ok(FrameOutcome::Handled)
    }

    /// The account's signing key, if it is known and `source` may speak for the account.
    fn key_for_frames_from(&self, source: &Service) -> Option<PublicKey> {
        let speaks_for_account = match source {
            Service::Relay(_) => true,
            Service::Pds(url) => self.state.host.as_ref() == Some(url),
            Service::Directory(_) => false,
        };
        if !speaks_for_account {
            return None;
        }
        self.state.identity.as_ref()?.key.clone()
    }

    /// Takes in a commit whose signature holds. If it cannot be applied, the repo is behind.
    async fn accept_signed(
        &mut self,
        signed: SignedCommit,
        key: PublicKey,
        delivery: &FrameDelivery,
    ) -> Result<()> {
        let SignedCommit { cid, commit, step } = signed;
        if let Service::Relay(url) = &delivery.source {
            self.state.add_relay(url);
        }
        self.state.newest_rev = self.state.newest_rev.max(Some(commit.rev));

        let step = match step {
            Ok(step) => step,
            Err(invalid) => {
                self.reject(&invalid);
                None
            }
        };
        let origin = FactOrigin::Stream { url: delivery.source.url().clone(), seq: delivery.seq };
        let arrived = delivery.arrived;
        let verified =
            step.map(|step| VerifiedCommit { cid, commit, key, step, origin, arrived, room: None });

        match verified {
            Some(verified) if self.follows_our_tree(&verified) => {
                self.apply(verified).await?;
                self.apply_deferred().await
            }
            unchained => {
                counter!("muster_frames_total", "outcome" => "unchained").increment(1);
                if let Some(verified) = unchained {
                    self.defer(verified);
                }
                self.fall_behind("a commit does not follow from the last one seen").await
            }
        }
    }

    /// Whether the frame carries the commit that is already our head.
    fn has_commit_of(&self, frame: &RepoFrame) -> bool {
        let ours = self.state.checkpoint.head.as_ref().and_then(|head| head.commit);
        read_car(frame.blocks).is_ok_and(|(root, _)| Some(root) == ours)
    }

    /// Warns of a frame that failed verification, and counts it.
    fn reject(&self, invalid: &FrameVerifyError) -> FrameOutcome {
        tracing::warn!("rejected a commit of {}: {}", self.section.repo, printable(invalid));
        counter!("muster_verification_failures_total", "cause" => invalid.cause()).increment(1);
        FrameOutcome::Suspect
    }

    /// Whether a commit starts from our tree. Equal roots prove equal contents, so the frame's
    /// `since` adds nothing.
    fn follows_our_tree(&self, verified: &VerifiedCommit) -> bool {
        let head = self.state.checkpoint.head.as_ref();
        head.is_some_and(|head| head.data == verified.step.from && head.key == verified.key)
    }

    /// Keeps a commit for after the read, if there is room. If not, `newest_rev` brings another read.
    fn defer(&mut self, mut verified: VerifiedCommit) {
        let size = 1024 + verified.step.evidence.values().map(Vec::len).sum::<usize>();
        let rooms = self.state.deferred.values().filter_map(|verified| verified.room.as_ref());
        let used: usize = rooms.map(OwnedSemaphorePermit::num_permits).sum();
        if used + size <= MAX_WAITING_BYTES && self.state.deferred.len() < MAX_DEFERRED {
            verified.room = take_room(&self.ingest.spare_memory, size);
        }
        if verified.room.is_some() {
            self.state.deferred.insert(verified.commit.rev, verified);
        }
    }

    /// Applies the kept commits in order, for as long as each follows from our tree.
    pub(super) async fn apply_deferred(&mut self) -> Result<()> {
        while let Some((rev, verified)) = self.state.deferred.pop_first() {
            if Some(rev) <= self.state.rev() {
                continue;
            }

            if !self.follows_our_tree(&verified) {
                self.state.deferred.insert(rev, verified);
                break;
            }
            self.apply(verified).await?;
        }
        Ok(())
    }

    /// Makes a commit our head and logs its changes, unless that is past a limit.
    async fn apply(
        &mut self,
        VerifiedCommit { cid, commit, key, step, origin, arrived, .. }: VerifiedCommit,
    ) -> Result<()> {
        let rules = self.state.checkpoint.rules.saturating_add_signed(step.growth);
        let mut write = StoreWrite::default();
        if !step.changes.is_empty() {
            let records = RecordBatch {
                repo: self.section.repo.clone(),
                scope: self.section.scope.clone(),
                rev: commit.rev,
                changes: step.changes,
                part: None,
            };
            let evidence = Some(CommitEvidence::new(cid, key.clone()));
            write.facts.push(DraftEntry::new(origin, Fact::Records(records), evidence));
            write.blocks = step.evidence;
            write.arrived = Some(arrived);
        }

        let has_too_many_rules = rules > self.ingest.options.limits.rules;
        let charged = if has_too_many_rules {
            Err(RepoLimit::Rules)
        } else {
            self.charge(write.cost() as u64)
        };
        if let Err(limit) = charged {
            return Box::pin(self.log_over_limit(limit)).await;
        }

        self.state.checkpoint.head =
            Some(RepoHead { rev: commit.rev, data: commit.data, key, commit: Some(cid) });
        self.state.checkpoint.rules = rules;
        self.save(write).await?;
        APPLIED_FRAMES.increment(1);
        Ok(())
    }
}
