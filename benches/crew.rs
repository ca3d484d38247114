//! Adding one member to the hold's own repo, when it is small and when it is large: `cargo bench --bench crew`.

mod common;

use std::time::Instant;

use common::*;
use serde_json::{Value, json};

const SIZES: [usize; 2] = [100, 100_000];
const ROUNDS: usize = 300;
const TARGET: f64 = 3.0;

struct Hold<'a> {
    fake: &'a Fake,
    owner: &'a str,
    muster: Muster,
    port: u16,
}

impl Hold<'_> {
    /// Gives the milliseconds from the request to its answer.
    async fn apply(
        &self,
        http: &reqwest::Client,
        verb: &str,
        members: std::ops::Range<usize>,
    ) -> f64 {
        let did = format!("did:web:localhost%3A{}", self.port);
        let method = "com.atproto.repo.applyWrites";

        // Keys all over the tree, as `muster crew add` makes them.
        let write = |n: usize| {
            let key = format!("{:016x}", fastrand::Rng::with_seed(n as u64).u64(..));
            json!({"$type": format!("{method}#{verb}"), "collection": CREW, "rkey": key, "value": rule(&member(n))})
        };
        let request = http
            .post(format!("http://127.0.0.1:{}/xrpc/{method}", self.port))
            .bearer_auth(self.fake.token(self.owner, &did, method));
        let request =
            request.json(&json!({"repo": did, "writes": members.map(write).collect::<Value>()}));
        let began = Instant::now();
        let (status, answer) = read(request).await;
        assert_eq!(status, 200, "{answer}");
        began.elapsed().as_secs_f64() * 1000.0
    }
}

#[tokio::main]
async fn main() {
    let fake = Fake::start().await;
    let http = client();
    let mut holds = Vec::new();
    let owner = fake.account("owner.test");
    for size in SIZES {
        let port = free_port();
        let muster = Muster::serve(
            fake.flags("--relay"),
            &[&format!("--hold-listen=127.0.0.1:{port}"), "--hold-owner", &owner],
        )
        .await;
        let hold = Hold { fake: &fake, owner: &owner, muster, port };
        for first in (0..size).step_by(200) {
            hold.apply(&http, "create", first..size.min(first + 200)).await;
        }
        holds.push((hold, Vec::new()));
    }

    // In turns, so that both meet the same noise. Each member goes again, so that the sizes hold.
    for n in (1_000_000..).take(ROUNDS) {
        for (hold, times) in &mut holds {
            times.push(hold.apply(&http, "create", n..n + 1).await);
            hold.apply(&http, "delete", n..n + 1).await;
        }
    }

    let mut medians = Vec::new();
    for ((hold, mut times), size) in holds.into_iter().zip(SIZES) {
        times.sort_by(f64::total_cmp);
        medians.push(times[ROUNDS / 2]);
        println!(
            "{size} members: median {:.2} ms, p99 {:.2} ms, {} resident",
            times[ROUNDS / 2],
            times[ROUNDS * 99 / 100],
            memory(&hold.muster, "VmRSS")
        );
    }
    println!("ratio {:.2}", medians[1] / medians[0]);
    assert!(medians[1] <= TARGET * medians[0], "over the target of {TARGET}");
}
