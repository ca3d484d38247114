//! One firehose, across its connections: its cursor, its spans in the log, and its health.
//!
//! A stream makes changes arrive sooner. It never confirms a repo: only the repo's PDS does.
//! Start reading at [`SourceListener::run`]. `connection` reads one socket, `resume` judges whether a new
//! socket follows on from the last, and `discovery` lists the source's repos.

mod connection;
mod discovery;
mod resume;

use std::{
    borrow::Cow,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep},
};
use tokio_tungstenite::tungstenite;
use tokio_util::sync::CancellationToken;

use self::{connection::FirehoseConnection, discovery::DiscoveryQueue};
use super::{Ingester, cursor_tracker::CursorTracker};
use crate::{
    acl::{
        fact::{Fact, Service},
        sync::{HEARTBEAT, StreamSpan},
    },
    net::{pace::backoff, recording},
    proto::{ServiceUrl, Timestamp, text::printable},
    store,
    store::{FactOrigin, StoreWrite, notes::SourceCursor},
};

const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// Reading pauses while this much waits to be verified.
const QUEUE_BYTES: usize = 16 << 20;
/// A cluster's stream keeps every cursor for good, so they are saved less often there.
const SHARED_CURSOR_INTERVAL: Duration = Duration::from_secs(2);
/// Junk that comes this often at one cursor is skipped, as a gap.
const JUNK_TRIES: u32 = 3;

/// A source's state, as the status page and the metrics show it.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SourceStatus {
    pub url: ServiceUrl,
    pub kind: Cow<'static, str>,
    /// Connected and caught up.
    pub live: bool,
    /// The first search of the source for holds has ended.
    pub discovered: bool,
    pub lag_ms: u64,
    pub reconnects: u64,
    /// Why the last connection ended, until the next has caught up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// Why its holds cannot be listed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listing_error: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ignores_pings: bool,
}

/// What an operator is shown of a source's connections. No decision reads it.
#[derive(Default)]
struct SourceHealth {
    /// How old the last event sampled was when it came; zero once the stream fell silent.
    behind: Duration,
    /// When the source was last heard from.
    heard: Timestamp,
    reconnects: u64,
    error: Option<String>,
    ignores_pings: bool,
}

/// A relay's or a PDS's firehose that is listened to, as its tasks and the ingester share it.
pub struct FirehoseSource {
    pub service: Service,
    /// Connected and caught up.
    pub live: AtomicBool,
    /// The first search of the source for holds has ended.
    pub discovered: AtomicBool,
    pub discovery: DiscoveryQueue,
    pub cursor_tracker: Arc<CursorTracker>,
    health: Mutex<SourceHealth>,
    /// When a PDS was asked, and reported a commit that this source should have brought.
    missed_commit: Mutex<Option<Instant>>,
    stopped: CancellationToken,
}

impl FirehoseSource {
    /// Starts the tasks that listen to `service`, and that search it for holds.
    pub fn start(ingest: &Arc<Ingester>, service: Service) -> store::Result<Arc<Self>> {
        let cursor_tracker = Arc::<CursorTracker>::default();
        cursor_tracker.set_received(ingest.store.notes().cursor(service.url())?);
        let last_span = ingest.store.view().sources.latest(service.url());
        let heard = last_span.map_or(ingest.clock.now(), |span| span.through);
        let source = Arc::new(Self {
            health: Mutex::new(SourceHealth { heard, ..SourceHealth::default() }),
            service,
            live: AtomicBool::new(false),
            discovered: AtomicBool::new(false),
            discovery: DiscoveryQueue::default(),
            cursor_tracker,
            missed_commit: Mutex::default(),
            stopped: CancellationToken::new(),
        });

        ingest.tasks.spawn(SourceListener::new(ingest.clone(), source.clone()).run());
        let discover = discovery::run(ingest.clone(), source.clone());
        let stopped = source.stopped.clone();
        ingest
            .tasks
            .spawn(async move { stopped.run_until_cancelled(discover).await.unwrap_or(Ok(())) });
        Ok(source)
    }

    pub fn stop(&self) {
        self.stopped.cancel();
    }

    pub fn status(&self, now: Timestamp) -> SourceStatus {
        let live = self.live.load(Ordering::Relaxed);
        let health = self.health.lock();
        let silence = if live { Duration::ZERO } else { now.since(health.heard) };
        SourceStatus {
            url: self.service.url().clone(),
            kind: if matches!(self.service, Service::Relay(_)) {
                "relay".into()
            } else {
                "pds".into()
            },
            live,
            discovered: self.discovered.load(Ordering::Relaxed),
            lag_ms: (health.behind + silence).as_millis() as u64,
            reconnects: health.reconnects,
            error: if live { None } else { health.error.clone() },
            listing_error: self.discovery.error(),
            ignores_pings: health.ignores_pings,
        }
    }

    /// A PDS that was asked at `asked_at` has a commit that this source has not brought.
    pub fn note_missed_commit(&self, asked_at: Instant) {
        if self.live.load(Ordering::Relaxed) {
            self.missed_commit.lock().get_or_insert(asked_at);
        }
    }

    fn set_live(&self, live: bool) {
        self.live.store(live, Ordering::Relaxed);
    }

    /// Notes that an event of `event_time` came at `now`.
    fn note_heard(&self, event_time: Timestamp, now: Timestamp) {
        let mut health = self.health.lock();
        health.behind = now.since(event_time);
        health.heard = now;
    }

    fn note_ignored_ping(&self) {
        if !std::mem::replace(&mut self.health.lock().ignores_pings, true) {
            tracing::info!(
                "source {}: it answers no ping, so only polls keep its repos confirmed",
                self.service.url()
            );
        }
    }

    fn note_disconnect(&self, why: &DisconnectReason) {
        let mut health = self.health.lock();
        health.reconnects += 1;
        health.error = Some(why.to_string());
    }
}

/// Why a connection ended.
#[derive(Debug, thiserror::Error)]
enum DisconnectReason {
    #[error("{}", printable(.0))]
    Lost(String),
    #[error("it sent a frame that cannot be read")]
    Junk,
    #[error("our cursor is ahead of it")]
    FutureCursor,
    #[error("it accepted our cursor, but did not replay from there")]
    NoReplay,
    #[error("its backlog would take longer to replay than its repos take to confirm")]
    LongBacklog,
    #[error(transparent)]
    Store(#[from] store::StoreError),
}

impl From<tungstenite::Error> for DisconnectReason {
    fn from(error: tungstenite::Error) -> Self {
        match error {
            tungstenite::Error::Capacity(_) | tungstenite::Error::Utf8(_) => Self::Junk,
            other => Self::Lost(other.to_string()),
        }
    }
}

/// The task that connects to a source, and what it keeps from one connection to the next.
struct SourceListener {
    ingest: Arc<Ingester>,
    source: Arc<FirehoseSource>,
    /// The memory, in bytes, for this source's frames that wait to be verified.
    room: Arc<Semaphore>,
    saved_cursor: Option<SourceCursor>,
    saved_at: Timestamp,
    /// The span as last logged, but for `through`, which runs ahead of the log between heartbeats.
    span: Option<StreamSpan>,
    last_heartbeat: Timestamp,
    /// Some servers never answer pings, and from those a missing pong means nothing.
    answers_pings: bool,
    /// When a connection was last ended for a commit that it had not brought.
    doubted_at: Option<Instant>,
}

impl SourceListener {
    fn new(ingest: Arc<Ingester>, source: Arc<FirehoseSource>) -> Self {
        let span = ingest.store.view().sources.latest(source.service.url());
        Self {
            room: Arc::new(Semaphore::new(QUEUE_BYTES)),
            saved_cursor: source.cursor_tracker.received(),
            saved_at: Timestamp::default(),
            span,
            last_heartbeat: Timestamp::default(),
            answers_pings: false,
            doubted_at: None,
            ingest,
            source,
        }
    }

    /// Connects again and again, until the source is stopped.
    async fn run(mut self) -> store::Result<()> {
        let source = self.source.clone();
        let url = source.service.url();
        let mut failures = 0;
        let mut junk_count = 0;
        loop {
            let began = Instant::now();
            let cursor_before = source.cursor_tracker.received();
            let connection = async { FirehoseConnection::open(&mut self).await?.run().await };
            let ended = source.stopped.run_until_cancelled(connection).await;

            source.set_live(false);
            if let Some(span) = self.span.filter(|span| span.live) {
                self.log_span(StreamSpan { live: false, ..span }).await?;
            }
            let Some(Err(disconnect)) = ended else { return Ok(()) };
            tracing::warn!("source {url}: {disconnect}; reconnecting");
            source.note_disconnect(&disconnect);

            if source.cursor_tracker.received() != cursor_before
                || began.elapsed() > LONGEST_BACKOFF
            {
                failures = 0;
                junk_count = 0;
            }
            failures += 1;
            junk_count += u32::from(matches!(disconnect, DisconnectReason::Junk));
            let goes_to_live_end = match disconnect {
                DisconnectReason::Store(error) => return Err(error),
                DisconnectReason::FutureCursor
                | DisconnectReason::NoReplay
                | DisconnectReason::LongBacklog => true,
                DisconnectReason::Junk => junk_count >= JUNK_TRIES,
                DisconnectReason::Lost(_) => false,
            };
            if goes_to_live_end {
                source.cursor_tracker.set_received(None);
                failures = 1;
            }

            // What is served over HTTP may work even though the socket does not.
            source.discovery.begin();
            let pause = self.ingest.http().remaining_pause(url.as_str());
            let wait = sleep(backoff(failures, LONGEST_BACKOFF).max(pause));
            if source.stopped.run_until_cancelled(wait).await.is_none() {
                return Ok(());
            }
        }
    }

    /// Begins a new span after a gap. Events may have been missed, so all that the source speaks
    /// for must be confirmed again.
    async fn begin_span(&mut self) -> store::Result<()> {
        let after_last = self.span.map(|span| span.since + Duration::from_micros(1));
        let since = self.ingest.clock.now().max(after_last.unwrap_or_default());
        match &self.source.service {
            Service::Pds(url) => self.ingest.directory.invalidate_hosted_at(url),
            _ => self.ingest.directory.invalidate_all(),
        }

        self.log_span(StreamSpan { since, through: since, live: false }).await?;
        self.source.set_live(false);
        self.ingest.wake_all();
        self.source.discovery.start_over();
        Ok(())
    }

    /// Notes that every event up to `through`, if given, has been handled. Logs a heartbeat if one
    /// is due, and says whether the span is live.
    async fn extend_span(&mut self, through: Option<Timestamp>) -> store::Result<bool> {
        let Some(span) = &mut self.span else { return Ok(false) };
        let now = self.ingest.clock.now();
        span.through = span.through.max(through.unwrap_or_default());

        let live = through.is_some() || span.live && now.since(span.through) < HEARTBEAT;
        let heartbeat_is_due = through.is_some() && now.since(self.last_heartbeat) >= HEARTBEAT;
        if live != span.live || heartbeat_is_due {
            let span = StreamSpan { live, ..*span };
            self.log_span(span).await?;
        }
        Ok(live)
    }

    async fn log_span(&mut self, span: StreamSpan) -> store::Result<()> {
        let service = &self.source.service;
        self.ingest
            .http()
            .record(|| recording::RecordedEvent::Source { source: service.clone(), span });
        let fact = Fact::Source { url: service.url().clone(), span };
        self.ingest.store.commit(StoreWrite::of(FactOrigin::Muster, fact)).await?;
        self.span = Some(span);
        self.last_heartbeat = self.ingest.clock.now();
        Ok(())
    }

    /// Saves the cursor that is safe, if it has moved and a save is due.
    async fn save_cursor(&mut self) -> store::Result<()> {
        let cursor = self.source.cursor_tracker.safe_cursor();
        let now = self.ingest.clock.now();
        let is_due =
            !self.ingest.store.is_shared() || now.since(self.saved_at) >= SHARED_CURSOR_INTERVAL;
        if cursor != self.saved_cursor && is_due {
            let mut write = StoreWrite::default();
            write.set_cursor(self.source.service.url(), cursor)?;
            self.ingest.store.submit(write).await?;
            self.saved_cursor = cursor;
            self.saved_at = now;
        }
        Ok(())
    }
}
