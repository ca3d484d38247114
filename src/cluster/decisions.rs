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

use super::{ClusterError, Link, Member, Result, link::PATIENCE, nats, streams::Info, wire};
use crate::{
    acl::fact::NodeName,
    proto::Timestamp,
    store::decisions::{Gathered, TrailEntry, What},
    tasks::blocking,
};

const INTERVAL: Duration = Duration::from_secs(1);
/// By then an entry's count has stopped rising, and so it is sent once.
const SETTLED_AFTER: Duration = Duration::from_millis(1_500);
/// Small, since a full stream makes room by dropping whole messages.
pub const BATCH_BYTES: usize = 32 << 10;
const ALL: Timestamp = Timestamp::from_micros(i64::MAX);

#[derive(Default)]
pub struct Turns {
    sharing: Mutex<()>,
    gathering: Mutex<()>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Sender {
    node: NodeName,
    /// Its earlier decisions have been sent.
    through: Timestamp,
    stopped: bool,
}

#[derive(Serialize, Deserialize)]
struct Batch {
    entries: Vec<TrailEntry>,
    sender: Option<Sender>,
}

fn is_nearly_full(stream: &Info) -> bool {
    stream.config["max_bytes"].as_u64().is_some_and(|limit| stream.state.bytes > limit / 2)
}

/// The entry that says that the stream dropped decisions before this node had read them.
fn dropped_before(time: Timestamp) -> TrailEntry {
    let time = time.minus(Duration::from_micros(1));
    TrailEntry { time, id: 0, count: 0, what: What::Dropped, node: None, gathered: true }
}

impl Link {
    /// An entry that arrives twice is kept once.
    pub(super) async fn send_decisions(
        &self,
        entries: Vec<TrailEntry>,
        sender: Option<Sender>,
    ) -> Result<()> {
        let mut batches = vec![Batch { entries, sender }];
        while let Some(mut batch) = batches.pop() {
            let bytes = wire::encode(&batch)?;
            if bytes.len() > BATCH_BYTES && batch.entries.len() > 1 {
                let entries = batch.entries.drain(..batch.entries.len() / 2).collect();
                batches.extend([batch, Batch { entries, sender: None }]);
                continue;
            }
            for (headers, part) in wire::split(&bytes) {
                let message = PublishMessage::build().headers(headers).payload(part);
                let send = self.jetstream.send_publish(self.subject("decisions"), message);
                let refused = |error| self.refused("decisions", &error);
                self.briefly(async { send.await.map_err(nats)?.await.map_err(refused) }).await?;
            }
        }
        Ok(())
    }
}

impl Member {
    fn sender(&self, through: Timestamp, stopped: bool) -> Option<Sender> {
        Some(Sender { node: self.name.clone(), through, stopped })
    }

    /// Sends our decisions from before `end`.
    async fn share(&self, end: Timestamp) -> Result<()> {
        let _turn = self.decisions.sharing.lock().await;
        loop {
            let (reader, marker) = (self.trail.clone(), self.trail.clone());
            let Some((entries, next)) = blocking(move || reader.unshared(end)).await? else {
                return Ok(());
            };
            if !entries.is_empty() {
                self.link.send_decisions(entries, self.sender(next.0, false)).await?;
            }
            blocking(move || marker.shared(next)).await?;
        }
    }

    async fn share_all(&self) -> Result<()> {
        let (trail, end) = (self.trail.clone(), self.clock.now() + Duration::from_micros(1));
        blocking(move || trail.flush()).await?;
        self.share(end).await
    }

    /// Shares as time passes, and at once when another node is about to read.
    pub(super) async fn keep_sharing(self: Arc<Self>) -> Result<()> {
        let subject = self.link.subject(&format!("share.{}", self.name));
        let mut asks = self.link.client.subscribe(subject).await.map_err(nats)?;
        let (mut ticks, mut is_known) = (interval(INTERVAL), false);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let ask = tokio::select! {
                Some(ask) = asks.next() => ask.reply,
                _ = ticks.tick() => None,
            };
            let attempt = async {
                if ask.is_none() && is_known {
                    return self.share(self.clock.now().minus(SETTLED_AFTER)).await;
                }
                let now = self.clock.now();
                self.share_all().await?;
                if !is_known {
                    self.link.send_decisions(Vec::new(), self.sender(now, false)).await?;
                    is_known = true;
                }
                let Some(asker) = ask else { return Ok(()) };
                self.link.client.publish(asker, "".into()).await.map_err(nats)
            };
            match attempt.await {
                Err(ClusterError::Nats(why)) => {
                    tracing::debug!("cannot share decisions yet: {why}")
                }
                outcome => outcome?,
            }
        }
    }

    pub(super) async fn share_last(&self) {
        let share = async {
            self.share(ALL).await?;
            self.link.send_decisions(Vec::new(), self.sender(self.clock.now(), true)).await
        };
        if !matches!(timeout(2 * PATIENCE, share).await, Ok(Ok(()))) {
            tracing::warn!("the cluster will get this node's last decisions when it next starts");
        }
    }

    /// Gives the nodes that did not answer, with when each last shared.
    pub(super) async fn gather_decisions(&self) -> Result<Vec<(NodeName, Timestamp)>> {
        let _turn = self.decisions.gathering.lock().await;
        let others =
            self.read_decisions().await?.running.into_keys().filter(|node| *node != self.name);
        let ask = async |node: NodeName| {
            let request =
                self.link.client.request(self.link.subject(&format!("share.{node}")), "".into());
            let answer = self.link.briefly(async { request.await.map_err(nats) }).await;
            answer.is_err().then_some(node)
        };
        let silent = join_all(others.map(ask)).await;
        let running = self.read_decisions().await?.running;
        Ok(silent
            .into_iter()
            .flatten()
            .filter_map(|node| Some((running.get(&node).copied()?, node)))
            .map(|(since, node)| (node, since))
            .collect())
    }

    async fn read_decisions(&self) -> Result<Gathered> {
        let info = self.link.existing("decisions").await?;
        let (mut gathered, stream) =
            (self.store.decisions().gathered()?, info.created.micros() / 1_000_000);
        if gathered.stream != stream {
            gathered = Gathered { stream, ..Gathered::default() };
        }
        gathered.running.retain(|_, through| *through >= self.trail.horizon());
        let (first, last) = (info.state.first_seq.max(gathered.seq + 1), info.state.last_seq);
        if first > last {
            return Ok(gathered);
        }
        let (mut messages, mut count) = (self.link.read("decisions", first).await?, 0);
        while gathered.seq < last {
            let message = timeout(PATIENCE, messages.next()).await.ok().flatten();
            let message =
                message.ok_or_else(|| nats("the decisions do not come"))?.map_err(nats)?;
            let place = message.info().map_err(nats)?;
            count += 1;
            if place.consumer_sequence != count {
                return Err(nats("some decisions were skipped"));
            }
            let has_skipped = place.stream_sequence > gathered.seq + 1;
            gathered.seq = place.stream_sequence;
            wire::is_ours(message.headers.as_ref())?;
            let Batch { mut entries, sender } =
                wire::decode(&message.payload).ok_or(ClusterError::Foreign(gathered.seq))?;
            // Otherwise they were dropped for their age, which is no loss.
            if has_skipped && is_nearly_full(&info) {
                let published = (place.published.unix_timestamp_nanos() / 1_000) as i64;
                let first = entries.first().map(|entry| entry.time);
                entries.push(dropped_before(first.unwrap_or(Timestamp::from_micros(published))));
            }
            match sender {
                Some(Sender { node, stopped: true, .. }) => drop(gathered.running.remove(&node)),
                Some(Sender { node, through, .. }) => drop(gathered.running.insert(node, through)),
                None => {}
            }
            let trail = self.trail.clone();
            gathered = blocking(move || trail.merge(entries, &gathered).map(|()| gathered)).await?;
        }
        Ok(gathered)
    }
}
