//! Private crew and bars, read from the authority's own repo in a space.
//!
//! Start reading at [`SpaceSyncer::keep_pulling`]. `pull` works out what has changed, `host` talks to the
//! authority's PDS, and `copy` stores the result.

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
pub use host::SyncSignIn;
use metrics::counter;
use serde_json::Value;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use self::{copy::SpaceCopies, host::SyncSession};
use super::{
    format::{SpaceRef, archive::ArchiveError},
    ignore_if_transient,
};
use crate::{
    client::RepoClientError,
    identity::IdentityResolver,
    net::{HttpError, pace::backoff},
    node::Node,
    proto::{Clock, ServiceUrl, Timestamp, block::sha256, key::SigningKey, text::printable},
    query::FactSource,
    store,
    store::{Store, StoreError},
    tasks::TaskFailure,
};

/// How soon a node sees that it has come to lead, and the least time between two pulls.
const TICK: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);

/// Why a space could not be read.
#[derive(Debug, thiserror::Error)]
enum PullError {
    /// The named request failed.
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
    /// The host's answer cannot be accepted, for the reason given.
    #[error("{0}")]
    Wrong(&'static str),
    #[error(transparent)]
    SpaceArchive(#[from] ArchiveError),
    #[error(transparent)]
    SignIn(#[from] RepoClientError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<PullError> for TaskFailure {
    fn from(error: PullError) -> Self {
        match error {
            PullError::Store(error) => error.into(),
            other => Self::other(other),
        }
    }
}

type Result<T> = std::result::Result<T, PullError>;

/// Keeps our copy of one space's private rules current.
pub struct SpaceSyncer {
    space: SpaceRef,
    store: Arc<Store>,
    clock: Clock,
    fact_source: Arc<dyn FactSource>,
    resolver: IdentityResolver,
    copies: SpaceCopies,
    notify_target: Option<NotifyTarget>,
    /// Signalled when a notification calls for a pull.
    wake: Notify,
    /// Set when a notification says that our credential may no longer be good.
    must_reauthorize: AtomicBool,
}

/// Where the space's host can notify us, and the token that it must show.
struct NotifyTarget {
    url: ServiceUrl,
    token: String,
}

/// How the pulls have gone so far, and when the leader polls next.
struct PullSchedule {
    due: Instant,
    /// How many pulls in a row have failed.
    failures: u32,
    /// When our copy was last known to be the host's.
    confirmed_at: Timestamp,
}

impl SpaceSyncer {
    /// Starts to sync a space. With `listener`, the hold's URL and key, the syncer asks the space's
    /// host for notifications.
    pub fn start(
        space: SpaceRef,
        node: &Node,
        sign_in: SyncSignIn,
        listener: Option<(&ServiceUrl, &SigningKey)>,
        poll_interval: Duration,
    ) -> Arc<Self> {
        // Signatures are deterministic, so every node has the same token, and none is stored.
        let token = |key: &SigningKey| {
            BASE64URL_NOPAD
                .encode(&sha256(&key.sign(format!("muster is notified of {space}").as_bytes())))
        };
        let this = Arc::new(Self {
            notify_target: listener
                .map(|(url, key)| NotifyTarget { url: url.clone(), token: token(key) }),
            copies: SpaceCopies::of(node),
            space,
            store: node.store.clone(),
            clock: node.clock.clone(),
            fact_source: node.fact_source.clone(),
            resolver: node.resolver.clone(),
            wake: Notify::new(),
            must_reauthorize: AtomicBool::new(false),
        });
        node.tasks.spawn(this.clone().keep_pulling(SyncSession::new(sign_in), poll_interval));
        this
    }

    /// Whether `token` is the token that this syncer gave to the host of `space`.
    pub fn gave_token(&self, space: &SpaceRef, token: &str) -> bool {
        let Some(target) = &self.notify_target else { return false };
        // The tokens are compared as hashes, so that timing tells nothing of our token.
        *space == self.space && sha256(target.token.as_bytes()) == sha256(token.as_bytes())
    }

    /// Takes a notification from the space's host. It only prompts a pull, and nothing in it is believed.
    pub fn take_update(&self, update: &Value) {
        let repo = update["repo"].as_str();
        // A notification about no repo says that the space, or our registration, has ended.
        self.must_reauthorize.fetch_or(repo.is_none(), Ordering::Relaxed);
        if repo.is_none_or(|repo| repo == self.space.authority.as_str()) {
            self.wake.notify_one();
        }
    }

    /// Pulls until the process stops. The leader polls, and any node pulls when it is notified.
    async fn keep_pulling(
        self: Arc<Self>,
        mut session: SyncSession,
        poll_interval: Duration,
    ) -> store::Result<()> {
        let mut schedule =
            PullSchedule { due: Instant::now(), failures: 0, confirmed_at: Timestamp::default() };
        loop {
            if !self.is_poll_due(&schedule) && timeout(TICK, self.wake.notified()).await.is_err() {
                continue;
            }

            if self.must_reauthorize.swap(false, Ordering::Relaxed) {
                session.forget_credential();
            }
            let mut pulled = self.pull(&mut session).await;
            // A credential or a key that has just changed is no reason to be behind.
            if pulled.is_err() && session.forget_credential() && schedule.failures == 0 {
                pulled = self.pull(&mut session).await;
            }

            let interval = poll_interval.min(self.store.view().settings.max_staleness() / 4);
            match pulled {
                Ok(asked_at) => {
                    if schedule.failures > 0 {
                        tracing::info!("{} can be read again", self.space);
                    }
                    let next_poll = Instant::now() + interval;
                    let due = session.renewal_time().map_or(next_poll, |at| at.min(next_poll));
                    schedule = PullSchedule { due, failures: 0, confirmed_at: asked_at };
                }
                Err(PullError::Store(error)) => ignore_if_transient(error)?,
                Err(error) => self.note_failure(error, &mut schedule, interval).await?,
            }
            sleep(TICK).await;
        }
    }

    fn is_poll_due(&self, schedule: &PullSchedule) -> bool {
        if !self.fact_source.leads() {
            return false;
        }
        Instant::now() >= schedule.due
            || (schedule.failures == 0 && self.copies.is_behind(&self.space))
    }

    /// Backs off, warns ever less often, and marks our copy as behind.
    async fn note_failure(
        &self,
        error: PullError,
        schedule: &mut PullSchedule,
        interval: Duration,
    ) -> store::Result<()> {
        schedule.failures += 1;
        schedule.due = Instant::now() + backoff(schedule.failures, LONGEST_BACKOFF.min(interval));
        counter!("muster_space_pulls_total", "outcome" => "failed").increment(1);

        let is_deleted = matches!(error, PullError::Deleted);
        if schedule.failures.is_power_of_two() || schedule.failures.is_multiple_of(64) {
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

        let confirmed_at = if is_deleted { None } else { Some(schedule.confirmed_at) };
        self.copies.mark_behind(&self.space, confirmed_at).await.or_else(ignore_if_transient)
    }
}
