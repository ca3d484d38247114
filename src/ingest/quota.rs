//! Limits on what a repo may cost. Anyone can publish hold records, and the log is permanent.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use crate::{acl::sync::RepoLimit, proto::Timestamp, store::notes::StorageUsage};

const DAY_MICROS: i64 = 24 * 60 * 60 * 1_000_000;

/// The most that followed repos may cost.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The live rules of one section.
    pub rules: u64,
    /// The size of one repo's download.
    pub repo_bytes: u64,
    /// What each repo that the operator did not name may add to the log in a day.
    pub daily_bytes: u64,
    /// What all such repos together may ever add to the log.
    pub disk_budget: u64,
}

/// A disk budget that several repos share, and how much of it they have spent.
pub struct DiskQuota {
    limits: Limits,
    spent: AtomicU64,
}

impl DiskQuota {
    pub fn new(limits: Limits) -> Self {
        Self { limits, spent: AtomicU64::new(0) }
    }

    /// Counts bytes that were charged before this start.
    pub fn count_earlier(&self, bytes: u64) {
        self.spent.fetch_add(bytes, Ordering::Relaxed);
    }

    /// Charges a repo's `usage` and the budget all of `bytes`, or else none.
    pub fn charge(
        &self,
        usage: &mut StorageUsage,
        bytes: u64,
        now: Timestamp,
    ) -> Result<(), RepoLimit> {
        let day = now.micros().div_euclid(DAY_MICROS);
        let spent_today = if usage.day < day { 0 } else { usage.today };
        let today = spent_today + bytes;
        if today > self.limits.daily_bytes {
            return Err(RepoLimit::DailyBytes);
        }

        let add_if_within_budget =
            |spent: u64| Some(spent + bytes).filter(|spent| *spent <= self.limits.disk_budget);
        self.spent
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, add_if_within_budget)
            .map_err(|_| RepoLimit::DiskBudget)?;

        *usage = StorageUsage { day: day.max(usage.day), today, total: usage.total + bytes };
        Ok(())
    }

    pub fn spent(&self) -> u64 {
        self.spent.load(Ordering::Relaxed)
    }
}

/// When the daily limits next start again: midnight, UTC.
pub fn next_day(now: Timestamp) -> Timestamp {
    Timestamp::from_micros(now.micros().div_euclid(DAY_MICROS) * DAY_MICROS)
        + Duration::from_secs(24 * 60 * 60)
}

/// The flag that sets a limit.
pub fn flag(limit: RepoLimit) -> &'static str {
    match limit {
        RepoLimit::Rules => "--max-rules",
        RepoLimit::RepoSize => "--max-repo-size",
        RepoLimit::DailyBytes => "--daily-limit",
        RepoLimit::DiskBudget => "--disk-budget",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_daily_limit_starts_again_and_the_budget_does_not() {
        let quota =
            DiskQuota::new(Limits { rules: 0, repo_bytes: 0, daily_bytes: 10, disk_budget: 25 });
        let mut one = StorageUsage::default();
        let mut two = StorageUsage::default();
        let today = Timestamp::from_micros(5);
        assert_eq!(quota.charge(&mut one, 10, today), Ok(()));
        assert_eq!(quota.charge(&mut one, 1, today), Err(RepoLimit::DailyBytes));
        assert_eq!(quota.charge(&mut two, 10, today), Ok(()));

        assert_eq!(quota.charge(&mut one, 6, next_day(today)), Err(RepoLimit::DiskBudget));
        assert_eq!(quota.charge(&mut one, 5, next_day(today)), Ok(()));
        assert_eq!((one.today, one.total, quota.spent()), (5, 15, 25));
    }
}
