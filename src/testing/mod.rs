//! What is built only for tests and for the fuzzer. Start reading at `simulator`.

pub mod fuzz_targets;
#[cfg(test)]
mod fuzzing;
#[cfg(test)]
mod simulator;
#[cfg(test)]
pub mod vectors;
