//! Appending to the stream. Each message names the message that it follows, so two writers cannot
//! both go on.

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

use super::{
    ClusterError, NatsLink, Result, nats_error,
    term::LeaderVitals,
    wire::{self, MessagePart},
};
use crate::store::{self, StoreError, WriteBatch, WriteJournal, notes::JournalPosition};

const GIVE_UP_AFTER: Duration = Duration::from_secs(5);
/// Marks each message of an import but its last. No node leads while the stream ends with this mark.
pub const UNFINISHED_HEADER: &str = "Muster-Unfinished";

/// One writer's way of appending groups of writes to the log's stream.
pub struct LogAppender {
    link: NatsLink,
    /// A name that no other writer has, so that this name and a sequence identify one message.
    author: String,
    /// The message that the next append must follow.
    last_seq: u64,
    /// The stream has this author's messages up to here, from an attempt that was cut short.
    sent: u64,
}

impl LogAppender {
    /// For appending to a stream that ends at `last_seq`.
    pub fn after(link: NatsLink, author: String, last_seq: u64) -> Self {
        Self { link, author, last_seq, sent: 0 }
    }

    /// For writing the same groups again from the start, to a stream that has `sent` messages.
    pub fn resuming(link: NatsLink, author: String, sent: u64) -> Self {
        Self { link, author, last_seq: 0, sent }
    }

    fn message_id(&self, seq: u64) -> String {
        format!("{}-{seq}", self.author)
    }

    /// Whether the stream has our message at `seq`. Another writer's message there is an error.
    pub async fn has_ours_at(&self, seq: u64) -> Result<bool> {
        match self.link.log_message(seq).await? {
            Some(found) if wire::message_id(Some(&found.headers)) == self.message_id(seq) => {
                Ok(true)
            }
            Some(_) => Err(ClusterError::Overtaken),
            None => Ok(false),
        }
    }

    /// Appends a group as one or more messages, and gives the position of the last.
    pub async fn append(
        &mut self,
        group: &WriteBatch,
        is_unfinished: bool,
    ) -> Result<JournalPosition> {
        let parts = wire::split_writes(&wire::encode(group)?);
        if parts.len() > wire::MAX_PARTS {
            return Err(nats_error(
                "a write is larger than any node would read; please report this",
            ));
        }

        for MessagePart { mut headers, payload } in parts {
            if is_unfinished {
                headers.insert(UNFINISHED_HEADER, "import");
            }
            let seq = self.last_seq + 1;
            if seq > self.sent {
                self.publish(seq, headers, payload).await?;
            } else if seq == self.sent && !self.has_ours_at(seq).await? {
                return Err(ClusterError::Overtaken);
            }
            self.last_seq = seq;
        }
        Ok(JournalPosition { seq: self.last_seq, id: self.message_id(self.last_seq) })
    }

    /// Publishes message `seq`, with retries. Sending again is safe: if the first try arrived, the
    /// stream's sequence has moved on, and the stream refuses the second.
    async fn publish(&self, seq: u64, headers: HeaderMap, payload: Bytes) -> Result<()> {
        let message = PublishMessage::build().headers(headers).payload(payload);
        let message = message.message_id(self.message_id(seq)).expected_last_sequence(seq - 1);

        let attempt = async || {
            self.link.require_connected()?;
            let sent = self.link.jetstream.send_publish(self.link.subject("log"), message.clone());
            let why = match sent.await.map_err(nats_error)?.await {
                Ok(ack) if ack.sequence == seq => return Ok(()),
                Ok(ack) => nats_error(format!("it took message {seq} for {}", ack.sequence)),
                Err(error) if error.kind() == PublishErrorKind::TimedOut => {
                    return Err(nats_error(error));
                }
                Err(error) => self.link.report_refusal("log", &error),
            };
            // The refusal may be of a repeat, whose first try arrived.
            if self.has_ours_at(seq).await? { Ok(()) } else { Err(why) }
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
pub struct StreamJournal {
    pub appender: LogAppender,
    pub runtime: Handle,
    /// Cancelled when the term ends, which ends any append under way.
    pub ended: CancellationToken,
    pub vitals: Arc<Mutex<LeaderVitals>>,
}

impl WriteJournal for StreamJournal {
    fn append(&mut self, group: &WriteBatch) -> store::Result<Option<JournalPosition>> {
        let append = self.ended.run_until_cancelled(self.appender.append(group, false));
        self.vitals.lock().appending = Some(Instant::now());
        let outcome = self.runtime.block_on(append);
        // After a failure the mark stays, so that heartbeats go on reporting the stall.
        if matches!(outcome, Some(Ok(_))) {
            self.vitals.lock().appending = None;
        }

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
