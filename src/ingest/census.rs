//! Counting the followed repos by their state.

use serde::Serialize;

use super::Ingest;
use crate::{acl::Section, proto::Timestamp, store::Store};

/// The view is let go after this many, so that the writer and the checks behind it wait little.
const AT_ONCE: usize = 500;

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Census {
    /// A repo counts once for each section.
    pub followed: usize,
    pub in_memory: usize,
    /// Waiting for a whole read, or in one.
    pub backfilling: usize,
    pub behind: usize,
    pub stale: usize,
    pub over_limit: usize,
}

impl Ingest {
    pub fn census(&self) -> Census {
        let mut followed = self.repos.read().sections();
        followed.extend(self.options.own.iter().map(Section::holds));
        Census::among(&followed, &self.store, self.clock.now())
    }
}

impl Census {
    /// Of the repos that the log speaks of, for a node that follows none itself.
    pub fn of(store: &Store, now: Timestamp) -> Self {
        let known = Vec::from_iter(
            store
                .view()
                .sections()
                .filter(|(_, it)| it.sync != Default::default())
                .map(|(section, _)| section),
        );
        Self::among(&known, store, now)
    }

    /// Repos of inactive accounts cannot be read, and so count as neither waiting nor stale.
    fn among(followed: &[Section], store: &Store, now: Timestamp) -> Self {
        let mut census = Self { followed: followed.len(), ..Self::default() };
        for sections in followed.chunks(AT_ONCE) {
            let view = store.view();
            for (Section { repo: did, scope }, repo) in
                sections.iter().filter_map(|it| Some((it, view.section(it)?)))
            {
                let sync = &repo.sync;
                census.in_memory += usize::from(repo.rules.is_some());
                let private = view.private.get(did).filter(|_| scope.is_holds());
                census.behind += usize::from(sync.behind || private.is_some_and(|it| it.behind));
                census.over_limit += usize::from(sync.over.is_some());
                if sync.over.is_none() && !view.inactive.contains_key(did) {
                    let unconfirmed = now.since(view.confirmation((did, scope), sync, now).at);
                    census.backfilling += usize::from(sync.behind || !sync.read);
                    census.stale +=
                        usize::from(sync.read && unconfirmed > view.settings.max_staleness());
                }
            }
        }
        census
    }
}
