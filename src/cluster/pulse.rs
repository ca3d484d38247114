//! How a node knows that it is current: it asks the leader where the log ends, and gets there.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use data_encoding::HEXLOWER;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{
    Member, Plan, Result,
    calls::{Call, Outcome, Reply},
    roll::require_same_hold,
};
use crate::{
    ingest::ComparedRepo,
    membership::{ClusterMembership, ClusterStatus, Role},
    proto::{Did, Timestamp, block::sha256},
};

const INTERVAL: Duration = Duration::from_millis(500);
const ANSWER_WITHIN: Duration = Duration::from_secs(1);
/// Longer than a change of leader, in which taking every node out of service would help nobody.
const UNREADY_AFTER: Duration = Duration::from_secs(20);
/// Ends of the log that a lagging node is still on its way to.
const MAX_GOALS: usize = 16;

#[derive(Serialize, Deserialize)]
pub struct Pulse {
    pub seq: u64,
    /// How long facts have been waiting for the stream to take them.
    pub stalled_ms: u64,
    /// Its sources are connected, and searched.
    pub ready: bool,
    pub doubts: u64,
    /// `None` is everyone.
    pub doubted: Option<Vec<Did>>,
    /// How many comparisons the leader has made, and those that are new to the node.
    #[serde(default)]
    pub comparisons: u64,
    #[serde(default)]
    pub compared: Vec<ComparedRepo>,
    pub terms: Terms,
}

/// An end of the log that the leader has named, and what holds once this node is there.
struct Goal {
    message: u64,
    /// When the log ended there.
    time: Timestamp,
    leader_is_ready: bool,
    compared: Vec<ComparedRepo>,
}

/// What a node would do as leader, which should be the same for all.
#[derive(Clone, Serialize, Deserialize)]
pub struct Terms {
    own: Option<Did>,
    /// The hash of its sources, limits and hold.
    settings: String,
}

#[derive(Default)]
pub struct Health {
    leader_seq: u64,
    /// Each of these two stays true.
    caught_up: bool,
    ready: bool,
    cut_off: bool,
    settings_differ: bool,
    importing: bool,
}

impl Member {
    pub(super) fn terms(&self) -> Terms {
        let Plan { setup, ingest, hold_terms, .. } = &self.plan;
        let sources = setup.sources.iter().map(|source| format!("{source:?}"));
        let mut all = Vec::from_iter(sources.chain(setup.track.iter().map(Did::to_string)));
        all.sort_unstable();
        let text = format!(
            "{all:?} {hold_terms} {:?}",
            (setup.settings, ingest.limits, &ingest.also_named, &ingest.private, ingest.shard)
        );
        Terms { own: ingest.own.clone(), settings: HEXLOWER.encode(&sha256(text.as_bytes())) }
    }

    pub(super) async fn listen(self: Arc<Self>) -> Result<()> {
        let (ours, mut goals) = (self.terms(), VecDeque::<Goal>::new());
        let mut comparisons = 0;
        loop {
            let (began, mut asked_at) = (Instant::now(), self.clock.now());
            if let Some(term) = self.term() {
                asked_at = asked_at.minus(term.unrenewed());
            }
            // A leader of another history could pass for ours, since its positions are lower.
            if let Some((message, pulse)) = self.pulse(comparisons, began + ANSWER_WITHIN).await
                && self.tail.is_ours()
            {
                self.compare(&ours, &pulse.terms)?;
                self.health.send_modify(|health| health.leader_seq = pulse.seq);
                self.tail.want(message);
                goals.truncate(MAX_GOALS - 1);
                let moving_at = self.clock.now().minus(Duration::from_millis(pulse.stalled_ms));
                comparisons = pulse.comparisons;
                goals.push_back(Goal {
                    message,
                    time: asked_at.min(moving_at),
                    leader_is_ready: pulse.ready,
                    compared: pulse.compared,
                });
            }
            let next = began + if self.health.borrow().ready { INTERVAL } else { INTERVAL / 5 };
            while let Some(message) = goals.front().map(|goal| goal.message)
                && timeout_at(next, self.store.reaches(message)).await.is_ok()
                && let Some(Goal { time, leader_is_ready: ready, compared, .. }) = goals.pop_front()
            {
                for ComparedRepo { section, comparison } in compared {
                    self.store.note_comparison(&section, comparison);
                }
                self.store.heard(time);
                // Entries that it met only long after they were the last do not count.
                if !self.store.view().is_cut_off(self.clock.now()) {
                    self.health
                        .send_modify(|it| (it.caught_up, it.ready) = (true, it.ready || ready));
                }
            }
            self.note_silence();
            sleep_until(next).await;
        }
    }

    async fn pulse(&self, comparisons: u64, deadline: Instant) -> Option<(u64, Pulse)> {
        let call = Call::Pulse {
            doubts: self.accounts.doubts(),
            comparisons,
            asked: self.accounts.take_asked(),
            deactivated: self.accounts.take_deactivated(),
        };
        match self.ask(call, deadline).await {
            Ok(Reply { term, message, outcome: Outcome::Pulse(pulse) }) => {
                self.accounts.doubt(&term, pulse.doubts, pulse.doubted.as_deref());
                Some((message, pulse))
            }
            _ => None,
        }
    }

    fn compare(&self, ours: &Terms, theirs: &Terms) -> Result<()> {
        require_same_hold(theirs.own.as_ref(), ours.own.as_ref())?;
        let differ = ours.settings != theirs.settings;
        self.health.send_modify(|health| {
            if differ && !health.settings_differ {
                tracing::warn!(
                    "the leader has other sources, limits or hold settings than this node; give every node the same"
                );
            }
            health.settings_differ = differ;
        });
        Ok(())
    }

    fn note_silence(&self) {
        let cut_off = self.store.view().is_cut_off(self.clock.now());
        self.health.send_modify(|health| {
            match (health.cut_off, cut_off && health.caught_up) {
                (false, true) => tracing::warn!("no word from a leader, so answers are degraded"),
                (true, false) => tracing::info!("this node is current again"),
                _ => {}
            }
            health.cut_off = cut_off && health.caught_up;
        });
    }

    pub(super) fn note_import(&self) {
        self.health.send_modify(|health| {
            if !std::mem::replace(&mut health.importing, true) {
                tracing::warn!("waiting for an import to finish; if it was cut short, run `muster cluster import` again");
            }
        });
    }

    fn silence(&self, now: Timestamp) -> Duration {
        now.since(self.store.view().heard.unwrap_or_default().max(self.joined))
    }

    pub(super) fn is_ready_to_serve(&self) -> bool {
        let was_ready = self.health.borrow().ready;
        was_ready && self.silence(self.clock.now()) < UNREADY_AFTER
    }
}

impl ClusterMembership for Member {
    fn status(&self) -> ClusterStatus {
        let (now, leads) = (self.clock.now(), self.term().is_some());
        let (seq, degraded) = {
            let view = self.store.view();
            (view.seq, view.is_cut_off(now))
        };
        let (lag, leader) = (self.silence(now), self.holder.borrow().clone());
        let health = self.health.borrow();
        ClusterStatus {
            prefix: self.link.prefix.clone(),
            node: self.name.clone(),
            role: match () {
                () if leads => Role::Leader,
                () if health.caught_up => Role::Follower,
                () => Role::Joining,
            },
            leader: leader.filter(|_| !degraded || !health.caught_up).map(|holder| holder.node),
            lag_entries: health.leader_seq.saturating_sub(seq),
            lag_ms: lag.as_millis() as u64,
            degraded,
            settings_differ: health.settings_differ,
            ahead_of_stream: !self.tail.is_ours(),
        }
    }

    fn has_caught_up(&self) -> bool {
        self.health.borrow().caught_up
    }

    fn caught_up(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            // The sender is in `self`, so this cannot fail.
            let _ = self.health.subscribe().wait_for(|health| health.caught_up).await;
        })
    }

    fn accounts(&self) -> usize {
        self.accounts.len()
    }
}
