//! What keeps the view current, as a query sees it: ingest on this machine, or a cluster's leader.

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::Result;
use crate::{
    acl::{
        RepoSection,
        fact::NodeName,
        freshness::{FreshAccount, LookupDepth},
    },
    net::HttpError,
    proto::{Did, Handle, Timestamp},
    store,
};

/// A node of the cluster that did not answer when it was asked to share its decisions.
pub struct UnheardNode {
    pub node: NodeName,
    /// The node's decisions up to this time have been shared.
    pub shared_through: Timestamp,
}

/// How current an account's facts must be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RequiredFreshness {
    /// Looked up lately.
    Fresh,
    /// Fresh, and no look-up that an event or a check has started is still under way.
    Settled,
    /// As `Settled`, but a cluster's node does not ask its leader each time. That saves a round
    /// trip, and may miss an event from since the leader's last heartbeat.
    LatelySettled,
    /// From a look-up that starts now.
    Refreshed,
}

/// Fetches the facts that a query lacks, and brings them into the view.
pub trait FactSource: Send + Sync {
    /// Marks an account as in use, and says how fresh the view's facts about the account are.
    /// Ask this before reading those facts.
    fn touch(&self, did: &Did, now: Timestamp) -> Option<FreshAccount>;

    /// Whether an account has ever been looked up, or is being now.
    fn knows(&self, did: &Did) -> store::Result<bool>;

    /// Brings an account's facts into the view. Says whether they were as needed by `deadline`.
    fn identify<'a>(
        &'a self,
        did: &'a Did,
        need: RequiredFreshness,
        depth: LookupDepth,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<bool>>;

    /// The DID that a handle points at. This is not verified, and does not become a fact.
    fn resolve_handle<'a>(
        &'a self,
        handle: &'a Handle,
    ) -> BoxFuture<'a, std::result::Result<Option<Did>, HttpError>>;

    /// Looks an inactive account up again, at a limited rate, if it deactivated itself: it may be
    /// back with no event to say so. A takedown is left alone.
    fn recheck_if_deactivated(&self, did: &Did);

    /// Notes that an access check named `repo`, which keeps the repo polled. `before` is the time of
    /// the previous such check, which shows whether polling had stopped and must start again.
    fn asked_about(&self, repo: &RepoSection, before: Timestamp, now: Timestamp);

    /// Asks a repo's PDS where it stands. Ends when that is known, has failed, or is overdue.
    fn confirm<'a>(&'a self, repo: &'a RepoSection) -> BoxFuture<'a, ()>;

    /// Copies the other nodes' recorded decisions into this node's audit trail, for an export or a
    /// list. Gives the nodes that did not answer, and when each was last heard from. A lone server
    /// has nothing to copy.
    fn gather_decisions(&self) -> BoxFuture<'_, Result<Vec<UnheardNode>>>;

    /// Whether the chores that one node does for all fall to this node.
    fn leads(&self) -> bool;
}
