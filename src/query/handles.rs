//! From a handle to the account that it is verified for.

use tokio::time::Instant;

use super::{HistoryPoint, Query, QueryError, RequiredFreshness, Result};
use crate::{
    acl::freshness::{LOOKUP_WAIT, LookupDepth},
    proto::{Did, Handle},
};

impl Query {
    /// Whether `handle` is the account's verified handle now.
    pub async fn has_verified_handle(&self, did: &Did, handle: &Handle) -> Result<bool> {
        let Some(running) = &self.running else { return Ok(false) };

        // The second look-up is for a handle that has just changed, with no event to say so.
        for freshness in [RequiredFreshness::LatelySettled, RequiredFreshness::Refreshed] {
            let deadline = Instant::now() + LOOKUP_WAIT;
            let is_fresh =
                running.fact_source.identify(did, freshness, LookupDepth::Handle, deadline).await?;

            let view = self.store.view();
            let identity = view.identities.get(did);
            let verified = identity.and_then(|identity| identity.verified_handle(self.clock.now()));
            if is_fresh && verified == Some(handle) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The one account that `handle` is verified for. The network is asked about the present; the
    /// log answers about the past, and on a stopped node.
    pub async fn resolve_handle(&self, handle: &Handle, at: Option<HistoryPoint>) -> Result<Did> {
        let mut from_network = None;
        if let Some(running) = &self.running
            && at.is_none()
        {
            let resolved = running.fact_source.resolve_handle(handle).await;
            let did = resolved.map_err(|error| QueryError::Unresolved(handle.clone(), error))?;
            if let Some(did) = &did {
                let deadline = Instant::now() + LOOKUP_WAIT;
                running
                    .fact_source
                    .identify(did, RequiredFreshness::LatelySettled, LookupDepth::Handle, deadline)
                    .await?;
            }
            from_network = Some(Vec::from_iter(did));
        }

        let moment = self.moment(at).await?;
        let candidates = match from_network {
            Some(candidates) => candidates,
            None => moment.past.handle_holders(handle)?,
        };

        // A candidate counts only if the log has verified the handle for it.
        let mut holders = Vec::new();
        for did in candidates {
            if let Some(identity) = moment.past.identity(&did)?
                && identity.verified_handle(moment.time) == Some(handle)
            {
                holders.push(did);
            }
        }

        match <[Did; 1]>::try_from(holders) {
            Ok([did]) => Ok(did),
            Err(_) => Err(QueryError::UnknownHandle(handle.clone())),
        }
    }
}
