//! What a node follows, and how it resolves accounts.

use serde::{Deserialize, Serialize};

use crate::{
    acl::fact::{Service, Settings},
    proto::{Did, ServiceUrl},
};

/// The sources, resolvers and settings of a run. A recording stores them for its replay.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Setup {
    pub sources: Vec<Service>,
    pub track: Vec<Did>,
    pub plc: ServiceUrl,
    pub handle_resolver: Option<ServiceUrl>,
    pub allow_private: bool,
    pub settings: Settings,
}
