//! The connection to NATS, and the names of what a cluster keeps there.

use std::{sync::Arc, time::Duration};

use async_nats::{
    Client, ConnectError, ConnectErrorKind, Event,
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

use super::{
    ClusterError, Result, nats_error,
    settings::{NatsSettings, NatsUrl},
    wire::PART_BYTES,
};
use crate::{acl::fact::NodeName, proto::text::printable};

/// How long any one request to NATS may take.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// A refused write is tried again and again, and its reason is logged this often.
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(60);

/// A connection to NATS, with the prefix under which one cluster keeps its streams there.
#[derive(Clone)]
pub struct NatsLink {
    pub(super) client: Client,
    pub(super) jetstream: jetstream::Context,
    pub(super) prefix: NodeName,
    /// How many copies a new stream gets.
    pub(super) replicas: usize,
    /// Whether refusals are logged. A command that ends at the first one reports it itself.
    pub logs_refusals: bool,
    /// When a refusal was last logged, for each stream.
    refusals_logged: Arc<Mutex<HashMap<&'static str, Instant>>>,
}

/// Adds advice to a failure to connect, and tells a server that is down from a wrong setting.
fn explain_connect_error(error: &ConnectError, urls: &[NatsUrl]) -> ClusterError {
    let urls = Vec::from_iter(urls.iter().map(NatsUrl::to_string));
    let advise = |fix: &str| format!("{}: {error}; {fix}", urls.join(", "));

    let kind = error.kind();
    if matches!(kind, ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation) {
        return ClusterError::Connect(advise(
            "check --nats-creds, or --nats-user and --nats-secret",
        ));
    }
    // The client has no kind for some faults of certificates, so only its text shows them.
    if kind == ConnectErrorKind::Tls || error.to_string().contains("ertificate") {
        return ClusterError::Connect(advise(
            "check --nats-ca, --nats-cert and --nats-key, or write nats:// for a server without TLS",
        ));
    }
    ClusterError::Unreachable(advise("check --nats, and that the server is running"))
}

/// Refuses a server that cannot keep a cluster's log.
fn require_capable_server(client: &Client, server: &async_nats::ServerInfo) -> Result<()> {
    let refuse = |why: &str| Err(ClusterError::Connect(why.into()));
    if !server.jetstream {
        return refuse("it has no JetStream; start it with `--jetstream`");
    }
    if !client.is_server_compatible(2, 11, 0) {
        return refuse("it is older than 2.11; upgrade it");
    }
    if server.max_payload < 2 * PART_BYTES {
        return refuse("its max_payload is under 1 MiB; raise that");
    }
    Ok(())
}

impl NatsLink {
    /// `name` is what NATS shows for the connection.
    pub async fn connect(settings: &NatsSettings, name: &str) -> Result<Self> {
        let options = settings
            .connect_options()?
            .name(format!("muster {name}"))
            .connection_timeout(REQUEST_TIMEOUT)
            .request_timeout(None)
            // A server that has gone silent is left after three unanswered pings.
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
        let client = options
            .connect(addresses)
            .await
            .map_err(|error| explain_connect_error(&error, &settings.urls))?;

        let server = client.server_info();
        require_capable_server(&client, &server)?;
        Ok(Self {
            jetstream: ContextBuilder::new().timeout(REQUEST_TIMEOUT).build(client.clone()),
            prefix: settings.prefix.clone(),
            replicas: settings.replicas.unwrap_or(if server.cluster.is_some() { 3 } else { 1 }),
            client,
            logs_refusals: true,
            refusals_logged: Arc::default(),
        })
    }

    /// The full name of the cluster's stream or bucket `what`: `log`, `decisions` or `lease`.
    pub(super) fn stream_name(&self, what: &str) -> String {
        format!("{}-{what}", self.prefix)
    }

    /// The full name of the cluster's subject `what`.
    pub(super) fn subject(&self, what: &str) -> String {
        format!("{}.{what}", self.prefix)
    }

    /// Logs why NATS has refused a write to the stream `what`, and gives that as an error.
    pub(super) fn report_refusal(&self, what: &'static str, error: &PublishError) -> ClusterError {
        // The other kinds come of a change of leader, here or in NATS.
        if self.logs_refusals && error.kind() == PublishErrorKind::Other {
            let mut logged = self.refusals_logged.lock();
            if logged.get(what).is_none_or(|at| at.elapsed() >= REFUSAL_LOG_INTERVAL) {
                logged.insert(what, Instant::now());
                tracing::error!(
                    "NATS refuses writes to {}: {}; check its free storage, and its limits",
                    self.stream_name(what),
                    printable(error)
                );
            }
        }
        nats_error(error)
    }

    /// Fails while the connection is down. Anything sent then would wait in a queue, and arrive
    /// when nobody wants it.
    pub(super) fn require_connected(&self) -> Result<()> {
        match self.client.connection_state() {
            async_nats::connection::State::Connected => Ok(()),
            _ => Err(nats_error("not connected")),
        }
    }

    /// Runs one exchange with NATS, within [`REQUEST_TIMEOUT`].
    pub(super) async fn within_timeout<T>(
        &self,
        exchange: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.require_connected()?;
        timeout(REQUEST_TIMEOUT, exchange).await.map_err(|_| nats_error("no answer in time"))?
    }

    /// A message of the log, from the stream's own leader.
    pub(super) async fn log_message(&self, seq: u64) -> Result<Option<StreamMessage>> {
        self.within_timeout(async {
            let stream = self
                .jetstream
                .get_stream_no_info(self.stream_name("log"))
                .await
                .map_err(nats_error)?;
            match stream.get_raw_message(seq).await {
                Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
                found => found.map(Some).map_err(nats_error),
            }
        })
        .await
    }

    /// A stream's messages from `seq` on. After an error, some messages may have been skipped.
    pub(super) async fn read_stream(&self, what: &str, seq: u64) -> Result<pull::Stream> {
        let config = pull::Config {
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: seq },
            ack_policy: AckPolicy::None,
            inactive_threshold: Duration::from_secs(10),
            memory_storage: true,
            num_replicas: 1,
            ..Default::default()
        };
        self.within_timeout(async {
            let consumer = self.jetstream.create_consumer_on_stream(config, self.stream_name(what));
            let consumer = consumer.await.map_err(nats_error)?;
            let pulls =
                consumer.stream().max_messages_per_batch(4_096).max_bytes_per_batch(16 << 20);
            let pulls = pulls.heartbeat(Duration::from_secs(1)).expires(Duration::from_secs(5));
            pulls.messages().await.map_err(nats_error)
        })
        .await
    }
}
