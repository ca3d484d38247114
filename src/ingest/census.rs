//! Counting the followed repos by their state.

use serde::Serialize;

use super::Ingest;

/// The view is let go after this many, so that the writer and the checks behind it wait little.
const AT_ONCE: usize = 500;

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Census {
    pub followed: usize,
    pub in_memory: usize,
    /// Waiting for a whole read, or in one.
    pub backfilling: usize,
    pub behind: usize,
    pub stale: usize,
    pub over_limit: usize,
}

impl Ingest {
    /// Repos of inactive accounts cannot be read, and so count as neither waiting nor stale.
    pub fn census(&self) -> Census {
        let followed = Vec::from_iter(self.repos.read().keys().chain(&self.options.own).cloned());
        let (mut census, now) =
            (Census { followed: followed.len(), ..Census::default() }, self.clock.now());
        for dids in followed.chunks(AT_ONCE) {
            let view = self.store.view();
            for (did, repo) in dids.iter().filter_map(|did| view.repos.get_key_value(did)) {
                let sync = &repo.sync;
                census.in_memory += usize::from(repo.rules.is_some());
                census.behind += usize::from(sync.behind);
                census.over_limit += usize::from(sync.over.is_some());
                if sync.over.is_none() && !view.inactive.contains_key(did) {
                    let unconfirmed = now.since(sync.confirmation(&view.sources, now).at);
                    census.backfilling += usize::from(sync.behind || !sync.read);
                    census.stale +=
                        usize::from(sync.read && unconfirmed > view.settings.max_staleness());
                }
            }
        }
        census
    }
}
