//! Whether a repo's PDS was asked recently enough for a check to answer without waiting.
//!
//! `decide` reads no comparisons. They are kept in memory only, so routine polls add nothing to the
//! log, and a restart forgets them.

use std::time::Duration;

pub use super::sync::RepoComparison;
use super::{SectionView, View};
use crate::proto::Timestamp;

/// How long a partial comparison lasts, once the repo is not failing.
const PARTIAL_LIFETIME: Duration = Duration::from_secs(2);

/// Whether a repo's last comparison with its PDS still counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ComparisonRecency {
    /// muster keeps the repo itself.
    Always,
    /// No check need wait before this time.
    Until(Timestamp),
    /// No check need wait before this time, but the comparison was partial, so an allow is degraded.
    PartlyUntil(Timestamp),
    /// The last comparison is too old.
    Aged,
    /// The repo has not been compared since a start, a gap, a reactivation or a missed commit.
    Doubted,
}

impl ComparisonRecency {
    /// Whether a check can answer without waiting for a new comparison.
    pub fn is_recent(self) -> bool {
        matches!(self, Self::Always | Self::Until(_) | Self::PartlyUntil(_))
    }
}

/// How long a comparison lasts: the poll interval, and slack for the next poll to finish.
pub fn comparison_lifetime(poll_interval: Duration) -> Duration {
    poll_interval + (poll_interval / 8).clamp(Duration::from_secs(1), Duration::from_secs(15))
}

impl View {
    /// Whether a repo's last comparison counts for an answer that was decided at log position
    /// `seq`.
    pub fn recency(
        &self,
        repo: &SectionView,
        seq: u64,
        lifetime: Duration,
        now: Timestamp,
    ) -> ComparisonRecency {
        if repo.sync.own {
            return ComparisonRecency::Always;
        }
        let Some(comparison) = repo.compared else { return ComparisonRecency::Doubted };
        if comparison.ended_seq > seq || self.has_doubt_after(repo, comparison.began_seq) {
            return ComparisonRecency::Doubted;
        }

        if comparison.is_partial && !repo.sync.is_failing() {
            let until = comparison.at + lifetime.min(PARTIAL_LIFETIME);
            return if now <= until {
                ComparisonRecency::PartlyUntil(until)
            } else {
                ComparisonRecency::Aged
            };
        }

        let until = comparison.at + lifetime;
        if now <= until { ComparisonRecency::Until(until) } else { ComparisonRecency::Aged }
    }

    /// Whether an entry after `seq` gives reason to think that the repo's commits were missed.
    pub fn has_doubt_after(&self, repo: &SectionView, seq: u64) -> bool {
        repo.doubted_seq > seq || self.sources.has_gap_after(&repo.sync.carriers, seq)
    }
}
