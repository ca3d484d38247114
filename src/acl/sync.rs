//! How current our copy of a repo is known to be.

use std::{collections::BTreeMap, time::Duration};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::failure::SyncFailure;
use crate::proto::{ServiceUrl, Timestamp};

pub const HEARTBEAT: Duration = Duration::from_secs(60);

/// How long a heartbeat vouches for its source, should no other word follow.
const HEARTBEAT_LIFE: Duration = Duration::from_secs(90);

/// A node of a cluster hears from its leader five times in this long. It is shorter than a check's
/// wait for a look-up, so one that the leader's death leaves unanswered ends degraded, not refused.
pub const MAX_SILENCE: Duration = Duration::from_millis(2_500);

/// A stretch of a source's stream with no gap in it. It may outlast many connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub since: Timestamp,
    /// Every event up to here has been handled.
    pub through: Timestamp,
    /// Connected and caught up.
    pub live: bool,
}

/// Each source's spans, by the time at which they began.
#[derive(Debug, Default)]
pub struct Sources {
    spans: HashMap<ServiceUrl, BTreeMap<Timestamp, Span>>,
    /// The log position at which each source's latest span began.
    gap_seqs: HashMap<ServiceUrl, u64>,
    /// The highest of `gap_seqs`, which spares most checks a search of them.
    last_gap_seq: u64,
}

impl Sources {
    /// Takes in a span that was logged at `seq`.
    pub fn apply(&mut self, url: &ServiceUrl, span: Span, seq: u64) {
        let is_new = self.spans.entry(url.clone()).or_default().insert(span.since, span).is_none();
        if is_new {
            self.gap_seqs.insert(url.clone(), seq);
            self.last_gap_seq = seq;
        }
    }

    pub fn latest(&self, url: &ServiceUrl) -> Option<Span> {
        self.spans.get(url)?.values().next_back().copied()
    }

    pub fn urls(&self) -> impl Iterator<Item = &ServiceUrl> {
        self.spans.keys()
    }

    /// Whether any of these sources has had a gap since log position `seq`.
    pub fn has_gap_after(&self, urls: &[ServiceUrl], seq: u64) -> bool {
        self.last_gap_seq > seq
            && urls.iter().any(|url| self.gap_seqs.get(url).is_some_and(|gap| *gap > seq))
    }
}

/// The limit that a repo is past.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Limit {
    Rules,
    RepoSize,
    DailyBytes,
    DiskBudget,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RepoSync {
    /// It has been read whole.
    pub read: bool,
    /// It has a commit that we could not apply.
    pub behind: bool,
    pub over: Option<Limit>,
    /// When our copy was last known to be the PDS's.
    pub confirmed_at: Timestamp,
    /// The sources that would bring any commit made since.
    pub carriers: Vec<ServiceUrl>,
    /// muster keeps this repo itself, so its copy is always current.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub own: bool,
    /// Why the last attempt to read it, or to compare it with its PDS, failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<SyncFailure>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Confirmation {
    pub at: Timestamp,
    /// It is behind, its PDS is failing, or each of its sources has had a gap since it was confirmed.
    pub doubtful: bool,
}

impl RepoSync {
    /// Whether the last attempt to bring it up to date did not succeed.
    pub fn is_failing(&self) -> bool {
        self.failure.is_some() || self.behind || !self.read
    }

    pub fn confirmation(&self, sources: &Sources, now: Timestamp) -> Confirmation {
        let mut at = if self.own { now } else { self.confirmed_at };
        let (mut broken, mut unbroken) = (false, false);
        for spans in self.carriers.iter().filter_map(|url| sources.spans.get(url)) {
            // Only a span that was already running at the confirmation can extend it.
            let Some((since, span)) = spans.range(..=self.confirmed_at).next_back() else {
                continue;
            };
            let latest = spans.keys().next_back() == Some(since);
            *(if latest { &mut unbroken } else { &mut broken }) = true;
            let live = span.live && latest;
            at = at.max(if live { now.min(span.through + HEARTBEAT_LIFE) } else { span.through });
        }
        Confirmation { at, doubtful: self.behind || self.failure.is_some() || broken && !unbroken }
    }
}
