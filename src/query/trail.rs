//! Recording decisions. A check only adds to a queue; a background task counts and stores them.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use metrics::counter;
use parking_lot::Mutex;

use super::Answer;
use crate::{
    acl::Question,
    proto::{Clock, Timestamp},
    store::{
        Result, Store,
        decisions::{Decided, TrailEntry, What},
    },
    tasks::{Tasks, blocking},
};

pub(super) const MAX_QUEUED: usize = 200_000;
const FLUSH_INTERVAL: Duration = Duration::from_millis(200);
const TRIM_INTERVAL: Duration = Duration::from_secs(60);
/// The log's writer waits for the journal, so each batch is kept small.
const BATCH: usize = 1_000;

pub struct Trail {
    store: Arc<Store>,
    clock: Clock,
    retention: Duration,
    queue: Mutex<Queue>,
    recent: Mutex<Recent>,
}

#[derive(Default)]
struct Queue {
    decisions: Vec<(Timestamp, Decided)>,
    lost: u64,
}

/// The entries that may still be added to, by their second.
struct Recent {
    entries: HashMap<(i64, What), Tally>,
    next_id: u32,
    trimmed_to: Timestamp,
}

struct Tally {
    time: Timestamp,
    id: u32,
    count: u64,
    stored: bool,
}

fn second(time: Timestamp) -> i64 {
    time.micros().div_euclid(1_000_000)
}

impl Recent {
    fn add(&mut self, time: Timestamp, what: What, count: u64) {
        self.next_id = self.next_id.wrapping_add(1);
        let tally = self.entries.entry((second(time), what)).or_insert(Tally {
            time,
            id: self.next_id,
            count: 0,
            stored: false,
        });
        (tally.count, tally.stored) = (tally.count + count, false);
    }
}

impl Trail {
    pub fn open(store: Arc<Store>, clock: Clock, retention: Duration) -> Result<Self> {
        let mut recent = Recent {
            entries: HashMap::default(),
            next_id: fastrand::u32(..),
            trimmed_to: Timestamp::default(),
        };
        if store.decisions().set_recording(true)? {
            recent.add(clock.now(), What::Crash, 0);
        }
        let trail =
            Self { store, clock, retention, queue: Mutex::default(), recent: Mutex::new(recent) };
        trail.flush().map(|()| trail)
    }

    /// Flushes until the node stops. Not one of `tasks`, which a replay must see fall idle.
    pub fn keep(self: Arc<Self>, tasks: Tasks) {
        tokio::spawn(async move {
            while tokio::time::timeout(FLUSH_INTERVAL, tasks.stopping()).await.is_err() {
                let trail = self.clone();
                if let Err(error) = blocking(move || trail.flush()).await {
                    tasks.fail(&error);
                }
            }
        });
    }

    pub(super) fn record(&self, question: &Question, answer: &Answer, now: Timestamp) {
        let Question { hold, subject, action } = question.clone();
        let Answer { allowed, reason, rule, handle, seq, degraded, .. } = answer.clone();
        let decided =
            Decided { hold, subject, handle, action, allowed, reason, rule, degraded, seq };
        let mut queue = self.queue.lock();
        if queue.decisions.len() < MAX_QUEUED {
            queue.decisions.push((now, decided))
        } else {
            queue.lost += 1
        }
    }

    /// The time of the oldest decision that is kept.
    pub fn horizon(&self) -> Timestamp {
        self.clock.now().minus(self.retention)
    }

    /// Stores all that has been recorded so far, and drops what is past retention. It blocks.
    pub fn flush(&self) -> Result<()> {
        let (mut recent, now) = (self.recent.lock(), self.clock.now());
        let Queue { decisions, lost } = {
            let mut queue = self.queue.lock();
            // With room made here, no check has to move the queue to a larger place.
            let decisions = Vec::with_capacity(queue.decisions.len());
            std::mem::replace(&mut *queue, Queue { decisions, lost: 0 })
        };
        decisions
            .into_iter()
            .for_each(|(time, decided)| recent.add(time, What::Decided(decided), 1));
        if lost > 0 {
            counter!("muster_audit_lost_total").increment(lost);
            recent.add(now, What::Overload, lost);
        }
        let changed = recent.entries.iter_mut().filter_map(|((_, what), tally)| {
            let Tally { time, id, count, .. } = *tally;
            (!std::mem::replace(&mut tally.stored, true)).then(|| TrailEntry {
                time,
                id,
                count,
                what: what.clone(),
            })
        });
        changed
            .collect::<Vec<_>>()
            .chunks(BATCH)
            .try_for_each(|batch| self.store.decisions().put(batch))?;
        recent.entries.retain(|(of, _), _| *of >= second(now.minus(FLUSH_INTERVAL)));
        if recent.entries.len() > MAX_QUEUED {
            recent.entries.clear();
        }

        let horizon = self.horizon();
        if horizon.since(recent.trimmed_to) > TRIM_INTERVAL {
            self.store.decisions().trim(recent.trimmed_to..horizon)?;
            recent.trimmed_to = horizon;
        }
        Ok(())
    }

    pub fn close(&self) -> Result<()> {
        self.flush()?;
        self.store.decisions().set_recording(false).map(drop)
    }
}
