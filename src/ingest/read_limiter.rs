//! Limits on concurrent requests for repos, so that no kind of repo and no host can take them all.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::proto::ServiceUrl;

/// A priority class of requests to PDSes. Each class has its own permits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum ReadClass {
    /// A read of a repo that the operator named, or that checks ask about.
    Wanted,
    /// A read of any other repo.
    Stranger,
    /// A read of any other repo, whose last attempt failed.
    Retry,
    /// A comparison that a check waits for.
    CompareWaiting,
    /// A comparison of a repo that the operator named, or that checks ask about.
    CompareWanted,
    /// Any other comparison.
    Compare,
}

impl ReadClass {
    const ALL: [Self; 6] = [
        Self::Wanted,
        Self::Stranger,
        Self::Retry,
        Self::CompareWaiting,
        Self::CompareWanted,
        Self::Compare,
    ];

    fn permits(self) -> usize {
        if self == Self::CompareWaiting { 256 } else { 16 }
    }

    fn permits_at_one_host(self) -> usize {
        if self == Self::CompareWaiting { 128 } else { 6 }
    }
}

/// Bounds the reads and comparisons under way in each class, overall and at each host.
pub struct ReadLimiter {
    by_class: [Arc<Semaphore>; ReadClass::ALL.len()],
    /// A host's semaphore lives only while a request holds it or waits for it.
    by_host: Mutex<HashMap<(ReadClass, ServiceUrl), Weak<Semaphore>>>,
}

/// The right to make one read or comparison. It is given back when dropped.
pub struct ReadPermit {
    _at_host: Option<OwnedSemaphorePermit>,
    _in_class: Option<OwnedSemaphorePermit>,
}

impl Default for ReadLimiter {
    fn default() -> Self {
        Self {
            by_class: ReadClass::ALL.map(|class| Arc::new(Semaphore::new(class.permits()))),
            by_host: Mutex::default(),
        }
    }
}

impl ReadLimiter {
    /// Waits until a request of this class may be made to `host`.
    pub async fn acquire(&self, class: ReadClass, host: &ServiceUrl) -> ReadPermit {
        // The host comes first, since waiting for it must not use up a permit of the class.
        let at_host = self.host_semaphore(class, host).acquire_owned().await.ok();
        let in_class = self.by_class[class as usize].clone().acquire_owned().await.ok();
        ReadPermit { _at_host: at_host, _in_class: in_class }
    }

    fn host_semaphore(&self, class: ReadClass, host: &ServiceUrl) -> Arc<Semaphore> {
        let mut by_host = self.by_host.lock();
        // Idle hosts are forgotten only when the map would otherwise grow.
        if by_host.len() == by_host.capacity() {
            by_host.retain(|_, semaphore| semaphore.strong_count() > 0);
        }

        let known = by_host.entry((class, host.clone())).or_default();
        let semaphore = known
            .upgrade()
            .unwrap_or_else(|| Arc::new(Semaphore::new(class.permits_at_one_host())));
        *known = Arc::downgrade(&semaphore);
        semaphore
    }
}
