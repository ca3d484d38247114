//! The nodes' decisions, in a stream of their own. Each node sends its trail there in the
//! background, and reads the others' only when someone asks for them.

use std::{sync::Arc, time::Duration};

use async_nats::jetstream::message::PublishMessage;
use futures_util::{StreamExt, future::join_all};
use serde::{Deserialize, Serialize};
use tokio::{
    sync::Mutex,
    time::{interval, timeout},
};

use super::{
    ClusterError, ClusterNode, NatsLink, Result,
    link::REQUEST_TIMEOUT,
    nats_error,
    streams::StreamInfo,
    wire::{self, MessagePart},
};
use crate::{
    acl::fact::NodeName,
    proto::Timestamp,
    query::{UnheardNode, UnsharedEntries},
    store::decisions::{GatherProgress, TrailEntry, TrailEvent},
    tasks::blocking,
};

const SHARE_INTERVAL: Duration = Duration::from_secs(1);
/// By then an entry's count has stopped rising, and so it is sent once.
const SETTLED_AFTER: Duration = Duration::from_millis(1_500);
/// Batches are small, since a full stream makes room by dropping whole messages.
pub const BATCH_BYTES: usize = 32 << 10;
const END_OF_TIME: Timestamp = Timestamp::from_micros(i64::MAX);

/// Locks that let a node run one sharing and one gathering of decisions at a time.
#[derive(Default)]
pub struct DecisionLocks {
    sharing: Mutex<()>,
    gathering: Mutex<()>,
}

/// How far a node has got in sending its decisions.
#[derive(Clone, Serialize, Deserialize)]
pub struct SharingProgress {
    node: NodeName,
    /// The node's decisions from before this time have been sent.
    through: Timestamp,
    /// The node has shut down, so nobody need ask it for more.
    stopped: bool,
}

/// One message of the stream of decisions.
#[derive(Serialize, Deserialize)]
struct DecisionBatch {
    entries: Vec<TrailEntry>,
    sender: Option<SharingProgress>,
}

/// Whether the stream may have dropped messages to make room.
fn is_nearly_full(stream: &StreamInfo) -> bool {
    stream.config["max_bytes"].as_u64().is_some_and(|limit| stream.state.bytes > limit / 2)
}

/// The entry that says that the stream dropped decisions before this node had read them.
fn dropped_before(time: Timestamp) -> TrailEntry {
    let time = time.minus(Duration::from_micros(1));
    TrailEntry { time, id: 0, count: 0, what: TrailEvent::Dropped, node: None, gathered: true }
}

impl NatsLink {
    /// Publishes entries in small batches. An entry that arrives twice is kept once.
    pub(super) async fn send_decisions(
        &self,
        entries: Vec<TrailEntry>,
        sender: Option<SharingProgress>,
    ) -> Result<()> {
        let mut batches = vec![DecisionBatch { entries, sender }];
        while let Some(mut batch) = batches.pop() {
            let bytes = wire::encode(&batch)?;
            if bytes.len() > BATCH_BYTES && batch.entries.len() > 1 {
                // The earlier half is sent first, and the sender's progress goes with the later half.
                let earlier = batch.entries.drain(..batch.entries.len() / 2).collect();
                batches.extend([batch, DecisionBatch { entries: earlier, sender: None }]);
                continue;
            }

            for MessagePart { headers, payload } in wire::split(&bytes) {
                let message = PublishMessage::build().headers(headers).payload(payload);
                let send = self.jetstream.send_publish(self.subject("decisions"), message);
                let refused = |error| self.report_refusal("decisions", &error);
                self.within_timeout(async {
                    send.await.map_err(nats_error)?.await.map_err(refused)
                })
                .await?;
            }
        }
        Ok(())
    }
}

impl ClusterNode {
    fn sharing_progress(&self, through: Timestamp, stopped: bool) -> Option<SharingProgress> {
        Some(SharingProgress { node: self.name.clone(), through, stopped })
    }

    /// Sends our decisions from before `end`.
    async fn share(&self, end: Timestamp) -> Result<()> {
        let _lock = self.decision_locks.sharing.lock().await;
        loop {
            let trail = self.trail.clone();
            let Some(UnsharedEntries { entries, next }) =
                blocking(move || trail.unshared(end)).await?
            else {
                return Ok(());
            };
            if !entries.is_empty() {
                self.link.send_decisions(entries, self.sharing_progress(next.0, false)).await?;
            }

            let trail = self.trail.clone();
            blocking(move || trail.mark_shared(next)).await?;
        }
    }

    /// Sends our decisions up to this moment, even those whose counts may still rise.
    async fn share_all(&self) -> Result<()> {
        let trail = self.trail.clone();
        let end = self.clock.now() + Duration::from_micros(1);
        blocking(move || trail.flush()).await?;
        self.share(end).await
    }

    /// Shares as time passes, and at once when another node is about to read.
    pub(super) async fn keep_sharing_decisions(self: Arc<Self>) -> Result<()> {
        let subject = self.link.subject(&format!("share.{}", self.name));
        let mut requests = self.link.client.subscribe(subject).await.map_err(nats_error)?;
        let mut has_announced = false;
        let mut ticks = interval(SHARE_INTERVAL);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);

        loop {
            let asker = tokio::select! {
                Some(request) = requests.next() => request.reply,
                _ = ticks.tick() => None,
            };

            let attempt = async {
                if asker.is_none() && has_announced {
                    return self.share(self.clock.now().minus(SETTLED_AFTER)).await;
                }

                let now = self.clock.now();
                self.share_all().await?;
                if !has_announced {
                    // An empty batch tells the other nodes that this node is running.
                    self.link.send_decisions(Vec::new(), self.sharing_progress(now, false)).await?;
                    has_announced = true;
                }

                let Some(asker) = asker else { return Ok(()) };
                self.link.client.publish(asker, "".into()).await.map_err(nats_error)
            };
            match attempt.await {
                Err(ClusterError::Nats(why)) => {
                    tracing::debug!("cannot share decisions yet: {why}")
                }
                outcome => outcome?,
            }
        }
    }

    /// At shutdown, sends the remaining decisions, and says that this node has stopped.
    pub(super) async fn share_last_decisions(&self) {
        let share = async {
            self.share(END_OF_TIME).await?;
            self.link
                .send_decisions(Vec::new(), self.sharing_progress(self.clock.now(), true))
                .await
        };
        if !matches!(timeout(2 * REQUEST_TIMEOUT, share).await, Ok(Ok(()))) {
            tracing::warn!("the cluster will get this node's last decisions when it next starts");
        }
    }

    /// Has the other nodes share, and reads their decisions into our trail. Gives the nodes that did
    /// not answer, with when each last shared.
    pub(super) async fn gather_decisions(&self) -> Result<Vec<UnheardNode>> {
        let _lock = self.decision_locks.gathering.lock().await;
        let running = self.read_decisions().await?.running;
        let others = running.into_keys().filter(|node| *node != self.name);

        let name_if_silent = async |node: NodeName| {
            let subject = self.link.subject(&format!("share.{node}"));
            let request = self.link.client.request(subject, "".into());
            let answer =
                self.link.within_timeout(async { request.await.map_err(nats_error) }).await;
            answer.is_err().then_some(node)
        };
        let silent = join_all(others.map(name_if_silent)).await;

        let running = self.read_decisions().await?.running;
        let mut unheard = Vec::new();
        for node in silent.into_iter().flatten() {
            if let Some(&shared_through) = running.get(&node) {
                unheard.push(UnheardNode { node, shared_through });
            }
        }
        Ok(unheard)
    }

    /// Merges the stream's unread messages into our trail, and gives how far the reading has got.
    async fn read_decisions(&self) -> Result<GatherProgress> {
        let info = self.link.existing_stream("decisions").await?;
        let mut gathered = self.store.decisions().gathered()?;
        // A stream is known by when it was made. A new stream is read from its start.
        let stream = info.created.micros() / 1_000_000;
        if gathered.stream != stream {
            gathered = GatherProgress { stream, ..GatherProgress::default() };
        }
        gathered.running.retain(|_, through| *through >= self.trail.horizon());

        let first = info.state.first_seq.max(gathered.seq + 1);
        let last = info.state.last_seq;
        if first > last {
            return Ok(gathered);
        }

        let mut messages = self.link.read_stream("decisions", first).await?;
        let mut count = 0;
        while gathered.seq < last {
            let message = timeout(REQUEST_TIMEOUT, messages.next()).await.ok().flatten();
            let message = message
                .ok_or_else(|| nats_error("the decisions do not come"))?
                .map_err(nats_error)?;
            let delivery = message.info().map_err(nats_error)?;
            count += 1;
            if delivery.consumer_sequence != count {
                return Err(nats_error("some decisions were skipped"));
            }

            let has_skipped = delivery.stream_sequence > gathered.seq + 1;
            gathered.seq = delivery.stream_sequence;
            wire::is_muster_message(message.headers.as_ref())?;
            let DecisionBatch { mut entries, sender } =
                wire::decode(&message.payload).ok_or(ClusterError::Foreign(gathered.seq))?;

            // In a stream with room, the skipped messages were dropped for their age, which is no loss.
            if has_skipped && is_nearly_full(&info) {
                let published = (delivery.published.unix_timestamp_nanos() / 1_000) as i64;
                let first = entries.first().map(|entry| entry.time);
                entries.push(dropped_before(first.unwrap_or(Timestamp::from_micros(published))));
            }

            if let Some(SharingProgress { node, through, stopped }) = sender {
                if stopped {
                    gathered.running.remove(&node);
                } else {
                    gathered.running.insert(node, through);
                }
            }

            let trail = self.trail.clone();
            gathered = blocking(move || trail.merge(entries, &gathered).map(|()| gathered)).await?;
        }
        Ok(gathered)
    }
}
