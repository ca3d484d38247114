//! Three nodes and three NATS servers, failing in turn while the reference PDS streams changes.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::Duration,
};

use serde_json::{Value, json};

use super::{APPLIED, intrude, leaders, same_head};
use crate::{cli::run, support::*};

fn barred(n: usize) -> String {
    format!("did:key:z{n}")
}

/// The answers that callers have had, from whichever node would answer.
#[derive(Default)]
struct Witness {
    urls: RefCell<Vec<String>>,
    /// How many bars the PDS has taken.
    written: Cell<usize>,
    /// How many bars have shown in some node's answers.
    in_force: Cell<usize>,
    seq: Cell<u64>,
    hashes: RefCell<BTreeMap<u64, Value>>,
    keys: RefCell<Vec<Value>>,
}

impl Witness {
    async fn call(
        &self,
        turn: usize,
        method: &str,
        params: &[(&str, &str)],
        body: Option<Value>,
    ) -> Option<Value> {
        let url = format!("{}/xrpc/io.atcr.acl.{method}", self.urls.borrow()[turn % 3]);
        let request =
            body.map_or_else(|| client().get(&url), |body| client().post(&url).json(&body));
        let response = request.query(params).timeout(Duration::from_secs(1)).send().await.ok()?;
        assert!([200, 503].contains(&response.status().as_u16()), "{method}: {response:?}");
        response.error_for_status().ok()?.json().await.ok()
    }

    /// Asks as a caller behind a load balancer would, with the `seq` of its last answer.
    async fn ask(&self, turn: usize, hold: &str) -> Option<()> {
        let known = self.in_force.get();
        let seq = self.seq.get();
        let subjects = known.saturating_sub(1)..self.written.get();
        let checks = Vec::from_iter(subjects.map(|n| json!({"hold": hold, "subject": barred(n)})));
        let mut answer = self
            .call(turn, "checkMany", &[], Some(json!({"checks": checks, "minSeq": seq})))
            .await?;
        assert!(answer["seq"].as_u64().unwrap() >= seq);

        self.seq.set(answer["seq"].as_u64().unwrap());
        let results = answer["results"].take();

        // A node that has just started cannot vouch for anything yet.
        let results =
            Vec::from_iter(results.as_array().unwrap().iter().filter(|it| it["reason"] != "stale"));
        let bars = results.iter().take_while(|it| it["reason"] == "barred").count();
        assert!(known == 0 || results.is_empty() || bars > 0, "bar {known} is lost: {results:?}");
        self.in_force.set(known.max(known.saturating_sub(1) + bars));

        let mut head = self.call(turn, "getHead", &[], None).await?;
        self.note_head(head["seq"].as_u64().unwrap(), head["hash"].take());

        let mut made = self
            .call(
                turn,
                "createKey",
                &[],
                Some(json!({"did": "did:key:ci", "name": turn.to_string()})),
            )
            .await?;
        self.keys.borrow_mut().push(made["key"].take());
        Some(())
    }

    /// Remembers an entry's hash, which must be the one that any earlier answer gave.
    fn note_head(&self, seq: u64, hash: Value) {
        let mut hashes = self.hashes.borrow_mut();
        assert_eq!(*hashes.entry(seq).or_insert(hash.clone()), hash, "two entries {seq}");
    }

    /// Waits until a bar that is written from now on is in force on all of `nodes`.
    async fn goes_on(&self, hold: &str, nodes: &[&Muster]) {
        let next = barred(self.written.get() + 1);
        for node in nodes {
            node.becomes(hold, &next, "barred").await;
        }
    }
}

fn all_but(nodes: &[Muster], out: usize) -> Vec<&Muster> {
    nodes.iter().enumerate().filter(|(n, _)| *n != out).map(|(_, node)| node).collect()
}

/// Which processes fail: muster's nodes, or the NATS servers.
#[derive(Clone, Copy)]
enum Faults {
    Nodes,
    Servers,
}

async fn survives(faults: Faults) {
    let (net, mut nats) = tokio::join!(Testnet::start(&[]), Nats::start(3));
    let (owner, hold) = net.owner("skipper.test").await;
    let alice = net.account("alice.test").await;
    net.put(&owner, CREW, "all", rule("*")).await;

    let mut nodes = Vec::new();
    let mut cables = Vec::new();
    for name in ["a", "b", "c"] {
        let cable = Cable::to(&nats).await;
        nodes.push(
            Muster::serve([net.flags(), cable.flags.clone()].concat(), &["--node-name", name])
                .await,
        );
        cables.push(cable);
    }
    assert_eq!(nats.stream("muster-log").await["config"]["num_replicas"], 3);

    let witness = Witness::default();
    let stop = Cell::new(false);
    *witness.urls.borrow_mut() = nodes.iter().map(|node| node.url.clone()).collect();
    let pace = || tokio::time::interval(Duration::from_millis(150));
    let write = async {
        let mut pace = pace();
        while !stop.get() {
            let n = witness.written.get();
            net.put(&owner, BARRED, &n.to_string(), rule(&barred(n))).await;
            witness.written.set(n + 1);
            pace.tick().await;
        }
    };

    let ask = async {
        let mut pace = pace();
        for turn in (0..).take_while(|_| !stop.get()) {
            witness.ask(turn, &hold).await;
            pace.tick().await;
        }
    };

    let fail = async {
        match faults {
            Faults::Nodes => fail_nodes(&mut nodes, &cables, &witness, &hold).await,
            Faults::Servers => {
                for n in 0..3 {
                    nats.kill(n).await;
                    witness.goes_on(&hold, &all_but(&nodes, 3)).await;
                    nats.resume(n).await;
                    nats.whole().await;
                }
            }
        }
        witness.goes_on(&hold, &all_but(&nodes, 3)).await;
        until(async || {
            let has_answers = witness.in_force.get() > 0 && !witness.keys.borrow().is_empty();
            has_answers.then_some(()).ok_or("no caller has had an answer".into())
        })
        .await;
        stop.set(true);
    };
    tokio::join!(write, ask, fail);

    let written = witness.written.get();
    for node in &nodes {
        node.becomes(&hold, &barred(written - 1), "barred").await;
        node.becomes(&hold, &alice.did, "pattern").await;
    }
    let (seq, hash) = same_head(&all_but(&nodes, 3)).await;
    witness.note_head(seq, hash);

    all_nodes_answer_alike(&nodes, &hold, &alice.did, written, seq).await;
    for node in &nodes {
        nothing_is_lost_or_doubled(node, &witness).await;
    }

    for node in &mut nodes {
        assert!(node.terminate().await.success());
        let (code, out, _) = run(command().args(["verify", "--data"]).arg(node.data())).await;
        assert_eq!(code, 0, "{out}");
    }
}

/// Asks about each of the `written` bars and about Alice, both now and at `seq`.
async fn all_nodes_answer_alike(
    nodes: &[Muster],
    hold: &str,
    alice: &str,
    written: usize,
    seq: u64,
) {
    let subjects = (0..written).map(barred).chain([alice.to_owned()]);
    let checks = Vec::from_iter(subjects.map(|subject| json!({"hold": hold, "subject": subject})));
    let expected = Vec::from_iter(std::iter::repeat_n("barred", written).chain(["pattern"]));

    let mut answers = Vec::new();
    for node in nodes {
        for (checks, expected) in checks.chunks(1_000).zip(expected.chunks(1_000)) {
            for at in [Value::Null, seq.into()] {
                let results = node
                    .call("/xrpc/io.atcr.acl.checkMany", &json!({"checks": checks, "at": at}))
                    .await
                    .1["results"]
                    .take();
                assert_eq!(
                    Vec::from_iter(results.as_array().unwrap().iter().map(|it| &it["reason"])),
                    Vec::from_iter(expected)
                );
                answers.extend((!at.is_null()).then_some(results));
            }
        }
    }
    assert!(answers.chunks(answers.len() / 3).all(|theirs| *theirs == answers[..theirs.len()]));
}

async fn nothing_is_lost_or_doubled(node: &Muster, witness: &Witness) {
    let lines = node.export("changes").await;
    for (seq, hash) in witness.hashes.borrow().iter().filter(|(seq, _)| **seq > 0) {
        assert_eq!(lines[*seq as usize]["hash"], *hash, "entry {seq} has changed");
    }
    let changes = lines.iter().filter_map(|line| line["records"]["changes"].as_array()).flatten();
    let mut bars = Vec::from_iter(
        changes
            .filter_map(|it| it["rule"].as_str()?.split_once("barred/")?.1.parse::<usize>().ok()),
    );

    bars.sort_unstable();
    assert_eq!(bars, Vec::from_iter(0..witness.written.get()), "each bar is logged once");
    let keys = node.ok("listKeys", &[]).await["keys"].take();
    let keys = keys.as_array().unwrap();
    assert!(witness.keys.borrow().iter().all(|key| keys.contains(key)));
}

async fn fail_nodes(nodes: &mut [Muster], cables: &[Cable], witness: &Witness, hold: &str) {
    // The leader goes first each time, unless it has had its turn.
    let mut spared = vec![0, 1, 2];
    while !spared.is_empty() {
        let leader = leader_among(&all_but(nodes, 3)).await;
        let n = spared.remove(spared.iter().position(|n| *n == leader).unwrap_or(0));
        nodes[n].kill();
        witness.goes_on(hold, &all_but(nodes, n)).await;
        nodes[n].resume().await;
        witness.urls.borrow_mut()[n] = nodes[n].url.clone();
        nodes[n].ready().await;
    }

    // The paused leader wakes with a socket full of frames that its successor has logged.
    let paused = leader_among(&all_but(nodes, 3)).await;
    nodes[paused].signal("STOP");
    leader_among(&all_but(nodes, paused)).await;
    witness.goes_on(hold, &all_but(nodes, paused)).await;
    nodes[paused].signal("CONT");
    nodes[paused].says("no longer leads").await;

    for from_leader in [0, 1] {
        let n = (leader_among(&all_but(nodes, 3)).await + from_leader) % 3;
        cables[n].cut(true);
        nodes[n].becomes(hold, &barred(0), "barred?").await;
        witness.goes_on(hold, &all_but(nodes, n)).await;
        cables[n].cut(false);
        witness.goes_on(hold, &[&nodes[n]]).await;
    }
    assert!(leaders(&nodes[0]).await.len() >= 5);
}

#[tokio::test]
async fn nodes_are_killed_paused_and_cut_off_and_nothing_is_lost_or_doubled() {
    survives(Faults::Nodes).await;
}

#[tokio::test]
async fn each_nats_server_is_killed_in_turn_and_nothing_is_lost_or_doubled() {
    survives(Faults::Servers).await;
}

#[tokio::test]
async fn a_leader_that_is_overtaken_steps_down_and_an_unfinished_group_never_applies() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let (owner, hold) = fake.owner("skipper.test", &[]);
    let first = nats.node("a", fake.flags("--relay")).await;
    let second = nats.node("b", fake.flags("--relay")).await;

    // The lease is still the leader's, so only the stream can stop it.
    intrude(&nats.jetstream().await, "1", "1/2", b"half of a group").await;
    fake.put(&owner, BARRED, "0", rule(&barred(0)));
    first.says("another node has written to the stream").await;
    for node in [&first, &second] {
        node.becomes(&hold, &barred(0), "barred").await;
    }

    let late = nats.node("c", fake.flags("--relay")).await;
    same_head(&[&first, &second, &late]).await;
    assert!(leaders(&late).await.len() >= 2);
}

#[tokio::test]
async fn a_leader_that_stops_in_order_frees_the_lease_and_saves_its_cursor() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    let (owner, hold) = fake.owner("skipper.test", &[]);
    let mut first = nats.node("a", fake.flags("--relay")).await;

    // The first denial waits for a comparison with the PDS. A later comparison could overtake the
    // stream, and the node would then read the repo again.
    first.becomes(&hold, &barred(0), "no-grant").await;
    for n in 0..3 {
        fake.put(&owner, BARRED, "0", rule(&barred(n)));
        first.reaches(APPLIED, n as u64 + 1).await;
        first.becomes(&hold, &barred(n), "barred").await;
    }
    assert!(first.terminate().await.success());

    let lease = nats.jetstream().await.get_key_value("muster-lease").await.unwrap();
    assert_eq!(lease.get("leader").await.unwrap().unwrap(), "null");
    let second = nats.node("b", fake.flags("--relay")).await;
    fake.asked("subscribeRepos?cursor=2", 1).await;
    assert_eq!(fake.requests("subscribeRepos?cursor=2"), 1, "just before the third event");
    assert_eq!(second.verdict(&hold, &barred(2)).await, "barred");
    assert_eq!(fake.requests("getRepo?"), 1, "the checkpoint came with the log");
}
