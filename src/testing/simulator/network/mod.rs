//! A relay, two PDSes, a directory and a handle resolver, in memory, with their faults.
//!
//! Start reading at [`SimulatedNetwork`]. `firehose` has the servers' streams.

mod firehose;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use fastrand::Rng;
use futures_util::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
use tokio::{io::DuplexStream, sync::watch, time::sleep};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::protocol::{Role, WebSocketConfig},
};
use url::Url;

use self::firehose::{DeliveredNews, SimulatedStream, SimulatedSubscription, TrueEvent};
use super::{
    hosts::{HOSTS, PDSES, RELAY},
    servers::{self, ServerQuirks, SimulatedResponse},
    world::{ACCOUNTS, OWNERS, SimulatedWorld},
};
use crate::{
    net::{ByteStream, Transport},
    proto::{Clock, Timestamp},
};

/// How long muster leaves a host alone after a 429 that names no time.
const PAUSE: Duration = Duration::from_secs(5);

/// What can happen to one event.
#[derive(Clone, Copy, Debug, PartialEq)]
enum EventFault {
    Dropped,
    /// It is sent only after some later event.
    Overtaken,
    /// It is sent now, and again after some later event.
    Repeated,
}

/// An unlucky event meets one of these, each as likely as the others.
const EVENT_FAULTS: [Option<EventFault>; 4] =
    [Some(EventFault::Dropped), Some(EventFault::Overtaken), Some(EventFault::Repeated), None];

/// What can happen to one request.
#[derive(Clone, Copy, PartialEq)]
enum RequestFault {
    Hangs,
    Slow,
    CutShort,
    ServerError,
    TooManyRequests,
    /// As the service in front of Bluesky's relay does when its upstream fails.
    BadRequest,
    /// A PDS that has lost the repo for a moment.
    RepoNotFound,
}

const REQUEST_FAULTS: [RequestFault; 7] = [
    RequestFault::Hangs,
    RequestFault::Slow,
    RequestFault::CutShort,
    RequestFault::ServerError,
    RequestFault::TooManyRequests,
    RequestFault::BadRequest,
    RequestFault::RepoNotFound,
];

/// Everything in the simulated network: the world, the streams, and the faults so far.
pub struct NetworkState {
    pub world: SimulatedWorld,
    pub streams: BTreeMap<&'static str, SimulatedStream>,
    /// For each account, the events about it that were sent.
    pub delivered: [Vec<DeliveredNews>; ACCOUNTS],
    /// For each account, the end of the last fault in a request that bore on it.
    pub troubled_until: [Timestamp; ACCOUNTS],
    pub clock: Clock,
    quirks: ServerQuirks,
    /// Chooses what happens in the world and in the streams.
    story: Rng,
    /// Chooses what happens to requests. It is apart from `story`, so that the story does not
    /// depend on how many requests were made.
    luck: Rng,
    /// One event in this many meets a fault, until the calm.
    event_odds: Option<u8>,
    /// One request in this many meets a fault, until the calm.
    request_odds: Option<u8>,
    down_until: HashMap<&'static str, Timestamp>,
}

/// The simulated network, which the node's HTTP client uses as its transport.
#[derive(Clone)]
pub struct SimulatedNetwork {
    state: Arc<Mutex<NetworkState>>,
    /// Wakes the open firehoses when a stream has changed.
    changed: watch::Sender<()>,
}

impl NetworkState {
    fn is_down(&self, host: &str) -> bool {
        self.down_until.get(host).is_some_and(|end| *end > self.clock.now())
    }

    /// Makes one thing happen in the world. Its events may be dropped, delayed or repeated.
    fn step(&mut self) {
        let Self { world, streams, story, event_odds, clock, .. } = self;
        let now = clock.now();
        for (host, event) in world.step(now, story) {
            let is_unlucky = event_odds.is_some_and(|odds| story.u8(..odds) == 0);
            let fault = is_unlucky.then(|| EVENT_FAULTS[usize::from(story.u8(..4))]).flatten();
            tracing::info!(
                "{now} {host} {} {:?} status {:?} fault {fault:?}",
                event.kind,
                event.body.get("did").or(event.body.get("repo")),
                event.body.get("status")
            );

            let stream = streams.get_mut(host).unwrap();
            let event = TrueEvent { event, happened_at: now };
            match fault {
                Some(EventFault::Dropped) => {}
                Some(EventFault::Overtaken) => stream.overtaken.push(event),
                _ => {
                    if fault == Some(EventFault::Repeated) {
                        stream.overtaken.push(event.clone());
                    }
                    stream.push(event, now);
                    if story.bool()
                        && let Some(late) = stream.overtaken.pop()
                    {
                        stream.push(late, now);
                    }
                }
            }
        }
    }

    /// Gives one stream or one server a random fault.
    fn break_something(&mut self) {
        let host = HOSTS[self.story.usize(..3)];
        let now = self.clock.now();
        let roll = self.story.u8(..14);
        tracing::info!("{now} {host} breaks by {roll}");
        if matches!(roll, 4 | 5) {
            // These events leave the window before any client has had them.
            for _ in 0..3 {
                self.step();
            }
        }

        let stream = self.streams.get_mut(host).unwrap();
        match roll {
            0 => stream.hang_ups += 1,
            1 => stream.stalls += 1,
            2 => stream.starvations += 1,
            3 => stream.lose_all_data(),
            4 | 5 => {
                stream.empty_window();
                stream.push_bystander(false, now);
            }
            6 => stream.empty_window(),
            7 => stream.push_bystander(true, now),
            8 if self.request_odds.is_some() => {
                let end = now + Duration::from_secs(self.story.u64(..200));
                self.down_until.insert(HOSTS[self.story.usize(..5)], end);
                self.note_trouble(None, end);
            }
            _ => stream.push_forged(self.world.forge(host, &mut self.story), now),
        }
    }

    /// Notes a fault that bears on `account`, or on every account if that is `None`.
    fn note_trouble(&mut self, account: Option<usize>, until: Timestamp) {
        for (number, troubled_until) in self.troubled_until.iter_mut().enumerate() {
            if account.is_none_or(|account| account == number) {
                *troubled_until = until.max(*troubled_until);
            }
        }
    }

    /// The account that a request is about, by its DID or its handle.
    fn subject_of(&self, url: &Url) -> Option<usize> {
        (0..ACCOUNTS).find(|n| url.as_str().contains(&format!("u{n}")))
    }

    /// The response as of now, and how long it takes to arrive.
    fn respond(&mut self, url: &Url) -> (SimulatedResponse, Duration) {
        let host = url.origin().ascii_serialization();
        let is_unlucky = self.request_odds.is_some_and(|odds| self.luck.u8(..odds) == 0);
        let fault = if is_unlucky { self.luck.choice(REQUEST_FAULTS) } else { None };
        let longest = match fault {
            Some(RequestFault::Hangs) => 30_000,
            Some(RequestFault::Slow) => 3_000,
            _ => 60,
        };
        let delay = Duration::from_millis(self.luck.u64(..longest));

        let mut response = servers::answer(&self.world, &self.quirks, &host, url);
        match fault {
            _ if self.is_down(&host) => response = SimulatedResponse::empty(503),
            Some(RequestFault::CutShort) => {
                response.body.truncate(self.luck.usize(..=response.body.len()));
            }
            Some(RequestFault::ServerError) => response = SimulatedResponse::empty(500),
            Some(RequestFault::TooManyRequests) => response = SimulatedResponse::empty(429),
            Some(RequestFault::BadRequest) if host == RELAY => {
                response = SimulatedResponse::empty(400)
            }
            Some(RequestFault::RepoNotFound) if url.path().ends_with("getLatestCommit") => {
                response = SimulatedResponse::refusal("RepoNotFound");
            }
            _ => {}
        }

        let arrives_at = self.clock.now() + delay;
        if fault == Some(RequestFault::TooManyRequests) {
            self.note_trouble(None, arrives_at + PAUSE);
        } else if fault.is_some()
            && let Some(account) = self.subject_of(url)
        {
            self.note_trouble(Some(account), arrives_at);
        }
        (response, delay)
    }
}

impl SimulatedNetwork {
    pub fn new(world: SimulatedWorld, mut story: Rng) -> Self {
        let mut streams =
            BTreeMap::from_iter(HOSTS[..3].iter().map(|host| (*host, SimulatedStream::default())));
        streams.get_mut(PDSES[1]).unwrap().ignores_pings = story.u8(..3) == 0;
        let quirks = ServerQuirks {
            atcr_hold: story.bool().then_some(PDSES[0]),
            hides_revision: story.bool(),
            unlisted: story.bool().then(|| story.usize(..OWNERS)),
        };
        let state = NetworkState {
            world,
            streams,
            delivered: Default::default(),
            troubled_until: Default::default(),
            clock: Clock::System,
            quirks,
            event_odds: story.choice([4, 10, 10, 40]),
            // Some runs have only the streams' faults, so that nothing excuses a late answer.
            request_odds: story.choice([Some(4), Some(10), Some(40), Some(200), None]).unwrap(),
            luck: story.fork(),
            story,
            down_until: HashMap::new(),
        };
        Self { state: Arc::new(Mutex::new(state)), changed: watch::Sender::new(()) }
    }

    pub fn state(&self) -> MutexGuard<'_, NetworkState> {
        self.state.lock()
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn set_clock(&self, clock: Clock) {
        self.state().clock = clock;
    }

    /// One thing happens in the world, and the streams tell of it, or fail to.
    pub fn step(&self) {
        self.state().step();
        self.changed.send_replace(());
    }

    pub fn break_something(&self) {
        self.state().break_something();
        self.changed.send_replace(());
    }

    /// Ends all faults of events and requests.
    pub fn calm(&self) {
        let mut state = self.state();
        tracing::info!("{} calm", state.clock.now());
        state.event_odds = None;
        state.request_odds = None;
        state.down_until.clear();
    }

    async fn answer(&self, url: &Url) -> reqwest::Response {
        // The answer is as of the request, so it may be out of date when it comes.
        let (SimulatedResponse { status, body }, delay) = self.state().respond(url);
        sleep(delay).await;
        axum::http::Response::builder().status(status).body(body).unwrap().into()
    }

    /// The client's end of a firehose, or `None` while its host is down.
    fn open_firehose(&self, url: &Url) -> Option<DuplexStream> {
        let mut state = self.state();
        let host = HOSTS.into_iter().find(|host| url.as_str().starts_with(host))?;
        if state.is_down(host) {
            return None;
        }

        let cursor = url.query_pairs().next().map(|(_, cursor)| cursor.parse().unwrap());
        let must_seek = host == RELAY && cursor.is_some() && state.luck.u8(..3) == 0;
        let seek = Duration::from_millis(if must_seek { state.luck.u64(..8_000) } else { 0 });
        let subscription = SimulatedSubscription::new(&state, host, cursor, seek);
        let (theirs, ours) = tokio::io::duplex(1 << 20);
        let network = self.clone();
        tokio::spawn(async move {
            let config = WebSocketConfig::default().read_buffer_size(1 << 10);
            let socket = WebSocketStream::from_raw_socket(ours, Role::Server, Some(config)).await;
            subscription.serve(network, socket).await
        });
        Some(theirs)
    }
}

impl Transport for SimulatedNetwork {
    fn get<'a>(&'a self, url: &'a Url) -> BoxFuture<'a, reqwest::Response> {
        Box::pin(self.answer(url))
    }

    fn connect(&self, url: &Url) -> Option<Box<dyn ByteStream>> {
        Some(Box::new(self.open_firehose(url)?))
    }
}
