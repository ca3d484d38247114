//! The URLs of the simulated servers.

pub const RELAY: &str = "https://relay.test";
pub const PDSES: [&str; 2] = ["https://one.test", "https://two.test"];
pub const DIRECTORY: &str = "https://plc.test";
/// Every server. The first three have a firehose.
pub const HOSTS: [&str; 5] = [RELAY, PDSES[0], PDSES[1], DIRECTORY, "https://handles.test"];
