//! What the benchmarks share with the tests, and how they read a process's memory.

#[path = "../../tests/suite/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "each benchmark uses a part of it")]
mod support;

pub use support::*;

/// A line of `/proc/<pid>/status`, such as `VmHWM`, in megabytes. Linux only.
pub fn memory(muster: &Muster, field: &str) -> String {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", muster.child.id())).unwrap_or_default();
    let line = status.lines().find(|line| line.starts_with(field));
    let kib = line.and_then(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok());
    kib.map_or("?".into(), |kib| format!("{} MB", kib * 1024 / 1_000_000))
}

pub fn member(n: usize) -> String {
    format!("did:plc:{n:a>24}")
}
