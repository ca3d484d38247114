//! The figures that are read from the server's status at each scrape.
//!
//! They are kept out of the registry, so that a source that is gone leaves no series behind.

use crate::{
    api::operator::{process, status::ServerStatus},
    ingest::SourceStatus,
    membership::{ClusterRole, ClusterStatus},
};

const PREFIX: &str = "muster_";

/// A server's status, in Prometheus's text format.
pub(super) fn render_status(status: &ServerStatus) -> String {
    let mut text = MetricsText { lines: String::new(), prefix: PREFIX };
    write_sources(&mut text, &status.sources);
    write_version(&mut text, status);
    write_cluster(&mut text, status.cluster.as_ref());
    write_counts(&mut text, status);
    write_storage(&mut text, status);
    write_process(&mut text, status);
    text.lines
}

fn write_sources(text: &mut MetricsText, sources: &[SourceStatus]) {
    text.per_source(
        "source_live",
        "Whether a source is connected and caught up",
        sources,
        |source| u8::from(source.live).into(),
    );
    text.per_source(
        "source_lag_seconds",
        "How far behind a source's events muster is",
        sources,
        |source| source.lag_ms as f64 / 1e3,
    );
    text.per_source(
        "source_reconnects_total",
        "Connections to a source that ended or failed",
        sources,
        |source| source.reconnects as f64,
    );
}

fn write_version(text: &mut MetricsText, status: &ServerStatus) {
    text.header("build_info", "The version, as a label");
    text.sample("build_info", &format!("{{version={:?}}}", status.version), 1.0);
}

/// On a lone server, each of these figures is zero.
fn write_cluster(text: &mut MetricsText, cluster: Option<&ClusterStatus>) {
    let or_zero = |read: fn(&ClusterStatus) -> f64| cluster.map_or(0.0, read);
    text.figure("cluster_member", "Whether this is a node of a cluster", or_zero(|_| 1.0));
    text.figure(
        "cluster_leader",
        "Whether this node leads its cluster",
        or_zero(|node| u8::from(node.role == ClusterRole::Leader).into()),
    );
    text.figure(
        "cluster_lag_entries",
        "Log entries that the leader has and this node has not",
        or_zero(|node| node.lag_entries as f64),
    );
    text.figure(
        "cluster_lag_seconds",
        "Time since this node was last known to have all of the log",
        or_zero(|node| node.lag_ms as f64 / 1e3),
    );
    text.figure(
        "cluster_settings_differ",
        "Whether the leader has other sources or limits than this node",
        or_zero(|node| u8::from(node.settings_differ).into()),
    );
}

fn write_counts(text: &mut MetricsText, status: &ServerStatus) {
    let repos = &status.repos;
    text.count("uploads_open", "Uploads begun and not ended", status.open_uploads);
    text.count(
        "ready",
        "Whether every source has caught up and been searched",
        status.ready.into(),
    );
    text.count("repos", "Repos followed", repos.followed);
    text.count("repos_in_memory", "Repos whose rules are in memory", repos.in_memory);
    text.count(
        "repos_backfilling",
        "Repos that wait for a whole read, or are in one",
        repos.backfilling,
    );
    text.count("repos_behind", "Repos with a commit that could not be applied yet", repos.behind);
    text.count("repos_stale", "Repos not confirmed lately, whose holds deny", repos.stale);
    text.count("repos_failing", "Repos whose last read or poll failed", repos.failing);
    text.count("repos_over_limit", "Repos past a limit, whose holds deny", repos.over_limit);
    text.count("accounts", "Accounts whose identity is in memory", status.accounts);
}

fn write_storage(text: &mut MetricsText, status: &ServerStatus) {
    let bytes = &status.bytes;
    text.figure("log_seq", "The last position of the log", status.seq as f64);
    text.figure(
        "log_bytes",
        "The size of the log and its evidence, outside the journal",
        bytes.log as f64,
    );
    text.figure("disk_bytes", "The size of the database", bytes.database as f64);
    text.figure("disk_free_bytes", "Free space where the data folder is", bytes.free as f64);
    text.figure(
        "disk_budget_used_ratio",
        "The share of --disk-budget that has been used",
        status.budget_used,
    );
}

/// Each figure is written under its standard name, and with muster's prefix too.
fn write_process(text: &mut MetricsText, status: &ServerStatus) {
    let start_time = status.started_at.micros() as f64 / 1e6;
    for (name, help, value) in [
        ("process_start_time_seconds", "When it began to serve, since 1970", Some(start_time)),
        ("process_cpu_seconds_total", "Processor time used", process::cpu_seconds()),
        ("process_resident_memory_bytes", "Memory in use", process::status_bytes("VmRSS:")),
        ("process_virtual_memory_bytes", "Address space in use", process::status_bytes("VmSize:")),
        ("process_open_fds", "Open files and sockets", process::open_files()),
        ("process_max_fds", "The limit on open files and sockets", process::max_files()),
    ] {
        for prefix in [PREFIX, ""] {
            text.prefix = prefix;
            text.optional_figure(name, help, value);
        }
    }
}

/// Text in Prometheus's format, as it is being written.
struct MetricsText {
    lines: String,
    /// What is put before each name.
    prefix: &'static str,
}

impl MetricsText {
    /// Writes a metric that has one sample and no label.
    fn figure(&mut self, name: &str, help: &str, value: f64) {
        self.optional_figure(name, help, Some(value));
    }

    fn count(&mut self, name: &str, help: &str, count: usize) {
        self.figure(name, help, count as f64);
    }

    /// Writes a metric's header, and its sample if the value is known.
    fn optional_figure(&mut self, name: &str, help: &str, value: Option<f64>) {
        self.header(name, help);
        if let Some(value) = value {
            self.sample(name, "", value);
        }
    }

    /// Writes a metric that has one sample for each source.
    fn per_source(
        &mut self,
        name: &str,
        help: &str,
        sources: &[SourceStatus],
        read: fn(&SourceStatus) -> f64,
    ) {
        self.header(name, help);
        for source in sources {
            self.sample(name, &format!("{{source={:?}}}", source.url.as_str()), read(source));
        }
    }

    /// Writes the lines that describe a metric. A name that ends in `_total` is a counter's.
    fn header(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let prefix = self.prefix;
        self.lines += &format!("# HELP {prefix}{name} {help}\n# TYPE {prefix}{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, labels: &str, value: f64) {
        self.lines += &format!("{}{name}{labels} {value}\n", self.prefix);
    }
}
