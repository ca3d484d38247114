//! The one outbound client. It talks to the network, perhaps recording, or plays a recording back.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use reqwest::{
    Method,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue},
};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

pub use super::body::ResponseBody;
use super::{
    HttpError,
    body::ChunkSource,
    pace::RunMode,
    recording::{NetworkRecorder, RecordedAnswers, RecordedEvent},
    transport::{ClientWebSocket, LiveTransport, TransportOptions},
};

const SMALL_TIMEOUT: Duration = Duration::from_secs(10);
/// The size limit of a small response, such as a DID document.
pub const SMALL_BYTES: u64 = 64 << 10;
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
const CALL_BYTES: u64 = 128 << 20;

/// The client through which every outbound request goes.
pub enum HttpClient {
    /// Uses the network, and records what comes back if there is a recorder.
    Live { network: Box<LiveTransport>, recorder: Option<Arc<NetworkRecorder>> },
    /// Answers from a recording, and sends nothing.
    Replay(RecordedAnswers),
}

/// The successful response of a server that anyone may have named.
pub struct UntrustedResponse {
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl HttpClient {
    pub fn live(
        options: TransportOptions,
        recorder: Option<Arc<NetworkRecorder>>,
    ) -> Result<Self, HttpError> {
        Ok(Self::Live { network: Box::new(LiveTransport::new(options)?), recorder })
    }

    /// Whether this client is live or is replaying.
    /// A client for background work. It records nothing, and a host that throttles it does not pause
    /// this client.
    pub fn with_own_pauses(&self) -> Self {
        match self {
            Self::Live { network, .. } => {
                Self::Live { network: Box::new(network.with_own_pauses()), recorder: None }
            }
            Self::Replay(_) => Self::Replay(RecordedAnswers::default()),
        }
    }

    pub fn run_mode(&self) -> RunMode {
        match self {
            Self::Live { .. } => RunMode::Live,
            Self::Replay(_) => RunMode::Replay,
        }
    }

    pub fn recorder(&self) -> Option<&NetworkRecorder> {
        match self {
            Self::Live { recorder, .. } => recorder.as_deref(),
            Self::Replay(_) => None,
        }
    }

    /// Adds an event to the recording, if one is being made.
    pub fn record(&self, event: impl FnOnce() -> RecordedEvent) {
        if let Some(recorder) = self.recorder() {
            recorder.write(&event());
        }
    }

    /// How much longer the host of `url` has asked to be left alone.
    pub fn remaining_pause(&self, url: &str) -> Duration {
        match self {
            Self::Live { network, .. } => network.pause(url),
            Self::Replay(_) => Duration::ZERO,
        }
    }

    /// Opens a WebSocket.
    pub async fn socket(&self, url: &str) -> Result<ClientWebSocket, HttpError> {
        self.network()?.socket(url).await
    }

    /// The body of a successful GET, to be read as it arrives.
    pub async fn stream(&self, url: &str, limit: u64) -> Result<ResponseBody, HttpError> {
        self.fetch_or_replay(url, limit, async |_| {
            let response = self.send(Method::GET, url, HeaderMap::new(), Bytes::new()).await?;
            if response.content_length().is_some_and(|length| length > limit) {
                return Err(HttpError::TooLarge(limit));
            }
            Ok(ChunkSource::Live(Box::new(response)))
        })
        .await
    }

    /// Sends a request, and gives a successful response with no limits on its body. It is never
    /// recorded. This is for the command line, which talks to servers that its user chose.
    pub async fn send(
        &self,
        method: Method,
        url: &str,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<reqwest::Response, HttpError> {
        require_success(self.network()?.send(method, url, headers, body).await?).await
    }

    /// Makes a call with a JSON answer or none, as an account, and so never records the call.
    /// `body` is a content type and the content. The response's headers come back even with a
    /// refusal.
    pub async fn call(
        &self,
        method: Method,
        url: &str,
        mut headers: HeaderMap,
        body: Option<(&'static str, String)>,
    ) -> (HeaderMap, Result<serde_json::Value, HttpError>) {
        let mut content = String::new();
        if let Some((content_type, text)) = body {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
            content = text;
        }

        let mut response_headers = HeaderMap::new();
        let call = async {
            let response = self.network()?.send(method, url, headers, content.into()).await?;
            response_headers = response.headers().clone();

            let response = require_success(response).await?;
            let bytes = ResponseBody::unrecorded(response, CALL_BYTES).read_to_end().await?;
            if bytes.is_empty() {
                return Ok(serde_json::Value::Null);
            }
            serde_json::from_slice(&bytes).map_err(|_| HttpError::Malformed("JSON".into()))
        };
        let answer = timeout(CALL_TIMEOUT, call).await.unwrap_or(Err(HttpError::Timeout));
        (response_headers, answer)
    }

    /// Sends a POST if there is `input`, or else a GET, to a server that anyone may have named.
    /// Gives the response's headers and body, which are never recorded.
    pub async fn request_untrusted(
        &self,
        url: &str,
        mut headers: HeaderMap,
        input: Option<&serde_json::Value>,
        limit: u64,
    ) -> Result<UntrustedResponse, HttpError> {
        let mut method = Method::GET;
        if input.is_some() {
            method = Method::POST;
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        }

        let request = async {
            let body = input.map(ToString::to_string).unwrap_or_default();
            let response = self.send(method, url, headers, body.into()).await?;
            let response_headers = response.headers().clone();
            let bytes = ResponseBody::unrecorded(response, limit).read_to_end().await?;
            Ok(UntrustedResponse { headers: response_headers, body: bytes })
        };
        let time_limit = if limit <= SMALL_BYTES { SMALL_TIMEOUT } else { CALL_TIMEOUT };
        timeout(time_limit, request).await.map_err(|_| HttpError::Timeout)?
    }

    fn network(&self) -> Result<&LiveTransport, HttpError> {
        match self {
            Self::Live { network, .. } => Ok(network),
            Self::Replay(_) => Err(HttpError::Transport("a replay sends nothing".into())),
        }
    }

    /// The whole body of a successful GET, which must come quickly.
    pub async fn bytes(&self, url: &str, limit: u64) -> Result<Vec<u8>, HttpError> {
        let get = async { self.stream(url, limit).await?.read_to_end().await };
        timeout(SMALL_TIMEOUT, get).await.map_err(|_| HttpError::Timeout)?
    }

    /// The body of a successful GET, parsed as JSON. A byte order mark is ignored.
    pub async fn json<T: DeserializeOwned>(&self, url: &str, limit: u64) -> Result<T, HttpError> {
        let bytes = self.bytes(url, limit).await?;
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        serde_json::from_slice(bytes).map_err(|_| HttpError::Malformed("JSON".into()))
    }

    /// The TXT records of a DNS name.
    pub async fn txt(&self, name: &str) -> Result<Vec<String>, HttpError> {
        // The records are recorded and replayed as the JSON body of a `dns:` URL.
        let lookup = async |network: &LiveTransport| {
            let json = serde_json::Value::from(network.dns.txt(name).await?).to_string();
            Ok(ChunkSource::Stored(vec![json.into()].into_iter()))
        };
        let bytes = self
            .fetch_or_replay(&format!("dns:{name}"), SMALL_BYTES, lookup)
            .await?
            .read_to_end()
            .await?;
        serde_json::from_slice(&bytes).map_err(|_| HttpError::Malformed("DNS answer".into()))
    }

    /// Gives the recorded body for `url` in a replay. Otherwise runs `fetch`, and records the
    /// result if a recording is being made.
    async fn fetch_or_replay(
        &self,
        url: &str,
        limit: u64,
        fetch: impl AsyncFnOnce(&LiveTransport) -> Result<ChunkSource, HttpError>,
    ) -> Result<ResponseBody, HttpError> {
        let (network, recorder) = match self {
            Self::Live { network, recorder } => (network, recorder),
            Self::Replay(playback) => {
                let chunks = ChunkSource::Stored(playback.answer(url)?.into_iter());
                return Ok(ResponseBody::new(chunks, limit, None));
            }
        };

        let mut recording = recorder.as_ref().map(|recorder| recorder.start_response(url));
        match fetch(network).await {
            Ok(chunks) => Ok(ResponseBody::new(chunks, limit, recording)),
            Err(error) => {
                if let Some(recording) = &mut recording {
                    recording.error = Some(error.clone());
                }
                Err(error)
            }
        }
    }
}

/// A header's value, with its lines joined as one. `None` if the header is absent or is not text.
pub fn joined_header(headers: &HeaderMap, name: &str) -> Option<String> {
    let mut lines = Vec::new();
    for line in headers.get_all(name) {
        lines.push(line.to_str().ok()?.trim());
    }
    (!lines.is_empty()).then(|| lines.join(", "))
}

/// The headers that present a bearer token, which are empty if there is no token.
pub fn authorization(token: Option<&str>) -> Result<HeaderMap, HttpError> {
    let mut headers = HeaderMap::new();
    if let Some(token) = token {
        let value = format!("Bearer {}", crate::proto::trim_pasted(token));
        let value = value.parse().map_err(|_| HttpError::Malformed("token".into()))?;
        headers.insert(AUTHORIZATION, value);
    }
    Ok(headers)
}

/// Turns a response whose status is not a success into an error, with what its body says.
async fn require_success(response: reqwest::Response) -> Result<reqwest::Response, HttpError> {
    if response.status().is_success() {
        return Ok(response);
    }

    let code = response.status().as_u16();
    let body =
        ResponseBody::unrecorded(response, SMALL_BYTES).read_to_end().await.unwrap_or_default();
    Err(HttpError::of_status(code, &body))
}
