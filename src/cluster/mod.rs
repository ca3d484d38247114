//! Several nodes with one log, in a NATS JetStream stream. `docs/cluster.md` tells how it works.
//!
//! Safety rests on the stream alone: an append names the sequence that it follows. The lease only
//! keeps nodes from trying at once, and says how long a leader may vouch for the log's end.
//!
//! Start reading at [`ClusterNode::join`], which starts a node's tasks. Then `tail` follows the log,
//! `election` wins and gives up the lease, and `protocol` lists what nodes ask of their leader.

mod accounts;
mod calls;
mod decisions;
mod decisions_limit;
mod election;
mod fact_source;
mod heartbeat;
mod import;
mod journal;
mod lease;
mod link;
mod peers;
mod protocol;
mod rollback;
mod settings;
mod streams;
mod tail;
mod term;
mod wire;

use std::sync::Arc;

use futures_util::future::BoxFuture;
pub use import::import;
pub use link::NatsLink;
use parking_lot::{Mutex, RwLock};
pub use peers::JoiningNode;
pub use settings::{NatsCredentials, NatsSettings, NatsUrl};
pub use streams::{JoinReport, inspect, sync_warnings};
use tokio::sync::watch;

use self::{
    accounts::FollowerAccounts, election::Leadership, heartbeat::NodeHealth, lease::LeaseHolder,
    tail::LogTail, term::LeaderTerm,
};
use crate::{
    acl::fact::NodeName,
    identity::IdentityResolver,
    ingest,
    node::NodeRunner,
    pipeline::IngestPipeline,
    proto::{Clock, Did, Timestamp},
    query::{DecisionTrail, TrailLimits},
    setup::NodeSetup,
    store,
    store::{Store, StoreError},
    tasks::{TaskFailure, Tasks},
};

/// Why a node cannot join its cluster, or cannot go on in it.
#[derive(Debug, thiserror::Error)]
pub enum ClusterError {
    /// A request to NATS failed. This is the only error that may pass by itself.
    #[error("NATS: {0}")]
    Nats(String),
    #[error("cannot connect to NATS: {0}")]
    Connect(String),
    /// No server answered, but a server may yet start.
    #[error("cannot connect to NATS: {0}")]
    Unreachable(String),
    #[error(
        "the stream {stream} has lost history that the node {node} has, as when NATS is restored from an older copy, so it may lack a bar. First start each old node that is stopped: if one knows still more, this error names it from then on. Then stop every node. Run `muster cluster import` on the data folder of {node}, with a new --nats-prefix. Start that node under the new prefix, and the others with new folders"
    )]
    RolledBack { stream: String, node: NodeName },
    /// The named stream's settings do not suit the log, for the reason given.
    #[error("the stream {0} {1}")]
    Unfit(String, String),
    #[error(
        "the stream {0} holds another history than the data folder; check --nats and --nats-prefix. Keep this folder until you know which history is right: see Recovery in docs/cluster.md"
    )]
    OtherHistory(String),
    #[error(
        "the stream {0} {1}, and so lacks history that the data folder has; check --nats and --nats-prefix. If it was imported from another folder, join with an empty one. If it has lost facts, keep this folder: see Recovery in docs/cluster.md"
    )]
    /// The named stream lacks messages that the data folder has, in the way described.
    Short(String, &'static str),
    #[error(
        "the stream {0} does not exist, but the node {1} is running with a copy of it; do not start a new history: see Recovery in docs/cluster.md"
    )]
    Lost(String, NodeName),
    #[error("a node named {0} is running already; give another --node-name")]
    NameTaken(NodeName),
    #[error(
        "NATS is not ready: {0}; most of its servers must be up, with JetStream on for this account"
    )]
    NotReady(String),
    #[error(
        "the data folder holds a log of its own; move that into the cluster with `muster cluster import`, or join with an empty --data folder"
    )]
    OwnLog,
    #[error("the stream {0} holds a log already; import under another --nats-prefix")]
    Occupied(String),
    #[error("another node has written to the stream")]
    Overtaken,
    #[error("the cluster writes format {0:?}, and this muster reads format {max}; upgrade muster", max = wire::FORMAT)]
    NewerFormat(String),
    #[error("message {0} of the cluster's stream is not muster's; nothing else may publish there")]
    Foreign(u64),
    #[error(
        "the cluster keeps {0}, and this node would keep {1}; give every node the same --hold-url and --hold-did, and --hold-owner to all or none"
    )]
    OtherHold(String, String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<ClusterError> for TaskFailure {
    fn from(error: ClusterError) -> Self {
        match error {
            ClusterError::Store(error) => error.into(),
            other => Self::other(other),
        }
    }
}

impl ClusterError {
    /// Whether a node that is starting should wait, and try again.
    pub fn is_worth_waiting_out(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::NotReady(_))
    }

    /// Whether the stream lacks what a data folder has taken from a stream.
    fn is_mismatch(&self) -> bool {
        matches!(self, Self::Short(..) | Self::OtherHistory(_))
    }
}

type Result<T> = std::result::Result<T, ClusterError>;

/// Wraps a failure that may pass by itself, and so is worth a retry.
fn nats_error(error: impl std::fmt::Display) -> ClusterError {
    ClusterError::Nats(error.to_string())
}

/// Refuses a data folder whose log was written outside any cluster.
fn require_no_own_log(store: &Store) -> Result<()> {
    if store.position().is_none() && store.view().seq > 0 {
        return Err(ClusterError::OwnLog);
    }
    Ok(())
}

/// What a node runs whenever it leads.
pub struct LeaderPlan {
    pub resolver: IdentityResolver,
    pub setup: NodeSetup,
    pub ingest: ingest::IngestOptions,
    /// The hold's settings as text, which is only compared with the leader's.
    pub hold_terms: String,
}

/// One node of a cluster. It always follows the shared log, and leads while it has the lease.
pub struct ClusterNode {
    name: NodeName,
    link: NatsLink,
    plan: LeaderPlan,
    /// This node's copy of the log, which has no writer of its own.
    store: Arc<Store>,
    trail: Arc<DecisionTrail>,
    clock: Clock,
    tasks: Tasks,
    joined_at: Timestamp,
    tail: LogTail,
    /// Who had the lease when it was last read.
    holder: watch::Sender<Option<LeaseHolder>>,
    /// Set from winning the lease until giving it up.
    leadership: Mutex<Option<Leadership>>,
    /// Set for the part of a leadership in which this node answers calls.
    term: RwLock<Option<Arc<LeaderTerm>>>,
    accounts: FollowerAccounts,
    health: watch::Sender<NodeHealth>,
    decision_locks: decisions::DecisionLocks,
}

impl ClusterNode {
    /// Refuses a stream that would drop facts, or that does not begin with what `store` has.
    pub async fn require_can_join(
        link: &NatsLink,
        name: &NodeName,
        own: Option<&Did>,
        store: &Store,
        trail: TrailLimits,
    ) -> Result<()> {
        require_no_own_log(store)?;
        streams::retry_while_starting(async || {
            link.require_history_of(name, store).await?;
            link.require_peers_agree(&JoiningNode { name: Some(name), own }, Some(store)).await?;
            streams::prepare(link, trail).await
        })
        .await
    }

    /// Starts to follow the log, and to stand for leader. The node's answers are stale until
    /// it has caught up.
    pub fn join(
        name: NodeName,
        link: NatsLink,
        plan: LeaderPlan,
        store: Arc<Store>,
        trail: Arc<DecisionTrail>,
        clock: Clock,
        tasks: &Tasks,
    ) -> Arc<Self> {
        store.note_heard(Timestamp::default());
        let member = Arc::new(Self {
            name,
            link,
            plan,
            store,
            trail,
            joined_at: clock.now(),
            clock,
            tasks: tasks.on_current_runtime(),
            tail: LogTail::default(),
            holder: watch::Sender::default(),
            leadership: Mutex::default(),
            term: RwLock::default(),
            accounts: FollowerAccounts::default(),
            health: watch::Sender::default(),
            decision_locks: decisions::DecisionLocks::default(),
        });

        member.tasks.spawn(member.clone().follow_log());
        member.tasks.spawn(member.clone().watch_for_rollbacks());
        member.tasks.spawn(member.clone().campaign());
        member.tasks.spawn(member.clone().poll_heartbeats());
        member.tasks.spawn(member.clone().answer_roll_calls());
        member.tasks.spawn(member.clone().renew_accounts());
        member.tasks.spawn(member.clone().keep_sharing_decisions());
        member
    }

    /// The current term, if this node leads and is ready to answer calls.
    fn term(&self) -> Option<Arc<LeaderTerm>> {
        self.term.read().clone()
    }
}

impl NodeRunner for ClusterNode {
    fn pipeline(self: Arc<Self>) -> Option<Arc<IngestPipeline>> {
        self.term().map(|term| term.pipeline.clone())
    }

    fn ingest_options(&self) -> &ingest::IngestOptions {
        &self.plan.ingest
    }

    fn is_ready(&self) -> bool {
        self.is_ready_to_serve()
    }

    /// Hands over the lease, so that the other nodes need not wait for it to run out.
    fn close<'a>(&'a self, trail: &'a DecisionTrail) -> BoxFuture<'a, store::Result<()>> {
        Box::pin(async {
            let closed = trail.close();
            tokio::join!(self.step_down(true), self.share_last_decisions());
            closed
        })
    }
}
