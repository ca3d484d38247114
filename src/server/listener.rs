//! The operator's listener, and serving on it until the node stops.

use std::{
    net::SocketAddr,
    os::fd::AsFd,
    sync::{Arc, atomic::Ordering},
};

use axum::Router;
use futures_util::future::{LocalBoxFuture, OptionFuture};
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::{
    net::TcpListener,
    signal::unix::{Signal, SignalKind, signal},
};
use tokio_util::sync::CancellationToken;

use super::{Result, ServerError};
use crate::{
    api::{
        self, ListenerAudience,
        operator::{self, OperatorApi, OperatorToken},
    },
    hold::HoldSettings,
    membership::ClusterMembership,
    node::Node,
};

/// The listener for the operator's API, with the process's metrics and signal handlers. It is made
/// before the node, so that a busy port costs nothing and no metric or signal is missed.
pub struct OperatorListener {
    /// `None` when a command runs a node with no API.
    listener: Option<TcpListener>,
    token: Option<OperatorToken>,
    /// The token of `--metrics-token`.
    pub metrics_token: Option<OperatorToken>,
    metrics: PrometheusHandle,
    terminate: Signal,
    interrupt: Signal,
}

impl OperatorListener {
    pub async fn bind(address: Option<SocketAddr>, token: Option<OperatorToken>) -> Result<Self> {
        let listener = match address {
            Some(address) => Some(bind(address, "--listen").await?),
            None => None,
        };
        let terminate = signal(SignalKind::terminate())?;
        let interrupt = signal(SignalKind::interrupt())?;
        Ok(Self {
            listener,
            token,
            metrics_token: None,
            metrics: operator::metrics::install()?,
            terminate,
            interrupt,
        })
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.listener.as_ref().and_then(|listener| listener.local_addr().ok())
    }

    /// Waits for SIGTERM or SIGINT.
    pub async fn signalled(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }

    /// Says to every caller that the node is not ready, until `start` ends. `None` after a signal.
    pub(super) async fn while_unready<T>(
        &mut self,
        start: impl Future<Output = Result<T>>,
    ) -> Result<Option<T>> {
        let duplicate = self
            .listener
            .as_ref()
            .map(|listener| TcpListener::from_std(listener.as_fd().try_clone_to_owned()?.into()));
        let started = CancellationToken::new();
        let refusing = duplicate.transpose()?.map(|listener| {
            api::serve(listener, operator::unready_router(), ListenerAudience::Anyone, &started)
        });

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
        self.run_with(Arc::new(node), None, None, done).await
    }

    /// As [`Self::run`], and also serves the cluster's status and the hold's public listener.
    pub(super) async fn run_with(
        mut self,
        node: Arc<Node>,
        cluster: Option<Arc<dyn ClusterMembership>>,
        hold: Option<PublicListener<'_>>,
        done: impl Future<Output = ()>,
    ) -> Result {
        if let Some(address) = self.address() {
            tracing::info!("listening on http://{address}");
        }

        let mut api = OperatorApi::running(node.clone(), self.token.take(), self.metrics.clone());
        api.metrics_token = self.metrics_token.take();
        api.cluster = cluster;
        api.hold = hold.as_ref().map(|hold| hold.settings.clone());
        api.opening.store(hold.is_some(), Ordering::Relaxed);
        let listener = self.listener.take();
        let audience = api.audience();
        let opening = api.opening.clone();
        let draining = api.draining.clone();

        let wait_for_stop = async {
            tokio::select! {
                () = self.signalled() => tracing::info!("stopping"),
                () = node.tasks.stopping() => {}
                () = draining.cancelled() => {}
                () = done => {}
            }
            draining.cancel();
        };

        let serve_operator =
            listener.map(|listener| api::serve(listener, api.router(), audience, &draining));
        let serve_public = async {
            let Some(PublicListener { listener, routes, .. }) = hold else { return Ok(()) };
            let _stop_all = draining.drop_guard_ref();
            if let Some(routes) = draining.run_until_cancelled(routes).await.transpose()? {
                opening.store(false, Ordering::Relaxed);
                api::serve(listener, routes, ListenerAudience::Anyone, &draining).await;
            }
            Ok(())
        };

        let (served, ..) =
            tokio::join!(serve_public, wait_for_stop, OptionFuture::from(serve_operator));
        node.close().await.map_err(ServerError::from).and(served)
    }
}

/// A hold's public listener, and its routes, which may take some time to be ready.
pub(super) struct PublicListener<'a> {
    pub listener: TcpListener,
    pub settings: &'a HoldSettings,
    pub routes: LocalBoxFuture<'a, Result<Router>>,
}

/// Listens on `address`. An error names `flag` as the way to choose another address.
pub async fn bind(address: SocketAddr, flag: &'static str) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| ServerError::Listen {
        address,
        cause: error,
        flag,
    })
}
