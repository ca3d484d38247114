//! A working hold: uploads and downloads of blobs, each decided by the view.
//!
//! Start reading at [`Hold`]. `auth` finds out who is calling, `access` decides what the
//! caller may do, and `uploads` and `blobs` do the work. `repo` and `crew` are for a hold that
//! keeps its rules in a repo of its own.

mod access;
mod auth;
pub mod blobs;
mod caller;
pub mod crew;
pub mod delegation;
mod error;
mod invocations;
pub mod keys;
mod member_keys;
pub mod repo;
mod signed_urls;
mod uploads;

use std::{path::PathBuf, sync::Arc, time::Duration};

pub use access::HoldRequest;
pub use auth::{CredentialPolicy, MANAGING_APP, SingleUseJwt, TokenToRemember};
pub use caller::{AuthenticatedCaller, AuthorizedWriter};
pub use error::HoldError;
pub use signed_urls::SignedUrlParams;
pub use uploads::count_open_uploads;

use self::{
    auth::Authenticator,
    blobs::{BlobStore, DownloadMethod},
    delegation::DelegationAuthority,
    signed_urls::UrlSigner,
    uploads::UploadTracker,
};
use crate::{
    acl::HoldId,
    atcr::Digest,
    identity::IdentityResolver,
    net::pace::KeyedRateLimit,
    node::Node,
    proto::{Clock, Did, ServiceUrl, key::SigningKey},
    query::{FactSource, Query, QueryError},
    store::{Store, StoreError},
};

const MAX_SWEEP_INTERVAL: Duration = Duration::from_secs(5 * 60);

/// The outcome of a call to a hold.
pub type Result<T> = std::result::Result<T, HoldError>;

/// A hold's identity and limits, as its operator gave them.
#[derive(Clone, Debug)]
pub struct HoldSettings {
    pub url: ServiceUrl,
    pub did: Did,
    /// The hold whose rules decide.
    pub acl: HoldId,
    /// The holds that guard a registry's names. Their members may make API keys too.
    pub registry_holds: Vec<HoldId>,
    /// Whether every service token must name the method called, and is accepted only once.
    pub strict_auth: bool,
    pub max_part_bytes: u64,
    pub max_blob_bytes: u64,
    /// The limit for each account.
    pub max_open_uploads: usize,
    /// An upload is swept once it has been idle this long.
    pub upload_ttl: Duration,
    /// How long a signed URL works.
    pub url_ttl: Duration,
    /// The longest life of a delegation that the hold issues.
    pub max_delegation: Duration,
}

/// A blob service that authenticates each call, and decides it by the hold's rules.
pub struct Hold {
    pub settings: HoldSettings,
    query: Arc<Query>,
    store: Arc<Store>,
    clock: Clock,
    fact_source: Arc<dyn FactSource>,
    resolver: IdentityResolver,
    blobs: BlobStore,
    auth: Authenticator,
    /// `None` if the hold has no signing key, and so takes no delegations.
    delegation_authority: Option<DelegationAuthority>,
    url_signer: UrlSigner,
    uploads: UploadTracker,
    /// Paces the keys and delegations that each account asks for.
    logged_acts: KeyedRateLimit<Did>,
}

impl Hold {
    /// Opens the hold, and starts its periodic sweep among the node's tasks.
    pub async fn open(
        settings: HoldSettings,
        node: &Node,
        blobs: BlobStore,
        key: Option<SigningKey>,
    ) -> Result<Arc<Self>> {
        let store = &node.store;
        let auth = Authenticator::new(store)?;
        let url_signer = UrlSigner::open(store).await?;
        let uploads = UploadTracker::new(store);
        let delegation_authority =
            key.map(|key| DelegationAuthority::new(settings.did.clone(), key));

        let hold = Arc::new(Self {
            settings,
            query: node.query.clone(),
            store: store.clone(),
            clock: node.clock.clone(),
            fact_source: node.fact_source.clone(),
            resolver: node.resolver.clone(),
            blobs,
            auth,
            delegation_authority,
            url_signer,
            uploads,
            logged_acts: KeyedRateLimit::new(1_000, Duration::from_secs(1)),
        });
        node.tasks.spawn(hold.clone().sweep_periodically());
        Ok(hold)
    }

    pub async fn blob_size(&self, digest: &Digest) -> Result<u64> {
        self.blobs.size(digest).await?.ok_or(HoldError::NoBlob)
    }

    /// A short-lived URL that gives the blob, or only its size, to whoever has the URL.
    pub async fn download_url(
        &self,
        digest: &Digest,
        method: DownloadMethod,
        reader: Option<&Did>,
    ) -> Result<String> {
        let presigned = self.blobs.download_url(digest, method, self.settings.url_ttl).await?;
        Ok(presigned.unwrap_or_else(|| self.signed_url(&format!("/blobs/{digest}"), reader)))
    }

    /// The file that holds a blob, if the blob store is a folder.
    pub fn blob_file(&self, digest: &Digest) -> Option<PathBuf> {
        self.blobs.file(digest)
    }

    /// Runs until the local store fails. After any other failure, the next sweep tries again.
    async fn sweep_periodically(self: Arc<Self>) -> std::result::Result<(), StoreError> {
        loop {
            match self.sweep().await {
                Err(HoldError::Query(QueryError::Store(error)))
                    if !matches!(error, StoreError::Unavailable(_)) =>
                {
                    return Err(error);
                }
                Err(error) => tracing::warn!("cannot sweep abandoned uploads: {error}"),
                Ok(()) => {}
            }

            let interval = (self.settings.upload_ttl / 4).min(MAX_SWEEP_INTERVAL);
            tokio::time::sleep(interval).await;
        }
    }

    /// Forgets expired tokens and delegations, old keys and abandoned uploads.
    async fn sweep(&self) -> Result<()> {
        let is_leader = self.fact_source.leads();
        self.auth.sweep(self.clock.now(), is_leader).await?;
        if is_leader {
            self.sweep_delegations().await?;
        }
        self.sweep_uploads(is_leader).await
    }
}

/// Runs `work` to its end, even if the caller hangs up.
async fn run_uncancelled<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    tokio::spawn(work).await.map_err(|error| HoldError::Storage(error.to_string()))?
}
