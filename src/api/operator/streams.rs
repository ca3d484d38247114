//! The methods that stream: `watch`, `exportAudit` and `getBackup`.

use std::{
    io::{self, BufWriter},
    sync::Arc,
    time::Duration,
};

use axum::{
    body::Body,
    extract::{RawQuery, State},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use serde::Serialize;
use serde_json::json;
use tokio::{
    sync::{OwnedSemaphorePermit, mpsc},
    time::{Instant, sleep, timeout},
};

use super::{Api, Shared, auth::Authorized};
use crate::{
    api::{error::ApiError, params::Params},
    audit::{Export, Format, Request},
    proto::text::printable_json,
    query::{Feed, Mark, QueryError},
    tasks::blocking,
};

/// A watcher whose buffers stay full this long is cut off.
const WATCHER_STALL: Duration = Duration::from_secs(3);
const EXPORT_STALL: Duration = Duration::from_secs(5 * 60);
const TICK: Duration = Duration::from_secs(15);
/// In a cluster, a watch looks this often at whether its node is cut off, and says so each time.
const CUT_OFF_CHECK: Duration = Duration::from_millis(500);
/// Lets a burst of writes be read in one go.
const BREATH: Duration = Duration::from_millis(2);

/// The chunks that `produce` sends, and then the one that it ends with.
fn body<F>(produce: impl FnOnce(mpsc::Sender<Bytes>) -> F) -> Body
where
    F: Future<Output = io::Result<Bytes>> + Send + 'static,
{
    let (sender, mut chunks) = mpsc::channel(4);
    let producer = tokio::spawn(produce(sender));
    let last = stream::once(async { producer.await.map_err(io::Error::other)? });
    Body::from_stream(stream::poll_fn(move |context| chunks.poll_recv(context)).map(Ok).chain(last))
}

fn event(cursor: Mark, data: &impl Serialize) -> Bytes {
    format!(
        "id: {cursor}\ndata: {}\n\n",
        printable_json(serde_json::to_string(data).unwrap_or_default())
    )
    .into()
}

pub async fn watch(
    _: Authorized,
    State(api): Shared,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let params = Params::parse(query.as_deref(), &["hold", "subject", "cursor"])?;
    // A browser that reconnects sends the same URL, and its place in this header.
    let resumed = headers.get("last-event-id").and_then(|id| id.to_str().ok()?.parse().ok());
    let feed = api
        .query
        .feed(params.filter()?, resumed.or(params.optional("cursor", str::parse)?))
        .await?;
    let place = api.watchers.clone().try_acquire_owned().map_err(|_| QueryError::Busy)?;
    let events = body(async move |out| {
        let (_place, mut sent) = (place, feed.mark());
        let ended = tokio::select! {
            ended = follow(&api, feed, &out, &mut sent) => ended,
            () = api.draining.cancelled() => ("Stopping", "muster is stopping".into()),
            () = out.closed() => return Ok(Bytes::new()),
        };
        Ok(event(
            sent,
            &json!({ "kind": "error", "cursor": sent, "error": ended.0, "message": ended.1 }),
        ))
    });
    Ok(([(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-store")], events)
        .into_response())
}

/// Ends only with an error's name and message. `sent` is the cursor of the last event queued.
async fn follow(
    api: &Arc<Api>,
    mut feed: Feed,
    out: &mpsc::Sender<Bytes>,
    sent: &mut Mark,
) -> (&'static str, String) {
    let (mut writes, mut next_tick) = (api.store.changes(), Instant::now());
    let mut next_warning = Instant::now();
    let mut events = Vec::new();
    let mut again = Some(api.clock.now());
    loop {
        let now = api.clock.now();
        let is_cut_off = api.store.view().is_cut_off(now);
        if is_cut_off && Instant::now() >= next_warning {
            events.push((feed.mark(), event(feed.mark(), &feed.cut_off(now))));
            next_warning = Instant::now() + CUT_OFF_CHECK;
        } else if !is_cut_off && Instant::now() >= next_tick {
            events.push((
                feed.mark(),
                event(feed.mark(), &json!({ "kind": "tick", "cursor": feed.mark() })),
            ));
            next_tick = Instant::now() + TICK;
        }
        for (cursor, bytes) in events.drain(..) {
            if out.send_timeout(bytes, WATCHER_STALL).await.is_err() {
                metrics::counter!("muster_watchers_cut_off_total").increment(1);
                return (
                    "ConsumerTooSlow",
                    "events were not being read; resume from this cursor".into(),
                );
            }
            *sent = cursor;
        }
        let until_again = again.map_or(TICK, |time| time.since(api.clock.now()));
        if !until_again.is_zero() {
            let until_next_word =
                if api.store.is_shared() { CUT_OFF_CHECK } else { next_tick - Instant::now() };
            let _ = timeout(until_again.min(until_next_word), writes.changed()).await;
            sleep(BREATH).await;
        }
        writes.mark_unchanged();
        match api.query.advance(feed).await.map_err(ApiError::from) {
            Ok((moved, changes, next)) => {
                events.extend(
                    changes.iter().map(|change| (change.cursor, event(change.cursor, change))),
                );
                (feed, again) = (moved, next);
            }
            Err(error) => return (error.name, error.message),
        }
    }
}

/// Hands what a blocking thread writes to the response.
struct Pipe(mpsc::Sender<Bytes>, tokio::runtime::Handle);

impl io::Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent =
            self.1.block_on(self.0.send_timeout(Bytes::copy_from_slice(bytes), EXPORT_STALL));
        sent.map(|()| bytes.len()).map_err(|_| io::Error::other("the client stopped reading"))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub async fn export(
    _: Authorized,
    State(api): Shared,
    RawQuery(query): RawQuery,
) -> Result<Response, ApiError> {
    let params =
        Params::parse(query.as_deref(), &["trail", "format", "hold", "subject", "since", "until"])?;
    let request = Request {
        trail: params.optional("trail", str::parse)?.unwrap_or_default(),
        format: params.optional("format", str::parse)?.unwrap_or_default(),
        filter: params.filter()?,
        since: params.optional("since", str::parse)?,
        until: params.optional("until", str::parse)?,
    };
    let kind =
        if request.format == Format::Csv { "text/csv; charset=utf-8" } else { "application/jsonl" };
    api.require_caught_up()?;
    let place = api.exports.clone().try_acquire_owned().map_err(|_| QueryError::Busy)?;
    let export = Export::new(&api.query, api.store.clone(), request).await?;
    Ok(download(kind, place, move |out| export.write(out)))
}

/// A backup holds the hold's signing key, which other users of this machine cannot read from its file.
/// So where no token keeps them out, the caller must show that it can.
pub async fn backup(
    _: Authorized,
    State(api): Shared,
    RawQuery(query): RawQuery,
) -> Result<Response, ApiError> {
    let proof: Option<String> =
        Params::parse(query.as_deref(), &["proof"])?.optional("proof", str::parse)?;
    api.require_caught_up()?;
    let place = api.exports.clone().try_acquire_owned().map_err(|_| QueryError::Busy)?;
    let store = api.store.clone();
    let (is_open, now) = (api.token.is_none() && api.node.is_some(), api.clock.now());
    // A backup is most wanted when the cluster is in trouble, so it goes ahead with what is here.
    if let Err(error) = api.query.gather_decisions().await {
        tracing::warn!("the backup may lack other nodes' decisions: {error}");
    }
    api.query.flush_trail().await?;
    let taken = blocking(move || store.backup(now));
    let backup = taken.await.map_err(QueryError::from)?;
    if is_open && backup.key_proof(api.started).is_some_and(|expected| Some(expected) != proof) {
        let message = "a backup holds the hold's signing key; run `muster backup` as a user who can read hold.key, or give the server an --api-token";
        return Err(ApiError::new(StatusCode::FORBIDDEN, "Forbidden", message));
    }
    Ok(download("application/octet-stream", place, move |out| backup.write(out)))
}

/// Streams what `write` writes. An error breaks the response off, so that no client takes it for whole.
fn download<E: std::error::Error + Send + Sync + 'static>(
    kind: &'static str,
    place: OwnedSemaphorePermit,
    write: impl FnOnce(BufWriter<Pipe>) -> Result<(), E> + Send + 'static,
) -> Response {
    let bytes = body(async move |out| {
        let (_place, pipe) = (place, Pipe(out, tokio::runtime::Handle::current()));
        blocking(move || write(BufWriter::with_capacity(64 << 10, pipe)))
            .await
            .inspect_err(|error| tracing::warn!("a download ended early: {error}"))
            .map(|()| Bytes::new())
            .map_err(io::Error::other)
    });
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, bytes).into_response()
}
