//! Asking its own PDS about a hold that a check has named and no source has shown. Relays do not
//! list every hold.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use metrics::counter;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use super::{
    CONFIRM_WITHIN, Ingester,
    describe::{RepoDescription, describe_url},
    follower::FollowerMessage,
};
use crate::{
    acl::RepoSection,
    net::{
        HttpError,
        http::SMALL_BYTES,
        pace::{RateLimit, RunMode},
    },
    proto::Did,
    store::StoreError,
};

/// The rate limit on probes: this many at once, and then one for each `INTERVAL`.
const BURST: u32 = 50;
const INTERVAL: Duration = Duration::from_millis(200);
/// How long a DID is remembered to have no hold, and to have been out of reach.
const REMEMBER_MISS: Duration = Duration::from_secs(5 * 60);
const REMEMBER_FAILURE: Duration = Duration::from_secs(15);

/// The probes under way and the recent misses. Their rate limit also bounds how many are kept.
pub struct HoldProbes(Mutex<HoldProbesState>);

/// The part of [`HoldProbes`] that is behind its lock.
struct HoldProbesState {
    allowance: RateLimit,
    by_did: HashMap<Did, HoldProbe>,
}

/// Where the search of one account's repo for hold records stands.
#[derive(Clone)]
enum HoldProbe {
    Running {
        began: Instant,
        ended: CancellationToken,
    },
    /// No new probe is made for the account before `until`.
    Missed {
        until: Instant,
    },
}

impl HoldProbe {
    fn has_expired(&self) -> bool {
        matches!(self, Self::Missed { until } if *until <= Instant::now())
    }
}

impl Default for HoldProbes {
    fn default() -> Self {
        let allowance = RateLimit::with_burst(BURST, INTERVAL, RunMode::Live);
        Self(Mutex::new(HoldProbesState { allowance, by_did: HashMap::default() }))
    }
}

impl HoldProbes {
    /// Allows a new probe of an account that has come back or moved, since it may have brought a
    /// hold along.
    pub fn forget_miss(&self, did: &Did) {
        let by_did = &mut self.0.lock().by_did;
        if matches!(by_did.get(did), Some(HoldProbe::Missed { .. })) {
            by_did.remove(did);
        }
    }
}

impl Ingester {
    /// Follows the repo if its PDS says that it has hold records. Returns at once for a recent
    /// miss, and past the rate limit.
    pub(super) async fn probe(self: &Arc<Self>, did: &Did) {
        if let Some(HoldProbe::Running { began, ended }) = self.join_or_start_probe(did) {
            // A PDS that hangs delays only the checks of the probe's first moments.
            let _ = timeout_at(began + CONFIRM_WITHIN, ended.cancelled()).await;
        }
    }

    /// The account's current probe, which is started if there is none. `None` past the rate limit.
    fn join_or_start_probe(self: &Arc<Self>, did: &Did) -> Option<HoldProbe> {
        let mut state = self.probes.0.lock();
        if let Some(probe) = state.by_did.get(did).filter(|probe| !probe.has_expired()) {
            return Some(probe.clone());
        }
        if !state.allowance.take() {
            counter!("muster_hold_probes_total", "outcome" => "limited").increment(1);
            return None;
        }

        if state.by_did.len() == state.by_did.capacity() {
            state.by_did.retain(|_, probe| !probe.has_expired());
        }
        let ended = CancellationToken::new();
        let probe = HoldProbe::Running { began: Instant::now(), ended: ended.clone() };
        state.by_did.insert(did.clone(), probe.clone());

        // The probe has a task of its own, which a caller that hangs up cannot cut short.
        let ingest = self.clone();
        let did = did.clone();
        self.tasks.spawn::<StoreError>(async move {
            ingest.run_probe(did).await;
            ended.cancel();
            Ok(())
        });
        Some(probe)
    }

    async fn run_probe(self: &Arc<Self>, did: Did) {
        let (outcome, remember) = match self.has_hold_records(&did).await {
            Ok(true) => {
                let is_followed =
                    self.follow_and_send(&RepoSection::holds(&did), FollowerMessage::Wake).is_ok();
                ("found", if is_followed { Duration::ZERO } else { REMEMBER_MISS })
            }
            Ok(false) => ("missed", REMEMBER_MISS),
            Err(error) => {
                tracing::info!("cannot look for a hold of {did}: {error}");
                ("failed", REMEMBER_FAILURE)
            }
        };

        counter!("muster_hold_probes_total", "outcome" => outcome).increment(1);
        self.probes
            .0
            .lock()
            .by_did
            .insert(did, HoldProbe::Missed { until: Instant::now() + remember });
    }

    /// Asks the account's PDS. Adds nothing to the log, since anyone who can ask for a check can
    /// name any DID.
    async fn has_hold_records(&self, did: &Did) -> Result<bool, HttpError> {
        let Some(pds) = self.directory.resolver.document(did).await?.pds else { return Ok(false) };
        match self.http().json::<RepoDescription>(&describe_url(&pds, did), 16 * SMALL_BYTES).await
        {
            Ok(description) => Ok(description.has_hold_records()),
            Err(error) if error.is_inactive_repo() || error.xrpc_name() == "RepoNotFound" => {
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }
}
