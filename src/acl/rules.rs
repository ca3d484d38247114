//! The rules of one repo, sorted by the hold that they speak of.

use std::{hash::BuildHasher, sync::Arc};

use foldhash::{HashMap, fast::RandomState};
use hashbrown::HashTable;

use super::{
    hold::HoldName,
    index::Index,
    record::{Effect, Place, Rule},
};
use crate::proto::{Handle, RepoPath};

/// The records that share a [`Place`].
#[derive(Debug, Default)]
pub struct Group {
    records: usize,
    pub declaration: Option<Arc<Rule>>,
    pub grants: Index,
    pub bars: Index,
}

impl Group {
    fn insert(&mut self, rule: &Arc<Rule>) {
        self.records += 1;
        match rule.effect {
            Effect::Declare { .. } => self.declaration = Some(rule.clone()),
            Effect::Grant(_) => self.grants.insert(rule),
            Effect::Bar => self.bars.insert(rule),
            Effect::Void => {}
        }
    }

    fn remove(&mut self, rule: &Arc<Rule>) {
        self.records -= 1;
        match rule.effect {
            Effect::Declare { .. } => self.declaration = None,
            Effect::Grant(_) => self.grants.remove(rule),
            Effect::Bar => self.bars.remove(rule),
            Effect::Void => {}
        }
    }

    pub fn is_empty(&self) -> bool {
        self.records == 0
    }
}

#[derive(Debug, Default)]
pub struct Hold {
    pub own: Group,
    /// Grants that name the hold by a handle.
    pub by_handle: HashMap<Handle, Group>,
}

#[derive(Debug, Default)]
pub struct Rules {
    by_path: HashTable<Arc<Rule>>,
    hasher: RandomState,
    every_hold: Group,
    holds: HashMap<HoldName, Hold>,
    weight: usize,
}

/// About how many bytes a rule takes in memory, with its places in the indexes.
fn weight(rule: &Rule) -> usize {
    let terms = rule.patterns.iter().flat_map(|pattern| pattern.terms());
    let member = rule.member.as_ref().map_or(0, |did| did.as_str().len());
    270 + rule.path.as_str().len() + member + terms.map(|term| term.weight()).sum::<usize>()
}

impl Rules {
    /// Replaces or removes the rule at `path`, and gives the old one.
    pub fn set(&mut self, path: &RepoPath, rule: Option<Arc<Rule>>) -> Option<Arc<Rule>> {
        let old = self.by_path.find_entry(self.hasher.hash_one(path), |rule| rule.path == *path);
        let old = old.ok().map(|entry| entry.remove().0);
        if let Some(old) = &old {
            self.weight -= weight(old);
            self.edit(&old.place, |group| group.remove(old));
        }
        if let Some(rule) = rule {
            self.weight += weight(&rule);
            self.edit(&rule.place, |group| group.insert(&rule));
            let hash = |rule: &Arc<Rule>| self.hasher.hash_one(&rule.path);
            self.by_path.insert_unique(hash(&rule), rule, hash);
        }
        old
    }

    fn edit(&mut self, place: &Place, edit: impl FnOnce(&mut Group)) {
        let (name, handle) = match place {
            Place::Foreign(_) | Place::Nowhere => return,
            Place::EveryHold => return edit(&mut self.every_hold),
            Place::Hold(name) => (name, None),
            Place::ByHandle(handle, name) => (name, Some(handle)),
        };
        let hold = self.holds.entry(name.clone()).or_default();
        match handle {
            None => edit(&mut hold.own),
            Some(handle) => {
                let group = hold.by_handle.entry(handle.clone()).or_default();
                edit(group);
                if group.is_empty() {
                    hold.by_handle.remove(handle);
                }
            }
        }
        if hold.own.is_empty() && hold.by_handle.is_empty() {
            self.holds.remove(name);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Rule> {
        self.by_path.iter().map(Arc::as_ref)
    }

    pub fn every_hold(&self) -> &Group {
        &self.every_hold
    }

    pub fn hold(&self, name: &HoldName) -> Option<&Hold> {
        self.holds.get(name)
    }

    /// About how many bytes all of this takes.
    pub fn weight(&self) -> usize {
        self.weight + (1 + self.holds.len()) * 2 * size_of::<Hold>()
    }
}
