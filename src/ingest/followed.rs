//! The mailboxes of the sections that are followed, by repo.

use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::follower::Mailbox;
use crate::{
    acl::{RepoSection, fact::SectionScope},
    proto::Did,
};

/// One followed section of a repo, and the mailbox of its follower.
pub struct FollowedSection {
    scope: SectionScope,
    pub mailbox: Arc<Mailbox>,
}

/// Every followed repo, with its followed sections. Most repos have just one.
#[derive(Default)]
pub struct FollowedRepos(HashMap<Did, SmallVec<[FollowedSection; 1]>>);

impl FollowedRepos {
    pub fn sections_of(&self, repo: &str) -> &[FollowedSection] {
        self.0.get(repo).map_or(&[], |sections| sections)
    }

    pub fn mailbox(&self, repo: &str, scope: &SectionScope) -> Option<&Arc<Mailbox>> {
        let section = self.sections_of(repo).iter().find(|section| section.scope == *scope)?;
        Some(&section.mailbox)
    }

    /// Whether the repo's hold records are followed.
    pub fn has_holds(&self, repo: &Did) -> bool {
        self.mailbox(repo.as_str(), &SectionScope::Holds).is_some()
    }

    /// Gives the section this mailbox, unless it has a mailbox already.
    pub fn add(&mut self, RepoSection { repo, scope }: RepoSection, mailbox: Mailbox) {
        if self.mailbox(repo.as_str(), &scope).is_none() {
            let section = FollowedSection { scope, mailbox: Arc::new(mailbox) };
            self.0.entry(repo).or_default().push(section);
        }
    }

    /// Removes a section, and says whether it was followed.
    pub fn remove(&mut self, RepoSection { repo, scope }: &RepoSection) -> bool {
        let Some(sections) = self.0.get_mut(repo) else { return false };
        let index = sections.iter().position(|section| section.scope == *scope);
        if let Some(index) = index {
            sections.remove(index);
        }
        if sections.is_empty() {
            self.0.remove(repo);
        }
        index.is_some()
    }

    pub fn repo_count(&self) -> usize {
        self.0.len()
    }

    pub fn sections(&self) -> Vec<RepoSection> {
        let mut all = Vec::new();
        for (repo, sections) in &self.0 {
            for section in sections {
                all.push(RepoSection { repo: repo.clone(), scope: section.scope.clone() });
            }
        }
        all
    }
}
