//! A working hold: uploads and downloads of blobs, each decided by the view.

pub mod blobs;
mod callers;
pub mod crew;
pub mod delegation;
pub mod keys;
mod links;
pub mod repo;
mod uploads;

use std::{sync::Arc, time::Duration};

pub use callers::{Bearer, Caller, Demand, MANAGING_APP};
pub use links::Link;
pub use uploads::count_open_uploads;

use self::{blobs::Blobs, callers::Callers, delegation::Authority, links::Links, uploads::Uploads};
use crate::{
    acl::{Action, HoldId, Question, Reason},
    atcr::Digest,
    identity::Resolver,
    node::Node,
    proto::{Clock, Did, ServiceUrl, key::SigningKey, mst::TreeError},
    query::{Keeper, Query, QueryError},
    secrets::random_hex,
    store::{Store, StoreError},
};

#[derive(Debug, thiserror::Error)]
pub enum HoldError {
    #[error("{0}")]
    Unauthenticated(String),
    #[error("this account may not {1} here: {0}")]
    Denied(Reason, Action),
    /// A sound chain that does not reach as far as the request.
    #[error("{0}")]
    NotDelegated(String),
    #[error("{0}")]
    InvalidDigest(String),
    #[error(
        "you have no open upload with that id; it may have ended or been swept, so begin again"
    )]
    InvalidUploadId,
    #[error("{0}")]
    MissingParts(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    TooMany(String),
    /// The client sent something that the store will not take.
    #[error("{0}")]
    Rejected(String),
    #[error("{0}")]
    Invalid(String),
    /// The repo is not as the write expected.
    #[error("{0}")]
    Swap(String),
    #[error("only the hold's owner may {0}")]
    OwnerOnly(String),
    #[error("this hold lets nobody sign on; ask its owner to add you")]
    RegistrationDisabled,
    #[error("there is no such record")]
    NoRecord,
    #[error("there is no such blob")]
    NoBlob,
    #[error(
        "the hold's disk is full; its operator must free some space, and then the call can be made again"
    )]
    DiskFull,
    #[error("cannot check the token's key just now: {0}; try again")]
    KeyUnavailable(String),
    #[error("the blob store failed: {0}")]
    Storage(String),
    #[error(transparent)]
    Query(#[from] QueryError),
}

impl HoldError {
    pub fn anonymous() -> Self {
        Self::Unauthenticated(
            "send a service token, an API key or a UCAN invocation as `Authorization: Bearer <token>`".into(),
        )
    }
}

impl From<TreeError> for HoldError {
    fn from(error: TreeError) -> Self {
        match error {
            // Only keys chosen to crowd one node can do this.
            TreeError::Malformed(what) => {
                Self::Invalid(format!("that would leave {what}; choose other keys"))
            }
            _ => Self::Storage(error.to_string()),
        }
    }
}

impl From<StoreError> for HoldError {
    fn from(error: StoreError) -> Self {
        Self::Query(error.into())
    }
}

impl From<std::io::Error> for HoldError {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded => Self::DiskFull,
            _ => Self::Storage(error.to_string()),
        }
    }
}

pub type Result<T> = std::result::Result<T, HoldError>;

#[derive(Clone, Debug)]
pub struct Settings {
    pub url: ServiceUrl,
    pub did: Did,
    /// The hold whose rules decide.
    pub acl: HoldId,
    pub strict_auth: bool,
    pub max_part_bytes: u64,
    pub max_blob_bytes: u64,
    pub max_open_uploads: usize,
    /// An upload is swept once it has been idle this long.
    pub upload_ttl: Duration,
    pub url_ttl: Duration,
    pub max_delegation: Duration,
}

pub struct Hold {
    pub settings: Settings,
    query: Arc<Query>,
    store: Arc<Store>,
    clock: Clock,
    keeper: Arc<dyn Keeper>,
    resolver: Resolver,
    blobs: Blobs,
    callers: Callers,
    /// `None` without a key.
    authority: Option<Authority>,
    links: Links,
    uploads: Uploads,
}

impl Hold {
    pub async fn open(
        settings: Settings,
        node: &Node,
        blobs: Blobs,
        key: Option<SigningKey>,
    ) -> Result<Arc<Self>> {
        let store = &node.store;
        let (callers, links, uploads) =
            (Callers::new(store)?, Links::open(store).await?, Uploads::new(store));
        let authority = key.map(|key| Authority::new(settings.did.clone(), key));
        let hold = Arc::new(Self {
            settings,
            query: node.query.clone(),
            store: store.clone(),
            clock: node.clock.clone(),
            keeper: node.keeper.clone(),
            resolver: node.resolver.clone(),
            blobs,
            callers,
            authority,
            links,
            uploads,
        });
        node.tasks.spawn(hold.clone().keep_tidy());
        Ok(hold)
    }

    /// Decides afresh. An anonymous caller who is denied is asked to say who they are.
    pub async fn allow(&self, caller: Option<&Bearer>, action: Action) -> Result<()> {
        let answer = self
            .query
            .check_through(&self.question(caller, action)?, caller.map_or(&[], Bearer::chain))
            .await?;
        match caller {
            _ if answer.allowed => Ok(()),
            Some(_) => Err(HoldError::Denied(answer.public_reason(), action)),
            None => Err(HoldError::anonymous()),
        }
    }

    /// The same for a call that is in the trail already.
    async fn allow_still(&self, caller: &Bearer, action: Action) -> Result<()> {
        let answer = self
            .query
            .recheck_through(&self.question(Some(caller), action)?, caller.chain())
            .await?;
        if answer.allowed { Ok(()) } else { Err(HoldError::Denied(answer.public_reason(), action)) }
    }

    /// Refuses a delegation that is for something else, or has been revoked meanwhile.
    fn question(&self, caller: Option<&Bearer>, action: Action) -> Result<Question> {
        if let Some(warrant) = caller.and_then(|caller| caller.warrant.as_ref()) {
            warrant.require_action(action)?;
            self.require_in_force(warrant)?;
        }
        Ok(Question {
            hold: self.settings.acl.clone(),
            subject: caller.map(|it| it.did.clone()),
            action,
        })
    }

    pub async fn size_of(&self, digest: &Digest) -> Result<u64> {
        self.blobs.size(digest).await?.ok_or(HoldError::NoBlob)
    }

    /// A URL that gives the blob to whoever has it, for a while.
    pub async fn download_url(&self, digest: &Digest, reader: Option<&Did>) -> Result<String> {
        let presigned = self.blobs.download_url(digest, self.settings.url_ttl).await?;
        Ok(presigned.unwrap_or_else(|| self.link(&format!("/blobs/{digest}"), reader)))
    }

    /// The file that holds a blob, if the store is a folder.
    pub fn file(&self, digest: &Digest) -> Option<std::path::PathBuf> {
        self.blobs.file(digest)
    }

    async fn keep_tidy(self: Arc<Self>) -> std::result::Result<(), StoreError> {
        loop {
            let leads = self.keeper.leads();
            let sweep = async {
                self.callers.sweep(self.clock.now(), leads).await?;
                self.sweep(leads).await
            };
            match sweep.await {
                Err(HoldError::Query(QueryError::Store(error)))
                    if !matches!(error, StoreError::Unavailable(_)) =>
                {
                    return Err(error);
                }
                Err(error) => tracing::warn!("cannot sweep abandoned uploads: {error}"),
                Ok(()) => {}
            }
            tokio::time::sleep((self.settings.upload_ttl / 4).min(Duration::from_secs(5 * 60)))
                .await;
        }
    }
}

/// Runs `work` to its end, even if the caller hangs up.
async fn to_the_end<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    tokio::spawn(work).await.map_err(|error| HoldError::Storage(error.to_string()))?
}
