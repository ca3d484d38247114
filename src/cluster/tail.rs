//! Following the stream: every message in order, and each group whole.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::StreamExt;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{
    ClusterError, ClusterNode, NatsLink, Result, nats_error,
    wire::{self, PartAssembler},
};
use crate::{
    store::{Store, notes::JournalPosition},
    tasks::blocking,
};

/// A consumer that brings nothing for this long, though there is more, is given up.
const STALL_TIMEOUT: Duration = Duration::from_secs(1);
const MESSAGES_AT_ONCE: usize = 256;
/// How often to look for a message, half a second apart, before it counts as lost.
pub const TRIES_BEFORE_LOST: u32 = 6;

/// How far this node has read the log's stream.
#[derive(Default)]
pub struct LogTail {
    /// The last message dealt with, which may be a part of a group that was never finished.
    read: watch::Sender<u64>,
    /// The stream is known to go this far.
    wanted: AtomicU64,
    /// The stream does not show what this node has taken from it.
    is_short: AtomicBool,
}

/// An encoded group of writes, and the position of its last message.
struct ReceivedGroup {
    bytes: Bytes,
    position: JournalPosition,
}

fn apply_groups(store: &Store, groups: Vec<ReceivedGroup>) -> Result<()> {
    for ReceivedGroup { bytes, position } in groups {
        let group = wire::decode(&bytes).ok_or(ClusterError::Foreign(position.seq))?;
        store.receive(group, position)?;
    }
    Ok(())
}

impl LogTail {
    /// Whether the stream still has all that this node has taken from it.
    pub fn matches_stream(&self) -> bool {
        !self.is_short.load(Ordering::Relaxed)
    }

    /// Notes that the stream has message `seq`, so that a consumer which stops short is replaced.
    pub fn want(&self, seq: u64) {
        self.wanted.fetch_max(seq, Ordering::Relaxed);
    }

    /// Waits until message `seq` has been read.
    pub async fn reaches(&self, seq: u64) {
        self.want(seq);
        // The sender is in `self`, so this cannot fail.
        let _ = self.read.subscribe().wait_for(|read| *read >= seq).await;
    }
}

/// Fails unless the stream has the last message that the store took from it. Gives how many of the
/// stream's messages the store has.
pub async fn require_same_history(link: &NatsLink, store: &Store, tries: u32) -> Result<u64> {
    let Some(JournalPosition { seq, id }) = store.position() else { return Ok(0) };
    let name = link.stream_name("log");

    let mut problem = "";
    // A server that has just come to lead the stream may not show its end at once.
    for attempt in 0..tries {
        sleep(Duration::from_millis(if attempt > 0 { 500 } else { 0 })).await;
        problem = match link.stream_info(&name).await? {
            None => "does not exist",
            Some(info) if info.state.last_seq < seq => "ends too early",
            Some(_) => match link.log_message(seq).await? {
                Some(found) if wire::message_id(Some(&found.headers)) == id => return Ok(seq),
                Some(_) => return Err(ClusterError::OtherHistory(name)),
                None => "lacks messages",
            },
        };
    }
    Err(ClusterError::Short(name, problem))
}

impl ClusterNode {
    /// Applies the stream to this node's store, and starts again after each passing failure.
    pub(super) async fn follow_log(self: Arc<Self>) -> Result<()> {
        let mut has_reported = false;
        loop {
            match self.consume().await {
                Err(ClusterError::Nats(why)) => tracing::debug!("following the log again: {why}"),
                // This node has what the stream lacks, and a degraded answer beats no answer.
                Err(mismatch) if mismatch.is_mismatch() => {
                    if !self.tail.is_short.swap(true, Ordering::Relaxed) {
                        tracing::error!("{mismatch}");
                        has_reported = false;
                    }
                    if self.report_if_lost().await && !has_reported {
                        has_reported = true;
                        let stream = self.link.stream_name("log");
                        let node = self.name.clone();
                        tracing::error!("{}", ClusterError::RolledBack { stream, node });
                    }
                    sleep(STALL_TIMEOUT).await;
                }
                Err(fatal) => return Err(fatal),
            }
            sleep(Duration::from_millis(100)).await;
        }
    }

    /// Says whether the loss has outlasted a recovery of NATS, and has been reported.
    async fn report_if_lost(&self) -> bool {
        let history = require_same_history(&self.link, &self.store, TRIES_BEFORE_LOST).await;
        history.is_err_and(|error| error.is_mismatch())
            && self.link.report_rollback(&self.name, &self.store).await.is_ok()
    }

    /// Reads the stream from where the store ends, until something goes wrong.
    async fn consume(&self) -> Result<Infallible> {
        let mut read = require_same_history(&self.link, &self.store, 1).await?;
        if read > 0
            && self.store.notes().stream_origin()?.is_none()
            && let Some(origin) = self.link.origin().await?
        {
            self.store.set_stream_origin(&origin)?;
        }
        self.tail.is_short.store(false, Ordering::Relaxed);
        self.tail.read.send_replace(read);

        let mut messages =
            self.link.read_stream("log", read + 1).await?.ready_chunks(MESSAGES_AT_ONCE);
        let mut parts = PartAssembler::default();
        loop {
            let is_behind = self.tail.wanted.load(Ordering::Relaxed) > read;
            let chunk = match timeout(STALL_TIMEOUT, messages.next()).await {
                Ok(chunk) => chunk.ok_or_else(|| nats_error("the consumer ended"))?,
                Err(_) if is_behind => return Err(nats_error("the consumer has stalled")),
                Err(_) => continue,
            };

            // The leader has applied its own groups already.
            let applied = self.store.position().map_or(0, |position| position.seq);
            let mut groups = Vec::new();
            for message in chunk {
                let message = message.map_err(nats_error)?;
                let seq = message.info().map_err(nats_error)?.stream_sequence;
                if seq != read + 1 {
                    return Err(self.explain_gap(read + 1).await);
                }
                read = seq;

                let headers = message.headers.as_ref();
                if !wire::is_muster_message(headers)? {
                    return Err(ClusterError::Foreign(seq));
                }
                if seq == 1 {
                    self.store.set_stream_origin(wire::message_id(headers))?;
                }

                let whole = parts
                    .add(headers, message.payload.clone())
                    .map_err(|_| ClusterError::Foreign(seq))?;
                if let Some(bytes) = whole
                    && seq > applied
                {
                    let position = JournalPosition { seq, id: wire::message_id(headers).into() };
                    groups.push(ReceivedGroup { bytes, position });
                }
            }

            if !groups.is_empty() {
                let store = self.store.clone();
                blocking(move || apply_groups(&store, groups)).await?;
            }
            self.tail.read.send_replace(read);
        }
    }

    /// Message `seq` did not come. Either it was dropped on the way, or the stream has lost it.
    async fn explain_gap(&self, seq: u64) -> ClusterError {
        match self.link.log_message(seq).await {
            Ok(None) => ClusterError::Short(self.link.stream_name("log"), "has lost messages"),
            Ok(Some(_)) => nats_error("a message was skipped"),
            Err(error) => error,
        }
    }
}
