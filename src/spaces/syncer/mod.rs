//! Private crew and bars, read from the authority's own repo in a space.

mod copy;
mod host;
mod pull;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

pub use copy::{copied_spaces, drop_space};
use data_encoding::BASE64URL_NOPAD;
pub use host::SignIn;
use metrics::counter;
use serde_json::Value;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use self::{copy::Copies, host::Session};
use super::{
    carry_on,
    format::{SpaceRef, archive::ArchiveError},
};
use crate::{
    client::ManageError,
    identity::Resolver,
    net::{HttpError, pace::backoff},
    node::Node,
    proto::{Clock, ServiceUrl, Timestamp, block::sha256, key::SigningKey, text::printable},
    query::Keeper,
    store,
    store::{Store, StoreError},
};

/// How soon a node sees that it has come to lead, and the least time between two pulls.
const TICK: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
enum PullError {
    #[error("{0}: {1}")]
    Call(&'static str, #[source] HttpError),
    #[error("its authority has private rules from {0}; to end those, add --drop-space {0}")]
    Replaces(SpaceRef),
    #[error("the space has been deleted")]
    Deleted,
    #[error(
        "its authority's DID document needs a PDS and a P-256 #atproto_kem key; that PDS may not have spaces"
    )]
    NoHost,
    #[error("the answer has no valid MAC, or is not the commit that its MAC is for")]
    Mac,
    #[error("{0}")]
    Wrong(&'static str),
    #[error(transparent)]
    Archive(#[from] ArchiveError),
    #[error(transparent)]
    SignIn(#[from] ManageError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

type Result<T> = std::result::Result<T, PullError>;

pub struct Syncer {
    space: SpaceRef,
    store: Arc<Store>,
    clock: Clock,
    keeper: Arc<dyn Keeper>,
    resolver: Resolver,
    copies: Copies,
    /// Where the space's host can reach us, and the token that it must show.
    address: Option<(ServiceUrl, String)>,
    prompt: Notify,
    must_reauthorize: AtomicBool,
}

impl Syncer {
    /// With `listener`, the hold's URL and key, it asks to be notified.
    pub fn start(
        space: SpaceRef,
        node: &Node,
        sign_in: SignIn,
        listener: Option<(&ServiceUrl, &SigningKey)>,
        poll_interval: Duration,
    ) -> Arc<Self> {
        // Signatures are deterministic, so every node has the same token, and none is stored.
        let token = |key: &SigningKey| {
            BASE64URL_NOPAD
                .encode(&sha256(&key.sign(format!("muster is notified of {space}").as_bytes())))
        };
        let this = Arc::new(Self {
            address: listener.map(|(url, key)| (url.clone(), token(key))),
            copies: Copies::of(node),
            space,
            store: node.store.clone(),
            clock: node.clock.clone(),
            keeper: node.keeper.clone(),
            resolver: node.resolver.clone(),
            prompt: Notify::new(),
            must_reauthorize: AtomicBool::new(false),
        });
        node.tasks.spawn(this.clone().keep(Session::new(sign_in), poll_interval));
        this
    }

    pub fn has_given(&self, space: &SpaceRef, token: &str) -> bool {
        // As hashes, so that timing tells nothing of ours.
        *space == self.space
            && self
                .address
                .as_ref()
                .is_some_and(|(_, ours)| sha256(ours.as_bytes()) == sha256(token.as_bytes()))
    }

    /// It is only a hint, and nothing in it is believed.
    pub fn take_update(&self, update: &Value) {
        let repo = update["repo"].as_str();
        // One about no repo says that the space, or our registration, has ended.
        self.must_reauthorize.fetch_or(repo.is_none(), Ordering::Relaxed);
        if repo.is_none_or(|repo| repo == self.space.authority.as_str()) {
            self.prompt.notify_one();
        }
    }

    /// The leader polls. Any node pulls when it is the one that is notified.
    async fn keep(
        self: Arc<Self>,
        mut session: Session,
        poll_interval: Duration,
    ) -> store::Result<()> {
        let (mut due, mut failures, mut confirmed) = (Instant::now(), 0, Timestamp::default());
        loop {
            let is_due = self.keeper.leads()
                && (Instant::now() >= due || failures == 0 && self.copies.is_behind(&self.space));
            if !is_due && timeout(TICK, self.prompt.notified()).await.is_err() {
                continue;
            }
            if self.must_reauthorize.swap(false, Ordering::Relaxed) {
                session.forget_credential();
            }
            let mut pulled = self.pull(&mut session).await;
            // A credential or a key that has just changed is no reason to be behind.
            if pulled.is_err() && session.forget_credential() && failures == 0 {
                pulled = self.pull(&mut session).await;
            }
            let interval = poll_interval.min(self.store.view().settings.max_staleness() / 4);
            match pulled {
                Ok(asked_at) => {
                    if std::mem::take(&mut failures) > 0 {
                        tracing::info!("{} can be read again", self.space);
                    }
                    (confirmed, due) = (
                        asked_at,
                        session.renewal().into_iter().fold(Instant::now() + interval, Instant::min),
                    );
                }
                Err(PullError::Store(error)) => carry_on(error)?,
                Err(error) => {
                    failures += 1;
                    due = Instant::now() + backoff(failures, LONGEST_BACKOFF.min(interval));
                    counter!("muster_space_pulls_total", "outcome" => "failed").increment(1);
                    let is_deleted = matches!(error, PullError::Deleted);
                    if failures.is_power_of_two() || failures % 64 == 0 {
                        let outcome = if is_deleted {
                            "deny until it is back, or is given as --drop-space"
                        } else {
                            "are degraded, and are stale if it has not been read within --max-staleness"
                        };
                        tracing::warn!(
                            "cannot read {}: {}; its authority's holds {outcome}",
                            self.space,
                            printable(error)
                        );
                    }
                    self.copies
                        .fall_behind(&self.space, (!is_deleted).then_some(confirmed))
                        .await
                        .or_else(carry_on)?;
                }
            }
            sleep(TICK).await;
        }
    }
}
