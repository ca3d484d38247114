//! Running one account's look-ups.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures_util::{FutureExt, future::join_all};
use metrics::counter;
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep, timeout},
};

use super::{Account, Directory, Lane, results::Occasion};
use crate::{
    acl::{Truth, fact::Service, freshness::LookupDepth, status::DELETED},
    identity::{findings::Findings, resolver::Status},
    net::{HttpError, pace, pace::Pace, recording::Event},
    proto::{Did, Handle},
    store,
};

/// A failed look-up is retried this often with backoff, and from then on once a minute while in use.
const QUICK_RETRIES: u32 = 7;
pub(super) const RETRY_AFTER: Duration = Duration::from_secs(60);
/// New claims and inactivity are logged by now, even if the rest of the look-up is still out.
pub(super) const NEWS_WITHIN: Duration = Duration::from_millis(500);
/// A handle that is this much slower than the statuses is not waited for, unless it is needed.
/// One that is quicker goes into the same log entry, and into the answer.
const HANDLE_PATIENCE: Duration = Duration::from_millis(200);

/// A look-up in flight.
#[derive(Clone)]
pub(super) struct Attempt {
    pub generation: u64,
    pub began: Instant,
    /// No notice of inactivity has come since it began.
    pub may_lift: bool,
    pub findings: Findings,
}

impl Account {
    fn note_finding(&self, change: impl FnOnce(&mut Findings)) {
        if let Some(attempt) = &mut self.schedule.lock().attempt {
            change(&mut attempt.findings);
        }
    }
}

impl Directory {
    /// Runs look-ups until none is wanted.
    pub(super) async fn serve(self: Arc<Self>, account: Arc<Account>) -> store::Result<()> {
        let mut failures = 0;
        loop {
            let number = self.attempt(&account).await?;
            let complete = Box::pin(self.log(&account, Occasion::Ended)).await?;
            self.resolver.http.record(|| Event::LookedUp { did: account.did.clone() });
            counter!("muster_lookups_total", "outcome" => if complete { "complete" } else { "failed" }).increment(1);
            failures = if complete { 0 } else { failures + 1 };
            let retry =
                (1..=QUICK_RETRIES).contains(&failures) && self.resolver.http.pace() == Pace::Live;
            let wanted = {
                let mut schedule = account.schedule.lock();
                account.ended.send_replace([number; 2]);
                schedule.running = retry || schedule.wanted > number;
                if !schedule.running {
                    return Ok(());
                }
                schedule.wanted > number
            };
            if !wanted {
                let asked = async {
                    while account.schedule.lock().wanted <= number {
                        account.wake.notified().await;
                    }
                };
                // Whichever comes first, the next look-up starts.
                let _ = timeout(pace::backoff(failures + 1, RETRY_AFTER), asked).await;
            }
        }
    }

    async fn attempt(&self, account: &Account) -> store::Result<u64> {
        let turn = account.schedule.lock().allowance.book();
        pace::wait(turn).await;
        let _permit = loop {
            let lane = account.schedule.lock().lane;
            let raised = async {
                while account.schedule.lock().lane == lane {
                    account.wake.notified().await;
                }
            };
            tokio::select! {
                permit = self.lanes[lane as usize].acquire() => break permit,
                () = raised => {}
            }
        };
        let number = {
            let mut schedule = account.schedule.lock();
            let generation = self.generation.load(Ordering::Acquire);
            schedule.attempt = Some(Attempt {
                generation,
                began: Instant::now(),
                may_lift: true,
                findings: Findings::NOTHING,
            });
            schedule.lane = schedule.lane.min(Lane::InUse);
            schedule.started += 1;
            schedule.started
        };
        // Boxed, so that the many that wait for a turn stay small.
        Box::pin(self.ask_and_log_early(account, number)).await?;
        Ok(number)
    }

    /// Asks every service, and logs what is known so far whenever one of them is slow.
    async fn ask_and_log_early(&self, account: &Account, number: u64) -> store::Result<()> {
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
                    self.log(account, Occasion::StatusKnown).await?;
                    self.resolver.http.record(|| Event::LookedUp { did: account.did.clone() });
                    account.ended.send_modify(|ended| ended[LookupDepth::Status as usize] = number);
                }
                () = sleep(NEWS_WITHIN) => {
                    self.log(account, Occasion::Slow).await?;
                }
            }
        }
    }

    /// Asks for the DID document, passes on the handle that it claims, and asks the PDS that it names.
    async fn ask_own_servers(&self, account: &Account, handle: oneshot::Sender<Option<Handle>>) {
        let did = &account.did;
        let Some(document) = known(did, "document", self.resolver.document(did).await) else {
            return;
        };
        account.note_finding(|findings| {
            findings.found.document = Some(document.clone());
            if document.is_deleted
                && let Some(url) = self.resolver.directory_of(did)
            {
                findings.statuses.push((Service::Directory(url), Status::Inactive(DELETED.into())));
            }
        });
        // The receiver lives as long as this look-up.
        let _ = handle.send(document.handle);

        let is_active = match document.pds {
            Some(pds) => self.ask_status(account, Service::Pds(pds)).await,
            None => Ok(false),
        };
        let hosted = known(did, "status", is_active).map_or(Truth::Unknown, Truth::from);
        account.note_finding(|findings| findings.found.hosted = hosted);
    }

    /// A relay knows of its takedowns from before we listened. One that cannot say is no failure.
    async fn ask_relays(&self, account: &Account) {
        let relays = self.relays.iter().map(|url| Service::Relay(url.clone()));
        join_all(relays.map(|relay| self.ask_status(account, relay))).await;
    }

    /// Says whether the service has the account as active.
    async fn ask_status(&self, account: &Account, service: Service) -> Result<bool, HttpError> {
        let status = self.resolver.status(service.url(), &account.did).await?;
        let is_active = status == Status::Active;
        account.note_finding(|findings| findings.statuses.push((service, status)));
        Ok(is_active)
    }

    async fn ask_handle(&self, account: &Account, claimed: oneshot::Receiver<Option<Handle>>) {
        let did = &account.did;
        let resolves_back = match claimed.await {
            Ok(Some(handle)) => {
                self.resolver.handle(&handle).await.map(|found| found.as_ref() == Some(did))
            }
            Ok(None) => Ok(false),
            // The document could not be had.
            Err(_) => return,
        };
        let verified = known(did, "handle", resolves_back).map_or(Truth::Unknown, Truth::from);
        account.note_finding(|findings| findings.found.handle = verified);
    }
}

fn known<T>(did: &Did, what: &str, answer: Result<T, HttpError>) -> Option<T> {
    answer.inspect_err(|error| tracing::info!("cannot get the {what} of {did}: {error}")).ok()
}
