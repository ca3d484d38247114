//! Making a cluster's streams, and judging those that exist.

use std::time::Duration;

use async_nats::jetstream::{
    kv,
    stream::{Config, DiscardPolicy},
};
use serde::Deserialize;
use serde_json::Value;
use tokio::time::{Instant, sleep};

use super::{Applicant, ClusterError, Link, Result, link::PATIENCE, nats, wire::PART_BYTES};
use crate::{
    net::{Http, http::SMALL_BYTES},
    proto::{ServiceUrl, Timestamp},
    query::TrailLimits,
    store::Store,
};

/// Servers that have just started take some seconds to elect their own leaders.
const START_WITHIN: Duration = Duration::from_secs(30);
const NO_SUCH_STREAM: u64 = 10_059;

#[derive(Deserialize)]
pub struct Info {
    /// As it comes, since later servers have settings that the client does not know.
    pub config: Value,
    pub created: Timestamp,
    pub state: State,
    cluster: Option<Peers>,
}

#[derive(Deserialize)]
pub struct State {
    pub first_seq: u64,
    pub last_seq: u64,
    messages: u64,
    pub bytes: u64,
}

#[derive(Deserialize)]
struct Peers {
    leader: Option<String>,
}

pub async fn patiently<T>(attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
    let (began, mut has_warned) = (Instant::now(), false);
    loop {
        match attempt().await {
            Err(ClusterError::Nats(why)) if began.elapsed() < START_WITHIN => {
                if began.elapsed() > PATIENCE && !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!("waiting up to {START_WITHIN:?} for JetStream: {why}");
                }
                sleep(Duration::from_millis(100 + fastrand::u64(..200))).await;
            }
            Err(ClusterError::Nats(why)) => return Err(ClusterError::NotReady(why)),
            outcome => return outcome,
        }
    }
}

impl Link {
    /// As the stream's own leader has it. `None` if there is no such stream.
    pub(super) async fn info(&self, stream: &str) -> Result<Option<Info>> {
        let request = self.jetstream.request(format!("STREAM.INFO.{stream}"), &());
        let reply: Value = self.briefly(async { request.await.map_err(nats) }).await?;
        match &reply["error"] {
            Value::Null => {}
            error if error["err_code"] == NO_SUCH_STREAM => return Ok(None),
            error => return Err(nats(error["description"].as_str().unwrap_or_default())),
        }
        let info: Info = serde_json::from_value(reply).map_err(nats)?;
        match info.cluster.as_ref().is_some_and(|peers| peers.leader.is_none()) {
            true => Err(nats(format!("the stream {stream} has no leader"))),
            false => Ok(Some(info)),
        }
    }

    pub(super) async fn existing(&self, what: &str) -> Result<Info> {
        let name = self.name(what);
        self.info(&name).await?.ok_or_else(|| nats(format!("the stream {name} is gone")))
    }

    /// Nodes may race to make a stream. One wins, and the others find it when they try again.
    async fn create(&self, config: Config) -> Result<()> {
        let name = config.name.clone();
        let config = Config { num_replicas: self.replicas, ..config };
        let request = self.jetstream.request(format!("STREAM.CREATE.{name}"), &config);
        let reply: Value = self.briefly(async { request.await.map_err(nats) }).await?;
        let why = reply["error"]["description"].as_str().unwrap_or_default();
        match reply["error"]["err_code"].as_u64() {
            None => Ok(()),
            Some(10_074) => Err(ClusterError::Unfit(
                name,
                format!("cannot be made: {why}; give --nats-replicas 1"),
            )),
            Some(10_005) => {
                Err(nats(format!("{why}, of {} replicas (--nats-replicas)", self.replicas)))
            }
            Some(10_065) => Err(ClusterError::Unfit(
                name,
                format!("cannot be made: {why}; give another --nats-prefix"),
            )),
            Some(_) => Err(nats(format!("cannot make the stream {name}: {why}"))),
        }
    }
}

/// Why a stream cannot hold the log, and what to do.
fn unfitness(Info { config, state, .. }: &Info, subject: &str) -> Option<&'static str> {
    let number = |name: &str| config[name].as_i64().unwrap_or(0);
    let has_limit = number("max_msgs") > 0 || number("max_bytes") > 0;
    let faults = [
        (
            config["subjects"] != serde_json::json!([subject]),
            "is not muster's; give another --nats-prefix",
        ),
        (
            config["storage"] != "file",
            "is kept in memory, and a restart would drop facts; make it again with file storage",
        ),
        (
            config["retention"] != "limits",
            "drops facts once they are read; make it again with `limits` retention",
        ),
        (number("max_age") > 0, "drops old facts; set its max_age to 0"),
        (
            has_limit && config["discard"] != "new",
            "drops old facts when it is full; lift its limits, or set its discard to `new`",
        ),
        (number("max_msgs_per_subject") > 0, "drops old facts; lift its max_msgs_per_subject"),
        (
            (1..2 * PART_BYTES as i64).contains(&number("max_msg_size")),
            "refuses large commits; lift its max_msg_size",
        ),
        (
            config["no_ack"] == true || config["sealed"] == true,
            "acknowledges no writes; give another --nats-prefix",
        ),
        (
            state.messages != state.last_seq,
            "has lost messages; `muster cluster import` a node's data folder under a new --nats-prefix",
        ),
    ];
    faults.into_iter().find_map(|(applies, fault)| applies.then_some(fault))
}

/// Refuses a log's stream that is unfit, and gives what is weak about one that is not.
fn judge(link: &Link, info: &Info) -> Result<Vec<String>> {
    let (name, replicas) = (link.name("log"), info.config["num_replicas"].as_u64().unwrap_or(1));
    if let Some(fault) = unfitness(info, &link.subject("log")) {
        return Err(ClusterError::Unfit(name, fault.into()));
    }
    let mut warnings = Vec::new();
    if replicas < link.replicas as u64 {
        warnings.push(format!(
            "the stream {name} has {replicas} replicas, not {0}; raise that with `nats stream edit {name} --replicas {0}`, and the same for the cluster's other streams",
            link.replicas
        ));
    }
    if info.config["persist_mode"] == "async" {
        warnings.push(format!("the stream {name} acknowledges facts before it has written them; make it again with the default persist mode"));
    }
    Ok(warnings)
}

/// Makes what is missing.
pub async fn prepare(link: &Link, trail: TrailLimits) -> Result<()> {
    if link.info(&link.name("log")).await?.is_none() {
        link.create(Config {
            name: link.name("log"),
            subjects: vec![link.subject("log")],
            description: Some("muster's log. It must keep every message.".into()),
            discard: DiscardPolicy::New,
            duplicate_window: Duration::from_secs(30),
            deny_delete: true,
            deny_purge: true,
            ..Config::default()
        })
        .await?;
    }
    let mut warnings = judge(link, &link.existing("log").await?)?;
    let (name, max_age) = (link.name("decisions"), trail.retention.max(Duration::from_secs(1)));
    match link.info(&name).await?.map(|info| info.config["max_age"].as_u64().unwrap_or(0)) {
        Some(nanos) if nanos > 0 && Duration::from_nanos(nanos) < max_age => warnings.push(format!(
            "the stream {name} keeps decisions for less than --audit-retention; raise its max_age"
        )),
        Some(_) => {}
        None => {
            let subjects = vec![link.subject("decisions")];
            link.create(Config { name, subjects, max_age, ..Config::default() }).await?;
        }
    }
    warnings.extend(link.limit_decisions(trail.max_bytes).await?);
    if link.info(&format!("KV_{}", link.name("lease"))).await?.is_none() {
        let bucket = kv::Config {
            bucket: link.name("lease"),
            num_replicas: link.replicas,
            ..kv::Config::default()
        };
        link.jetstream.create_key_value(bucket).await.map_err(nats)?;
    }
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(())
}

/// What joining would find, with nothing made. `store` is the data folder, if it could be opened.
pub async fn inspect(
    link: &Link,
    us: &Applicant<'_>,
    store: Option<&Store>,
) -> Result<(String, Vec<String>)> {
    if let Some(store) = store {
        super::require_no_own_log(store)?;
        super::tail::require_same_history(link, store, 1).await?;
    }
    link.require_welcome(us, store).await?;
    let name = link.name("log");
    Ok(match link.info(&name).await? {
        None => (
            format!(
                "the stream {name} will be made, with {} replicas, each on a server of its own",
                link.replicas
            ),
            Vec::new(),
        ),
        Some(info) => (
            format!("the stream {name} keeps all of its {} messages", info.state.messages),
            judge(link, &info)?,
        ),
    })
}

/// Only a server's monitoring port tells how it syncs.
pub async fn sync_warnings(http: &Http, monitors: &[ServiceUrl]) -> Vec<String> {
    const FIX: &str = "set `sync_interval: always` in each server's jetstream block";
    if monitors.is_empty() {
        return vec![format!(
            "by default NATS acknowledges a fact up to two minutes before it syncs it, and a power cut can then lose it; {FIX}, and give --nats-monitor to have that checked"
        )];
    }
    let ask = async |url| match http.json::<Value>(&format!("{url}/jsz"), SMALL_BYTES).await {
        Ok(report) if report["config"]["sync_always"] == true => None,
        Ok(_) => Some(format!(
            "NATS at {url} acknowledges facts before it syncs them, so a power cut can lose them; {FIX}"
        )),
        Err(error) => Some(format!(
            "cannot tell how NATS syncs: {url}: {error}; give --nats-monitor its http_port"
        )),
    };
    futures_util::future::join_all(monitors.iter().map(ask)).await.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_stream_that_could_drop_a_fact_is_unfit() {
        let judge = |change: Value, messages: u64| {
            let mut config = json!({ "subjects": ["m.log"], "storage": "file", "retention": "limits", "discard": "old", "max_msgs": -1 });
            config.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
            let state = State { first_seq: 1, last_seq: 9, messages, bytes: 0 };
            unfitness(
                &Info { config, created: Timestamp::default(), state, cluster: None },
                "m.log",
            )
        };
        assert_eq!(judge(json!({}), 9), None);
        assert_eq!(judge(json!({ "max_bytes": 1 << 30, "discard": "new" }), 9), None);
        assert!(judge(json!({}), 8).unwrap().contains("has lost"));
        for change in [
            json!({ "max_age": 1 }),
            json!({ "max_bytes": 1 << 30 }),
            json!({ "max_msgs": 9 }),
            json!({ "max_msgs_per_subject": 9, "discard": "new" }),
            json!({ "storage": "memory" }),
            json!({ "retention": "interest" }),
        ] {
            assert!(
                judge(change.clone(), 9).is_some_and(|fault| fault.contains("drop")),
                "{change}"
            );
        }
    }
}
