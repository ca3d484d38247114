//! Opening the hold's repo, and making the repo agree with this node's settings.

use std::{sync::Arc, time::Duration};

use tokio::sync::{Mutex, Semaphore};

use super::{AuthorRank, Captain, CommitTurn, HEAD_ROW, HoldRepo, OwnRepoHead, retry_on_conflict};
use crate::{
    acl::{
        fact::{Fact, SectionScope},
        sync::RepoSync,
    },
    hold::{HoldError, Result},
    node::Node,
    proto::{Did, ServiceUrl, key::SigningKey},
    store::{FactOrigin, StateTable, Store, StoreError, StoreWrite},
};

const READS_AT_ONCE: usize = 4;
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// What a hold's own repo is opened with.
pub struct HoldRepoSettings {
    pub did: Did,
    pub url: ServiceUrl,
    pub captain: Captain,
    /// The key that signs the repo's commits.
    pub key: SigningKey,
    /// Unless this is set, a repo that another key signed is refused.
    pub may_rekey: bool,
    pub max_records: u64,
}

fn heads_table(store: &Store) -> StateTable<OwnRepoHead> {
    store.table("repo")
}

impl HoldRepo {
    /// Refuses a store that keeps the repo of a hold other than `did`.
    pub fn require_no_other_repo(store: &Store, did: &Did) -> Result<()> {
        if let Some(head) = heads_table(store).get(HEAD_ROW)?
            && head.did != *did
        {
            return Err(HoldError::Invalid(format!(
                "the data folder keeps the repo of {0}, whose commits cannot speak for {did}; give --hold-did {0}, or another --data",
                head.did
            )));
        }
        Ok(())
    }

    /// Opens the repo or begins it, and makes it agree with the settings.
    pub async fn open(settings: HoldRepoSettings, node: &Node) -> Result<Arc<Self>> {
        let HoldRepoSettings { did, url, captain, key, may_rekey, max_records } = settings;
        let store = &node.store;
        let repo = Arc::new(Self {
            did,
            url,
            captain,
            key,
            max_records,
            events: store.table("event"),
            heads: heads_table(store),
            commit_lock: Mutex::default(),
            read_permits: Semaphore::new(READS_AT_ONCE),
            store: store.clone(),
            clock: node.clock.clone(),
        });

        loop {
            match retry_on_conflict(|| repo.apply_settings(may_rekey)).await {
                Ok(()) => return Ok(repo),
                Err(HoldError::Query(error)) if error.is_temporary() => {
                    tracing::warn!("cannot open the hold's repo yet: {error}");
                    tokio::time::sleep(RETRY_INTERVAL).await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Publishes any change of the hold's URL, key or captain record.
    async fn apply_settings(self: &Arc<Self>, may_rekey: bool) -> Result<()> {
        let mut turn = self.commit_turn_with_any_key().await?;
        Self::require_no_other_repo(&self.store, &self.did)?;
        self.require_view_agrees(&turn)?;
        if !may_rekey && !turn.has_signing_key() {
            return Err(HoldError::Invalid(
                "--hold-key-file is not the key that signs the hold's repo; give every node the same file, or start one with --rotate-hold-key".into(),
            ));
        }

        let is_turn_used = turn.announce_changes().await?;
        if is_turn_used {
            drop(turn);
            turn = self.commit_turn().await?;
        }

        let edit = self.captain_edit().await?;
        turn.commit(vec![edit], None, AuthorRank::Owner).await?;
        self.mark_as_own_in_view().await
    }

    /// Requires that the view has the repo at the same revision as the stored head.
    fn require_view_agrees(&self, turn: &CommitTurn) -> Result<()> {
        let head_rev = turn.previous.as_ref().map(|head| head.rev);
        let view_rev = self.store.view().repos.get(&self.did).and_then(|repo| repo.rev);

        // If another node has committed since the turn began, a difference proves nothing.
        if self.heads.get(HEAD_ROW)?.map(|head| head.rev) != head_rev {
            return Err(StoreError::Conflict.into());
        }
        if view_rev != head_rev {
            return Err(HoldError::Invalid(format!(
                "the data folder has followed {} at another server, so it cannot keep that repo too; give another --data",
                self.did
            )));
        }
        Ok(())
    }

    /// Logs, once, that muster keeps this repo itself.
    async fn mark_as_own_in_view(&self) -> Result<()> {
        if self.store.view().repos.get(&self.did).is_some_and(|repo| repo.sync.own) {
            return Ok(());
        }

        let state = RepoSync {
            read: true,
            own: true,
            confirmed_at: self.clock.now(),
            ..RepoSync::default()
        };
        let fact = Fact::Sync { repo: self.did.clone(), scope: SectionScope::Holds, state };
        self.store.commit(StoreWrite::of(FactOrigin::Muster, fact)).await?;
        Ok(())
    }
}
