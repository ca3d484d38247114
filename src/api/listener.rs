//! Taking connections, within limits that keep one listener from starving the other or the store.

use std::{pin::pin, sync::Arc, time::Duration};

use axum::{Router, serve::Listener};
use futures_util::future::Either;
use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};
use tokio_util::sync::CancellationToken;

use super::origin;

/// At shutdown, requests in flight get this long.
const DRAIN: Duration = Duration::from_secs(4);
/// For a request's headers, and so for an idle connection. Usual clients give up theirs sooner.
const HEADERS_WITHIN: Duration = Duration::from_secs(120);
const MAX_CONNECTIONS: u64 = 16_384;

/// A connection may have a file open too, so a fifth of the descriptors leaves a fifth for the store.
fn connection_limit() -> u32 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = Some(maximum.unwrap_or(u64::MAX).min(8 * MAX_CONNECTIONS));
    if current.is_some() && current < wanted {
        // If the system refuses, the old limit stands.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: wanted, maximum });
    }
    (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 5).clamp(1, MAX_CONNECTIONS) as u32
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Anyone,
    /// With no token to keep them out, other sites' pages must not reach it through a browser.
    ThisMachine,
}

/// Serves until `stop`.
pub async fn serve(
    mut listener: TcpListener,
    router: Router,
    audience: Audience,
    stop: &CancellationToken,
) {
    let (limit, mut http) = (connection_limit(), http1::Builder::new());
    let (places, router) =
        (Arc::new(Semaphore::new(limit as usize)), TowerToHyperService::new(router));
    let service = service_fn(move |request| {
        match audience == Audience::ThisMachine && origin::is_foreign(&request) {
            true => Either::Left(std::future::ready(Ok(origin::refusal()))),
            false => Either::Right(router.call(request)),
        }
    });
    http.timer(TokioTimer::new()).header_read_timeout(HEADERS_WITHIN);
    let accept = async {
        while let Ok(place) = places.clone().acquire_owned().await {
            let (mut socket, _) = Listener::accept(&mut listener).await;
            tune(&mut socket);
            let connection =
                http.serve_connection(TokioIo::new(socket), service.clone()).with_upgrades();
            // A token of its own, so that connections do not contend for one.
            let stop = stop.child_token();
            tokio::spawn(async move {
                let (_place, mut connection) = (place, pin!(connection));
                if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
                    connection.as_mut().graceful_shutdown();
                    // How a client leaves is its own affair.
                    let _ = connection.await;
                }
            });
        }
    };
    stop.run_until_cancelled(accept).await;
    drop(listener);
    if tokio::time::timeout(DRAIN, places.acquire_many(limit)).await.is_err() {
        tracing::warn!("stopping with connections still open");
    }
}

/// If either fails, the connection is only slower or lingers longer.
fn tune(socket: &mut TcpStream) {
    let _ = socket.set_nodelay(true);
    // A client that never reads again is dropped.
    #[cfg(target_os = "linux")]
    let _ =
        socket2::SockRef::from(&*socket).set_tcp_user_timeout(Some(Duration::from_secs(5 * 60)));
}
