//! Every test here runs the `muster` binary against servers that it starts on loopback.

mod backfill;
mod cases;
mod cli;
mod crash;
mod identity;
mod limits;
mod pds;
mod relay;
mod replay;
mod schemas;
mod stream;
mod support;
