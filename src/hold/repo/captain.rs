//! The captain record, which says who owns the hold and who may use it without a grant.

use std::sync::Arc;

use super::{HoldRepo, RepoRecord};
use crate::{
    acl::CAPTAIN,
    hold::{HoldError, Result},
    proto::{
        Did, RepoPath,
        data::{self, Ipld},
        emit::to_cbor,
    },
    query::RecordEdit,
};

/// The settings that the captain record publishes.
#[derive(Clone, Debug)]
pub struct Captain {
    pub owner: Did,
    pub public: bool,
    pub allow_all_crew: bool,
    pub region: Option<String>,
    pub provider: Option<String>,
}

/// What the stored captain record says about who may change the crew.
pub struct CaptainTerms {
    /// The captain's owner, and the hold's own DID.
    pub owners: Vec<Did>,
    /// Whether any account may sign itself on.
    pub allow_all_crew: bool,
}

fn captain_path() -> Result<RepoPath> {
    format!("{CAPTAIN}/self").parse().map_err(|_| HoldError::NoRecord)
}

impl HoldRepo {
    /// Reads the stored record, since another node's settings may have changed the record after
    /// this node wrote it.
    pub async fn captain_terms(self: &Arc<Self>) -> Result<CaptainTerms> {
        let record = self.stored_captain().await?;
        let fields =
            record.and_then(|record| data::from_cbor(&record.bytes).ok()).unwrap_or_default();

        let owner = match fields.get("owner") {
            Some(Ipld::String(did)) => did.parse().ok(),
            _ => None,
        };
        Ok(CaptainTerms {
            owners: owner.into_iter().chain([self.did.clone()]).collect(),
            allow_all_crew: fields.get("allowAllCrew") == Some(&Ipld::Bool(true)),
        })
    }

    /// The edit that makes the captain record agree with this node's settings. Logs a warning if
    /// the edit would change an existing record.
    pub(super) async fn captain_edit(self: &Arc<Self>) -> Result<RecordEdit> {
        let old = self.stored_captain().await?;
        let bytes = self.encode_captain(old.as_ref().map(|old| &*old.bytes));

        if let Some(old) = old
            && old.bytes != bytes
        {
            let from = data::record_to_json(&old.bytes).unwrap_or_default();
            let to = data::record_to_json(&bytes).unwrap_or_default();
            tracing::warn!("these settings change the captain record from {from} to {to}");
        }
        Ok(RecordEdit { path: captain_path()?, bytes: Some(bytes) })
    }

    async fn stored_captain(self: &Arc<Self>) -> Result<Option<RepoRecord>> {
        Ok(self.records(vec![captain_path()?]).await?.pop().flatten())
    }

    /// The captain record for this node's settings. It keeps the `deployedAt` of the `old` record.
    fn encode_captain(&self, old: Option<&[u8]>) -> Vec<u8> {
        let Captain { owner, public, allow_all_crew, region, provider } = self.captain.clone();
        let deployed_at = old.and_then(|bytes| data::from_cbor(bytes).ok()?.remove("deployedAt"));
        let fields = [
            ("$type", Some(CAPTAIN.into())),
            ("owner", Some(owner.as_str().into())),
            ("public", Some(public.into())),
            ("allowAllCrew", Some(allow_all_crew.into())),
            ("enableBlueskyPosts", Some(false.into())),
            ("deployedAt", deployed_at.or(Some(self.clock.now().to_string().into()))),
            ("region", region.map(Ipld::from)),
            ("provider", provider.map(Ipld::from)),
        ];

        let present = fields.into_iter().filter_map(|(name, value)| Some((name.into(), value?)));
        to_cbor(&Ipld::Map(present.collect()))
    }
}
