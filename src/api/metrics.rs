//! `/metrics`, and the description of each metric.

use axum::{
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};
use metrics::{counter, describe_counter, describe_gauge, gauge};
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};

use super::{Shared, auth::Authorized, error::ApiError};
use crate::{ingest::Invalid, query::QueryError};

const FRAMES: [&str; 9] = [
    "applied",
    "repeated",
    "unchained",
    "unvouched",
    "over-limit",
    "untracked",
    "identity",
    "account",
    "junk",
];

/// Each counter's name, help, label, and the label's values to show from the start.
const COUNTERS: [(&str, &str, &str, &[&str]); 7] = [
    ("muster_decisions_total", "Checks answered", "reason", &[]),
    ("muster_frames_total", "Firehose frames, by what became of them", "outcome", &FRAMES),
    (
        "muster_verification_failures_total",
        "Commits that failed verification",
        "cause",
        &Invalid::CAUSES,
    ),
    ("muster_repo_reads_total", "Reads of a whole repo from its PDS", "outcome", &["ok", "failed"]),
    (
        "muster_repo_compares_total",
        "Comparisons of a repo's revision with its PDS's",
        "outcome",
        &["ok", "failed"],
    ),
    ("muster_lookups_total", "Look-ups of an account", "outcome", &["complete", "failed"]),
    (
        "muster_source_reconnects_total",
        "Connections to a source that ended or failed",
        "source",
        &[],
    ),
];

const GAUGES: [(&str, &str); 9] = [
    ("muster_source_live", "Whether a source is connected and caught up"),
    ("muster_log_seq", "The last position of the log"),
    ("muster_disk_bytes", "The size of the database"),
    (
        "muster_disk_budget_used_bytes",
        "What repos that the operator did not name have used of --disk-budget",
    ),
    ("muster_repos", "Repos followed"),
    ("muster_repos_in_memory", "Repos whose rules are in memory"),
    ("muster_repos_behind", "Repos with a commit that could not be applied yet"),
    ("muster_repos_over_limit", "Repos past a limit"),
    ("muster_accounts", "Accounts whose identity is in memory"),
];

/// Call once, before any node is opened.
pub fn install() -> Result<PrometheusHandle, BuildError> {
    let handle = PrometheusBuilder::new().install_recorder()?;
    for (name, help, label, values) in COUNTERS {
        describe_counter!(name, help);
        values.iter().for_each(|value| counter!(name, label => *value).increment(0));
    }
    for (name, help) in [
        ("muster_repos_refused_total", "Repos not followed, because too many are"),
        ("muster_audit_lost_total", "Decisions that came too fast to be recorded"),
        ("muster_watchers_cut_off_total", "Streams ended because their client stopped reading"),
    ] {
        describe_counter!(name, help);
        counter!(name).increment(0);
    }
    GAUGES.into_iter().for_each(|(name, help)| describe_gauge!(name, help));
    Ok(handle)
}

pub(super) async fn render(_: Authorized, State(api): Shared) -> Result<Response, ApiError> {
    let (Some(node), Some(metrics)) = (&api.node, &api.metrics) else {
        return Err(ApiError::invalid("no server is running"));
    };
    {
        let view = node.store.view();
        gauge!("muster_log_seq").set(view.seq as f64);
        gauge!("muster_repos_in_memory")
            .set(view.repos.values().filter(|repo| repo.rules.is_some()).count() as f64);
        gauge!("muster_repos_behind")
            .set(view.repos.values().filter(|repo| repo.sync.behind).count() as f64);
        gauge!("muster_repos_over_limit")
            .set(view.repos.values().filter(|repo| repo.sync.over.is_some()).count() as f64);
    }
    gauge!("muster_disk_bytes").set(node.store.disk_bytes().map_err(QueryError::from)? as f64);
    gauge!("muster_disk_budget_used_bytes").set(node.ingest.budget_spent() as f64);
    gauge!("muster_repos").set(node.ingest.followed() as f64);
    gauge!("muster_accounts").set(node.directory.len() as f64);
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics.render())
        .into_response())
}
