//! A relay, PDS, directory and handle resolver in one, which lies or fails when told to.
//!
//! Its firehose behaves as Bluesky's relay does. It accepts any cursor and never says that one is
//! outdated or in the future, replays from the cursor inclusive, and answers pings whatever else it
//! is doing. It drops the commits of accounts that it has as inactive.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, MutexGuard},
    time::SystemTime,
};

use axum::{
    Json, Router,
    body::Bytes,
    extract::{
        FromRequestParts, Query, Request, State,
        ws::{Message, WebSocket, WebSocketUpgrade},
    },
    http::StatusCode,
    response::{IntoResponse, Response},
};
use futures_util::SinkExt;
use ipld_core::ipld::Ipld;
use serde_json::{Value, json};
use tokio::sync::watch;

use super::{CREW, Event, Repo, car, client, until};

/// What the fake answers in place of the truth.
#[derive(Clone)]
pub enum Reply {
    Status(u16),
    Header(u16, &'static str, String),
    Body(Bytes),
    /// A body that starts with the first bytes, and then repeats the second for ever.
    Endless(Bytes, Bytes),
    /// An XRPC error of this name.
    Refusal(&'static str),
    /// The true answer as of the request, sent only once this reply is cleared.
    Held,
}

/// All that the fake knows, and how it is set to misbehave.
#[derive(Default)]
pub struct World {
    pub repos: BTreeMap<String, Repo>,
    /// Handles that resolve to nobody, whoever claims them.
    pub disowned: Vec<String>,
    /// Listed by collection besides `repos`.
    pub listed: Vec<String>,
    /// Where DIDs that are not in `repos` are looked up.
    pub plc: Option<String>,
    /// A frame's `seq` is its place here, from 1.
    pub frames: Vec<Bytes>,
    /// How many of `frames` have left the replay window.
    pub forgotten: usize,
    /// What it says of accounts as a relay, in place of their `repos`. `None` is active.
    pub statuses: BTreeMap<String, Option<&'static str>>,
    /// Sockets send no frames while this is set, as when a relay seeks a cursor.
    pub is_seeking: bool,
    /// Sockets answer no pings while this is set, as with millipds.
    pub ignores_pings: bool,
    pub requests: Vec<String>,
    replies: Vec<(String, Reply)>,
    /// Sent once, outside the numbered stream.
    interjection: Option<Message>,
    hang_ups: u32,
    freezes: u32,
    starvations: u32,
}

/// The state that a test shares with the fake's tasks.
#[derive(Default)]
struct Shared {
    world: Mutex<World>,
    changed: watch::Sender<()>,
}

/// A running fake server.
pub struct Fake {
    pub url: String,
    pub port: u16,
    shared: Arc<Shared>,
}

impl Fake {
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let shared = Arc::<Shared>::default();
        let router = Router::new().fallback(answer).with_state(shared.clone());
        let listener =
            axum::serve::ListenerExt::tap_io(listener, |socket| socket.set_nodelay(true).unwrap());
        tokio::spawn(axum::serve(listener, router).into_future());
        Self { url: format!("http://localhost:{port}"), port, shared }
    }

    /// Flags that resolve here, and follow this server as `--relay` or `--pds`.
    pub fn flags(&self, source: &str) -> Vec<String> {
        [source, "--plc", "--handle-resolver"].map(|flag| format!("{flag}={}", self.url)).into()
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        let world = self.shared.world.lock().unwrap();
        self.shared.changed.send_replace(());
        world
    }

    /// An account whose DID is made from its handle.
    pub fn account(&self, handle: &str) -> String {
        let did =
            format!("did:plc:{:a<24}", handle.replace(|c: char| !c.is_ascii_alphanumeric(), ""));
        self.world().repos.insert(did.clone(), Repo::new(&did, Some(handle), &self.url));
        did
    }

    /// An account that declares the hold `team`, with these crew records.
    pub fn owner(&self, handle: &str, crew: &[&str]) -> (String, String) {
        let did = self.account(handle);
        let crew =
            crew.iter().enumerate().map(|(i, who)| (format!("{CREW}/{i}"), Some(super::rule(who))));
        self.repo(&did, |repo| {
            repo.commit(crew.chain([("io.atcr.hold/team".into(), Some(json!({})))]))
        });
        let hold = super::team(&did);
        (did, hold)
    }

    pub fn repo<T>(&self, did: &str, change: impl FnOnce(&mut Repo) -> T) -> T {
        change(self.world().repos.get_mut(did).unwrap())
    }

    pub fn put(&self, did: &str, collection: &str, key: &str, value: Value) {
        self.emit(self.repo(did, |repo| repo.put(&format!("{collection}/{key}"), value)));
    }

    pub fn emit(&self, event: Event) {
        self.emit_at(event, SystemTime::now());
    }

    pub fn emit_at(&self, event: Event, time: SystemTime) {
        let mut world = self.world();
        if let Some(Ipld::String(did)) = event.body.get("repo")
            && world.statuses.get(did).is_some_and(Option::is_some)
        {
            return;
        }
        let seq = world.frames.len() + 1;
        let time = humantime::format_rfc3339_micros(time).to_string();
        world.frames.push(event.with("seq", seq).with("time", time).encode().into());
    }

    /// As a relay, changes an account's status and announces it. `None` is active.
    pub fn set_status(&self, did: &str, status: Option<&'static str>) {
        self.world().statuses.insert(did.into(), status);
        self.emit(Event::account(did, status));
    }

    /// Every frame so far leaves the replay window.
    pub fn forget_frames(&self) {
        let mut world = self.world();
        world.forgotten = world.frames.len();
    }

    pub fn interject(&self, bytes: Vec<u8>) {
        self.world().interjection = Some(Message::Binary(bytes.into()));
    }

    /// A service token that lasts a minute.
    pub fn token(&self, did: &str, audience: &str, method: &str) -> String {
        let base64 = |bytes: &[u8]| data_encoding::BASE64URL_NOPAD.encode(bytes);
        let expiry = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 60;
        let claims = json!({"iss": did, "aud": audience, "lxm": method, "iat": expiry - 60, "exp": expiry, "jti": fastrand::u64(..).to_string()});
        let signed =
            format!("{}.{}", base64(br#"{"alg":"ES256K"}"#), base64(claims.to_string().as_bytes()));
        format!("{signed}.{}", base64(&self.repo(did, |repo| repo.key.sign(signed.as_bytes()))))
    }

    pub fn hang_up(&self) {
        self.world().hang_ups += 1;
    }

    /// Open sockets stay open, but answer nothing more.
    pub fn freeze(&self) {
        self.world().freezes += 1;
    }

    /// Open sockets go on answering pings, but get no more frames.
    pub fn starve(&self) {
        self.world().starvations += 1;
    }

    /// Gives `reply` to requests whose decoded URL contains `part`.
    pub fn reply(&self, part: &str, reply: Reply) {
        self.world().replies.insert(0, (part.into(), reply));
    }

    pub fn clear(&self, part: &str) {
        self.world().replies.retain(|(other, _)| other != part);
    }

    /// The requests whose URLs contain `part`. PLC logs are fetched in the background at any time,
    /// so they count only if `part` names them.
    pub fn requests(&self, part: &str) -> usize {
        let counts = |url: &&String| {
            url.contains(part) && (part.contains("/log/audit") || !url.ends_with("/log/audit"))
        };
        self.shared.world.lock().unwrap().requests.iter().filter(counts).count()
    }

    pub async fn asked(&self, part: &str, least: usize) {
        until(async || {
            (self.requests(part) >= least).then_some(()).ok_or(format!("under {least} of {part}"))
        })
        .await;
    }
}

fn refuse(name: &str) -> Response {
    (StatusCode::BAD_REQUEST, Json(json!({"error": name}))).into_response()
}

async fn answer(
    State(shared): State<Arc<Shared>>,
    Query(params): Query<HashMap<String, String>>,
    request: Request,
) -> Response {
    let (mut request, _) = request.into_parts();
    let path = request.uri.path().replace("%3A", ":");
    let url = request.uri.to_string().replace("%3A", ":");
    let reply = || {
        shared
            .world
            .lock()
            .unwrap()
            .replies
            .iter()
            .find(|(part, _)| url.contains(part))
            .map(|(_, r)| r.clone())
    };
    shared.world.lock().unwrap().requests.push(url.clone());
    match reply() {
        Some(Reply::Status(code)) => return StatusCode::from_u16(code).unwrap().into_response(),
        Some(Reply::Header(code, name, value)) => {
            return (StatusCode::from_u16(code).unwrap(), [(name, value)]).into_response();
        }
        Some(Reply::Body(bytes)) => return bytes.into_response(),
        Some(Reply::Endless(first, rest)) => {
            let chunks =
                std::iter::once(first).chain(std::iter::repeat(rest)).map(std::io::Result::Ok);
            return axum::body::Body::from_stream(futures_util::stream::iter(chunks))
                .into_response();
        }
        Some(Reply::Refusal(name)) => return refuse(name),
        Some(Reply::Held) | None => {}
    }
    let response = if path.ends_with("subscribeRepos") {
        let cursor = params.get("cursor").map(|cursor| cursor.parse().unwrap());
        let upgrade = WebSocketUpgrade::from_request_parts(&mut request, &()).await.unwrap();
        let shared = shared.clone();
        let end = shared.world.lock().unwrap().frames.len();
        Some(upgrade.on_upgrade(move |socket| async move {
            drop(stream(socket, shared, cursor, end).await)
        }))
    } else {
        truth(&shared.world.lock().unwrap(), &path, &params)
    };
    let mut changed = shared.changed.subscribe();
    while matches!(reply(), Some(Reply::Held)) {
        changed.changed().await.unwrap();
    }

    let plc = shared.world.lock().unwrap().plc.clone();
    match (response, plc) {
        (Some(response), _) => response,
        (None, Some(plc)) if path.starts_with("/did:") => {
            let upstream = client().get(plc + &path).send().await.unwrap();
            (upstream.status(), upstream.bytes().await.unwrap()).into_response()
        }
        (None, _) => StatusCode::NOT_FOUND.into_response(),
    }
}

fn truth(world: &World, path: &str, params: &HashMap<String, String>) -> Option<Response> {
    let json = |value: Value| Some(Json(value).into_response());
    // A page has two repos, so that even a short listing needs several pages.
    let page = |dids: Vec<&String>| {
        let size = if dids.len() > 50 { 1000 } else { 2 };
        let from: usize = params.get("cursor").map_or(0, |cursor| cursor.parse().unwrap());
        let repos: Vec<_> =
            dids.iter().skip(from).take(size).map(|did| json!({"did": did})).collect();
        json(
            json!({"cursor": (!repos.is_empty()).then(|| (from + size).to_string()), "repos": repos}),
        )
    };
    let Some(method) = path.strip_prefix("/xrpc/com.atproto.") else {
        if let Some(did) = path[1..].strip_suffix("/log/audit") {
            return json(world.repos.get(did)?.audit_log());
        }
        let wanted =
            |repo: &&Repo| repo.did.starts_with("did:web:") && path == "/.well-known/did.json";
        return json(
            world.repos.get(&path[1..]).or_else(|| world.repos.values().find(wanted))?.document(),
        );
    };
    match method {
        "identity.resolveHandle" => {
            let handle = params.get("handle").filter(|handle| !world.disowned.contains(handle));
            let repo = world
                .repos
                .values()
                .find(|repo| handle.is_some() && repo.handle.as_ref() == handle);
            return repo
                .map_or(Some(refuse("HandleNotFound")), |repo| json(json!({"did": repo.did})));
        }
        "sync.listRepos" => return page(world.repos.keys().collect()),
        "sync.listReposByCollection" => {
            let having = world
                .repos
                .values()
                .filter(|repo| repo.inactive.is_none() && repo.has(&params["collection"]));
            return page(having.map(|repo| &repo.did).chain(&world.listed).collect());
        }
        "sync.getRepoStatus" => {
            if let Some((did, status)) = world.statuses.get_key_value(&params["did"]) {
                return json(json!({"did": did, "active": status.is_none(), "status": status}));
            }
        }
        _ => {}
    }
    let Some(repo) = world.repos.get(params.get("did").or(params.get("repo"))?) else {
        return Some(refuse("RepoNotFound"));
    };
    match (method, repo.inactive) {
        ("sync.getRepoStatus", status) => {
            let rev = status.is_none().then(|| repo.rev());
            json(json!({"did": repo.did, "active": status.is_none(), "status": status, "rev": rev}))
        }
        (_, Some(_)) => Some(refuse("RepoDeactivated")),
        ("sync.getLatestCommit", _) => {
            json(json!({"cid": repo.latest_commit().to_string(), "rev": repo.rev()}))
        }
        ("sync.getRepo", _) => {
            let (root, blocks) = repo.export();
            Some(car(root, &blocks).into_response())
        }
        ("repo.describeRepo", _) => json(
            json!({"collections": Vec::from_iter(["io.atcr.hold", CREW].into_iter().filter(|name| repo.has(name)))}),
        ),
        _ => None,
    }
}

async fn stream(
    mut socket: WebSocket,
    shared: Arc<Shared>,
    cursor: Option<usize>,
    end: usize,
) -> Result<(), axum::Error> {
    let mut changed = shared.changed.subscribe();
    let (hang_ups, freezes, starvations) = {
        let world = shared.world.lock().unwrap();
        (world.hang_ups, world.freezes, world.starvations)
    };

    // The place of the next frame to send. A cursor in the future gets none until it is reached.
    let mut next = cursor.map_or(end, |cursor| cursor.saturating_sub(1));
    loop {
        let (messages, is_frozen, ignores_pings) = {
            let mut world = shared.world.lock().unwrap();
            if world.hang_ups != hang_ups {
                return Ok(());
            }
            let mut messages = Vec::new();
            if !world.is_seeking && world.starvations == starvations {
                next = next.max(world.forgotten);
                let frames = world.frames.iter().skip(next).take(256);
                messages.extend(frames.cloned().map(Message::Binary));
                next += messages.len();
                messages.extend(world.interjection.take());
            }
            (messages, world.freezes != freezes, world.ignores_pings)
        };
        if is_frozen {
            return std::future::pending().await;
        }

        if messages.is_empty() {
            // Reading the socket is what answers its pings.
            tokio::select! {
                _ = changed.changed() => {}
                message = socket.recv(), if !ignores_pings => {
                    if message.transpose()?.is_none() {
                        return Ok(());
                    }
                }
            }
        }
        for message in messages {
            socket.feed(message).await?;
        }
        socket.flush().await?;
    }
}
