//! `diff`: how a hold's records, and access to the hold, differ between two moments.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{AccessChanges, AccountsToCompare, access_changes};
use crate::{
    acl::{HoldId, fact::Fact},
    proto::RepoPath,
    query::{
        HistoryPoint, Query, QueryError, Result,
        change_events::RuleChange,
        changes::paths_taking_effect,
        hold_snapshot::HoldSnapshot,
        moment::{LogMoment, MomentInfo},
    },
    store::StoredRecord,
    tasks::blocking,
};

const MAX_RULES: usize = 10_000;

/// The response of `diff`.
#[derive(Serialize, Deserialize)]
pub struct HoldDiff {
    pub from: MomentInfo,
    pub to: MomentInfo,
    pub rules: Vec<RuleChange>,
    /// More records changed than were compared.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub truncated: bool,
    #[serde(flatten)]
    pub access: AccessChanges,
}

impl Query {
    /// Compares a hold at `from` with the same hold at `to`, or else now.
    pub async fn diff(
        &self,
        hold: HoldId,
        from: HistoryPoint,
        to: Option<HistoryPoint>,
    ) -> Result<HoldDiff> {
        let from = self.moment(Some(from)).await?;
        let to = self.moment(to).await?;
        if (from.past.seq, from.time) > (to.past.seq, to.time) {
            return Err(QueryError::Invalid("`from` is after `to`; swap them".into()));
        }
        blocking(move || diff_between(&hold, &from, &to)).await
    }
}

fn diff_between(hold: &HoldId, from: &LogMoment, to: &LogMoment) -> Result<HoldDiff> {
    let mut before = HoldSnapshot::new(from, hold)?;
    let mut after = HoldSnapshot::new(to, hold)?;
    let paths = changed_paths(hold, from, to)?;

    let mut rules = Vec::new();
    let mut accounts = AccountsToCompare::default();
    for path in paths.iter().take(MAX_RULES) {
        let old = from.past.record(&hold.repo, path)?;
        let new = to.past.record(&hold.repo, path)?;
        let versions = old.iter().chain(&new).map(StoredRecord::rule);
        let relevant: Vec<_> = versions.filter(|rule| rule.place.covers(&hold.name)).collect();
        let differs = old.as_ref().map(|old| old.cid) != new.as_ref().map(|new| new.cid);
        if differs && !relevant.is_empty() {
            accounts.add(relevant.into_iter().filter_map(|rule| rule.member));
            rules.extend(RuleChange::between(old.as_ref(), new.as_ref(), to.time));
        }
    }

    // A hold that was unknown throughout must not pass for an unchanged hold.
    if rules.is_empty() && !before.is_known()? {
        after.known_standing()?;
    }

    // Handles, statuses and the clock change access too, with no change of record.
    accounts.add_group_members(&after)?;
    accounts.add_group_members(&before)?;
    accounts.add_named_and_recent(to, hold)?;
    accounts.add_named_and_recent(from, hold)?;

    let truncated = paths.len() > MAX_RULES;
    let is_exhaustive = !truncated
        && before.standing()?.public == after.standing()?.public
        && !has_patterns(&before)
        && !has_patterns(&after);
    let access = access_changes(&mut before, &mut after, &accounts, is_exhaustive)?;
    Ok(HoldDiff { from: from.info(), to: to.info(), rules, truncated, access })
}

fn has_patterns(snapshot: &HoldSnapshot) -> bool {
    snapshot.rules().is_some_and(|rules| rules.iter().any(|rule| !rule.patterns.is_empty()))
}

/// The paths of the hold's repo that changed between two moments, up to just past the limit.
fn changed_paths(hold: &HoldId, from: &LogMoment, to: &LogMoment) -> Result<BTreeSet<RepoPath>> {
    let mut paths = BTreeSet::new();
    let mut seq = from.past.seq;
    while paths.len() <= MAX_RULES
        && let Some(next) = to.past.next_about([&hold.repo], seq)?
    {
        seq = next;
        if let Fact::Records(records) = to.past.log().entry(seq)?.0.fact
            && records.scope.is_holds()
        {
            paths.extend(paths_taking_effect(&to.past.at(seq), records, MAX_RULES)?);
        }
    }
    Ok(paths)
}
