//! The counters and histograms that the rest of muster updates, and the description of each.

use std::time::Duration;

use metrics::{counter, describe_counter, describe_histogram, histogram};
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};

use crate::verify::FrameVerifyError;

/// How often histograms' samples are counted. They wait in memory until then, even if nobody scrapes.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);
/// The upper bounds of the histograms' buckets, in seconds.
const BUCKETS: [f64; 14] =
    [1e-5, 1e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 3.0, 10.0, 60.0];

/// A counter that has one label.
struct LabelledCounter {
    name: &'static str,
    help: &'static str,
    label: &'static str,
    /// The label's values that are shown from the start, at zero.
    values: &'static [&'static str],
}

/// A counter or a histogram that has no label.
struct PlainMetric {
    name: &'static str,
    help: &'static str,
}

const FRAME_OUTCOMES: [&str; 9] = [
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

const REGISTRY_OUTCOMES: [&str; 5] = ["allowed", "unauthenticated", "denied", "refused", "failed"];

const LABELLED_COUNTERS: [LabelledCounter; 15] = [
    LabelledCounter {
        name: "muster_decisions_total",
        help: "Checks answered",
        label: "reason",
        values: &[],
    },
    LabelledCounter {
        name: "muster_frames_total",
        help: "Firehose frames, by what became of them",
        label: "outcome",
        values: &FRAME_OUTCOMES,
    },
    LabelledCounter {
        name: "muster_verification_failures_total",
        help: "Commits that failed verification",
        label: "cause",
        values: &FrameVerifyError::CAUSES,
    },
    LabelledCounter {
        name: "muster_repo_reads_total",
        help: "Reads of a whole repo from its PDS",
        label: "outcome",
        values: &["ok", "failed"],
    },
    LabelledCounter {
        name: "muster_repo_compares_total",
        help: "Comparisons of a repo's revision with its PDS's",
        label: "outcome",
        values: &["ok", "failed"],
    },
    LabelledCounter {
        name: "muster_lookups_total",
        help: "Look-ups of an account",
        label: "outcome",
        values: &["complete", "failed"],
    },
    LabelledCounter {
        name: "muster_key_histories_total",
        help: "Fetches of a repo's PLC log, for exports to prove its keys",
        label: "outcome",
        values: &["stored", "unusable", "failed"],
    },
    LabelledCounter {
        name: "muster_uploads_total",
        help: "Uploads that have ended",
        label: "outcome",
        values: &["completed", "aborted", "swept"],
    },
    LabelledCounter {
        name: "muster_hold_probes_total",
        help: "Searches at a PDS for a hold that a check named and no source had shown",
        label: "outcome",
        values: &["found", "missed", "failed", "limited"],
    },
    LabelledCounter {
        name: "muster_hold_requests_total",
        help: "Requests to the hold's listener",
        label: "outcome",
        values: &["ok", "unauthenticated", "denied", "refused", "failed"],
    },
    LabelledCounter {
        name: "muster_registry_tokens_total",
        help: "Requests for a registry token",
        label: "outcome",
        values: &REGISTRY_OUTCOMES,
    },
    LabelledCounter {
        name: "muster_registry_forward_auth_total",
        help: "Registry requests that a proxy asked about",
        label: "outcome",
        values: &REGISTRY_OUTCOMES,
    },
    LabelledCounter {
        name: "muster_space_pulls_total",
        help: "Pulls of a space's private rules",
        label: "outcome",
        values: &["operations", "archive", "failed"],
    },
    LabelledCounter {
        name: "muster_space_credentials_total",
        help: "Credentials for the hold's own spaces",
        label: "outcome",
        values: &["issued", "revoked"],
    },
    LabelledCounter {
        name: "muster_space_notices_total",
        help: "Updates and revocations sent for the hold's own spaces",
        label: "outcome",
        values: &["delivered", "failed", "dropped"],
    },
];

const PLAIN_COUNTERS: [PlainMetric; 8] = [
    PlainMetric {
        name: "muster_checks_failed_total",
        help: "Checks and batches that got an error, not an answer",
    },
    PlainMetric {
        name: "muster_repo_waits_total",
        help: "Times that a query waited for word of a repo from its PDS",
    },
    PlainMetric {
        name: "muster_repos_refused_total",
        help: "Repos not followed, because too many are",
    },
    PlainMetric {
        name: "muster_audit_lost_total",
        help: "Decisions that came too fast to be recorded",
    },
    PlainMetric {
        name: "muster_audit_dropped_total",
        help: "Old decisions dropped to keep the trail within its size",
    },
    PlainMetric {
        name: "muster_watchers_cut_off_total",
        help: "Streams ended because their client stopped reading",
    },
    PlainMetric {
        name: "muster_cluster_terms_total",
        help: "Times that this node has become its cluster's leader",
    },
    PlainMetric { name: "muster_uploaded_bytes_total", help: "The size of completed uploads" },
];

const HISTOGRAMS: [PlainMetric; 2] = [
    PlainMetric {
        name: "muster_check_duration_seconds",
        help: "Time to answer a check or a batch, look-ups included",
    },
    PlainMetric {
        name: "muster_commit_delay_seconds",
        help: "Time from a commit's arrival until checks see its rules",
    },
];

/// Installs the process's recorder of metrics. Call this once, before any node is opened.
pub fn install() -> Result<PrometheusHandle, BuildError> {
    let handle = PrometheusBuilder::new().set_buckets(&BUCKETS)?.install_recorder()?;

    // Each metric is touched, so that a scrape shows it before its first event.
    for LabelledCounter { name, help, label, values } in LABELLED_COUNTERS {
        describe_counter!(name, help);
        for value in values {
            counter!(name, label => *value).increment(0);
        }
    }
    for PlainMetric { name, help } in PLAIN_COUNTERS {
        describe_counter!(name, help);
        counter!(name).increment(0);
    }
    for PlainMetric { name, help } in HISTOGRAMS {
        describe_histogram!(name, help);
        drop(histogram!(name));
    }

    let upkeep = handle.clone();
    std::thread::spawn(move || {
        loop {
            std::thread::sleep(UPKEEP_INTERVAL);
            upkeep.run_upkeep();
        }
    });
    Ok(handle)
}
