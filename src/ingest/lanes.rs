//! Turns at reading repos, shared out so that no kind of repo and no host can take them all.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::proto::ServiceUrl;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    /// Repos that the operator named, or that checks ask about.
    Wanted,
    Stranger,
    /// Other repos, whose last attempt failed.
    Retry,
    /// Comparisons: one that a check waits for, a wanted repo's, and any other's.
    CompareWaiting,
    CompareWanted,
    Compare,
}

impl Lane {
    const ALL: [Self; 6] = [
        Self::Wanted,
        Self::Stranger,
        Self::Retry,
        Self::CompareWaiting,
        Self::CompareWanted,
        Self::Compare,
    ];

    fn turns(self) -> usize {
        if self == Self::CompareWaiting { 256 } else { 16 }
    }

    fn turns_at_one_host(self) -> usize {
        if self == Self::CompareWaiting { 128 } else { 6 }
    }
}

pub struct Lanes {
    lanes: [Arc<Semaphore>; Lane::ALL.len()],
    hosts: Mutex<HashMap<(Lane, ServiceUrl), Weak<Semaphore>>>,
}

/// Ends when dropped.
pub struct Turn {
    _permits: [Option<OwnedSemaphorePermit>; 2],
}

impl Default for Lanes {
    fn default() -> Self {
        Self {
            lanes: Lane::ALL.map(|lane| Arc::new(Semaphore::new(lane.turns()))),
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
            let semaphore = known
                .upgrade()
                .unwrap_or_else(|| Arc::new(Semaphore::new(lane.turns_at_one_host())));
            *known = Arc::downgrade(&semaphore);
            semaphore
        };
        // The host first: waiting for it must not use up a place in the lane.
        let at_host = at_host.acquire_owned().await.ok();
        Turn { _permits: [at_host, self.lanes[lane as usize].clone().acquire_owned().await.ok()] }
    }
}
