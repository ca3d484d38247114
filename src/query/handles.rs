//! From a handle to the account that it is verified for.

use tokio::time::Instant;

use super::{At, Need, Query, QueryError, Result};
use crate::{
    acl::freshness::{LOOKUP_WAIT, LookupDepth},
    proto::{Did, Handle},
};

impl Query {
    /// Asks the network about the present, and the log about the past or with no network.
    pub async fn resolve_handle(&self, handle: &Handle, at: Option<At>) -> Result<Did> {
        let mut candidates = None;
        if let Some(running) = self.running.as_ref().filter(|_| at.is_none()) {
            let did = running
                .keeper
                .resolve_handle(handle)
                .await
                .map_err(|error| QueryError::Unresolved(handle.clone(), error))?;
            if let Some(did) = &did {
                running
                    .keeper
                    .identify(
                        did,
                        Need::LatelySettled,
                        LookupDepth::Handle,
                        Instant::now() + LOOKUP_WAIT,
                    )
                    .await?;
            }
            candidates = Some(Vec::from_iter(did));
        }
        let moment = self.moment(at).await?;
        let mut holders = Vec::new();
        for did in candidates.map_or_else(|| moment.past.holders(handle), Ok)? {
            if moment
                .past
                .identity(&did)?
                .is_some_and(|identity| identity.verified_handle(moment.time) == Some(handle))
            {
                holders.push(did);
            }
        }
        <[Did; 1]>::try_from(holders)
            .map(|[did]| did)
            .map_err(|_| QueryError::UnknownHandle(handle.clone()))
    }
}
