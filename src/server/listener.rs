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
    signal::unix::{SignalKind, signal},
};
use tokio_util::sync::CancellationToken;

use super::{Result, ServerError};
use crate::{
    api::{
        self, Audience,
        operator::{self, Api, Token},
    },
    hold::Settings,
    membership::ClusterMembership,
    node::Node,
};

/// Made before the node, so that a busy port costs nothing and no metric or signal is missed.
pub struct Front {
    listener: Option<TcpListener>,
    token: Option<Token>,
    metrics: PrometheusHandle,
    signals: [tokio::signal::unix::Signal; 2],
}

impl Front {
    pub async fn bind(address: Option<SocketAddr>, token: Option<Token>) -> Result<Self> {
        let listener =
            OptionFuture::from(address.map(|at| bind(at, "--listen"))).await.transpose()?;
        let signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        Ok(Self { listener, token, metrics: operator::metrics::install()?, signals })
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
    pub(super) async fn while_unready<T>(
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
            .map(|listener| api::serve(listener, operator::unready(), Audience::Anyone, &started));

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

    pub(super) async fn run_with(
        mut self,
        node: Arc<Node>,
        cluster: Option<Arc<dyn ClusterMembership>>,
        hold: Option<Public<'_>>,
        done: impl Future<Output = ()>,
    ) -> Result {
        if let Some(address) = self.address() {
            tracing::info!("listening on http://{address}");
        }
        let mut api = Api::running(node.clone(), self.token.take(), self.metrics.clone());
        api.cluster = cluster;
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
        node.close().await.map_err(ServerError::from).and(served)
    }
}

/// A hold's side, whose routes may be some time coming.
pub(super) struct Public<'a> {
    pub listener: TcpListener,
    pub settings: &'a Settings,
    pub routes: LocalBoxFuture<'a, Result<Router>>,
}

pub async fn bind(address: SocketAddr, flag: &'static str) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| ServerError::Listen {
        address,
        cause: error,
        flag,
    })
}
