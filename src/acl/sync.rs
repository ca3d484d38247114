//! How current our copy of a repo is known to be.

use std::{collections::BTreeMap, time::Duration};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::proto::{ServiceUrl, Timestamp};

/// How often each source's progress is logged.
pub const HEARTBEAT: Duration = Duration::from_secs(60);

/// How long a heartbeat vouches for its source, should no other word follow.
const HEARTBEAT_LIFE: Duration = Duration::from_secs(90);

/// How long a node of a cluster may go without word from its leader before it is cut off.
///
/// A node hears from its leader five times in this long. The time is shorter than `LOOKUP_WAIT`. So
/// when the leader dies during a check's look-up, the node knows that it is cut off before that wait
/// ends. It then answers from what it has, marked `degraded`, in place of returning an error.
pub const MAX_SILENCE: Duration = Duration::from_millis(2_500);

/// A stretch of a source's stream with no gap in it. It may outlast many connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamSpan {
    pub since: Timestamp,
    /// Every event up to here has been handled.
    pub through: Timestamp,
    /// Whether the source is connected and caught up.
    pub live: bool,
}

/// Each source's spans, by the time at which they began.
#[derive(Debug, Default)]
pub struct SourceSpans {
    spans: HashMap<ServiceUrl, BTreeMap<Timestamp, StreamSpan>>,
    /// The log position at which each source's latest span began.
    gap_seqs: HashMap<ServiceUrl, u64>,
    /// The highest of `gap_seqs`, which spares most checks a search of that map.
    last_gap_seq: u64,
}

impl SourceSpans {
    /// Takes in a span that was logged at `seq`.
    pub fn apply(&mut self, url: &ServiceUrl, span: StreamSpan, seq: u64) {
        let is_new = self.spans.entry(url.clone()).or_default().insert(span.since, span).is_none();
        if is_new {
            self.gap_seqs.insert(url.clone(), seq);
            self.last_gap_seq = seq;
        }
    }

    /// A source's newest span.
    pub fn latest(&self, url: &ServiceUrl) -> Option<StreamSpan> {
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
pub enum RepoLimit {
    Rules,
    RepoSize,
    DailyBytes,
    DiskBudget,
}

/// The sync state of one section of a repo, as the log records it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RepoSync {
    /// Whether the section has been read whole.
    pub read: bool,
    /// Whether the repo has a commit that we could not apply.
    pub behind: bool,
    /// The limit that the section is past, if any.
    pub over: Option<RepoLimit>,
    /// When our copy was last known to be the PDS's.
    pub confirmed_at: Timestamp,
    /// The sources that would bring any commit made since.
    pub carriers: Vec<ServiceUrl>,
    /// Whether muster keeps this repo itself, so that its copy is always current.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub own: bool,
    /// Why the last attempt to read the repo, or to compare it with its PDS, failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<SyncFailure>,
}

/// The last moment at which our copy of a repo is known to have been current.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RepoConfirmation {
    pub at: Timestamp,
    /// Whether the repo is behind, its PDS is failing, or each of its sources has had a gap since
    /// the repo was confirmed.
    pub doubtful: bool,
}

impl RepoSync {
    /// Whether the last attempt to bring the repo up to date did not succeed.
    pub fn is_failing(&self) -> bool {
        self.failure.is_some() || self.behind || !self.read
    }

    /// The PDS's last confirmation, extended by each source whose stream was unbroken since then.
    pub fn confirmation(&self, sources: &SourceSpans, now: Timestamp) -> RepoConfirmation {
        let mut at = if self.own { now } else { self.confirmed_at };
        let mut has_broken_source = false;
        let mut has_unbroken_source = false;

        for spans in self.carriers.iter().filter_map(|url| sources.spans.get(url)) {
            // Only a span that was already running at the confirmation can extend that confirmation.
            let Some((since, span)) = spans.range(..=self.confirmed_at).next_back() else {
                continue;
            };

            let is_latest_span = spans.keys().next_back() == Some(since);
            if is_latest_span {
                has_unbroken_source = true;
            } else {
                has_broken_source = true;
            }

            let is_live = span.live && is_latest_span;
            let vouched_until =
                if is_live { now.min(span.through + HEARTBEAT_LIFE) } else { span.through };
            at = at.max(vouched_until);
        }

        let is_every_source_broken = has_broken_source && !has_unbroken_source;
        RepoConfirmation {
            at,
            doubtful: self.behind || self.failure.is_some() || is_every_source_broken,
        }
    }
}

/// The kind of the last failure to read or confirm a repo. It carries no detail, so that a repo
/// which keeps failing in the same way adds nothing to the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SyncFailure {
    DirectoryUnreachable,
    NoAccount,
    PdsUnreachable,
    PrivateAddress,
    RateLimited,
    NotFound,
    Inactive,
    Refused,
    BadSignature,
    BadArchive,
    FutureRevision,
    OlderRevision,
}

/// The last attempt to compare a repo with its PDS. While it is recent, checks on the repo need not
/// wait for another.
///
/// A failed attempt counts too: its failure is in
/// the log and makes answers degraded, and asking again at once would only make checks wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RepoComparison {
    /// When the PDS was asked, or when the attempt was given up.
    pub at: Timestamp,
    /// The end of the log when the attempt began. A later entry that suggests a missed commit,
    /// such as a gap in a source, calls for a new comparison.
    pub began_seq: u64,
    /// The end of the log once the attempt's results were in it. An answer from an earlier position
    /// lacks those results, and so cannot rely on this comparison.
    pub ended_seq: u64,
    /// Whether the checks that waited for it ran out of time, while the repo or its account's status
    /// was still being fetched. Such a comparison lasts only briefly, and makes answers degraded.
    #[serde(default)]
    pub is_partial: bool,
}
