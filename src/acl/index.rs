//! The grants or the bars of one hold, filed so that a check reads only those that could match.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, Hash},
    sync::Arc,
};

use foldhash::{HashMap, fast::RandomState};
use hashbrown::HashTable;
use smallvec::SmallVec;

use super::{
    identity::Claims,
    pattern::{Pattern, Term},
    record::Rule,
};
use crate::proto::{Did, RepoPath, ServiceUrl};

/// Most keys have one rule.
type Shelf = SmallVec<[Arc<Rule>; 1]>;

fn unshelve<K: Hash + Eq>(shelves: &mut HashMap<K, Shelf>, key: &K, rule: &Arc<Rule>) {
    if let Some(shelf) = shelves.get_mut(key) {
        shelf.retain(|other| !Arc::ptr_eq(other, rule));
        if shelf.is_empty() {
            shelves.remove(key);
        }
    }
}

/// Where in a handle a glob's literal part must stand.
#[derive(Clone, Copy)]
enum Anchor {
    Start,
    End,
    Anywhere,
}

fn literals(glob: &str) -> impl Iterator<Item = (Anchor, &[u8])> {
    let last = glob.matches('*').count();
    let anchor = move |i| match i {
        0 => Anchor::Start,
        _ if i == last => Anchor::End,
        _ => Anchor::Anywhere,
    };
    glob.split('*')
        .enumerate()
        .filter(|(_, part)| !part.is_empty())
        .map(move |(i, part)| (anchor(i), part.as_bytes()))
}

fn initial(part: &[u8]) -> u128 {
    part.first().map_or(0, |byte| 1 << (byte & 127))
}

#[derive(Debug, Default)]
struct Literals {
    /// By the length and hash of a part. Parts that share both only add candidates.
    shelves: HashMap<(usize, u64), Shelf>,
    hasher: RandomState,
    /// How many keys have each length. A look-up tries only these lengths.
    lengths: BTreeMap<usize, usize>,
    /// A bit for each byte that a key has begun with. A look-up tries only the places that have one.
    initials: u128,
}

impl Literals {
    fn key(&self, part: &[u8]) -> (usize, u64) {
        (part.len(), self.hasher.hash_one(part))
    }

    fn shelf(&self, part: &[u8]) -> Option<&Shelf> {
        self.shelves.get(&self.key(part))
    }

    fn shelf_for(&mut self, part: &[u8]) -> &mut Shelf {
        self.initials |= initial(part);
        self.shelves.entry(self.key(part)).or_insert_with(|| {
            *self.lengths.entry(part.len()).or_default() += 1;
            Shelf::new()
        })
    }

    fn remove(&mut self, part: &[u8], rule: &Arc<Rule>) {
        let (key, before) = (self.key(part), self.shelves.len());
        unshelve(&mut self.shelves, &key, rule);
        if self.shelves.len() < before {
            self.lengths.entry(part.len()).and_modify(|count| *count -= 1);
            self.lengths.retain(|_, count| *count > 0);
        }
    }
}

#[derive(Debug, Default)]
struct Patterns {
    all: BTreeMap<RepoPath, Arc<Rule>>,
    /// By [`Anchor`].
    literals: [Literals; 3],
    hosts: HashMap<ServiceUrl, Shelf>,
    /// Those with nothing to file them under, which every check reads.
    unfiled: BTreeMap<RepoPath, Arc<Rule>>,
    /// Those that name a membership.
    referring: BTreeMap<RepoPath, Arc<Rule>>,
    about_handles: usize,
    about_hosts: usize,
}

impl Patterns {
    fn insert(&mut self, rule: &Arc<Rule>) {
        self.all.insert(rule.path.clone(), rule.clone());
        self.about_handles += usize::from(rule.patterns.iter().any(Pattern::mentions_handles));
        self.about_hosts += usize::from(rule.patterns.iter().any(Pattern::mentions_hosts));
        if rule.references().next().is_some() {
            self.referring.insert(rule.path.clone(), rule.clone());
        }
        let fileable = |term: &Term| match term {
            Term::Glob(glob) => literals(glob).next().is_some(),
            Term::Pds(_) => true,
            Term::Everyone | Term::Regex(_) | Term::Reference(_) => false,
        };
        if !rule.patterns.iter().all(|p| !p.unreadable && p.plain.iter().all(fileable)) {
            self.unfiled.insert(rule.path.clone(), rule.clone());
            return;
        }
        for term in rule.patterns.iter().flat_map(|pattern| &pattern.plain) {
            let shelf = match term {
                Term::Pds(url) => self.hosts.entry(url.clone()).or_default(),
                Term::Glob(glob) => {
                    // The emptiest shelf, so that globs which share a part do not pile up.
                    let Some((anchor, part)) = literals(glob).min_by_key(|&(anchor, part)| {
                        let shelf = self.literals[anchor as usize].shelf(part);
                        (shelf.map_or(0, Shelf::len), usize::MAX - part.len())
                    }) else {
                        continue;
                    };
                    self.literals[anchor as usize].shelf_for(part)
                }
                Term::Everyone | Term::Regex(_) | Term::Reference(_) => continue,
            };
            if shelf.last().is_none_or(|last| !Arc::ptr_eq(last, rule)) {
                shelf.push(rule.clone());
            }
        }
    }

    fn remove(&mut self, rule: &Arc<Rule>) {
        self.all.remove(&rule.path);
        self.unfiled.remove(&rule.path);
        self.referring.remove(&rule.path);
        self.about_handles -= usize::from(rule.patterns.iter().any(Pattern::mentions_handles));
        self.about_hosts -= usize::from(rule.patterns.iter().any(Pattern::mentions_hosts));
        for term in rule.patterns.iter().flat_map(|pattern| &pattern.plain) {
            match term {
                Term::Pds(url) => unshelve(&mut self.hosts, url, rule),
                Term::Glob(glob) => literals(glob)
                    .for_each(|(anchor, part)| self.literals[anchor as usize].remove(part, rule)),
                Term::Everyone | Term::Regex(_) | Term::Reference(_) => {}
            }
        }
    }

    fn candidates<'a>(&'a self, who: &Claims, mut visit: impl FnMut(&'a Rule)) {
        self.unfiled.values().for_each(|rule| visit(rule));
        let mut shelf =
            |shelf: Option<&'a Shelf>| shelf.into_iter().flatten().for_each(|rule| visit(rule));
        shelf(who.pds.value.and_then(|pds| self.hosts.get(pds)));
        let Some(handle) = who.handle.value.map(|handle| handle.as_str().as_bytes()) else {
            return;
        };
        for anchor in [Anchor::Start, Anchor::End, Anchor::Anywhere] {
            let literals @ Literals { lengths, initials, .. } = &self.literals[anchor as usize];
            for &length in lengths.keys().take_while(|length| **length <= handle.len()) {
                let last = handle.len() - length;
                let starts = match anchor {
                    Anchor::Start => 0..=0,
                    Anchor::End => last..=last,
                    Anchor::Anywhere => 0..=last,
                };
                let parts = starts.map(|start| &handle[start..start + length]);
                parts
                    .filter(|part| initials & initial(part) != 0)
                    .for_each(|part| shelf(literals.shelf(part)));
            }
        }
    }
}

#[derive(Debug, Default)]
pub struct Index {
    /// By the DID in its rules, which the table so need not hold again. No shelf is empty.
    members: HashTable<Shelf>,
    hasher: RandomState,
    /// Boxed, since most holds have none.
    patterns: Option<Box<Patterns>>,
}

fn named(shelf: &Shelf) -> Option<&Did> {
    shelf.first()?.member.as_ref()
}

impl Index {
    pub fn insert(&mut self, rule: &Arc<Rule>) {
        if let Some(did) = &rule.member {
            let hash = self.hasher.hash_one(Some(did));
            let is_it = |shelf: &Shelf| named(shelf) == Some(did);
            let entry = self.members.entry(hash, is_it, |shelf| self.hasher.hash_one(named(shelf)));
            entry.or_insert_with(Shelf::new).get_mut().push(rule.clone());
        }
        if !rule.patterns.is_empty() {
            self.patterns.get_or_insert_default().insert(rule);
        }
    }

    pub fn remove(&mut self, rule: &Arc<Rule>) {
        let did = rule.member.as_ref();
        if let Ok(mut shelf) =
            self.members.find_entry(self.hasher.hash_one(did), |shelf| named(shelf) == did)
        {
            shelf.get_mut().retain(|other| !Arc::ptr_eq(other, rule));
            if shelf.get().is_empty() {
                shelf.remove();
            }
        }
        if let Some(patterns) = self.patterns.as_mut().filter(|_| !rule.patterns.is_empty()) {
            patterns.remove(rule);
        }
        self.patterns.take_if(|patterns| patterns.all.is_empty());
    }

    pub fn naming(&self, did: &Did) -> impl Iterator<Item = &Rule> {
        let find = |did| self.members.find(self.hasher.hash_one(did), |shelf| named(shelf) == did);
        // Most holds have no bars by DID, and so need no hash.
        let shelf = if self.members.is_empty() { None } else { find(Some(did)) };
        shelf.into_iter().flatten().map(Arc::as_ref)
    }

    /// Visits every pattern rule that could match the last known claims, and perhaps others.
    pub fn candidates<'a>(&'a self, who: &Claims, visit: impl FnMut(&'a Rule)) {
        if let Some(patterns) = &self.patterns {
            patterns.candidates(who, visit);
        }
    }

    /// Every rule with a pattern, by path.
    pub fn patterns(&self) -> impl Iterator<Item = &Rule> {
        self.patterns.iter().flat_map(|patterns| patterns.all.values()).map(Arc::as_ref)
    }

    /// The rules that every check reads.
    pub fn unfiled_rules(&self) -> impl Iterator<Item = &Rule> {
        self.patterns.iter().flat_map(|patterns| patterns.unfiled.values()).map(Arc::as_ref)
    }

    pub fn referring(&self) -> impl Iterator<Item = &Rule> {
        self.patterns.iter().flat_map(|patterns| patterns.referring.values()).map(Arc::as_ref)
    }

    pub fn has_patterns(&self) -> bool {
        self.patterns.is_some()
    }

    pub fn mentions_handles(&self) -> bool {
        self.patterns.as_ref().is_some_and(|patterns| patterns.about_handles > 0)
    }

    pub fn mentions_hosts(&self) -> bool {
        self.patterns.as_ref().is_some_and(|patterns| patterns.about_hosts > 0)
    }
}
