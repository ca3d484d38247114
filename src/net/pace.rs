//! Rate limits and backoff. Work over a limit waits; it is never dropped.

use std::{hash::Hash, time::Duration};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

const DEFAULT_BURST: u32 = 5;
/// A keyed limit forgets all its keys at this many, which bounds its memory.
const MAX_KEYS: usize = 100_000;

/// Whether muster is running against the network, or is replaying a recording.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunMode {
    Live,
    /// Nothing waits or retries by itself: the recording says when each attempt was made.
    Replay,
}

/// A rate limit that allows a burst of turns, and then one turn for each interval.
#[derive(Debug)]
pub struct RateLimit {
    interval: Duration,
    burst: u32,
    /// When the burst will be whole again.
    full_at: Instant,
}

impl RateLimit {
    /// Makes a limit with a burst of five.
    pub fn new(interval: Duration, mode: RunMode) -> Self {
        Self::with_burst(DEFAULT_BURST, interval, mode)
    }

    /// Makes a limit with the given burst. In a replay, nothing is limited.
    pub fn with_burst(burst: u32, interval: Duration, mode: RunMode) -> Self {
        let interval = if mode == RunMode::Live { interval } else { Duration::ZERO };
        Self { interval, burst, full_at: Instant::now() }
    }

    /// How long the next turn is away.
    pub fn wait(&self) -> Duration {
        (self.full_at - Instant::now()).saturating_sub(self.interval * (self.burst - 1))
    }

    /// Books a turn only if a turn is free now, and says whether it did.
    pub fn take(&mut self) -> bool {
        self.wait().is_zero() && self.book().is_zero()
    }

    /// Books the next turn, and gives the wait for it.
    pub fn book(&mut self) -> Duration {
        let wait = self.wait();
        self.full_at = self.full_at.max(Instant::now()) + self.interval;
        wait
    }
}

/// A separate rate limit for each key, such as each caller.
pub struct KeyedRateLimit<K> {
    by_key: Mutex<HashMap<K, RateLimit>>,
    burst: u32,
    interval: Duration,
}

impl<K: Hash + Eq> KeyedRateLimit<K> {
    pub fn new(burst: u32, interval: Duration) -> Self {
        Self { by_key: Mutex::default(), burst, interval }
    }

    /// Books a turn for `key` only if a turn is free now, and says whether it did.
    pub fn take(&self, key: K) -> bool {
        let mut by_key = self.by_key.lock();
        if by_key.len() >= MAX_KEYS {
            by_key.clear();
        }

        let new_limit = || RateLimit::with_burst(self.burst, self.interval, RunMode::Live);
        by_key.entry(key).or_insert_with(new_limit).take()
    }
}

/// The wait after `failures` failures in a row: at most half a second, doubling up to `longest`.
pub fn backoff(failures: u32, longest: Duration) -> Duration {
    let full = (Duration::from_millis(250) * 2u32.pow(failures.min(20))).min(longest);
    full.mul_f64(0.5 + fastrand::f64() / 2.0)
}

/// Sleeps for `span`. Unlike tokio's sleep, this takes no time at all for zero.
pub async fn wait(span: Duration) {
    if !span.is_zero() {
        tokio::time::sleep(span).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn five_go_at_once_and_the_rest_are_deferred() {
        let mut allowance = RateLimit::new(Duration::from_secs(2), RunMode::Live);
        for _ in 0..2 {
            let waits = [(); 7].map(|()| allowance.book().as_secs());
            assert_eq!(waits, [0, 0, 0, 0, 0, 2, 4]);
            tokio::time::advance(Duration::from_secs(3600)).await;
        }
    }

    #[test]
    fn the_first_retry_is_within_a_second_and_none_is_past_the_cap() {
        let cap = Duration::from_secs(30);
        assert!(backoff(1, cap) <= Duration::from_millis(500));
        assert!((cap / 2..=cap).contains(&backoff(u32::MAX, cap)));
    }
}
