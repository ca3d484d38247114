//! muster inside another program: the library's public face. Start reading at [`Muster`].

use std::{path::PathBuf, time::Duration};

use crate::{
    acl::{
        Action, HoldId, Question,
        call::CallInfo,
        fact::{Service, Settings},
    },
    node::{DEFAULT_MAX_STALENESS, DEFAULT_PLC, Node, NodeError, NodeOptions},
    proto::{Did, ServiceUrl, SyntaxError, Tid},
    query::{Answer, QueryError},
    setup::NodeSetup,
};

/// What to follow, and where to keep it. Each field is the flag of the same name.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The data folder, which is made if need be.
    pub data: PathBuf,
    /// Relays' firehoses, trusted for the status of any account.
    pub relay: Vec<ServiceUrl>,
    /// PDSes' firehoses, trusted only for the accounts hosted there.
    pub pds: Vec<ServiceUrl>,
    /// The only repos to follow, unless this is empty. With no `relay` or `pds`, each is followed
    /// at its own PDS.
    pub track: Vec<Did>,
    /// The PLC directory, if not the public one.
    pub plc: Option<ServiceUrl>,
    /// A service whose `resolveHandle` is asked instead of DNS and HTTPS.
    pub handle_resolver: Option<ServiceUrl>,
    /// Permit http and private addresses found in DID documents, for development.
    pub allow_private_network: bool,
    /// Deny when a repo has not been confirmed for this long.
    pub max_staleness: Duration,
}

impl Config {
    /// The defaults, with no source yet.
    pub fn new(data: impl Into<PathBuf>) -> Self {
        Self {
            data: data.into(),
            relay: Vec::new(),
            pds: Vec::new(),
            track: Vec::new(),
            plc: None,
            handle_resolver: None,
            allow_private_network: false,
            max_staleness: DEFAULT_MAX_STALENESS,
        }
    }
}

/// Why there is no answer. Treat it as a denial.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(ErrorCause);

/// What went wrong behind an [`Error`]. It is private, so that variants can be added.
#[derive(Debug, thiserror::Error)]
enum ErrorCause {
    #[error(transparent)]
    Node(NodeError),
    #[error(transparent)]
    Query(QueryError),
    #[error(transparent)]
    Syntax(SyntaxError),
}

impl Error {
    /// Whether the same call may succeed in a moment.
    pub fn is_temporary(&self) -> bool {
        matches!(&self.0, ErrorCause::Query(error) if error.is_temporary())
    }

    fn node(error: NodeError) -> Self {
        Self(ErrorCause::Node(error))
    }

    fn query(error: QueryError) -> Self {
        Self(ErrorCause::Query(error))
    }
}

/// A running muster with no listener. It works in the background of the caller's tokio runtime,
/// until it is stopped or dropped. Share it in an `Arc`.
pub struct Muster {
    node: Node,
}

impl Muster {
    /// Opens the data folder and connects. Checks may be made at once.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let plc = match config.plc {
            Some(plc) => plc,
            None => DEFAULT_PLC.parse().map_err(|error| Error(ErrorCause::Syntax(error)))?,
        };
        let setup = NodeSetup {
            sources: Service::all(&config.relay, &config.pds),
            track: config.track,
            plc,
            handle_resolver: config.handle_resolver,
            allow_private: config.allow_private_network,
            settings: Settings::new(config.max_staleness),
        };
        let setup = Node::require_source(setup).map_err(Error::node)?;

        let started = Node::live(&config.data, setup, NodeOptions::default(), None, None).await;
        Ok(Self { node: started.map_err(Error::node)? })
    }

    /// Waits, with no time limit, until the sources have caught up, and the holds that they list
    /// have been found and read once.
    pub async fn ready(&self) -> Result<(), Error> {
        while !self.node.is_ready() {
            self.require_running()?;
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }

    /// May `subject` do this to `hold`? `None` is an anonymous caller. A denial is `Ok`.
    pub async fn check(
        &self,
        hold: &HoldId,
        subject: Option<&Did>,
        action: Action,
    ) -> Result<Answer, Error> {
        self.require_running()?;
        let question = Question { hold: hold.clone(), subject: subject.cloned(), action };
        self.node.query.check(&question, CallInfo::of_library()).await.map_err(Error::query)
    }

    /// Waits up to 5 s until the hold's repo is indexed as far as `rev`, the revision that a PDS
    /// returned for a write. Later checks see that write.
    pub async fn reach(&self, hold: &HoldId, rev: Tid) -> Result<(), Error> {
        self.node.query.wait_for_rev(&hold.repo, rev).await.map_err(Error::query)
    }

    /// Saves the cursors and the decision trail, and releases the data folder.
    pub async fn stop(self) -> Result<(), Error> {
        self.node.close().await.map_err(Error::node)
    }

    /// Fails once the node has stopped, as after a failure of its disk, since nothing updates the
    /// view any more.
    fn require_running(&self) -> Result<(), Error> {
        let tasks = &self.node.tasks;
        if tasks.is_stopping() {
            let cause = tasks.failure().map(|cause| cause.to_string()).unwrap_or_default();
            return Err(Error::node(NodeError::Failed(cause)));
        }
        Ok(())
    }
}

impl Drop for Muster {
    fn drop(&mut self) {
        self.node.tasks.stop();
    }
}
