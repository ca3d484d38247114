//! The mailboxes of the sections that are followed, by repo.

use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::mailbox::Mailbox;
use crate::{
    acl::{Section, fact::Scope},
    proto::Did,
};

type Mailboxes = SmallVec<[(Scope, Arc<Mailbox>); 1]>;

#[derive(Default)]
pub struct Followed(HashMap<Did, Mailboxes>);

impl Followed {
    pub fn of(&self, repo: &str) -> &[(Scope, Arc<Mailbox>)] {
        self.0.get(repo).map_or(&[], |mailboxes| mailboxes)
    }

    pub fn get(&self, repo: &str, scope: &Scope) -> Option<&Arc<Mailbox>> {
        self.of(repo).iter().find(|(other, _)| other == scope).map(|(_, mailbox)| mailbox)
    }

    pub fn has_holds(&self, repo: &Did) -> bool {
        self.get(repo.as_str(), &Scope::Holds).is_some()
    }

    /// Unless it has one.
    pub fn add(&mut self, Section { repo, scope }: Section, mailbox: Mailbox) {
        if self.get(repo.as_str(), &scope).is_none() {
            self.0.entry(repo).or_default().push((scope, Arc::new(mailbox)));
        }
    }

    /// Says whether it was there.
    pub fn remove(&mut self, Section { repo, scope }: &Section) -> bool {
        let Some(mailboxes) = self.0.get_mut(repo) else { return false };
        let place = mailboxes.iter().position(|(other, _)| other == scope);
        let removed = place.map(|place| mailboxes.remove(place));
        if mailboxes.is_empty() {
            self.0.remove(repo);
        }
        removed.is_some()
    }

    pub fn repos(&self) -> usize {
        self.0.len()
    }

    pub fn sections(&self) -> Vec<Section> {
        let each =
            self.0.iter().flat_map(|(repo, all)| all.iter().map(move |(scope, _)| (repo, scope)));
        each.map(|(repo, scope)| Section { repo: repo.clone(), scope: scope.clone() }).collect()
    }
}
