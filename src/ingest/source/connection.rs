//! One connection to a firehose: reading its frames, and knowing when it has caught up or stalled.

use std::{convert::Infallible, time::Duration};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use metrics::counter;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};
use tokio_tungstenite::tungstenite::{self, Message};

use super::{
    DisconnectReason, QUEUE_BYTES, SourceListener,
    resume::{Continuity, ReplayPace, continuity, cursor_of, just_before},
};
use crate::{
    net::ClientWebSocket,
    proto::{
        Timestamp,
        frame::{FirehoseEvent, PeekedFrame},
    },
    store::notes::SourceCursor,
};

const TICK: Duration = Duration::from_millis(200);
/// An event is current if it is from after we connected, and no older than this.
const CURRENT_WITHIN: Duration = Duration::from_secs(60);
/// After this much silence, no frames are waiting for us to read them.
const IDLE_AFTER: Duration = Duration::from_millis(350);
/// A resumed stream that has not sent our last event again by now has lost it.
const RESUME_WITHIN: Duration = Duration::from_secs(5);
/// A replay that has been silent this long may have ended or stalled. Nothing tells which.
const REPLAY_SILENCE: Duration = Duration::from_secs(1);
/// A connection that has brought this many events is stalled once it is silent for that long.
const BUSY_EVENTS: u64 = 10_000;
const BUSY_SILENCE: Duration = Duration::from_secs(60);
/// A commit that a PDS has reported gets this long to come through the stream.
const COMMIT_IN_FLIGHT: Duration = Duration::from_secs(2);
/// Commits that never came cause at most one reconnection in this long.
const MISSED_COMMIT_INTERVAL: Duration = Duration::from_secs(60);

/// How far a connection is from the stream's live end.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ConnectionPhase {
    /// Waiting to see our last event again.
    Resuming(SourceCursor),
    Replaying,
    CaughtUp,
}

/// A moment at which the connection had no backlog.
#[derive(Clone, Copy)]
struct LiveEnd {
    time: Timestamp,
    /// How many cursor holds had been issued by then. The moment counts once their frames have been
    /// handled.
    holds_issued: u64,
}

/// One open WebSocket to a firehose, and what has been learnt from it.
pub(super) struct FirehoseConnection<'a> {
    listener: &'a mut SourceListener,
    socket: ClientWebSocket,
    phase: ConnectionPhase,
    connected_at: Timestamp,
    opened: Instant,
    /// This connection began a new span, so the PDSes vouch for everything before it.
    began_span: bool,
    /// The connection was resumed, and has not yet sent a current event.
    may_skip_backlog: bool,
    replay_pace: Option<ReplayPace>,
    live_end: Option<LiveEnd>,
    has_been_live: bool,
    events: u64,
    last_frame: Instant,
    /// Reading an event's time costs as much as the rest of its peek, so one is read for each tick.
    wants_event_time: bool,
    last_ping: Option<Instant>,
    /// Nothing at all has come since the last ping.
    awaits_pong: bool,
    has_answered_ping: bool,
}

impl<'a> FirehoseConnection<'a> {
    /// Connects to the source, resuming from just before the last event if there is one.
    pub async fn open(listener: &'a mut SourceListener) -> Result<Self, DisconnectReason> {
        let last = listener.source.cursor_tracker.received();
        let cursor = last.map(|last| just_before(last).to_string());
        let params = Vec::from_iter(cursor.as_deref().map(|cursor| ("cursor", cursor)));
        let url = listener.source.service.url().xrpc("com.atproto.sync.subscribeRepos", &params);
        let socket = listener.ingest.http().socket(&url).await;
        let socket = socket.map_err(|error| DisconnectReason::Lost(error.to_string()))?;
        tracing::info!("source {}: connected", listener.source.service.url());

        let mut connection = Self {
            socket,
            phase: last.map_or(ConnectionPhase::CaughtUp, ConnectionPhase::Resuming),
            connected_at: listener.ingest.clock.now(),
            opened: Instant::now(),
            began_span: false,
            may_skip_backlog: last.is_some(),
            replay_pace: None,
            live_end: None,
            has_been_live: false,
            events: 0,
            last_frame: Instant::now(),
            wants_event_time: true,
            last_ping: None,
            awaits_pong: false,
            has_answered_ping: false,
            listener,
        };
        if last.is_none() || connection.listener.span.is_none() {
            connection.note_gap().await?;
        }
        if last.is_none() {
            connection.note_idle();
        }
        connection.listener.source.discovery.begin();
        Ok(connection)
    }

    /// Reads the socket until the connection ends, and gives the reason.
    pub async fn run(mut self) -> Result<Infallible, DisconnectReason> {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let message = tokio::select! {
                message = self.socket.next() => {
                    message.ok_or(tungstenite::Error::ConnectionClosed)??
                }
                _ = ticks.tick() => {
                    self.tick().await?;
                    continue;
                }
            };

            self.awaits_pong = false;
            match message {
                Message::Binary(bytes) => {
                    self.handle_frame(&bytes).await?;
                    self.last_frame = Instant::now();
                }
                Message::Pong(_) => self.handle_pong(),
                Message::Text(_) => return Err(DisconnectReason::Junk),
                Message::Close(_) => return Err(DisconnectReason::Lost("it hung up".into())),
                Message::Ping(_) | Message::Frame(_) => {}
            }
        }
    }

    /// A pong shows only that the socket is open: relays answer pings while they seek a cursor. So
    /// it never ends a replay, and only keeps alive a connection that has already caught up.
    fn handle_pong(&mut self) {
        self.has_answered_ping = true;
        self.listener.answers_pings = true;
        self.listener.source.health.lock().ignores_pings = false;
        if self.phase == ConnectionPhase::CaughtUp
            && self.last_ping >= Some(self.last_frame + IDLE_AFTER)
        {
            self.note_idle();
        }
    }

    async fn handle_frame(&mut self, bytes: &Bytes) -> Result<(), DisconnectReason> {
        match PeekedFrame::peek(bytes) {
            Ok(PeekedFrame::Event(event)) => self.handle_event(&event, bytes).await,
            Ok(PeekedFrame::Info { name: "OutdatedCursor" }) => self.note_gap().await,
            Ok(PeekedFrame::Info { .. } | PeekedFrame::Unknown) => Ok(()),
            Ok(PeekedFrame::Error { name: "FutureCursor" }) => Err(DisconnectReason::FutureCursor),
            Ok(PeekedFrame::Error { name }) => {
                Err(DisconnectReason::Lost(format!("it reported {name:.100}")))
            }
            Err(_) => {
                counter!("muster_frames_total", "outcome" => "junk").increment(1);
                Err(DisconnectReason::Junk)
            }
        }
    }

    async fn handle_event(
        &mut self,
        event: &FirehoseEvent<'_>,
        bytes: &Bytes,
    ) -> Result<(), DisconnectReason> {
        if let ConnectionPhase::Resuming(last) = self.phase {
            match continuity(last, event) {
                Continuity::NotYetKnown => return Ok(()),
                Continuity::Unbroken => {
                    self.phase = ConnectionPhase::Replaying;
                    return Ok(());
                }
                Continuity::Gap => self.note_gap().await?,
            }
        }

        let SourceListener { ingest, source, room, .. } = &*self.listener;
        if ingest.is_for_follower(event) {
            let size = (bytes.len() + 256).min(QUEUE_BYTES) as u32;
            let room = room.clone().acquire_many_owned(size).await.ok();
            ingest.deliver(&source.service, event, bytes, source.cursor_tracker.issue(), room);
        } else {
            // Not the highest so far: a relay has numbered a single event hours too high.
            let in_order = source.cursor_tracker.received().is_none_or(|last| event.seq > last.seq);
            if let Some(did) =
                ingest.handle_other_event(&source.service, event, bytes, in_order).await?
            {
                source.discovery.suggest(did);
            }
        }
        source.cursor_tracker.set_received(Some(cursor_of(event)));
        self.events += 1;

        if std::mem::take(&mut self.wants_event_time)
            && let Ok(time) = event.time.parse()
        {
            self.note_event_time(time)?;
        }
        Ok(())
    }

    /// Judges from an event's time whether the connection has caught up, or has too long a backlog.
    fn note_event_time(&mut self, time: Timestamp) -> Result<(), DisconnectReason> {
        let now = self.listener.ingest.clock.now();
        self.listener.source.note_heard(time, now);
        if time >= self.connected_at && now.since(time).max(time.since(now)) < CURRENT_WITHIN {
            self.may_skip_backlog = false;
            self.note_live_end();
        }

        if self.may_skip_backlog {
            let pace = self.replay_pace.get_or_insert_with(|| ReplayPace::new(time, now));
            pace.note(time, now);
            if pace.is_too_slow(self.listener.ingest.followed_repo_count(), now) {
                return Err(DisconnectReason::LongBacklog);
            }
        }
        Ok(())
    }

    /// Notes that the connection has no backlog at this moment.
    fn note_live_end(&mut self) {
        self.phase = ConnectionPhase::CaughtUp;
        let SourceListener { ingest, source, .. } = &*self.listener;
        self.live_end.get_or_insert_with(|| LiveEnd {
            time: ingest.clock.now(),
            holds_issued: source.cursor_tracker.issued(),
        });
    }

    /// The connection is at the live end, with no event to show its lag.
    fn note_idle(&mut self) {
        let now = self.listener.ingest.clock.now();
        self.listener.source.note_heard(now, now);
        self.note_live_end();
    }

    /// Notes that events may have been missed, which begins a new span.
    async fn note_gap(&mut self) -> Result<(), DisconnectReason> {
        if self.listener.span.is_some() {
            tracing::warn!(
                "source {}: events may have been missed; confirming its repos again",
                self.listener.source.service.url()
            );
        }
        if matches!(self.phase, ConnectionPhase::Resuming(_)) {
            self.phase = ConnectionPhase::Replaying;
        }
        self.began_span = true;
        Ok(self.listener.begin_span().await?)
    }

    /// Does the periodic work: judges silence, extends the span, saves the cursor, and pings.
    async fn tick(&mut self) -> Result<(), DisconnectReason> {
        self.wants_event_time = true;
        self.judge_silence().await?;

        let cursor_tracker = &self.listener.source.cursor_tracker;
        let handled = self.live_end.take_if(|end| cursor_tracker.has_finished(end.holds_issued));
        self.has_been_live |= handled.is_some();
        let span_is_live = self.listener.extend_span(handled.map(|end| end.time)).await?;
        // With no pongs, a span lapses between events. The source still serves, and polls confirm.
        let is_merely_quiet = self.has_been_live && !self.listener.answers_pings;
        self.listener.source.set_live(span_is_live || is_merely_quiet);

        self.listener.save_cursor().await?;
        self.ping().await
    }

    /// Silence proves nothing, so each phase has its own way of not waiting for ever.
    async fn judge_silence(&mut self) -> Result<(), DisconnectReason> {
        let silence = self.last_frame.elapsed();
        match self.phase {
            ConnectionPhase::Resuming(_) if self.opened.elapsed() >= RESUME_WITHIN => {
                Err(DisconnectReason::NoReplay)
            }
            ConnectionPhase::Replaying if silence >= REPLAY_SILENCE => {
                if !std::mem::replace(&mut self.began_span, true) {
                    tracing::info!(
                        "source {}: quiet since it resumed; confirming its repos with their PDSes",
                        self.listener.source.service.url()
                    );
                    self.listener.begin_span().await?;
                }
                self.note_idle();
                Ok(())
            }
            ConnectionPhase::CaughtUp if self.events >= BUSY_EVENTS && silence >= BUSY_SILENCE => {
                Err(DisconnectReason::Lost("it was busy, and has fallen silent".into()))
            }
            ConnectionPhase::CaughtUp if self.has_withheld_a_commit() => {
                self.listener.doubted_at = Some(Instant::now());
                Err(DisconnectReason::Lost("it is silent, though a PDS has a commit for it".into()))
            }
            _ => Ok(()),
        }
    }

    /// A stream that brings other events is not stalled, and a new connection would not help.
    fn has_withheld_a_commit(&self) -> bool {
        let doubted_lately =
            self.listener.doubted_at.is_some_and(|at| at.elapsed() < MISSED_COMMIT_INTERVAL);
        let mut missed = self.listener.source.missed_commit.lock();
        let asked_at = missed.take_if(|at| !doubted_lately && at.elapsed() >= COMMIT_IN_FLIGHT);
        asked_at.is_some_and(|at| self.last_frame < at)
    }

    /// A PDS can be silent for days, so only a ping tells whether the socket is alive.
    async fn ping(&mut self) -> Result<(), DisconnectReason> {
        let patience = self.listener.ingest.options.ping_interval;
        if self.last_ping.is_some_and(|sent| sent.elapsed() < patience) {
            return Ok(());
        }

        if self.awaits_pong {
            if self.listener.answers_pings {
                // If the next connection answers none either, the server has stopped answering.
                self.listener.answers_pings = self.has_answered_ping;
                return Err(DisconnectReason::Lost("it answered no ping".into()));
            }
            self.listener.source.note_ignored_ping();
        }
        let sent = timeout(patience, self.socket.send(Message::Ping(Bytes::new()))).await;
        sent.map_err(|_| DisconnectReason::Lost("it took no ping".into()))??;
        self.last_ping = Some(Instant::now());
        self.awaits_pong = true;
        Ok(())
    }
}
