//! The one outbound client. It talks to the network, perhaps recording, or plays a recording back.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use reqwest::{
    Method,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue},
};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout, timeout_at};

use super::{
    HttpError,
    pace::Pace,
    recording::{Event, Playback, Recorder, Take},
    transport::{Socket, Wire, WireOptions},
};

const SMALL_WITHIN: Duration = Duration::from_secs(10);
pub const SMALL_BYTES: u64 = 64 << 10;
const CALL_WITHIN: Duration = Duration::from_secs(60);
const CALL_BYTES: u64 = 128 << 20;
/// A download may stall this long, and must then keep up this many bytes a second on average.
const STALL: Duration = Duration::from_secs(20);
const MIN_RATE: u64 = 64 << 10;

pub enum Http {
    Live { wire: Box<Wire>, recorder: Option<Arc<Recorder>> },
    Replay(Playback),
}

enum Chunks {
    Live(Box<reqwest::Response>),
    Stored(std::vec::IntoIter<Bytes>),
}

/// A response's body, under a size limit and a least speed.
pub struct Body {
    chunks: Chunks,
    started: Instant,
    read: u64,
    limit: u64,
    take: Option<Take>,
}

impl Body {
    fn new(chunks: Chunks, limit: u64) -> Self {
        Self { chunks, started: Instant::now(), read: 0, limit, take: None }
    }

    pub async fn chunk(&mut self) -> Result<Option<Bytes>, HttpError> {
        let result = self.next().await;
        match (&mut self.take, &result) {
            (Some(take), Ok(Some(bytes))) => take.chunk(bytes),
            (Some(take), Ok(None)) => take.outcome = None,
            (Some(take), Err(error)) => take.outcome = Some(error.clone()),
            (None, _) => {}
        }
        result
    }

    async fn next(&mut self) -> Result<Option<Bytes>, HttpError> {
        let chunk = match &mut self.chunks {
            Chunks::Stored(chunks) => chunks.next(),

            Chunks::Live(response) => {
                let due =
                    Instant::now().min(self.started + Duration::from_secs(self.read / MIN_RATE));
                timeout_at(due + STALL, response.chunk())
                    .await
                    .map_err(|_| HttpError::Timeout)??
            }
        };
        self.read += chunk.as_ref().map_or(0, |bytes| bytes.len() as u64);
        if self.read > self.limit { Err(HttpError::TooLarge(self.limit)) } else { Ok(chunk) }
    }

    async fn whole(mut self) -> Result<Vec<u8>, HttpError> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }
}

impl Http {
    pub fn live(options: WireOptions, recorder: Option<Arc<Recorder>>) -> Result<Self, HttpError> {
        Ok(Self::Live { wire: Box::new(Wire::new(options)?), recorder })
    }

    pub fn pace(&self) -> Pace {
        match self {
            Self::Live { .. } => Pace::Live,
            Self::Replay(_) => Pace::Replay,
        }
    }

    pub fn recorder(&self) -> Option<&Recorder> {
        match self {
            Self::Live { recorder, .. } => recorder.as_deref(),
            Self::Replay(_) => None,
        }
    }

    /// Adds an event to the recording, if one is being made.
    pub fn record(&self, event: impl FnOnce() -> Event) {
        if let Some(recorder) = self.recorder() {
            recorder.write(&event());
        }
    }

    /// How much longer the host of `url` has asked to be left alone.
    pub fn pause(&self, url: &str) -> Duration {
        match self {
            Self::Live { wire, .. } => wire.pause(url),
            Self::Replay(_) => Duration::ZERO,
        }
    }

    pub async fn socket(&self, url: &str) -> Result<Socket, HttpError> {
        self.wire()?.socket(url).await
    }

    /// The body of a successful GET, to be read as it arrives.
    pub async fn stream(&self, url: &str, limit: u64) -> Result<Body, HttpError> {
        self.exchange(url, limit, async |_| {
            let response = self.send(Method::GET, url, HeaderMap::new(), Bytes::new()).await?;
            if response.content_length().is_some_and(|length| length > limit) {
                return Err(HttpError::TooLarge(limit));
            }
            Ok(Chunks::Live(Box::new(response)))
        })
        .await
    }

    /// A successful response with no limits on its body, and never recorded: for the command line,
    /// which talks to servers that its user chose.
    pub async fn send(
        &self,
        method: Method,
        url: &str,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<reqwest::Response, HttpError> {
        successful(self.wire()?.send(method, url, headers, body).await?).await
    }

    /// A call with a JSON answer or none, made as an account and so never recorded. `body` has its
    /// content type. The headers come back even with a refusal.
    pub async fn call(
        &self,
        method: Method,
        url: &str,
        mut headers: HeaderMap,
        body: Option<(&'static str, String)>,
    ) -> (HeaderMap, Result<serde_json::Value, HttpError>) {
        let (mut given, (kind, body)) = (HeaderMap::new(), body.unzip());
        headers.extend(kind.map(|kind| (CONTENT_TYPE, HeaderValue::from_static(kind))));
        let call = async {
            let response =
                self.wire()?.send(method, url, headers, body.unwrap_or_default().into()).await?;
            given = response.headers().clone();
            let response = successful(response).await?;
            match Body::new(Chunks::Live(Box::new(response)), CALL_BYTES).whole().await? {
                bytes if bytes.is_empty() => Ok(serde_json::Value::Null),
                bytes => {
                    serde_json::from_slice(&bytes).map_err(|_| HttpError::Malformed("JSON".into()))
                }
            }
        };
        let answer = timeout(CALL_WITHIN, call).await.unwrap_or(Err(HttpError::Timeout));
        (given, answer)
    }

    /// A POST if there is `input`, to a server that anyone may have named. It is never recorded.
    pub async fn ask(
        &self,
        url: &str,
        mut headers: HeaderMap,
        input: Option<&serde_json::Value>,
        limit: u64,
    ) -> Result<(HeaderMap, Vec<u8>), HttpError> {
        let method = if input.is_some() { Method::POST } else { Method::GET };
        headers.extend(input.map(|_| (CONTENT_TYPE, HeaderValue::from_static("application/json"))));
        let ask = async {
            let body = input.map(ToString::to_string).unwrap_or_default();
            let response = self.send(method, url, headers, body.into()).await?;
            Ok((
                response.headers().clone(),
                Body::new(Chunks::Live(Box::new(response)), limit).whole().await?,
            ))
        };
        timeout(if limit <= SMALL_BYTES { SMALL_WITHIN } else { CALL_WITHIN }, ask)
            .await
            .map_err(|_| HttpError::Timeout)?
    }

    fn wire(&self) -> Result<&Wire, HttpError> {
        match self {
            Self::Live { wire, .. } => Ok(wire),
            Self::Replay(_) => Err(HttpError::Transport("a replay sends nothing".into())),
        }
    }

    pub async fn bytes(&self, url: &str, limit: u64) -> Result<Vec<u8>, HttpError> {
        let get = async { self.stream(url, limit).await?.whole().await };
        timeout(SMALL_WITHIN, get).await.map_err(|_| HttpError::Timeout)?
    }

    pub async fn json<T: DeserializeOwned>(&self, url: &str, limit: u64) -> Result<T, HttpError> {
        let bytes = self.bytes(url, limit).await?;
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        serde_json::from_slice(bytes).map_err(|_| HttpError::Malformed("JSON".into()))
    }

    /// The TXT records of a DNS name.
    pub async fn txt(&self, name: &str) -> Result<Vec<String>, HttpError> {
        let lookup = async |wire: &Wire| {
            let json = serde_json::Value::from(wire.dns.txt(name).await?).to_string();
            Ok(Chunks::Stored(vec![json.into()].into_iter()))
        };
        let bytes =
            self.exchange(&format!("dns:{name}"), SMALL_BYTES, lookup).await?.whole().await?;
        serde_json::from_slice(&bytes).map_err(|_| HttpError::Malformed("DNS answer".into()))
    }

    async fn exchange(
        &self,
        url: &str,
        limit: u64,
        ask: impl AsyncFnOnce(&Wire) -> Result<Chunks, HttpError>,
    ) -> Result<Body, HttpError> {
        let (wire, recorder) = match self {
            Self::Replay(playback) => {
                return Ok(Body::new(Chunks::Stored(playback.answer(url)?.into_iter()), limit));
            }
            Self::Live { wire, recorder } => (wire, recorder),
        };
        let mut take = recorder.as_ref().map(|recorder| recorder.take(url));
        let chunks = ask(wire).await.inspect_err(|error| {
            if let Some(take) = &mut take {
                take.outcome = Some(error.clone());
            }
        })?;
        Ok(Body { take, ..Body::new(chunks, limit) })
    }
}

/// A header's value, with its lines joined as one.
pub fn field(headers: &HeaderMap, name: &str) -> Option<String> {
    let lines: Vec<_> = headers
        .get_all(name)
        .iter()
        .map(|line| line.to_str().ok().map(str::trim))
        .collect::<Option<_>>()?;
    (!lines.is_empty()).then(|| lines.join(", "))
}

pub fn authorization(token: Option<&str>) -> Result<HeaderMap, HttpError> {
    let value =
        token.map(|token| format!("Bearer {}", crate::proto::tidy(token)).parse()).transpose();
    Ok(value
        .map_err(|_| HttpError::Malformed("token".into()))?
        .map(|value| (AUTHORIZATION, value))
        .into_iter()
        .collect())
}

async fn successful(response: reqwest::Response) -> Result<reqwest::Response, HttpError> {
    if response.status().is_success() {
        return Ok(response);
    }
    let code = response.status().as_u16();
    let body =
        Body::new(Chunks::Live(Box::new(response)), SMALL_BYTES).whole().await.unwrap_or_default();
    Err(HttpError::of_status(code, &body))
}
