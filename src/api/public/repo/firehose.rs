//! `subscribeRepos`. Nothing is queued for a subscriber, so a slow subscriber costs only its place.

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
use futures_util::{SinkExt, StreamExt, stream::SplitSink};
use tokio::{
    sync::Semaphore,
    time::{Instant, interval_at, timeout},
};

use crate::{
    api::{error::ApiError, params::QueryParams, public::PublicReply},
    hold::repo::HoldRepo,
    proto::emit::error_frame,
    query::QueryError,
};

const MAX_SUBSCRIBERS: usize = 256;
/// How long a frame may wait for room in a subscriber's socket.
const SEND_TIMEOUT: Duration = Duration::from_secs(10);
/// Keeps proxies from closing a quiet stream, and finds subscribers that are gone.
const PING_INTERVAL: Duration = Duration::from_secs(30);
/// A subscriber that sends nothing for this long, not even a pong, is dropped.
const MAX_SILENCE: Duration = PING_INTERVAL.saturating_mul(4);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_INCOMING_BYTES: usize = 4 << 10;

pub fn route(repo: Arc<HoldRepo>) -> Router {
    let places = Arc::new(Semaphore::new(MAX_SUBSCRIBERS));
    Router::new()
        .route("/xrpc/com.atproto.sync.subscribeRepos", get(subscribe))
        .with_state((repo, places))
}

async fn subscribe(
    State((repo, places)): State<(Arc<HoldRepo>, Arc<Semaphore>)>,
    uri: Uri,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> PublicReply<Response> {
    let upgrade = upgrade.map_err(|_| {
        ApiError::new(
            StatusCode::UPGRADE_REQUIRED,
            "InvalidRequest",
            "open this method as a WebSocket",
        )
    })?;
    let cursor: Option<u64> =
        QueryParams::parse_any(uri.query())?.optional("cursor", str::parse)?;
    let place = places.try_acquire_owned().map_err(|_| QueryError::Busy)?;
    let last_seq = repo.head()?.seq;

    let upgrade = upgrade.max_message_size(MAX_INCOMING_BYTES).max_frame_size(MAX_INCOMING_BYTES);
    Ok(upgrade.on_upgrade(async move |socket| {
        serve_subscriber(&repo, socket, cursor.unwrap_or(last_seq), last_seq).await;
        drop(place);
    }))
}

/// Sends the events after `cursor`, until the subscriber leaves or lags.
async fn serve_subscriber(repo: &Arc<HoldRepo>, socket: WebSocket, cursor: u64, last_seq: u64) {
    let (mut outgoing, mut incoming) = socket.split();

    // Reading the socket is what answers the subscriber's pings, and hears its pongs.
    let listen =
        async { while let Ok(Some(Ok(_))) = timeout(MAX_SILENCE, incoming.next()).await {} };
    let last_frame = tokio::select! {
        last_frame = send_events(repo, &mut outgoing, cursor, last_seq) => last_frame,
        () = listen => None,
    };

    if let Some(frame) = last_frame {
        let close = async {
            outgoing.send(Message::Binary(frame.into())).await.and(outgoing.close().await)
        };
        // The subscriber is dropped whether or not it hears why.
        let _ = timeout(CLOSE_TIMEOUT, close).await;
    }
}

/// Sends events and pings for as long as it can. Gives the error frame, if any, that tells the
/// subscriber why the stream ends.
async fn send_events(
    repo: &Arc<HoldRepo>,
    outgoing: &mut SplitSink<WebSocket, Message>,
    mut cursor: u64,
    last_seq: u64,
) -> Option<Vec<u8>> {
    if cursor > last_seq {
        return Some(error_frame("FutureCursor", "the cursor is ahead of this stream"));
    }

    let mut pings = interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
    loop {
        let has_event = tokio::select! {
            biased;
            _ = pings.tick() => false,
            () = repo.wait_for_event(cursor + 1) => true,
        };
        let message = if has_event {
            let next = repo.frame_after(cursor).await.inspect_err(|error| {
                tracing::error!("cannot read the event after {cursor}: {error}")
            });
            let frame = next.ok()?;
            cursor = frame.seq;
            Message::Binary(frame.bytes.into())
        } else {
            Message::Ping(Bytes::new())
        };

        let Ok(sent) = timeout(SEND_TIMEOUT, outgoing.send(message)).await else {
            tracing::info!("cutting off a subscriber that is too slow");
            return Some(error_frame("ConsumerTooSlow", "connect again with your cursor"));
        };
        sent.ok()?;
    }
}
