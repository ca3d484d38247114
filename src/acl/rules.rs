//! The rules of one repo, sorted by the hold that they speak of.

use std::{hash::BuildHasher, sync::Arc};

use foldhash::{HashMap, fast::RandomState};
use hashbrown::HashTable;

use super::{
    hold::HoldName,
    index::RuleIndex,
    record::{HoldCoverage, Rule, RuleEffect},
};
use crate::proto::{Handle, RepoPath};

/// The rules of one repo that speak of the same holds.
#[derive(Debug, Default)]
pub struct RuleSet {
    /// The number of rules, void rules included.
    records: usize,
    pub declaration: Option<Arc<Rule>>,
    pub grants: RuleIndex,
    pub bars: RuleIndex,
}

impl RuleSet {
    fn insert(&mut self, rule: &Arc<Rule>) {
        self.records += 1;
        match rule.effect {
            RuleEffect::Declare { .. } => self.declaration = Some(rule.clone()),
            RuleEffect::Grant(_) => self.grants.insert(rule),
            RuleEffect::Bar => self.bars.insert(rule),
            RuleEffect::Void => {}
        }
    }

    fn remove(&mut self, rule: &Arc<Rule>) {
        self.records -= 1;
        match rule.effect {
            RuleEffect::Declare { .. } => self.declaration = None,
            RuleEffect::Grant(_) => self.grants.remove(rule),
            RuleEffect::Bar => self.bars.remove(rule),
            RuleEffect::Void => {}
        }
    }

    pub fn is_empty(&self) -> bool {
        self.records == 0
    }
}

/// The rules that name one hold.
#[derive(Debug, Default)]
pub struct HoldRuleSets {
    /// The hold's declaration, the bars that name the hold, and the grants that name it by DID.
    pub own: RuleSet,
    /// Grants that name the hold by a handle.
    pub by_handle: HashMap<Handle, RuleSet>,
}

/// All the rules of one section of a repo.
#[derive(Debug, Default)]
pub struct SectionRules {
    by_path: HashTable<Arc<Rule>>,
    hasher: RandomState,
    /// The rules that name no hold, and so cover them all.
    every_hold: RuleSet,
    holds: HashMap<HoldName, HoldRuleSets>,
    /// The sum of [`rule_weight`] over all the rules.
    weight: usize,
}

/// About how many bytes a rule takes in memory, with its places in the indexes.
fn rule_weight(rule: &Rule) -> usize {
    let terms = rule.patterns.iter().flat_map(|pattern| pattern.terms());
    let member = rule.member.as_ref().map_or(0, |did| did.as_str().len());
    270 + rule.path.as_str().len() + member + terms.map(|term| term.weight()).sum::<usize>()
}

impl SectionRules {
    /// Replaces or removes the rule at `path`, and gives the old rule.
    pub fn set(&mut self, path: &RepoPath, rule: Option<Arc<Rule>>) -> Option<Arc<Rule>> {
        let old = self.by_path.find_entry(self.hasher.hash_one(path), |rule| rule.path == *path);
        let old = old.ok().map(|entry| entry.remove().0);
        if let Some(old) = &old {
            self.weight -= rule_weight(old);
            self.edit_set(&old.place, |set| set.remove(old));
        }

        if let Some(rule) = rule {
            self.weight += rule_weight(&rule);
            self.edit_set(&rule.place, |set| set.insert(&rule));
            let hash = |rule: &Arc<Rule>| self.hasher.hash_one(&rule.path);
            self.by_path.insert_unique(hash(&rule), rule, hash);
        }
        old
    }

    /// Runs `edit` on the rule set for `place`, if there can be such a set. Drops sets that become
    /// empty.
    fn edit_set(&mut self, place: &HoldCoverage, edit: impl FnOnce(&mut RuleSet)) {
        let (name, handle) = match place {
            HoldCoverage::Foreign(_) | HoldCoverage::Nowhere => return,
            HoldCoverage::EveryHold => return edit(&mut self.every_hold),
            HoldCoverage::Hold(name) => (name, None),
            HoldCoverage::ByHandle(handle, name) => (name, Some(handle)),
        };

        let hold = self.holds.entry(name.clone()).or_default();
        match handle {
            None => edit(&mut hold.own),
            Some(handle) => {
                let set = hold.by_handle.entry(handle.clone()).or_default();
                edit(set);
                if set.is_empty() {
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

    /// The rules that cover every hold of the repo.
    pub fn every_hold(&self) -> &RuleSet {
        &self.every_hold
    }

    /// The rules that name one hold, if any rule does.
    pub fn hold(&self, name: &HoldName) -> Option<&HoldRuleSets> {
        self.holds.get(name)
    }

    /// About how many bytes these rules take in memory.
    pub fn weight(&self) -> usize {
        self.weight + (1 + self.holds.len()) * 2 * size_of::<HoldRuleSets>()
    }
}
