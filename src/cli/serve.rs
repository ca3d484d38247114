//! `muster serve` and `muster record`, and the listener that every serving command shares.

use std::{net::SocketAddr, sync::Arc};

use axum::Router;
use futures_util::future::OptionFuture;
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};

use super::{
    CliError, Result,
    args::{ApiToken, Record, Serve},
    launch::Launch,
    say,
};
use crate::{
    api::{self, Api, Audience, Token},
    hold::Settings,
    node::Node,
};

/// Made before the node, so that a busy port costs nothing and no metric or signal is missed.
pub struct Front {
    listener: Option<TcpListener>,
    /// The public side, if this is a hold.
    hold: Option<(TcpListener, Router, Settings)>,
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
        Ok(Self { listener, hold: None, token, metrics: api::metrics::install()?, signals })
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

    /// Runs until a signal, a failure of the node, or `done`. Then closes the node.
    pub async fn run(mut self, node: Node, done: impl Future<Output = ()>) -> Result {
        let node = Arc::new(node);
        if let Some(address) = self.address() {
            tracing::info!("listening on http://{address}");
        }
        let mut api = Api::running(node.clone(), self.token.take(), self.metrics.clone());
        api.hold = self.hold.as_ref().map(|(.., settings)| settings.clone());
        let (listener, audience) = (self.listener.take(), api.audience());
        let (hold, draining) = (self.hold.take(), api.draining.clone());
        let stop = async {
            tokio::select! {
                () = self.signalled() => tracing::info!("stopping"),
                () = node.tasks.stopping() => {}
                () = done => {}
            }
            draining.cancel();
        };
        let queries =
            listener.map(|listener| api::serve(listener, api.router(), audience, &draining));
        let public = hold
            .map(|(listener, routes, _)| api::serve(listener, routes, Audience::Anyone, &draining));
        tokio::join!(stop, OptionFuture::from(queries), OptionFuture::from(public));
        Ok(node.close().await?)
    }
}

pub async fn bind(address: SocketAddr, flag: &'static str) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| CliError::Listen(address, error, flag))
}

pub async fn serve(args: Serve) -> Result {
    let (mut setup, mut options) = (args.sources.setup(), args.tuning.options());
    args.hosting.check()?;
    let public = OptionFuture::from(args.hosting.hold_listen.map(|at| bind(at, "--hold-listen")))
        .await
        .transpose()?;
    let settings =
        public.as_ref().map(|public| args.hosting.settings(public.local_addr()?)).transpose()?;
    let launch = settings
        .as_ref()
        .map(|settings| Launch::prepare(&args, settings, &mut setup, &mut options));
    let launch = OptionFuture::from(launch).await.transpose()?;
    if options.ingest.own.is_none() {
        setup = Node::require_source(setup)?;
    }
    let mut front = Front::bind(Some(args.listen), &args.token).await?;
    let node =
        Node::live(&args.data, setup, options, args.sources.resolvers.dns_server, None).await?;
    let opened = tokio::select! {
        opened = OptionFuture::from(launch.map(|launch| launch.open(&node))) => opened.transpose(),
        () = front.signalled() => return Ok(node.close().await?),
    };
    match opened {
        Ok(routes) => {
            front.hold = public
                .zip(routes)
                .zip(settings)
                .map(|((public, routes), settings)| (public, routes, settings))
        }
        Err(error) => return node.close().await.map_err(CliError::from).and(Err(error)),
    }
    front.run(node, std::future::pending()).await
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
    args.subject.iter().for_each(|did| node.directory.look_up(did));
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
