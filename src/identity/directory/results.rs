//! Logging what a look-up or an `#account` event has changed about an account.

use std::sync::atomic::Ordering;

use tokio::time::Instant;

use super::{
    AccountDirectory, AccountNews, DOUBT_LASTS, NEWS_WITHIN, RETRY_AFTER,
    account::{LookupAttempt, TrackedAccount},
};
use crate::{
    acl::{
        fact::{Fact, Service},
        freshness::{LookupDepth, REFRESH_AFTER},
        identity::{Identity, LookupFindings},
        status::is_takedown,
    },
    identity::{
        findings::{AttemptFindings, StatusEvidence},
        resolver::ReportedStatus,
    },
    proto::{Did, Timestamp},
    store::{self, FactOrigin, StoreWrite, notes::AccountNotice},
};

/// Why an account's findings are being logged now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LogOccasion<'a> {
    Ended,
    /// Only the handle's answer is still to come.
    StatusKnown,
    /// Log the findings so far, if they could take access away.
    Slow,
    /// Somebody who needs this much can wait no longer.
    OutOfTime(LookupDepth),
    Notice(&'a AccountNotice),
}

impl LogOccasion<'_> {
    /// How much of the account becomes fresh. An answer that is still missing there counts as
    /// failed.
    fn settles(self) -> Option<LookupDepth> {
        match self {
            Self::Ended | Self::OutOfTime(_) => Some(LookupDepth::Handle),
            Self::StatusKnown => Some(LookupDepth::Status),
            Self::Slow | Self::Notice(_) => None,
        }
    }
}

impl LookupAttempt {
    /// Whether the look-up has had a fair chance of an answer.
    /// Our own load must not pass for an outage of the account's servers.
    fn has_had_its_turn(&self) -> bool {
        self.findings.found.document.is_some() || self.began.elapsed() >= NEWS_WITHIN
    }
}

impl AccountDirectory {
    /// Logs what has changed, and says whether nothing is left to find out.
    pub(super) async fn log_findings(
        &self,
        account: &TrackedAccount,
        occasion: LogOccasion<'_>,
    ) -> store::Result<bool> {
        let _logging = account.logging.lock().await;
        let did = &account.did;
        let now = self.clock.now();
        if let LogOccasion::OutOfTime(depth) = occasion
            && self.is_fresh(account, depth, now)
        {
            return Ok(false);
        }

        self.store.flush().await?;
        self.store.load_identity(did)?;
        let mut notices = self.store.notes().notices(did)?;
        // A look-up that was being logged as this notice came may have cleared it away.
        if let LogOccasion::Notice(notice) = occasion {
            notices.push(notice.clone());
        }
        let generation = self.generation.load(Ordering::Acquire);
        let Some(attempt) = Self::attempt_to_log(account, occasion) else { return Ok(false) };

        let mut write = StoreWrite::default();
        let identity =
            self.write_identity(did, &attempt.findings.found, occasion, now, &mut write)?;
        let old_marks = self.store.view().inactive.get(did).cloned().unwrap_or_default();
        let evidence = StatusEvidence {
            marks: &old_marks,
            notices: &notices,
            statuses: &attempt.findings.statuses,
            may_lift: attempt.may_lift
                && matches!(occasion, LogOccasion::Ended | LogOccasion::StatusKnown),
            pds_has_had_its_say: occasion.settles().is_some(),
            pds: identity.pds.as_ref(),
            relays: &self.relays,
        };
        let has_document = attempt.findings.found.document.is_some();
        let has_open_notices = write_marks(did, &evidence, has_document, &mut write)?;
        let has_changed = !write.facts.is_empty();
        self.store.commit(write).await?;

        let is_complete = attempt.findings.is_complete() && !has_open_notices;
        Self::renew(account, occasion, is_complete, generation, now);
        self.announce(did, &attempt, occasion, has_changed);
        Ok(is_complete)
    }

    /// The look-up whose findings are to be logged. `None` if there is nothing to go by yet.
    fn attempt_to_log(account: &TrackedAccount, occasion: LogOccasion) -> Option<LookupAttempt> {
        let attempt = account.schedule.lock().attempt.clone();
        match occasion {
            LogOccasion::Notice(_) => Some(LookupAttempt {
                generation: 0,
                began: Instant::now(),
                may_lift: false,
                findings: AttemptFindings::NOTHING,
            }),
            LogOccasion::OutOfTime(_) => attempt.filter(LookupAttempt::has_had_its_turn),
            LogOccasion::Ended | LogOccasion::StatusKnown | LogOccasion::Slow => attempt,
        }
    }

    /// Adds the account's identity to `write` if it has changed, and gives it.
    fn write_identity(
        &self,
        did: &Did,
        found: &LookupFindings,
        occasion: LogOccasion,
        now: Timestamp,
        write: &mut StoreWrite,
    ) -> store::Result<Identity> {
        let old = self.store.view().identities.get(did).cloned();
        let has_new_claims = match (&old, &found.document) {
            (Some(old), Some(document)) => {
                old.handle != document.handle || old.pds != document.pds || old.key != document.key
            }
            _ => false,
        };
        if occasion.settles().is_none() && !has_new_claims {
            return Ok(old.unwrap_or_default());
        }

        let before = old.clone().unwrap_or_default();
        let mut identity =
            before.after_lookup(found, self.store.notes().last_looked_up(did)?.unwrap_or_default());
        if occasion != LogOccasion::StatusKnown {
            write.set_looked_up(did, now)?;
        } else if identity.handle == before.handle {
            // The handle's check has not failed. It has only not ended yet.
            identity.handle_proof = before.handle_proof;
        }
        if old.as_ref() != Some(&identity) {
            let fact = Fact::Identity { did: did.clone(), identity: identity.clone() };
            write.add_fact(FactOrigin::Lookup, fact);
        }
        Ok(identity)
    }

    /// Makes the account fresh as far as the occasion settles it, and schedules its re-check.
    fn renew(
        account: &TrackedAccount,
        occasion: LogOccasion,
        is_complete: bool,
        current_generation: u64,
        now: Timestamp,
    ) {
        let Some(depth) = occasion.settles() else { return };
        let mut schedule = account.schedule.lock();
        let Some(attempt) = &schedule.attempt else { return };
        let resolved_at = attempt.findings.found.document.as_ref().map(|_| attempt.began);
        let is_out_of_time = matches!(occasion, LogOccasion::OutOfTime(_));
        let generation = if is_out_of_time { current_generation } else { attempt.generation };

        let recheck_at = now + if is_complete { REFRESH_AFTER } else { RETRY_AFTER };
        account.refresh_at.store(recheck_at.micros(), Ordering::Release);
        let is_wanted_again = schedule.wanted > schedule.started;
        let until = if is_wanted_again { now + DOUBT_LASTS } else { recheck_at + REFRESH_AFTER };
        for depth in depth.and_shallower() {
            account.validity(*depth).renew(generation, until);
        }

        schedule.resolved_at = resolved_at.or(schedule.resolved_at);
        if occasion == LogOccasion::Ended {
            schedule.attempt = None;
        }
        if is_out_of_time {
            // Others who wait for this account need wait no longer either.
            account.ended.send_modify(|_| ());
        }
    }

    /// Tells the listener of a change, and of what each relay has said of the account.
    fn announce(
        &self,
        did: &Did,
        attempt: &LookupAttempt,
        occasion: LogOccasion,
        has_changed: bool,
    ) {
        let Some(listener) = self.listener.get() else { return };
        if has_changed {
            listener(did, AccountNews::Changed);
        }
        if occasion.settles().is_none() {
            return;
        }
        for (service, status) in &attempt.findings.statuses {
            let Service::Relay(url) = service else { continue };
            match status {
                // An event that came meanwhile is newer than this answer.
                ReportedStatus::Active if !attempt.may_lift => {}
                ReportedStatus::Active => listener(did, AccountNews::Relay { url, carries: true }),
                // The account's holds deny until the takedown ends, and are then confirmed again.
                ReportedStatus::Inactive(status) if is_takedown(status) => {}
                ReportedStatus::Inactive(_) => {
                    listener(did, AccountNews::Relay { url, carries: false })
                }
                ReportedStatus::NotFound => {}
            }
        }
    }
}

/// Adds the changes in the account's marks to `write`, and clears the notices that are dealt with.
/// Says whether any notice is still open.
fn write_marks(
    did: &Did,
    evidence: &StatusEvidence,
    has_document: bool,
    write: &mut StoreWrite,
) -> store::Result<bool> {
    let marks = evidence.new_marks();
    let is_marked_by = |service: &Service| marks.iter().any(|(by, _)| by == service);
    let fact =
        |by: &Service, inactive| Fact::Account { did: did.clone(), by: by.clone(), inactive };
    for mark @ (by, status) in &marks {
        if !evidence.marks.contains(mark) {
            write.add_fact(FactOrigin::Lookup, fact(by, Some(status.clone())));
        }
    }
    for (by, _) in evidence.marks {
        if !is_marked_by(by) {
            write.add_fact(FactOrigin::Lookup, fact(by, None));
        }
    }

    let mut has_open_notices = false;
    for notice in evidence.notices {
        let is_open = match notice.inactive {
            // The document that would vouch for the notice's source is still to come.
            Some(_) => !has_document && !is_marked_by(&notice.by),
            // The notice says "active", and the PDS has yet to agree.
            None => is_marked_by(&notice.by),
        };
        if is_open {
            has_open_notices = true;
        } else {
            write.set_notice(did, &notice.by, None)?;
        }
    }
    Ok(has_open_notices)
}
