//! The state that the directory keeps for one account.

use std::{
    sync::atomic::{AtomicI64, Ordering},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::Instant,
};

use super::{IDLE_AFTER, LookupClass, validity::ResultValidity};
use crate::{
    acl::freshness::LookupDepth,
    identity::findings::AttemptFindings,
    net::pace::{RateLimit, RunMode},
    proto::{Did, LastUse, Timestamp},
};

/// After a burst, an account is looked up at most once in this time.
const LOOKUP_INTERVAL: Duration = Duration::from_secs(2);

/// An account in use: how fresh its facts are, and the state of its look-ups.
pub(super) struct TrackedAccount {
    pub did: Did,
    pub used: LastUse,
    /// How long the last logged results are fresh, indexed by [`LookupDepth`].
    pub validity: [ResultValidity; 2],
    /// When the next routine look-up is due, in microseconds.
    pub refresh_at: AtomicI64,
    pub schedule: Mutex<LookupSchedule>,
    /// Wakes the task that runs the look-ups, when the schedule has changed.
    pub wake: Notify,
    /// The number of the last look-up to reach each [`LookupDepth`]. Also signals any logged
    /// result.
    pub ended: watch::Sender<[u64; 2]>,
    /// Held from reading the account's facts until their successors are in the view.
    pub logging: tokio::sync::Mutex<()>,
}

/// Which look-ups of an account are wanted and under way. Look-ups are numbered from 1.
pub(super) struct LookupSchedule {
    /// The number of the latest look-up that has been asked for.
    pub wanted: u64,
    /// The number of the last look-up to start.
    pub started: u64,
    /// The priority of the next look-up.
    pub class: LookupClass,
    /// Whether a task is running the account's look-ups.
    pub running: bool,
    pub allowance: RateLimit,
    pub attempt: Option<LookupAttempt>,
    /// When the DID document that is in the view was asked for.
    pub resolved_at: Option<Instant>,
    /// When a check last had the account looked up for being deactivated.
    pub rechecked_at: Option<Instant>,
}

/// A look-up in flight.
#[derive(Clone)]
pub(super) struct LookupAttempt {
    /// The directory's generation when the look-up began, or zero if its results cannot be fresh.
    pub generation: u64,
    pub began: Instant,
    /// No notice of inactivity has come since the look-up began, so its results may lift a mark.
    pub may_lift: bool,
    pub findings: AttemptFindings,
}

impl TrackedAccount {
    pub fn new(did: Did, mode: RunMode) -> Self {
        let schedule = LookupSchedule {
            wanted: 0,
            started: 0,
            class: LookupClass::Stranger,
            running: false,
            allowance: RateLimit::new(LOOKUP_INTERVAL, mode),
            attempt: None,
            resolved_at: None,
            rechecked_at: None,
        };
        Self {
            did,
            used: LastUse::default(),
            validity: Default::default(),
            refresh_at: AtomicI64::new(0),
            schedule: Mutex::new(schedule),
            wake: Notify::new(),
            ended: watch::Sender::new([0; 2]),
            logging: tokio::sync::Mutex::new(()),
        }
    }

    /// Notes a use. An account that had been idle is no longer fresh.
    pub fn mark_used(&self, now: Timestamp) {
        if now.since(self.used.mark(now)) > IDLE_AFTER {
            self.end_validity();
        }
    }

    /// Gives the next look-up at least this priority.
    pub fn raise_priority(&self, class: LookupClass) {
        let mut schedule = self.schedule.lock();
        if class > schedule.class {
            schedule.class = class;
            self.wake.notify_one();
        }
    }

    pub fn validity(&self, depth: LookupDepth) -> &ResultValidity {
        &self.validity[depth as usize]
    }

    /// Ends the freshness of the account's results, and of any results that are on their way.
    pub fn invalidate(&self) {
        let mut schedule = self.schedule.lock();
        if let Some(attempt) = &mut schedule.attempt {
            attempt.generation = 0;
        }
        self.end_validity();
    }

    fn end_validity(&self) {
        for validity in &self.validity {
            validity.end();
        }
    }

    pub fn refresh_at(&self) -> Timestamp {
        Timestamp::from_micros(self.refresh_at.load(Ordering::Acquire))
    }

    /// Whether a look-up that began in this generation is in flight.
    pub fn has_attempt_in(&self, generation: u64) -> bool {
        self.schedule
            .lock()
            .attempt
            .as_ref()
            .is_some_and(|attempt| attempt.generation == generation)
    }

    /// Adds to the findings of the look-up in flight.
    pub fn note_finding(&self, change: impl FnOnce(&mut AttemptFindings)) {
        if let Some(attempt) = &mut self.schedule.lock().attempt {
            change(&mut attempt.findings);
        }
    }

    /// Keeps the look-up in flight from lifting a mark, since its answers may be older than a
    /// notice.
    pub fn forbid_lifting(&self) {
        if let Some(attempt) = &mut self.schedule.lock().attempt {
            attempt.may_lift = false;
        }
    }
}
