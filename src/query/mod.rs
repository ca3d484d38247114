//! Questions over the store. Every answer about access comes from `acl::decide`.
//!
//! Start with `check.rs`, which answers from memory where it can, and `fetch.rs`, which fetches
//! what a decision lacked. Every other query reads a `HoldSnapshot` from disk, at one `LogMoment`.
//! Each query's file has its response type, which the command line reads back to render it.

mod answer;
mod change_events;
mod changes;
mod check;
mod compare;
mod crew;
mod decisions;
mod delegated;
mod describe;
mod explain;
mod fact_filter;
mod fact_source;
mod fetch;
mod handles;
mod history;
mod hold_snapshot;
mod holds;
mod members;
mod moment;
mod paging;
mod problems;
mod repos;
mod rules;
#[cfg(test)]
mod tests;
mod trail;

use std::{sync::Arc, time::Duration};

pub use answer::Answer;
pub use change_events::{ChangeCursor, ChangeDetail, ChangeEvent, RuleChange};
pub use changes::{AdvancedFeed, ChangeFeed};
pub use check::MAX_CHECKS;
pub use compare::{AccessChange, AccessChanges, HoldDiff, RecordEdit, Simulation};
pub use crew::{AdminGroups, NewcomerStanding};
pub use decisions::DecisionFilter;
pub use delegated::CallDecision;
pub use describe::{RawRecordFields, RuleInfo, record_kind};
pub use explain::{ExplainedAccount, ExplainedGroup, ExplainedRepo, Explanation};
pub use fact_filter::{FactFilter, HoldSubjectFilter};
pub use fact_source::{FactSource, RequiredFreshness, UnheardNode};
pub use history::HoldHistory;
pub use hold_snapshot::HoldStanding;
pub use holds::HoldList;
pub use members::MemberList;
use metrics::{Counter, Histogram, counter, histogram};
pub use moment::{HistoryPoint, MomentInfo};
pub use paging::PageRequest;
pub use problems::{ProblemList, ProblemsOf, RuleProblem};
pub use repos::CurrentRecords;
pub use rules::{RuleList, RuleSearch};
pub use trail::{DecisionTrail, TrailLimits, UnsharedEntries};

use crate::{
    acl::{HoldId, Reason},
    net::{HttpError, pace::KeyedRateLimit},
    proto::{Clock, Did, Handle, Tid},
    store::{Store, StoreError},
    tasks::Tasks,
};

/// Why a query could not be answered.
#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("too much is being asked at once; try again later")]
    Busy,
    #[error("{repo} is not indexed as far as {rev} yet; try again")]
    NotCaughtUp { repo: Did, rev: Tid },
    #[error("this server's log has not reached {0} yet; try again")]
    SeqNotReached(u64),
    #[error("no record that had been read declares or names {0}; check its id, and any time given")]
    UnknownHold(HoldId),
    #[error(
        "{0} has not been read; it needs hold records and a PDS within reach, and --track and --shard must not leave it out"
    )]
    UnknownRepo(Did),
    #[error("{0} is not known as any one account's verified handle; give the DID")]
    UnknownHandle(Handle),
    #[error("cannot resolve {0}: {1}; try again, or give the DID")]
    Unresolved(Handle, #[source] HttpError),
    #[error("{0}")]
    Invalid(String),
}

impl QueryError {
    /// Whether the same call may succeed in a moment.
    pub fn is_temporary(&self) -> bool {
        matches!(
            self,
            Self::Busy
                | Self::NotCaughtUp { .. }
                | Self::SeqNotReached(_)
                | Self::Store(StoreError::Unavailable(_) | StoreError::Conflict)
        )
    }
}

/// The result of a query.
pub type Result<T> = std::result::Result<T, QueryError>;

/// The services that a running node adds to queries: fetching what a decision lacks, and keeping
/// the trail of decisions.
pub struct LiveQueryServices {
    pub fact_source: Arc<dyn FactSource>,
    pub trail: Arc<DecisionTrail>,
    /// How long a repo's comparison with its PDS spares checks a wait. `None` in a replay.
    pub comparison_lifetime: Option<Duration>,
    pub tasks: Tasks,
}

/// Answers every question about one store. Its methods are in the file of each query.
pub struct Query {
    store: Arc<Store>,
    clock: Clock,
    /// `None` over a stopped node's data.
    running: Option<LiveQueryServices>,
    /// How many decisions have been made for each reason.
    decision_counts: [Counter; Reason::NAMES.len()],
    check_durations: Histogram,
    /// Limits the detailed entries of each caller that no rule admits. `None` is anonymous.
    outsider_details: KeyedRateLimit<Option<Did>>,
}

impl Query {
    pub fn new(store: Arc<Store>, clock: Clock, running: Option<LiveQueryServices>) -> Self {
        let decision_counts =
            Reason::NAMES.map(|reason| counter!("muster_decisions_total", "reason" => reason));
        Self {
            store,
            clock,
            running,
            decision_counts,
            check_durations: histogram!("muster_check_duration_seconds"),
            outsider_details: KeyedRateLimit::new(1_000, std::time::Duration::from_secs(1)),
        }
    }
}
