//! The real pipeline, in virtual time, against a network that drops, repeats, reorders, forges,
//! stalls and resets. Start reading at [`simulate`]. `world` knows the truth, and shares no code with
//! the product. `oracle` says how far behind that truth an allow may be, and `cache_audit`
//! checks the allows that callers have cached.
//!
//! A seed fixes the story and the faults. Threads and hash order still vary the interleaving.
//! `SEEDS=1000 FIRST_SEED=0 cargo test --lib simulator` runs more.

mod cache_audit;
mod caller;
mod hosts;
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
    hosts::{PDSES, RELAY},
    network::SimulatedNetwork,
    oracle::{FreshnessOracle, JudgedAllows, ObservedAllow},
    world::{ACCOUNTS, OWNERS, PossibleVersions, SimulatedWorld},
};
use crate::{
    acl::{
        Action, HoldId, Question, Reason, RepoSection,
        call::CallInfo,
        fact::{SectionScope, Service, Settings},
    },
    net::{HttpClient, TransportOptions},
    node::{DEFAULT_MAX_STALENESS, Node, NodeOptions},
    proto::{Clock, Did, Tid, Timestamp},
    query::QueryError,
    setup::NodeSetup,
    store::Store,
    tasks::Tasks,
};

/// The longest backoff, a re-listing and a re-check all fit in this.
const HEALS_WITHIN: Duration = Duration::from_secs(90 * 60);

/// One seed's simulation, across the lives of its node.
struct SimulationRun {
    rng: fastrand::Rng,
    network: SimulatedNetwork,
    setup: NodeSetup,
    /// The time at which the node's next life starts.
    now: Timestamp,
    /// For each owner, the newest version of its repo that the view has shown.
    seen: [usize; OWNERS],
    /// How many allows came through one group inside another.
    nested: usize,
    oracle: FreshnessOracle,
    /// These watch the node in its present life.
    callers: Vec<CachingCaller>,
}

/// The true versions of one owner's repo that the view has.
struct VersionsInView {
    hold_records: usize,
    /// `None` unless the owner's follows have been read.
    follows: Option<usize>,
}

/// The part of a check's answer that is compared with the truth.
#[derive(Debug)]
struct SimulatedVerdict {
    allowed: bool,
    degraded: bool,
}

fn did(world: &SimulatedWorld, account: usize) -> Did {
    world.accounts[account].repo.did.parse().unwrap()
}

fn hold_of(world: &SimulatedWorld, owner: usize) -> HoldId {
    format!("at://{}/io.atcr.hold/team", did(world, owner)).parse().unwrap()
}

/// The revision in a section's stored checkpoint.
fn rev_of(store: &Store, section: &RepoSection) -> Option<Tid> {
    Some(store.notes().checkpoint(section).unwrap()?.head?.rev)
}

impl SimulationRun {
    /// A new simulation. The seed also chooses which kinds of source the node has.
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let network = SimulatedNetwork::new(SimulatedWorld::new(&mut rng), rng.fork());
        let relay = [RELAY.parse().unwrap()];
        let pdses = PDSES.map(|url| url.parse().unwrap());
        let owners = Vec::from_iter((0..OWNERS).map(|owner| did(&network.state().world, owner)));
        let (sources, track) = match seed % 5 {
            0 => (Service::all(&relay, &[]), Vec::new()),
            1 => (Service::all(&[], &pdses), Vec::new()),
            2 => (Service::all(&relay, &pdses[..1]), Vec::new()),
            3 => (Service::all(&relay, &[]), owners),
            _ => (Vec::new(), owners),
        };
        let setup = NodeSetup {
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
        let oracle = FreshnessOracle { hears_relay, ..FreshnessOracle::default() };
        Self { rng, network, setup, now, seen: [0; OWNERS], nested: 0, oracle, callers: Vec::new() }
    }

    /// Starts a node, and kills it when `life` ends: its tasks and its queued writes are dropped.
    fn run_one_life(&mut self, data: &Path, life: impl AsyncFnOnce(&mut Self, &Node)) {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap();
        runtime.block_on(async {
            let clock = Clock::Virtual(self.now, Instant::now());
            let tasks = Tasks::default();
            self.network.set_clock(clock.clone());
            self.oracle.started_at = self.now;
            let store = Store::open(data, u64::MAX, clock.clone(), tasks.clone()).unwrap();
            self.no_cursor_has_passed_a_lost_commit(&store);

            // The simulated network answers before any name is resolved.
            let client_options = TransportOptions {
                plain_only: true,
                transport: Some(std::sync::Arc::new(self.network.clone())),
                dns_server: Some((Ipv4Addr::LOCALHOST, 9).into()),
                ..TransportOptions::default()
            };
            let node = Node::assemble(
                store,
                HttpClient::live(client_options, None).unwrap(),
                self.setup.clone(),
                NodeOptions::default(),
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

    fn no_cursor_has_passed_a_lost_commit(&self, store: &Store) {
        let state = self.network.state();
        let view = store.view();
        for (url, stream) in &state.streams {
            let cursor = store.notes().cursor(&url.parse().unwrap()).unwrap();
            for (repo, rev) in stream.commits_sent_through(cursor.map_or(0, |cursor| cursor.seq)) {
                for (section, copy) in
                    view.sections().filter(|(section, _)| section.repo.as_str() == repo)
                {
                    assert!(
                        !copy.sync.read
                            || copy.sync.behind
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
        let repo = did(&state.world, owner);
        let versions = &state.world.accounts[owner].versions;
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

    /// The versions that the view has of each owner's repo.
    fn versions_in_view(&mut self, node: &Node) -> [VersionsInView; OWNERS] {
        std::array::from_fn(|owner| {
            let hold_records = self.version_in_view(node, owner);

            let state = self.network.state();
            let section =
                RepoSection { repo: did(&state.world, owner), scope: SectionScope::Follows };
            let is_read = node.store.view().section(&section).is_some_and(|repo| repo.sync.read);
            let rev = if is_read { rev_of(&node.store, &section) } else { None };
            let versions = &state.world.accounts[owner].versions;
            let follows = rev.map(|rev| {
                versions.iter().position(|version| version.rev == rev.to_string()).unwrap()
            });
            VersionsInView { hold_records, follows }
        })
    }

    /// Makes a check, and panics if it gives an allow that it must not. `None` for a refusal to
    /// answer.
    async fn check(
        &mut self,
        node: &Node,
        owner: usize,
        subject: usize,
    ) -> Option<SimulatedVerdict> {
        let question = {
            let world = &self.network.state().world;
            let hold = hold_of(world, owner);
            Question { hold, subject: Some(did(world, subject)), action: Action::Write }
        };
        let carriers = || {
            let view = node.store.view();
            view.repos
                .get(&question.hold.repo)
                .map_or(Vec::new(), |repo| repo.sync.carriers.clone())
        };

        let asked_at = node.clock.now();
        let carriers_before = carriers();
        let first = self.versions_in_view(node);
        let answer = match node.query.check(&question, CallInfo::of_library()).await {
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
            let possible = std::array::from_fn(|n| {
                let latest = state.world.accounts[n].versions.len() - 1;
                PossibleVersions {
                    hold_records: first[n].hold_records..=last[n].hold_records,
                    follows: first[n].follows.unwrap_or(0)..=last[n].follows.unwrap_or(latest),
                }
            });
            let ever = Timestamp::default();
            let is_true =
                state.world.allowed_since(owner, &possible, subject, ever, answer.degraded);
            assert!(is_true, "no true state allows {question:?}: {answer:?}");

            let mut carriers = carriers();
            carriers.retain(|url| carriers_before.contains(url));
            let carriers = carriers.iter().map(ToString::to_string).collect();
            let version_in_view = last[owner].hold_records;
            let allow = ObservedAllow {
                owner,
                subject,
                answer: &answer,
                asked_at,
                version_in_view,
                carriers,
            };
            if let Err(why) = self.oracle.judge(&state, &allow) {
                panic!("hold {owner} allows {subject} at {asked_at}, but {why}: {answer:?}");
            }
            self.nested += usize::from(answer.via.len() > 1);
        }

        self.share_with_callers(node, &question, &answer).await;
        Some(SimulatedVerdict { allowed: answer.allowed, degraded: answer.degraded })
    }

    /// Takes random steps: changes in the world, faults, and checks.
    async fn run_with_faults(&mut self, node: &Node, steps: usize) {
        for _ in 0..steps {
            match self.rng.u8(..10) {
                0..5 => self.network.step(),
                5 => self.network.break_something(),
                _ => {
                    let owner = self.rng.usize(..OWNERS);
                    let subject = self.rng.usize(..ACCOUNTS);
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

    /// Checks every subject at every hold, and gives the first way in which the view and the truth
    /// differ.
    async fn difference(&mut self, node: &Node) -> Option<String> {
        let mut first = None;
        for owner in 0..OWNERS {
            for subject in 0..ACCOUNTS {
                let difference = self.difference_for(node, owner, subject).await;
                first = first.or(difference);
            }
        }
        first
    }

    /// How one check's answer, or the hold's version in the view, differs from the truth.
    async fn difference_for(
        &mut self,
        node: &Node,
        owner: usize,
        subject: usize,
    ) -> Option<String> {
        let verdict = self.check(node, owner, subject).await;
        let version = self.version_in_view(node, owner);

        let world = &self.network.state().world;
        let hears_relay = self.oracle.hears_relay;
        let allowed = world.allowed(owner, subject, hears_relay);
        let is_readable = world.is_active(owner, hears_relay);
        let is_current = version + 1 == world.accounts[owner].versions.len();
        let is_knowable = !world.leans_on_inactive(owner, hears_relay, &[]);

        let differs = verdict.as_ref().is_none_or(|verdict| {
            let is_wrong = verdict.allowed != allowed || (is_readable && verdict.degraded);
            (is_knowable && is_wrong) || (is_readable && !is_current)
        });
        differs.then(|| {
            format!("hold {owner} (current: {is_current}) gives {subject} {verdict:?}, and the truth is {allowed}")
        })
    }

    /// Ends the faults, and waits until every answer is right.
    async fn heal(&mut self, node: &Node) {
        self.network.calm();
        let began = Instant::now();
        let mut pause = Duration::from_secs(2);
        while let Some(difference) = self.difference(node).await {
            assert!(began.elapsed() < HEALS_WITHIN, "the faults have stopped, but {difference}");
            sleep(pause).await;
            pause = (pause * 2).min(Duration::from_secs(120));
        }
    }
}

/// Runs one seed: a few lives of faults, and a last life in which the view must heal.
fn simulate(seed: u64) -> (usize, JudgedAllows) {
    fastrand::seed(seed);
    let mut run = SimulationRun::new(seed);
    let data = tempfile::tempdir().unwrap();
    for _ in 0..run.rng.u8(..4) {
        let steps = run.rng.usize(5..50);
        run.run_one_life(data.path(), async |run, node| run.run_with_faults(node, steps).await);
        for _ in 0..run.rng.u8(..4) {
            run.network.step();
        }
    }
    run.run_one_life(data.path(), async |run, node| {
        run.run_with_faults(node, 60).await;
        run.heal(node).await;
    });
    (run.nested, run.oracle.judged)
}

#[test]
fn no_fault_makes_a_wrong_allow_and_the_view_heals() {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = number("FIRST_SEED", 0);
    let count = number("SEEDS", 10);
    if std::env::var_os("SIMULATOR_LOG").is_some() {
        tracing_subscriber::fmt().without_time().with_test_writer().init();
    }

    let mut nested = 0;
    let mut judged = JudgedAllows::default();
    let mut failed = Vec::new();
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
