//! The grants or the bars of one hold, filed so that a check reads only those that could match.

use std::{collections::BTreeMap, hash::Hash, sync::Arc};

use foldhash::HashMap;
use smallvec::SmallVec;

use super::{
    identity::Claims,
    pattern::{Pattern, Term},
    record::Rule,
};
use crate::proto::{Did, RepoPath, ServiceUrl};

/// Most keys have one rule.
type Shelf = SmallVec<[Arc<Rule>; 1]>;

fn unshelve<K: Hash + Eq + std::borrow::Borrow<Q>, Q: Hash + Eq + ?Sized>(
    shelves: &mut HashMap<K, Shelf>,
    key: &Q,
    rule: &Arc<Rule>,
) {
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

fn literals(glob: &str) -> impl Iterator<Item = (Anchor, &str)> {
    let last = glob.matches('*').count();
    let anchor = move |i| match i {
        0 => Anchor::Start,
        _ if i == last => Anchor::End,
        _ => Anchor::Anywhere,
    };
    glob.split('*')
        .enumerate()
        .filter(|(_, part)| !part.is_empty())
        .map(move |(i, part)| (anchor(i), part))
}

fn initial(part: &str) -> u128 {
    part.bytes().next().map_or(0, |byte| 1 << (byte & 127))
}

#[derive(Debug, Default)]
struct Literals {
    shelves: HashMap<Box<str>, Shelf>,
    /// How many keys have each length. A look-up tries only these lengths.
    lengths: BTreeMap<usize, usize>,
    /// A bit for each byte that a key has begun with. A look-up tries only the places that have one.
    initials: u128,
}

#[derive(Debug, Default)]
struct Patterns {
    all: BTreeMap<RepoPath, Arc<Rule>>,
    /// By [`Anchor`].
    literals: [Literals; 3],
    hosts: HashMap<ServiceUrl, Shelf>,
    /// Those with nothing to file them under, which every check reads.
    unfiled: BTreeMap<RepoPath, Arc<Rule>>,
    about_handles: usize,
    about_hosts: usize,
}

impl Patterns {
    fn insert(&mut self, rule: &Arc<Rule>) {
        self.all.insert(rule.path.clone(), rule.clone());
        self.about_handles += usize::from(rule.patterns.iter().any(Pattern::mentions_handles));
        self.about_hosts += usize::from(rule.patterns.iter().any(Pattern::mentions_hosts));
        let fileable = |term: &Term| match term {
            Term::Glob(glob) => literals(glob).next().is_some(),
            Term::Pds(_) => true,
            Term::Everyone | Term::Regex(_) => false,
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
                        let shelf = self.literals[anchor as usize].shelves.get(part);
                        (shelf.map_or(0, Shelf::len), usize::MAX - part.len())
                    }) else {
                        continue;
                    };
                    let Literals { shelves, lengths, initials } =
                        &mut self.literals[anchor as usize];
                    *initials |= initial(part);
                    shelves.entry(part.into()).or_insert_with(|| {
                        *lengths.entry(part.len()).or_default() += 1;
                        Shelf::new()
                    })
                }
                Term::Everyone | Term::Regex(_) => continue,
            };
            if shelf.last().is_none_or(|last| !Arc::ptr_eq(last, rule)) {
                shelf.push(rule.clone());
            }
        }
    }

    fn remove(&mut self, rule: &Arc<Rule>) {
        self.all.remove(&rule.path);
        self.unfiled.remove(&rule.path);
        self.about_handles -= usize::from(rule.patterns.iter().any(Pattern::mentions_handles));
        self.about_hosts -= usize::from(rule.patterns.iter().any(Pattern::mentions_hosts));
        for term in rule.patterns.iter().flat_map(|pattern| &pattern.plain) {
            match term {
                Term::Pds(url) => unshelve(&mut self.hosts, url, rule),
                Term::Glob(glob) => literals(glob).for_each(|(anchor, part)| {
                    let Literals { shelves, lengths, .. } = &mut self.literals[anchor as usize];
                    let before = shelves.len();
                    unshelve(shelves, part, rule);
                    if shelves.len() < before {
                        lengths.entry(part.len()).and_modify(|count| *count -= 1);
                        lengths.retain(|_, count| *count > 0);
                    }
                }),
                Term::Everyone | Term::Regex(_) => {}
            }
        }
    }

    fn candidates<'a>(&'a self, who: &Claims, mut visit: impl FnMut(&'a Rule)) {
        self.unfiled.values().for_each(|rule| visit(rule));
        let mut shelf =
            |shelf: Option<&'a Shelf>| shelf.into_iter().flatten().for_each(|rule| visit(rule));
        shelf(who.pds.value.and_then(|pds| self.hosts.get(pds)));
        let Some(handle) = who.handle.value.map(|handle| handle.as_str()) else { return };
        for anchor in [Anchor::Start, Anchor::End, Anchor::Anywhere] {
            let Literals { shelves, lengths, initials } = &self.literals[anchor as usize];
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
                    .for_each(|part| shelf(shelves.get(part)));
            }
        }
    }
}

#[derive(Debug, Default)]
pub struct Index {
    members: HashMap<Did, Shelf>,
    /// Boxed, since most holds have none.
    patterns: Option<Box<Patterns>>,
}

impl Index {
    pub fn insert(&mut self, rule: &Arc<Rule>) {
        if let Some(did) = &rule.member {
            self.members.entry(did.clone()).or_default().push(rule.clone());
        }
        if !rule.patterns.is_empty() {
            self.patterns.get_or_insert_default().insert(rule);
        }
    }

    pub fn remove(&mut self, rule: &Arc<Rule>) {
        if let Some(did) = &rule.member {
            unshelve(&mut self.members, did, rule);
        }
        if let Some(patterns) = self.patterns.as_mut().filter(|_| !rule.patterns.is_empty()) {
            patterns.remove(rule);
        }
        self.patterns.take_if(|patterns| patterns.all.is_empty());
    }

    pub fn naming(&self, did: &Did) -> impl Iterator<Item = &Rule> {
        self.members.get(did).into_iter().flatten().map(Arc::as_ref)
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
