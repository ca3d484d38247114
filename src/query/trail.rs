//! Recording decisions. A check only adds to a queue; a background task counts and stores them.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use metrics::counter;
use parking_lot::Mutex;

use super::Answer;
use crate::{
    acl::{
        Question,
        call::CallInfo,
        fact::{DelegationLink, NodeName},
    },
    proto::{Clock, Timestamp},
    store::{
        Result, Store,
        decisions::{GatherProgress, RecordedDecision, TrailEntry, TrailEvent, TrailPosition},
    },
    tasks::{Tasks, blocking},
};

/// Decisions beyond this many are counted as lost, so that a slow disk never delays a check.
pub(super) const MAX_QUEUED: usize = 200_000;
const FLUSH_INTERVAL: Duration = Duration::from_millis(200);
const MIN_TRIM_STEP: Duration = Duration::from_secs(1);
const MAX_TRIM_STEP: Duration = Duration::from_secs(60 * 60);
/// The trail may take this much, whatever its limit.
const MIN_BYTES: u64 = 64 << 10;
/// The log's writer waits for the journal, so each batch is kept small.
const MAX_BATCH: usize = 1_000;

/// How much of the trail is kept.
#[derive(Clone, Copy, Debug)]
pub struct TrailLimits {
    pub retention: Duration,
    pub max_bytes: u64,
}

impl Default for TrailLimits {
    fn default() -> Self {
        Self { retention: Duration::from_secs(30 * 24 * 60 * 60), max_bytes: 10 << 30 }
    }
}

/// The record of a node's decisions.
pub struct DecisionTrail {
    store: Arc<Store>,
    clock: Clock,
    limits: TrailLimits,
    /// The horizon at the last trim. Its lock is held while a trim runs.
    trimmed_to: Mutex<Timestamp>,
    node: Option<NodeName>,
    queue: Mutex<DecisionQueue>,
    recent: Mutex<OpenTrailEntries>,
}

/// The decisions that checks have recorded since the last flush.
#[derive(Default)]
struct DecisionQueue {
    decisions: Vec<(Timestamp, RecordedDecision)>,
    /// How many decisions found the queue full.
    lost: u64,
}

/// The entries that more decisions may still be counted into. Equal decisions within one second
/// share an entry.
struct OpenTrailEntries {
    entries: HashMap<(i64, TrailEvent), DecisionTally>,
    next_id: u32,
    /// The stored position from which the cluster may lack this node's entries.
    unshared: TrailPosition,
    /// The earliest entry that has been stored since entries were last read for sharing.
    first_changed: Option<TrailPosition>,
}

/// How many times one decision has been made within one second.
struct DecisionTally {
    time: Timestamp,
    id: u32,
    count: u64,
    /// The count that the disk has, if it has this entry at all.
    stored_count: Option<u64>,
}

fn second_of(time: Timestamp) -> i64 {
    time.micros().div_euclid(1_000_000)
}

impl OpenTrailEntries {
    fn add(&mut self, time: Timestamp, what: TrailEvent, count: u64) {
        self.next_id = self.next_id.wrapping_add(1);
        let tally = self.entries.entry((second_of(time), what)).or_insert(DecisionTally {
            time,
            id: self.next_id,
            count: 0,
            stored_count: None,
        });
        tally.count += count;
    }

    /// The entries that the disk lacks, and those whose counts have risen and whose second is before
    /// `recount_before`. They count as stored from now on.
    fn take_unstored(&mut self, node: Option<&NodeName>, recount_before: i64) -> Vec<TrailEntry> {
        let mut unstored = Vec::new();
        for ((second, what), tally) in &mut self.entries {
            let can_wait = |stored| stored == tally.count || *second >= recount_before;
            if tally.stored_count.is_some_and(can_wait) {
                continue;
            }
            tally.stored_count = Some(tally.count);
            unstored.push(TrailEntry {
                time: tally.time,
                id: tally.id,
                count: tally.count,
                what: what.clone(),
                node: node.cloned(),
                gathered: false,
            });
        }
        unstored
    }
}

/// Some of a node's own entries that its cluster may lack.
pub struct UnsharedEntries {
    pub entries: Vec<TrailEntry>,
    /// The place after these entries, from which sharing goes on.
    pub next: TrailPosition,
}

impl DecisionTrail {
    /// Opens the trail. If it was not closed, an entry notes that decisions may have been lost.
    pub fn open(
        store: Arc<Store>,
        clock: Clock,
        limits: TrailLimits,
        node: Option<NodeName>,
    ) -> Result<Self> {
        let mut recent = OpenTrailEntries {
            entries: HashMap::default(),
            next_id: fastrand::u32(..),
            unshared: store.decisions().unshared()?,
            first_changed: None,
        };
        if store.decisions().set_recording(true)? {
            recent.add(clock.now(), TrailEvent::Crash, 0);
        }

        let trail = Self {
            store,
            clock,
            limits,
            trimmed_to: Mutex::default(),
            node,
            queue: Mutex::default(),
            recent: Mutex::new(recent),
        };
        trail.flush()?;
        Ok(trail)
    }

    /// Flushes and trims until the node stops. The loops are not among `tasks`, which a replay must
    /// see fall idle.
    pub fn spawn_upkeep(self: Arc<Self>, tasks: Tasks) {
        // The two run apart, since a trim can take minutes.
        tokio::spawn(self.clone().repeat_chore(
            tasks.clone(),
            Self::has_unstored,
            Self::flush_lazily,
        ));
        tokio::spawn(self.repeat_chore(tasks, Self::needs_trim, Self::trim));
    }

    async fn repeat_chore(
        self: Arc<Self>,
        tasks: Tasks,
        is_due: fn(&Self) -> bool,
        chore: fn(&Self) -> Result<()>,
    ) {
        while tokio::time::timeout(FLUSH_INTERVAL, tasks.stopping()).await.is_err() {
            if !is_due(&self) {
                continue;
            }
            let trail = self.clone();
            if let Err(error) = blocking(move || chore(&trail)).await {
                tasks.fail(error);
            }
        }
    }

    fn has_unstored(&self) -> bool {
        let Some(recent) = self.recent.try_lock() else { return true };
        let queue = self.queue.lock();
        !queue.decisions.is_empty() || queue.lost > 0 || !recent.entries.is_empty()
    }

    fn needs_trim(&self) -> bool {
        // Readers stop at the horizon themselves, so the disk can follow it in steps.
        let step = (self.limits.retention / 32).clamp(MIN_TRIM_STEP, MAX_TRIM_STEP);
        if self.horizon().since(*self.trimmed_to.lock()) > step {
            return true;
        }

        let decisions = self.store.decisions();
        let bytes = decisions.bytes();
        // An error here comes again in the trim, which reports it.
        bytes > MIN_BYTES && decisions.room(self.limits.max_bytes).ok() < Some(bytes)
    }

    /// Drops what is past retention, and then the oldest if the trail is too large. It blocks.
    pub fn trim(&self) -> Result<()> {
        let mut trimmed_to = self.trimmed_to.lock();
        let decisions = self.store.decisions();
        *trimmed_to = self.horizon();
        decisions.drop_expired(*trimmed_to)?;

        let room = decisions.room(self.limits.max_bytes)?.max(MIN_BYTES);
        if decisions.bytes() <= room {
            return Ok(());
        }
        // Going a fifth under spares the next decisions a trim.
        let dropped = decisions.shrink_to(room / 5 * 4)?;
        if dropped > 0 {
            counter!("muster_audit_dropped_total").increment(dropped);
            let limit = if room < self.limits.max_bytes {
                "half of the disk's free space"
            } else {
                "--audit-max-size"
            };
            tracing::warn!("the decision trail has reached {limit}; dropped the oldest {dropped}");
        }
        Ok(())
    }

    /// Queues a decision, with the call that it was for, and any chain of delegations behind that call.
    pub(super) fn record(
        &self,
        question: &Question,
        answer: &Answer,
        chain: &[DelegationLink],
        call: Arc<CallInfo>,
        now: Timestamp,
    ) {
        let Question { hold, subject, action } = question.clone();
        let Answer { allowed, reason, rule, via, handle, seq, degraded, .. } = answer.clone();
        let decided = RecordedDecision {
            hold,
            subject,
            handle,
            action,
            allowed: allowed && call.refusal.is_none(),
            reason,
            rule,
            via,
            delegations: chain.into(),
            degraded,
            seq,
            call: Some(call),
        };

        let mut queue = self.queue.lock();
        if queue.decisions.len() < MAX_QUEUED {
            queue.decisions.push((now, decided));
        } else {
            queue.lost += 1;
        }
    }

    /// The time of the oldest decision that is kept.
    pub fn horizon(&self) -> Timestamp {
        self.clock.now().minus(self.limits.retention)
    }

    /// Stores all that has been recorded so far. It blocks.
    pub fn flush(&self) -> Result<()> {
        self.store_queued(true)
    }

    /// Stores each new entry, but an entry's higher count only once its second is over. A decision
    /// that keeps repeating is then written twice a second, and not at every flush.
    fn flush_lazily(&self) -> Result<()> {
        self.store_queued(false)
    }

    fn store_queued(&self, stores_every_count: bool) -> Result<()> {
        let mut recent = self.recent.lock();
        let now = self.clock.now();
        let DecisionQueue { decisions, lost } = {
            let mut queue = self.queue.lock();
            // With room made here, no check has to move the queue to a larger place.
            let decisions = Vec::with_capacity(queue.decisions.len());
            std::mem::replace(&mut *queue, DecisionQueue { decisions, lost: 0 })
        };

        for (time, decided) in decisions {
            recent.add(time, TrailEvent::Decided(decided), 1);
        }
        if lost > 0 {
            counter!("muster_audit_lost_total").increment(lost);
            recent.add(now, TrailEvent::Overload, lost);
        }

        let oldest_open_second = second_of(now.minus(FLUSH_INTERVAL));
        let is_too_many = recent.entries.len() > MAX_QUEUED;
        let recount_before =
            if stores_every_count || is_too_many { i64::MAX } else { oldest_open_second };
        let changed = recent.take_unstored(self.node.as_ref(), recount_before);
        let earliest = changed.iter().map(TrailEntry::place).min();
        recent.first_changed = recent.first_changed.into_iter().chain(earliest).min();
        // An entry that changes after it was shared must be shared again.
        let unshared = earliest.filter(|earliest| *earliest < recent.unshared);
        for batch in changed.chunks(MAX_BATCH) {
            self.store.decisions().put(batch, unshared)?;
        }
        recent.unshared = unshared.unwrap_or(recent.unshared);

        recent.entries.retain(|(second, _), _| *second >= oldest_open_second);
        if recent.entries.len() > MAX_QUEUED {
            recent.entries.clear();
        }
        Ok(())
    }

    /// Some of our own entries before `end` that the cluster may lack, and the place after them.
    /// One caller at a time may use this, and then [`Self::shared`]. It blocks.
    pub fn unshared(&self, end: Timestamp) -> Result<Option<UnsharedEntries>> {
        let from = {
            let mut recent = self.recent.lock();
            recent.first_changed = None;
            recent.unshared
        };

        let stored = self.store.decisions().since(from).take(MAX_BATCH);
        let mut entries = stored.collect::<Result<Vec<_>>>()?;
        entries.retain(|entry| entry.time < end);

        let Some((time, id)) = entries.last().map(TrailEntry::place) else { return Ok(None) };
        let next = match id.checked_add(1) {
            Some(next_id) => (time, next_id),
            None => (time + Duration::from_micros(1), 0),
        };
        // A note of dropped entries is not shared, since another node may still have those entries.
        entries.retain(|entry| !entry.gathered && entry.what != TrailEvent::Dropped);
        Ok(Some(UnsharedEntries { entries, next }))
    }

    /// Notes that the cluster has what [`Self::unshared`] gave. It blocks.
    pub fn mark_shared(&self, next: TrailPosition) -> Result<()> {
        let mut recent = self.recent.lock();
        recent.unshared = recent.first_changed.map_or(next, |changed| changed.min(next));
        self.store.decisions().put(&[], Some(recent.unshared))
    }

    /// Adds entries from the cluster. It blocks.
    pub fn merge(&self, mut entries: Vec<TrailEntry>, gathered: &GatherProgress) -> Result<()> {
        let _no_flush = self.recent.lock();
        let horizon = self.horizon();
        entries.retain(|entry| entry.time >= horizon);
        self.store.decisions().merge(entries, gathered)
    }

    /// Stores what is queued, and notes that no decision was lost in stopping.
    pub fn close(&self) -> Result<()> {
        let _no_trim = self.trimmed_to.lock();
        self.flush()?;
        self.store.decisions().set_recording(false).map(drop)
    }
}
