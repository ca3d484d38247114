//! Counting the followed repos by their state.

use serde::{Deserialize, Serialize};

use super::Ingester;
use crate::{
    acl::{RepoSection, failure::RepoProblem},
    proto::Timestamp,
    store::Store,
};

/// The view's lock is released after this many sections, so that the writer, and the checks behind
/// it, wait little.
const SECTIONS_AT_ONCE: usize = 500;
const MAX_PROBLEMS: usize = 20;

/// How many of the followed repos are in each state, as the status page shows it.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RepoCounts {
    /// A repo counts once for each section.
    pub followed: usize,
    /// Repos whose rules are loaded.
    #[serde(default)]
    pub in_memory: usize,
    /// Repos that wait for a whole read, or are in one.
    pub backfilling: usize,
    #[serde(default)]
    pub behind: usize,
    pub stale: usize,
    pub over_limit: usize,
    /// Repos whose last read, or last comparison with their PDS, failed.
    pub failing: usize,
    /// Of the failing repos and those past a limit, the few that checks asked about last.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub problems: Vec<RepoProblem>,
}

impl Ingester {
    /// Counts the followed repos, and the hold's own.
    pub fn repo_counts(&self) -> RepoCounts {
        let mut followed = self.repos.read().sections();
        followed.extend(self.options.own.iter().map(RepoSection::holds));
        RepoCounts::among(&followed, &self.store, self.clock.now())
    }
}

impl RepoCounts {
    /// Counts the repos that the log speaks of, for a node that follows none itself.
    pub fn from_log(store: &Store, now: Timestamp) -> Self {
        let mut known = Vec::new();
        for (section, repo) in store.view().sections() {
            if repo.sync != Default::default() {
                known.push(section);
            }
        }
        Self::among(&known, store, now)
    }

    /// Counts the given sections. Repos of inactive accounts cannot be read, and so count as
    /// neither waiting nor stale.
    fn among(followed: &[RepoSection], store: &Store, now: Timestamp) -> Self {
        let mut counts = Self { followed: followed.len(), ..Self::default() };
        let mut problems = Vec::new();
        for sections in followed.chunks(SECTIONS_AT_ONCE) {
            let view = store.view();
            for section in sections {
                let Some(repo) = view.section(section) else { continue };
                let RepoSection { repo: did, scope } = section;
                let sync = &repo.sync;
                let private = if scope.is_holds() { view.private.get(did) } else { None };
                counts.in_memory += usize::from(repo.rules.is_some());
                counts.behind +=
                    usize::from(sync.behind || private.is_some_and(|records| records.behind));
                counts.over_limit += usize::from(sync.over.is_some());
                if let Some(problem) = RepoProblem::of(section, sync) {
                    problems.push((repo.asked.get(), problem));
                }

                if sync.over.is_none() && !view.inactive.contains_key(did) {
                    let unconfirmed = now.since(view.confirmation(did, scope, sync, now).at);
                    counts.failing += usize::from(sync.failure.is_some());
                    counts.backfilling += usize::from(sync.behind || !sync.read);
                    counts.stale +=
                        usize::from(sync.read && unconfirmed > view.settings.max_staleness());
                }
            }
            drop(view);

            problems.sort_by_key(|(asked, _)| std::cmp::Reverse(*asked));
            problems.truncate(MAX_PROBLEMS);
        }

        counts.problems = problems.into_iter().map(|(_, problem)| problem).collect();
        counts
    }
}
