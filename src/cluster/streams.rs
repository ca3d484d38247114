//! Making a cluster's streams, and judging those that exist.

use std::time::Duration;

use async_nats::jetstream::{
    kv,
    stream::{Config, DiscardPolicy},
};
use serde::Deserialize;
use serde_json::Value;
use tokio::time::{Instant, sleep};

use super::{
    ClusterError, JoiningNode, NatsLink, Result, link::REQUEST_TIMEOUT, nats_error,
    wire::PART_BYTES,
};
use crate::{
    net::{HttpClient, http::SMALL_BYTES},
    proto::{ServiceUrl, Timestamp},
    query::TrailLimits,
    store::Store,
};

/// Servers that have just started take some seconds to elect their own leaders.
const START_WITHIN: Duration = Duration::from_secs(30);

// JetStream's error codes.
const NO_SUCH_STREAM: u64 = 10_059;
const REPLICAS_NOT_SUPPORTED: u64 = 10_074;
const NO_SUITABLE_PEERS: u64 = 10_005;
const SUBJECTS_OVERLAP: u64 = 10_065;

/// NATS's description of a stream.
#[derive(Deserialize)]
pub struct StreamInfo {
    /// The settings as raw JSON, since later servers have settings that the client does not know.
    pub config: Value,
    pub created: Timestamp,
    pub state: StreamState,
    cluster: Option<StreamReplicas>,
}

/// What a stream holds.
#[derive(Deserialize)]
pub struct StreamState {
    pub first_seq: u64,
    pub last_seq: u64,
    messages: u64,
    pub bytes: u64,
}

/// The NATS servers that keep a stream.
#[derive(Deserialize)]
struct StreamReplicas {
    leader: Option<String>,
}

/// Repeats `attempt` through the passing failures of NATS servers that have just started.
pub async fn retry_while_starting<T>(attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    let mut has_warned = false;
    loop {
        match attempt().await {
            Err(ClusterError::Nats(why)) if began.elapsed() < START_WITHIN => {
                if began.elapsed() > REQUEST_TIMEOUT && !has_warned {
                    has_warned = true;
                    tracing::warn!("waiting up to {START_WITHIN:?} for JetStream: {why}");
                }
                sleep(Duration::from_millis(100 + fastrand::u64(..200))).await;
            }
            Err(ClusterError::Nats(why)) => return Err(ClusterError::NotReady(why)),
            outcome => return outcome,
        }
    }
}

impl NatsLink {
    /// A stream's description, from the stream's own leader. `None` if there is no such stream.
    pub(super) async fn stream_info(&self, stream: &str) -> Result<Option<StreamInfo>> {
        let request = self.jetstream.request(format!("STREAM.INFO.{stream}"), &());
        let reply: Value = self.within_timeout(async { request.await.map_err(nats_error) }).await?;
        match &reply["error"] {
            Value::Null => {}
            error if error["err_code"] == NO_SUCH_STREAM => return Ok(None),
            error => return Err(nats_error(error["description"].as_str().unwrap_or_default())),
        }

        let info: StreamInfo = serde_json::from_value(reply).map_err(nats_error)?;
        if info.cluster.as_ref().is_some_and(|replicas| replicas.leader.is_none()) {
            return Err(nats_error(format!("the stream {stream} has no leader")));
        }
        Ok(Some(info))
    }

    /// The description of the cluster's stream `what`, which should exist.
    pub(super) async fn existing_stream(&self, what: &str) -> Result<StreamInfo> {
        let name = self.stream_name(what);
        self.stream_info(&name)
            .await?
            .ok_or_else(|| nats_error(format!("the stream {name} is gone")))
    }

    /// Nodes may race to make a stream. One node wins, and the others find the stream when
    /// they try again.
    async fn create_stream(&self, config: Config) -> Result<()> {
        let name = config.name.clone();
        let config = Config { num_replicas: self.replicas, ..config };
        let request = self.jetstream.request(format!("STREAM.CREATE.{name}"), &config);
        let reply: Value = self.within_timeout(async { request.await.map_err(nats_error) }).await?;

        let why = reply["error"]["description"].as_str().unwrap_or_default();
        match reply["error"]["err_code"].as_u64() {
            None => Ok(()),
            Some(REPLICAS_NOT_SUPPORTED) => Err(ClusterError::Unfit(
                name,
                format!("cannot be made: {why}; give --nats-replicas 1"),
            )),
            Some(NO_SUITABLE_PEERS) => {
                Err(nats_error(format!("{why}, of {} replicas (--nats-replicas)", self.replicas)))
            }
            Some(SUBJECTS_OVERLAP) => Err(ClusterError::Unfit(
                name,
                format!("cannot be made: {why}; give another --nats-prefix"),
            )),
            Some(_) => Err(nats_error(format!("cannot make the stream {name}: {why}"))),
        }
    }
}

/// Why a stream cannot hold the log, and what to do about that.
fn why_unfit(StreamInfo { config, state, .. }: &StreamInfo, subject: &str) -> Option<&'static str> {
    let number = |name: &str| config[name].as_i64().unwrap_or(0);
    let has_limit = number("max_msgs") > 0 || number("max_bytes") > 0;

    if config["subjects"] != serde_json::json!([subject]) {
        Some("is not muster's; give another --nats-prefix")
    } else if config["storage"] != "file" {
        Some("is kept in memory, and a restart would drop facts; make it again with file storage")
    } else if config["retention"] != "limits" {
        Some("drops facts once they are read; make it again with `limits` retention")
    } else if number("max_age") > 0 {
        Some("drops old facts; set its max_age to 0")
    } else if has_limit && config["discard"] != "new" {
        Some("drops old facts when it is full; lift its limits, or set its discard to `new`")
    } else if number("max_msgs_per_subject") > 0 {
        Some("drops old facts; lift its max_msgs_per_subject")
    } else if (1..2 * PART_BYTES as i64).contains(&number("max_msg_size")) {
        Some("refuses large commits; lift its max_msg_size")
    } else if config["no_ack"] == true || config["sealed"] == true {
        Some("acknowledges no writes; give another --nats-prefix")
    } else if state.messages != state.last_seq {
        Some(
            "has lost messages; `muster cluster import` a node's data folder under a new --nats-prefix",
        )
    } else {
        None
    }
}

/// Refuses a stream that is unfit for the log, and gives warnings about a stream that is only weak.
fn check_log_stream(link: &NatsLink, info: &StreamInfo) -> Result<Vec<String>> {
    let name = link.stream_name("log");
    if let Some(fault) = why_unfit(info, &link.subject("log")) {
        return Err(ClusterError::Unfit(name, fault.into()));
    }

    let mut warnings = Vec::new();
    let replicas = info.config["num_replicas"].as_u64().unwrap_or(1);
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

/// Makes whichever of the cluster's streams are missing, and logs what is weak about the others.
pub async fn prepare(link: &NatsLink, trail: TrailLimits) -> Result<()> {
    let mut warnings = prepare_log(link).await?;
    warnings.extend(prepare_decisions(link, trail.retention).await?);
    warnings.extend(link.limit_decisions(trail.max_bytes).await?);
    prepare_lease_bucket(link).await?;

    for warning in warnings {
        tracing::warn!("{warning}");
    }
    Ok(())
}

/// Makes the log's stream if it is missing, and gives any warnings.
async fn prepare_log(link: &NatsLink) -> Result<Vec<String>> {
    if link.stream_info(&link.stream_name("log")).await?.is_none() {
        let config = Config {
            name: link.stream_name("log"),
            subjects: vec![link.subject("log")],
            description: Some("muster's log. It must keep every message.".into()),
            discard: DiscardPolicy::New,
            duplicate_window: Duration::from_secs(30),
            deny_delete: true,
            deny_purge: true,
            ..Config::default()
        };
        link.create_stream(config).await?;
    }
    check_log_stream(link, &link.existing_stream("log").await?)
}

/// Makes the stream of decisions if it is missing, and gives any warning.
async fn prepare_decisions(link: &NatsLink, retention: Duration) -> Result<Option<String>> {
    let name = link.stream_name("decisions");
    let max_age = retention.max(Duration::from_secs(1));
    let Some(info) = link.stream_info(&name).await? else {
        let subjects = vec![link.subject("decisions")];
        link.create_stream(Config { name, subjects, max_age, ..Config::default() }).await?;
        return Ok(None);
    };

    let kept_for = Duration::from_nanos(info.config["max_age"].as_u64().unwrap_or(0));
    if kept_for.is_zero() || kept_for >= max_age {
        return Ok(None);
    }
    Ok(Some(format!(
        "the stream {name} keeps decisions for less than --audit-retention; raise its max_age"
    )))
}

async fn prepare_lease_bucket(link: &NatsLink) -> Result<()> {
    let bucket = link.stream_name("lease");
    if link.stream_info(&format!("KV_{bucket}")).await?.is_none() {
        let config = kv::Config { bucket, num_replicas: link.replicas, ..kv::Config::default() };
        link.jetstream.create_key_value(config).await.map_err(nats_error)?;
    }
    Ok(())
}

/// What the checks of joining found, when nothing stands in the way of joining.
pub struct JoinReport {
    /// The state of the log's stream, in words for people.
    pub description: String,
    pub warnings: Vec<String>,
}

/// Makes the checks of joining, but changes nothing. `store` is the data folder, if it could be
/// opened.
pub async fn inspect(
    link: &NatsLink,
    applicant: &JoiningNode<'_>,
    store: Option<&Store>,
) -> Result<JoinReport> {
    if let Some(store) = store {
        super::require_no_own_log(store)?;
        super::tail::require_same_history(link, store, 1).await?;
    }
    link.require_peers_agree(applicant, store).await?;

    let name = link.stream_name("log");
    let Some(info) = link.stream_info(&name).await? else {
        let description = format!(
            "the stream {name} will be made, with {} replicas, each on a server of its own",
            link.replicas
        );
        return Ok(JoinReport { description, warnings: Vec::new() });
    };
    let description =
        format!("the stream {name} keeps all of its {} messages", info.state.messages);
    Ok(JoinReport { description, warnings: check_log_stream(link, &info)? })
}

/// Warns of servers that acknowledge a write before syncing it. Only a server's monitoring port tells
/// how it syncs.
pub async fn sync_warnings(http: &HttpClient, monitors: &[ServiceUrl]) -> Vec<String> {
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

    /// The fault of a stream with these changed settings, which holds `messages` of the 9 written.
    fn fault(change: Value, messages: u64) -> Option<&'static str> {
        let mut config = json!({ "subjects": ["m.log"], "storage": "file", "retention": "limits", "discard": "old", "max_msgs": -1 });
        config.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        let state = StreamState { first_seq: 1, last_seq: 9, messages, bytes: 0 };
        let info = StreamInfo { config, created: Timestamp::default(), state, cluster: None };
        why_unfit(&info, "m.log")
    }

    #[test]
    fn a_stream_that_keeps_every_fact_is_fit() {
        assert_eq!(fault(json!({}), 9), None);
        assert_eq!(fault(json!({ "max_bytes": 1 << 30, "discard": "new" }), 9), None);
    }

    #[test]
    fn a_stream_that_has_lost_a_message_is_unfit() {
        assert!(fault(json!({}), 8).unwrap().contains("has lost"));
    }

    #[test]
    fn a_stream_that_could_drop_a_fact_is_unfit() {
        for change in [
            json!({ "max_age": 1 }),
            json!({ "max_bytes": 1 << 30 }),
            json!({ "max_msgs": 9 }),
            json!({ "max_msgs_per_subject": 9, "discard": "new" }),
            json!({ "storage": "memory" }),
            json!({ "retention": "interest" }),
        ] {
            assert!(
                fault(change.clone(), 9).is_some_and(|fault| fault.contains("drop")),
                "{change}"
            );
        }
    }
}
