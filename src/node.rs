//! The parts, put together.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use crate::{
    acl::fact::NodeName,
    cluster::{ClusterError, Link, Member, Plan},
    hold::actor::Actor,
    identity::{
        Resolver,
        http::{Http, HttpError, WireOptions},
        pace::Pace,
        recording::{Event, Playback, Reader, Recorder, RecordingError, Setup},
    },
    ingest::{self, Limits, Replay},
    proto::{Clock, Did},
    query::{Keeper, Pipeline, Query, Running, Trail, TrailLimits},
    store::{Store, StoreError},
    tasks::Tasks,
};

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
    #[error(transparent)]
    Cluster(#[from] ClusterError),
    #[error("{0}")]
    Failed(String),
}

/// What a node needs, live or replaying, apart from its sources.
#[derive(Clone, Debug)]
pub struct Options {
    pub ingest: ingest::Options,
    /// The hold that it will serve, which must be the one whose repo the data folder keeps, if any.
    pub hold: Option<Did>,
    /// Settings of that hold which all nodes of a cluster should share.
    pub hold_terms: String,
    pub cache_bytes: u64,
    pub trail: TrailLimits,
}

pub const DEFAULT_PLC: &str = "https://plc.directory";
pub const DEFAULT_MAX_STALENESS: Duration = Duration::from_secs(60 * 60);

impl Default for Options {
    fn default() -> Self {
        let limits = Limits {
            rules: 2_000_000,
            repo_bytes: 4 << 30,
            daily_bytes: 2 << 30,
            disk_budget: 50 << 30,
        };
        let (poll_interval, ping_interval) = (Duration::from_secs(2 * 60), Duration::from_secs(10));
        Self {
            ingest: ingest::Options {
                limits,
                also_named: None,
                private: Vec::new(),
                own: None,
                shard: None,
                poll_interval,
                ping_interval,
            },
            hold: None,
            hold_terms: String::new(),
            cache_bytes: 384 << 20,
            trail: TrailLimits::default(),
        }
    }
}

pub struct Node {
    pub query: Arc<Query>,
    pub store: Arc<Store>,
    pub resolver: Resolver,
    pub tasks: Tasks,
    kind: Kind,
    trail: Arc<Trail>,
}

enum Kind {
    Alone(Arc<Pipeline>),
    Member(Arc<Member>),
}

fn require_same_hold(store: &Store, options: &Options) -> Result<(), NodeError> {
    let checked = options.hold.iter().try_for_each(|did| Actor::require_same(store, did));
    checked.map_err(|error| NodeError::Failed(error.to_string()))
}

impl Node {
    pub fn require_source(setup: Setup) -> Result<Setup, NodeError> {
        if setup.sources.is_empty() && setup.track.is_empty() {
            Err(NodeError::NoSource)
        } else {
            Ok(setup)
        }
    }

    /// Opens `data` and connects. With `record`, also saves what it sees to that file.
    pub async fn live(
        data: &Path,
        setup: Setup,
        options: Options,
        dns_server: Option<SocketAddr>,
        record: Option<&Path>,
    ) -> Result<Self, NodeError> {
        let (clock, tasks) = (Clock::System, Tasks::apart());
        let store = Store::open(data, options.cache_bytes, clock.clone(), tasks.clone())?;
        require_same_hold(&store, &options)?;
        let recorder =
            record.map(|file| Recorder::create(file, setup.clone(), clock.clone(), tasks.clone()));
        let wire = WireOptions::of(&setup, dns_server);
        let http = Http::live(wire, recorder.transpose()?.map(Arc::new))?;
        let node = Self::assemble(store, http, setup, options, clock, tasks).await?;
        node.pipeline().iter().try_for_each(|pipeline| pipeline.ingest.connect())?;
        Ok(node)
    }

    /// Opens `data` as a copy of a cluster's log, and starts to catch up.
    pub async fn join(
        data: &Path,
        (link, name): (Link, NodeName),
        setup: Setup,
        options: Options,
        dns_server: Option<SocketAddr>,
    ) -> Result<Self, NodeError> {
        let (clock, tasks) = (Clock::System, Tasks::apart());
        let copy = Arc::new(Store::open_copy(data, options.cache_bytes)?);
        require_same_hold(&copy, &options)?;
        Member::admit(&link, &name, options.ingest.own.as_ref(), &copy, options.trail).await?;
        let http = Http::live(WireOptions::of(&setup, dns_server), None)?;
        let resolver = Resolver::new(Arc::new(http), &setup);
        let trail = Trail::open(copy.clone(), clock.clone(), options.trail, Some(name.clone()));
        let trail = Arc::new(trail?);
        let plan = Plan {
            resolver: resolver.clone(),
            setup,
            ingest: options.ingest,
            hold_terms: options.hold_terms,
        };
        let member =
            Member::join(name, link, plan, (copy.clone(), trail.clone()), clock.clone(), &tasks);
        let store = Arc::new(copy.writing_through(member.clone()));
        Ok(Self::new(Kind::Member(member), store, resolver, trail, clock, tasks))
    }

    /// A node with no network, and the replay that feeds it.
    pub async fn replay(
        data: &Path,
        recording: impl std::io::Read + Send + 'static,
        options: Options,
    ) -> Result<(Self, Replay), NodeError> {
        let (reader, setup, start) = Reader::open(recording)?;
        let (clock, tasks) = (Clock::stopped_at(start), Tasks::default());
        let store = Store::open(data, options.cache_bytes, clock.clone(), tasks.clone())?;
        if store.view().seq > 0 || store.is_shared() {
            return Err(NodeError::NotEmpty(data.into()));
        }
        let node =
            Self::assemble(store, Http::Replay(Playback::default()), setup, options, clock, tasks)
                .await?;
        let pipeline = node.pipeline().ok_or_else(|| NodeError::NotEmpty(data.into()))?;
        Ok((node, Replay::new(pipeline.ingest.clone(), reader)))
    }

    /// Answers from a stopped node's data, and adds nothing to it.
    pub fn stopped(data: &Path) -> Result<Query, StoreError> {
        Store::require_existing(data)?;
        let store = Store::open(data, u64::MAX, Clock::System, Tasks::default())?;
        Ok(Query::new(Arc::new(store), Clock::System, None))
    }

    pub async fn assemble(
        store: Store,
        http: Http,
        setup: Setup,
        options: Options,
        clock: Clock,
        tasks: Tasks,
    ) -> Result<Self, NodeError> {
        if store.is_shared() {
            return Err(StoreError::InCluster(store.folder().into()).into());
        }
        let (store, resolver) = (Arc::new(store), Resolver::new(Arc::new(http), &setup));
        let plan = (setup, options.ingest);
        let pipeline =
            Pipeline::open(store.clone(), resolver.clone(), plan, clock.clone(), tasks.clone());
        let pipeline = pipeline
            .await
            .map_err(|error| tasks.failure().map_or(error.into(), NodeError::Failed))?;
        let trail = Arc::new(Trail::open(store.clone(), clock.clone(), options.trail, None)?);
        Ok(Self::new(Kind::Alone(Arc::new(pipeline)), store, resolver, trail, clock, tasks))
    }

    fn new(
        kind: Kind,
        store: Arc<Store>,
        resolver: Resolver,
        trail: Arc<Trail>,
        clock: Clock,
        tasks: Tasks,
    ) -> Self {
        trail.clone().keep(tasks.clone());
        let keeper: Arc<dyn Keeper> = match &kind {
            Kind::Alone(pipeline) => pipeline.clone(),
            Kind::Member(member) => member.clone(),
        };
        let options = match &kind {
            Kind::Alone(pipeline) => pipeline.ingest.options(),
            Kind::Member(member) => member.ingest_options(),
        };
        let is_live = resolver.http.pace() == Pace::Live;
        let running = Running {
            comparison_lifetime: is_live.then(|| options.comparison_lifetime()),
            keeper,
            resolver: resolver.clone(),
            trail: trail.clone(),
            tasks: tasks.clone(),
        };
        let query = Arc::new(Query::new(store.clone(), clock, Some(running)));
        Self { query, store, resolver, tasks, kind, trail }
    }

    /// Ingest and look-ups, unless another node of its cluster has them.
    pub fn pipeline(&self) -> Option<Arc<Pipeline>> {
        match &self.kind {
            Kind::Alone(pipeline) => Some(pipeline.clone()),
            Kind::Member(member) => member.pipeline(),
        }
    }

    pub fn member(&self) -> Option<&Member> {
        if let Kind::Member(member) = &self.kind { Some(member) } else { None }
    }

    pub fn is_ready(&self) -> bool {
        match &self.kind {
            Kind::Alone(pipeline) => pipeline.ingest.is_ready(),
            Kind::Member(member) => member.is_ready(),
        }
    }

    /// Stops all work. Reports the failure that stopped it earlier, if one did.
    pub async fn close(&self) -> Result<(), NodeError> {
        self.tasks.stop();
        self.tasks.idle().await;
        let closed = match &self.kind {
            Kind::Alone(pipeline) => {
                pipeline.ingest.close().await.and_then(|()| self.trail.close())
            }
            Kind::Member(member) => {
                let closed = self.trail.close();
                member.leave().await;
                closed
            }
        };
        self.resolver.http.record(|| Event::End {});
        self.tasks.failure().map_or(Ok(()), |cause| Err(NodeError::Failed(cause)))?;
        Ok(closed?)
    }
}
