//! Following the stream: every message in order, and each group whole.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use futures_util::StreamExt;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{
    ClusterError, Link, Member, Result, nats,
    wire::{self, Parts},
};
use crate::{
    store::{Store, notes::Position},
    tasks::blocking,
};

/// A consumer that brings nothing for this long, though there is more, is given up.
const STALL: Duration = Duration::from_secs(1);
const AT_ONCE: usize = 256;
/// How often to look for a message, half a second apart, before it counts as lost.
pub const PATIENT_TRIES: u32 = 6;

#[derive(Default)]
pub struct Tail {
    /// The last message dealt with, which may be a part of a group that was never finished.
    read: watch::Sender<u64>,
    /// The stream is known to go this far.
    wanted: AtomicU64,
    /// The stream does not show what this node has taken from it.
    is_short: AtomicBool,
}

impl Tail {
    pub fn is_ours(&self) -> bool {
        !self.is_short.load(Ordering::Relaxed)
    }

    pub fn want(&self, seq: u64) {
        self.wanted.fetch_max(seq, Ordering::Relaxed);
    }

    pub async fn reaches(&self, seq: u64) {
        self.want(seq);
        // The sender is in `self`, so this cannot fail.
        let _ = self.read.subscribe().wait_for(|read| *read >= seq).await;
    }
}

/// Gives how many of the stream's messages the store has.
pub async fn require_same_history(link: &Link, store: &Store, tries: u32) -> Result<u64> {
    let (Some(Position { seq, id }), name) = (store.position(), link.name("log")) else {
        return Ok(0);
    };
    let mut problem = "";
    // A server that has just come to lead the stream may not show its end at once.
    for attempt in 0..tries {
        sleep(Duration::from_millis(if attempt > 0 { 500 } else { 0 })).await;
        problem = match link.info(&name).await? {
            None => "does not exist",
            Some(info) if info.state.last_seq < seq => "ends too early",
            Some(_) => match link.message(seq).await? {
                Some(found) if wire::id(Some(&found.headers)) == id => return Ok(seq),
                Some(_) => return Err(ClusterError::OtherHistory(name)),
                None => "lacks messages",
            },
        };
    }
    Err(ClusterError::Short(name, problem))
}

impl Member {
    pub(super) async fn follow(self: Arc<Self>) -> Result<()> {
        let mut has_reported = false;
        loop {
            match self.consume().await {
                Err(ClusterError::Nats(why)) => tracing::debug!("following the log again: {why}"),
                // This node has what the stream lacks, and a degraded answer from that beats none.
                Err(mismatch) if mismatch.is_mismatch() => {
                    if !self.tail.is_short.swap(true, Ordering::Relaxed) {
                        tracing::error!("{mismatch}");
                        has_reported = false;
                    }
                    if self.report_if_lost().await && !std::mem::replace(&mut has_reported, true) {
                        let (stream, node) = (self.link.name("log"), self.name.clone());
                        tracing::error!("{}", ClusterError::RolledBack { stream, node });
                    }
                    sleep(STALL).await;
                }
                Err(fatal) => return Err(fatal),
            }
            sleep(Duration::from_millis(100)).await;
        }
    }

    /// Says whether the loss has outlasted a recovery of NATS, and has been reported.
    async fn report_if_lost(&self) -> bool {
        let history = require_same_history(&self.link, &self.store, PATIENT_TRIES).await;
        history.is_err_and(|error| error.is_mismatch())
            && self.link.report_rollback(&self.name, &self.store).await.is_ok()
    }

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
        let mut messages = self.link.read("log", read + 1).await?.ready_chunks(AT_ONCE);
        let mut parts = Parts::default();
        loop {
            let is_behind = self.tail.wanted.load(Ordering::Relaxed) > read;
            let chunk = match timeout(STALL, messages.next()).await {
                Ok(chunk) => chunk.ok_or_else(|| nats("the consumer ended"))?,
                Err(_) if is_behind => return Err(nats("the consumer has stalled")),
                Err(_) => continue,
            };
            // The leader has applied its own groups already.
            let (mut groups, known) = (Vec::new(), self.store.position().map_or(0, |at| at.seq));
            for message in chunk {
                let message = message.map_err(nats)?;
                let seq = message.info().map_err(nats)?.stream_sequence;
                if seq != read + 1 {
                    return Err(self.gap(read + 1).await);
                }
                read = seq;
                let headers = message.headers.as_ref();
                if !wire::is_ours(headers)? {
                    return Err(ClusterError::Foreign(seq));
                }
                if seq == 1 {
                    self.store.set_stream_origin(wire::id(headers))?;
                }
                let whole = parts.add(headers, message.payload.clone());
                if let Some(bytes) =
                    whole.map_err(|_| ClusterError::Foreign(seq))?.filter(|_| seq > known)
                {
                    groups.push((bytes, Position { seq, id: wire::id(headers).into() }));
                }
            }
            if !groups.is_empty() {
                let store = self.store.clone();
                blocking(move || {
                    groups.into_iter().try_for_each(|(bytes, position)| {
                        let group =
                            wire::decode(&bytes).ok_or(ClusterError::Foreign(position.seq))?;
                        store.receive(group, position).map_err(ClusterError::from)
                    })
                })
                .await?;
            }
            self.tail.read.send_replace(read);
        }
    }

    /// Message `seq` did not come. Either it was dropped on the way, or the stream has lost it.
    async fn gap(&self, seq: u64) -> ClusterError {
        match self.link.message(seq).await {
            Ok(None) => ClusterError::Short(self.link.name("log"), "has lost messages"),
            Ok(Some(_)) => nats("a message was skipped"),
            Err(error) => error,
        }
    }
}
