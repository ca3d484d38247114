//! Following what rules refer to, for as long as any does.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use foldhash::{HashMap, HashSet};
use tokio::time::{Instant, sleep};

use super::{Ingest, follower::Message};
use crate::{
    acl::{
        Section,
        fact::{Fact, Scope, Service},
        record::{Place, Rule},
        section::TRUST_LIST,
    },
    identity::Status,
    net::pace::Pace,
    proto::{Did, RepoPath},
    store::{Past, Result},
    tasks::blocking,
};

/// As deep as groups nest.
const MAX_DEPTH: usize = 8;
const MAX_OF_A_REPO: usize = 1_000;
const MAX_SECTIONS: usize = 200_000;
/// Collections of one repo that are followed as trust lists, besides our own kind.
const MAX_ODD_COLLECTIONS: usize = 8;
const BREATH: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Wanted {
    all: HashMap<Did, Vec<Scope>>,
    /// Those that a repo which the operator named leads to.
    pub for_named: HashSet<Section>,
}

impl Wanted {
    pub fn has(&self, repo: &str, scope: &Scope) -> bool {
        self.all.get(repo).is_some_and(|scopes| scopes.contains(scope))
    }

    pub fn wants(&self, section: &Section) -> bool {
        self.has(section.repo.as_str(), &section.scope)
    }

    pub fn repos(&self) -> Vec<Did> {
        self.all.keys().cloned().collect()
    }

    fn sections(&self) -> impl Iterator<Item = Section> {
        self.all.iter().flat_map(|(repo, scopes)| {
            scopes.iter().map(|scope| Section { repo: repo.clone(), scope: scope.clone() })
        })
    }

    /// Says whether it is new, and has found room.
    fn add(&mut self, Section { repo, scope }: &Section) -> bool {
        let is_odd =
            |scope: &Scope| matches!(scope, Scope::TrustLists(name) if &**name != TRUST_LIST);
        let scopes = self.all.entry(repo.clone()).or_default();
        let has_room =
            !is_odd(scope) || scopes.iter().filter(|it| is_odd(it)).count() < MAX_ODD_COLLECTIONS;
        let is_added = has_room && !scopes.contains(scope);
        scopes.extend(is_added.then(|| scope.clone()));
        is_added
    }
}

/// The live rules that name a membership, as of `seq`.
#[derive(Default)]
pub struct Referrers {
    seq: u64,
    rules: BTreeMap<Did, BTreeMap<RepoPath, Vec<Section>>>,
}

impl Referrers {
    pub fn read(present: &Past) -> Result<Self> {
        let mut all = Self { seq: present.seq, ..Self::default() };
        for record in present.referring() {
            let record = record?;
            all.set(&record.repo, &record.path, Some(record.rule()));
        }
        Ok(all)
    }

    /// Says whether that changed anything.
    fn set(&mut self, repo: &Did, path: &RepoPath, rule: Option<Rule>) -> bool {
        let rule = rule.filter(|rule| !matches!(rule.place, Place::Foreign(_) | Place::Nowhere));
        let named = Vec::from_iter(
            rule.iter().flat_map(Rule::references).map(|(it, _)| it.section.clone()),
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

    fn advance(&mut self, present: &Past) -> Result<bool> {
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
                has_changed |=
                    self.set(&repo, &path, present.record(&repo, &path)?.map(|it| it.rule()));
            }
        }
        self.seq = present.seq;
        Ok(has_changed)
    }

    /// From the repos that are followed for their own sake, so that a cycle keeps nothing alive.
    /// What `is_read` keeps its place, since losing it would lift bars. Then those that `is_named` go first.
    pub fn wanted(
        &self,
        is_named: impl Fn(&Did) -> bool,
        is_root: impl Fn(&Did) -> bool,
        is_read: impl Fn(&Section) -> bool,
    ) -> Wanted {
        let (mut wanted, mut count) = (Wanted::default(), 0);
        for (named, only_read) in [(true, true), (false, true), (true, false), (false, false)] {
            let roots = self
                .rules
                .keys()
                .filter(|repo| is_named(repo) == named && (named || is_root(repo)));
            let (mut repos, mut visited) = (Vec::from_iter(roots), HashSet::default());
            for _ in 0..MAX_DEPTH {
                for repo in std::mem::take(&mut repos).into_iter().filter(|it| visited.insert(*it))
                {
                    let (rules, mut seen) = (self.rules.get(repo), HashSet::default());
                    let sections = rules.into_iter().flat_map(BTreeMap::values).flatten();
                    for section in sections.filter(|it| seen.insert(*it)).take(MAX_OF_A_REPO) {
                        let room = if named { MAX_SECTIONS } else { MAX_SECTIONS / 10 * 9 };
                        if count < room && (!only_read || is_read(section)) {
                            count += usize::from(wanted.add(section));
                        }
                        if wanted.wants(section) {
                            wanted.for_named.extend(named.then(|| section.clone()));
                            repos.extend(section.scope.is_holds().then_some(&section.repo));
                        }
                    }
                }
            }
        }
        wanted
    }
}

impl Ingest {
    pub(super) fn wanted_by(&self, referrers: &Referrers) -> Wanted {
        let is_named = |repo: &Did| self.is_named(repo) || self.options.own.as_ref() == Some(repo);
        let is_read =
            |section: &Section| self.store.view().section(section).is_some_and(|it| it.sync.read);
        referrers.wanted(is_named, |repo| self.is_chosen(repo.as_str()), is_read)
    }

    pub(super) async fn keep_references(self: Arc<Self>) -> Result<()> {
        let mut changes = self.store.changes();
        let all = Vec::from_iter(self.references.read().sections());
        all.into_iter().for_each(|section| self.take_up(section));
        loop {
            let began = Instant::now();
            self.review_references().await?;
            // However much changes, this takes a tenth of a core at most.
            sleep(BREATH.max(began.elapsed() * 9)).await;
            if changes.changed().await.is_err() {
                return Ok(());
            }
        }
    }

    /// Starts and stops following sections, for the rules that have changed since the last call.
    pub(super) async fn review_references(self: &Arc<Self>) -> Result<()> {
        let (this, present) = (self.clone(), self.store.at(self.store.view().seq));
        let review = move || {
            let mut referrers = this.referrers.lock();
            referrers.advance(&present).map(|changed| changed.then(|| this.wanted_by(&referrers)))
        };
        let Some(wanted) = blocking(review).await? else { return Ok(()) };
        let added =
            Vec::from_iter(wanted.sections().filter(|it| !self.references.read().wants(it)));
        let old = std::mem::replace(&mut *self.references.write(), wanted);
        let dropped = Vec::from_iter(old.sections().filter(|it| !self.references.read().wants(it)));
        dropped.iter().for_each(|section| self.tell(section, Message::Wake));
        added.into_iter().for_each(|section| self.take_up(section));
        let newly_named =
            Vec::from_iter(self.references.read().for_named.difference(&old.for_named).cloned());
        for section in &newly_named {
            self.tell(section, Message::BudgetChanged);
        }
        self.moved.notify_one();
        Ok(())
    }

    fn take_up(self: &Arc<Self>, section: Section) {
        drop(self.follow(&section, Message::Wake));
        let relays = self.setup.sources.iter().filter(|it| matches!(it, Service::Relay(_)));
        for url in
            relays.map(|relay| relay.url().clone()).filter(|_| self.http().pace() == Pace::Live)
        {
            let (this, section) = (self.clone(), section.clone());
            // A relay that cannot say leaves the repo to be polled, until it brings a commit.
            self.tasks.spawn::<crate::store::StoreError>(async move {
                let _turn = this.relay_questions.acquire().await;
                if this.directory.resolver.status(&url, &section.repo).await == Ok(Status::Active) {
                    this.tell(&section, Message::Listed(url));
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

    #[test]
    fn only_what_a_followed_repo_leads_to_is_wanted() {
        let (mut referrers, did) =
            (Referrers::default(), |n: usize| format!("did:web:{n}.test").parse::<Did>().unwrap());
        let path: RepoPath = "io.atcr.hold.crew/a".parse().unwrap();
        let mut refer = |from: usize, to: Vec<String>| {
            let bytes = cbor(&json!({ "memberPattern": to, "role": "read" }));
            referrers.set(&did(from), &path, Some(Rule::read(&did(from), path.clone(), &bytes)));
            let wanted = referrers.wanted(|repo| *repo == did(0), |_| false, |_| false);
            wanted.sections().count()
        };
        let group = |n| vec![format!("group:{}", did(n))];
        assert_eq!([refer(1, group(2)), refer(2, group(1))], [0, 0]);
        assert_eq!([refer(0, group(1)), refer(0, vec!["*".into()])], [2, 0]);
        assert_eq!((0..12).map(|n| refer(n, group(n + 1))).last(), Some(MAX_DEPTH));
        let odd = (0..20).map(|n| format!("trust-list:at://{}/a.b.c{n}/x", did(1)));
        let ours = format!("trust-list:at://{}/{TRUST_LIST}/x", did(1));
        assert_eq!(refer(0, odd.chain([ours]).collect()), MAX_ODD_COLLECTIONS + 1);
    }

    #[test]
    fn a_stranger_cannot_take_the_place_of_what_is_being_followed() {
        let (mut referrers, path) =
            (Referrers::default(), "io.atcr.hold.crew.barred/a".parse::<RepoPath>().unwrap());
        for (repo, collections) in [("did:web:a.test", 1..9), ("did:web:z.test", 0..1)] {
            let lists = collections.map(|n| format!("trust-list:at://did:web:c.test/a.b.c{n}/x"));
            let (repo, bytes) =
                (repo.parse().unwrap(), cbor(&json!({ "memberPattern": Vec::from_iter(lists) })));
            referrers.set(&repo, &path, Some(Rule::read(&repo, path.clone(), &bytes)));
        }
        let followed: Scope = "a.b.c0".parse().unwrap();
        let wanted = referrers.wanted(|_| false, |_| true, |section| section.scope == followed);
        assert!(wanted.has("did:web:c.test", &followed) && wanted.for_named.is_empty());
    }
}
