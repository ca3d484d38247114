//! Saving commits, one at a time.
//!
//! A lock orders one node's commits. Between nodes, a commit is saved only if the head has not
//! moved since its turn began, and [`until_saved`] tries again if the head has moved.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::MutexGuard,
    time::{Instant, sleep},
};

use super::{
    AuthorRank, HEAD_ROW, HoldRepo, OwnRepoHead,
    commits::{PreparedCommit, seq_after_restore},
    stream::RepoEventKind,
};
use crate::{
    hold::{AuthenticatedCaller, HoldError, Result},
    proto::Tid,
    query::{QueryError, RecordEdit},
    store::{
        KeyValue, StoreError, StoreWrite,
        notes::{RepoHead, SectionCheckpoint, StorageUsage},
    },
    tasks::blocking,
};

const RETRY_CONFLICTS_FOR: Duration = Duration::from_secs(10);

/// This node's turn to make the next commit of the hold's repo.
pub struct CommitTurn<'a> {
    repo: &'a Arc<HoldRepo>,
    /// The head that the commit will follow, whose rules are in the view. `None` in a new repo.
    pub(super) previous: Option<OwnRepoHead>,
    /// The head's row as it was read. The commit is saved only if the row is still the same.
    head_row: KeyValue,
    _lock: MutexGuard<'a, ()>,
}

/// Makes a write anew, from its checks on, each time that another node's commit has come first.
pub async fn retry_on_conflict<T, F: Future<Output = Result<T>>>(
    attempt: impl Fn() -> F,
) -> Result<T> {
    let deadline = Instant::now() + RETRY_CONFLICTS_FOR;
    loop {
        match attempt().await {
            Err(HoldError::Query(QueryError::Store(StoreError::Conflict)))
                if Instant::now() < deadline =>
            {
                sleep(Duration::from_millis(fastrand::u64(..10))).await;
            }
            outcome => return outcome,
        }
    }
}

impl HoldRepo {
    /// Waits for the turn to commit. Fails if another node has changed the repo's key.
    pub async fn commit_turn(self: &Arc<Self>) -> Result<CommitTurn<'_>> {
        let turn = self.commit_turn_with_any_key().await?;
        if !turn.has_signing_key() {
            return Err(HoldError::Storage(
                "the hold's key has been changed; start this node with the new --hold-key-file"
                    .into(),
            ));
        }
        Ok(turn)
    }

    pub(super) async fn commit_turn_with_any_key(self: &Arc<Self>) -> Result<CommitTurn<'_>> {
        let lock = self.commit_lock.lock().await;

        // A refusal, or a write that changes nothing, would meet no other check that this node is
        // current.
        if self.store.is_shared() {
            self.store.flush().await?;
        }
        let (previous, head_row) = self.heads.read(HEAD_ROW)?;
        self.store.settled().await?;
        Ok(CommitTurn { repo: self, previous, head_row, _lock: lock })
    }
}

impl CommitTurn<'_> {
    /// Whether this node has the key that signed the previous commit, if there is such a commit.
    pub(super) fn has_signing_key(&self) -> bool {
        self.previous.as_ref().is_none_or(|previous| previous.key == self.repo.key.public())
    }

    /// Record keys that no other commit is given.
    pub fn fresh_record_keys(&self) -> impl Iterator<Item = Tid> + use<> {
        self.repo.next_rev(self.previous.as_ref()).with_each_clock_id()
    }

    /// Applies the edits as one commit, which is durable and in force when this returns. Gives
    /// `None` if the edits change nothing. The log records `caller` as the commit's actor.
    pub async fn commit(
        self,
        edits: Vec<RecordEdit>,
        caller: Option<AuthenticatedCaller>,
        rank: AuthorRank,
    ) -> Result<Option<OwnRepoHead>> {
        let repo = self.repo.clone();
        let previous = self.previous.clone();
        let prepared = blocking(move || repo.prepare_commit(previous, edits, caller, rank)).await?;
        let Some(prepared) = prepared else { return Ok(None) };

        let head = prepared.head.clone();
        self.save(prepared).await?;
        Ok(Some(head))
    }

    /// Tells the stream if the DID document has changed, or the repo has been restored. Gives
    /// whether anything was saved, which uses up this turn.
    pub(super) async fn announce_changes(&self) -> Result<bool> {
        let repo = self.repo;
        let Some(previous) = self.previous.clone() else {
            return self.rebuild_after_repair().await;
        };

        let is_rekeyed = previous.key != repo.key.public();
        let (_, last_event) = repo.event_at_or_after(previous.seq)?;
        let restored_at =
            repo.store.notes().last_restored()?.filter(|time| *time > last_event.time);
        let must_sign_again = is_rekeyed || restored_at.is_some();
        if !must_sign_again && previous.url == repo.url {
            return Ok(false);
        }

        let mut write = StoreWrite::default();
        let mut head = if must_sign_again {
            repo.sign_tree(Some(&previous), previous.data, &mut write)
        } else {
            OwnRepoHead { url: repo.url.clone(), ..previous }
        };
        head.seq = head.seq.max(restored_at.map_or(0, seq_after_restore));

        repo.add_event(RepoEventKind::Identity, &mut head, &mut write)?;
        if is_rekeyed {
            tracing::warn!("the hold's key is not the one that signed its repo; signing it again");
        }
        if must_sign_again {
            repo.add_event(RepoEventKind::Sync, &mut head, &mut write)?;
        }
        self.save(PreparedCommit { head, write }).await?;
        Ok(true)
    }

    /// A repair drops the repo and keeps its records, so the records are signed again. Gives
    /// whether anything was saved.
    async fn rebuild_after_repair(&self) -> Result<bool> {
        let Some(restored_at) = self.repo.store.notes().last_restored()? else {
            return Ok(false);
        };

        let repo = self.repo.clone();
        let prepared = blocking(move || repo.prepare_commit_from_view(restored_at)).await?;
        self.save(prepared).await?;
        Ok(true)
    }

    /// Stores a commit with its checkpoint and head, unless another node has committed first.
    async fn save(&self, prepared: PreparedCommit) -> Result<()> {
        let PreparedCommit { head, mut write } = prepared;
        let OwnRepoHead { did, rev, data, key, records, commit, .. } = head.clone();
        let checkpoint = SectionCheckpoint {
            repo: did,
            scope: Default::default(),
            head: Some(RepoHead { rev, data, key, commit: Some(commit) }),
            rules: records,
            usage: StorageUsage::default(),
        };

        write.set_checkpoint(&checkpoint.section(), Some(&checkpoint))?;
        self.repo.heads.put_in(&mut write, HEAD_ROW, &head)?;
        write.unless_changed = Some(self.head_row.clone());
        self.repo.store.commit(write).await?;
        Ok(())
    }
}
