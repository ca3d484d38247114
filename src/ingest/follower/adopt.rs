//! Making a downloaded repo our copy.

use std::sync::Arc;

use tokio::time::sleep;

use super::{RepoFollower, error::RepoSyncError};
use crate::{
    acl::{recency::RepoComparison, sync::RepoLimit},
    ingest::{
        CONFIRM_WITHIN, Ingester,
        reconcile::{DownloadedRepo, ReconcileError},
    },
    store::{StoreError, StoreWrite, notes::RepoHead},
    tasks::blocking,
};

/// Whether a downloaded repo became our copy.
pub(super) enum Adoption {
    Adopted,
    /// Storing the repo would have passed this byte limit.
    OverLimit(RepoLimit),
}

/// What storing a downloaded repo would come to.
struct AdoptionCost {
    rules: u64,
    bytes: u64,
}

impl RepoFollower {
    /// Makes the downloaded repo our copy, unless that is past a byte limit.
    pub(super) async fn adopt(
        &mut self,
        download: Box<DownloadedRepo>,
    ) -> Result<Adoption, RepoSyncError> {
        let state = &mut self.state;
        if let Some(head) = &mut state.checkpoint.head
            && head.commit == Some(download.spool.root)
            && state.sync.read
            && state.sync.over.is_none()
        {
            if head.key != download.key {
                head.key = download.key;
                self.save(StoreWrite::default()).await?;
                self.ingest.want_key_proof(&self.section.repo);
            }
            return Ok(Adoption::Adopted);
        }

        self.fall_behind("its PDS has another commit").await?;
        let ingest = self.ingest.clone();
        let section = self.section.clone();
        let spare_checks = async {
            // A large repo takes long to store, and its mailbox is not read meanwhile.
            loop {
                sleep(CONFIRM_WITHIN).await;
                let seq = ingest.store.view().seq;
                let at = ingest.clock.now();
                let comparison =
                    RepoComparison { at, began_seq: seq, ended_seq: seq, is_partial: true };
                ingest.note_comparison(&section, comparison);
            }
        };

        let mailbox = self.mailbox.clone();
        tokio::select! {
            biased;
            adoption = mailbox.stall(&ingest.spare_memory, self.replace_with(download.into())) => adoption,
            never = spare_checks => never,
        }
    }

    /// Makes the stored records those of the downloaded repo, unless that is past a byte limit.
    async fn replace_with(
        &mut self,
        download: Arc<DownloadedRepo>,
    ) -> Result<Adoption, RepoSyncError> {
        let seq = self.ingest.store.flush().await?;

        // A dry run comes first, so that nothing is written for a tree that is incomplete or past a
        // limit.
        let cost = dry_run(self.ingest.clone(), download.clone(), seq).await?;
        if let Err(limit) = self.charge(cost.bytes) {
            return Ok(Adoption::OverLimit(limit));
        }
        // The charge must outlive a crash among the parts.
        self.save(StoreWrite::default()).await?;

        let head = RepoHead {
            rev: download.commit.rev,
            data: download.commit.data,
            key: download.key.clone(),
            commit: Some(download.spool.root),
        };
        let mut closing = StoreWrite::default();
        if cost.bytes > 0 {
            closing = write_parts(self.ingest.clone(), download, seq).await?;
        }

        self.state.checkpoint.head = Some(head);
        self.state.checkpoint.rules = cost.rules;
        self.save(closing).await?;
        self.ingest.want_key_proof(&self.section.repo);
        Ok(Adoption::Adopted)
    }
}

/// Works out the changes from the store as it is at `seq`, and writes none of them.
async fn dry_run(
    ingest: Arc<Ingester>,
    download: Arc<DownloadedRepo>,
    seq: u64,
) -> Result<AdoptionCost, ReconcileError> {
    blocking(move || {
        let max_rules = ingest.options.limits.rules;
        let mut bytes = 0;
        let rules = download.changes(&ingest.store, seq, max_rules, |write, _| {
            bytes += write.cost() as u64;
            if ingest.tasks.is_stopping() { Err(StoreError::Stopped) } else { Ok(()) }
        })?;
        Ok(AdoptionCost { rules, bytes })
    })
    .await
}

/// Commits every part of the changes but the last. Gives that closing part, which makes all of them
/// take effect and so must be saved with the checkpoint.
async fn write_parts(
    ingest: Arc<Ingester>,
    download: Arc<DownloadedRepo>,
    seq: u64,
) -> Result<StoreWrite, ReconcileError> {
    let runtime = tokio::runtime::Handle::current();
    blocking(move || {
        let max_rules = ingest.options.limits.rules;
        let mut closing = StoreWrite::default();
        download.changes(&ingest.store, seq, max_rules, |write, is_last| {
            if is_last {
                closing = write;
            } else if ingest.tasks.is_stopping() {
                return Err(StoreError::Stopped);
            } else {
                // One part is written at a time, so that other repos' writes go in between.
                runtime.block_on(ingest.store.commit(write))?;
            }
            Ok(())
        })?;
        Ok(closing)
    })
    .await
}
