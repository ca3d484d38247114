//! The calls that nodes make to their leader, and the leader's replies.
//!
//! Nodes of different releases exchange these during an upgrade, so the names of fields and variants
//! must not change.

use serde::{Deserialize, Serialize};

use crate::{
    acl::{RepoSection, fact::NodeName, freshness::LookupDepth, recency::RepoComparison},
    identity::FreshnessLease,
    ingest::ComparedRepo,
    proto::Did,
    query::RequiredFreshness,
    store::StoreWrite,
};

/// The header whose value is shared by all parts of one call.
pub const CALL_HEADER: &str = "Muster-Call";

/// A request from any node to the leader.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum LeaderCall {
    /// Asks for a [`LeaderHeartbeat`], and passes on what the node's checks have met.
    Pulse {
        /// How many of the leader's doubts the node has heard of. A doubt says that an account must
        /// be looked up again.
        doubts: u64,
        /// How many of the leader's comparisons of a repo with its PDS the node has heard of.
        #[serde(default)]
        comparisons: u64,
        /// The repos that the node's checks have named.
        asked: Vec<RepoSection>,
        /// The deactivated accounts that the node's checks have met.
        #[serde(default)]
        deactivated: Vec<Did>,
    },
    /// Asks where the log ends.
    End,
    /// Asks the leader to append a write to the log.
    Commit(Box<StoreWrite>),
    /// Asks the leader to look an account up, unless its facts are fresh enough.
    Identify {
        did: Did,
        need: RequiredFreshness,
        #[serde(default)]
        depth: LookupDepth,
        wait_ms: u64,
    },
    /// Says that these accounts are still in use.
    Renew(Vec<Did>),
    /// Asks the leader to compare a repo with its PDS.
    Confirm(RepoSection),
}

/// What came of a [`LeaderCall`].
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum CallOutcome {
    Done,
    Pulse(LeaderHeartbeat),
    /// Whether the account's facts are as fresh as was asked, and how long they stay fresh.
    Identified(bool, Option<FreshnessLease>),
    /// The freshness of each account, in the order of the call.
    Renewed(Vec<Option<FreshnessLease>>),
    /// The repo's latest comparison with its PDS, if there has been one.
    Compared(Option<RepoComparison>),
    Conflict,
    Busy,
    /// The term ended meanwhile. A write may or may not have been made.
    Lost,
    /// The lease may have run out, so nothing was done.
    NotLeading,
    /// The leader could not decode the call.
    Unreadable,
}

/// The leader's answer to a [`LeaderCall`].
#[derive(Serialize, Deserialize)]
pub struct LeaderReply {
    /// The id of the term in which the leader answered.
    pub term: NodeName,
    /// The facts that the outcome rests on are in the stream up to this message.
    pub message: u64,
    pub outcome: CallOutcome,
}

/// The leader's state, which every node asks for twice a second.
#[derive(Serialize, Deserialize)]
pub struct LeaderHeartbeat {
    /// The last entry of the leader's log.
    pub seq: u64,
    /// How long facts have been waiting for the stream to take them.
    pub stalled_ms: u64,
    /// Whether the leader's sources are connected, and have been searched.
    pub ready: bool,
    /// How many doubts the leader has had in this term.
    pub doubts: u64,
    /// The accounts of the doubts that are new to the node. `None` means every account.
    pub doubted: Option<Vec<Did>>,
    /// How many comparisons the leader has made.
    #[serde(default)]
    pub comparisons: u64,
    /// The comparisons that are new to the node.
    #[serde(default)]
    pub compared: Vec<ComparedRepo>,
    pub terms: SharedSettings,
}

/// The settings that a node would lead with, which should be the same on all nodes.
#[derive(Clone, Serialize, Deserialize)]
pub struct SharedSettings {
    /// The hold whose repo the node keeps.
    pub own: Option<Did>,
    /// The hash of the node's sources, limits and hold settings.
    pub settings: String,
}
