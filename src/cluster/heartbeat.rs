//! How a node knows that it is current: it asks the leader where the log ends, and gets there.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use data_encoding::HEXLOWER;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{
    ClusterNode, LeaderPlan, Result,
    peers::require_same_hold,
    protocol::{CallOutcome, LeaderCall, LeaderHeartbeat, LeaderReply, SharedSettings},
};
use crate::{
    ingest::ComparedRepo,
    membership::{ClusterMembership, ClusterRole, ClusterStatus},
    proto::{Did, Timestamp, block::sha256},
};

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
const ANSWER_WITHIN: Duration = Duration::from_secs(1);
/// A node is unready after this much silence. That is longer than a change of leader, in which
/// taking every node out of service would help nobody.
const UNREADY_AFTER: Duration = Duration::from_secs(20);
/// How many ends of the log a lagging node keeps as goals.
const MAX_GOALS: usize = 16;

/// A heartbeat, and the message at which the log ended when the leader sent it.
struct ReceivedHeartbeat {
    message: u64,
    heartbeat: LeaderHeartbeat,
}

/// An end of the log that the leader has named, and what holds once this node is there.
struct CatchUpGoal {
    message: u64,
    /// When the log ended there.
    time: Timestamp,
    leader_is_ready: bool,
    /// The leader's comparisons of repos with their PDSes, which rest on the log up to there.
    compared: Vec<ComparedRepo>,
}

/// What this node has learned of its own standing in the cluster.
#[derive(Default)]
pub struct NodeHealth {
    /// The last entry of the leader's log, as of the latest heartbeat.
    leader_seq: u64,
    /// The node has reached the end of the log at least once. This stays true.
    caught_up: bool,
    /// The node has caught up with a leader that was ready. This stays true.
    ready: bool,
    /// The node had caught up, and now hears from no leader.
    cut_off: bool,
    /// The leader's settings are not this node's.
    settings_differ: bool,
    /// The node has warned that an import is unfinished.
    importing: bool,
}

impl ClusterNode {
    /// This node's settings, for comparing with the leader's. The text that is hashed must not
    /// change, or a rolling upgrade would raise a false alert.
    pub(super) fn shared_settings(&self) -> SharedSettings {
        let LeaderPlan { setup, ingest, hold_terms, .. } = &self.plan;
        let sources = setup.sources.iter().map(|source| format!("{source:?}"));
        let mut followed = Vec::from_iter(sources.chain(setup.track.iter().map(Did::to_string)));
        followed.sort_unstable();

        let text = format!(
            "{followed:?} {hold_terms} {:?}",
            (setup.settings, ingest.limits, &ingest.also_named, &ingest.private, ingest.shard)
        );
        SharedSettings {
            own: ingest.own.clone(),
            settings: HEXLOWER.encode(&sha256(text.as_bytes())),
        }
    }

    /// Asks the leader for heartbeats, and marks this node as current as it reaches the ends of the
    /// log that they name.
    pub(super) async fn poll_heartbeats(self: Arc<Self>) -> Result<()> {
        let our_settings = self.shared_settings();
        let mut goals = VecDeque::<CatchUpGoal>::new();
        let mut comparisons = 0;
        loop {
            let began = Instant::now();
            let mut asked_at = self.clock.now();
            if let Some(term) = self.term() {
                // A leader answers itself, so it has only heard from the cluster as of its last renewal.
                asked_at = asked_at.minus(term.since_renewal());
            }

            // A leader of another history could pass for ours, since its positions are lower.
            if let Some(ReceivedHeartbeat { message, heartbeat }) =
                self.request_heartbeat(comparisons, began + ANSWER_WITHIN).await
                && self.tail.matches_stream()
            {
                self.compare_settings(&our_settings, &heartbeat.terms)?;
                self.health.send_modify(|health| health.leader_seq = heartbeat.seq);
                self.tail.want(message);
                comparisons = heartbeat.comparisons;

                let last_moved_at =
                    self.clock.now().minus(Duration::from_millis(heartbeat.stalled_ms));
                goals.truncate(MAX_GOALS - 1);
                goals.push_back(CatchUpGoal {
                    message,
                    time: asked_at.min(last_moved_at),
                    leader_is_ready: heartbeat.ready,
                    compared: heartbeat.compared,
                });
            }

            let is_ready = self.health.borrow().ready;
            let next = began + if is_ready { HEARTBEAT_INTERVAL } else { HEARTBEAT_INTERVAL / 5 };
            while let Some(message) = goals.front().map(|goal| goal.message)
                && timeout_at(next, self.store.wait_for_message(message)).await.is_ok()
                && let Some(goal) = goals.pop_front()
            {
                self.note_goal_reached(goal);
            }

            self.note_silence();
            sleep_until(next).await;
        }
    }

    fn note_goal_reached(&self, goal: CatchUpGoal) {
        for ComparedRepo { section, comparison } in goal.compared {
            self.store.note_comparison(&section, comparison);
        }
        self.store.note_heard(goal.time);

        // An end of the log that this node reached only long afterwards does not count as caught up.
        if !self.store.view().is_cut_off(self.clock.now()) {
            self.health.send_modify(|health| {
                health.caught_up = true;
                health.ready |= goal.leader_is_ready;
            });
        }
    }

    /// Asks the leader for one heartbeat, and applies the doubts in it.
    async fn request_heartbeat(
        &self,
        comparisons: u64,
        deadline: Instant,
    ) -> Option<ReceivedHeartbeat> {
        let call = LeaderCall::Pulse {
            doubts: self.accounts.doubts_applied(),
            comparisons,
            asked: self.accounts.take_asked(),
            deactivated: self.accounts.take_deactivated(),
        };
        let LeaderReply { term, message, outcome } = self.call_leader(call, deadline).await.ok()?;
        let CallOutcome::Pulse(heartbeat) = outcome else { return None };

        self.accounts.apply_doubts(&term, heartbeat.doubts, heartbeat.doubted.as_deref());
        Some(ReceivedHeartbeat { message, heartbeat })
    }

    /// Fails if the leader keeps another hold's repo, and only warns of other differences.
    fn compare_settings(&self, ours: &SharedSettings, theirs: &SharedSettings) -> Result<()> {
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

    /// Logs when this node loses touch with the leader, and when it regains it.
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

    /// Warns, once, that no node can lead until an import has finished.
    pub(super) fn note_import(&self) {
        self.health.send_modify(|health| {
            if !health.importing {
health.importing = true;
                tracing::warn!("waiting for an import to finish; if it was cut short, run `muster cluster import` again");
            }
        });
    }

    /// How long it is since this node was last known to be current, or since it joined.
    fn silence(&self, now: Timestamp) -> Duration {
        now.since(self.store.view().heard.unwrap_or_default().max(self.joined_at))
    }

    pub(super) fn is_ready_to_serve(&self) -> bool {
        let was_ready = self.health.borrow().ready;
        was_ready && self.silence(self.clock.now()) < UNREADY_AFTER
    }
}

impl ClusterMembership for ClusterNode {
    fn status(&self) -> ClusterStatus {
        let now = self.clock.now();
        let leads = self.term().is_some();
        let view = self.store.view();
        let seq = view.seq;
        let degraded = view.is_cut_off(now);
        drop(view);
        let lag = self.silence(now);
        let holder = self.holder.borrow().clone();

        let health = self.health.borrow();
        let role = if leads {
            ClusterRole::Leader
        } else if health.caught_up {
            ClusterRole::Follower
        } else {
            ClusterRole::Joining
        };
        // A node that has lost touch cannot tell who leads now.
        let leader = if degraded && health.caught_up { None } else { holder };
        ClusterStatus {
            prefix: self.link.prefix.clone(),
            node: self.name.clone(),
            role,
            leader: leader.map(|holder| holder.node),
            lag_entries: health.leader_seq.saturating_sub(seq),
            lag_ms: lag.as_millis() as u64,
            degraded,
            settings_differ: health.settings_differ,
            ahead_of_stream: !self.tail.matches_stream(),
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
