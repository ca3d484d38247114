//! Following the sections that rules refer to, such as groups and lists, for as long as any rule does.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use foldhash::{HashMap, HashSet};
use tokio::time::{Instant, sleep};

use super::{Ingester, follower::FollowerMessage};
use crate::{
    acl::{
        RepoSection,
        fact::{Fact, SectionScope, Service},
        record::{HoldCoverage, Rule},
        section::TRUST_LIST,
    },
    identity::ReportedStatus,
    net::pace::RunMode,
    proto::{Did, RepoPath},
    store::{Result, ViewAt},
    tasks::blocking,
};

/// References are followed as deep as groups nest.
const MAX_DEPTH: usize = 8;
/// The most sections that the rules of one repo may have followed.
const MAX_SECTIONS_OF_A_REPO: usize = 1_000;
const MAX_SECTIONS: usize = 200_000;
/// Collections of one repo that are followed as trust lists, besides our own kind.
const MAX_ODD_COLLECTIONS: usize = 8;
/// The shortest pause between two reviews of the references.
const MIN_REVIEW_PAUSE: Duration = Duration::from_millis(5);

/// The sections that are followed because a rule refers to them.
#[derive(Default)]
pub struct ReferencedSections {
    all: HashMap<Did, Vec<SectionScope>>,
    /// The sections that a repo which the operator named leads to.
    pub for_named: HashSet<RepoSection>,
}

impl ReferencedSections {
    pub fn has(&self, repo: &str, scope: &SectionScope) -> bool {
        self.all.get(repo).is_some_and(|scopes| scopes.contains(scope))
    }

    pub fn wants(&self, section: &RepoSection) -> bool {
        self.has(section.repo.as_str(), &section.scope)
    }

    pub fn repos(&self) -> Vec<Did> {
        self.all.keys().cloned().collect()
    }

    fn sections(&self) -> impl Iterator<Item = RepoSection> {
        self.all.iter().flat_map(|(repo, scopes)| {
            scopes.iter().map(|scope| RepoSection { repo: repo.clone(), scope: scope.clone() })
        })
    }

    /// Adds a section. Says whether the section is new, and has found room.
    fn add(&mut self, RepoSection { repo, scope }: &RepoSection) -> bool {
        let is_odd = |scope: &SectionScope| matches!(scope, SectionScope::TrustLists(name) if &**name != TRUST_LIST);
        let scopes = self.all.entry(repo.clone()).or_default();
        let has_room = !is_odd(scope)
            || scopes.iter().filter(|other| is_odd(other)).count() < MAX_ODD_COLLECTIONS;

        let is_added = has_room && !scopes.contains(scope);
        if is_added {
            scopes.push(scope.clone());
        }
        is_added
    }
}

/// The live rules that name a membership, as of `seq`.
#[derive(Default)]
pub struct ReferringRules {
    seq: u64,
    /// For each repo and rule, the sections that the rule refers to.
    rules: BTreeMap<Did, BTreeMap<RepoPath, Vec<RepoSection>>>,
}

impl ReferringRules {
    /// Reads every referring rule from the store.
    pub fn read(present: &ViewAt) -> Result<Self> {
        let mut all = Self { seq: present.seq, ..Self::default() };
        for record in present.referring_records() {
            let record = record?;
            all.set(&record.repo, &record.path, Some(record.rule()));
        }
        Ok(all)
    }

    /// Replaces the rule at a path, or removes it. Says whether any reference changed.
    fn set(&mut self, repo: &Did, path: &RepoPath, rule: Option<Rule>) -> bool {
        let rule = rule
            .filter(|rule| !matches!(rule.place, HoldCoverage::Foreign(_) | HoldCoverage::Nowhere));
        let named = Vec::from_iter(
            rule.iter()
                .flat_map(Rule::named_groups)
                .map(|mention| mention.reference.section.clone()),
        );
        if !named.is_empty() {
            let old =
                self.rules.entry(repo.clone()).or_default().insert(path.clone(), named.clone());
            return old != Some(named);
        }

        let old = self.rules.get_mut(repo).and_then(|rules| rules.remove(path));
        if self.rules.get(repo).is_some_and(BTreeMap::is_empty) {
            self.rules.remove(repo);
        }
        old.is_some()
    }

    /// Takes in the log's changes up to `present`. Says whether any reference changed.
    fn advance(&mut self, present: &ViewAt) -> Result<bool> {
        let mut repos = HashSet::default();
        for entry in present.log().entries(self.seq + 1..=present.seq) {
            if let Fact::Records(records) = entry?.0.fact
                && records.scope.is_holds()
                && records.part.is_none_or(|part| part.closing)
            {
                repos.insert(records.repo);
            }
        }

        let mut has_changed = false;
        for repo in repos {
            for path in present.referring_paths(&repo)? {
                has_changed |= self.set(
                    &repo,
                    &path,
                    present.record(&repo, &path)?.map(|record| record.rule()),
                );
            }
        }

        self.seq = present.seq;
        Ok(has_changed)
    }

    /// The sections to follow. The search starts from the repos that are followed for their own
    /// sake, so that a cycle keeps nothing alive.
    ///
    /// Room is limited. A section that `is_read` keeps its place, since losing it would lift bars.
    /// After that, the sections that an `is_named` repo leads to go first.
    pub fn wanted(
        &self,
        is_named: impl Fn(&Did) -> bool,
        is_root: impl Fn(&Did) -> bool,
        is_read: impl Fn(&RepoSection) -> bool,
    ) -> ReferencedSections {
        let mut search =
            ReferenceSearch { referrers: self, wanted: ReferencedSections::default(), count: 0 };
        for only_read in [true, false] {
            let may_add = |section: &RepoSection| !only_read || is_read(section);
            let named = self.rules.keys().filter(|repo| is_named(repo));
            search.spread_from(named.collect(), true, may_add);
            let others = self.rules.keys().filter(|repo| !is_named(repo) && is_root(repo));
            search.spread_from(others.collect(), false, may_add);
        }
        search.wanted
    }

    /// The distinct sections that a repo's rules refer to, up to the limit for one repo.
    fn referred_to_by<'a>(&'a self, repo: &Did) -> impl Iterator<Item = &'a RepoSection> + use<'a> {
        let mut seen = HashSet::default();
        let sections = self.rules.get(repo).into_iter().flat_map(BTreeMap::values).flatten();
        sections.filter(move |section| seen.insert(*section)).take(MAX_SECTIONS_OF_A_REPO)
    }
}

/// A breadth-first search of references, which gathers the sections to follow.
struct ReferenceSearch<'a> {
    referrers: &'a ReferringRules,
    wanted: ReferencedSections,
    /// How many sections `wanted` has.
    count: usize,
}

impl<'a> ReferenceSearch<'a> {
    /// Adds the sections that `repos` lead to and that `may_add` accepts, while there is room.
    fn spread_from(
        &mut self,
        mut repos: Vec<&'a Did>,
        are_named: bool,
        may_add: impl Fn(&RepoSection) -> bool,
    ) {
        // A tenth of the room is kept for what named repos lead to.
        let room = if are_named { MAX_SECTIONS } else { MAX_SECTIONS / 10 * 9 };
        let mut visited = HashSet::default();
        for _ in 0..MAX_DEPTH {
            for repo in std::mem::take(&mut repos) {
                if !visited.insert(repo) {
                    continue;
                }

                for section in self.referrers.referred_to_by(repo) {
                    if self.count < room && may_add(section) && self.wanted.add(section) {
                        self.count += 1;
                    }
                    if !self.wanted.wants(section) {
                        continue;
                    }

                    if are_named {
                        self.wanted.for_named.insert(section.clone());
                    }
                    if section.scope.is_holds() {
                        repos.push(&section.repo);
                    }
                }
            }
        }
    }
}

impl Ingester {
    /// The sections that `referrers` lead to from the repos that this muster follows.
    pub(super) fn wanted_by(&self, referrers: &ReferringRules) -> ReferencedSections {
        let is_named = |repo: &Did| self.is_named(repo) || self.options.own.as_ref() == Some(repo);
        let is_read = |section: &RepoSection| {
            self.store.view().section(section).is_some_and(|repo| repo.sync.read)
        };
        referrers.wanted(is_named, |repo| self.is_chosen(repo.as_str()), is_read)
    }

    /// Follows the referenced sections, and reviews them whenever the log changes.
    pub(super) async fn keep_references(self: Arc<Self>) -> Result<()> {
        let mut changes = self.store.changes();
        let all = Vec::from_iter(self.references.read().sections());
        for section in all {
            self.follow_referenced(section);
        }
        loop {
            let began = Instant::now();
            self.review_references().await?;
            // However much changes, this takes a tenth of a core at most.
            sleep(MIN_REVIEW_PAUSE.max(began.elapsed() * 9)).await;
            if changes.changed().await.is_err() {
                return Ok(());
            }
        }
    }

    /// Starts and stops following sections, for the rules that have changed since the last call.
    pub(super) async fn review_references(self: &Arc<Self>) -> Result<()> {
        let ingest = self.clone();
        let present = self.store.at(self.store.view().seq);
        let review = move || -> Result<Option<ReferencedSections>> {
            let mut referrers = ingest.referrers.lock();
            let has_changed = referrers.advance(&present)?;
            Ok(has_changed.then(|| ingest.wanted_by(&referrers)))
        };
        let Some(wanted) = blocking(review).await? else { return Ok(()) };

        let is_unreferenced = |section: &RepoSection| !self.references.read().wants(section);
        let added = Vec::from_iter(wanted.sections().filter(is_unreferenced));
        let old = std::mem::replace(&mut *self.references.write(), wanted);
        let dropped = Vec::from_iter(old.sections().filter(is_unreferenced));
        for section in &dropped {
            self.send_if_followed(section, FollowerMessage::Wake);
        }
        for section in added {
            self.follow_referenced(section);
        }
        let newly_named =
            Vec::from_iter(self.references.read().for_named.difference(&old.for_named).cloned());
        for section in &newly_named {
            self.send_if_followed(section, FollowerMessage::BudgetChanged);
        }
        self.hosts_changed.notify_one();
        Ok(())
    }

    /// Follows a referenced section, and asks each relay whether it carries the repo.
    fn follow_referenced(self: &Arc<Self>, section: RepoSection) {
        drop(self.follow_and_send(&section, FollowerMessage::Wake));
        if self.http().run_mode() != RunMode::Live {
            return;
        }

        for source in &self.setup.sources {
            let Service::Relay(url) = source else { continue };
            let url = url.clone();
            let ingest = self.clone();
            let section = section.clone();
            // A relay that cannot say leaves the repo to be polled, until the relay brings a commit.
            self.tasks.spawn::<crate::store::StoreError>(async move {
                let _permit = ingest.relay_questions.acquire().await;
                if ingest.directory.resolver.status(&url, &section.repo).await
                    == Ok(ReportedStatus::Active)
                {
                    ingest.send_if_followed(&section, FollowerMessage::Listed(url));
                }
                Ok(())
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::acl::tests::cbor;

    fn did(number: usize) -> Did {
        format!("did:web:{number}.test").parse().unwrap()
    }

    fn group(number: usize) -> Vec<String> {
        vec![format!("group:{}", did(number))]
    }

    /// Gives repo `from` one rule with this pattern. Counts what is then wanted, if repo 0 is named.
    fn refer(referrers: &mut ReferringRules, from: usize, pattern: &[String]) -> usize {
        let path: RepoPath = "io.atcr.hold.crew/a".parse().unwrap();
        let bytes = cbor(&json!({ "memberPattern": pattern, "role": "read" }));
        referrers.set(&did(from), &path, Some(Rule::read(&did(from), path.clone(), &bytes)));
        referrers.wanted(|repo| *repo == did(0), |_| false, |_| false).sections().count()
    }

    #[test]
    fn a_cycle_is_wanted_only_while_a_followed_repo_leads_to_it() {
        let mut referrers = ReferringRules::default();
        assert_eq!(refer(&mut referrers, 1, &group(2)), 0);
        assert_eq!(refer(&mut referrers, 2, &group(1)), 0);
        assert_eq!(refer(&mut referrers, 0, &group(1)), 2);
        assert_eq!(refer(&mut referrers, 0, &["*".into()]), 0);
    }

    #[test]
    fn a_chain_of_groups_is_wanted_only_as_deep_as_groups_nest() {
        let mut referrers = ReferringRules::default();
        for number in 0..11 {
            refer(&mut referrers, number, &group(number + 1));
        }
        assert_eq!(refer(&mut referrers, 11, &group(12)), MAX_DEPTH);
    }

    #[test]
    fn only_a_few_odd_collections_of_a_repo_are_wanted() {
        let mut lists =
            Vec::from_iter((0..20).map(|n| format!("trust-list:at://{}/a.b.c{n}/x", did(1))));
        lists.push(format!("trust-list:at://{}/{TRUST_LIST}/x", did(1)));
        assert_eq!(refer(&mut ReferringRules::default(), 0, &lists), MAX_ODD_COLLECTIONS + 1);
    }

    #[test]
    fn a_stranger_cannot_take_the_place_of_what_is_being_followed() {
        let mut referrers = ReferringRules::default();
        let path: RepoPath = "io.atcr.hold.crew.barred/a".parse().unwrap();
        for (repo, collections) in [("did:web:a.test", 1..9), ("did:web:z.test", 0..1)] {
            let lists = collections.map(|n| format!("trust-list:at://did:web:c.test/a.b.c{n}/x"));
            let repo = repo.parse().unwrap();
            let bytes = cbor(&json!({ "memberPattern": Vec::from_iter(lists) }));
            referrers.set(&repo, &path, Some(Rule::read(&repo, path.clone(), &bytes)));
        }

        let followed: SectionScope = "a.b.c0".parse().unwrap();
        let wanted = referrers.wanted(|_| false, |_| true, |section| section.scope == followed);
        assert!(wanted.has("did:web:c.test", &followed) && wanted.for_named.is_empty());
    }
}
