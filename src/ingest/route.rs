//! Sending each firehose event to whatever needs it. Most events are only peeked at.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use metrics::{Counter, counter};
use tokio::time::Instant;

use super::{
    Ingester,
    cursor_tracker::CursorHold,
    follower::{FollowerMessage, FrameDelivery},
};
use crate::{
    acl::{
        RepoSection,
        fact::{SectionScope, Service},
        is_hold_path,
        status::{is_about_relay, is_own_act},
    },
    identity::AccountNews,
    net::{pace::RunMode, recording::RecordedEvent},
    proto::{
        Did,
        frame::{FirehoseEvent, FirehoseEventKind},
    },
    store,
};

static UNTRACKED_FRAMES: LazyLock<Counter> =
    LazyLock::new(|| counter!("muster_frames_total", "outcome" => "untracked"));

impl Ingester {
    /// Whether an event is for a repo's follower, and so needs a hold on the cursor and room to
    /// wait.
    pub(super) fn is_for_follower(&self, event: &FirehoseEvent) -> bool {
        match &event.kind {
            FirehoseEventKind::Commit { .. } | FirehoseEventKind::Sync => {
                !self.repos.read().sections_of(event.did).is_empty() || self.brings_holds(event)
            }
            FirehoseEventKind::Identity | FirehoseEventKind::Account { .. } => false,
        }
    }

    /// Whether an event is a commit with hold records, in a repo that may be followed.
    fn brings_holds(&self, event: &FirehoseEvent) -> bool {
        matches!(&event.kind, FirehoseEventKind::Commit { paths } if paths.iter().any(|path| is_hold_path(path)))
            && self.may_follow(event.did, &SectionScope::Holds)
    }

    /// Posts a frame to each followed section of its repo, which verifies the frame for itself.
    pub(super) fn deliver(
        self: &Arc<Self>,
        source: &Service,
        event: &FirehoseEvent,
        bytes: &Bytes,
        cursor_hold: CursorHold,
        room: Option<tokio::sync::OwnedSemaphorePermit>,
    ) {
        if self.repos.read().mailbox(event.did, &SectionScope::Holds).is_none()
            && self.brings_holds(event)
            && let Ok(did) = event.did.parse()
        {
            drop(self.follow_and_send(&RepoSection::holds(&did), FollowerMessage::Wake));
        }

        let room = room.map(Arc::new);
        let arrived = Instant::now();
        self.send_all(event.did, || {
            FollowerMessage::Frame(Box::new(FrameDelivery {
                source: source.clone(),
                seq: event.seq,
                bytes: bytes.clone(),
                arrived,
                cursor_hold: cursor_hold.duplicate(),
                room: room.clone(),
            }))
        });
        cursor_hold.release();
    }

    /// Handles an event that is not for a follower. `in_order` is false for an event whose `seq`
    /// has been passed before. Gives the account, if it is not followed but may just have brought
    /// hold records along.
    pub(super) async fn handle_other_event(
        self: &Arc<Self>,
        source: &Service,
        event: &FirehoseEvent<'_>,
        bytes: &Bytes,
        in_order: bool,
    ) -> store::Result<Option<Did>> {
        self.http()
            .record(|| RecordedEvent::Frame { source: source.clone(), bytes: bytes.clone() });
        if matches!(event.kind, FirehoseEventKind::Commit { .. }) {
            UNTRACKED_FRAMES.increment(1);
            return Ok(None);
        }

        let Ok(did) = event.did.parse::<Did>() else { return Ok(None) };
        match event.kind {
            FirehoseEventKind::Identity => {
                counter!("muster_frames_total", "outcome" => "identity").increment(1);
                self.look_up_again(&did)?;
                return Ok(None);
            }
            FirehoseEventKind::Account { active, status } => {
                counter!("muster_frames_total", "outcome" => "account").increment(1);
                self.handle_account_event(source, &did, active, status, in_order).await?;
                if !active {
                    return Ok(None);
                }
            }
            FirehoseEventKind::Sync | FirehoseEventKind::Commit { .. } => {
                UNTRACKED_FRAMES.increment(1)
            }
        }

        if !self.track.is_empty() || self.follows_hosts() || self.repos.read().has_holds(&did) {
            return Ok(None);
        }
        self.probes.forget_miss(&did);
        Ok(Some(did))
    }

    /// Handles an `#account` event, in which `source` says whether the account is `active`.
    async fn handle_account_event(
        self: &Arc<Self>,
        source: &Service,
        did: &Did,
        active: bool,
        status: Option<&str>,
        in_order: bool,
    ) -> store::Result<()> {
        if let Service::Relay(url) = source {
            if !active && status.is_some_and(is_about_relay) {
                self.pass_on_news(did, AccountNews::Relay { url, carries: false });
                return Ok(());
            }
            if active && in_order {
                self.pass_on_news(did, AccountNews::Relay { url, carries: true });
            }
        }

        // A repeated event may be out of date. It can still deny, but only a look-up can undo that.
        if in_order || !active {
            self.directory.take_account_event(did, source, active, status).await?;
        }
        // An account that leaves a PDS is deactivated there, with no other word of its move.
        if active || !in_order || status.is_some_and(is_own_act) {
            self.look_up_again(did)?;
        }
        // Lists and history speak of every named account, so its status must be a fact.
        if !active && !self.directory.knows(did)? && self.store.at(0).was_named(did)? {
            self.directory.look_up(did);
        }
        Ok(())
    }

    /// Tells each followed section of an account's repo of a change in the account.
    pub(super) fn pass_on_news(self: &Arc<Self>, did: &Did, news: AccountNews) {
        match news {
            AccountNews::Changed => {
                if self.send_all(did.as_str(), || FollowerMessage::AccountChanged) {
                    self.hosts_changed.notify_one();
                }
            }
            AccountNews::Relay { url, carries } => {
                self.send_all(did.as_str(), || FollowerMessage::RelayStatus {
                    url: url.clone(),
                    carries,
                });
            }
        }
    }

    /// Has an account looked up again, if muster has any interest in it.
    fn look_up_again(&self, did: &Did) -> store::Result<()> {
        if self.http().run_mode() == RunMode::Replay {
            return Ok(());
        }

        if self.is_over_limit(did.as_str()) {
            // The account's churn is logged no more, unless a check needs it as a subject.
            self.directory.invalidate(did);
        } else if self.http().recorder().is_some() || self.directory.knows(did)? {
            // A recording cannot know whom its replays will ask about.
            self.directory.look_up(did);
        }
        Ok(())
    }
}
