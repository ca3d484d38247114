//! Servers that behave as those on the real network do, and not as the specification says.

mod accounts;
mod confirming;
mod finding;
mod followers;
mod moving;
mod streams;
mod waiting;

use serde_json::Value;

use crate::support::*;

const SOCKET: &str = "subscribeRepos";
const QUICK_POLLS: &str = "--poll-interval=1s";

/// A relay, and a PDS that is also the directory. The PDS hosts a hold whose crew is Alice.
struct Network {
    relay: Fake,
    pds: Fake,
    owner: String,
    hold: String,
    alice: String,
}

impl Network {
    async fn new() -> Self {
        let relay = Fake::start().await;
        let pds = Fake::start().await;
        let alice = pds.account("alice.corp.test");
        let (owner, hold) = pds.owner("skipper.test", &[&alice]);
        relay.world().listed.push(owner.clone());
        relay.world().statuses.extend([(owner.clone(), None), (alice.clone(), None)]);
        Self { relay, pds, owner, hold, alice }
    }

    /// Flags that resolve at the PDS, with no source.
    fn resolvers(&self) -> Vec<String> {
        [&self.pds.flags("--pds")[1..], &["--allow-private-network".into()]].concat()
    }

    fn flags(&self) -> Vec<String> {
        [self.resolvers(), vec![format!("--relay={}", self.relay.url)]].concat()
    }

    /// A muster that follows the relay, and has a cursor there. No check has named the hold.
    async fn muster(&self, extra: &[&str]) -> Muster {
        let muster = Muster::serve(self.flags(), extra).await;
        self.pass_on_an_event(&muster).await;
        muster
    }

    /// Waits until muster has handled everything that the relay has sent.
    async fn pass_on_an_event(&self, muster: &Muster) {
        let seen = muster.metric("\"identity\"").await;
        self.relay.emit(Event::identity("did:plc:bystander"));
        muster.reaches("\"identity\"", seen + 1).await;
    }

    /// Bars Alice at the PDS, and gives the commit, which no stream has carried.
    fn bar_alice(&self) -> Event {
        self.pds.repo(&self.owner, |repo| repo.put(&format!("{BARRED}/alice"), rule(&self.alice)))
    }

    async fn alice_is(&self, muster: &Muster) -> String {
        muster.reason(&self.hold, &self.alice).await
    }

    async fn alice_becomes(&self, muster: &Muster, reason: &str) {
        muster.becomes(&self.hold, &self.alice, reason).await;
    }

    /// Waits for more comparisons of repos, and so for as many poll intervals.
    async fn polls(&self, muster: &Muster, count: u64) {
        let done = muster.metric("repo_compares").await;
        muster.reaches("repo_compares", done + count).await;
    }
}

async fn first_source(muster: &Muster) -> Value {
    muster.ok("getStatus", &[]).await["sources"][0].take()
}

/// The `failure` that `listProblems` shows for a hold's repo, or `none`.
async fn failure_of(muster: &Muster, hold: &str) -> String {
    let problems = muster.ok("listProblems", &[("hold", hold)]).await;
    problems["repos"][0]["failure"].as_str().unwrap_or("none").into()
}

async fn failure_becomes(muster: &Muster, hold: &str, expected: &str) {
    until(async || {
        let failure = failure_of(muster, hold).await;
        (failure == expected).then_some(()).ok_or(failure)
    })
    .await;
}
