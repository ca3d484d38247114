//! Tests of queries. Start with `agreement.rs`, which compares every way of answering with the
//! evaluator in `naive.rs`, over the random histories of `histories.rs`.

mod agreement;
mod groups;
mod histories;
mod naive;
mod trail;

use std::{path::Path, sync::Arc};

use super::Query;
use crate::{proto::Clock, store::Store, tasks::Tasks};

/// Opens a data folder as a stopped node's.
fn open_query(folder: &Path, clock: &Clock) -> Query {
    let store = Store::open(folder, u64::MAX, clock.clone(), Tasks::default()).unwrap();
    Query::new(Arc::new(store), clock.clone(), None)
}
