//! What a node follows, and how it resolves accounts.

use serde::{Deserialize, Serialize};

use crate::{
    acl::fact::{Service, Settings},
    proto::{Did, ServiceUrl},
};

/// The sources, resolvers and settings of a run. A recording stores them for its replay.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeSetup {
    /// The relays and PDSes whose streams are followed.
    pub sources: Vec<Service>,
    /// The only repos to follow. If the list is empty, repos are discovered.
    pub track: Vec<Did>,
    /// The directory that resolves `did:plc` identifiers.
    pub plc: ServiceUrl,
    /// A service that resolves handles, in place of DNS and HTTPS.
    pub handle_resolver: Option<ServiceUrl>,
    /// Whether requests may go to private network addresses.
    pub allow_private: bool,
    pub settings: Settings,
}
