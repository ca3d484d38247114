//! Runs the target that `FUZZ_TARGET` names. `scripts/fuzz` runs them all.

#![no_main]

use muster::internals::{FuzzTarget, TARGETS};

static TARGET: std::sync::LazyLock<FuzzTarget> = std::sync::LazyLock::new(|| {
    let wanted = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let found = TARGETS.into_iter().find(|(name, _)| *name == wanted);
    found.expect("set FUZZ_TARGET to a name in src/testing/fuzz_targets.rs").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    TARGET(input);
});
