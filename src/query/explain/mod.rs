//! `explain`: an answer, all that went into it, and what would change it.
//!
//! Start with [`build_explanation`]. `outcomes.rs` says what became of each record that came near
//! the subject, and `remedies.rs` says what would change the answer.

mod outcomes;
mod remedies;

use std::{borrow::Cow, collections::BTreeMap};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use self::outcomes::{ConsideredRule, RuleJudge};
use super::{
    Answer, HistoryPoint, Query, QueryError, Result, answer::AnswersAtMoment,
    describe::IdentityInfo, hold_snapshot::HoldSnapshot, moment::LogMoment,
};
use crate::{
    acl::{
        GroupGraph, GroupState, HoldId, Question, RepoSection, Truth, fact::SectionScope,
        failure::RepoProblem, freshness::LOOKUP_WAIT, record_uri, sync::RepoLimit,
    },
    proto::{Did, Timestamp},
    store::{StoredRecord, ViewAt},
    tasks::blocking,
};

const MAX_RULES: usize = 1_000;
const MAX_FAULTY_BYTES: usize = 8 << 20;

/// The response of `explain`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Explanation {
    #[serde(flatten)]
    pub answer: Answer,
    pub time: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<ExplainedAccount>,
    pub repo: ExplainedRepo,
    /// The records that came near the subject, with the deciding record first.
    pub rules: Vec<ConsideredRule>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<ExplainedGroup>,
    /// More records came near the subject than `rules` has.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub truncated: bool,
    pub would_change: Vec<String>,
}

/// What was known of the subject's account.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ExplainedAccount {
    #[serde(flatten)]
    pub identity: IdentityInfo,
    /// The time of the last look-up, unless that was after the moment explained.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub checked_at: Option<Timestamp>,
    /// A phrase for each service that says that the account is inactive.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub inactive: Vec<String>,
}

/// How current the hold's repo was.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ExplainedRepo {
    pub read: bool,
    pub behind: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub over: Option<RepoLimit>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confirmed_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<RepoProblem>,
}

/// A membership that the hold refers to, and whether the subject is in it.
#[derive(Serialize, Deserialize)]
pub struct ExplainedGroup {
    /// The patterns that lead to the group, ending with its own.
    pub path: Vec<String>,
    pub state: GroupState,
    /// `yes`, `no`, `unknown`, or `was` for a last known member.
    pub member: Cow<'static, str>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<RepoProblem>,
}

impl Query {
    /// Answers a question and explains the answer, leaving no trace in the trail.
    pub async fn explain(
        &self,
        question: Question,
        at: Option<HistoryPoint>,
    ) -> Result<Explanation> {
        // Even where the answer needs no identity, the rules that came near the subject do.
        let to_look_up = if at.is_none() { question.subject.as_ref() } else { None };
        let identified = self.identify(to_look_up, Instant::now() + LOOKUP_WAIT).await;
        if !self.failed_while_cut_off(&identified) {
            identified?;
        }

        let AnswersAtMoment { moment, mut answers } =
            self.answer_all(std::slice::from_ref(&question), at).await?;
        let answer = answers.pop().ok_or(QueryError::Busy)?;
        blocking(move || build_explanation(&moment, &question, answer)).await
    }
}

fn build_explanation(
    moment: &LogMoment,
    question: &Question,
    answer: Answer,
) -> Result<Explanation> {
    let Question { hold, subject, .. } = question;
    let mut snapshot = HoldSnapshot::new(moment, hold)?;
    let mut records = moment.past.general_records(&hold.repo, &hold.name)?;
    if let Some(subject) = subject {
        snapshot.load_subject(subject)?;
        records.extend(records_near_subject(&moment.past, hold, subject)?);
    }
    let mut graph = snapshot.group_graph();
    if let Some(subject) = subject {
        graph = graph.with_member(subject);
    }

    // A record may have been found in several ways.
    let distinct_records: BTreeMap<_, _> =
        records.iter().map(|record| ((&record.repo, &record.path), record)).collect();
    let judge = RuleJudge { snapshot: &snapshot, graph: &graph, question, answer: &answer };
    let mut rules: Vec<_> =
        distinct_records.into_values().filter_map(|record| judge.consider(record)).collect();
    rules.sort_by_key(|judged| judged.shown.outcome);

    let repo = explain_repo(&snapshot)?;
    let identity = match subject {
        Some(did) => explain_account(&snapshot, did)?,
        None => None,
    };
    let would_change = remedies::what_would_change(moment, question, &answer, &rules)?;

    Ok(Explanation {
        answer,
        time: moment.time,
        identity,
        repo,
        truncated: rules.len() > MAX_RULES,
        rules: rules.into_iter().take(MAX_RULES).map(|judged| judged.shown).collect(),
        groups: explain_groups(&snapshot, &graph),
        would_change,
    })
}

/// The records that name the subject, and the hold's faulty records, which may have been meant to.
fn records_near_subject(past: &ViewAt, hold: &HoldId, subject: &Did) -> Result<Vec<StoredRecord>> {
    let mut records = past.records_naming(subject, &hold.repo)?;
    // An account may have written itself a grant, in its own repo.
    records.extend(past.records_naming(subject, subject)?);

    let mut faulty_bytes = 0;
    for record in past.faulty_records(&hold.repo, hold.repo.as_str(), "").take(MAX_RULES) {
        let record = record?;
        faulty_bytes += record.bytes.len();
        if record.repo != hold.repo || faulty_bytes > MAX_FAULTY_BYTES {
            break;
        }
        records.push(record);
    }
    Ok(records)
}

fn explain_repo(snapshot: &HoldSnapshot) -> Result<ExplainedRepo> {
    let HoldSnapshot { moment, hold, view, .. } = snapshot;
    let sync = moment.past.sync(&hold.repo)?;
    let confirmed = view.confirmation(&hold.repo, &SectionScope::Holds, &sync, moment.time);
    let was_confirmed = sync.read && confirmed.at != Timestamp::default();

    Ok(ExplainedRepo {
        read: sync.read,
        behind: confirmed.doubtful,
        over: sync.over,
        confirmed_at: was_confirmed.then_some(confirmed.at),
        problem: snapshot.problem_of(&RepoSection::holds(&hold.repo)),
    })
}

/// Describes an account, unless it has never been looked up.
fn explain_account(snapshot: &HoldSnapshot, did: &Did) -> Result<Option<ExplainedAccount>> {
    let HoldSnapshot { moment, view, .. } = snapshot;
    let checked_at =
        moment.past.notes().last_looked_up(did)?.filter(|checked| *checked <= moment.time);
    let Some(identity) = view.identities.get(did) else { return Ok(None) };

    let statuses = view.inactive.get(did).into_iter().flatten();
    Ok(Some(ExplainedAccount {
        identity: IdentityInfo::new(identity, moment.time),
        checked_at,
        inactive: statuses.map(|(by, status)| format!("{status}, says {}", by.url())).collect(),
    }))
}

fn explain_groups(snapshot: &HoldSnapshot, graph: &GroupGraph) -> Vec<ExplainedGroup> {
    let mut explained = Vec::with_capacity(graph.groups.len());
    for (index, group) in graph.groups.iter().enumerate() {
        let member = match (group.reading.admits, group.reading.excludes) {
            (Truth::Yes, _) => "yes",
            (Truth::No, _) => "no",
            (Truth::Unknown, Truth::Yes) => "was",
            (Truth::Unknown, _) => "unknown",
        };
        explained.push(ExplainedGroup {
            path: graph.path_to(index),
            state: group.state,
            member: member.into(),
            rule: group.rule.map(|rule| record_uri(&group.reference.section.repo, &rule.path)),
            problem: snapshot.problem_of(&group.reference.section),
        });
    }
    explained
}
