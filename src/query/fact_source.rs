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

/// How current an account's facts must be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RequiredFreshness {
    /// Looked up lately.
    Fresh,
    /// Fresh, and with the results of the look-ups asked for so far.
    Settled,
    /// As `Settled`, but in a cluster the node may go by the leader's last heartbeat.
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

    /// Starts a rate-limited look-up of an inactive account that a check has met, if one could
    /// help.
    fn recheck_if_deactivated(&self, did: &Did);

    /// Notes that a check named `repo`, whose last check was at `before`.
    fn asked_about(&self, repo: &RepoSection, before: Timestamp, now: Timestamp);

    /// Asks a repo's PDS where it stands. Ends when that is known, has failed, or is overdue.
    fn confirm<'a>(&'a self, repo: &'a RepoSection) -> BoxFuture<'a, ()>;

    /// Brings other nodes' decisions into the trail. Gives the nodes that could not be asked for
    /// their latest, and when each was last heard from.
    fn gather(&self) -> BoxFuture<'_, Result<Vec<(NodeName, Timestamp)>>>;

    /// Whether the chores that one node does for all fall to this node.
    fn leads(&self) -> bool;
}
