//! Questions over the store. Every answer about access comes from `decide`.

mod changes;
mod check;
mod compare;
mod crew;
mod decisions;
mod delegated;
mod describe;
mod excerpt;
mod explain;
mod fact_source;
mod fetch;
mod handles;
mod holds;
mod members;
mod moment;
mod problems;
mod reach;
mod repos;
#[cfg(test)]
mod tests;
mod trail;

use std::{sync::Arc, time::Duration};

pub use changes::{Feed, Mark};
pub use check::{Answer, MAX_CHECKS};
pub use compare::Edit;
pub use crew::{AdminGroups, Newcomer};
pub use decisions::Sieve;
pub use describe::{Written, kind_of};
pub use fact_source::{Keeper, Need};
pub use members::Search;
use metrics::{Counter, Histogram, counter, histogram};
pub use moment::{At, Paging};
pub use problems::Subject as ProblemsOf;
pub use reach::{Filter, Reach};
pub use repos::Current;
pub use trail::{Trail, TrailLimits};

use crate::{
    acl::{HoldId, Reason},
    net::HttpError,
    proto::{Clock, Did, Handle, Tid},
    store::{Store, StoreError},
    tasks::Tasks,
};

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

pub type Result<T> = std::result::Result<T, QueryError>;

/// What a running node adds: it fetches what a decision lacks, and keeps a trail.
pub struct Running {
    pub keeper: Arc<dyn Keeper>,
    pub trail: Arc<Trail>,
    /// How long a repo's comparison with its PDS spares checks a wait. `None` in a replay.
    pub comparison_lifetime: Option<Duration>,
    pub tasks: Tasks,
}

pub struct Query {
    store: Arc<Store>,
    clock: Clock,
    /// `None` over a stopped node's data.
    running: Option<Running>,
    decisions: [Counter; Reason::NAMES.len()],
    durations: Histogram,
}

impl Query {
    pub fn new(store: Arc<Store>, clock: Clock, running: Option<Running>) -> Self {
        let decisions =
            Reason::NAMES.map(|reason| counter!("muster_decisions_total", "reason" => reason));
        Self {
            store,
            clock,
            running,
            decisions,
            durations: histogram!("muster_check_duration_seconds"),
        }
    }
}
