//! How current our copy of a repo is known to be.

use std::{collections::BTreeMap, time::Duration};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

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

#[derive(Debug, Default)]
pub struct Sources(HashMap<ServiceUrl, BTreeMap<Timestamp, Span>>);

impl Sources {
    pub fn apply(&mut self, url: &ServiceUrl, span: Span) {
        self.0.entry(url.clone()).or_default().insert(span.since, span);
    }

    pub fn latest(&self, url: &ServiceUrl) -> Option<Span> {
        self.0.get(url)?.values().next_back().copied()
    }

    pub fn urls(&self) -> impl Iterator<Item = &ServiceUrl> {
        self.0.keys()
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Confirmation {
    pub at: Timestamp,
    /// It is behind, or each of its sources has had a gap since it was confirmed.
    pub doubtful: bool,
}

impl RepoSync {
    pub fn confirmation(&self, sources: &Sources, now: Timestamp) -> Confirmation {
        let mut at = if self.own { now } else { self.confirmed_at };
        let (mut broken, mut unbroken) = (false, false);
        for spans in self.carriers.iter().filter_map(|url| sources.0.get(url)) {
            // Only a span that was already running at the confirmation can extend it.
            let Some((since, span)) = spans.range(..=self.confirmed_at).next_back() else {
                continue;
            };
            let latest = spans.keys().next_back() == Some(since);
            *(if latest { &mut unbroken } else { &mut broken }) = true;
            let live = span.live && latest;
            at = at.max(if live { now.min(span.through + HEARTBEAT_LIFE) } else { span.through });
        }
        Confirmation { at, doubtful: self.behind || broken && !unbroken }
    }
}
