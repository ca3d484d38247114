//! Working out which records to write, so that a hold's rules become what someone asked for.
//!
//! Start at [`HoldRecords::add`]. Nothing here does I/O.

mod subject;
mod terms;

use std::collections::HashMap;

use data_encoding::BASE32_DNSSEC;
use serde_json::{Value, json};

pub use self::{
    subject::RuleSubject,
    terms::{CrewRole, RequestedExpiry, RuleTerms},
};
use super::{
    RepoClientError, Result,
    record::{FetchedRecord, RecordChange, rule_from_json},
};
use crate::{
    acl::{
        BARRED, CREW, HoldId, HoldName,
        record::{FaultAdvice, HoldCoverage, RuleEffect},
    },
    proto::{Handle, RepoPath, Timestamp, block::sha256},
};

/// What a plan needs to know about the account whose repo holds the rules.
#[derive(Clone, Copy)]
pub struct RepoOwnership<'a> {
    /// The handle that the account claims, by which a record may name a hold.
    pub handle: Option<&'a Handle>,
    /// Whether the account is the one that is signed in.
    pub is_signed_in: bool,
}

/// The records that name one subject.
pub struct SubjectRecords<'a> {
    /// The records that apply to this hold alone.
    pub of_this_hold: Vec<&'a FetchedRecord>,
    /// The records that apply to every hold in the repo.
    pub of_every_hold: Vec<&'a FetchedRecord>,
}

/// One hold's grants, or its bars, as its repo has them.
pub struct HoldRecords {
    pub hold: HoldId,
    pub collection: &'static str,
    /// Whether the hold has its repo to itself, so that its records leave out `hold`.
    has_own_repo: bool,
    /// The collection's records that apply to the hold.
    pub records: Vec<FetchedRecord>,
    /// The path of every record in the collection, whichever hold it is for.
    taken_paths: foldhash::HashSet<RepoPath>,
    /// The positions in `records` of the records that name each subject.
    by_subject: HashMap<RuleSubject, Vec<usize>>,
    now: Timestamp,
}

impl HoldRecords {
    /// Picks the hold's records out of `records`, which is the whole collection.
    pub fn new(
        hold: HoldId,
        collection: &'static str,
        mut records: Vec<FetchedRecord>,
        owner: RepoOwnership,
        now: Timestamp,
    ) -> Self {
        let taken_paths = records.iter().map(|record| record.rule.path.clone()).collect();
        records.retain(|record| match &record.rule.place {
            HoldCoverage::ByHandle(named, _) if Some(named) != owner.handle => false,
            place => place.covers(&hold.name),
        });

        let mut by_subject = HashMap::<_, Vec<_>>::new();
        for (index, record) in records.iter().enumerate() {
            for subject in RuleSubject::all_in(record) {
                by_subject.entry(subject).or_default().push(index);
            }
        }

        let has_own_repo = hold.name == HoldName::Itself && !owner.is_signed_in;
        Self { hold, collection, has_own_repo, records, taken_paths, by_subject, now }
    }

    /// The records that name `subject`.
    pub fn naming(&self, subject: &RuleSubject) -> SubjectRecords<'_> {
        let indexes = self.by_subject.get(subject).into_iter().flatten();
        let (of_this_hold, of_every_hold) = indexes
            .map(|index| &self.records[*index])
            .partition(|record| self.has_own_repo || record.rule.place != HoldCoverage::EveryHold);
        SubjectRecords { of_this_hold, of_every_hold }
    }

    /// Plans to give `subject` these terms in this hold: in each sound record that names the
    /// subject, or else in a new record.
    ///
    /// Without `renew`, a span never pushes an expiry back, so a second run changes nothing.
    pub fn add(
        &self,
        subject: &RuleSubject,
        terms: &RuleTerms,
        renew: bool,
    ) -> Result<Vec<RecordChange>> {
        let mut existing = self.naming(subject).of_this_hold;
        existing.retain(|record| record.rule.faults.is_empty());
        if existing.iter().any(|record| !record.rule.is_expired(self.now)) {
            existing.retain(|record| !record.rule.is_expired(self.now));
        }

        if existing.is_empty() {
            return Ok(vec![self.plan_record(subject, None, terms, renew)?]);
        }

        let mut changes = Vec::new();
        for old in existing {
            let change = self.plan_record(subject, Some(old), terms, renew)?;
            if change.old != change.new {
                changes.push(change);
            }
        }
        Ok(changes)
    }

    /// Applies `terms` to the record `old`, or to a new record. A faulty result is refused.
    fn plan_record(
        &self,
        subject: &RuleSubject,
        old: Option<&FetchedRecord>,
        terms: &RuleTerms,
        renew: bool,
    ) -> Result<RecordChange> {
        let (path, mut new) = match old {
            Some(old) => (old.rule.path.clone(), old.value.clone()),
            None => (self.free_path(subject)?, self.blank_record(subject)),
        };

        if let Some(role) = self.role_to_write(old, terms.role, renew) {
            new["role"] = role.name().into();
            new["permissions"] = role.actions().permissions().into();
        }

        let old_expiry = old.and_then(|old| old.rule.expires);
        let new_expiry = self.new_expiry(old_expiry, terms.expires, renew)?;
        if new_expiry != old_expiry
            && let Some(fields) = new.as_object_mut()
        {
            match new_expiry {
                Some(end) => fields.insert("expiresAt".into(), json!(end)),
                None => fields.remove("expiresAt"),
            };
        }

        if let Some(reason) = &terms.reason {
            new["reason"] = reason.trim().into();
        }

        let rule = rule_from_json(&self.hold.repo, path.clone(), &new);
        if let Some(fault) = rule.faults.first() {
            let FaultAdvice { cause, fix } = fault.cause_and_fix();
            let subject = subject.to_string();
            return Err(RepoClientError::Refused(format!(
                "{subject:.120} is refused: {cause}; {fix}"
            )));
        }
        Ok(RecordChange { path, old: old.map(|old| old.value.clone()), new: Some(new) })
    }

    /// The role to put in a record, or `None` to leave the record's role as it is.
    fn role_to_write(
        &self,
        old: Option<&FetchedRecord>,
        requested: Option<CrewRole>,
        renew: bool,
    ) -> Option<CrewRole> {
        if self.collection != CREW {
            return None;
        }

        // Renewing an expired grant must not bring back its role unasked.
        let starts_afresh = old.is_none_or(|old| renew && old.rule.is_expired(self.now));
        let role = match requested {
            Some(role) => role,
            None if starts_afresh => CrewRole::Write,
            None => return None,
        };

        let has_role = old.is_some_and(|old| old.rule.effect == RuleEffect::Grant(role.actions()));
        if has_role { None } else { Some(role) }
    }

    /// When a record should expire, given its `old` expiry. `None` is never.
    fn new_expiry(
        &self,
        old: Option<Timestamp>,
        requested: Option<RequestedExpiry>,
        renew: bool,
    ) -> Result<Option<Timestamp>> {
        match requested {
            Some(RequestedExpiry::At(end)) if end <= self.now && old != Some(end) => {
                Err(RepoClientError::Refused(format!("{end} has passed; give a later expiry")))
            }
            Some(RequestedExpiry::At(end)) => Ok(Some(end)),
            Some(RequestedExpiry::Never) => Ok(None),
            Some(RequestedExpiry::In(span))
                if renew || old.is_none_or(|end| end > self.now + span) =>
            {
                let whole_seconds = (self.now + span).micros() / 1_000_000;
                Ok(Some(Timestamp::from_micros(whole_seconds * 1_000_000)))
            }
            // Renewing drops an expiry that has passed.
            _ if renew && old.is_some_and(|end| end <= self.now) => Ok(None),
            _ => Ok(old),
        }
    }

    /// A path for a new record. The same hold and subject give the same path, so that two runs at
    /// once cannot both add the record.
    fn free_path(&self, subject: &RuleSubject) -> Result<RepoPath> {
        // Anyone who may write can take the first key beforehand, but cannot guess the second.
        for salt in [0, fastrand::u64(..)] {
            let hash = sha256(format!("{} {subject} {salt}", self.hold).as_bytes());
            let key = BASE32_DNSSEC.encode(&hash[..10]);
            if let Ok(path) = format!("{}/{key}", self.collection).parse::<RepoPath>()
                && !self.taken_paths.contains(&path)
            {
                return Ok(path);
            }
        }
        Err(RepoClientError::Refused(format!("no key is free for {subject}")))
    }

    /// A new record that names `subject`, with no terms yet.
    fn blank_record(&self, subject: &RuleSubject) -> Value {
        let mut record = match subject {
            RuleSubject::Account(did) => json!({ "member": did }),
            RuleSubject::Pattern(pattern) => json!({ "memberPattern": pattern }),
        };
        record["$type"] = self.collection.into();
        let time_field = if self.collection == BARRED { "barredAt" } else { "addedAt" };
        record[time_field] = json!(self.now);

        if !self.has_own_repo {
            record["hold"] = json!(self.hold);
            if self.collection == CREW {
                record["createdAt"] = json!(self.now);
            }
        }
        record
    }

    /// Plans to delete the records that name `subject`, unless one also applies to other holds.
    pub fn remove(&self, subject: &RuleSubject) -> Result<Vec<RecordChange>> {
        let SubjectRecords { of_this_hold, of_every_hold } = self.naming(subject);
        if let Some(record) = of_every_hold.first() {
            return Err(RepoClientError::Refused(format!(
                "{subject} is named by {0}, which covers every hold of this repo; to delete it for all of them, remove {0}",
                record.rule.path
            )));
        }
        Ok(of_this_hold.into_iter().map(RecordChange::deletion).collect())
    }

    /// Plans to delete the record at `path`, if that record applies to the hold.
    pub fn remove_record(&self, path: &RepoPath) -> Vec<RecordChange> {
        let at_path = self.records.iter().filter(|record| record.rule.path == *path);
        at_path.map(RecordChange::deletion).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOLD: &str = "at://did:web:o.test/io.atcr.hold/team";

    fn grants(records: &[Value]) -> HoldRecords {
        let hold: HoldId = HOLD.parse().unwrap();
        let record = |(key, value): (usize, &Value)| FetchedRecord {
            cid: String::new(),
            rule: rule_from_json(&hold.repo, format!("{CREW}/{key}").parse().unwrap(), value),
            value: value.clone(),
        };
        let records = records.iter().enumerate().map(record).collect();
        HoldRecords::new(
            hold,
            CREW,
            records,
            RepoOwnership { handle: None, is_signed_in: true },
            "2030-01-01T00:00:00Z".parse().unwrap(),
        )
    }

    fn alice() -> RuleSubject {
        RuleSubject::Account("did:web:a.test".parse().unwrap())
    }

    #[test]
    fn only_what_is_asked_for_changes() {
        let past = "2029-01-01T00:00:00Z";
        let soon = "2030-01-02T00:00:00Z";
        let week = "2030-01-08T00:00:00Z";

        // The old expiry, the role and expiry asked for, `renew`, and the new role and expiry.
        for (end, role, expires, renew, expected) in [
            (None, "", "", true, None),
            (None, "admin", "never", true, None),
            (Some(soon), "read", "", true, Some(("read", Some(soon)))),
            (Some(soon), "", "7d", true, Some(("admin", Some(week)))),
            (Some(soon), "", "7d", false, None),
            (Some(soon), "", "never", false, Some(("admin", None))),
            (None, "", "7 Days", false, Some(("admin", Some(week)))),
            (Some(past), "", "", true, Some(("write", None))),
            (Some(week), "", "1d", false, Some(("admin", Some(soon)))),
            (Some(past), "", "", false, None),
            (Some(past), "", "2029-01-01", false, None),
        ] {
            let grants = grants(&[
                json!({"hold": HOLD, "member": "did:web:a.test", "role": "admin", "expiresAt": end, "tier": "gold"}),
            ]);
            let terms =
                RuleTerms { role: role.parse().ok(), expires: expires.parse().ok(), reason: None };
            let new =
                grants.add(&alice(), &terms, renew).unwrap().pop().and_then(|change| change.new);
            assert!(new.iter().all(|new| new["tier"] == "gold"));
            let found =
                new.as_ref().map(|new| (new["role"].as_str().unwrap(), new["expiresAt"].as_str()));
            assert_eq!(found, expected, "{end:?} {role} {expires} {renew}");
        }
    }

    fn grant_in(hold: Value) -> Value {
        json!({"hold": hold, "member": "did:web:a.test", "role": "write"})
    }

    #[test]
    fn other_holds_are_left_alone() {
        let others = grants(&[
            grant_in(HOLD.replace("team", "other").into()),
            grant_in("at://stranger.test/io.atcr.hold/team".into()),
        ]);

        assert_eq!(others.remove(&alice()).unwrap(), []);
        assert_eq!(others.add(&alice(), &RuleTerms::default(), true).unwrap()[0].old, None);
    }

    #[test]
    fn a_grant_in_every_hold_is_not_removed_through_one_hold() {
        let error = grants(&[grant_in(Value::Null)]).remove(&alice()).unwrap_err();
        assert!(error.to_string().contains("every hold"));
    }

    #[test]
    fn duplicate_grants_are_all_removed() {
        let duplicates = grants(&[grant_in(HOLD.into()), grant_in(HOLD.into())]);
        assert_eq!(duplicates.remove(&alice()).unwrap().len(), 2);
    }
}
