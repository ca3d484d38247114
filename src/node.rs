//! A running muster: a store, whatever keeps it current, and the queries that read it.
//!
//! Start reading at [`Node::connect`]. The server and the embedded library both run a [`Node`].

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use futures_util::future::BoxFuture;

use crate::{
    identity::IdentityResolver,
    ingest::{self, Limits, RecordingPlayer},
    net::{
        HttpClient, HttpError, TransportOptions,
        pace::RunMode,
        recording::{
            NetworkRecorder, RecordedAnswers, RecordedEvent, RecordingError, RecordingReader,
        },
    },
    pipeline::IngestPipeline,
    proto::Clock,
    query::{DecisionTrail, FactSource, LiveQueryServices, Query, TrailLimits},
    setup::NodeSetup,
    store::{self, Store, StoreError},
    tasks::Tasks,
};

/// Why a node could not start, or has stopped.
#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    #[error(
        "no source is given; pass --relay URL, --pds URL or --track DID, or be a hold with --hold-owner DID"
    )]
    NoSource,
    #[error("cannot set up the HTTP client: {0}; check that the system has CA certificates")]
    Client(#[from] HttpError),
    #[error("{0:?} already holds a log; replay into a new folder")]
    NotEmpty(PathBuf),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Recording(#[from] RecordingError),
    /// A background task failed, for this reason.
    #[error("{0}")]
    Failed(String),
}

/// The limits and intervals of a node, live or replaying. Its sources are in [`NodeSetup`].
#[derive(Clone, Debug)]
pub struct NodeOptions {
    pub ingest: ingest::IngestOptions,
    /// How much memory the view's cached rules may take.
    pub cache_bytes: u64,
    /// The limits of the trail of decisions.
    pub trail: TrailLimits,
}

pub const DEFAULT_PLC: &str = "https://plc.directory";
pub const DEFAULT_MAX_STALENESS: Duration = Duration::from_secs(60 * 60);

impl Default for NodeOptions {
    fn default() -> Self {
        let limits = Limits {
            rules: 2_000_000,
            repo_bytes: 4 << 30,
            daily_bytes: 2 << 30,
            disk_budget: 50 << 30,
        };

        Self {
            ingest: ingest::IngestOptions {
                limits,
                also_named: None,
                guarding: Vec::new(),
                private: Vec::new(),
                own: None,
                shard: None,
                poll_interval: Duration::from_secs(2 * 60),
                ping_interval: Duration::from_secs(10),
            },
            cache_bytes: 384 << 20,
            trail: TrailLimits::default(),
        }
    }
}

/// A running muster, with no listener.
pub struct Node {
    pub query: Arc<Query>,
    pub store: Arc<Store>,
    pub clock: Clock,
    /// Fetches the facts that a check lacks.
    pub fact_source: Arc<dyn FactSource>,
    pub resolver: IdentityResolver,
    pub tasks: Tasks,
    /// The same object as `fact_source`, seen as something to start and stop.
    runner: Arc<dyn NodeRunner>,
    /// The record of the decisions that the node has made.
    trail: Arc<DecisionTrail>,
}

/// A stopped node's data, opened to answer queries.
pub struct StoppedNode {
    pub query: Arc<Query>,
    pub store: Arc<Store>,
}

/// A data folder that has been opened for a live node, before anything has connected.
pub struct OpenedData {
    pub store: Store,
    tasks: Tasks,
}

impl OpenedData {
    pub fn open(data: &Path, options: &NodeOptions) -> Result<Self, StoreError> {
        let tasks = Tasks::on_background_threads();
        let store = Store::open(data, options.cache_bytes, Clock::System, tasks.clone())?;
        Ok(Self { store, tasks })
    }
}

/// What keeps a node's view current: its own pipeline, or its place in a cluster.
pub trait NodeRunner: FactSource {
    /// `None` while another node of the cluster leads.
    fn pipeline(self: Arc<Self>) -> Option<Arc<IngestPipeline>>;

    fn ingest_options(&self) -> &ingest::IngestOptions;

    /// Whether the sources have caught up, and the first discovery is done.
    fn is_ready(&self) -> bool;

    /// Saves what is in memory, and closes the trail. Every task has ended by then.
    fn close<'a>(&'a self, trail: &'a DecisionTrail) -> BoxFuture<'a, store::Result<()>>;
}

impl NodeRunner for IngestPipeline {
    fn pipeline(self: Arc<Self>) -> Option<Arc<IngestPipeline>> {
        Some(self)
    }

    fn ingest_options(&self) -> &ingest::IngestOptions {
        self.ingest.options()
    }

    fn is_ready(&self) -> bool {
        self.ingest.is_ready()
    }

    fn close<'a>(&'a self, trail: &'a DecisionTrail) -> BoxFuture<'a, store::Result<()>> {
        Box::pin(async {
            self.ingest.close().await?;
            trail.close()
        })
    }
}

impl Node {
    /// Refuses a setup that names nothing to follow.
    pub fn require_source(setup: NodeSetup) -> Result<NodeSetup, NodeError> {
        if setup.sources.is_empty() && setup.track.is_empty() {
            return Err(NodeError::NoSource);
        }
        Ok(setup)
    }

    /// Opens `data` and connects. With `record`, also saves what it sees to that file.
    pub async fn live(
        data: &Path,
        setup: NodeSetup,
        options: NodeOptions,
        dns_server: Option<SocketAddr>,
        record: Option<&Path>,
    ) -> Result<Self, NodeError> {
        Self::connect(OpenedData::open(data, &options)?, setup, options, dns_server, record).await
    }

    /// The same as [`Self::live`], for a folder that is open already.
    pub async fn connect(
        OpenedData { store, tasks }: OpenedData,
        setup: NodeSetup,
        options: NodeOptions,
        dns_server: Option<SocketAddr>,
        record: Option<&Path>,
    ) -> Result<Self, NodeError> {
        let clock = Clock::System;
        let recorder = record
            .map(|file| NetworkRecorder::create(file, setup.clone(), clock.clone(), tasks.clone()));
        let wire = TransportOptions::of(&setup, dns_server);
        let http = HttpClient::live(wire, recorder.transpose()?.map(Arc::new))?;

        let node = Self::assemble(store, http, setup, options, clock, tasks).await?;
        if let Some(pipeline) = node.pipeline() {
            pipeline.ingest.connect()?;
            pipeline.ingest.collect_key_proofs();
        }
        Ok(node)
    }

    /// A node with no network, and the replay that feeds it.
    pub async fn replay(
        data: &Path,
        recording: impl std::io::Read + Send + 'static,
        options: NodeOptions,
    ) -> Result<(Self, RecordingPlayer), NodeError> {
        let (reader, setup, start) = RecordingReader::open(recording)?;
        let clock = Clock::stopped_at(start);
        let tasks = Tasks::default();
        let store = Store::open(data, options.cache_bytes, clock.clone(), tasks.clone())?;
        if store.view().seq > 0 || store.is_shared() {
            return Err(NodeError::NotEmpty(data.into()));
        }

        let node = Self::assemble(
            store,
            HttpClient::Replay(RecordedAnswers::default()),
            setup,
            options,
            clock,
            tasks,
        )
        .await?;
        let pipeline = node.pipeline().ok_or_else(|| NodeError::NotEmpty(data.into()))?;
        Ok((node, RecordingPlayer::new(pipeline.ingest.clone(), reader)))
    }

    /// Answers from a stopped node's data, and adds nothing to it.
    pub fn stopped(data: &Path) -> Result<StoppedNode, StoreError> {
        Store::require_existing(data)?;
        let store = Store::open(data, u64::MAX, Clock::System, Tasks::default())?;
        let store = Arc::new(store);
        Ok(StoppedNode { query: Arc::new(Query::new(store.clone(), Clock::System, None)), store })
    }

    /// Builds a lone node over an open store and an HTTP client. No source is connected yet.
    pub async fn assemble(
        store: Store,
        http: HttpClient,
        setup: NodeSetup,
        options: NodeOptions,
        clock: Clock,
        tasks: Tasks,
    ) -> Result<Self, NodeError> {
        if store.is_shared() {
            return Err(StoreError::InCluster(store.folder().into()).into());
        }

        let store = Arc::new(store);
        let resolver = IdentityResolver::new(Arc::new(http), &setup);
        let opened = IngestPipeline::open(
            store.clone(),
            resolver.clone(),
            setup,
            options.ingest,
            clock.clone(),
            tasks.clone(),
        )
        .await;
        // A task's failure is reported in place of the error, which it may have caused.
        let pipeline = opened.map_err(|error| {
            tasks.failure().map_or(error.into(), |cause| NodeError::Failed(cause.to_string()))
        })?;
        let trail =
            Arc::new(DecisionTrail::open(store.clone(), clock.clone(), options.trail, None)?);
        Ok(Self::new(Arc::new(pipeline), store, resolver, trail, clock, tasks))
    }

    /// Builds a node around `runner`, and starts the task that saves the trail.
    pub fn new(
        runner: Arc<dyn NodeRunner>,
        store: Arc<Store>,
        resolver: IdentityResolver,
        trail: Arc<DecisionTrail>,
        clock: Clock,
        tasks: Tasks,
    ) -> Self {
        trail.clone().spawn_upkeep(tasks.clone());

        let fact_source: Arc<dyn FactSource> = runner.clone();
        let options = runner.ingest_options();
        let is_live = resolver.http.run_mode() == RunMode::Live;
        let running = LiveQueryServices {
            comparison_lifetime: is_live.then(|| options.comparison_lifetime()),
            fact_source: fact_source.clone(),
            trail: trail.clone(),
            tasks: tasks.clone(),
        };

        let query = Arc::new(Query::new(store.clone(), clock.clone(), Some(running)));
        Self { query, store, clock, fact_source, resolver, tasks, runner, trail }
    }

    /// Ingest and look-ups, unless another node of its cluster has them.
    pub fn pipeline(&self) -> Option<Arc<IngestPipeline>> {
        self.runner.clone().pipeline()
    }

    pub fn is_ready(&self) -> bool {
        self.runner.is_ready()
    }

    /// Stops all work. Reports the failure that stopped it earlier, if one did.
    pub async fn close(&self) -> Result<(), NodeError> {
        self.tasks.stop();
        self.tasks.idle().await;

        let closed = self.runner.close(&self.trail).await;
        self.resolver.http.record(|| RecordedEvent::End {});

        if let Some(cause) = self.tasks.failure() {
            return Err(NodeError::Failed(cause.to_string()));
        }
        Ok(closed?)
    }
}
