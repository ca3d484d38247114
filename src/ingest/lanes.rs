//! Turns at reading repos, shared out so that no kind of repo and no host can take them all.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::proto::ServiceUrl;

const PER_LANE: usize = 16;
const PER_HOST: usize = 6;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    /// Repos that the operator named, or that checks ask about.
    Wanted,
    Stranger,
    /// Other repos, whose last attempt failed.
    Retry,
    /// `getLatestCommit` for a wanted repo, and for any other.
    CompareWanted,
    Compare,
}

pub struct Lanes {
    lanes: [Arc<Semaphore>; 5],
    hosts: Mutex<HashMap<(Lane, ServiceUrl), Weak<Semaphore>>>,
}

/// Ends when dropped.
pub struct Turn {
    _permits: [Option<OwnedSemaphorePermit>; 2],
}

impl Default for Lanes {
    fn default() -> Self {
        Self {
            lanes: std::array::from_fn(|_| Arc::new(Semaphore::new(PER_LANE))),
            hosts: Mutex::default(),
        }
    }
}

impl Lanes {
    pub async fn turn(&self, lane: Lane, host: &ServiceUrl) -> Turn {
        let at_host = {
            let mut hosts = self.hosts.lock();
            if hosts.len() == hosts.capacity() {
                hosts.retain(|_, semaphore| semaphore.strong_count() > 0);
            }
            let known = hosts.entry((lane, host.clone())).or_default();
            let semaphore = known.upgrade().unwrap_or_else(|| Arc::new(Semaphore::new(PER_HOST)));
            *known = Arc::downgrade(&semaphore);
            semaphore
        };
        // The host first: waiting for it must not use up a place in the lane.
        let at_host = at_host.acquire_owned().await.ok();
        Turn { _permits: [at_host, self.lanes[lane as usize].clone().acquire_owned().await.ok()] }
    }
}
