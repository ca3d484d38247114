//! Asking a repo's PDS. These run beside the repo's frames, and change nothing themselves.

use std::{sync::Arc, time::Duration};

use atrium_api::com::atproto::sync::{get_latest_commit, get_repo};
use tokio::time::Instant;

use super::{Doubt, Follower};
use crate::{
    acl::{
        Section,
        identity::{Identity, Proof},
    },
    identity::{
        self, LOOKUP_WAIT,
        http::{HttpError, SMALL_BYTES},
        pace::Pace,
    },
    ingest::{
        Ingest,
        lanes::{Lane, Turn},
        reconcile::{ReconcileError, Snapshot},
        spool::{Spool, SpoolError},
    },
    proto::{
        ServiceUrl, Tid, Timestamp,
        commit::{Commit, CommitError},
        mst::{BlockSource, TreeError},
    },
    store::{Origin, StoreError},
};

/// A cursor waits for a doubt to be settled. After this long, the repo is behind instead.
const DOUBT_WITHIN: Duration = Duration::from_secs(15);
/// A stranger's slower download starts again among the retries, and leaves room for newcomers.
const FIRST_TRY_WITHIN: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum SyncError {
    #[error("its DID document cannot be had")]
    Unresolved,
    #[error("its DID document is gone, or names no PDS or no key")]
    NoAccount,
    #[error("its PDS asks us to wait")]
    Paused(Duration),
    #[error("its PDS has an older revision than one that we have seen")]
    Older,
    #[error(transparent)]
    Http(#[from] HttpError),
    #[error(transparent)]
    Spool(SpoolError),
    #[error(transparent)]
    Commit(#[from] CommitError),
    #[error(transparent)]
    Tree(#[from] TreeError),
    #[error("it has too many rules")]
    TooManyRules,
    /// Ours, and so no fault of the repo.
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<SpoolError> for SyncError {
    fn from(error: SpoolError) -> Self {
        match error {
            SpoolError::Http(error) => Self::Http(error),
            other => Self::Spool(other),
        }
    }
}

impl From<ReconcileError> for SyncError {
    fn from(error: ReconcileError) -> Self {
        match error {
            ReconcileError::Tree(error) => Self::Tree(error),
            ReconcileError::Store(error) => Self::Store(error),
            ReconcileError::TooManyRules => Self::TooManyRules,
        }
    }
}

/// An answer of the PDS, and the time just before it was asked for.
pub struct Answer<T> {
    pub asked_at: Timestamp,
    pub value: T,
    /// Kept until the answer has been used, which bounds the downloads on disk.
    pub turn: Turn,
}

pub(super) enum Outcome {
    /// `floor` is the newest revision known when the job began.
    Compared {
        floor: Option<Tid>,
        doubt: Option<Doubt>,
        answer: Result<Answer<Tid>, SyncError>,
    },
    Read {
        floor: Option<Tid>,
        answer: Result<Answer<Box<Snapshot>>, SyncError>,
    },
}

impl Follower {
    fn job(&mut self, lane: Lane) -> Job {
        (self.state.compare, self.state.last_asked) = (false, Some(Instant::now()));
        Job {
            ingest: self.ingest.clone(),
            section: self.section.clone(),
            lane,
            lookups: self.lookup_lane(),
        }
    }

    pub(super) fn start_compare(&mut self) {
        self.state.compares.book();
        let lane = if self.is_wanted() { Lane::CompareWanted } else { Lane::Compare };
        let (job, floor, doubt) = (self.job(lane), self.state.rev(), self.doubt.take());
        self.job = Some(Box::pin(async move {
            let compare = async {
                job.explain(job.compare(doubt.as_ref().is_some_and(|doubt| doubt.look_up)).await)
                    .await
            };
            let answer = within(doubt.as_ref().map(|_| DOUBT_WITHIN), compare).await;
            Outcome::Compared { floor, doubt, answer }
        }));
    }

    pub(super) fn start_read(&mut self) {
        self.state.reads.book();
        let (job, floor) = (self.job(self.read_lane()), self.state.rev().max(self.state.newest));
        let claimed = self.state.claimed;
        self.state.missed = false;
        self.job = Some(Box::pin(async move {
            let claimed = if claimed {
                job.compare(false).await.ok().map(|answer| answer.value)
            } else {
                None
            };
            Outcome::Read { floor: floor.max(claimed), answer: job.explain(job.read().await).await }
        }));
    }
}

async fn within<T>(
    limit: Option<Duration>,
    work: impl Future<Output = Result<T, SyncError>>,
) -> Result<T, SyncError> {
    match limit {
        Some(limit) => {
            tokio::time::timeout(limit, work).await.unwrap_or(Err(HttpError::Timeout.into()))
        }
        None => work.await,
    }
}

struct Job {
    ingest: Arc<Ingest>,
    section: Section,
    lane: Lane,
    lookups: identity::Lane,
}

impl Job {
    async fn identity(&self, look_up: bool) -> Result<Identity, SyncError> {
        let directory = &self.ingest.directory;
        directory.settle(&self.section.repo, self.lookups, Instant::now() + LOOKUP_WAIT).await?;
        if look_up {
            directory.refresh(&self.section.repo).await;
        }
        let identity = self
            .ingest
            .store
            .view()
            .identities
            .get(&self.section.repo)
            .cloned()
            .unwrap_or_default();
        match identity.document {
            Proof::Holds => Ok(identity),
            Proof::Until(_) if !look_up => Ok(identity),
            _ => Err(SyncError::Unresolved),
        }
    }

    async fn turn(&self, identity: Identity) -> Result<(ServiceUrl, Turn), SyncError> {
        let pds = identity.pds.ok_or(SyncError::NoAccount)?;
        let turn = self.ingest.lanes.turn(self.lane, &pds).await;
        match self.ingest.http().pause(pds.as_str()) {
            Duration::ZERO => Ok((pds, turn)),
            pause => Err(SyncError::Paused(pause)),
        }
    }

    async fn compare(&self, look_up: bool) -> Result<Answer<Tid>, SyncError> {
        let (pds, turn) = self.turn(self.identity(look_up).await?).await?;
        let asked_at = self.ingest.clock.now();
        let url = pds.xrpc(get_latest_commit::NSID, &[("did", self.section.repo.as_str())]);
        let latest: get_latest_commit::OutputData =
            Box::pin(self.ingest.http().json(&url, SMALL_BYTES)).await?;
        let value = latest.rev.parse().map_err(|_| HttpError::Malformed("revision".into()))?;
        Ok(Answer { asked_at, value, turn })
    }

    async fn read(&self) -> Result<Answer<Box<Snapshot>>, SyncError> {
        let (pds, turn) = self.turn(self.identity(false).await?).await?;
        // Boxed, so that the many that wait for a turn stay small.
        Box::pin(self.read_in_turn(pds, turn)).await
    }

    async fn read_in_turn(
        &self,
        pds: ServiceUrl,
        turn: Turn,
    ) -> Result<Answer<Box<Snapshot>>, SyncError> {
        let asked_at = self.ingest.clock.now();
        let url = pds.xrpc(get_repo::NSID, &[("did", self.section.repo.as_str())]);
        let body = self.ingest.http().stream(&url, self.ingest.options.limits.repo_bytes).await?;
        let download = async { Ok(Spool::download(body, self.ingest.store.folder()).await?) };
        let spool =
            within((self.lane == Lane::Stranger).then_some(FIRST_TRY_WITHIN), download).await?;
        let block = spool.block(&spool.root)?.into_owned();
        let verify = async |look_up| {
            let key = self.identity(look_up).await?.key.ok_or(SyncError::NoAccount)?;
            Ok((Commit::verify(&block, &self.section.repo, &key, self.ingest.clock.now())?, key))
        };
        let (commit, key) = match verify(false).await {
            Err(SyncError::Commit(CommitError::Signature)) => verify(true).await?,
            verified => verified?,
        };
        let snapshot = Snapshot {
            section: self.section.clone(),
            origin: Origin::Read { url: pds },
            spool,
            commit,
            key,
        };
        Ok(Answer { asked_at, value: Box::new(snapshot), turn })
    }

    /// Looks the account up where the PDS's answer is at odds with its status in the view.
    async fn explain<T>(&self, answer: Result<T, SyncError>) -> Result<T, SyncError> {
        let inactive = self.ingest.store.view().inactive.contains_key(&self.section.repo);
        let at_odds = match &answer {
            Ok(_) => inactive,
            Err(SyncError::Http(error)) if error.is_inactive_repo() => !inactive,
            // It may have moved.
            Err(SyncError::Http(error)) => error.xrpc_name() == "RepoNotFound",
            Err(_) => false,
        };
        if at_odds && self.ingest.http().pace() == Pace::Live {
            self.ingest.directory.refresh(&self.section.repo).await;
        }
        answer
    }
}
