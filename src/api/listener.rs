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
const DRAIN_TIMEOUT: Duration = Duration::from_secs(4);
/// The time allowed for a request's headers, and so for an idle connection. Usual clients give up
/// their idle connections sooner.
const HEADER_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_CONNECTIONS: u64 = 16_384;

/// Raises the process's limit on open files, and gives the most connections that a listener takes.
///
/// A connection may have a file open too. So if each of the two listeners takes a fifth of the
/// descriptors, a fifth is left for the store.
fn connection_limit() -> u32 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = Some(maximum.unwrap_or(u64::MAX).min(8 * MAX_CONNECTIONS));
    if current.is_some() && current < wanted {
        // If the system refuses, the old limit stands.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: wanted, maximum });
    }

    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    (descriptors / 5).clamp(1, MAX_CONNECTIONS) as u32
}

/// Whose requests a listener answers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ListenerAudience {
    Anyone,
    /// Only requests from this machine. With no token to keep them out, other sites' pages must not
    /// reach the listener through a browser.
    ThisMachine,
}

/// Serves `router` until `stop` is cancelled, and then lets requests in flight finish.
pub async fn serve(
    mut listener: TcpListener,
    router: Router,
    audience: ListenerAudience,
    stop: &CancellationToken,
) {
    let limit = connection_limit();
    let permits = Arc::new(Semaphore::new(limit as usize));

    let router = TowerToHyperService::new(router);
    let service = service_fn(move |request| {
        if audience == ListenerAudience::ThisMachine && origin::is_foreign(&request) {
            Either::Left(std::future::ready(Ok(origin::refusal())))
        } else {
            Either::Right(router.call(request))
        }
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);

    let accept = async {
        while let Ok(permit) = permits.clone().acquire_owned().await {
            let (mut socket, _) = Listener::accept(&mut listener).await;
            tune_socket(&mut socket);
            let connection =
                http.serve_connection(TokioIo::new(socket), service.clone()).with_upgrades();

            // Each connection has a token of its own, so that connections do not contend for a lock.
            let stop = stop.child_token();
            tokio::spawn(async move {
                let mut connection = pin!(connection);
                let _permit = permit;
                if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
                    connection.as_mut().graceful_shutdown();
                    // An error here only says how the client left.
                    let _ = connection.await;
                }
            });
        }
    };
    stop.run_until_cancelled(accept).await;
    drop(listener);

    // Every permit is free once the last connection has closed.
    if tokio::time::timeout(DRAIN_TIMEOUT, permits.acquire_many(limit)).await.is_err() {
        tracing::warn!("stopping with connections still open");
    }
}

/// Sets a socket's options. If that fails, the connection is only slower or lingers longer.
fn tune_socket(socket: &mut TcpStream) {
    let _ = socket.set_nodelay(true);
    // A client that never reads again is dropped.
    #[cfg(target_os = "linux")]
    let _ =
        socket2::SockRef::from(&*socket).set_tcp_user_timeout(Some(Duration::from_secs(5 * 60)));
}
