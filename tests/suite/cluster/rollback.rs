//! NATS is restored from a copy that lacks a bar.

use std::fs;

use crate::{cli::run, support::*};

const ALICE: &str = "did:key:zAlice";
const INSTRUCTION: &str = "Run `muster cluster import` on the data folder of a,";

/// A cluster of one node, `a`, which has seen a bar since NATS was copied.
struct Story {
    fake: Fake,
    nats: Nats,
    node: Muster,
    hold: String,
}

impl Story {
    async fn new() -> Self {
        let fake = Fake::start().await;
        let mut nats = Nats::start(1).await;
        let (owner, hold) = fake.owner("skipper.test", &[ALICE]);
        let mut node = nats.node("a", fake.flags("--relay")).await;
        assert!(node.terminate().await.success());
        nats.kill(0).await;
        copy_folder(&nats.folder().join("0"), &nats.folder().join("copy"));

        nats.resume(0).await;
        node.resume().await;
        node.ready().await;
        fake.put(&owner, BARRED, "alice", rule(ALICE));
        node.becomes(&hold, ALICE, "barred").await;
        Self { fake, nats, node, hold }
    }

    async fn restore_nats(&mut self) {
        self.nats.kill(0).await;
        fs::remove_dir_all(self.nats.folder().join("0")).unwrap();
        fs::rename(self.nats.folder().join("copy"), self.nats.folder().join("0")).unwrap();
        self.nats.resume(0).await;
        self.nats.whole().await;
    }

    /// Starts a node on `data`, which must stop with the instructions.
    async fn assert_refused(&self, name: &str, data: &std::path::Path) {
        let flags = [self.fake.flags("--relay"), self.nats.flags()].concat();
        let mut serve = serving(data, &flags);
        let start = run(serve.args(["--node-name", name]));
        let (code, _, error) = tokio::time::timeout(PATIENCE, start).await.expect("it is serving");
        assert!(code == 2 && error.contains(INSTRUCTION), "{error}");
    }

    async fn follow_the_instructions(&mut self) {
        let prefix = "--nats-prefix=recovered".to_owned();
        let mut import = command();
        import.args(["cluster", "import", &prefix, "--data"]).arg(self.node.data());
        assert_eq!(run(import.args(self.nats.flags())).await.0, 0);

        self.node.args.push(prefix.clone());
        self.node.resume().await;
        let empty = self.nats.node("b", [self.fake.flags("--relay"), vec![prefix]].concat()).await;
        assert_eq!(empty.verdict(&self.hold, ALICE).await, "barred");
        assert!(empty.export("decisions").await.iter().any(|line| line["cause"] == "crash"));
    }
}

#[tokio::test]
async fn a_running_node_that_knows_more_stays_up_and_keeps_new_nodes_out() {
    let mut story = Story::new().await;
    story.restore_nats().await;
    let empty = tempfile::tempdir().unwrap();
    story.assert_refused("b", empty.path()).await;

    story.node.says(INSTRUCTION).await;
    assert_eq!(story.node.verdict(&story.hold, ALICE).await, "barred");
    until(async || {
        let membership = story.node.membership().await;
        (membership["aheadOfStream"] == true).then_some(()).ok_or(membership.to_string())
    })
    .await;

    // The warning outlasts the node that gave it.
    assert!(story.node.terminate().await.success());
    story.assert_refused("b", empty.path()).await;
    story.follow_the_instructions().await;
}

#[tokio::test]
async fn a_node_that_knows_more_and_starts_later_stops_the_others() {
    let mut story = Story::new().await;
    assert!(story.node.terminate().await.success());
    story.restore_nats().await;
    let mut early = story.nats.node("b", story.fake.flags("--relay")).await;

    story.assert_refused("a", &story.node.data()).await;
    assert_eq!(early.exit().await.code(), Some(2));
    early.says(INSTRUCTION).await;
    story.follow_the_instructions().await;
}
