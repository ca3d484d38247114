//! Running one account's look-ups.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures_util::{FutureExt, future::join_all};
use metrics::counter;
use tokio::{
    sync::{AcquireError, Notify, SemaphorePermit, oneshot},
    time::{Instant, sleep, timeout},
};

use super::{
    AccountDirectory, LookupClass, NEWS_WITHIN, RETRY_AFTER,
    account::{LookupAttempt, TrackedAccount},
    results::LogOccasion,
};
use crate::{
    acl::{Truth, fact::Service, freshness::LookupDepth, status::DELETED},
    identity::{findings::AttemptFindings, resolver::ReportedStatus},
    net::{HttpError, pace, pace::RunMode, recording::RecordedEvent},
    proto::{Did, Handle},
    store,
};

/// A failed look-up is retried this often with backoff, and from then on once a minute while in
/// use.
const QUICK_RETRIES: u32 = 7;
/// A handle that is this much slower than the statuses is not waited for, unless it is needed.
/// A quicker handle goes into the same log entry, and into the answer.
const HANDLE_PATIENCE: Duration = Duration::from_millis(200);

impl AccountDirectory {
    /// Runs an account's look-ups until none is wanted.
    pub(super) async fn run_lookups(
        self: Arc<Self>,
        account: Arc<TrackedAccount>,
    ) -> store::Result<()> {
        let mut failures = 0;
        loop {
            let number = self.run_attempt(&account).await?;
            let is_complete = Box::pin(self.log_findings(&account, LogOccasion::Ended)).await?;
            self.resolver.http.record(|| RecordedEvent::LookedUp { did: account.did.clone() });
            let outcome = if is_complete { "complete" } else { "failed" };
            counter!("muster_lookups_total", "outcome" => outcome).increment(1);

            failures = if is_complete { 0 } else { failures + 1 };
            let should_retry = (1..=QUICK_RETRIES).contains(&failures)
                && self.resolver.http.run_mode() == RunMode::Live;
            let is_wanted_again = {
                let mut schedule = account.schedule.lock();
                account.ended.send_replace([number; 2]);
                schedule.running = should_retry || schedule.wanted > number;
                if !schedule.running {
                    return Ok(());
                }
                schedule.wanted > number
            };

            if !is_wanted_again {
                let next_request = async {
                    while account.schedule.lock().wanted <= number {
                        account.wake.notified().await;
                    }
                };
                // The next look-up starts at a request or at the end of the backoff, whichever is
                // first.
                let _ = timeout(pace::backoff(failures + 1, RETRY_AFTER), next_request).await;
            }
        }
    }

    /// Waits for a turn, asks every service, and gives the look-up's number.
    async fn run_attempt(&self, account: &TrackedAccount) -> store::Result<u64> {
        let until_turn = account.schedule.lock().allowance.book();
        pace::wait(until_turn).await;
        let _permit = self.acquire_permit(account).await;

        let number = self.begin_attempt(account);
        // The future is boxed, so that the many tasks that wait for a turn stay small.
        Box::pin(self.ask_and_log_early(account, number)).await?;
        Ok(number)
    }

    /// Waits for a permit of the account's priority, and changes queue if that priority is raised.
    async fn acquire_permit(
        &self,
        account: &TrackedAccount,
    ) -> Result<SemaphorePermit<'_>, AcquireError> {
        loop {
            let class = account.schedule.lock().class;
            let raised = async {
                while account.schedule.lock().class == class {
                    account.wake.notified().await;
                }
            };
            tokio::select! {
                permit = self.permits[class as usize].acquire() => return permit,
                () = raised => {}
            }
        }
    }

    /// Notes in the account's schedule that a look-up has begun, and gives the look-up's number.
    fn begin_attempt(&self, account: &TrackedAccount) -> u64 {
        let mut schedule = account.schedule.lock();
        schedule.attempt = Some(LookupAttempt {
            generation: self.generation.load(Ordering::Acquire),
            began: Instant::now(),
            may_lift: true,
            findings: AttemptFindings::NOTHING,
        });
        schedule.class = schedule.class.min(LookupClass::InUse);
        schedule.started += 1;
        schedule.started
    }

    /// Asks every service, and logs what is known so far whenever one of them is slow.
    async fn ask_and_log_early(&self, account: &TrackedAccount, number: u64) -> store::Result<()> {
        let (send_handle, claimed_handle) = oneshot::channel();
        let statuses_known = Notify::new();
        let statuses = async {
            tokio::join!(self.ask_own_servers(account, send_handle), self.ask_relays(account));
            statuses_known.notify_one();
        };
        let mut asking =
            pin!(async { tokio::join!(statuses, self.ask_handle(account, claimed_handle)) });
        let only_handle_is_left = async {
            statuses_known.notified().await;
            sleep(HANDLE_PATIENCE).await;
        };
        let mut only_handle_is_left = pin!(only_handle_is_left.fuse());

        loop {
            tokio::select! {
                biased;
                _ = &mut asking => return Ok(()),
                () = &mut only_handle_is_left => {
                    self.log_findings(account, LogOccasion::StatusKnown).await?;
                    self.resolver.http.record(|| RecordedEvent::LookedUp { did: account.did.clone() });
                    account.ended.send_modify(|ended| ended[LookupDepth::Status as usize] = number);
                }
                () = sleep(NEWS_WITHIN) => {
                    self.log_findings(account, LogOccasion::Slow).await?;
                }
            }
        }
    }

    /// Asks for the DID document, passes on the handle that it claims, and asks the PDS that it
    /// names.
    async fn ask_own_servers(
        &self,
        account: &TrackedAccount,
        handle: oneshot::Sender<Option<Handle>>,
    ) {
        let did = &account.did;
        let Some(document) = ok_or_log(did, "document", self.resolver.document(did).await) else {
            return;
        };
        account.note_finding(|findings| {
            findings.found.document = Some(document.clone());
            if document.is_deleted
                && let Some(url) = self.resolver.directory_of(did)
            {
                findings
                    .statuses
                    .push((Service::Directory(url), ReportedStatus::Inactive(DELETED.into())));
            }
        });
        // The receiver lives as long as this look-up.
        let _ = handle.send(document.handle);

        let is_active = match document.pds {
            Some(pds) => self.ask_status(account, Service::Pds(pds)).await,
            None => Ok(false),
        };
        let hosted = ok_or_log(did, "status", is_active).map_or(Truth::Unknown, Truth::from);
        account.note_finding(|findings| findings.found.hosted = hosted);
    }

    /// A relay knows of its takedowns from before we listened. A relay that cannot say is no
    /// failure.
    async fn ask_relays(&self, account: &TrackedAccount) {
        let relays = self.relays.iter().map(|url| Service::Relay(url.clone()));
        join_all(relays.map(|relay| self.ask_status(account, relay))).await;
    }

    /// Says whether the service has the account as active.
    async fn ask_status(
        &self,
        account: &TrackedAccount,
        service: Service,
    ) -> Result<bool, HttpError> {
        let status = self.resolver.status(service.url(), &account.did).await?;
        let is_active = status == ReportedStatus::Active;
        account.note_finding(|findings| findings.statuses.push((service, status)));
        Ok(is_active)
    }

    /// Checks that the handle which the document claims resolves back to the account.
    async fn ask_handle(
        &self,
        account: &TrackedAccount,
        claimed: oneshot::Receiver<Option<Handle>>,
    ) {
        let did = &account.did;
        let resolves_back = match claimed.await {
            Ok(Some(handle)) => {
                self.resolver.resolve_handle(&handle).await.map(|found| found.as_ref() == Some(did))
            }
            Ok(None) => Ok(false),
            // The document could not be had.
            Err(_) => return,
        };
        let verified = ok_or_log(did, "handle", resolves_back).map_or(Truth::Unknown, Truth::from);
        account.note_finding(|findings| findings.found.handle = verified);
    }
}

/// Gives an answer, or logs why `what` could not be had.
fn ok_or_log<T>(did: &Did, what: &str, answer: Result<T, HttpError>) -> Option<T> {
    answer.inspect_err(|error| tracing::info!("cannot get the {what} of {did}: {error}")).ok()
}
