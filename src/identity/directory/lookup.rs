//! Running one account's look-ups, and logging what they find.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures_util::future::join_all;
use metrics::counter;
use tokio::time::{Instant, timeout};

use super::{Account, DOUBT_LASTS, Directory, Lane, REFRESH_AFTER};
use crate::{
    acl::{
        Truth,
        fact::{Fact, Service},
    },
    identity::{
        findings::{Findings, Standing},
        http::HttpError,
        pace::{self, Pace},
        recording::Event,
        resolver::Status,
    },
    proto::Did,
    store::{self, Origin, Write, notes::Notice},
};

/// A failed look-up is retried this often with backoff, and from then on once a minute while in use.
const QUICK_RETRIES: u32 = 7;
const RETRY_AFTER: Duration = Duration::from_secs(60);
/// New claims and inactivity are logged by now, even if the rest of the look-up is still out.
const NEWS_WITHIN: Duration = Duration::from_millis(500);

/// A look-up in flight.
#[derive(Clone)]
pub(super) struct Attempt {
    pub generation: u64,
    began: Instant,
    /// No notice of inactivity has come since it began.
    pub may_lift: bool,
    findings: Findings,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion<'a> {
    Ended,
    /// Log the findings so far, if they could take access away.
    Slow,
    /// Somebody can wait no longer.
    OutOfTime,
    Notice(&'a Notice),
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
                account.ended.send_replace(number);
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
        let mut asking = Box::pin(self.ask(account));
        while timeout(NEWS_WITHIN, &mut asking).await.is_err() {
            Box::pin(self.log(account, Occasion::Slow)).await?;
        }
        Ok(number)
    }

    /// Notes each answer as it comes, so that a slow one cannot hide the others.
    async fn ask(&self, account: &Account) {
        let did = &account.did;
        let note = |change: &dyn Fn(&mut Findings)| {
            account
                .schedule
                .lock()
                .attempt
                .iter_mut()
                .for_each(|attempt| change(&mut attempt.findings));
        };
        let status = async |service: Service| {
            let status = self.resolver.status(service.url(), did).await?;
            note(&|findings| findings.statuses.push((service.clone(), status.clone())));
            Ok(status == Status::Active)
        };
        let own = async {
            let Some(document) = known(did, "document", self.resolver.document(did).await) else {
                return;
            };
            note(&|findings| findings.found.document = Some(document.clone()));
            let handle = async {
                let verified = match &document.handle {
                    Some(handle) => {
                        self.resolver.handle(handle).await.map(|found| found.as_ref() == Some(did))
                    }
                    None => Ok(false),
                };
                let verified = known(did, "handle", verified).map_or(Truth::Unknown, Truth::from);
                note(&|findings| findings.found.handle = verified);
            };
            let hosted = async {
                let active = match &document.pds {
                    Some(pds) => status(Service::Pds(pds.clone())).await,
                    None => Ok(false),
                };
                let active = known(did, "status", active).map_or(Truth::Unknown, Truth::from);
                note(&|findings| findings.found.hosted = active);
            };
            tokio::join!(handle, hosted);
        };
        // A relay knows of its takedowns from before we listened. One that cannot say is no failure.
        tokio::join!(
            own,
            join_all(self.relays.iter().map(|url| status(Service::Relay(url.clone()))))
        );
    }

    /// Logs what has changed, and says whether nothing is left to find out.
    pub(super) async fn log(
        &self,
        account: &Account,
        occasion: Occasion<'_>,
    ) -> store::Result<bool> {
        let _logging = account.logging.lock().await;
        let (did, now) = (&account.did, self.clock.now());
        if occasion == Occasion::OutOfTime && self.is_fresh(account, now) {
            return Ok(false);
        }
        self.store.flush().await?;
        self.store.load_identity(did)?;
        let mut notices = self.store.notes().notices(did)?;
        // A look-up that was being logged as this one came may have cleared it away.
        if let Occasion::Notice(notice) = occasion {
            notices.push(notice.clone());
        }
        let (old, old_marks) = {
            let view = self.store.view();
            (view.identities.get(did).cloned(), view.inactive.get(did).cloned().unwrap_or_default())
        };
        let generation = self.generation.load(Ordering::Acquire);
        let attempt = account
            .schedule
            .lock()
            .attempt
            .clone()
            .filter(|_| !matches!(occasion, Occasion::Notice(_)));
        let had_its_turn = |attempt: &Attempt| {
            attempt.findings.found.document.is_some() || attempt.began.elapsed() >= NEWS_WITHIN
        };
        if occasion == Occasion::OutOfTime && !attempt.as_ref().is_some_and(had_its_turn) {
            return Ok(false);
        }
        let attempt = attempt.unwrap_or(Attempt {
            generation,
            began: Instant::now(),
            may_lift: false,
            findings: Findings::NOTHING,
        });
        let Findings { found, statuses } = &attempt.findings;

        let new_claims = found.document.as_ref().is_some_and(|document| {
            old.as_ref().is_some_and(|old| {
                (&old.handle, &old.pds, &old.key)
                    != (&document.handle, &document.pds, &document.key)
            })
        });
        let mut write = Write::default();
        let mut identity = old.clone().unwrap_or_default();
        let answers = matches!(occasion, Occasion::Ended | Occasion::OutOfTime);
        if answers || new_claims {
            identity = identity.after(found, self.store.notes().checked(did)?.unwrap_or_default());
            write.checked(did, now)?;
            if old.as_ref() != Some(&identity) {
                write.fact(
                    Origin::Lookup,
                    Fact::Identity { did: did.clone(), identity: identity.clone() },
                );
            }
        }

        let standing = Standing {
            marks: &old_marks,
            notices: &notices,
            statuses,
            may_lift: attempt.may_lift && occasion == Occasion::Ended,
            pds: identity.pds.as_ref(),
            relays: &self.relays,
        };
        let marks = standing.marks();
        let marked_by = |service: &Service| marks.iter().any(|(by, _)| by == service);
        let added = marks
            .iter()
            .filter(|mark| !old_marks.contains(mark))
            .map(|(by, why)| (by, Some(why.clone())));
        for (by, inactive) in
            added.chain(old_marks.iter().filter(|(by, _)| !marked_by(by)).map(|(by, _)| (by, None)))
        {
            write
                .fact(Origin::Lookup, Fact::Account { did: did.clone(), by: by.clone(), inactive });
        }
        // A notice stays while the document that would vouch for its source is still to come, or
        // while it says "active" and the PDS has yet to agree.
        let waits = |notice: &Notice| match notice.inactive {
            Some(_) => found.document.is_none() && !marked_by(&notice.by),
            None => marked_by(&notice.by),
        };
        for notice in notices.iter().filter(|notice| !waits(notice)) {
            write.notice(did, &notice.by, None)?;
        }

        let changed = !write.facts.is_empty();
        self.store.commit(write).await?;
        let complete = attempt.findings.is_complete() && !notices.iter().any(waits);
        if answers {
            let next = now + if complete { REFRESH_AFTER } else { RETRY_AFTER };
            account.refresh_at.store(next.micros(), Ordering::Release);
            let schedule = account.schedule.lock();
            let fresh_until = if schedule.wanted > schedule.started {
                now + DOUBT_LASTS
            } else {
                next + REFRESH_AFTER
            };
            account.fresh_until.store(fresh_until.micros(), Ordering::Release);
            account.generation.fetch_max(attempt.generation, Ordering::AcqRel);
        }
        if occasion == Occasion::Ended {
            account.schedule.lock().attempt = None;
        }
        if occasion == Occasion::OutOfTime {
            account.generation.fetch_max(generation, Ordering::AcqRel);
            account.ended.send_modify(|_| ());
        }
        if changed && let Some(listener) = self.on_change.get() {
            listener(did);
        }
        Ok(complete)
    }
}

fn known<T>(did: &Did, what: &str, answer: Result<T, HttpError>) -> Option<T> {
    answer.inspect_err(|error| tracing::info!("cannot get the {what} of {did}: {error}")).ok()
}
