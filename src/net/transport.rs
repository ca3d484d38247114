//! Requests on the real network: the guard, redirects, and each host's rate limit.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use reqwest::{
    Client, Method, Request, Response, StatusCode,
    header::{self, HeaderMap, HeaderValue},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::{Instant, sleep_until, timeout},
};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        handshake::{client::generate_key, derive_accept_key},
        protocol::{Role, WebSocketConfig},
    },
};
use url::{Origin, Url};

use super::{HttpError, dns::DnsResolver, guard};
use crate::{
    acl::fact::Service,
    proto::{ServiceUrl, frame::MAX_FRAME_BYTES},
    setup::NodeSetup,
};

const MAX_REDIRECTS: usize = 3;
/// How long a GET or a HEAD waits for the response's headers.
const READ_TIMEOUT: Duration = Duration::from_secs(20);
/// How long any other request waits. Sending a part, or hashing a blob, takes its time.
const WRITE_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// A shorter pause is waited out; a longer pause fails the request at once.
const SHORT_PAUSE: Duration = Duration::from_secs(2);
const DEFAULT_PAUSE: Duration = Duration::from_secs(5);
const MAX_PAUSE: Duration = Duration::from_secs(60 * 60);

/// A connection that a WebSocket can run over.
pub trait ByteStream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> ByteStream for T {}

/// An open WebSocket.
pub type ClientWebSocket = WebSocketStream<Box<dyn ByteStream>>;

/// What carries requests in place of the real network, as in a simulation.
pub trait Transport: Send + Sync {
    fn get<'a>(&'a self, url: &'a Url) -> BoxFuture<'a, Response>;

    /// A connection whose WebSocket handshake is done, or `None` if the host is down.
    fn connect(&self, url: &Url) -> Option<Box<dyn ByteStream>>;
}

async fn open_socket(stream: Box<dyn ByteStream>, config: WebSocketConfig) -> ClientWebSocket {
    let limit = Some(MAX_FRAME_BYTES);
    let config = config.max_message_size(limit).max_frame_size(limit);
    ClientWebSocket::from_raw_socket(stream, Role::Client, Some(config)).await
}

/// Which hosts the client may reach, and how the client reaches them.
#[derive(Clone, Default)]
pub struct TransportOptions {
    /// The operator's own URLs, which the guard lets through.
    pub trusted: Vec<ServiceUrl>,
    /// Turns the address guard off.
    pub allow_private: bool,
    /// Trust no certificate, and so need none on the machine.
    pub plain_only: bool,
    pub dns_server: Option<SocketAddr>,
    /// `None` is the real network.
    pub transport: Option<Arc<dyn Transport>>,
}

impl TransportOptions {
    /// Options that trust the services which the operator has named in `setup`.
    pub fn of(setup: &NodeSetup, dns_server: Option<SocketAddr>) -> Self {
        let mut trusted = Vec::from_iter(setup.sources.iter().map(Service::url).cloned());
        trusted.push(setup.plc.clone());
        trusted.extend(setup.handle_resolver.clone());
        Self {
            trusted,
            allow_private: setup.allow_private,
            plain_only: false,
            dns_server,
            transport: None,
        }
    }
}

/// Sends requests over the network, through the address guard and within each host's rate limit.
pub struct LiveTransport {
    options: TransportOptions,
    pub dns: DnsResolver,
    /// Two pools, so that a connection opened on trust is never reused for outside data.
    unguarded: Client,
    guarded: Client,
    /// Until when each host has asked to be left alone.
    paused_until: Mutex<HashMap<Origin, Instant>>,
}

impl LiveTransport {
    /// A transport with the same connections, whose pauses do not affect this one.
    pub fn with_own_pauses(&self) -> Self {
        Self {
            options: self.options.clone(),
            dns: self.dns.clone(),
            unguarded: self.unguarded.clone(),
            guarded: self.guarded.clone(),
            paused_until: Mutex::default(),
        }
    }

    pub fn new(options: TransportOptions) -> Result<Self, HttpError> {
        let dns = DnsResolver::new(options.dns_server)?;
        let client = |dns: DnsResolver| {
            let builder = if options.plain_only {
                Client::builder().tls_certs_only([])
            } else {
                Client::builder()
            };
            builder
                .user_agent(concat!("muster/", env!("CARGO_PKG_VERSION")))
                .redirect(reqwest::redirect::Policy::none())
                // A proxy would resolve names where the guard cannot see them.
                .no_proxy()
                .dns_resolver(dns)
                .connect_timeout(Duration::from_secs(5))
                .pool_idle_timeout(Duration::from_secs(4))
                .pool_max_idle_per_host(32)
                .build()
        };

        let unguarded = client(dns.clone())?;
        let guarded = client(dns.public_only())?;
        Ok(Self { options, dns, unguarded, guarded, paused_until: Mutex::default() })
    }

    /// How much longer the host of `url` has asked to be left alone.
    pub fn pause(&self, url: &str) -> Duration {
        let Ok(url) = Url::parse(url) else { return Duration::ZERO };
        let until = self.paused_until.lock().get(&url.origin()).copied();
        until.map_or(Duration::ZERO, |until| until - Instant::now())
    }

    /// Sends a request, and gives the response once its headers are in. A GET or a HEAD follows
    /// redirects.
    pub async fn send(
        &self,
        method: Method,
        url: &str,
        mut headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response, HttpError> {
        let is_read = method.is_safe();
        let time_limit = if is_read { READ_TIMEOUT } else { WRITE_TIMEOUT };
        let mut url = Url::parse(url).map_err(|_| HttpError::Malformed("URL".into()))?;
        let mut is_trusted = true;

        for _ in 0..=MAX_REDIRECTS {
            // Once outside data has had a say, a redirect cannot win trust back.
            is_trusted &=
                self.options.trusted.iter().any(|ours| ours.has_same_origin(url.as_str()));
            let client = self.client_for(&url, is_trusted)?;
            self.wait_out_pause(&url).await?;

            let mut request = client.request(method.clone(), url.clone()).headers(headers.clone());
            if !is_read {
                request = request.body(body.clone());
            }
            let response = timeout(time_limit, self.execute(client, request.build()?))
                .await
                .map_err(|_| HttpError::Timeout)??;
            if !is_read {
                return Ok(response);
            }
            if response.status() == StatusCode::TOO_MANY_REQUESTS {
                self.start_pause(&url, response.headers());
                return Err(HttpError::Throttled);
            }

            let Some(location) = redirect_location(&response) else { return Ok(response) };
            url = url.join(location).map_err(|_| HttpError::Malformed("redirect".into()))?;
            headers.remove(header::AUTHORIZATION);
        }
        Err(HttpError::Transport("too many redirects".into()))
    }

    /// The pool that may carry a request for `url`. Fails if the address guard refuses the URL.
    fn client_for(&self, url: &Url, is_trusted: bool) -> Result<&Client, HttpError> {
        if is_trusted || self.options.allow_private {
            Ok(&self.unguarded)
        } else if guard::allows(url) {
            Ok(&self.guarded)
        } else {
            Err(HttpError::Refused(url.origin().ascii_serialization()))
        }
    }

    /// Waits for the end of a short pause that the host has asked for, and fails during a long
    /// pause.
    async fn wait_out_pause(&self, url: &Url) -> Result<(), HttpError> {
        let pause = self.pause(url.as_str());
        if pause > SHORT_PAUSE {
            return Err(HttpError::Throttled);
        }
        if !pause.is_zero() {
            sleep_until(Instant::now() + pause).await;
        }
        Ok(())
    }

    /// Notes how long the host of `url` has asked to be left alone, and forgets the pauses that are
    /// over.
    fn start_pause(&self, url: &Url, response_headers: &HeaderMap) {
        let mut paused_until = self.paused_until.lock();
        paused_until.retain(|_, until| *until > Instant::now());
        paused_until.insert(
            url.origin(),
            Instant::now() + asked_pause(response_headers, SystemTime::now()),
        );
    }

    async fn execute(&self, client: &Client, request: Request) -> reqwest::Result<Response> {
        match &self.options.transport {
            Some(transport) => Ok(transport.get(request.url()).await),
            None => client.execute(request).await,
        }
    }

    /// Opens a WebSocket. The handshake goes through [`Self::send`], so sockets meet the same guard
    /// and limits.
    pub async fn socket(&self, url: &str) -> Result<ClientWebSocket, HttpError> {
        if let Some(transport) = &self.options.transport
            && let Ok(url) = url.parse()
        {
            // The buffer is zeroed at each poll, which adds up over hours of virtual time.
            let config = WebSocketConfig::default().read_buffer_size(1 << 10);
            let stream = transport.connect(&url).ok_or(HttpError::Timeout)?;
            return Ok(open_socket(stream, config).await);
        }

        let key = generate_key();
        let headers = [
            (header::CONNECTION, HeaderValue::from_static("Upgrade")),
            (header::UPGRADE, HeaderValue::from_static("websocket")),
            (header::SEC_WEBSOCKET_VERSION, HeaderValue::from_static("13")),
            (
                header::SEC_WEBSOCKET_KEY,
                key.parse().map_err(|_| HttpError::Malformed("socket key".into()))?,
            ),
        ];
        let response =
            self.send(Method::GET, url, headers.into_iter().collect(), Bytes::new()).await?;

        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            return Err(HttpError::of_status(response.status().as_u16(), &[]));
        }
        let accept = response.headers().get(header::SEC_WEBSOCKET_ACCEPT);
        if accept.is_none_or(|accept| *accept != derive_accept_key(key.as_bytes())) {
            return Err(HttpError::Malformed("WebSocket handshake".into()));
        }
        Ok(open_socket(Box::new(response.upgrade().await?), WebSocketConfig::default()).await)
    }
}

/// Where a response redirects to, if the response is a redirect.
fn redirect_location(response: &Response) -> Option<&str> {
    if !response.status().is_redirection() {
        return None;
    }
    response.headers().get(header::LOCATION)?.to_str().ok()
}

/// The pause that a throttled response asks for.
/// Reads `Retry-After`, or `RateLimit-Reset`, which the reference PDS gives as a Unix time.
fn asked_pause(headers: &HeaderMap, now: SystemTime) -> Duration {
    let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    let seconds = ["retry-after", "ratelimit-reset"].into_iter().find_map(|name| {
        let text = headers.get(name)?.to_str().ok()?.trim();
        let date = || chrono::DateTime::parse_from_rfc2822(text).ok()?.timestamp().try_into().ok();
        let number: u64 = text.parse().ok().or_else(date)?;
        // A number this large is a Unix time, and not a count of seconds.
        Some(if number > 1_000_000_000 { number.saturating_sub(now) } else { number })
    });
    seconds.map_or(DEFAULT_PAUSE, |seconds| Duration::from_secs(seconds.max(1)).min(MAX_PAUSE))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_of_asking_for_a_pause_is_read() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
        for (name, value, seconds) in [
            ("retry-after", "7", 7),
            ("retry-after", "Fri, 15 Jan 2027 08:00:30 GMT", 30),
            ("ratelimit-reset", "1800000090", 90),
            ("retry-after", "999999", 3600),
            ("retry-after", "soon", 5),
        ] {
            let headers = HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]);
            assert_eq!(asked_pause(&headers, now).as_secs(), seconds, "{value}");
        }
    }
}
