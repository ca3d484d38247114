//! The binary under test, the reference servers, and a peer that can be made to lie.

mod fake;
mod muster;
mod repo;
mod testnet;

use std::time::{Duration, Instant};

pub use fake::{Fake, Reply};
pub use muster::{Muster, command, serving};
pub use repo::{Event, Key, Repo, car, cbor, cid_of};
use serde_json::{Value, json};
pub use testnet::{Account, Tap, Testnet};

pub const CREW: &str = "io.atcr.hold.crew";
pub const BARRED: &str = "io.atcr.hold.crew.barred";

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` gives `Ok`. Its last `Err` explains a failure.
pub async fn until<T>(mut probe: impl AsyncFnMut() -> Result<T, String>) -> T {
    let began = Instant::now();
    loop {
        match probe().await {
            Ok(value) => return value,
            Err(state) => assert!(began.elapsed() < PATIENCE, "gave up waiting: {state}"),
        }
        tokio::time::sleep(Duration::from_millis(15)).await;
    }
}

pub fn client() -> reqwest::Client {
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .pool_idle_timeout(Duration::from_secs(2))
        .build()
        .unwrap()
}

pub fn team(owner: &str) -> String {
    format!("at://{owner}/io.atcr.hold/team")
}

/// A grant or a bar, for a DID or a pattern, in every hold of its repo.
pub fn rule(who: &str) -> Value {
    let field = if who.starts_with("did:") { "member" } else { "memberPattern" };
    json!({ field: who, "role": "write" })
}
