//! Counting the followed repos by their state.

use serde::Serialize;

use super::Ingest;
use crate::{
    acl::{Section, failure::RepoProblem},
    proto::Timestamp,
    store::Store,
};

/// The view is let go after this many, so that the writer and the checks behind it wait little.
const AT_ONCE: usize = 500;
const MAX_PROBLEMS: usize = 20;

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
    /// Their last read, or their last comparison with their PDS, failed.
    pub failing: usize,
    /// Of the failing repos and those past a limit, the few that checks asked about last.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub problems: Vec<RepoProblem>,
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
        let mut problems = Vec::new();
        for sections in followed.chunks(AT_ONCE) {
            let view = store.view();
            for section in sections {
                let Some(repo) = view.section(section) else { continue };
                let (Section { repo: did, scope }, sync) = (section, &repo.sync);
                let private = view.private.get(did).filter(|_| scope.is_holds());
                census.in_memory += usize::from(repo.rules.is_some());
                census.behind += usize::from(sync.behind || private.is_some_and(|it| it.behind));
                census.over_limit += usize::from(sync.over.is_some());
                if let Some(problem) = RepoProblem::of(section, sync) {
                    problems.push((repo.asked.get(), problem));
                }

                if sync.over.is_none() && !view.inactive.contains_key(did) {
                    let unconfirmed = now.since(view.confirmation((did, scope), sync, now).at);
                    census.failing += usize::from(sync.failure.is_some());
                    census.backfilling += usize::from(sync.behind || !sync.read);
                    census.stale +=
                        usize::from(sync.read && unconfirmed > view.settings.max_staleness());
                }
            }
            drop(view);

            problems.sort_by_key(|(asked, _)| std::cmp::Reverse(*asked));
            problems.truncate(MAX_PROBLEMS);
        }
        census.problems = problems.into_iter().map(|(_, problem)| problem).collect();
        census
    }
}
