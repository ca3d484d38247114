//! Questions over the store.

mod check;

use std::sync::Arc;

pub use check::Answer;
use metrics::{Counter, counter};

use crate::{
    acl::Reason,
    identity::Directory,
    ingest::Ingest,
    proto::Clock,
    store::{Store, StoreError},
};

#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("too many accounts are in use; try again later")]
    Busy,
}

/// How a running node fetches what a decision lacks.
pub struct Network {
    pub directory: Arc<Directory>,
    pub ingest: Arc<Ingest>,
}

pub struct Query {
    store: Arc<Store>,
    clock: Clock,
    /// `None` over a stopped node's data.
    network: Option<Network>,
    decisions: [Counter; Reason::NAMES.len()],
}

impl Query {
    pub fn new(store: Arc<Store>, clock: Clock, network: Option<Network>) -> Self {
        let decisions =
            Reason::NAMES.map(|reason| counter!("muster_decisions_total", "reason" => reason));
        Self { store, clock, network, decisions }
    }
}
