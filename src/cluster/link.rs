//! The connection to NATS, and the names of what a cluster keeps there.

use std::{fmt, path::PathBuf, str::FromStr, sync::Arc, time::Duration};

use async_nats::{
    Client, ConnectErrorKind, ConnectOptions, Event, ServerAddr,
    jetstream::{
        self,
        consumer::{AckPolicy, DeliverPolicy, pull},
        context::{ContextBuilder, PublishError, PublishErrorKind},
        message::StreamMessage,
        stream::RawMessageErrorKind,
    },
};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::{ClusterError, Result, nats, wire::PART_BYTES};
use crate::{
    acl::fact::NodeName,
    proto::{
        SyntaxError,
        text::{printable, without_secrets},
        tidy,
    },
};

/// For any one request.
pub const PATIENCE: Duration = Duration::from_secs(2);
/// A refused write is tried again and again, and its reason is logged this often.
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(60);

/// It prints without its user and password.
#[derive(Clone)]
pub struct NatsUrl {
    address: ServerAddr,
    credentials: Option<Credentials>,
}

impl FromStr for NatsUrl {
    type Err = SyntaxError;
    fn from_str(text: &str) -> std::result::Result<Self, SyntaxError> {
        let parse = || {
            let mut url = tidy(text).parse::<ServerAddr>().ok()?.into_inner();
            let decoded = |part: &str| {
                let query = part.replace('+', "%2B").replace('&', "%26").replace('=', "%3D");
                url::form_urlencoded::parse(query.as_bytes()).map(|(text, _)| text).collect()
            };
            // async-nats does not read these from a URL.
            let credentials = match (url.username(), url.password()) {
                ("", None) => None,
                (token, None) => Some(Credentials::Token(decoded(token))),
                (user, Some(password)) => Some(Credentials::User(decoded(user), decoded(password))),
            };
            url.set_username("").and(url.set_password(None)).ok()?;
            let is_plain = ["nats", "tls"].contains(&url.scheme()) && url.path().len() <= 1;
            Some(Self {
                address: ServerAddr::from_url(url).ok().filter(|_| is_plain)?,
                credentials,
            })
        };
        let shown = text.rsplit_once('@').map_or(text.into(), |(_, host)| format!("…@{host}"));
        parse().ok_or_else(|| {
            SyntaxError::new(
                &without_secrets(&shown),
                "one server's URL, such as nats://host:4222 or tls://host:4222",
            )
        })
    }
}

impl fmt::Display for NatsUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.address.as_url_str())
    }
}

#[derive(Clone, PartialEq, Eq)]
pub enum Credentials {
    /// A user's JWT and seed, as `nsc` writes them.
    File(PathBuf),
    User(String, String),
    Token(String),
}

pub struct Settings {
    pub urls: Vec<NatsUrl>,
    pub prefix: NodeName,
    pub replicas: Option<usize>,
    /// Without any, those in the URLs.
    pub credentials: Option<Credentials>,
    pub ca: Option<PathBuf>,
    /// Our certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone)]
pub struct Link {
    pub(super) client: Client,
    pub(super) jetstream: jetstream::Context,
    pub(super) prefix: NodeName,
    pub(super) replicas: usize,
    /// When a refusal was last logged, for each stream.
    refusals_logged: Arc<Mutex<HashMap<&'static str, Instant>>>,
}

async fn options(settings: &Settings) -> Result<ConnectOptions> {
    let in_urls = || settings.urls.iter().find_map(|url| url.credentials.clone());
    let mut options = match settings.credentials.clone().or_else(in_urls) {
        None => ConnectOptions::new(),
        Some(Credentials::Token(token)) => ConnectOptions::with_token(token),
        Some(Credentials::User(user, password)) => {
            ConnectOptions::with_user_and_password(user, password)
        }
        Some(Credentials::File(path)) => {
            let text = std::fs::File::open(&path)
                .and_then(|file| std::io::read_to_string(crate::proto::text::decoded(file)));
            text.and_then(|text| ConnectOptions::with_credentials(&text)).map_err(|error| {
                ClusterError::Connect(format!(
                    "{path:?}: {error}; give --nats-creds a user's .creds file"
                ))
            })?
        }
    };
    let identity = settings.identity.iter().flat_map(|(certificate, key)| [certificate, key]);
    for path in settings.ca.iter().chain(identity) {
        std::fs::File::open(path)
            .map_err(|error| ClusterError::Connect(format!("{path:?}: {error}")))?;
    }
    if let Some(ca) = settings.ca.clone() {
        options = options.add_root_certificates(ca).require_tls(true);
    }
    if let Some((certificate, key)) = settings.identity.clone() {
        options = options.add_client_certificate(certificate, key).require_tls(true);
    }
    Ok(options)
}

impl Link {
    /// `name` is what NATS shows for the connection.
    pub async fn connect(settings: &Settings, name: &str) -> Result<Self> {
        let options = options(settings)
            .await?
            .name(format!("muster {name}"))
            .connection_timeout(PATIENCE)
            .request_timeout(None)
            // A server that has gone silent is left after three of these.
            .ping_interval(Duration::from_secs(1))
            .reconnect_delay_callback(|tries| {
                Duration::from_millis(50 * tries.saturating_sub(1).min(10) as u64)
            })
            .event_callback(async |event| match event {
                Event::Disconnected => {
                    tracing::warn!("the connection to NATS is lost; reconnecting")
                }
                Event::Connected => tracing::info!("connected to NATS"),
                Event::ServerError(error) => tracing::warn!("NATS says: {error}"),
                _ => {}
            });
        let addresses = Vec::from_iter(settings.urls.iter().map(|url| url.address.clone()));
        let client = options.connect(addresses).await.map_err(|error| {
            let urls = Vec::from_iter(settings.urls.iter().map(NatsUrl::to_string));
            let advise = |fix: &str| format!("{}: {error}; {fix}", urls.join(", "));
            match error.kind() {
                ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
                    ClusterError::Connect(advise(
                        "check --nats-creds, or --nats-user and --nats-secret",
                    ))
                }
                kind if kind == ConnectErrorKind::Tls || error.to_string().contains("ertificate") => {
                    ClusterError::Connect(advise(
                        "check --nats-ca, --nats-cert and --nats-key, or write nats:// for a server without TLS",
                    ))
                }
                _ => ClusterError::Unreachable(advise("check --nats, and that the server is running")),
            }
        })?;
        let server = client.server_info();
        let lack = match () {
            () if !server.jetstream => Some("it has no JetStream; start it with `--jetstream`"),
            () if !client.is_server_compatible(2, 11, 0) => {
                Some("it is older than 2.11; upgrade it")
            }
            () if server.max_payload < 2 * PART_BYTES => {
                Some("its max_payload is under 1 MiB; raise that")
            }
            () => None,
        };
        lack.map_or(Ok(()), |lack| Err(ClusterError::Connect(lack.into())))?;
        Ok(Self {
            jetstream: ContextBuilder::new().timeout(PATIENCE).build(client.clone()),
            prefix: settings.prefix.clone(),
            replicas: settings.replicas.unwrap_or(if server.cluster.is_some() { 3 } else { 1 }),
            client,
            refusals_logged: Arc::default(),
        })
    }

    /// The name of a stream or bucket.
    pub(super) fn name(&self, what: &str) -> String {
        format!("{}-{what}", self.prefix)
    }

    pub(super) fn subject(&self, what: &str) -> String {
        format!("{}.{what}", self.prefix)
    }

    /// Logs why NATS has refused a write to the stream `what`, and gives that as an error.
    pub(super) fn refused(&self, what: &'static str, error: &PublishError) -> ClusterError {
        // The other kinds come of a change of leader, here or in NATS.
        if error.kind() == PublishErrorKind::Other {
            let mut logged = self.refusals_logged.lock();
            if logged.get(what).is_none_or(|at| at.elapsed() >= REFUSAL_LOG_INTERVAL) {
                logged.insert(what, Instant::now());
                tracing::error!(
                    "NATS refuses writes to {}: {}; check its free storage, and its limits",
                    self.name(what),
                    printable(error)
                );
            }
        }
        nats(error)
    }

    /// While it is not, whatever is sent would wait in a queue, and arrive when nobody wants it.
    pub(super) fn require_connected(&self) -> Result<()> {
        match self.client.connection_state() {
            async_nats::connection::State::Connected => Ok(()),
            _ => Err(nats("not connected")),
        }
    }

    /// Runs one exchange with NATS, within [`PATIENCE`].
    pub(super) async fn briefly<T>(&self, exchange: impl Future<Output = Result<T>>) -> Result<T> {
        self.require_connected()?;
        timeout(PATIENCE, exchange).await.map_err(|_| nats("no answer in time"))?
    }

    /// A message of the log, from the stream's own leader.
    pub(super) async fn message(&self, seq: u64) -> Result<Option<StreamMessage>> {
        self.briefly(async {
            let stream = self.jetstream.get_stream_no_info(self.name("log")).await.map_err(nats)?;
            match stream.get_raw_message(seq).await {
                Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
                found => found.map(Some).map_err(nats),
            }
        })
        .await
    }

    /// A stream's messages from `seq` on. After an error, some may have been skipped.
    pub(super) async fn read(&self, what: &str, seq: u64) -> Result<pull::Stream> {
        let config = pull::Config {
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: seq },
            ack_policy: AckPolicy::None,
            inactive_threshold: Duration::from_secs(10),
            memory_storage: true,
            num_replicas: 1,
            ..Default::default()
        };
        self.briefly(async {
            let consumer = self.jetstream.create_consumer_on_stream(config, self.name(what));
            let consumer = consumer.await.map_err(nats)?;
            let pulls =
                consumer.stream().max_messages_per_batch(4_096).max_bytes_per_batch(16 << 20);
            let pulls = pulls.heartbeat(Duration::from_secs(1)).expires(Duration::from_secs(5));
            pulls.messages().await.map_err(nats)
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_up_its_secrets_and_never_prints_them() {
        let user = Some(Credentials::User("me".into(), "a+b&c=@".into()));
        for (text, shown, credentials) in [
            (" nats.test ", "nats://nats.test", None),
            ("NATS://me:a+b&c=%40@a.test:1", "nats://a.test:1", user),
            ("tls://hunter2@a.test", "tls://a.test", Some(Credentials::Token("hunter2".into()))),
        ] {
            let url: NatsUrl = text.parse().unwrap();
            assert!(url.to_string() == shown && url.credentials == credentials, "{text}");
        }
        for text in ["http://hunter2@a.test", "wss://me:hunter2@a.test", "nats://", ""] {
            let error = text.parse::<NatsUrl>().err().expect(text).to_string();
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
