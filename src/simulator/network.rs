//! A relay, two PDSes, a directory and a handle resolver, in memory, with their faults.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use fastrand::Rng;
use futures_util::{SinkExt, StreamExt};
use ipld_core::{ipld, ipld::Ipld};
use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};
use tokio::{io::DuplexStream, sync::watch, time::sleep};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{Message, protocol::Role},
};
use url::Url;

use super::{
    repo::{Event, car, cbor, cid_of},
    world::{Account, World},
};
use crate::proto::{Clock, Timestamp};

pub const RELAY: &str = "https://relay.test";
pub const PDSES: [&str; 2] = ["https://one.test", "https://two.test"];
const HOSTS: [&str; 5] = [RELAY, PDSES[0], PDSES[1], "https://plc.test", "https://handles.test"];
/// A reset takes a stream's numbers down by this, so that an old cursor lies in the future.
const EPOCH: u64 = 10_000;

thread_local!(static ATTACHED: RefCell<Option<Network>> = const { RefCell::new(None) });

/// The network that this thread's requests go to, in a simulation.
pub fn attached() -> Option<Network> {
    ATTACHED.with_borrow(Clone::clone)
}

struct Frame {
    bytes: Vec<u8>,
    /// For a true commit: its repo and revision.
    commit: Option<(String, String)>,
    sent: bool,
}

#[derive(Default)]
pub struct Stream {
    /// The `seq` before the first of `frames`.
    base: u64,
    frames: Vec<Frame>,
    /// How many of `frames` can no longer be replayed.
    forgotten: usize,
    overtaken: Vec<Event>,
    /// Each rise ends or stalls the open connections.
    hang_ups: u32,
    stalls: u32,
}

impl Stream {
    fn push(&mut self, event: Event, is_true: bool, now: Timestamp) {
        let text = |field| {
            if let Some(Ipld::String(text)) = event.body.get(field) {
                Some(text.clone())
            } else {
                None
            }
        };
        let commit = text("repo").zip(text("rev")).filter(|_| is_true);
        let event = event
            .with("seq", self.base + self.frames.len() as u64 + 1)
            .with("time", now.to_string());
        self.frames.push(Frame { bytes: event.encode(), commit, sent: false });
    }

    pub fn commits_sent_through(&self, cursor: u64) -> impl Iterator<Item = (&str, &str)> {
        let count = cursor.checked_sub(self.base).filter(|count| *count < EPOCH).unwrap_or(0);
        let sent = self.frames.iter().take(count as usize).filter(|frame| frame.sent);
        sent.filter_map(|frame| frame.commit.as_ref())
            .map(|(repo, rev)| (repo.as_str(), rev.as_str()))
    }
}

pub struct State {
    pub world: World,
    pub streams: BTreeMap<&'static str, Stream>,
    /// Two generators, so that the story does not depend on how many requests were made.
    story: Rng,
    luck: Rng,
    /// One request or event in this many meets a fault, until the calm.
    odds: Option<u8>,
    down_until: HashMap<&'static str, Timestamp>,
    clock: Clock,
}

#[derive(Clone)]
pub struct Network {
    state: Arc<Mutex<State>>,
    changed: watch::Sender<()>,
}

type Answer = (u16, Vec<u8>);

fn ok(body: &Value) -> Answer {
    (200, body.to_string().into())
}

fn refuse(error: &str) -> Answer {
    (400, json!({ "error": error }).to_string().into())
}

impl State {
    fn answer(&self, host: &str, url: &Url) -> Answer {
        let (params, accounts): (HashMap<_, _>, _) =
            (url.query_pairs().collect(), &self.world.accounts);
        let is_here = |account: &&Account| host == RELAY || account.was_at(host);
        let status = |account: &Account| match host {
            RELAY if account.taken_down_by_relay => Some("takendown"),
            _ if host != RELAY && account.repo.pds != host => Some("deactivated"),
            _ => account.repo.inactive,
        };
        let method = url.path().rsplit('.').next().unwrap();
        let account = |did: &str| accounts.iter().find(|account| account.repo.did == did);
        match method {
            _ if host == "https://plc.test" => {
                return account(&url.path()[1..])
                    .map_or((404, Vec::new()), |it| ok(&it.repo.document()));
            }
            "resolveHandle" => {
                let owner = accounts.iter().find(|it| {
                    it.identity().verified && it.repo.handle.as_deref() == Some(&params["handle"])
                });
                return owner
                    .map_or(refuse("HandleNotFound"), |it| ok(&json!({ "did": it.repo.did })));
            }
            "listRepos" | "listReposByCollection" => {
                let listed = accounts
                    .iter()
                    .filter(is_here)
                    .filter(|it| params.get("collection").is_none_or(|name| it.repo.has(name)));
                return ok(
                    &json!({ "repos": Vec::from_iter(listed.map(|it| json!({ "did": it.repo.did, "active": status(it).is_none() }))) }),
                );
            }
            _ => {}
        }
        let Some(account) =
            params.get("did").or(params.get("repo")).and_then(|did| account(did)).filter(is_here)
        else {
            return refuse("RepoNotFound");
        };
        match (method, status(account), &account.repo) {
            ("getRepoStatus", status, repo) => {
                ok(&json!({ "did": repo.did, "active": status.is_none(), "status": status }))
            }
            (_, Some(_), _) => refuse("RepoDeactivated"),
            ("getLatestCommit", _, repo) => {
                ok(&json!({ "cid": cid_of(b"").to_string(), "rev": repo.rev() }))
            }
            ("describeRepo", _, repo) => ok(
                &json!({ "collections": Vec::from_iter(repo.has("io.atcr.hold").then_some("io.atcr.hold")) }),
            ),
            (_, _, repo) => {
                let (root, blocks) = repo.export();
                (200, car(root, &blocks))
            }
        }
    }

    fn is_down(&self, host: &str) -> bool {
        self.down_until.get(host).is_some_and(|end| *end > self.clock.now())
    }
}

impl Network {
    pub fn new(world: World, mut story: Rng) -> Self {
        let streams = HOSTS[..3]
            .iter()
            .map(|host| (*host, Stream { base: 100 * EPOCH, ..Stream::default() }))
            .collect();
        let (odds, luck) = (Some([4, 10, 10, 40][story.usize(..4)]), story.fork());
        let state = State {
            world,
            streams,
            story,
            luck,
            odds,
            down_until: HashMap::new(),
            clock: Clock::System,
        };
        Self { state: Arc::new(Mutex::new(state)), changed: watch::Sender::new(()) }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn attach(&self, clock: Clock) {
        self.state().clock = clock;
        ATTACHED.set(Some(self.clone()));
    }

    /// One thing happens in the world, and the streams tell of it, or fail to.
    pub fn step(&self) {
        let State { world, streams, story, odds, clock, .. } = &mut *self.state();
        for (host, event) in world.step(story) {
            let (stream, now) = (streams.get_mut(host).unwrap(), clock.now());
            let fault = odds.filter(|odds| story.u8(..*odds) == 0).map(|_| story.u8(..4));
            tracing::info!(
                "{now} {host} {} {:?} active {:?} fault {fault:?}",
                event.kind,
                event.body.get("did").or(event.body.get("repo")),
                event.body.get("active")
            );
            match fault {
                Some(0) => {}
                Some(1) => stream.overtaken.push(event),
                _ => {
                    stream.overtaken.extend((fault == Some(2)).then(|| event.clone()));
                    stream.push(event, true, now);
                    if story.bool() {
                        stream
                            .overtaken
                            .pop()
                            .into_iter()
                            .for_each(|late| stream.push(late, true, now));
                    }
                }
            }
        }
        self.changed.send_replace(());
    }

    pub fn break_something(&self) {
        let State { world, streams, story, down_until, clock, .. } = &mut *self.state();
        let (host, now, roll) = (HOSTS[story.usize(..3)], clock.now(), story.u8(..10));
        let stream = streams.get_mut(host).unwrap();
        tracing::info!("{now} {host} breaks by {roll}");
        match roll {
            0 => stream.hang_ups += 1,
            1 => stream.stalls += 1,
            2 => {
                *stream = Stream {
                    base: stream.base - EPOCH,
                    hang_ups: stream.hang_ups + 1,
                    ..Stream::default()
                }
            }
            3 => (stream.forgotten, stream.hang_ups) = (stream.frames.len(), stream.hang_ups + 1),
            4 | 5 => drop(
                down_until
                    .insert(HOSTS[story.usize(..5)], now + Duration::from_secs(story.u64(..200))),
            ),
            _ => stream.push(world.forge(host, story), false, now),
        }
        self.changed.send_replace(());
    }

    pub fn calm(&self) {
        let mut state = self.state();
        tracing::info!("{} calm", state.clock.now());
        state.odds = None;
        state.down_until.clear();
    }

    pub async fn send(&self, url: &Url) -> reqwest::Response {
        let host = url.origin().ascii_serialization();
        let (fault, delay, (status, mut body)) = {
            let state = &mut *self.state();
            let fault =
                state.odds.filter(|odds| state.luck.u8(..*odds) == 0).map(|_| state.luck.u8(..5));
            let delay = state.luck.u64(
                ..if fault == Some(0) {
                    30_000
                } else if fault == Some(1) {
                    3_000
                } else {
                    60
                },
            );
            (
                fault,
                delay,
                if state.is_down(&host) { (503, Vec::new()) } else { state.answer(&host, url) },
            )
        };
        // The answer is as of the request, so it may be out of date when it comes.
        sleep(Duration::from_millis(delay)).await;
        if fault == Some(2) && status == 200 {
            body.truncate(self.state().luck.usize(..=body.len()));
        }
        let status = if fault == Some(3) {
            500
        } else if fault == Some(4) {
            429
        } else {
            status
        };
        axum::http::Response::builder().status(status).body(body).unwrap().into()
    }

    /// The client's end of a firehose, or `None` while its host is down.
    pub fn connect(&self, url: &Url) -> Option<DuplexStream> {
        let host = *HOSTS
            .iter()
            .find(|host| url.as_str().starts_with(**host) && !self.state().is_down(host))?;
        let cursor = url.query_pairs().next().map(|(_, cursor)| cursor.parse().unwrap());
        let (theirs, ours) = tokio::io::duplex(1 << 20);
        let (this, start) = (self.clone(), self.state().streams[host].frames.len());
        tokio::spawn(async move {
            this.serve(
                host,
                cursor,
                start,
                WebSocketStream::from_raw_socket(ours, Role::Server, None).await,
            )
            .await
        });
        Some(theirs)
    }

    async fn serve(
        &self,
        host: &str,
        cursor: Option<u64>,
        end: usize,
        mut socket: WebSocketStream<DuplexStream>,
    ) -> Option<()> {
        let (mut changed, binary) = (self.changed.subscribe(), |parts: [Ipld; 2]| {
            Message::Binary(parts.map(|part| cbor(&part)).concat().into())
        });
        let (base, forgotten, at_start) = {
            let stream = &self.state().streams[host];
            (stream.base, stream.forgotten, (stream.hang_ups, stream.stalls))
        };
        let mut next = cursor.map_or(end, |cursor| cursor.saturating_sub(base) as usize);
        if next > end {
            return socket
                .send(binary([ipld!({"op": -1}), ipld!({"error": "FutureCursor"})]))
                .await
                .ok();
        }
        if next < forgotten {
            socket
                .send(binary([ipld!({"op": 1, "t": "#info"}), ipld!({"name": "OutdatedCursor"})]))
                .await
                .ok()?;
            next = forgotten;
        }
        loop {
            let (stalled, frame) = {
                let mut state = self.state();
                let stream =
                    state.streams.get_mut(host).filter(|stream| stream.hang_ups == at_start.0)?;
                let frame = stream.frames.get_mut(next).filter(|_| stream.stalls == at_start.1);
                let frame = frame.map(|frame| {
                    frame.sent = true;
                    frame.bytes.clone()
                });
                (stream.stalls != at_start.1, frame)
            };
            match frame {
                _ if stalled => return std::future::pending().await,
                Some(bytes) => {
                    (next, ()) = (next + 1, socket.send(Message::Binary(bytes.into())).await.ok()?)
                }
                None => tokio::select! {
                    _ = changed.changed() => {}
                    message = socket.next() => drop(message?.ok()?),
                },
            }
        }
    }
}
