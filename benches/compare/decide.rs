//! The decision in this process: finding the hold in the view, under its lock, and `decide`.

use std::{
    hint::black_box,
    io::Write,
    process::{Command, Stdio},
    sync::Arc,
    time::{Duration, Instant},
};

use muster::internals::allows;
use serde_json::{Value, json};

use crate::{
    acl::{
        Action, CREW, Question, SectionRules, SectionView, View, decide,
        fact::Settings,
        identity::{ClaimProof, Identity},
        record::Rule,
        sync::{RepoSync, StreamSpan},
    },
    common::{cbor, member, team},
    count, peer, plot,
    proto::{Clock, Did, ServiceUrl},
    row,
};

const QUESTIONS: usize = 200_000;
/// Cedar is asked the first few of the same questions.
const CEDAR_QUESTIONS: usize = 300;

pub struct Work {
    view: parking_lot::RwLock<View>,
    /// Whom each hold names.
    rules: Vec<Vec<String>>,
    /// Each with its hold's number.
    questions: Vec<(usize, Question)>,
}

/// The `n`th glob of a shape, and a handle that matches it.
fn glob(shape: &str, n: usize, user: usize) -> (String, String) {
    match shape {
        "suffix" => (format!("*.team{n}.test"), format!("user{user}.team{n}.test")),
        "prefix" => (format!("team{n}.*"), format!("team{n}.user{user}.test")),
        _ => (format!("*.team{n}.*"), format!("user{user}.team{n}.example.test")),
    }
}

fn owner(hold: usize) -> String {
    format!("did:plc:owner{hold:a>19}")
}

impl Work {
    /// Up to ten holds of `size` rules. A fifth of the questions are about someone whom no rule names.
    fn new(shape: &str, size: usize) -> Self {
        let now = Clock::System.now();
        let relay = "relay.test".parse::<ServiceUrl>().unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut view =
            View { settings: Settings::new(Duration::from_secs(3600)), ..View::default() };
        view.sources.apply(&relay, StreamSpan { since: now, through: now, live: true }, 1);
        let who = |n| if shape == "DID" { member(n) } else { glob(shape, n, 0).0 };
        let holds = (1_000_000 / size).min(10);
        let rules = Vec::from_iter(
            (0..holds).map(|hold| Vec::from_iter((0..size).map(|n| who(hold * size + n)))),
        );

        for (hold, named) in rules.iter().enumerate() {
            let repo: Did = owner(hold).parse().unwrap();
            let mut set = Box::<SectionRules>::default();
            for (n, who) in named.iter().enumerate() {
                let mut record = crate::common::rule(who);
                record["hold"] = team(repo.as_str()).into();
                let rule = Arc::new(Rule::read(
                    &repo,
                    format!("{CREW}/{n}").parse().unwrap(),
                    &cbor(&record),
                ));
                set.set(&rule.path.clone(), Some(rule));
            }
            let sync = RepoSync {
                read: true,
                confirmed_at: now,
                carriers: vec![relay.clone()],
                ..RepoSync::default()
            };
            view.repos
                .insert(repo, SectionView { sync, rules: Some(set), ..SectionView::default() });
        }

        // By glob, the same number of accounts at every size, so that only the rules grow.
        let accounts = if shape == "DID" { QUESTIONS } else { 2_000 };
        let question = |user: usize| {
            let hold = rng.usize(..holds);
            let n = if rng.u8(..5) == 0 {
                holds * size + rng.usize(..size)
            } else {
                hold * size + rng.usize(..size)
            };
            let did = member(if shape == "DID" { n } else { user });
            let handle = glob(shape, n, user).1.parse().ok();
            let identity = Identity {
                document: ClaimProof::Holds,
                handle,
                handle_proof: ClaimProof::Holds,
                ..Identity::default()
            };
            view.identities.insert(did.parse().unwrap(), identity);
            (
                hold,
                Question {
                    hold: team(&owner(hold)).parse().unwrap(),
                    subject: did.parse().ok(),
                    action: Action::Write,
                },
            )
        };
        let questions = (0..accounts).map(question).collect();
        Self { view: view.into(), rules, questions }
    }

    /// Every question is put to the hold `depth` groups above the one that could name its subject.
    pub fn nested(size: usize, depth: usize) -> Self {
        let mut work = Self::new("DID", size);
        let view = work.view.get_mut();
        let name = |hold: usize| team(&owner(hold));
        for hold in 1..=depth {
            let repo: Did = owner(hold).parse().unwrap();
            let record = crate::common::rule(&format!("group:{}", name(hold - 1)));
            let rule = Arc::new(Rule::read(
                &repo,
                format!("{CREW}/group").parse().unwrap(),
                &cbor(&record),
            ));
            view.repos
                .get_mut(&repo)
                .unwrap()
                .rules
                .as_mut()
                .unwrap()
                .set(&rule.path.clone(), Some(rule));
        }

        let mut rng = fastrand::Rng::with_seed(2);
        let now = Clock::System.now();
        for (_, question) in &mut work.questions {
            let is_member = rng.u8(..5) > 0;
            question.subject =
                member(rng.usize(..size) + if is_member { 0 } else { 20 * size }).parse().ok();
            question.hold = name(depth).parse().unwrap();
            let decision = decide(view, question, now);
            assert_eq!(
                (allows(decision.reason), decision.via.steps().len()),
                (is_member, if is_member { depth } else { 0 })
            );
        }
        work
    }

    /// Nanoseconds for each question, at the best of five passes.
    fn time(&self, answer: impl Fn(usize, &Question) -> bool) -> f64 {
        let pass = |_| {
            let began = Instant::now();
            black_box(
                self.questions
                    .iter()
                    .cycle()
                    .take(QUESTIONS)
                    .filter(|(hold, question)| answer(*hold, black_box(question)))
                    .count(),
            );
            began.elapsed().as_nanos() as f64 / QUESTIONS as f64
        };
        (0..5).map(pass).fold(f64::MAX, f64::min)
    }

    /// Our time, and how many allocations a pass makes.
    pub fn ours(&self) -> (f64, u64) {
        let now = Clock::System.now();
        // As a server does, once a second.
        self.view.read().repos.values().for_each(|repo| _ = repo.asked.mark(now));
        let allowed =
            |_, question: &Question| allows(decide(&self.view.read(), question, now).reason);
        let counted = allocation_counter::measure(|| {
            self.questions
                .iter()
                .for_each(|(hold, question)| _ = black_box(allowed(*hold, question)))
        });
        (self.time(allowed), counted.count_total)
    }

    fn probe(&self) -> f64 {
        let sets = Vec::from_iter(self.rules.iter().map(|named| {
            foldhash::HashSet::<Did>::from_iter(named.iter().map(|did| did.parse().unwrap()))
        }));
        self.time(|hold, question| {
            question.subject.as_ref().is_some_and(|did| sets[hold].contains(did))
        })
    }

    /// Cedar's time, once it has given our answers.
    fn cedar(&self) -> f64 {
        let view = self.view.read();
        let asked = &self.questions[..CEDAR_QUESTIONS];
        let question = |(hold, it): &(usize, Question)| {
            json!([hold, it.subject, view.identities[it.subject.as_ref().unwrap()].handle])
        };
        let mut child = Command::new(peer("CEDAR_PEER"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();

        let input = json!([self.rules, Vec::from_iter(asked.iter().map(question))]);
        child.stdin.take().unwrap().write_all(input.to_string().as_bytes()).unwrap();
        let output: Value =
            serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
        let ours = Vec::from_iter(
            asked
                .iter()
                .map(|(_, question)| allows(decide(&view, question, Clock::System.now()).reason)),
        );
        assert!(output["answers"] == json!(ours) && ours.contains(&true) && ours.contains(&false));
        output["nanos"].as_f64().unwrap()
    }
}

pub fn run() {
    let mut lines = ["muster, DIDs", "Cedar, DIDs in a group", "muster, globs", "Cedar, globs"]
        .map(|name| (name, Vec::new()));
    for size in [10, 1_000, 100_000, 1_000_000] {
        let work = Work::new("DID", size);
        let (ours, allocations) = work.ours();
        let probe = work.probe();
        let cedar = work.cedar();
        let measured = format!(
            "{ours:.0} ns, {allocations} allocations; a probe {probe:.0} ns; Cedar {} ns",
            count(cedar)
        );
        row(
            &format!("`decide` by DID, {} members", count(size as f64)),
            measured,
            "3 × a probe + 200 ns",
            ours <= 3.0 * probe + 200.0 && allocations == 0,
        );
        lines[0].1.push((size, ours));
        lines[1].1.push((size, cedar));
    }

    for shape in ["suffix", "prefix", "infix"] {
        let times = [10, 1_000, 10_000].map(|size| {
            let work = Work::new(shape, size);
            (size, work.ours().0, if size == 10 || shape == "suffix" { work.cedar() } else { 0.0 })
        });
        let [(_, few, cedar), (_, some, _), (_, many, _)] = times;
        let measured = format!("{few:.0} ns; Cedar {} ns: {:.0} ×", count(cedar), cedar / few);
        row(&format!("`decide`, 10 {shape} globs"), measured, "50 × Cedar", cedar >= 50.0 * few);
        let measured = format!("{some:.0} and {many:.0} ns: {:.1} × the time at 10", many / few);
        row(
            &format!("`decide`, 1,000 and 10,000 {shape} globs"),
            measured,
            "2 ×",
            many <= 2.0 * few,
        );
        if shape == "suffix" {
            (lines[2].1, lines[3].1) =
                times.iter().map(|&(size, ours, cedar)| ((size, ours), (size, cedar))).unzip();
        }
    }
    std::fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/check-time.svg"), plot::svg(&lines))
        .unwrap();
}
