//! Sending each event to whatever needs it. Most need nothing but the peek.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use metrics::{Counter, counter};
use tokio::time::Instant;

use super::{
    Ingest,
    follower::{Delivery, Message},
    progress::Ticket,
};
use crate::{
    acl::{
        Section,
        fact::{Scope, Service},
        is_hold_path,
        status::{is_about_relay, is_own_act},
    },
    identity::AccountNews,
    net::{pace::Pace, recording::Event as Recorded},
    proto::{
        Did,
        frame::{Event, Kind},
    },
    store,
};

static UNTRACKED: LazyLock<Counter> =
    LazyLock::new(|| counter!("muster_frames_total", "outcome" => "untracked"));

impl Ingest {
    /// Whether an event is for a repo's follower, and so needs a ticket and room to wait.
    pub(super) fn wants(&self, event: &Event) -> bool {
        match &event.kind {
            Kind::Commit { .. } | Kind::Sync => {
                !self.repos.read().of(event.did).is_empty() || self.brings_holds(event)
            }
            Kind::Identity | Kind::Account { .. } => false,
        }
    }

    fn brings_holds(&self, event: &Event) -> bool {
        matches!(&event.kind, Kind::Commit { paths } if paths.iter().any(|path| is_hold_path(path)))
            && self.may_follow(event.did, &Scope::Holds)
    }

    /// Each section of the repo verifies the frame for itself.
    pub(super) fn deliver(
        self: &Arc<Self>,
        source: &Service,
        event: &Event,
        bytes: &Bytes,
        ticket: Ticket,
        room: Option<tokio::sync::OwnedSemaphorePermit>,
    ) {
        if self.repos.read().get(event.did, &Scope::Holds).is_none()
            && self.brings_holds(event)
            && let Ok(did) = event.did.parse()
        {
            drop(self.follow(&Section::holds(&did), Message::Wake));
        }
        let (room, arrived) = (room.map(Arc::new), Instant::now());
        self.send_all(event.did, || {
            let (source, bytes, room) = (source.clone(), bytes.clone(), room.clone());
            Message::Frame(Box::new(Delivery {
                source,
                seq: event.seq,
                bytes,
                arrived,
                ticket: ticket.twin(),
                room,
            }))
        });
        ticket.done();
    }

    /// Handles any other event. `in_order` is false for one whose `seq` has been passed before.
    /// Gives the account, if it is not followed but may just have brought hold records along.
    pub(super) async fn notice(
        self: &Arc<Self>,
        source: &Service,
        event: &Event<'_>,
        bytes: &Bytes,
        in_order: bool,
    ) -> store::Result<Option<Did>> {
        self.http().record(|| Recorded::Frame { source: source.clone(), bytes: bytes.clone() });
        if matches!(event.kind, Kind::Commit { .. }) {
            UNTRACKED.increment(1);
            return Ok(None);
        }
        let Ok(did) = event.did.parse::<Did>() else { return Ok(None) };
        match event.kind {
            Kind::Identity => {
                counter!("muster_frames_total", "outcome" => "identity").increment(1);
                self.look_again(&did)?;
                return Ok(None);
            }
            Kind::Account { active, status } => {
                counter!("muster_frames_total", "outcome" => "account").increment(1);
                if let Service::Relay(url) = source {
                    if !active && status.is_some_and(is_about_relay) {
                        self.pass_on_news(&did, AccountNews::Relay { url, carries: false });
                        return Ok(None);
                    }
                    if active && in_order {
                        self.pass_on_news(&did, AccountNews::Relay { url, carries: true });
                    }
                }

                // A repeat may be out of date. It can still deny, but only a look-up can undo that.
                if in_order || !active {
                    self.directory.report(&did, source, active, status).await?;
                }
                // An account that leaves a PDS is deactivated there, with no other word of its move.
                if active || !in_order || status.is_some_and(is_own_act) {
                    self.look_again(&did)?;
                }
                if !active {
                    // Lists and history speak of every named account, so its status must be a fact.
                    if !self.directory.knows(&did)? && self.store.at(0).was_named(&did)? {
                        self.directory.look_up(&did);
                    }
                    return Ok(None);
                }
            }
            Kind::Sync | Kind::Commit { .. } => UNTRACKED.increment(1),
        }

        if !self.track.is_empty() || self.follows_hosts() || self.repos.read().has_holds(&did) {
            return Ok(None);
        }
        self.probes.forget_miss(&did);
        Ok(Some(did))
    }

    /// Tells each followed section of an account's repo.
    pub(super) fn pass_on_news(self: &Arc<Self>, did: &Did, news: AccountNews) {
        match news {
            AccountNews::Changed => {
                if self.send_all(did.as_str(), || Message::AccountChanged) {
                    self.moved.notify_one();
                }
            }
            AccountNews::Relay { url, carries } => {
                self.send_all(did.as_str(), || Message::RelayStatus { url: url.clone(), carries });
            }
        }
    }

    fn look_again(&self, did: &Did) -> store::Result<()> {
        if self.http().pace() == Pace::Replay {
            return Ok(());
        }
        if self.is_over_limit(did.as_str()) {
            // Its churn is logged no more, unless a check needs it as a subject.
            self.directory.doubt(did);
        } else if self.http().recorder().is_some() || self.directory.knows(did)? {
            // A recording cannot know whom its replays will ask about.
            self.directory.look_up(did);
        }
        Ok(())
    }
}
