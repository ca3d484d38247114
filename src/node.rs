//! The parts, put together.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use crate::{
    hold::actor::Actor,
    identity::{
        Directory, Resolver,
        http::{Http, HttpError, WireOptions},
        recording::{Event, Playback, Reader, Recorder, RecordingError, Setup},
    },
    ingest::{self, Ingest, Limits, Replay},
    proto::{Clock, Did},
    query::{Query, Running, Trail},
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
    #[error("{0}")]
    Failed(String),
}

/// What a node needs, live or replaying, apart from its sources.
#[derive(Clone, Debug)]
pub struct Options {
    pub ingest: ingest::Options,
    /// The hold that it will serve, which must be the one whose repo the data folder keeps, if any.
    pub hold: Option<Did>,
    pub cache_bytes: u64,
    pub audit_retention: Duration,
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
                own: None,
                poll_interval,
                ping_interval,
            },
            hold: None,
            cache_bytes: 384 << 20,
            audit_retention: Duration::from_secs(30 * 24 * 60 * 60),
        }
    }
}

pub struct Node {
    pub query: Arc<Query>,
    pub ingest: Arc<Ingest>,
    pub directory: Arc<Directory>,
    pub store: Arc<Store>,
    pub tasks: Tasks,
    trail: Arc<Trail>,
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
        options
            .hold
            .iter()
            .try_for_each(|did| Actor::require_same(&store, did))
            .map_err(|error| NodeError::Failed(error.to_string()))?;
        let recorder =
            record.map(|file| Recorder::create(file, setup.clone(), clock.clone(), tasks.clone()));
        let wire = WireOptions::of(&setup, dns_server);
        let http = Http::live(wire, recorder.transpose()?.map(Arc::new))?;
        let node = Self::assemble(store, http, setup, options, clock, tasks).await?;
        node.ingest.connect()?;
        Ok(node)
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
        if store.view().seq > 0 {
            return Err(NodeError::NotEmpty(data.into()));
        }
        let node =
            Self::assemble(store, Http::Replay(Playback::default()), setup, options, clock, tasks)
                .await?;
        let replay = Replay::new(node.ingest.clone(), reader);
        Ok((node, replay))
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
        let store = Arc::new(store);
        let resolver = Resolver::new(Arc::new(http), &setup);
        let directory = Arc::new(Directory::new(
            resolver,
            &setup.sources,
            store.clone(),
            clock.clone(),
            tasks.clone(),
        ));
        let ingest = Ingest::open(
            setup,
            options.ingest,
            store.clone(),
            directory.clone(),
            clock.clone(),
            tasks.clone(),
        )
        .await;
        let ingest =
            ingest.map_err(|error| tasks.failure().map_or(error.into(), NodeError::Failed))?;
        let trail = Arc::new(Trail::open(store.clone(), clock.clone(), options.audit_retention)?);
        trail.clone().keep(tasks.clone());
        let running = Running {
            directory: directory.clone(),
            ingest: ingest.clone(),
            trail: trail.clone(),
            tasks: tasks.clone(),
        };
        Ok(Self {
            query: Arc::new(Query::new(store.clone(), clock, Some(running))),
            ingest,
            directory,
            store,
            tasks,
            trail,
        })
    }

    /// Stops all work. Reports the failure that stopped it earlier, if one did.
    pub async fn close(&self) -> Result<(), NodeError> {
        self.tasks.stop();
        self.tasks.idle().await;
        let closed = self.ingest.close().await.and_then(|()| self.trail.close());
        self.directory.resolver.http.record(|| Event::End {});
        self.tasks.failure().map_or(Ok(()), |cause| Err(NodeError::Failed(cause)))?;
        Ok(closed?)
    }
}
