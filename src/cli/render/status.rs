//! The output of `muster status`.

use bytesize::ByteSize;

use super::{
    layout::{join, labelled_lines, optional, paragraphs, table, text_if},
    problems::repo_problems,
};
use crate::{
    api::operator::ServerStatus,
    ingest::{RepoCounts, SourceStatus},
    membership::{ClusterRole, ClusterStatus},
    proto::text::printable,
};

pub fn status(status: &ServerStatus) -> String {
    let headings = ["SOURCE", "KIND", "STATE", "LAG", "RECONNECTS", "LAST ERROR"];
    let listing_errors = status.sources.iter().filter_map(|source| {
        Some(printable(format!("{}: {}", source.url, source.listing_error.as_ref()?)))
    });
    paragraphs([
        overview(status),
        table(headings, status.sources.iter().map(source_row)),
        paragraphs(listing_errors),
        repo_problems(&status.repos.problems),
    ])
}

fn overview(status: &ServerStatus) -> String {
    let readiness = if status.ready { "ready" } else { "not ready" };
    let server = format!("{}, {readiness}, since {}", status.version, status.started_at);
    let hold = status
        .hold
        .as_ref()
        .map(|hold| format!("{} at {}, deciding by {}", hold.did, hold.url, hold.acl));
    let database = ByteSize(status.bytes.database);
    let free = ByteSize(status.bytes.free);

    labelled_lines([
        ("muster", printable(server)),
        ("hold", optional(&hold)),
        ("cluster", status.cluster.as_ref().map(cluster_summary).unwrap_or_default()),
        ("repos", repo_counts(&status.repos)),
        ("in use", format!("{} accounts", status.accounts)),
        ("log", format!("{} entries", status.seq)),
        ("data", format!("{}: {database}, with {free} free", printable(&status.data))),
    ])
}

fn repo_counts(repos: &RepoCounts) -> String {
    let unless_zero = |count: usize, state: &str| text_if(count > 0, format!("{count} {state}"));
    let counts = [
        format!("{} followed", repos.followed),
        unless_zero(repos.backfilling, "being read"),
        unless_zero(repos.failing, "failing"),
        unless_zero(repos.stale, "stale"),
        unless_zero(repos.over_limit, "over a limit"),
    ];
    join(counts, ", ")
}

fn cluster_summary(cluster: &ClusterStatus) -> String {
    let role = match cluster.role {
        ClusterRole::Leader => "the leader",
        ClusterRole::Follower => "a follower",
        ClusterRole::Joining => "catching up",
    };
    let leader = match &cluster.leader {
        None => "no leader is heard".into(),
        Some(leader) => {
            text_if(cluster.role != ClusterRole::Leader, format!("{} leads", printable(leader)))
        }
    };

    let parts = [
        printable(format!("{} is {role} in {}", cluster.node, cluster.prefix)),
        leader,
        format!("lag {} entries, {}", cluster.lag_entries, seconds(cluster.lag_ms)),
        text_if(cluster.degraded, "answers are degraded"),
        text_if(cluster.settings_differ, "the leader has other settings"),
        text_if(
            cluster.ahead_of_stream,
            "the stream has lost history that this node has, and its log says what to do",
        ),
    ];
    join(parts, "; ")
}

fn source_row(source: &SourceStatus) -> [String; 6] {
    let state = if !source.live {
        "not live"
    } else if !source.discovered {
        "live, still searching"
    } else if source.ignores_pings {
        "live, answers no ping"
    } else {
        "live"
    };
    [
        printable(&source.url),
        printable(&source.kind),
        state.into(),
        seconds(source.lag_ms),
        source.reconnects.to_string(),
        optional(&source.error),
    ]
}

fn seconds(millis: u64) -> String {
    format!("{:.1} s", millis as f64 / 1e3)
}
