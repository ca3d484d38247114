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

use super::{HttpError, dns::Dns, guard};
use crate::{
    acl::fact::Service,
    proto::{ServiceUrl, frame::MAX_FRAME_BYTES},
    setup::Setup,
};

const MAX_REDIRECTS: usize = 3;
const HEADERS_WITHIN: Duration = Duration::from_secs(20);
/// Sending a part, or hashing a blob, takes its time.
const ANSWER_WITHIN: Duration = Duration::from_secs(15 * 60);
/// A shorter pause is waited out; a longer one fails the request at once.
const SHORT_PAUSE: Duration = Duration::from_secs(2);
const DEFAULT_PAUSE: Duration = Duration::from_secs(5);
const MAX_PAUSE: Duration = Duration::from_secs(60 * 60);

/// A connection that a WebSocket can run over.
pub trait ByteStream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> ByteStream for T {}

/// An open WebSocket.
pub type Socket = WebSocketStream<Box<dyn ByteStream>>;

/// What carries requests in place of the real network, as in a simulation.
pub trait Transport: Send + Sync {
    fn get<'a>(&'a self, url: &'a Url) -> BoxFuture<'a, Response>;

    /// A connection whose WebSocket handshake is done, or `None` if the host is down.
    fn connect(&self, url: &Url) -> Option<Box<dyn ByteStream>>;
}

async fn open_socket(stream: Box<dyn ByteStream>, config: WebSocketConfig) -> Socket {
    let limit = Some(MAX_FRAME_BYTES);
    let config = config.max_message_size(limit).max_frame_size(limit);
    Socket::from_raw_socket(stream, Role::Client, Some(config)).await
}

#[derive(Clone, Default)]
pub struct WireOptions {
    /// The operator's own URLs, which the guard lets through.
    pub trusted: Vec<ServiceUrl>,
    pub allow_private: bool,
    /// Trust no certificate, and so need none on the machine.
    pub plain_only: bool,
    pub dns_server: Option<SocketAddr>,
    /// `None` is the real network.
    pub transport: Option<Arc<dyn Transport>>,
}

impl WireOptions {
    pub fn of(setup: &Setup, dns_server: Option<SocketAddr>) -> Self {
        let given = setup
            .sources
            .iter()
            .map(Service::url)
            .chain([&setup.plc])
            .chain(&setup.handle_resolver);
        Self {
            trusted: given.cloned().collect(),
            allow_private: setup.allow_private,
            plain_only: false,
            dns_server,
            transport: None,
        }
    }
}

pub struct Wire {
    options: WireOptions,
    pub dns: Dns,
    /// Two pools, so that a connection opened on trust is never reused for outside data.
    open: Client,
    guarded: Client,
    paused: Mutex<HashMap<Origin, Instant>>,
}

impl Wire {
    pub fn new(options: WireOptions) -> Result<Self, HttpError> {
        let dns = Dns::new(options.dns_server)?;
        let client = |dns: Dns| {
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
        let (open, guarded) = (client(dns.clone())?, client(dns.public_only())?);
        Ok(Self { options, dns, open, guarded, paused: Mutex::default() })
    }

    /// How much longer the host of `url` has asked to be left alone.
    pub fn pause(&self, url: &str) -> Duration {
        let until =
            Url::parse(url).ok().and_then(|url| self.paused.lock().get(&url.origin()).copied());
        until.map_or(Duration::ZERO, |until| until - Instant::now())
    }

    /// Gives the response once its headers are in. A GET or a HEAD follows redirects.
    pub async fn send(
        &self,
        method: Method,
        url: &str,
        mut headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response, HttpError> {
        let patience = if method.is_safe() { HEADERS_WITHIN } else { ANSWER_WITHIN };
        let mut url = Url::parse(url).map_err(|_| HttpError::Malformed("URL".into()))?;
        let mut trusted = true;
        for _ in 0..=MAX_REDIRECTS {
            // Once outside data has had a say, a redirect cannot win trust back.
            trusted &= self.options.trusted.iter().any(|ours| ours.serves(url.as_str()));
            let client = if trusted || self.options.allow_private {
                &self.open
            } else if guard::allows(&url) {
                &self.guarded
            } else {
                return Err(HttpError::Refused(url.origin().ascii_serialization()));
            };
            match self.pause(url.as_str()) {
                Duration::ZERO => {}
                short if short <= SHORT_PAUSE => sleep_until(Instant::now() + short).await,
                _ => return Err(HttpError::Throttled),
            }
            let request = client.request(method.clone(), url.clone()).headers(headers.clone());
            let request = if method.is_safe() { request } else { request.body(body.clone()) };
            let response = timeout(patience, self.execute(client, request.build()?))
                .await
                .map_err(|_| HttpError::Timeout)??;
            if response.status() == StatusCode::TOO_MANY_REQUESTS && method.is_safe() {
                let mut paused = self.paused.lock();
                paused.retain(|_, until| *until > Instant::now());
                paused.insert(
                    url.origin(),
                    Instant::now() + asked_pause(response.headers(), SystemTime::now()),
                );
                return Err(HttpError::Throttled);
            }
            let location = response.headers().get(header::LOCATION).and_then(|to| to.to_str().ok());
            match location.filter(|_| response.status().is_redirection() && method.is_safe()) {
                Some(location) => {
                    url = url.join(location).map_err(|_| HttpError::Malformed("redirect".into()))?
                }
                None => return Ok(response),
            }
            headers.remove(header::AUTHORIZATION);
        }
        Err(HttpError::Transport("too many redirects".into()))
    }

    async fn execute(&self, client: &Client, request: Request) -> reqwest::Result<Response> {
        match &self.options.transport {
            Some(transport) => Ok(transport.get(request.url()).await),
            None => client.execute(request).await,
        }
    }

    /// The handshake goes through [`Self::send`], so sockets meet the same guard and limits.
    pub async fn socket(&self, url: &str) -> Result<Socket, HttpError> {
        if let Some((transport, url)) = self.options.transport.as_ref().zip(url.parse().ok()) {
            // The buffer is zeroed at each poll, which adds up over hours of virtual time.
            let config = WebSocketConfig::default().read_buffer_size(1 << 10);
            return Ok(
                open_socket(transport.connect(&url).ok_or(HttpError::Timeout)?, config).await
            );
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

/// Reads `Retry-After`, or `RateLimit-Reset`, which the reference PDS gives as a Unix time.
fn asked_pause(headers: &HeaderMap, now: SystemTime) -> Duration {
    let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    let seconds = ["retry-after", "ratelimit-reset"].into_iter().find_map(|name| {
        let text = headers.get(name)?.to_str().ok()?.trim();
        let date = || chrono::DateTime::parse_from_rfc2822(text).ok()?.timestamp().try_into().ok();
        let number: u64 = text.parse().ok().or_else(date)?;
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
