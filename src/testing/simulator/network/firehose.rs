//! The simulated firehoses. The relay's behaves as Bluesky's does, and the PDSes' as the reference
//! PDS's.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use ipld_core::{ipld, ipld::Ipld};
use tokio::{
    io::DuplexStream,
    time::{Instant, sleep_until},
};
use tokio_tungstenite::{WebSocketStream, tungstenite::Message};

use super::{NetworkState, SimulatedNetwork};
use crate::{
    proto::Timestamp,
    testing::simulator::{
        hosts::RELAY,
        repo::{Event, cbor},
    },
};

/// A reset takes a stream's numbers down by this, so that an old cursor lies in the future.
const EPOCH: u64 = 10_000;
/// A slower seek may outlast the client's patience, so the client may never see how it ends.
const SURELY_AWAITED: Duration = Duration::from_secs(4);

/// A true event, and when it happened.
#[derive(Clone)]
pub struct TrueEvent {
    pub event: Event,
    pub happened_at: Timestamp,
}

/// An event about an account that a client has been sent.
pub struct DeliveredNews {
    pub happened_at: Timestamp,
    pub sent_at: Timestamp,
}

/// One frame in a simulated stream, and what it truly tells.
struct SimulatedFrame {
    bytes: Vec<u8>,
    /// For a true commit: its repo and revision.
    commit: Option<(String, String)>,
    /// For a true change of identity, or true news of inactivity: the account, and when it happened.
    news: Option<(String, Timestamp)>,
    sent: bool,
}

/// One server's firehose: its frames so far, and its faults.
pub struct SimulatedStream {
    /// The `seq` before the first of `frames`.
    base: u64,
    frames: Vec<SimulatedFrame>,
    /// How many of `frames` can no longer be replayed.
    forgotten: usize,
    /// Events that will be sent after some later event.
    pub overtaken: Vec<TrueEvent>,
    /// Each rise of this count ends the open connections.
    pub hang_ups: u32,
    /// Each rise of this count freezes the open connections.
    pub stalls: u32,
    /// Each rise of this count leaves the open connections answering only pings.
    pub starvations: u32,
    pub ignores_pings: bool,
    /// When clients resumed, and were sent events that did not follow on from their last.
    pub gaps: Vec<Timestamp>,
}

impl Default for SimulatedStream {
    fn default() -> Self {
        Self {
            base: 100 * EPOCH,
            frames: Vec::new(),
            forgotten: 0,
            overtaken: Vec::new(),
            hang_ups: 0,
            stalls: 0,
            starvations: 0,
            ignores_pings: false,
            gaps: Vec::new(),
        }
    }
}

impl SimulatedStream {
    /// Appends a true event.
    pub fn push(&mut self, TrueEvent { event, happened_at }: TrueEvent, now: Timestamp) {
        let text = |field| match event.body.get(field) {
            Some(Ipld::String(text)) => Some(text.clone()),
            _ => None,
        };
        let commit = text("repo").zip(text("rev"));
        let is_news =
            event.kind == "#identity" || text("status").is_some_and(|status| status != "throttled");
        let news = if is_news { text("did").map(|did| (did, happened_at)) } else { None };
        let bytes = self.encode(event, 0, now);
        self.frames.push(SimulatedFrame { bytes, commit, news, sent: false });
    }

    /// Appends an event that never happened.
    pub fn push_forged(&mut self, event: Event, now: Timestamp) {
        let bytes = self.encode(event, 0, now);
        self.frames.push(SimulatedFrame { bytes, commit: None, news: None, sent: false });
    }

    /// An event about nobody that matters. With `is_misnumbered`, its `seq` is far too high.
    pub fn push_bystander(&mut self, is_misnumbered: bool, now: Timestamp) {
        let excess = if is_misnumbered { 1_000 * EPOCH } else { 0 };
        let bytes = self.encode(Event::identity("did:plc:bystander"), excess, now);
        self.frames.push(SimulatedFrame { bytes, commit: None, news: None, sent: false });
    }

    fn encode(&self, event: Event, excess: u64, now: Timestamp) -> Vec<u8> {
        let seq = self.base + self.frames.len() as u64 + 1 + excess;
        event.with("seq", seq).with("time", now.to_string()).encode()
    }

    /// Empties the stream, and numbers its later events from lower down.
    pub fn lose_all_data(&mut self) {
        self.base -= EPOCH;
        self.frames.clear();
        self.overtaken.clear();
        self.forgotten = 0;
        self.hang_ups += 1;
    }

    /// Makes every frame so far impossible to replay.
    pub fn empty_window(&mut self) {
        self.forgotten = self.frames.len();
        self.hang_ups += 1;
    }

    /// The repo and revision of each true commit that a client was sent, up to `cursor`.
    pub fn commits_sent_through(&self, cursor: u64) -> impl Iterator<Item = (&str, &str)> {
        let count = cursor.checked_sub(self.base).filter(|count| *count < EPOCH).unwrap_or(0);
        let sent = self.frames.iter().take(count as usize).filter(|frame| frame.sent);
        sent.filter_map(|frame| frame.commit.as_ref())
            .map(|(repo, rev)| (repo.as_str(), rev.as_str()))
    }
}

/// What a connection should do next, as read from its stream under the lock.
struct NextSend {
    /// The frame to send, if one is ready.
    bytes: Option<Vec<u8>>,
    is_stalled: bool,
    ignores_pings: bool,
}

/// One client's connection to a simulated firehose.
pub struct SimulatedSubscription {
    host: &'static str,
    /// The place in the stream of the next frame to send.
    next: usize,
    /// The place of the first frame that the client has not had.
    first_new: usize,
    /// A notice to send before any frame.
    notice: Option<[Ipld; 2]>,
    /// The client's last event is gone, and the first frame will show it.
    opens_with_gap: bool,
    opened_at: Timestamp,
    seeks_until: Instant,
    hang_ups: u32,
    stalls: u32,
    starvations: u32,
}

impl SimulatedSubscription {
    /// A connection to `host` from `cursor`, which sends nothing for the first `seek`.
    pub fn new(
        state: &NetworkState,
        host: &'static str,
        cursor: Option<u64>,
        seek: Duration,
    ) -> Self {
        let stream = &state.streams[host];
        let end = stream.frames.len();
        let after_cursor = cursor.map_or(end, |cursor| cursor.saturating_sub(stream.base) as usize);
        let is_outdated = cursor.is_some() && after_cursor < stream.forgotten;

        let mut notice = None;
        let mut next = after_cursor;
        if host == RELAY && cursor.is_some() {
            next = after_cursor.saturating_sub(1);
        } else if after_cursor > end {
            notice = Some([ipld!({"op": -1}), ipld!({"error": "FutureCursor"})]);
        } else if is_outdated {
            notice = Some([ipld!({"op": 1, "t": "#info"}), ipld!({"name": "OutdatedCursor"})]);
        }
        Self {
            host,
            next: next.max(stream.forgotten),
            // muster asks from just before its last event.
            first_new: after_cursor + usize::from(cursor.is_some()),
            notice,
            opens_with_gap: is_outdated && seek < SURELY_AWAITED,
            opened_at: state.clock.now(),
            seeks_until: Instant::now() + seek,
            hang_ups: stream.hang_ups,
            stalls: stream.stalls,
            starvations: stream.starvations,
        }
    }

    /// Sends frames until either side hangs up.
    pub async fn serve(
        mut self,
        network: SimulatedNetwork,
        mut socket: WebSocketStream<DuplexStream>,
    ) -> Option<()> {
        let mut changed = network.changes();
        if let Some(parts) = self.notice.take() {
            socket
                .send(Message::Binary(parts.map(|part| cbor(&part)).concat().into()))
                .await
                .ok()?;
        }
        loop {
            let is_seeking = Instant::now() < self.seeks_until;
            let NextSend { bytes, is_stalled, ignores_pings } =
                self.next_send(&network.state(), is_seeking)?;
            if is_stalled {
                return std::future::pending().await;
            }
            if let Some(bytes) = bytes {
                socket.send(Message::Binary(bytes.into())).await.ok()?;
                self.note_sent(&mut network.state());
                continue;
            }
            // Reading the socket is what answers its pings.
            tokio::select! {
                _ = changed.changed() => {}
                () = sleep_until(self.seeks_until), if is_seeking => {}
                message = socket.next(), if !ignores_pings => drop(message?.ok()?),
            }
        }
    }

    /// What the connection should do next. `None` once the server has hung up.
    fn next_send(&self, state: &NetworkState, is_seeking: bool) -> Option<NextSend> {
        let stream = &state.streams[self.host];
        if stream.hang_ups != self.hang_ups {
            return None;
        }

        let is_fed = stream.starvations == self.starvations && !is_seeking;
        let frame = if is_fed { stream.frames.get(self.next) } else { None };
        Some(NextSend {
            bytes: frame.map(|frame| frame.bytes.clone()),
            is_stalled: stream.stalls != self.stalls,
            ignores_pings: stream.ignores_pings,
        })
    }

    /// Moves past the frame that was sent, and notes what the client has now been told.
    fn note_sent(&mut self, state: &mut NetworkState) {
        let now = state.clock.now();
        let stream = state.streams.get_mut(self.host).unwrap();
        if std::mem::take(&mut self.opens_with_gap) && now.since(self.opened_at) < SURELY_AWAITED {
            // A PDS announces a gap as the connection opens. The relay shows one only by its first event.
            stream.gaps.push(if self.host == RELAY { now } else { self.opened_at });
        }

        self.next += 1;
        if self.next <= self.first_new {
            return;
        }
        let Some(frame) = stream.frames.get_mut(self.next - 1) else { return };
        frame.sent = true;
        if let Some((did, happened_at)) = &frame.news
            && let Some(account) = state.world.find(did)
            && (self.host == RELAY || state.world.accounts[account].repo.pds == self.host)
        {
            state.delivered[account]
                .push(DeliveredNews { happened_at: *happened_at, sent_at: now });
        }
    }
}
