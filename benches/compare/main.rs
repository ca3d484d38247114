//! muster beside its peers, each ratio taken in one run. `scripts/compare` installs them and runs this.
//! Arguments choose among the groups of rows below; `--tenth` leaves out the full sizes.
//! `soak` and `baseline` run only when named, and alone.

mod baseline;
mod cluster;
#[path = "../common/mod.rs"]
mod common;
mod decide;
mod fleet;
mod groups;
mod http;
mod ingest;
mod load;
mod plot;
mod registry;
mod scale;
mod soak;
mod spaces;

use muster::internals::{acl, proto, verify};

/// Prints a row of the table.
fn row(work: &str, measured: String, target: &str, met: bool) {
    println!("| {work} | {measured} | {target} | {} |", if met { "yes" } else { "**no**" });
}

fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

/// A whole number with commas.
fn count(number: f64) -> String {
    let digits = format!("{number:.0}");
    Vec::from_iter(digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy)).join(",")
}

/// A path that `scripts/compare` has set.
fn peer(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set; run scripts/compare"))
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let (flags, groups): (Vec<_>, Vec<_>) =
        std::env::args().skip(1).partition(|arg| arg.starts_with("--"));
    let wanted = |group: &str| groups.is_empty() || groups.iter().any(|name| name == group);
    let divisors: &[usize] =
        if flags.iter().any(|flag| flag == "--tenth") { &[10] } else { &[10, 1] };
    if groups == ["soak"] {
        return soak::run(if divisors.contains(&1) { 30 } else { 3 }).await;
    }
    println!("| Work | Measured | Target | Met |\n|---|---|---|---|");
    if groups == ["baseline"] {
        return baseline::run().await;
    }
    if wanted("decide") {
        decide::run();
    }
    if wanted("http") {
        http::run().await;
    }
    if wanted("groups") {
        groups::run().await;
    }
    if wanted("spaces") {
        spaces::run().await;
    }
    if wanted("registry") {
        registry::run().await;
    }
    if wanted("cluster") {
        cluster::run().await;
    }

    for &divisor in divisors {
        if wanted("ingest") {
            ingest::run(100_000 / divisor).await;
        }
        if wanted("change") {
            ingest::changes(1_000_000 / divisor).await;
        }
        if wanted("backfill") {
            scale::backfill(1_400_000 / divisor).await;
        }
        if wanted("scale") {
            scale::many_holds(100_000 / divisor).await;
        }
    }
}
