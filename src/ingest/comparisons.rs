//! What checks ask of ingest: that a repo be polled while it is in use, or compared with its PDS now.

use std::{collections::VecDeque, sync::Arc};

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::{IN_USE, Ingester, follower::FollowerMessage};
use crate::{
    acl::{RepoSection, recency::RepoComparison},
    net::pace::RunMode,
    proto::Timestamp,
};

/// How many comparisons are remembered. A node that has missed more asks the leader about each repo
/// when a check needs it.
const MAX_REMEMBERED: usize = 1_000;
/// A repo with a longer name is left out in the same way, so that the list fits in a message.
const MAX_NAME_BYTES: usize = 256;

/// A comparison, as a cluster's leader tells the other nodes of it.
#[derive(Clone, Serialize, Deserialize)]
pub struct ComparedRepo {
    pub section: RepoSection,
    pub comparison: RepoComparison,
}

/// The latest comparisons, kept for the other nodes of a cluster, and how many there have been.
#[derive(Default)]
pub struct RecentComparisons {
    count: u64,
    latest: VecDeque<ComparedRepo>,
}

/// The comparisons that a node has not yet heard of.
pub struct UnheardComparisons {
    /// How many comparisons there have been in all.
    pub count: u64,
    pub repos: Vec<ComparedRepo>,
}

impl Ingester {
    /// Notes that a check named `section`, whose previous check was at `before`.
    pub fn asked_about(self: &Arc<Self>, section: &RepoSection, before: Timestamp, now: Timestamp) {
        let is_failing =
            self.store.view().section(section).is_some_and(|repo| repo.sync.is_failing());
        if is_failing || now.since(before) > IN_USE {
            self.send_if_followed(section, FollowerMessage::Asked);
        }
    }

    /// Compares a section with its PDS. Ends when that is done, has failed, or is overdue.
    pub async fn confirm(self: &Arc<Self>, section: &RepoSection) {
        if self.http().run_mode() == RunMode::Replay {
            return;
        }

        let RepoSection { repo, scope } = section;
        let is_followed = self.repos.read().mailbox(repo.as_str(), scope).is_some();
        if !is_followed && scope.is_holds() && self.may_follow(repo.as_str(), scope) {
            self.probe(repo).await;
        }

        let (release, released) = oneshot::channel();
        self.send_if_followed(section, FollowerMessage::Confirm(release));
        // The sender is dropped, never used.
        let _ = released.await;
    }

    /// Notes that a section was compared with its PDS, for this node's checks and for the
    /// cluster's.
    pub(super) fn note_comparison(&self, section: &RepoSection, comparison: RepoComparison) {
        self.store.note_comparison(section, comparison);

        let name_bytes = section.repo.as_str().len() + section.scope.as_str().len();
        if self.store.is_shared() && name_bytes <= MAX_NAME_BYTES {
            let mut recent = self.recent_comparisons.lock();
            if recent.latest.len() == MAX_REMEMBERED {
                recent.latest.pop_front();
            }
            recent.latest.push_back(ComparedRepo { section: section.clone(), comparison });
            recent.count += 1;
        }
    }

    /// The comparisons after the first `count`, as far as they are remembered.
    pub fn comparisons_since(&self, count: u64) -> UnheardComparisons {
        let recent = self.recent_comparisons.lock();
        // A count that is ahead of ours was a former leader's.
        let missed = recent.count.checked_sub(count).unwrap_or(recent.count);
        let skipped = recent.latest.len().saturating_sub(missed.try_into().unwrap_or(usize::MAX));
        let repos = recent.latest.range(skipped..).cloned().collect();
        UnheardComparisons { count: recent.count, repos }
    }
}
