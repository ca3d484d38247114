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
    acl::{fact::Service, is_hold_path},
    identity::{pace::Pace, recording::Event as Recorded},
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
            Kind::Commit { paths } if paths.iter().any(|path| is_hold_path(path)) => {
                self.may_follow(event.did)
            }
            Kind::Commit { .. } | Kind::Sync => self.repos.read().contains_key(event.did),
            Kind::Identity | Kind::Account { .. } => false,
        }
    }

    pub(super) fn deliver(
        self: &Arc<Self>,
        source: &Service,
        event: &Event,
        bytes: &Bytes,
        ticket: Ticket,
        room: Option<tokio::sync::OwnedSemaphorePermit>,
    ) {
        let delivery = Delivery {
            source: source.clone(),
            seq: event.seq,
            bytes: bytes.clone(),
            arrived: Instant::now(),
            ticket,
            room,
        };
        let refused =
            self.send(event.did, Message::Frame(Box::new(delivery))).or_else(|message| match event
                .did
                .parse()
            {
                Ok(did) => self.follow(&did, message),
                Err(_) => Err(message),
            });
        if let Err(Message::Frame(delivery)) = refused {
            delivery.ticket.done();
        }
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
                // A repeat may be out of date. It can still deny, but only a look-up can undo that.
                if in_order || !active {
                    self.directory.report(&did, source, active, status).await?;
                }
                // An account that leaves a PDS is deactivated there, with no other word of its move.
                let may_have_moved =
                    matches!(source, Service::Pds(_)) && status == Some("deactivated");
                if active || !in_order || may_have_moved {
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
        Ok((self.track.is_empty() && !self.repos.read().contains_key(&did)).then_some(did))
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
