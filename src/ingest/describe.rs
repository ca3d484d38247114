//! Asking a PDS, with `describeRepo`, whether a repo has hold records.

use atrium_api::com::atproto::repo::describe_repo;
use serde::Deserialize;

use crate::{
    acl::is_hold_path,
    proto::{Did, ServiceUrl},
};

/// The part of `describeRepo`'s answer that shows a hold.
#[derive(Deserialize)]
pub struct RepoDescription {
    collections: Vec<String>,
}

impl RepoDescription {
    pub fn has_hold_records(&self) -> bool {
        self.collections.iter().any(|name| is_hold_path(&format!("{name}/")))
    }
}

/// The URL at which `pds` describes the repo of `did`.
pub fn describe_url(pds: &ServiceUrl, did: &Did) -> String {
    pds.xrpc(describe_repo::NSID, &[("repo", did.as_str())])
}
