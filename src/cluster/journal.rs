//! Appending to the stream. Each message names the one that it follows, so two writers cannot both go on.

use std::{sync::Arc, time::Duration};

use async_nats::{
    HeaderMap,
    jetstream::{context::PublishErrorKind, message::PublishMessage},
};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

use super::{ClusterError, Link, Result, nats, term::Vitals, wire};
use crate::store::{self, Group, Journal, StoreError, notes::Position};

const GIVE_UP_AFTER: Duration = Duration::from_secs(5);
/// On each message of an import but its last. No node leads while the stream ends with one.
pub const UNFINISHED: &str = "Muster-Unfinished";

pub struct Appender {
    link: Link,
    /// No other writer has it, so it and a sequence name one message.
    author: String,
    last: u64,
    /// The stream has this author's messages up to here, from an attempt that was cut short.
    sent: u64,
}

impl Appender {
    pub fn after(link: Link, author: String, last: u64) -> Self {
        Self { link, author, last, sent: 0 }
    }

    /// For writing the same groups again from the start, to a stream that has `sent` messages.
    pub fn resuming(link: Link, author: String, sent: u64) -> Self {
        Self { link, author, last: 0, sent }
    }

    fn id(&self, seq: u64) -> String {
        format!("{}-{seq}", self.author)
    }

    /// Whether the stream has our message at `seq`. Anyone else's there is an error.
    pub async fn has(&self, seq: u64) -> Result<bool> {
        match self.link.message(seq).await? {
            Some(found) if wire::id(Some(&found.headers)) == self.id(seq) => Ok(true),
            Some(_) => Err(ClusterError::Overtaken),
            None => Ok(false),
        }
    }

    pub async fn append(&mut self, group: &Group, is_unfinished: bool) -> Result<Position> {
        let parts = wire::split_writes(&wire::encode(group)?);
        if parts.len() > wire::MAX_PARTS {
            return Err(nats("a write is larger than any node would read; please report this"));
        }
        for (mut headers, part) in parts {
            if is_unfinished {
                headers.insert(UNFINISHED, "import");
            }
            let seq = self.last + 1;
            if seq > self.sent {
                self.put(seq, headers, part).await?;
            } else if seq == self.sent && !self.has(seq).await? {
                return Err(ClusterError::Overtaken);
            }
            self.last = seq;
        }
        Ok(Position { seq: self.last, id: self.id(self.last) })
    }

    /// Sending again is safe: if the first try arrived, the sequence has moved on.
    async fn put(&self, seq: u64, headers: HeaderMap, part: Bytes) -> Result<()> {
        let message = PublishMessage::build().headers(headers).payload(part);
        let message = message.message_id(self.id(seq)).expected_last_sequence(seq - 1);
        let attempt = async || {
            self.link.require_connected()?;
            let sent = self.link.jetstream.send_publish(self.link.subject("log"), message.clone());
            let why = match sent.await.map_err(nats)?.await {
                Ok(ack) if ack.sequence == seq => return Ok(()),
                Ok(ack) => nats(format!("it took message {seq} for {}", ack.sequence)),
                Err(error) if error.kind() == PublishErrorKind::TimedOut => {
                    return Err(nats(error));
                }
                Err(error) => self.link.refused("log", &error),
            };
            if self.has(seq).await? { Ok(()) } else { Err(why) }
        };
        let deadline = Instant::now() + GIVE_UP_AFTER;
        loop {
            match attempt().await {
                Err(ClusterError::Nats(_)) if Instant::now() < deadline => {
                    sleep(Duration::from_millis(50)).await;
                }
                outcome => return outcome,
            }
        }
    }
}

/// The stream, as the writer's thread uses it for one term.
pub struct Shared {
    pub appender: Appender,
    pub runtime: Handle,
    pub ended: CancellationToken,
    pub vitals: Arc<Mutex<Vitals>>,
}

impl Journal for Shared {
    fn append(&mut self, group: &Group) -> store::Result<Option<Position>> {
        let append = self.ended.run_until_cancelled(self.appender.append(group, false));
        self.vitals.lock().appending = Some(Instant::now());
        let outcome = self.runtime.block_on(append);
        self.vitals.lock().appending.take_if(|_| matches!(outcome, Some(Ok(_))));
        match outcome {
            Some(Ok(position)) => Ok(Some(position)),
            Some(Err(ClusterError::Store(error))) => Err(error),
            Some(Err(error)) => {
                tracing::warn!("cannot append to the log: {error}");
                Err(StoreError::Unavailable(error.to_string()))
            }
            None => Err(StoreError::Unavailable("this node no longer leads".into())),
        }
    }
}
