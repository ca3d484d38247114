//! Resolving the DID or handle that a person typed to an account and its PDS.

use super::{RepoClientError, Result};
use crate::{
    identity::IdentityResolver,
    proto::{Did, DidOrHandle, Handle, ServiceUrl, document::DidDocument},
};

/// An account whose DID document has been read.
#[derive(Clone, Debug)]
pub struct ResolvedAccount {
    pub did: Did,
    /// The account's handle, if the handle resolves back to the DID.
    pub handle: Option<Handle>,
    /// The handle in the DID document, verified or not. Records are found by this handle, so that
    /// an outage hides no record.
    pub claimed: Option<Handle>,
    pub pds: ServiceUrl,
}

impl ResolvedAccount {
    /// Looks up a DID or a handle. A handle counts only if it and the DID document name each other.
    pub async fn resolve(resolver: &IdentityResolver, name: &DidOrHandle) -> Result<Self> {
        let unresolved = |error| RepoClientError::Unresolved(name.to_string(), error);
        let did = match name {
            DidOrHandle::Did(did) => did.clone(),
            DidOrHandle::Handle(handle) => {
                let did = resolver.resolve_handle(handle).await.map_err(unresolved)?;
                did.ok_or_else(|| RepoClientError::UnknownHandle(handle.clone()))?
            }
        };

        let DidDocument { handle: claimed, pds, .. } =
            resolver.document(&did).await.map_err(unresolved)?;
        let is_verified = match (name, &claimed) {
            (DidOrHandle::Handle(given), Some(claimed)) if claimed == given => true,
            (DidOrHandle::Handle(given), _) => {
                return Err(RepoClientError::UnknownHandle(given.clone()));
            }
            (DidOrHandle::Did(_), Some(claimed)) => resolver
                .resolve_handle(claimed)
                .await
                .is_ok_and(|found| found.as_ref() == Some(&did)),
            (DidOrHandle::Did(_), None) => false,
        };

        let pds = pds.ok_or_else(|| RepoClientError::NoAccount(did.clone()))?;
        let handle = if is_verified { claimed.clone() } else { None };
        Ok(Self { did, handle, claimed, pds })
    }
}
