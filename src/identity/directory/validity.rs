//! How long the results of an account's look-up stay fresh.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use crate::proto::Timestamp;

/// The life of an account's results at one depth. Checks read this without a lock.
#[derive(Default)]
pub(super) struct ResultValidity {
    /// The directory's generation when the look-up began; zero if there are no results.
    generation: AtomicU64,
    until: AtomicI64,
}

impl ResultValidity {
    /// Whether the results are of this generation, and have not expired.
    pub fn holds(&self, generation: u64, now: Timestamp) -> bool {
        self.generation.load(Ordering::Acquire) == generation && now < self.until()
    }

    pub fn until(&self) -> Timestamp {
        Timestamp::from_micros(self.until.load(Ordering::Acquire))
    }

    pub fn renew(&self, generation: u64, until: Timestamp) {
        self.until.store(until.micros(), Ordering::Release);
        self.generation.fetch_max(generation, Ordering::AcqRel);
    }

    /// Makes the results expire at `time`, if they would last longer.
    pub fn end_by(&self, time: Timestamp) {
        self.until.fetch_min(time.micros(), Ordering::AcqRel);
    }

    pub fn end(&self) {
        self.generation.store(0, Ordering::Release);
    }
}
