//! `watch`: changes to access, as server-sent events.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{RawQuery, State},
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use serde::Serialize;
use serde_json::json;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout},
};

use super::streamed_body;
use crate::{
    api::{
        error::ApiError,
        operator::{ApiState, OperatorApi, auth::AuthorizedRequest},
        params::QueryParams,
    },
    proto::text::printable_json,
    query::{AdvancedFeed, ChangeCursor, ChangeFeed, HoldSubjectFilter, QueryError},
};

/// A watcher whose buffers stay full this long is cut off.
const WATCHER_STALL: Duration = Duration::from_secs(3);
/// How often a watcher is sent a `tick` event with its cursor.
const TICK_INTERVAL: Duration = Duration::from_secs(15);
/// In a cluster, a watch looks this often at whether its node is cut off, and says so each time.
const CUT_OFF_CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// A pause after waking, which lets a burst of writes be read in one go.
const BATCHING_PAUSE: Duration = Duration::from_millis(2);

/// One server-sent event, ready to be written.
struct WatchEvent {
    /// Where a watcher that has had this event resumes.
    cursor: ChangeCursor,
    bytes: Bytes,
}

impl WatchEvent {
    fn new(cursor: ChangeCursor, data: &impl Serialize) -> Self {
        let json = printable_json(serde_json::to_string(data).unwrap_or_default());
        Self { cursor, bytes: format!("id: {cursor}\ndata: {json}\n\n").into() }
    }
}

/// The error that ends a watch, which the watcher is told in a last event.
struct WatchEnd {
    error: &'static str,
    message: String,
}

pub async fn watch(
    authorized: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let params = QueryParams::parse(query.as_deref(), &["hold", "subject", "cursor"])?;
    let mut filter = params.filter()?;
    // Which events pass a filter would tell of the accounts and groups that private rules name.
    if !authorized.sees_private_rules && !api.store.view().private.is_empty() {
        filter = HoldSubjectFilter::default();
    }
    let cursor = params.optional("cursor", str::parse)?;
    // A browser that reconnects sends the same URL, and its newer cursor in this header.
    let resumed = headers.get("last-event-id").and_then(|id| id.to_str().ok()?.parse().ok());

    let feed = api.query.feed(filter, resumed.or(cursor)).await?;
    let permit = api.watch_permits.clone().try_acquire_owned().map_err(|_| QueryError::Busy)?;

    let body = streamed_body(async move |out| {
        let _permit = permit;
        let mut sent = feed.cursor();
        let WatchEnd { error, message } = tokio::select! {
            end = send_events(&api, &authorized, feed, &out, &mut sent) => end,
            () = api.draining.cancelled() => {
                WatchEnd { error: "Stopping", message: "muster is stopping".into() }
            }
            () = out.closed() => return Ok(Bytes::new()),
        };

        let last = json!({ "kind": "error", "cursor": sent, "error": error, "message": message });
        Ok(WatchEvent::new(sent, &last).bytes)
    });
    let headers =
        [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-store")];
    Ok((headers, body).into_response())
}

/// Sends the feed's changes until an error. Keeps `sent` at the cursor of the last event queued.
async fn send_events(
    api: &Arc<OperatorApi>,
    authorized: &AuthorizedRequest,
    mut feed: ChangeFeed,
    out: &mpsc::Sender<Bytes>,
    sent: &mut ChangeCursor,
) -> WatchEnd {
    let mut writes = api.store.changes();
    let mut next_tick = Instant::now();
    let mut next_warning = Instant::now();
    let mut events = Vec::new();
    // When the feed must be read again even if nothing is written.
    let mut next_read = Some(api.clock.now());

    loop {
        if let Err(error) = authorized.require_unlapsed(api) {
            return WatchEnd { error: error.name, message: error.message };
        }

        // A node that is cut off sends warnings in place of ticks.
        let now = api.clock.now();
        let is_cut_off = api.store.view().is_cut_off(now);
        if is_cut_off && Instant::now() >= next_warning {
            events.push(WatchEvent::new(feed.cursor(), &feed.cut_off_event(now)));
            next_warning = Instant::now() + CUT_OFF_CHECK_INTERVAL;
        } else if !is_cut_off && Instant::now() >= next_tick {
            let tick = json!({ "kind": "tick", "cursor": feed.cursor() });
            events.push(WatchEvent::new(feed.cursor(), &tick));
            next_tick = Instant::now() + TICK_INTERVAL;
        }

        for WatchEvent { cursor, bytes } in events.drain(..) {
            if out.send_timeout(bytes, WATCHER_STALL).await.is_err() {
                metrics::counter!("muster_watchers_cut_off_total").increment(1);
                let message = "events were not being read; resume from this cursor".into();
                return WatchEnd { error: "ConsumerTooSlow", message };
            }
            *sent = cursor;
        }

        // Waits for a write, the next read, or the next tick or warning, whichever is first.
        let until_read = next_read.map_or(TICK_INTERVAL, |time| time.since(api.clock.now()));
        if !until_read.is_zero() {
            let until_heartbeat = if api.store.is_shared() {
                CUT_OFF_CHECK_INTERVAL
            } else {
                next_tick - Instant::now()
            };
            let _ = timeout(until_read.min(until_heartbeat), writes.changed()).await;
            sleep(BATCHING_PAUSE).await;
        }

        writes.mark_unchanged();
        match api.query.advance_feed(feed).await.map_err(ApiError::from) {
            Ok(AdvancedFeed { feed: advanced, changes, read_again_at }) => {
                for mut change in changes {
                    if !authorized.sees_private_rules {
                        change.hide_private_rules();
                    }
                    events.push(WatchEvent::new(change.cursor, &change));
                }
                feed = advanced;
                next_read = read_again_at;
            }
            Err(error) => return WatchEnd { error: error.name, message: error.message },
        }
    }
}
