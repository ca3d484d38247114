//! The view in memory. Rules come in when a check needs them, and leave under a budget.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};
use tokio::sync::{Semaphore, watch};

use super::{Past, Result, disk::Disk, log::Entry, view::RuleChanges};
use crate::{
    acl::{Rules, Section, View, fact::Fact, recency::Comparison, record::Place, record_uri},
    proto::{Did, Tid, Timestamp},
    tasks::blocking,
};

const LOADS_AT_ONCE: usize = 2;
/// A repo that was too large is tried again once the log has grown by this much.
const RETRY_AFTER_ENTRIES: u64 = 100_000;

pub struct Cache {
    disk: Arc<Disk>,
    budget: usize,
    state: RwLock<State>,
    /// Each load takes a thread and its own heap. Checks are answered from disk meanwhile.
    loaders: Semaphore,
    pub changed: watch::Sender<()>,
}

struct State {
    view: View,
    /// Of all the rules in `view`.
    weight: usize,
    loads: HashMap<Section, Load>,
    /// Repos whose rules alone were past the budget, and the position at which that was found.
    too_large: HashMap<Section, u64>,
}

/// What a repo's loader must catch up on.
struct Load {
    /// `None` if too much changed, and the load must start again.
    missed: Option<RuleChanges>,
    /// Dropped when the load ends.
    ended: watch::Sender<()>,
}

impl Cache {
    pub fn new(disk: Arc<Disk>, view: View, budget: u64) -> Self {
        let state = RwLock::new(State {
            view,
            weight: 0,
            loads: HashMap::default(),
            too_large: HashMap::default(),
        });
        Self {
            disk,
            budget: budget.try_into().unwrap_or(usize::MAX),
            state,
            loaders: Semaphore::new(LOADS_AT_ONCE),
            changed: watch::Sender::new(()),
        }
    }

    pub fn view(&self) -> MappedRwLockReadGuard<'_, View> {
        RwLockReadGuard::map(self.state.read(), |state| &state.view)
    }

    /// Applies durable entries, all at once.
    pub fn apply(&self, entries: &[(Entry, RuleChanges)], rev: Option<(Did, Tid)>) {
        // Declared first, so that large rule sets are freed after the lock is.
        let mut evicted = Vec::new();
        let mut state = self.state.write();
        if let Some((repo, rev)) = rev {
            state.view.repos.entry(repo).or_default().rev = Some(rev);
        }
        for (entry, changes) in entries {
            state.view.seq = entry.seq;
            match &entry.fact {
                Fact::Records(records) if records.part.is_none() => {
                    state.change(&records.section(), changes)
                }
                Fact::Records(records) if records.part.is_some_and(|part| part.closing) => {
                    evicted.extend(state.evict(&records.section()));
                    state.loads.entry(records.section()).and_modify(|load| load.missed = None);
                }
                fact @ Fact::Sync { repo, scope, state: sync } if !sync.read => {
                    state.view.apply(fact);
                    evicted
                        .extend(state.evict(&Section { repo: repo.clone(), scope: scope.clone() }));
                }
                fact => state.view.apply(fact),
            }
        }
        if state.weight > self.budget {
            evicted.extend(state.shrink_to(self.budget / 10 * 9));
        }
    }

    pub async fn load_rules(self: &Arc<Self>, repo: &Section) -> Result<()> {
        let other_load = {
            let mut state = self.state.write();
            let too_large = state
                .too_large
                .get(repo)
                .is_some_and(|at| state.view.seq < at + RETRY_AFTER_ENTRIES);
            if too_large || state.view.section(repo).is_none_or(|repo| repo.rules.is_some()) {
                return Ok(());
            }
            let other = state.loads.get(repo).map(|load| load.ended.subscribe());
            other.ok_or_else(|| {
                let load = Load { missed: Some(Vec::new()), ended: watch::Sender::new(()) };
                state.loads.insert(repo.clone(), load);
                state.view.seq
            })
        };
        match other_load {
            Ok(mut ended) => {
                while ended.changed().await.is_ok() {}
                Ok(())
            }
            Err(seq) => {
                let (_turn, cache, repo) =
                    (self.loaders.acquire().await, self.clone(), repo.clone());
                blocking(move || cache.install(&repo, cache.read_rules(&repo, seq))).await
            }
        }
    }

    /// `None` if they alone are past the budget.
    fn read_rules(&self, repo: &Section, seq: u64) -> Result<Option<Box<Rules>>> {
        let mut rules = Box::<Rules>::default();
        let (mut faulty, mut place) = (0, Place::Nowhere);
        for record in Past::new(self.disk.clone(), seq).records_of(repo, "") {
            let record = record?;
            let mut rule = record.rule();
            // Neighbours mostly name the same hold, and can share its text.
            if rule.place == place {
                rule.place = place;
            }
            place = rule.place.clone();
            if let Some((cause, fix)) = rule.faults.first().map(|fault| fault.cause_and_fix())
                && faulty < 5
            {
                faulty += 1;
                tracing::warn!("{} is faulty: {cause}; {fix}", record_uri(&repo.repo, &rule.path));
            }
            rules.set(&record.path, Some(Arc::new(rule)));
            if rules.weight() > self.budget {
                tracing::warn!(
                    "the rules of {repo} do not fit in --cache-size, so checks read them from disk"
                );
                return Ok(None);
            }
        }
        Ok(Some(rules))
    }

    fn install(&self, repo: &Section, rules: Result<Option<Box<Rules>>>) -> Result<()> {
        let mut evicted = Vec::new();
        let mut state = self.state.write();
        let missed = state.loads.remove(repo).and_then(|load| load.missed);
        let Some(rules) = rules? else {
            let seq = state.view.seq;
            state.too_large.insert(repo.clone(), seq);
            return Ok(());
        };
        let Some(missed) = missed else {
            evicted.push(*rules);
            return Ok(());
        };
        if state.weight + rules.weight() > self.budget {
            // Going a tenth under spares the next load this sort.
            evicted.extend(state.shrink_to((self.budget / 10 * 9).saturating_sub(rules.weight())));
        }
        state.weight += rules.weight();
        state.view.section_mut(repo).rules = Some(rules);
        state.change(repo, &missed);
        Ok(())
    }

    pub fn load_identity(&self, did: &Did) -> Result<()> {
        if !self.view().identities.contains_key(did)
            && let Some(identity) = Past::new(self.disk.clone(), u64::MAX).identity(did)?
        {
            // One that was applied meanwhile is newer.
            self.state.write().view.identities.entry(did.clone()).or_insert(identity);
        }
        Ok(())
    }

    pub fn note_comparison(&self, section: &Section, comparison: Comparison) {
        let mut state = self.state.write();
        let compared = &mut state.view.section_mut(section).compared;
        // In a cluster, a comparison reaches a node by two ways, and so may come out of order.
        let order = |it: Comparison| (it.ended_seq, it.at);
        if compared.is_none_or(|known| order(known) < order(comparison)) {
            *compared = Some(comparison);
        }
    }

    pub fn heard(&self, time: Timestamp) {
        self.state.write().view.heard = Some(time);
    }

    pub fn unload_identity(&self, did: &Did) {
        self.state.write().view.identities.remove(did);
    }
}

impl State {
    fn rules<'a>(view: &'a mut View, section: &Section) -> Option<&'a mut Option<Box<Rules>>> {
        view.section(section).is_some().then(|| &mut view.section_mut(section).rules)
    }

    fn change(&mut self, repo: &Section, changes: &RuleChanges) {
        if let Some(rules) = Self::rules(&mut self.view, repo).and_then(Option::as_mut) {
            self.weight -= rules.weight();
            for (path, rule) in changes {
                rules.set(path, rule.clone());
            }
            self.weight += rules.weight();
        } else if let Some(missed) = self.loads.get_mut(repo).and_then(|load| load.missed.as_mut())
        {
            missed.extend_from_slice(changes);
        }
    }

    fn evict(&mut self, repo: &Section) -> Option<Rules> {
        let rules = Self::rules(&mut self.view, repo)?.take()?;
        self.weight -= rules.weight();
        Some(*rules)
    }

    /// Evicts the repos asked about longest ago.
    fn shrink_to(&mut self, weight: usize) -> Vec<Rules> {
        let loaded = self.view.sections().filter(|(_, repo)| repo.rules.is_some());
        let mut loaded: Vec<_> = loaded.map(|(did, repo)| (repo.asked.get(), did)).collect();
        loaded.sort_unstable();
        loaded
            .iter()
            .map_while(|(_, did)| (self.weight > weight).then(|| self.evict(did))?)
            .collect()
    }
}
