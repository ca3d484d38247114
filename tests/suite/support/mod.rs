//! The binary under test, the reference servers, and a peer that can be made to lie.

mod dns;
mod fake;
mod folder;
mod muster;
mod nats;
mod own_hold;
mod repo;
mod testnet;

use std::{
    sync::atomic::{AtomicU32, Ordering},
    time::{Duration, Instant},
};

pub use dns::dns_server;
pub use fake::{Fake, Reply};
pub use folder::{copy_folder, files_under, flush_to_tables};
pub use muster::{Muster, Watcher, command, serving};
pub use nats::{Cable, Nats, leader_among};
pub use own_hold::OwnHold;
pub use repo::{Event, Key, Repo, car, cbor, cid_of};
use serde_json::{Value, json};
pub use testnet::{Account, Tap, Testnet};

pub const CREW: &str = "io.atcr.hold.crew";
pub const BARRED: &str = "io.atcr.hold.crew.barred";

/// Only a failing test waits this long. A release build is for benchmarks and long runs.
pub const PATIENCE: Duration = Duration::from_secs(if cfg!(debug_assertions) { 60 } else { 300 });

/// Polls until `probe` gives `Ok`. Its last `Err` explains a failure.
pub async fn until<T>(probe: impl AsyncFnMut() -> Result<T, String>) -> T {
    until_within(PATIENCE, probe).await
}

/// As [`until`], for something that is meant to take long.
pub async fn until_within<T>(
    patience: Duration,
    mut probe: impl AsyncFnMut() -> Result<T, String>,
) -> T {
    let began = Instant::now();
    loop {
        match probe().await {
            Ok(value) => return value,
            Err(state) => assert!(began.elapsed() < patience, "gave up waiting: {state}"),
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

/// A port for a server that is started later. It is below the range that the system hands out, so
/// no other socket takes it meanwhile.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    loop {
        // Test runs that overlap start from different places.
        let offset = std::process::id() % 20_000 * 1_009 + TAKEN.fetch_add(1, Ordering::Relaxed);
        let port = 12_000 + (offset % 20_000) as u16;
        if std::net::TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

/// The status, and the reason for a denial, an error's name or else `ok`.
pub type Outcome = (u16, String);

pub fn outcome((status, body): (u16, Value)) -> Outcome {
    (status, body["reason"].as_str().or(body["error"].as_str()).unwrap_or("ok").into())
}

pub fn is(status: u16, name: &str) -> Outcome {
    (status, name.into())
}

pub async fn read(request: reqwest::RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    (response.status().as_u16(), response.json().await.unwrap_or_default())
}

pub fn team(owner: &str) -> String {
    format!("at://{owner}/io.atcr.hold/team")
}

/// A grant or a bar, for a DID or a pattern, in every hold of its repo.
pub fn rule(who: &str) -> Value {
    let field = if who.starts_with("did:") { "member" } else { "memberPattern" };
    json!({ field: who, "role": "write" })
}
