//! One firehose: connecting, resuming, and knowing when it has caught up.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use metrics::counter;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::{
    sync::Semaphore,
    time::{Instant, MissedTickBehavior, interval, sleep, timeout},
};
use tokio_tungstenite::tungstenite::{self, Message};
use tokio_util::sync::CancellationToken;

use super::{Ingest, discovery::Discovery, progress::Progress};
use crate::{
    acl::{
        fact::{Fact, Service},
        sync::{HEARTBEAT, Span},
    },
    identity::{http::Socket, pace::backoff, recording},
    proto::{ServiceUrl, Timestamp, frame::Frame, text::printable},
    store::{self, Origin, Write},
};

const TICK: Duration = Duration::from_millis(200);
/// A stream has no mark for "caught up". This much silence, then a pong, is taken for one.
const QUIET: Duration = Duration::from_millis(350);
/// So is an event that is this recent, and from after we connected.
const RECENT: Duration = Duration::from_secs(60);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// Reading pauses while this much waits to be verified.
const QUEUE_BYTES: usize = 16 << 20;
/// A cluster's stream keeps every cursor for good, so they are saved less often there.
const SHARED_CURSOR_INTERVAL: Duration = Duration::from_secs(2);
/// Junk that comes this often at one cursor is skipped, as a gap.
const JUNK_TRIES: u32 = 3;

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct SourceStatus {
    pub url: ServiceUrl,
    pub kind: &'static str,
    /// Connected and caught up.
    pub live: bool,
    pub discovered: bool,
    pub lag_ms: u64,
    pub reconnects: u64,
    /// Why the last connection ended, until the next has caught up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// What an operator is shown. No decision reads it.
struct Health {
    /// How old the last event sampled was when it came; zero once the stream fell silent.
    behind: Duration,
    heard: Timestamp,
    reconnects: u64,
    error: Option<String>,
}

pub struct Source {
    pub service: Service,
    pub live: AtomicBool,
    pub discovered: AtomicBool,
    pub discovery: Discovery,
    pub progress: Arc<Progress>,
    health: Mutex<Health>,
    stopped: CancellationToken,
}

impl Source {
    pub fn start(ingest: &Arc<Ingest>, service: Service) -> store::Result<Arc<Self>> {
        let progress = Arc::<Progress>::default();
        progress.set_received(ingest.store.notes().cursor(service.url())?);
        let heard = ingest
            .store
            .view()
            .sources
            .latest(service.url())
            .map_or(ingest.clock.now(), |span| span.through);
        let source = Arc::new(Self {
            health: Mutex::new(Health {
                behind: Duration::ZERO,
                heard,
                reconnects: 0,
                error: None,
            }),
            service,
            live: AtomicBool::new(false),
            discovered: AtomicBool::new(false),
            discovery: Discovery::default(),
            progress,
            stopped: CancellationToken::new(),
        });
        ingest.tasks.spawn(listen(ingest.clone(), source.clone()));
        let (discover, stopped) =
            (super::discovery::run(ingest.clone(), source.clone()), source.stopped.clone());
        ingest
            .tasks
            .spawn(async move { stopped.run_until_cancelled(discover).await.unwrap_or(Ok(())) });
        Ok(source)
    }

    pub fn stop(&self) {
        self.stopped.cancel();
    }

    pub fn status(&self, now: Timestamp) -> SourceStatus {
        let (live, health) = (self.live.load(Ordering::Relaxed), self.health.lock());
        let silence = if live { Duration::ZERO } else { now.since(health.heard) };
        SourceStatus {
            url: self.service.url().clone(),
            kind: if matches!(self.service, Service::Relay(_)) { "relay" } else { "pds" },
            live,
            discovered: self.discovered.load(Ordering::Relaxed),
            lag_ms: (health.behind + silence).as_millis() as u64,
            reconnects: health.reconnects,
            error: health.error.clone().filter(|_| !live),
        }
    }

    fn set_live(&self, live: bool) {
        self.live.store(live, Ordering::Relaxed);
    }

    fn heard(&self, of: Timestamp, now: Timestamp) {
        let mut health = self.health.lock();
        (health.behind, health.heard) = (now.since(of), now);
    }

    fn lost(&self, why: &End) {
        let mut health = self.health.lock();
        (health.reconnects, health.error) = (health.reconnects + 1, Some(why.to_string()));
    }
}

/// Why a connection ended.
#[derive(Debug, thiserror::Error)]
enum End {
    #[error("{}", printable(.0))]
    Lost(String),
    #[error("it sent a frame that cannot be read")]
    Junk,
    #[error("our cursor is ahead of it")]
    FutureCursor,
    #[error(transparent)]
    Store(#[from] store::StoreError),
}

impl From<tungstenite::Error> for End {
    fn from(error: tungstenite::Error) -> Self {
        match error {
            tungstenite::Error::Capacity(_) | tungstenite::Error::Utf8(_) => Self::Junk,
            other => Self::Lost(other.to_string()),
        }
    }
}

/// What lasts from one connection to the next.
struct Stream {
    ingest: Arc<Ingest>,
    source: Arc<Source>,
    progress: Arc<Progress>,
    room: Arc<Semaphore>,
    saved: Option<u64>,
    saved_at: Timestamp,
    /// As last logged, but for `through`, which runs ahead of the log between heartbeats.
    span: Option<Span>,
    last_beat: Timestamp,
}

async fn listen(ingest: Arc<Ingest>, source: Arc<Source>) -> store::Result<()> {
    let url = source.service.url().clone();
    let progress = source.progress.clone();
    let span = ingest.store.view().sources.latest(&url);
    let mut stream = Stream {
        progress: progress.clone(),
        room: Arc::new(Semaphore::new(QUEUE_BYTES)),
        saved: progress.received(),
        saved_at: Timestamp::default(),
        span,
        last_beat: Timestamp::default(),
        ingest: ingest.clone(),
        source: source.clone(),
    };
    let (mut failures, mut junk) = (0, 0);
    loop {
        let (began, before) = (Instant::now(), progress.received());
        let end = source.stopped.run_until_cancelled(stream.connection()).await;
        source.set_live(false);
        if let Some(span) = stream.span.filter(|span| span.live) {
            stream.log(Span { live: false, ..span }).await?;
        }
        if progress.received() != before || began.elapsed() > LONGEST_BACKOFF {
            (failures, junk) = (0, 0);
        }
        let Some(Err(end)) = end else { return Ok(()) };
        tracing::warn!("source {url}: {end}; reconnecting");
        source.lost(&end);
        junk += u32::from(matches!(end, End::Junk));
        match end {
            End::Store(error) => return Err(error),
            End::FutureCursor => progress.set_received(None),
            End::Junk if junk >= JUNK_TRIES => progress.set_received(None),
            End::Junk | End::Lost(_) => {}
        }
        // What is served over HTTP may work even though the socket does not.
        source.discovery.begin();
        failures += 1;
        let wait = backoff(failures, LONGEST_BACKOFF).max(ingest.http().pause(url.as_str()));
        if source.stopped.run_until_cancelled(sleep(wait)).await.is_none() {
            return Ok(());
        }
    }
}

/// What one connection has shown of itself.
struct Pulse {
    connected_at: Timestamp,
    last_frame: Instant,
    last_ping: Instant,
    /// When the ping that nothing has followed was sent.
    unanswered: Option<Instant>,
    highest: Option<u64>,
    read_time: bool,
    /// A moment when it was caught up, and the tickets issued by then.
    caught_up: Option<(Timestamp, u64)>,
}

impl Stream {
    async fn connection(&mut self) -> Result<std::convert::Infallible, End> {
        let cursor = self.progress.received().map(|cursor| cursor.to_string());
        let params = Vec::from_iter(cursor.as_deref().map(|cursor| ("cursor", cursor)));
        let url = self.source.service.url().xrpc("com.atproto.sync.subscribeRepos", &params);
        let mut socket =
            self.ingest.http().socket(&url).await.map_err(|error| End::Lost(error.to_string()))?;
        tracing::info!("source {}: connected", self.source.service.url());
        if self.progress.received().is_none() || self.span.is_none() {
            self.gap().await?;
        }
        self.source.discovery.begin();

        let mut pulse = Pulse {
            connected_at: self.ingest.clock.now(),
            last_frame: Instant::now(),
            last_ping: Instant::now(),
            unanswered: None,
            highest: self.progress.received(),
            read_time: true,
            caught_up: None,
        };
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let message = tokio::select! {
                message = socket.next() => message.ok_or(tungstenite::Error::ConnectionClosed)??,
                _ = ticks.tick() => {
                    self.tick(&mut socket, &mut pulse).await?;
                    continue;
                }
            };
            pulse.unanswered = None;
            match message {
                Message::Binary(bytes) => {
                    self.frame(&bytes, &mut pulse).await?;
                    pulse.last_frame = Instant::now();
                }
                Message::Pong(_) if pulse.last_ping >= pulse.last_frame + QUIET => {
                    let now = self.ingest.clock.now();
                    self.source.heard(now, now);
                    self.saw_the_end(&mut pulse)
                }
                Message::Text(_) => return Err(End::Junk),
                Message::Close(_) => return Err(End::Lost("it hung up".into())),
                Message::Pong(_) | Message::Ping(_) | Message::Frame(_) => {}
            }
        }
    }

    async fn frame(&mut self, bytes: &Bytes, pulse: &mut Pulse) -> Result<(), End> {
        let event = match Frame::peek(bytes) {
            Ok(Frame::Event(event)) => event,
            Ok(Frame::Info { name: "OutdatedCursor" }) => return Ok(self.gap().await?),
            Ok(Frame::Info { .. } | Frame::Unknown) => return Ok(()),
            Ok(Frame::Error { name: "FutureCursor" }) => return Err(End::FutureCursor),
            Ok(Frame::Error { name }) => return Err(End::Lost(format!("it reported {name:.100}"))),
            Err(_) => {
                counter!("muster_frames_total", "outcome" => "junk").increment(1);
                return Err(End::Junk);
            }
        };
        let service = &self.source.service;
        if self.ingest.wants(&event) {
            let size = (bytes.len() + 256).min(QUEUE_BYTES) as u32;
            let room = self.room.clone().acquire_many_owned(size).await.ok();
            self.ingest.deliver(service, &event, bytes, self.progress.issue(), room);
        } else if let Some(did) =
            self.ingest.notice(service, &event, bytes, Some(event.seq) > pulse.highest).await?
        {
            self.source.discovery.suggest(did);
        }
        self.progress.set_received(Some(event.seq));
        pulse.highest = pulse.highest.max(Some(event.seq));
        if std::mem::take(&mut pulse.read_time)
            && let Ok(time) = event.time.parse::<Timestamp>()
        {
            let now = self.ingest.clock.now();
            self.source.heard(time, now);
            if time >= pulse.connected_at && now.since(time).max(time.since(now)) < RECENT {
                self.saw_the_end(pulse);
            }
        }
        Ok(())
    }

    fn saw_the_end(&self, pulse: &mut Pulse) {
        pulse.caught_up.get_or_insert_with(|| (self.ingest.clock.now(), self.progress.issued()));
    }

    async fn tick(&mut self, socket: &mut Socket, pulse: &mut Pulse) -> Result<(), End> {
        pulse.read_time = true;
        let now = self.ingest.clock.now();
        if let Some(span) = &mut self.span {
            let handled =
                pulse.caught_up.take_if(|(_, tickets)| self.progress.has_finished(*tickets));
            span.through = handled.map_or(span.through, |(time, _)| time.max(span.through));
            let live = handled.is_some() || span.live && now.since(span.through) < HEARTBEAT;
            if live != span.live || handled.is_some() && now.since(self.last_beat) >= HEARTBEAT {
                let span = Span { live, ..*span };
                self.log(span).await?;
            }
        }

        let safe = self.progress.safe_cursor();
        let is_due =
            !self.ingest.store.is_shared() || now.since(self.saved_at) >= SHARED_CURSOR_INTERVAL;
        if safe != self.saved && is_due {
            let mut write = Write::default();
            write.cursor(self.source.service.url(), safe)?;
            self.ingest.store.submit(write).await?;
            (self.saved, self.saved_at) = (safe, now);
        }

        // A PDS can be silent for days, so only a ping tells whether the socket is alive.
        let patience = self.ingest.options.ping_interval;
        let live = self.span.is_some_and(|span| span.live);
        let probe = !live && pulse.caught_up.is_none() && pulse.last_frame.elapsed() >= QUIET;
        match pulse.unanswered {
            Some(sent) if sent.elapsed() > patience => {
                return Err(End::Lost("it answered no ping".into()));
            }
            None if probe || pulse.last_ping.elapsed() >= patience => {
                let sent = timeout(patience, socket.send(Message::Ping(Bytes::new()))).await;
                sent.map_err(|_| End::Lost("it took no ping".into()))??;
                pulse.last_ping = Instant::now();
                pulse.unanswered = Some(pulse.last_ping);
            }
            _ => {}
        }
        Ok(())
    }

    /// Events may have been missed: a new span begins, and everything is confirmed again.
    async fn gap(&mut self) -> store::Result<()> {
        let after_last =
            self.span.map_or(Timestamp::default(), |span| span.since + Duration::from_micros(1));
        let since = self.ingest.clock.now().max(after_last);
        if self.span.is_some() {
            tracing::warn!(
                "source {}: events may have been missed; confirming its repos again",
                self.source.service.url()
            );
        }
        self.ingest.directory.doubt_all();
        self.log(Span { since, through: since, live: false }).await?;
        self.ingest.wake_all();
        self.source.discovery.start_over();
        Ok(())
    }

    async fn log(&mut self, span: Span) -> store::Result<()> {
        let service = &self.source.service;
        self.ingest.http().record(|| recording::Event::Source { source: service.clone(), span });
        self.ingest
            .store
            .commit(Write::of(Origin::Muster, Fact::Source { url: service.url().clone(), span }))
            .await?;
        (self.span, self.last_beat) = (Some(span), self.ingest.clock.now());
        self.source.set_live(span.live);
        Ok(())
    }
}
