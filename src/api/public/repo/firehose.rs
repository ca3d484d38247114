//! `subscribeRepos`. Nothing is queued for a subscriber, so a slow one costs only its place.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{
        State, WebSocketUpgrade,
        ws::{Message, WebSocket, rejection::WebSocketUpgradeRejection},
    },
    http::{StatusCode, Uri},
    response::Response,
    routing::get,
};
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio::{
    sync::Semaphore,
    time::{Instant, interval_at, timeout},
};

use crate::{
    api::{error::ApiError, params::Params, public::hold::Reply},
    hold::repo::Actor,
    proto::emit::error_frame,
    query::QueryError,
};

const MAX_SUBSCRIBERS: usize = 256;
/// How long a frame may wait for room in a subscriber's socket.
const PATIENCE: Duration = Duration::from_secs(10);
/// Keeps proxies from closing a quiet stream, and finds subscribers that are gone.
const PING_INTERVAL: Duration = Duration::from_secs(30);
const MAX_INCOMING_BYTES: usize = 4 << 10;

pub fn route(actor: Arc<Actor>) -> Router {
    let places = Arc::new(Semaphore::new(MAX_SUBSCRIBERS));
    Router::new()
        .route("/xrpc/com.atproto.sync.subscribeRepos", get(subscribe))
        .with_state((actor, places))
}

async fn subscribe(
    State((actor, places)): State<(Arc<Actor>, Arc<Semaphore>)>,
    uri: Uri,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Reply<Response> {
    let upgrade = upgrade.map_err(|_| {
        ApiError::new(
            StatusCode::UPGRADE_REQUIRED,
            "InvalidRequest",
            "open this method as a WebSocket",
        )
    })?;
    let cursor: Option<u64> = Params::foreign(uri.query())?.optional("cursor", str::parse)?;
    let (place, last) =
        (places.try_acquire_owned().map_err(|_| QueryError::Busy)?, actor.head()?.seq);
    let upgrade = upgrade.max_message_size(MAX_INCOMING_BYTES).max_frame_size(MAX_INCOMING_BYTES);
    Ok(upgrade.on_upgrade(async move |socket| {
        feed(&actor, socket, cursor.unwrap_or(last), last).await;
        drop(place);
    }))
}

/// Sends the events after `cursor`, until the subscriber leaves or lags.
async fn feed(actor: &Arc<Actor>, socket: WebSocket, mut cursor: u64, last: u64) {
    let (mut out, mut incoming) = socket.split();
    let send = async {
        if cursor > last {
            return Some(error_frame("FutureCursor", "the cursor is ahead of this stream"));
        }
        let mut pings = interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
        loop {
            let event = tokio::select! {
                biased;
                _ = pings.tick() => None,
                () = actor.reaches(cursor + 1) => Some(()),
            };
            let message = match event {
                Some(()) => {
                    let next = actor.frame_after(cursor).await.inspect_err(|error| {
                        tracing::error!("cannot read the event after {cursor}: {error}")
                    });
                    let (seq, frame) = next.ok()?;
                    cursor = seq;
                    Message::Binary(frame.into())
                }
                None => Message::Ping(Bytes::new()),
            };
            let Ok(sent) = timeout(PATIENCE, out.send(message)).await else {
                tracing::info!("cutting off a subscriber that is too slow");
                return Some(error_frame("ConsumerTooSlow", "connect again with your cursor"));
            };
            sent.ok()?;
        }
    };
    // Reading is what answers its pings, and hears its pongs.
    let listen =
        async { while let Ok(Some(Ok(_))) = timeout(4 * PING_INTERVAL, incoming.next()).await {} };
    let farewell = tokio::select! {
        farewell = send => farewell,
        () = listen => None,
    };
    if let Some(frame) = farewell {
        let close = async { out.send(Message::Binary(frame.into())).await.and(out.close().await) };
        // It is dropped whether or not it hears why.
        let _ = timeout(Duration::from_secs(1), close).await;
    }
}
