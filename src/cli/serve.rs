//! `muster serve` and `muster record`, and the listener that every serving command shares.

use std::{
    net::SocketAddr,
    os::fd::AsFd,
    sync::{Arc, atomic::Ordering},
};

use axum::Router;
use futures_util::{
    FutureExt,
    future::{LocalBoxFuture, OptionFuture},
};
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};
use tokio_util::sync::CancellationToken;

use super::{
    CliError, Result,
    args::{ApiToken, Record, Serve},
    joining::Joining,
    launch::Launch,
    say, syncing,
};
use crate::{
    api::{self, Api, Audience, Token},
    hold::Settings,
    node::Node,
    store::hand_back,
};

/// Made before the node, so that a busy port costs nothing and no metric or signal is missed.
pub struct Front {
    listener: Option<TcpListener>,
    token: Option<Token>,
    metrics: PrometheusHandle,
    signals: [tokio::signal::unix::Signal; 2],
}

impl Front {
    pub async fn bind(address: Option<SocketAddr>, token: &ApiToken) -> Result<Self> {
        let token = token.for_listener(address)?;
        let listener =
            OptionFuture::from(address.map(|at| bind(at, "--listen"))).await.transpose()?;
        let signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        Ok(Self { listener, token, metrics: api::metrics::install()?, signals })
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.listener.as_ref().and_then(|listener| listener.local_addr().ok())
    }

    pub async fn signalled(&mut self) {
        let [terminate, interrupt] = &mut self.signals;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }

    /// Says to every caller that the node is not ready, until `start` ends. `None` after a signal.
    async fn while_unready<T>(
        &mut self,
        start: impl Future<Output = Result<T>>,
    ) -> Result<Option<T>> {
        let borrowed = self
            .listener
            .as_ref()
            .map(|listener| TcpListener::from_std(listener.as_fd().try_clone_to_owned()?.into()));
        let started = CancellationToken::new();
        let refusing = borrowed
            .transpose()?
            .map(|listener| api::serve(listener, api::unready(), Audience::Anyone, &started));

        let starting = async {
            let _stop_refusing = started.drop_guard_ref();
            tokio::select! {
                outcome = start => outcome.map(Some),
                () = self.signalled() => Ok(None),
            }
        };
        tokio::join!(starting, OptionFuture::from(refusing)).0
    }

    /// Runs until a signal, a failure of the node, or `done`. Then closes the node.
    pub async fn run(self, node: Node, done: impl Future<Output = ()>) -> Result {
        self.run_with(Arc::new(node), None, done).await
    }

    async fn run_with(
        mut self,
        node: Arc<Node>,
        hold: Option<Public<'_>>,
        done: impl Future<Output = ()>,
    ) -> Result {
        if let Some(address) = self.address() {
            tracing::info!("listening on http://{address}");
        }
        let mut api = Api::running(node.clone(), self.token.take(), self.metrics.clone());
        api.hold = hold.as_ref().map(|hold| hold.settings.clone());
        api.opening.store(hold.is_some(), Ordering::Relaxed);
        let (listener, audience) = (self.listener.take(), api.audience());
        let (opening, draining) = (api.opening.clone(), api.draining.clone());
        let stop = async {
            tokio::select! {
                () = self.signalled() => tracing::info!("stopping"),
                () = node.tasks.stopping() => {}
                () = draining.cancelled() => {}
                () = done => {}
            }
            draining.cancel();
        };
        let queries =
            listener.map(|listener| api::serve(listener, api.router(), audience, &draining));
        let public = async {
            let Some(Public { listener, routes, .. }) = hold else { return Ok(()) };
            let _stop_all = draining.drop_guard_ref();
            if let Some(routes) = draining.run_until_cancelled(routes).await.transpose()? {
                opening.store(false, Ordering::Relaxed);
                api::serve(listener, routes, Audience::Anyone, &draining).await;
            }
            Ok(())
        };
        let (served, ..) = tokio::join!(public, stop, OptionFuture::from(queries));
        node.close().await.map_err(CliError::from).and(served)
    }
}

/// A hold's side, whose routes may be some time coming.
struct Public<'a> {
    listener: TcpListener,
    settings: &'a Settings,
    routes: LocalBoxFuture<'a, Result<Router>>,
}

pub async fn bind(address: SocketAddr, flag: &'static str) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| CliError::Listen(address, error, flag))
}

pub async fn serve(args: Serve) -> Result {
    let data = args.data.clone();
    let served = serve_until_stopped(args).await;
    // Blobs are made by threads that do not act as the folder's owner.
    hand_back(&data);
    served
}

async fn serve_until_stopped(args: Serve) -> Result {
    let (mut setup, mut options) = (args.sources.setup(), args.tuning.options());
    if options.ingest.shard.is_some() && !setup.track.is_empty() {
        return Err(CliError::Usage("--track and --shard each choose the repos; give one".into()));
    }
    let cluster = args.clustering.settings()?;
    args.hosting.check(cluster.is_some())?;
    let public = OptionFuture::from(args.hosting.hold_listen.map(|at| bind(at, "--hold-listen")))
        .await
        .transpose()?;
    let settings =
        public.as_ref().map(|public| args.hosting.settings(public.local_addr()?)).transpose()?;
    let launch = settings.as_ref().map(|settings| {
        Launch::prepare(&args, settings, &mut setup, &mut options, cluster.is_some())
    });
    let launch = OptionFuture::from(launch).await.transpose()?;
    args.syncing.prepare(&mut setup, &mut options)?;
    if options.ingest.own.is_none() {
        setup = Node::require_source(setup)?;
    }
    let mut front = Front::bind(Some(args.listen), &args.token).await?;
    let (dns_server, name) = (
        args.sources.resolvers.dns_server,
        args.clustering.name(front.address().unwrap_or(args.listen))?,
    );
    let node = Arc::new(match &cluster {
        None => Node::live(&args.data, setup, options, dns_server, None).await?,
        Some(cluster) => {
            let joining = Joining { args: &args, cluster, name, setup, options };
            match front.while_unready(joining.keep_trying(front.address())).await? {
                Some(node) => node,
                None => return Ok(()),
            }
        }
    });
    if launch.is_none()
        && let Err(error) = syncing::start(&args, &node, None)
    {
        return node.close().await.map_err(CliError::from).and(Err(error));
    }
    let mut routes = launch.map(|launch| launch.open(&node).boxed_local());
    // A node of a cluster shows its status while it catches up. A lone server opens at once.
    if let Some(opening) = routes.take_if(|_| cluster.is_none()) {
        let opened = tokio::select! {
            opened = opening => opened,
            () = front.signalled() => return Ok(node.close().await?),
        };
        match opened {
            Ok(opened) => routes = Some(async { Ok(opened) }.boxed_local()),
            Err(error) => return node.close().await.map_err(CliError::from).and(Err(error)),
        }
    }
    let hold = public.zip(settings.as_ref()).zip(routes);
    let hold = hold.map(|((listener, settings), routes)| Public { listener, settings, routes });
    front.run_with(node.clone(), hold, std::future::pending()).await
}

pub async fn record(args: Record) -> Result {
    let setup = Node::require_source(args.sources.setup())?;
    let front = Front::bind(args.listen, &args.token).await?;
    // From an empty folder, so that the recording holds every read that its replay will need.
    let data = tempfile::tempdir()?;
    let node = Node::live(
        data.path(),
        setup,
        args.tuning.options(),
        args.sources.resolvers.dns_server,
        Some(&args.file),
    )
    .await?;
    if let Some(pipeline) = node.pipeline() {
        args.subject.iter().for_each(|did| pipeline.directory.look_up(did));
    }
    tracing::info!("recording to {:?}; Ctrl-C stops", args.file);
    let elapsed = async {
        match args.duration {
            Some(duration) => tokio::time::sleep(duration).await,
            None => std::future::pending().await,
        }
    };
    front.run(node, elapsed).await?;
    say(format!("Saved {:?}. Play it with `muster replay`.", args.file))
}
