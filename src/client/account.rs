//! Resolving the DID or handle that a person typed to an account and its PDS.

use super::{ManageError, Result};
use crate::{
    identity::Resolver,
    proto::{Authority, Did, Handle, ServiceUrl, document::Document},
};

/// An account whose DID document has been read.
#[derive(Clone, Debug)]
pub struct Account {
    pub did: Did,
    /// The account's handle, if the handle resolves back to the DID.
    pub handle: Option<Handle>,
    /// The handle in the DID document, verified or not. Records are found by this handle, so that
    /// an outage hides no record.
    pub claimed: Option<Handle>,
    pub pds: ServiceUrl,
}

impl Account {
    /// Looks up a DID or a handle. A handle counts only if it and the DID document name each other.
    pub async fn resolve(resolver: &Resolver, name: &Authority) -> Result<Self> {
        let unresolved = |error| ManageError::Unresolved(name.to_string(), error);
        let did = match name {
            Authority::Did(did) => did.clone(),
            Authority::Handle(handle) => {
                let did = resolver.handle(handle).await.map_err(unresolved)?;
                did.ok_or_else(|| ManageError::UnknownHandle(handle.clone()))?
            }
        };

        let Document { handle: claimed, pds, .. } =
            resolver.document(&did).await.map_err(unresolved)?;
        let is_verified = match (name, &claimed) {
            (Authority::Handle(given), Some(claimed)) if claimed == given => true,
            (Authority::Handle(given), _) => return Err(ManageError::UnknownHandle(given.clone())),
            (Authority::Did(_), Some(claimed)) => {
                resolver.handle(claimed).await.is_ok_and(|found| found.as_ref() == Some(&did))
            }
            (Authority::Did(_), None) => false,
        };

        let pds = pds.ok_or_else(|| ManageError::NoAccount(did.clone()))?;
        let handle = if is_verified { claimed.clone() } else { None };
        Ok(Self { did, handle, claimed, pds })
    }
}
