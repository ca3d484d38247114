//! The view in memory. Rules come in when a check needs them, and leave under a budget.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};
use tokio::sync::{Semaphore, watch};

use super::{LogEntry, Result, ViewAt, disk::StoreDatabase, view::RuleChanges};
use crate::{
    acl::{
        RepoSection, SectionRules, View,
        fact::Fact,
        recency::RepoComparison,
        record::{FaultAdvice, HoldCoverage},
        record_uri,
    },
    proto::{Did, Tid, Timestamp},
    tasks::blocking,
};

const LOADS_AT_ONCE: usize = 2;
/// A load warns of at most this many faulty records.
const MAX_FAULT_WARNINGS: usize = 5;
/// A repo that was too large is tried again once the log has grown by this much.
const RETRY_AFTER_ENTRIES: u64 = 100_000;

/// The part of the present view that is in memory, with a budget for the rules.
pub struct ViewCache {
    disk: Arc<StoreDatabase>,
    /// The most that the loaded rules may weigh, in bytes.
    budget: usize,
    state: RwLock<CacheState>,
    /// Each load takes a thread and its own heap. Checks are answered from disk meanwhile.
    loaders: Semaphore,
    /// Signals each time that writes have reached the view.
    pub changed: watch::Sender<()>,
}

/// All that the cache's lock guards.
struct CacheState {
    view: View,
    /// The weight of all the rules in `view`.
    weight: usize,
    /// The loads that are under way.
    loads: HashMap<RepoSection, RulesLoad>,
    /// Sections whose rules alone were past the budget, and the position at which that was found.
    too_large: HashMap<RepoSection, u64>,
}

/// A load of one section's rules from disk, while the load is under way.
struct RulesLoad {
    /// The changes that were applied since the load began, which the loader must catch up on.
    /// `None` if too much changed, and the load must start again.
    missed: Option<RuleChanges>,
    /// Dropped when the load ends.
    ended: watch::Sender<()>,
}

/// What a caller that needs a section's rules has to do.
enum LoadPlan {
    /// The rules are in memory already, or are not to be loaded.
    Nothing,
    /// Wait for another caller's load, whose end closes this channel.
    WaitForOther(watch::Receiver<()>),
    /// Read the rules as they were at this position.
    ReadAt(u64),
}

/// A log entry, with the rules that folding the entry has changed.
pub struct FoldedEntry {
    pub entry: LogEntry,
    pub rule_changes: RuleChanges,
}

impl ViewCache {
    pub fn new(disk: Arc<StoreDatabase>, view: View, budget: u64) -> Self {
        let state = RwLock::new(CacheState {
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

    /// Applies durable entries, all at once. `rev` is the revision that a repo has reached with
    /// them.
    pub fn apply(&self, entries: &[FoldedEntry], rev: Option<(Did, Tid)>) {
        // Declared first, so that large rule sets are freed after the lock is released.
        let mut evicted = Vec::new();
        let mut state = self.state.write();
        if let Some((repo, rev)) = rev {
            state.view.repos.entry(repo).or_default().rev = Some(rev);
        }

        for FoldedEntry { entry, rule_changes } in entries {
            state.view.seq = entry.seq;
            match &entry.fact {
                Fact::Records(records) if records.part.is_none() => {
                    state.change_rules(&records.section(), rule_changes);
                }
                // The parts of a spanning change take effect together, so the rules are read
                // afresh.
                Fact::Records(records) if records.part.is_some_and(|part| part.closing) => {
                    evicted.extend(state.evict(&records.section()));
                    if let Some(load) = state.loads.get_mut(&records.section()) {
                        load.missed = None;
                    }
                }
                fact @ Fact::Sync { repo, scope, state: sync } if !sync.read => {
                    state.view.apply(fact);
                    let section = RepoSection { repo: repo.clone(), scope: scope.clone() };
                    evicted.extend(state.evict(&section));
                }
                fact => state.view.apply(fact),
            }
        }

        if state.weight > self.budget {
            evicted.extend(state.shrink_to(self.weight_after_eviction()));
        }
    }

    /// Going a tenth under the budget spares the next load the sort that an eviction needs.
    fn weight_after_eviction(&self) -> usize {
        self.budget / 10 * 9
    }

    /// Brings a section's rules into memory, unless they are too large or change too much
    /// meanwhile.
    pub async fn load_rules(self: &Arc<Self>, section: &RepoSection) -> Result<()> {
        match self.plan_load(section) {
            LoadPlan::Nothing => Ok(()),
            LoadPlan::WaitForOther(mut ended) => {
                while ended.changed().await.is_ok() {}
                Ok(())
            }
            LoadPlan::ReadAt(seq) => {
                let _permit = self.loaders.acquire().await;
                let cache = self.clone();
                let section = section.clone();
                blocking(move || cache.finish_load(&section, cache.read_rules(&section, seq))).await
            }
        }
    }

    /// Registers a load of the section, if a load is needed and none is under way.
    fn plan_load(&self, section: &RepoSection) -> LoadPlan {
        let mut state = self.state.write();
        let found_too_large = state.too_large.get(section);
        let is_too_large =
            found_too_large.is_some_and(|at| state.view.seq < at + RETRY_AFTER_ENTRIES);
        if is_too_large || state.view.section(section).is_none_or(|known| known.rules.is_some()) {
            return LoadPlan::Nothing;
        }
        if let Some(other) = state.loads.get(section) {
            return LoadPlan::WaitForOther(other.ended.subscribe());
        }

        let load = RulesLoad { missed: Some(Vec::new()), ended: watch::Sender::new(()) };
        state.loads.insert(section.clone(), load);
        LoadPlan::ReadAt(state.view.seq)
    }

    /// Reads a section's rules from disk, as they were at `seq`. `None` if they alone are past the
    /// budget.
    fn read_rules(&self, section: &RepoSection, seq: u64) -> Result<Option<Box<SectionRules>>> {
        let mut rules = Box::<SectionRules>::default();
        let mut warnings = 0;
        let mut previous_place = HoldCoverage::Nowhere;
        for record in ViewAt::new(self.disk.clone(), seq).records_of(section, "") {
            let record = record?;
            let mut rule = record.rule();
            // Neighbours mostly name the same hold, and can share its text.
            if rule.place == previous_place {
                rule.place = previous_place;
            }
            previous_place = rule.place.clone();

            if let Some(FaultAdvice { cause, fix }) =
                rule.faults.first().map(|fault| fault.cause_and_fix())
                && warnings < MAX_FAULT_WARNINGS
            {
                warnings += 1;
                tracing::warn!(
                    "{} is faulty: {cause}; {fix}",
                    record_uri(&section.repo, &rule.path)
                );
            }

            rules.set(&record.path, Some(Arc::new(rule)));
            if rules.weight() > self.budget {
                tracing::warn!(
                    "the rules of {section} do not fit in --cache-size, so checks read them from disk"
                );
                return Ok(None);
            }
        }
        Ok(Some(rules))
    }

    /// Ends a load, and puts its rules into the view with the changes that the load missed.
    fn finish_load(
        &self,
        section: &RepoSection,
        rules: Result<Option<Box<SectionRules>>>,
    ) -> Result<()> {
        let mut evicted = Vec::new();
        let mut state = self.state.write();
        let missed = state.loads.remove(section).and_then(|load| load.missed);

        let Some(rules) = rules? else {
            let seq = state.view.seq;
            state.too_large.insert(section.clone(), seq);
            return Ok(());
        };
        let Some(missed) = missed else {
            evicted.push(*rules);
            return Ok(());
        };

        if state.weight + rules.weight() > self.budget {
            let target = self.weight_after_eviction().saturating_sub(rules.weight());
            evicted.extend(state.shrink_to(target));
        }
        state.weight += rules.weight();
        state.view.section_mut(section).rules = Some(rules);
        state.change_rules(section, &missed);
        Ok(())
    }

    pub fn load_identity(&self, did: &Did) -> Result<()> {
        if !self.view().identities.contains_key(did)
            && let Some(identity) = ViewAt::new(self.disk.clone(), u64::MAX).identity(did)?
        {
            // An identity that was applied meanwhile is newer.
            self.state.write().view.identities.entry(did.clone()).or_insert(identity);
        }
        Ok(())
    }

    /// Notes a section's comparison with its PDS, unless a later comparison is known.
    pub fn note_comparison(&self, section: &RepoSection, comparison: RepoComparison) {
        let mut state = self.state.write();
        let compared = &mut state.view.section_mut(section).compared;
        // In a cluster, a comparison reaches a node by two ways, and so may come out of order.
        let order = |comparison: RepoComparison| (comparison.ended_seq, comparison.at);
        if compared.is_none_or(|known| order(known) < order(comparison)) {
            *compared = Some(comparison);
        }
    }

    /// Notes that the view had all of its cluster's log at `time`.
    pub fn note_heard(&self, time: Timestamp) {
        self.state.write().view.heard = Some(time);
    }

    pub fn unload_identity(&self, did: &Did) {
        self.state.write().view.identities.remove(did);
    }
}

impl CacheState {
    /// Where the view keeps a section's rules. `None` if the view does not know the section.
    fn rules_slot<'a>(
        view: &'a mut View,
        section: &RepoSection,
    ) -> Option<&'a mut Option<Box<SectionRules>>> {
        view.section(section)?;
        Some(&mut view.section_mut(section).rules)
    }

    /// Applies changes to a section's loaded rules, or keeps them for the load that is under way.
    fn change_rules(&mut self, section: &RepoSection, changes: &RuleChanges) {
        if let Some(rules) = Self::rules_slot(&mut self.view, section).and_then(Option::as_mut) {
            self.weight -= rules.weight();
            for (path, rule) in changes {
                rules.set(path, rule.clone());
            }
            self.weight += rules.weight();
        } else if let Some(missed) =
            self.loads.get_mut(section).and_then(|load| load.missed.as_mut())
        {
            missed.extend_from_slice(changes);
        }
    }

    /// Takes a section's rules out of the view, for the caller to free once the lock is released.
    fn evict(&mut self, section: &RepoSection) -> Option<SectionRules> {
        let rules = Self::rules_slot(&mut self.view, section)?.take()?;
        self.weight -= rules.weight();
        Some(*rules)
    }

    /// Evicts the sections that were asked about longest ago, until the rules weigh at most
    /// `target`.
    fn shrink_to(&mut self, target: usize) -> Vec<SectionRules> {
        let mut loaded = Vec::new();
        for (section, known) in self.view.sections() {
            if known.rules.is_some() {
                loaded.push((known.asked.get(), section));
            }
        }
        loaded.sort_unstable();

        let mut evicted = Vec::new();
        for (_, section) in &loaded {
            if self.weight <= target {
                break;
            }
            let Some(rules) = self.evict(section) else { break };
            evicted.push(rules);
        }
        evicted
    }
}
