//! The lines of the server's own log that say what callers did, within a rate that none can raise.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::proto::text::printable;

const WINDOW: Duration = Duration::from_secs(1);

// The two have separate allowances, so that strangers' refused writes cannot hide an admin's act.
static REFUSED_WRITES: Mutex<LineAllowance> = Mutex::new(LineAllowance::per_second(10));
static ADMIN_ACTS: Mutex<LineAllowance> = Mutex::new(LineAllowance::per_second(100));

/// How many lines of one kind may still be written in the present second.
struct LineAllowance {
    limit: u32,
    window_start: Option<Instant>,
    written: u32,
    /// The lines that were left out since the last one that was written.
    skipped: u64,
}

impl LineAllowance {
    const fn per_second(limit: u32) -> Self {
        Self { limit, window_start: None, written: 0, skipped: 0 }
    }

    /// If a line may be written now, gives the number of lines that were left out before it.
    fn take(&mut self, now: Instant) -> Option<u64> {
        if self.window_start.is_none_or(|start| now.duration_since(start) >= WINDOW) {
            self.window_start = Some(now);
            self.written = 0;
        }
        if self.written == self.limit {
            self.skipped += 1;
            return None;
        }

        self.written += 1;
        Some(std::mem::take(&mut self.skipped))
    }
}

fn log_within(allowance: &Mutex<LineAllowance>, label: &str, what: impl Display) {
    let taken = allowance.lock().take(Instant::now());
    match taken {
        None => {}
        Some(0) => tracing::info!("{label}: {}", printable(what)),
        Some(skipped) => {
            tracing::info!("{label}: {} ({skipped} more were not logged)", printable(what))
        }
    }
}

pub fn log_refused_write(what: impl Display) {
    log_within(&REFUSED_WRITES, "refused a write", what);
}

pub fn log_admin_act(what: impl Display) {
    log_within(&ADMIN_ACTS, "administration", what);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_past_the_limit_are_counted_and_reported_in_the_next_second() {
        let start = Instant::now();
        let mut allowance = LineAllowance::per_second(2);
        let taken = [0, 10, 20, 999, 1_000, 1_001, 1_002]
            .map(|millis| allowance.take(start + Duration::from_millis(millis)));

        assert_eq!(taken, [Some(0), Some(0), None, None, Some(2), Some(0), None]);
    }
}
