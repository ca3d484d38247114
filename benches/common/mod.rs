//! What the benchmarks share with the tests, and how they read a process's memory.

#![allow(dead_code, unused_imports, reason = "each benchmark uses a part of it")]

#[path = "../../tests/suite/support/mod.rs"]
mod support;

pub use support::*;

pub fn memory(muster: &Muster, field: &str) -> String {
    format!("{} MB", muster.megabytes(field))
}

/// In user and kernel code, which Linux counts in hundredths.
pub fn cpu_seconds(process: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

pub fn member(n: usize) -> String {
    format!("did:plc:{n:a>24}")
}
