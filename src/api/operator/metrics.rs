//! `/metrics`, and the description of each metric.

use std::time::Duration;

use axum::{
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};
use metrics::{counter, describe_counter, describe_histogram, histogram};
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};

use super::{Shared, auth::Authorized, process, status::Status};
use crate::{
    api::error::ApiError,
    ingest::SourceStatus,
    membership::{ClusterStatus, Role},
    verify::Invalid,
};

/// Samples wait in memory until they are counted, whether or not anyone scrapes.
const COUNT_EVERY: Duration = Duration::from_secs(1);
const BUCKETS: [f64; 14] =
    [1e-5, 1e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 3.0, 10.0, 60.0];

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
const COUNTERS: [(&str, &str, &str, &[&str]); 12] = [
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
        "muster_uploads_total",
        "Uploads that have ended",
        "outcome",
        &["completed", "aborted", "swept"],
    ),
    (
        "muster_hold_probes_total",
        "Searches at a PDS for a hold that a check named and no source had shown",
        "outcome",
        &["found", "missed", "failed", "limited"],
    ),
    (
        "muster_hold_requests_total",
        "Requests to the hold's listener",
        "outcome",
        &["ok", "unauthenticated", "denied", "refused", "failed"],
    ),
    (
        "muster_space_pulls_total",
        "Pulls of a space's private rules",
        "outcome",
        &["operations", "archive", "failed"],
    ),
    (
        "muster_space_credentials_total",
        "Credentials for the hold's own spaces",
        "outcome",
        &["issued", "revoked"],
    ),
    (
        "muster_space_notices_total",
        "Updates and revocations sent for the hold's own spaces",
        "outcome",
        &["delivered", "failed", "dropped"],
    ),
];

/// Call once, before any node is opened.
pub fn install() -> Result<PrometheusHandle, BuildError> {
    let handle = PrometheusBuilder::new().set_buckets(&BUCKETS)?.install_recorder()?;
    for (name, help, label, values) in COUNTERS {
        describe_counter!(name, help);
        values.iter().for_each(|value| counter!(name, label => *value).increment(0));
    }
    for (name, help) in [
        ("muster_checks_failed_total", "Checks and batches that got an error, not an answer"),
        ("muster_repo_waits_total", "Times that a query waited for word of a repo from its PDS"),
        ("muster_repos_refused_total", "Repos not followed, because too many are"),
        ("muster_audit_lost_total", "Decisions that came too fast to be recorded"),
        ("muster_audit_dropped_total", "Old decisions dropped to keep the trail within its size"),
        ("muster_watchers_cut_off_total", "Streams ended because their client stopped reading"),
        ("muster_cluster_terms_total", "Times that this node has become its cluster's leader"),
        ("muster_uploaded_bytes_total", "The size of completed uploads"),
    ] {
        describe_counter!(name, help);
        counter!(name).increment(0);
    }
    for (name, help) in [
        ("muster_check_duration_seconds", "Time to answer a check or a batch, look-ups included"),
        ("muster_commit_delay_seconds", "Time from a commit's arrival until checks see its rules"),
    ] {
        describe_histogram!(name, help);
        drop(histogram!(name));
    }
    let upkeep = handle.clone();
    std::thread::spawn(move || {
        loop {
            std::thread::sleep(COUNT_EVERY);
            upkeep.run_upkeep();
        }
    });
    Ok(handle)
}

/// Figures read at each scrape. Outside the registry, a source that is gone leaves no series behind.
fn readings(status: &Status) -> String {
    let mut text = String::new();
    let mut family = |name: &str, help: &str, samples: Vec<(String, f64)>| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        text += &format!("# HELP muster_{name} {help}\n# TYPE muster_{name} {kind}\n");
        text.extend(
            samples.iter().map(|(labels, value)| format!("muster_{name}{labels} {value}\n")),
        );
    };
    let by_source = |value: fn(&SourceStatus) -> f64| {
        status
            .sources
            .iter()
            .map(|it| (format!("{{source={:?}}}", it.url.as_str()), value(it)))
            .collect()
    };
    family(
        "source_live",
        "Whether a source is connected and caught up",
        by_source(|it| u8::from(it.live).into()),
    );
    family(
        "source_lag_seconds",
        "How far behind a source's events muster is",
        by_source(|it| it.lag_ms as f64 / 1e3),
    );
    family(
        "source_reconnects_total",
        "Connections to a source that ended or failed",
        by_source(|it| it.reconnects as f64),
    );
    family(
        "build_info",
        "The version, as a label",
        vec![(format!("{{version={:?}}}", status.version), 1.0)],
    );
    let (Status { repos, bytes, .. }, count) = (status, |count: usize| Some(count as f64));
    let of_cluster =
        |value: fn(&ClusterStatus) -> f64| Some(status.cluster.as_ref().map_or(0.0, value));
    for (name, help, value) in [
        ("cluster_member", "Whether this is a node of a cluster", of_cluster(|_| 1.0)),
        (
            "cluster_leader",
            "Whether this node leads its cluster",
            of_cluster(|it| u8::from(it.role == Role::Leader).into()),
        ),
        (
            "cluster_lag_entries",
            "Log entries that the leader has and this node has not",
            of_cluster(|it| it.lag_entries as f64),
        ),
        (
            "cluster_lag_seconds",
            "Time since this node was last known to have all of the log",
            of_cluster(|it| it.lag_ms as f64 / 1e3),
        ),
        (
            "cluster_settings_differ",
            "Whether the leader has other sources or limits than this node",
            of_cluster(|it| u8::from(it.settings_differ).into()),
        ),
        ("uploads_open", "Uploads begun and not ended", count(status.open_uploads)),
        (
            "ready",
            "Whether every source has caught up and been searched",
            count(status.ready.into()),
        ),
        ("repos", "Repos followed", count(repos.followed)),
        ("repos_in_memory", "Repos whose rules are in memory", count(repos.in_memory)),
        (
            "repos_backfilling",
            "Repos that wait for a whole read, or are in one",
            count(repos.backfilling),
        ),
        ("repos_behind", "Repos with a commit that could not be applied yet", count(repos.behind)),
        ("repos_stale", "Repos not confirmed lately, whose holds deny", count(repos.stale)),
        ("repos_failing", "Repos whose last read or poll failed", count(repos.failing)),
        ("repos_over_limit", "Repos past a limit, whose holds deny", count(repos.over_limit)),
        ("accounts", "Accounts whose identity is in memory", count(status.accounts)),
        ("log_seq", "The last position of the log", Some(status.seq as f64)),
        (
            "log_bytes",
            "The size of the log and its evidence, outside the journal",
            Some(bytes.log as f64),
        ),
        ("disk_bytes", "The size of the database", Some(bytes.database as f64)),
        ("disk_free_bytes", "Free space where the data folder is", Some(bytes.free as f64)),
        (
            "disk_budget_used_ratio",
            "The share of --disk-budget that has been used",
            Some(status.budget_used),
        ),
        (
            "process_start_time_seconds",
            "When it began to serve, since 1970",
            Some(status.started_at.micros() as f64 / 1e6),
        ),
        ("process_cpu_seconds_total", "Processor time used", process::cpu_seconds()),
        ("process_resident_memory_bytes", "Memory in use", process::resident_bytes()),
        ("process_open_fds", "Open files and sockets", process::open_files()),
        ("process_max_fds", "The limit on open files and sockets", process::max_files()),
    ] {
        family(name, help, Vec::from_iter(value.map(|value| (String::new(), value))));
    }
    text
}

pub(super) async fn render(_: Authorized, State(api): Shared) -> Result<Response, ApiError> {
    let text = readings(&api.status().await?)
        + &api.metrics.as_ref().map(PrometheusHandle::render).unwrap_or_default();
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
}
