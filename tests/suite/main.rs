//! Every test here runs the `muster` binary against servers that it starts on loopback.

mod actor;
mod audit;
mod backfill;
mod cases;
mod cli;
mod cluster;
mod crash;
mod delegation;
mod floods;
mod groups;
mod history;
mod identity;
mod kills;
mod limits;
mod manage;
mod operate;
mod pds;
mod queries;
mod relay;
mod replay;
mod schemas;
mod spaces;
mod stored;
mod stream;
mod support;
mod uploads;
