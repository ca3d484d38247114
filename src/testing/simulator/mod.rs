//! The real pipeline, in virtual time, against a network that drops, repeats, reorders, forges,
//! stalls and resets. `world` knows the truth, and shares no code with the product. `oracle` says how
//! far behind that truth an allow may be.
//!
//! A seed fixes the story and the faults. Threads and hash order still vary the interleaving.
//! `SEEDS=1000 FIRST_SEED=0 cargo test --lib simulator` runs more.

mod caller;
mod firehose;
mod network;
mod oracle;
#[path = "../../../tests/suite/support/repo.rs"]
#[allow(dead_code, reason = "the integration tests use the rest")]
pub mod repo;
mod servers;
mod world;

use std::{collections::BTreeMap, net::Ipv4Addr, path::Path, time::Duration};

use tokio::time::{Instant, sleep};

use self::{
    caller::CachingCaller,
    network::{Network, PDSES, RELAY},
    oracle::{Allow, Judged, Oracle},
    world::{ACCOUNTS, OWNERS, World},
};
use crate::{
    acl::{
        Action, HoldId, Question, Reason, Section, decide,
        fact::{Scope, Service, Settings},
        recency::Recency,
    },
    net::{Http, WireOptions},
    node::{DEFAULT_MAX_STALENESS, Node, Options},
    proto::{Clock, Did, Tid, Timestamp},
    query::{Answer, Filter, QueryError},
    setup::Setup,
    store::Store,
    tasks::Tasks,
};

/// The longest backoff, a re-listing and a re-check all fit in this.
const HEALS_WITHIN: Duration = Duration::from_secs(90 * 60);

struct Run {
    rng: fastrand::Rng,
    network: Network,
    setup: Setup,
    now: Timestamp,
    /// For each owner, the newest version of its repo that the view has shown.
    seen: [usize; OWNERS],
    /// Allows that came through one group inside another.
    nested: usize,
    oracle: Oracle,
    /// These watch the node in its present life.
    callers: Vec<CachingCaller>,
}

fn did(world: &World, account: usize) -> Did {
    world.accounts[account].repo.did.parse().unwrap()
}

fn hold_of(world: &World, owner: usize) -> HoldId {
    format!("at://{}/io.atcr.hold/team", did(world, owner)).parse().unwrap()
}

fn rev_of(store: &Store, section: &Section) -> Option<Tid> {
    Some(store.notes().checkpoint(section).unwrap()?.head?.rev)
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let network = Network::new(World::new(&mut rng), rng.fork());
        let (relay, pdses) = ([RELAY.parse().unwrap()], PDSES.map(|url| url.parse().unwrap()));
        let owners = Vec::from_iter((0..OWNERS).map(|owner| did(&network.state().world, owner)));
        let (sources, track) = match seed % 5 {
            0 => (Service::all(&relay, &[]), Vec::new()),
            1 => (Service::all(&[], &pdses), Vec::new()),
            2 => (Service::all(&relay, &pdses[..1]), Vec::new()),
            3 => (Service::all(&relay, &[]), owners),
            _ => (Vec::new(), owners),
        };
        let setup = Setup {
            sources,
            track,
            plc: "plc.test".parse().unwrap(),
            handle_resolver: "handles.test".parse().ok(),
            allow_private: false,
            settings: Settings::new(DEFAULT_MAX_STALENESS),
        };
        // Revisions carry the real time, and must not lie in the future.
        let now = Clock::System.now() + Duration::from_secs(24 * 60 * 60);
        let hears_relay = matches!(setup.sources.first(), Some(Service::Relay(_)));
        let oracle = Oracle { hears_relay, ..Oracle::default() };
        Self { rng, network, setup, now, seen: [0; OWNERS], nested: 0, oracle, callers: Vec::new() }
    }

    /// Starts a node, and kills it when `life` ends: its tasks and its queued writes are dropped.
    fn live(&mut self, data: &Path, life: impl AsyncFnOnce(&mut Self, &Node)) {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap();
        runtime.block_on(async {
            let (clock, tasks) = (Clock::Virtual(self.now, Instant::now()), Tasks::default());
            self.network.set_clock(clock.clone());
            self.oracle.started_at = self.now;
            let store = Store::open(data, u64::MAX, clock.clone(), tasks.clone()).unwrap();
            self.no_cursor_has_passed_a_lost_commit(&store);
            // The simulated network answers before any name is resolved.
            let wire = WireOptions {
                plain_only: true,
                transport: Some(std::sync::Arc::new(self.network.clone())),
                dns_server: Some((Ipv4Addr::LOCALHOST, 9).into()),
                ..WireOptions::default()
            };
            let node = Node::assemble(
                store,
                Http::live(wire, None).unwrap(),
                self.setup.clone(),
                Options::default(),
                clock.clone(),
                tasks,
            )
            .await
            .unwrap();
            node.pipeline().unwrap().ingest.connect().unwrap();
            self.start_watching(&node).await;
            life(self, &node).await;
            self.callers.clear();
            assert_eq!(node.tasks.failure(), None);
            // The world goes on while the node is down.
            self.network.state().clock = Clock::stopped_at(clock.now());
            self.now = clock.now() + Duration::from_secs(self.rng.u64(1..100));
        });
    }

    /// One caller watches everything, one a hold, and one a hold and a subject.
    async fn start_watching(&mut self, node: &Node) {
        let (hold, subject) = {
            let world = &self.network.state().world;
            (hold_of(world, 0), did(world, OWNERS))
        };
        let filters = [
            Filter::default(),
            Filter { hold: Some(hold.clone()), subject: None },
            Filter { hold: Some(hold), subject: Some(subject) },
        ];

        for filter in filters {
            self.callers.push(CachingCaller::watch(&node.query, filter).await);
        }
    }

    /// No cache may allow what the view denies, or what a check would first have to confirm.
    async fn audit_caches(&mut self, node: &Node) {
        for caller in &mut self.callers {
            if caller.allows(node.clock.now()).is_empty() {
                continue;
            }
            caller.drain(node).await;

            let (view, now) = (node.store.view(), node.clock.now());
            for (question, answer) in caller.allows(now) {
                let decision = decide(&view, question, now);
                let is_in_memory = !decision.needs.rules
                    && decision.needs.wanting(crate::acl::Want::Rules).next().is_none();
                let reason = decision.reason;
                assert!(
                    reason.allows() || !is_in_memory,
                    "{answer:?} is cached, but is now {reason}"
                );

                let repo = view.repos.get(&question.hold.repo).filter(|_| answer.rule.is_some());
                let recency = repo.map(|repo| view.recency(repo, view.seq, Duration::ZERO, now));
                let is_doubted = recency == Some(Recency::Doubted) && !answer.degraded;
                assert!(!is_doubted, "{answer:?} is cached, but its repo is now in doubt");
                self.oracle.judged.cached += 1;
            }
        }
    }

    /// Gives the callers a fresh answer, which none of their caches may contradict.
    async fn share_with_callers(&mut self, node: &Node, question: &Question, answer: &Answer) {
        for caller in &mut self.callers {
            let is_cached = |caller: &mut CachingCaller| {
                caller.allows(node.clock.now()).iter().any(|(cached, _)| cached == question)
            };
            if !answer.allowed && is_cached(caller) {
                caller.drain(node).await;
                assert!(!is_cached(caller), "an allow is cached, but a check gives {answer:?}");
            }
            caller.remember(question, answer);
        }
    }

    fn no_cursor_has_passed_a_lost_commit(&self, store: &Store) {
        let (state, view) = (self.network.state(), store.view());
        for (url, stream) in &state.streams {
            let cursor = store.notes().cursor(&url.parse().unwrap()).unwrap();
            for (repo, rev) in stream.commits_sent_through(cursor.map_or(0, |it| it.seq)) {
                for (section, it) in view.sections().filter(|(it, _)| it.repo.as_str() == repo) {
                    assert!(
                        !it.sync.read
                            || it.sync.behind
                            || rev_of(store, &section) >= rev.parse().ok(),
                        "the cursor of {url} has passed commit {rev}, which is lost for {section}"
                    );
                }
            }
        }
    }

    /// Which true version of its repo the view has. It must have exactly one, and never go back.
    fn version_in_view(&mut self, node: &Node, owner: usize) -> usize {
        let state = self.network.state();
        let (repo, versions) = (did(&state.world, owner), &state.world.accounts[owner].versions);
        let (seq, rev) = {
            let view = node.store.view();
            (view.seq, view.repos.get(&repo).and_then(|repo| repo.rev))
        };
        let Some(rev) = rev else { return self.seen[owner] };
        let version = versions
            .iter()
            .position(|version| version.rev == rev.to_string())
            .expect("the view has a revision that was never made");
        assert!(version >= self.seen[owner], "the view of {repo} has gone back");
        let records = node.store.at(seq).records(&repo, "").map(Result::unwrap);
        assert_eq!(
            BTreeMap::from_iter(records.map(|record| (record.path.to_string(), record.cid))),
            versions[version].cids()
        );
        self.seen[owner] = version;
        version
    }

    /// For each owner, the version of its hold records in the view, and of its follows if it has them.
    fn versions_in_view(&mut self, node: &Node) -> [(usize, Option<usize>); OWNERS] {
        std::array::from_fn(|owner| {
            let holds = self.version_in_view(node, owner);
            let state = self.network.state();
            let section = Section { repo: did(&state.world, owner), scope: Scope::Follows };
            let is_read = node.store.view().section(&section).is_some_and(|it| it.sync.read);
            let rev = rev_of(&node.store, &section).filter(|_| is_read);
            let versions = &state.world.accounts[owner].versions;
            (
                holds,
                rev.map(|rev| versions.iter().position(|it| it.rev == rev.to_string()).unwrap()),
            )
        })
    }

    /// Whether it is allowed, and degraded; `None` for a refusal to answer.
    async fn check(&mut self, node: &Node, owner: usize, subject: usize) -> Option<(bool, bool)> {
        let question = {
            let world = &self.network.state().world;
            let hold = hold_of(world, owner);
            Question { hold, subject: Some(did(world, subject)), action: Action::Write }
        };
        let carriers = || {
            let view = node.store.view();
            view.repos.get(&question.hold.repo).map_or(Vec::new(), |it| it.sync.carriers.clone())
        };
        let (asked_at, carriers_before) = (node.clock.now(), carriers());
        let first = self.versions_in_view(node);
        let answer = match node.query.check(&question).await {
            Err(QueryError::Busy) => return None,
            answer => answer.unwrap(),
        };
        let last = self.versions_in_view(node);
        tracing::info!("{asked_at} hold {owner} gives {subject} {answer:?}");
        if answer.reason == Reason::HoldInactive {
            self.oracle.seen_inactive[owner] = asked_at;
        }
        if answer.allowed {
            let state = self.network.state();
            let spans = std::array::from_fn(|n| {
                let latest = state.world.accounts[n].versions.len() - 1;
                [first[n].0..=last[n].0, first[n].1.unwrap_or(0)..=last[n].1.unwrap_or(latest)]
            });
            let ever = Timestamp::default();
            let is_true = state.world.allowed_since(owner, &spans, subject, ever, answer.degraded);
            assert!(is_true, "no true state allows {question:?}: {answer:?}");

            let mut carriers = carriers();
            carriers.retain(|url| carriers_before.contains(url));
            let carriers = carriers.iter().map(ToString::to_string).collect();
            let version_in_view = last[owner].0;
            let allow =
                Allow { owner, subject, answer: &answer, asked_at, version_in_view, carriers };
            if let Err(why) = self.oracle.judge(&state, &allow) {
                panic!("hold {owner} allows {subject} at {asked_at}, but {why}: {answer:?}");
            }
            self.nested += usize::from(answer.via.len() > 1);
        }
        self.share_with_callers(node, &question, &answer).await;
        Some((answer.allowed, answer.degraded))
    }

    async fn storm(&mut self, node: &Node, steps: usize) {
        for _ in 0..steps {
            match self.rng.u8(..10) {
                0..5 => self.network.step(),
                5 => self.network.break_something(),
                _ => {
                    let (owner, subject) = (self.rng.usize(..OWNERS), self.rng.usize(..ACCOUNTS));
                    self.check(node, owner, subject).await;
                }
            }
            // The longest pauses outlast a poll, an account's re-check, and a hold's use.
            let longest = match self.rng.u16(..400) {
                0 => 5_000_000,
                1..6 => 900_000,
                6..26 => 250_000,
                _ => self.rng.choice([1, 1, 50, 400, 400, 3_000, 3_000, 30_000]).unwrap(),
            };
            sleep(Duration::from_millis(self.rng.u64(..longest))).await;
            self.audit_caches(node).await;
        }
    }

    /// The first way in which the view and the truth differ.
    async fn difference(&mut self, node: &Node) -> Option<String> {
        let mut difference = None;
        for (owner, subject) in
            (0..OWNERS).flat_map(|owner| (0..ACCOUNTS).map(move |subject| (owner, subject)))
        {
            let (answer, version) =
                (self.check(node, owner, subject).await, self.version_in_view(node, owner));
            let (state, hears_relay) = (self.network.state(), self.oracle.hears_relay);
            let (allowed, readable) = (
                state.world.allowed(owner, subject, hears_relay),
                state.world.is_active(owner, hears_relay),
            );
            let current = version + 1 == state.world.accounts[owner].versions.len();
            let is_told = !state.world.leans_on_inactive(owner, hears_relay, &[]);
            if answer.is_none_or(|(answer, degraded)| {
                is_told && (answer != allowed || readable && degraded) || readable && !current
            }) {
                difference.get_or_insert(format!("hold {owner} (current: {current}) gives {subject} {answer:?}, and the truth is {allowed}"));
            }
        }
        difference
    }

    async fn heal(&mut self, node: &Node) {
        self.network.calm();
        let (began, mut pause) = (Instant::now(), Duration::from_secs(2));
        while let Some(difference) = self.difference(node).await {
            assert!(began.elapsed() < HEALS_WITHIN, "the faults have stopped, but {difference}");
            sleep(pause).await;
            pause = (pause * 2).min(Duration::from_secs(120));
        }
    }
}

fn simulate(seed: u64) -> (usize, Judged) {
    fastrand::seed(seed);
    let (mut run, data) = (Run::new(seed), tempfile::tempdir().unwrap());
    for _ in 0..run.rng.u8(..4) {
        let steps = run.rng.usize(5..50);
        run.live(data.path(), async |run, node| run.storm(node, steps).await);
        (0..run.rng.u8(..4)).for_each(|_| run.network.step());
    }
    run.live(data.path(), async |run, node| {
        run.storm(node, 60).await;
        run.heal(node).await;
    });
    (run.nested, run.oracle.judged)
}

#[test]
fn no_fault_makes_a_wrong_allow_and_the_view_heals() {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (first, count) = (number("FIRST_SEED", 0), number("SEEDS", 10));
    if std::env::var_os("SIMULATOR_LOG").is_some() {
        tracing_subscriber::fmt().without_time().with_test_writer().init();
    }

    let (mut nested, mut judged, mut failed) = (0, Judged::default(), Vec::new());
    for seed in first..first + count {
        match std::panic::catch_unwind(|| simulate(seed)) {
            Ok((nested_allows, in_this_run)) => {
                nested += nested_allows;
                judged.repos += in_this_run.repos;
                judged.accounts += in_this_run.accounts;
                judged.cached += in_this_run.cached;
            }
            Err(_) => {
                println!("seed {seed} failed");
                failed.push(seed);
            }
        }
        if failed.len() as u64 == number("MAX_FAILURES", 3) {
            break;
        }
    }

    println!("allows held to a bound: {judged:?}");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    if count >= 5 {
        assert!(nested > 0, "nobody was ever allowed through nested groups");
        assert!(judged.repos > 0 && judged.accounts > 0, "every allow was excused");
        assert!(judged.cached > 0, "no allow was ever cached");
    }
}
