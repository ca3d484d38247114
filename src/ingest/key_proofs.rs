//! Fetching, in the background, the PLC log of each repo whose records muster has.
//!
//! A log has every key that its DID has had. So one log proves all of a repo's past entries, and
//! must be fetched again only when the repo has a key that the stored log lacks.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use foldhash::HashSet;
use metrics::counter;
use parking_lot::Mutex;
use tokio::{sync::Notify, time::sleep};

use super::Ingester;
use crate::{
    identity::IdentityResolver,
    net::{
        HttpError,
        pace::{RateLimit, RunMode, backoff, wait},
    },
    proto::{
        Did,
        plc::{PlcAuditEntry, PlcLogError, VerifiedPlcLog},
        text::printable,
    },
    store::{self, StoredKeyHistory},
    tasks::blocking,
};

/// The directory limits requests by address, and look-ups need that allowance more.
const FETCH_INTERVAL: Duration = Duration::from_millis(500);
const FETCH_BURST: u32 = 20;
const LONGEST_BACKOFF: Duration = Duration::from_secs(10 * 60);
/// Room for about 100 ordinary operations. Anyone can make a repo, and this bounds its cost.
const MAX_STRANGER_BYTES: u64 = 64 << 10;
const MAX_NAMED_BYTES: u64 = 1 << 20;

/// Why a repo's log was not stored.
#[derive(Debug, thiserror::Error)]
enum KeyHistoryError {
    #[error(transparent)]
    Fetch(#[from] HttpError),
    #[error(transparent)]
    Invalid(#[from] PlcLogError),
    #[error("it is shorter than the log that muster has")]
    Shorter,
}

impl KeyHistoryError {
    fn may_pass(&self) -> bool {
        match self {
            Self::Fetch(HttpError::TooLarge(_) | HttpError::Malformed(_)) => false,
            Self::Fetch(error) => !error.is_refusal(),
            Self::Invalid(_) | Self::Shorter => false,
        }
    }
}

/// Repos in order of urgency, each at most once.
#[derive(Default)]
struct WaitingRepos {
    order: VecDeque<Did>,
    members: HashSet<Did>,
}

/// The repos whose logs may be missing or out of date.
#[derive(Default)]
pub(super) struct KeyProofQueue {
    waiting: Mutex<WaitingRepos>,
    added: Notify,
}

impl KeyProofQueue {
    fn add(&self, repo: &Did, is_urgent: bool) {
        let mut waiting = self.waiting.lock();
        if !repo.as_str().starts_with("did:plc:") || !waiting.members.insert(repo.clone()) {
            return;
        }

        if is_urgent {
            waiting.order.push_front(repo.clone());
        } else {
            waiting.order.push_back(repo.clone());
        }
        self.added.notify_one();
    }

    async fn next(&self) -> Did {
        loop {
            if let Some(repo) = self.pop() {
                return repo;
            }
            self.added.notified().await;
        }
    }

    fn pop(&self) -> Option<Did> {
        let mut waiting = self.waiting.lock();
        let repo = waiting.order.pop_front()?;
        waiting.members.remove(&repo);
        Some(repo)
    }
}

impl Ingester {
    /// Notes that a repo has been read whole, which is how any new key's first records come.
    pub(super) fn want_key_proof(&self, repo: &Did) {
        self.key_proofs.add(repo, self.is_named(repo));
    }

    /// Starts the task that fetches logs. It begins with every repo that the view has ever had.
    pub fn collect_key_proofs(self: &Arc<Self>) {
        let repos = Vec::from_iter(self.store.view().sections().map(|(section, _)| section.repo));
        for repo in repos.iter().chain(&self.options.own) {
            self.want_key_proof(repo);
        }
        self.tasks.spawn(self.clone().fetch_key_histories());
    }

    async fn fetch_key_histories(self: Arc<Self>) -> store::Result<()> {
        // If the directory throttles this client, look-ups go on without a pause.
        let resolver = self.directory.resolver.with_own_pauses();
        let mut pace = RateLimit::with_burst(FETCH_BURST, FETCH_INTERVAL, RunMode::Live);
        let mut failures = 0;

        loop {
            let repo = self.key_proofs.next().await;
            let stored = self.store.key_histories().get(repo.as_str())?;
            if self.is_current(&repo, stored.as_ref())? {
                tokio::task::yield_now().await;
                continue;
            }

            wait(pace.book()).await;
            match self.fetch_key_history(&resolver, &repo, stored).await {
                Ok(history) => {
                    self.store.key_histories().put(repo.as_str(), &history).await?;
                    counter!("muster_key_histories_total", "outcome" => "stored").increment(1);
                    failures = 0;
                }
                Err(error) if error.may_pass() => {
                    counter!("muster_key_histories_total", "outcome" => "failed").increment(1);
                    self.key_proofs.add(&repo, false);
                    failures += 1;
                    sleep(backoff(failures, LONGEST_BACKOFF)).await;
                }
                Err(error) => {
                    counter!("muster_key_histories_total", "outcome" => "unusable").increment(1);
                    if self.is_named(&repo) {
                        tracing::info!(
                            "exports cannot prove the keys of {repo}, since its PLC log is unusable: {}",
                            printable(error)
                        );
                    }
                }
            }
        }
    }

    /// Whether the stored log reaches the repo's latest key. muster does not look up its own
    /// repo's key, so that log is fetched at each start.
    fn is_current(&self, repo: &Did, stored: Option<&StoredKeyHistory>) -> store::Result<bool> {
        let Some(stored) = stored else { return Ok(false) };
        if self.options.own.as_ref() == Some(repo) {
            return Ok(false);
        }

        let seq = self.store.view().seq;
        let key = self.store.at(seq).identity(repo)?.and_then(|identity| identity.key);
        Ok(key.is_none_or(|key| stored.latest_key == Some(key.to_string())))
    }

    async fn fetch_key_history(
        &self,
        resolver: &IdentityResolver,
        repo: &Did,
        stored: Option<StoredKeyHistory>,
    ) -> Result<StoredKeyHistory, KeyHistoryError> {
        let limit = if self.is_named(repo) { MAX_NAMED_BYTES } else { MAX_STRANGER_BYTES };
        let entries: Vec<PlcAuditEntry> = resolver.audit_log(repo, limit).await?;
        if stored.is_some_and(|stored| entries.len() < stored.length) {
            return Err(KeyHistoryError::Shorter);
        }

        // Only a valid log is kept, so an invalid one in an export shows tampering.
        let repo = repo.clone();
        let fetched = self.clock.now();
        blocking(move || {
            let latest_key = VerifiedPlcLog::verify(&repo, &entries)?.latest_key();
            let json = serde_json::json!(entries).to_string();
            Ok(StoredKeyHistory { fetched, length: entries.len(), latest_key, json })
        })
        .await
    }
}
