//! `simulate`: who would gain or lose access if some records were written or deleted.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{AccessChanges, AccountsToCompare, access_changes};
use crate::{
    acl::{HoldId, Reason, freshness::LOOKUP_WAIT, record_uri},
    proto::{Did, RepoPath, block::cid_of},
    query::{
        HistoryPoint, MAX_CHECKS, Query, QueryError, Result,
        hold_snapshot::{HoldSnapshot, RuleOverrides},
        moment::{LogMoment, MomentInfo},
        problems::RuleProblem,
    },
    store::StoredRecord,
    tasks::blocking,
};

/// The writing or deletion of one record.
#[derive(Clone, Debug)]
pub struct RecordEdit {
    pub path: RepoPath,
    /// The new record in CBOR, or `None` to delete the record.
    pub bytes: Option<Vec<u8>>,
}

/// The response of `simulate`.
#[derive(Serialize, Deserialize)]
pub struct Simulation {
    #[serde(flatten)]
    pub moment: MomentInfo,
    #[serde(flatten)]
    pub access: AccessChanges,
    /// The problems of the records that were added.
    pub problems: Vec<RuleProblem>,
}

/// What a caller asks to have simulated.
struct SimulationInput {
    hold: HoldId,
    edits: Vec<RecordEdit>,
    /// Accounts to compare, whether or not any record names them.
    subjects: Vec<Did>,
}

/// A hold with and without some edits, ready to be compared.
struct PreparedSimulation {
    before: HoldSnapshot,
    after: HoldSnapshot,
    accounts: AccountsToCompare,
    /// The edits reach accounts that they do not name.
    reaches_unnamed: bool,
    problems: Vec<RuleProblem>,
}

impl PreparedSimulation {
    fn new(moment: &LogMoment, input: &SimulationInput) -> Result<Self> {
        let SimulationInput { hold, edits, subjects } = input;
        if !moment.past.sync(&hold.repo)?.read {
            return Err(QueryError::UnknownRepo(hold.repo.clone()));
        }
        let mut accounts = AccountsToCompare::default();
        accounts.add(subjects.iter().cloned());

        let mut overrides = RuleOverrides::default();
        let mut problems = Vec::new();
        let mut added = Vec::new();
        let mut reaches_unnamed = false;
        for edit in edits {
            let old = moment.past.record(&hold.repo, &edit.path)?;
            let new = supposed_record(&hold.repo, edit, moment.past.seq);
            if old.is_none() && new.is_none() {
                let uri = record_uri(&hold.repo, &edit.path);
                return Err(QueryError::Invalid(format!("there is no record {uri} to remove")));
            }

            for rule in old.iter().chain(&new).map(StoredRecord::rule) {
                reaches_unnamed |= rule.is_general();
                accounts.add(rule.member);
            }
            overrides.insert(edit.path.clone(), new.as_ref().map(|record| Arc::new(record.rule())));
            if let Some(record) = new {
                problems.extend(RuleProblem::of_record(&record, moment));
                added.push(record);
            }
        }

        let mut before = HoldSnapshot::new(moment, hold)?;
        let mut after = HoldSnapshot::supposing(moment, hold, overrides)?;
        reaches_unnamed |= opens_or_closes(&mut before, &mut after)?;

        let graph = after.group_graph();
        for record in &added {
            problems.extend(RuleProblem::of_groups(record, &graph, moment));
        }
        drop(graph);

        if reaches_unnamed {
            accounts.add_group_members(&after)?;
            accounts.add_group_members(&before)?;
            accounts.add_named_and_recent(moment, hold)?;
        }
        Ok(Self { before, after, accounts, reaches_unnamed, problems })
    }
}

/// The record that an edit would store, unless the edit is a deletion.
fn supposed_record(repo: &Did, edit: &RecordEdit, seq: u64) -> Option<StoredRecord> {
    let bytes = edit.bytes.clone()?;
    Some(StoredRecord {
        repo: repo.clone(),
        path: edit.path.clone(),
        cid: cid_of(&bytes),
        bytes,
        seq,
    })
}

/// Whether the edits change whether, or why, the hold is closed to everyone. It is an error if the
/// hold stays closed for the same reason, since no edit would then show.
fn opens_or_closes(before: &mut HoldSnapshot, after: &mut HoldSnapshot) -> Result<bool> {
    match (before.standing()?.closed, after.standing()?.closed) {
        (Some(Reason::UnknownHold), Some(Reason::UnknownHold)) => {
            Err(QueryError::UnknownHold(before.hold.clone()))
        }
        (Some(old), Some(new)) if old == new => Err(QueryError::Invalid(format!(
            "{} answers `{old}` to everyone, so no edit would show",
            before.hold
        ))),
        (old, new) => Ok(old != new),
    }
}

impl Query {
    /// Compares a hold with and without `edits`. `subjects` are compared even if nothing names
    /// them.
    pub async fn simulate(
        &self,
        hold: HoldId,
        edits: Vec<RecordEdit>,
        subjects: Vec<Did>,
        at: Option<HistoryPoint>,
    ) -> Result<Simulation> {
        let input = Arc::new(SimulationInput { hold, edits, subjects });
        let prepare = async || {
            let moment = self.moment(at).await?;
            let input = input.clone();
            blocking(move || PreparedSimulation::new(&moment, &input)).await
        };

        if let Some(running) = &self.running
            && at.is_none()
        {
            self.prefetch(&input.hold, []).await?;

            // A new pattern may need identities that no check has needed. Accounts that were seen
            // before are not looked up again.
            let accounts = prepare().await?.accounts.list;
            let deadline = Instant::now() + LOOKUP_WAIT;
            let unseen: Vec<_> = accounts
                .iter()
                .filter(|did| !running.fact_source.knows(did).unwrap_or(true))
                .take(MAX_CHECKS)
                .collect();
            self.identify(unseen, deadline).await?;
        }

        let PreparedSimulation { mut before, mut after, accounts, reaches_unnamed, problems } =
            prepare().await?;
        blocking(move || {
            let access = access_changes(&mut before, &mut after, &accounts, !reaches_unnamed)?;
            Ok(Simulation { moment: before.moment.info(), access, problems })
        })
        .await
    }
}
