//! What changes in a repo's account mean for the repo: a new key or PDS, a deletion, a relay that
//! has stopped carrying it.

use super::RepoFollower;
use crate::{
    acl::{failure::SyncFailure, status::DELETED},
    ingest::Ingester,
    proto::{Did, ServiceUrl},
    store::Result,
};

/// An account's marks of inactivity, as far as they bear on its repo.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AccountActivity {
    Active,
    Inactive,
    Deleted,
}

impl AccountActivity {
    /// The account's activity as the view has it now.
    fn of(ingest: &Ingester, did: &Did) -> Self {
        match ingest.store.view().inactive.get(did) {
            None => Self::Active,
            Some(marks) if marks.iter().any(|(_, status)| status == DELETED) => Self::Deleted,
            Some(_) => Self::Inactive,
        }
    }

    /// The activity to start a follower with. A deletion from before the start counts as news,
    /// since it may not have been acted on.
    pub fn at_start(ingest: &Ingester, did: &Did) -> Self {
        if Self::of(ingest, did) == Self::Active { Self::Active } else { Self::Inactive }
    }
}

impl RepoFollower {
    /// Takes in the account's identity and status as the view has them now.
    pub(super) async fn review_account(&mut self) -> Result<()> {
        let status = AccountActivity::of(&self.ingest, &self.section.repo);
        let before = std::mem::replace(&mut self.state.status, status);
        if status == AccountActivity::Deleted && before != AccountActivity::Deleted {
            // Whoever brings the DID back may be someone else, with another repo.
            self.distrust_copy("its account has been deleted").await?;
        } else if status == AccountActivity::Active && before != AccountActivity::Active {
            // Relays drop an inactive account's commits, and do not send them later.
            self.stop_relying_on(&self.state.sync.carriers.clone()).await?;
        }
        self.review_identity().await
    }

    /// Takes in a change of the account's key or PDS.
    async fn review_identity(&mut self) -> Result<()> {
        let state = &mut self.state;
        let identity = {
            let view = self.ingest.store.view();
            match view.identities.get(&self.section.repo) {
                Some(identity) if state.identity.as_ref() != Some(identity) => identity.clone(),
                _ => return Ok(()),
            }
        };

        let was_gone = state.identity.as_ref().is_some_and(|old| old.key.is_none())
            || matches!(state.sync.failure, Some(SyncFailure::NoAccount | SyncFailure::NotFound));
        if let Some(old) = &state.identity
            && (old.key != identity.key || old.pds != identity.pds)
        {
            // What a retired key or a former host said no longer binds.
            state.newest_rev = None;
            state.deferred.clear();
            state.wants_comparison = true;
        }

        let host = identity.pds.as_ref().and_then(|pds| self.ingest.source_at(pds));
        // A former host's heartbeats must stop vouching for the repo.
        let has_moved = state.host.is_some() && state.host != host;
        // Our tree may have been signed by whoever stole the old key.
        let head = state.checkpoint.head.as_ref();
        let has_other_key = head.is_some_and(|head| Some(&head.key) != identity.key.as_ref());
        let has_returned = was_gone && has_other_key && identity.key.is_some();
        state.host = host;
        state.identity = Some(identity);

        if has_returned {
            self.distrust_copy("its DID has come back with another key").await?;
        } else if has_other_key || has_moved {
            self.fall_behind("its signing key or its PDS has changed").await?;
        }
        Ok(())
    }

    /// Notes a relay's word on whether it passes on the account's commits. That word outranks its
    /// listing, which goes on naming accounts that it has throttled.
    pub(super) async fn note_relay(&mut self, url: ServiceUrl, carries: bool) -> Result<()> {
        if carries {
            self.state.add_relay(&url);
            return Ok(());
        }

        self.state.relays.retain(|relay| *relay != url);
        // The relay may have stopped long before it said so.
        self.stop_relying_on(std::slice::from_ref(&url)).await?;
        if !self.state.dropped_by.contains(&url) {
            self.state.dropped_by.push(url);
        }
        Ok(())
    }

    /// Stops counting `sources` as carriers, since they may have missed commits since the PDS last
    /// confirmed the repo.
    async fn stop_relying_on(&mut self, sources: &[ServiceUrl]) -> Result<()> {
        let mut sync = self.state.sync.clone();
        sync.carriers.retain(|carrier| !sources.contains(carrier));
        if sync != self.state.sync {
            sync.confirmed_at = self.last_confirmed_by_pds();
            self.set_sync(Some(sync)).await?;
            self.state.wants_comparison = true;
        }
        Ok(())
    }
}
