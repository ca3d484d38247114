//! Whether a repo's PDS was asked recently enough for a check to answer without waiting.
//!
//! `decide` reads none of this. It is kept in memory only, so routine polls add nothing to the
//! log, and a restart forgets it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Repo, View};
use crate::proto::Timestamp;

/// The last attempt to compare a repo with its PDS. A failed attempt counts too: its failure is in
/// the log and makes answers degraded, and asking again at once would only make checks wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Comparison {
    /// When the PDS was asked, or when the attempt was given up.
    pub at: Timestamp,
    /// The end of the log when the attempt began. It settles only the doubts logged by then.
    pub began_seq: u64,
    /// The end of the log once the attempt's results were in it.
    pub ended_seq: u64,
    /// Checks were released while the repo, or its account's status, was still being fetched.
    #[serde(default)]
    pub is_partial: bool,
}

/// How long a partial comparison lasts, once the repo is not failing.
const PARTIAL_LIFETIME: Duration = Duration::from_secs(2);

/// How a repo stands with its last comparison.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recency {
    /// muster keeps the repo itself.
    Always,
    /// No check need wait before this time.
    Until(Timestamp),
    /// The same, but the comparison was partial, so an allow is degraded.
    PartlyUntil(Timestamp),
    /// The last comparison is too old.
    Aged,
    /// It has not been compared since a start, a gap, a reactivation or a missed commit.
    Doubted,
}

impl Recency {
    pub fn is_recent(self) -> bool {
        matches!(self, Self::Always | Self::Until(_) | Self::PartlyUntil(_))
    }
}

/// How long a comparison lasts: the poll interval, and slack for the next poll to finish.
pub fn comparison_lifetime(poll_interval: Duration) -> Duration {
    poll_interval + (poll_interval / 8).clamp(Duration::from_secs(1), Duration::from_secs(15))
}

impl View {
    /// For an answer that was decided at log position `seq`.
    pub fn recency(&self, repo: &Repo, seq: u64, lifetime: Duration, now: Timestamp) -> Recency {
        if repo.sync.own {
            return Recency::Always;
        }
        let Some(comparison) = repo.compared else { return Recency::Doubted };
        if comparison.ended_seq > seq || self.has_doubt_after(repo, comparison.began_seq) {
            return Recency::Doubted;
        }

        if comparison.is_partial && !repo.sync.is_failing() {
            let until = comparison.at + lifetime.min(PARTIAL_LIFETIME);
            return if now <= until { Recency::PartlyUntil(until) } else { Recency::Aged };
        }

        let until = comparison.at + lifetime;
        if now <= until { Recency::Until(until) } else { Recency::Aged }
    }

    /// Whether an entry after `seq` gives reason to think that the repo's commits were missed.
    pub fn has_doubt_after(&self, repo: &Repo, seq: u64) -> bool {
        repo.doubted_seq > seq || self.sources.has_gap_after(&repo.sync.carriers, seq)
    }
}
