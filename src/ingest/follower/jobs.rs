//! Asking a repo's PDS. A job runs beside the repo's frames, and changes nothing of the repo itself.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use atrium_api::com::atproto::sync::get_repo;
use tokio::time::{Instant, timeout};

use super::error::RepoSyncError;
use crate::{
    acl::{
        RepoSection,
        freshness::{LOOKUP_WAIT, LookupDepth},
        identity::{ClaimProof, Identity},
    },
    identity,
    identity::{LatestCommit, RepoReport},
    ingest::{
        Ingester,
        read_limiter::{ReadClass, ReadPermit},
        reconcile::DownloadedRepo,
        spool::SpooledArchive,
    },
    net::{HttpError, pace::RunMode},
    proto::{
        ServiceUrl, Timestamp,
        commit::{CommitError, RepoCommit},
        document::DidDocument,
        key::PublicKey,
        mst::BlockSource,
    },
    store::FactOrigin,
};

/// A stranger's slower download starts again among the retries, and leaves room for newcomers.
const FIRST_TRY_WITHIN: Duration = Duration::from_secs(30);
/// A look-up of an account that is already known gets this long, so that a slow relay does not
/// make a repo's PDS seem slow.
const STATUS_PATIENCE: Duration = Duration::from_millis(1_500);
/// After waiting this long for a permit, a job needs a DID document from after the wait.
const LONG_QUEUE: Duration = Duration::from_secs(1);

type Result<T> = std::result::Result<T, RepoSyncError>;

/// An answer of a PDS, and when and where it was asked for.
pub struct PdsAnswer<T> {
    /// The time just before the answer was asked for.
    pub asked_at: Timestamp,
    pub pds: ServiceUrl,
    /// The DID document, fetched for this answer, names that PDS. Only then can the answer confirm.
    pub is_current_pds: bool,
    pub value: T,
    /// The permit is kept until the answer has been used, which bounds the downloads on disk.
    pub _permit: ReadPermit,
}

/// What a job that has ended brings back.
pub enum JobOutcome {
    /// The answer is `None` from a PDS that can name no revision.
    Compared(Result<PdsAnswer<Option<LatestCommit>>>),
    Read {
        /// What the PDS said its latest commit was, just before the read.
        claimed: Option<LatestCommit>,
        answer: Result<PdsAnswer<Box<DownloadedRepo>>>,
    },
}

/// How far a running job has got.
#[derive(Default)]
pub struct JobProgress {
    /// When the job got its permit to ask the PDS.
    pub asked: OnceLock<Instant>,
    /// The job is waiting for the DID document alone.
    pub pds_has_answered: AtomicBool,
    /// The job has stopped waiting for the account's status.
    pub status_is_overdue: AtomicBool,
}

/// An account's identity after its DID has been resolved again.
struct RefreshedIdentity {
    identity: Identity,
    /// If false, the directory could not be reached, and `identity` is the last that is known.
    is_current: bool,
}

/// One read of a repo, or one comparison with its PDS.
pub struct PdsJob {
    pub ingest: Arc<Ingester>,
    pub section: RepoSection,
    pub class: ReadClass,
    pub lookup_class: identity::LookupClass,
    pub began: Instant,
    pub progress: Arc<JobProgress>,
}

impl PdsJob {
    /// Asks the PDS for its latest commit, giving up after `within` if that is given.
    pub async fn run_compare(self, within: Option<Duration>) -> JobOutcome {
        let compare = async { self.check_status(self.compare().await).await };
        JobOutcome::Compared(with_time_limit(within, compare).await)
    }

    /// Downloads the repo. With `asks_claim`, first asks which commit the read should bring.
    pub async fn run_read(self, asks_claim: bool) -> JobOutcome {
        let mut claimed = None;
        if asks_claim {
            claimed = self.compare().await.ok().and_then(|answer| answer.value);
        }
        JobOutcome::Read { claimed, answer: self.check_status(self.read().await).await }
    }

    async fn compare(&self) -> Result<PdsAnswer<Option<LatestCommit>>> {
        let (pds, permit) = self.permit_at_last_known_pds().await?;
        // The rest is boxed, so that the many jobs that wait for a permit stay small.
        Box::pin(self.compare_with_permit(pds, permit)).await
    }

    async fn compare_with_permit(
        &self,
        mut pds: ServiceUrl,
        mut permit: ReadPermit,
    ) -> Result<PdsAnswer<Option<LatestCommit>>> {
        let asked_at = self.ingest.clock.now();
        // An account rarely moves, so the last known PDS is asked while the DID is resolved. A PDS
        // that it has left may never answer, and is not waited for.
        let asking = self.latest_commit(pds.clone());
        let resolving = self.resolve();
        tokio::pin!(asking, resolving);
        let (mut report, refreshed) = tokio::select! {
            report = &mut asking => (Some(report), resolving.await?),
            refreshed = &mut resolving => (None, refreshed?),
        };

        let current_pds = refreshed.identity.pds.ok_or(RepoSyncError::NoAccount)?;
        if current_pds != pds {
            drop(permit);
            pds = current_pds;
            permit = self.acquire_permit(&pds).await?;
            report = Some(self.latest_commit(pds.clone()).await);
        }
        let value = match report {
            Some(report) => report?,
            None => asking.await?,
        };
        Ok(PdsAnswer {
            asked_at,
            pds,
            is_current_pds: refreshed.is_current,
            value,
            _permit: permit,
        })
    }

    /// Asks `pds` for the repo's latest commit.
    async fn latest_commit(&self, pds: ServiceUrl) -> Result<Option<LatestCommit>> {
        self.progress.pds_has_answered.store(false, Ordering::Relaxed);
        let report = self.ingest.directory.resolver.repo_report(&pds, &self.section.repo).await?;
        self.progress.pds_has_answered.store(true, Ordering::Relaxed);
        match report {
            RepoReport::Latest(latest) => Ok(Some(latest)),
            RepoReport::Unsupported => Ok(None),
            RepoReport::Inactive => Err(RepoSyncError::Inactive),
            RepoReport::NotFound => Err(RepoSyncError::NotFound),
        }
    }

    async fn read(&self) -> Result<PdsAnswer<Box<DownloadedRepo>>> {
        let (pds, permit) = self.permit_at_last_known_pds().await?;
        // The rest is boxed, so that the many jobs that wait for a permit stay small.
        Box::pin(self.read_with_permit(pds, permit)).await
    }

    async fn read_with_permit(
        &self,
        mut pds: ServiceUrl,
        mut permit: ReadPermit,
    ) -> Result<PdsAnswer<Box<DownloadedRepo>>> {
        let asked_at = self.ingest.clock.now();
        let refreshed = self.resolve().await?;
        let current_pds = refreshed.identity.pds.clone().ok_or(RepoSyncError::NoAccount)?;
        if current_pds != pds {
            drop(permit);
            pds = current_pds;
            permit = self.acquire_permit(&pds).await?;
        }

        let url = pds.xrpc(get_repo::NSID, &[("did", self.section.repo.as_str())]);
        let body = self.ingest.http().stream(&url, self.ingest.options.limits.repo_bytes).await?;
        let download =
            async { Ok(SpooledArchive::download(body, self.ingest.store.folder()).await?) };
        let limit = (self.class == ReadClass::Stranger).then_some(FIRST_TRY_WITHIN);
        let spool = with_time_limit(limit, download).await?;

        let key = refreshed.identity.key.ok_or(RepoSyncError::NoAccount)?;
        let block = spool.block(&spool.root)?.into_owned();
        let (commit, former_key) = match self.verify(&block, &key) {
            Ok(commit) => (commit, None),
            Err(CommitError::Signature) => {
                let (commit, former_key) = self.verify_by_former_key(&block, &pds, &key).await?;
                (commit, Some(former_key))
            }
            Err(error) => return Err(error.into()),
        };

        let origin = FactOrigin::Read { url: pds.clone() };
        let section = self.section.clone();
        let value = Box::new(DownloadedRepo { section, origin, spool, commit, key, former_key });
        Ok(PdsAnswer {
            asked_at,
            pds,
            is_current_pds: refreshed.is_current,
            value,
            _permit: permit,
        })
    }

    fn verify(
        &self,
        block: &[u8],
        key: &PublicKey,
    ) -> std::result::Result<RepoCommit, CommitError> {
        RepoCommit::verify(block, &self.section.repo, key, self.ingest.clock.now())
    }

    /// Verifies a commit by the keys that the account has had before. After a migration, a PDS
    /// serves the commit that the previous PDS signed, until the account next writes. A retired key
    /// may have been stolen, so only the current PDS is believed in this.
    async fn verify_by_former_key(
        &self,
        block: &[u8],
        pds: &ServiceUrl,
        current_key: &PublicKey,
    ) -> Result<(RepoCommit, PublicKey)> {
        let RefreshedIdentity { identity, is_current } = self.fetch_document().await?;
        if !is_current {
            return Err(RepoSyncError::Unresolved);
        }
        if identity.pds.as_ref() != Some(pds) || identity.key.as_ref() != Some(current_key) {
            return Err(RepoSyncError::Superseded);
        }

        let history = match self.ingest.directory.resolver.key_history(&self.section.repo).await {
            Ok(keys) => keys,
            Err(error) if error.is_refusal() => Vec::new(),
            Err(_) => return Err(RepoSyncError::Unresolved),
        };
        for key in history {
            if let Ok(commit) = self.verify(block, &key) {
                return Ok((commit, key));
            }
        }
        Err(CommitError::Signature.into())
    }

    /// Finds the account's last known PDS, and waits for a permit to ask it.
    async fn permit_at_last_known_pds(&self) -> Result<(ServiceUrl, ReadPermit)> {
        let mut identity = self.known_identity()?;
        if identity.as_ref().is_none_or(|identity| identity.pds.is_none()) {
            // The look-ups' own limits apply here, since anyone can make muster meet a new DID.
            if identity.as_ref().is_some_and(|identity| identity.document != ClaimProof::Unknown) {
                self.ingest.directory.look_up(&self.section.repo);
            }
            self.settle_account().await?;
            identity = self.known_identity()?;
        }

        let identity = identity.ok_or(RepoSyncError::NoTurn)?;
        let pds = match identity.pds {
            Some(pds) => pds,
            None if identity.document == ClaimProof::Holds => return Err(RepoSyncError::NoAccount),
            None => return Err(RepoSyncError::Unresolved),
        };
        let permit = self.acquire_permit(&pds).await;
        if permit.is_err() && self.lookup_class != identity::LookupClass::Stranger {
            // The account may have left the PDS that is turning us away.
            Box::pin(self.fetch_document()).await?;
        }
        Ok((pds, permit?))
    }

    /// Waits for a permit to ask `pds`. Fails if that PDS has asked us to wait.
    async fn acquire_permit(&self, pds: &ServiceUrl) -> Result<ReadPermit> {
        let permit = self.ingest.read_limiter.acquire(self.class, pds).await;
        self.progress.asked.get_or_init(Instant::now);
        match self.ingest.http().remaining_pause(pds.as_str()) {
            Duration::ZERO => Ok(permit),
            pause => Err(RepoSyncError::Paused(pause)),
        }
    }

    /// The account's last logged identity, from memory or else from disk.
    fn known_identity(&self) -> Result<Option<Identity>> {
        let store = &self.ingest.store;
        let did = &self.section.repo;
        let in_memory = store.view().identities.get(did).cloned();
        match in_memory {
            Some(identity) => Ok(Some(identity)),
            None => Ok(store.at(u64::MAX).identity(did)?),
        }
    }

    /// Waits for any look-up that the account needs.
    async fn settle_account(&self) -> Result<()> {
        let deadline = Instant::now() + LOOKUP_WAIT;
        let directory = &self.ingest.directory;
        Ok(directory
            .settle(&self.section.repo, LookupDepth::Status, self.lookup_class, deadline)
            .await?)
    }

    /// Gives the account's identity by a DID document that was fetched for this job.
    async fn resolve(&self) -> Result<RefreshedIdentity> {
        // The account may have moved during a long wait for a permit.
        let since = if self.began.elapsed() > LONG_QUEUE { Instant::now() } else { self.began };

        // If the account's status is not fresh, this looks it up, and that fetches the document.
        let settled = timeout(STATUS_PATIENCE, self.settle_account()).await;
        self.progress.status_is_overdue.store(settled.is_err(), Ordering::Relaxed);
        settled.unwrap_or(Ok(()))?;
        if !self.ingest.directory.has_resolved_since(&self.section.repo, since) {
            return self.fetch_document().await;
        }
        Ok(RefreshedIdentity {
            identity: self.known_identity()?.unwrap_or_default(),
            is_current: true,
        })
    }

    /// Fetches the DID document, and has the account looked up if the document has changed.
    async fn fetch_document(&self) -> Result<RefreshedIdentity> {
        let directory = &self.ingest.directory;
        let fetched = directory.resolver.document(&self.section.repo).await;
        let mut identity = self.known_identity()?.unwrap_or_default();
        let Ok(DidDocument { handle, pds, key, .. }) = fetched else {
            return Ok(RefreshedIdentity { identity, is_current: false });
        };

        let has_same_servers = |identity: &Identity| identity.pds == pds && identity.key == key;
        if !has_same_servers(&identity) || identity.handle != handle {
            directory.look_up(&self.section.repo);
            self.settle_account().await?;
            identity = self.known_identity()?.unwrap_or_default();
        }
        Ok(RefreshedIdentity { is_current: has_same_servers(&identity), identity })
    }

    /// Looks the account up where the PDS's answer is at odds with its status in the view.
    async fn check_status<T>(&self, answer: Result<T>) -> Result<T> {
        if self.ingest.http().run_mode() == RunMode::Replay {
            return answer;
        }

        let directory = &self.ingest.directory;
        let did = &self.section.repo;
        let is_marked_inactive = self.ingest.store.view().inactive.contains_key(did);
        match &answer {
            Ok(_) if is_marked_inactive => directory.look_up(did),
            Err(RepoSyncError::Inactive) if !is_marked_inactive => {
                directory.look_up(did);
                // A waiting check must meet the new status.
                self.settle_account().await?;
            }
            _ => {}
        }
        answer
    }
}

/// Runs `work`, which fails as a timeout after `limit` if that is given.
async fn with_time_limit<T>(
    limit: Option<Duration>,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    match limit {
        Some(limit) => timeout(limit, work).await.unwrap_or(Err(HttpError::Timeout.into())),
        None => work.await,
    }
}
