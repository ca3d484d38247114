//! Several nodes with one log, in a NATS JetStream stream. `docs/cluster.md` tells how it works.
//!
//! Safety rests on the stream alone: an append names the sequence that it follows. The lease only
//! keeps nodes from trying at once, and says how long a leader may vouch for the log's end.

mod accounts;
mod calls;
mod decisions;
mod decisions_limit;
mod election;
mod import;
mod journal;
mod keeper;
mod lease;
mod link;
mod pulse;
mod roll;
mod rollback;
mod streams;
mod tail;
mod term;
mod wire;

use std::sync::Arc;

use futures_util::future::BoxFuture;
pub use import::import;
pub use link::{Credentials, Link, NatsUrl, Settings};
use parking_lot::{Mutex, RwLock};
pub use roll::Applicant;
pub use streams::{inspect, sync_warnings};
use tokio::sync::watch;

use self::{
    accounts::Accounts, election::Reign, lease::Holder, pulse::Health, tail::Tail, term::Term,
};
use crate::{
    acl::fact::NodeName,
    identity::Resolver,
    ingest,
    node::Runner,
    pipeline::Pipeline,
    proto::{Clock, Did, Timestamp},
    query::{Trail, TrailLimits},
    setup::Setup,
    store,
    store::{Store, StoreError},
    tasks::Tasks,
};

#[derive(Debug, thiserror::Error)]
pub enum ClusterError {
    /// The one kind that may pass by itself.
    #[error("NATS: {0}")]
    Nats(String),
    #[error("cannot connect to NATS: {0}")]
    Connect(String),
    /// No server answered. One may yet start.
    #[error("cannot connect to NATS: {0}")]
    Unreachable(String),
    #[error(
        "the stream {stream} has lost history that the node {node} has, as when NATS is restored from an older copy, so it may lack a bar. First start each old node that is stopped: if one knows still more, this error names it from then on. Then stop every node. Run `muster cluster import` on the data folder of {node}, with a new --nats-prefix. Start that node under the new prefix, and the others with new folders"
    )]
    RolledBack { stream: String, node: NodeName },
    #[error("the stream {0} {1}")]
    Unfit(String, String),
    #[error(
        "the stream {0} holds another history than the data folder; check --nats and --nats-prefix. Keep this folder until you know which history is right: see Recovery in docs/cluster.md"
    )]
    OtherHistory(String),
    #[error(
        "the stream {0} {1}, and so lacks history that the data folder has; check --nats and --nats-prefix. If it was imported from another folder, join with an empty one. If it has lost facts, keep this folder: see Recovery in docs/cluster.md"
    )]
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

fn nats(error: impl std::fmt::Display) -> ClusterError {
    ClusterError::Nats(error.to_string())
}

fn require_no_own_log(store: &Store) -> Result<()> {
    match store.position().is_none() && store.view().seq > 0 {
        true => Err(ClusterError::OwnLog),
        false => Ok(()),
    }
}

/// What a node runs whenever it leads.
pub struct Plan {
    pub resolver: Resolver,
    pub setup: Setup,
    pub ingest: ingest::Options,
    /// Only compared with the leader's.
    pub hold_terms: String,
}

pub struct Member {
    name: NodeName,
    link: Link,
    plan: Plan,
    /// It has no writer.
    store: Arc<Store>,
    trail: Arc<Trail>,
    clock: Clock,
    tasks: Tasks,
    joined: Timestamp,
    tail: Tail,
    /// Who had the lease when it was last read.
    holder: watch::Sender<Option<Holder>>,
    /// From winning the lease until giving it up.
    reign: Mutex<Option<Reign>>,
    /// The part of that in which it answers.
    term: RwLock<Option<Arc<Term>>>,
    accounts: Accounts,
    health: watch::Sender<Health>,
    decisions: decisions::Turns,
}

impl Member {
    /// Refuses a stream that would drop facts, or that does not begin with what `store` has.
    pub async fn admit(
        link: &Link,
        name: &NodeName,
        own: Option<&Did>,
        store: &Store,
        trail: TrailLimits,
    ) -> Result<()> {
        require_no_own_log(store)?;
        streams::patiently(async || {
            link.require_history_of(name, store).await?;
            link.require_welcome(&Applicant { name: Some(name), own }, Some(store)).await?;
            streams::prepare(link, trail).await
        })
        .await
    }

    /// Starts to follow the log, and to stand for leader. Its answers are stale until it has caught up.
    pub fn join(
        name: NodeName,
        link: Link,
        plan: Plan,
        (store, trail): (Arc<Store>, Arc<Trail>),
        clock: Clock,
        tasks: &Tasks,
    ) -> Arc<Self> {
        store.heard(Timestamp::default());
        let member = Arc::new(Self {
            name,
            link,
            plan,
            store,
            trail,
            joined: clock.now(),
            clock,
            tasks: tasks.promptly(),
            tail: Tail::default(),
            holder: watch::Sender::default(),
            reign: Mutex::default(),
            term: RwLock::default(),
            accounts: Accounts::default(),
            health: watch::Sender::default(),
            decisions: decisions::Turns::default(),
        });
        member.tasks.spawn(member.clone().follow());
        member.tasks.spawn(member.clone().heed_rollbacks());
        member.tasks.spawn(member.clone().campaign());
        member.tasks.spawn(member.clone().listen());
        member.tasks.spawn(member.clone().answer_roll());
        member.tasks.spawn(member.clone().renew_accounts());
        member.tasks.spawn(member.clone().keep_sharing());
        member
    }

    fn term(&self) -> Option<Arc<Term>> {
        self.term.read().clone()
    }
}

impl Runner for Member {
    fn pipeline(self: Arc<Self>) -> Option<Arc<Pipeline>> {
        self.term().map(|term| term.pipeline.clone())
    }

    fn ingest_options(&self) -> &ingest::Options {
        &self.plan.ingest
    }

    fn is_ready(&self) -> bool {
        self.is_ready_to_serve()
    }

    /// Hands over, so that the other nodes need not wait.
    fn close<'a>(&'a self, trail: &'a Trail) -> BoxFuture<'a, store::Result<()>> {
        Box::pin(async {
            let closed = trail.close();
            tokio::join!(self.step_down(true), self.share_last());
            closed
        })
    }
}
