//! Runs the target that `FUZZ_TARGET` names. `scripts/fuzz` runs them all.
//!
//! The product's parsers are compiled in, so that none has to be public and the rest is not built.

#![no_main]
#![allow(unused, reason = "only the parsers are needed")]

#[path = "../../src/acl/mod.rs"]
mod acl;
#[path = "../../src/proto/mod.rs"]
mod proto;
#[path = "../../src/secrets.rs"]
mod secrets;
#[path = "../../src/store/mod.rs"]
mod store;
#[path = "../../src/fuzzing/targets.rs"]
mod targets;
#[path = "../../src/tasks.rs"]
mod tasks;
#[path = "../../src/ucan/mod.rs"]
mod ucan;

#[path = "../../src/audit"]
mod audit {
    mod error;
    mod line;
    mod verify;
    pub use self::{line::Chain, verify::verify};
}

#[path = "../../src/ingest"]
mod ingest {
    mod verify;
    pub use verify::verify;
}

#[path = "../../src/spaces"]
mod spaces {
    pub mod format;
}

static TARGET: std::sync::LazyLock<targets::Target> = std::sync::LazyLock::new(|| {
    let wanted = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let found = targets::TARGETS.into_iter().find(|(name, _)| *name == wanted);
    found.expect("set FUZZ_TARGET to a name in src/fuzzing/targets.rs").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    TARGET(input);
});
