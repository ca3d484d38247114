//! Several nodes on real NATS servers.

mod answers;
mod faults;
mod hold;
mod joining;
mod nats;
mod rollback;

use async_nats::{HeaderMap, jetstream::Context};
use serde_json::Value;

use crate::support::*;

/// Counts the commits that came by a stream, and not by a read of the whole repo.
const APPLIED: &str = r#"frames_total{outcome="applied"}"#;

/// The last entry's position and hash.
async fn head(node: &Muster) -> (u64, Value) {
    let mut head = node.ok("getHead", &[]).await;
    (head["seq"].as_u64().unwrap(), head["hash"].take())
}

/// Waits until the nodes' logs end alike.
async fn same_head(nodes: &[&Muster]) -> (u64, Value) {
    until(async || {
        let mut heads = futures_util::future::join_all(nodes.iter().map(|node| head(node))).await;
        heads.dedup();
        <[_; 1]>::try_from(heads).map(|[head]| head).map_err(|heads| format!("{heads:?}"))
    })
    .await
}

/// The nodes that have led, in order.
async fn leaders(node: &Muster) -> Vec<String> {
    let lines = node.export("changes").await;
    lines.iter().filter_map(|line| line["epoch"]["node"].as_str().map(String::from)).collect()
}

/// Appends to the log's stream behind the leader's back.
async fn intrude(jetstream: &Context, format: &str, part: &str, bytes: &'static [u8]) {
    let mut headers = HeaderMap::new();
    headers.insert("Muster-Format", format);
    headers.insert("Muster-Part", part);
    let sent = jetstream.publish_with_headers("muster.log", headers, bytes.into());
    sent.await.unwrap().await.unwrap();
}
