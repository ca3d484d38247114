//! `explain`: an answer, all that went into it, and what would change it.

use std::collections::BTreeMap;

use serde::Serialize;
use tokio::time::Instant;

use super::{
    Answer, At, Query, QueryError, Result,
    describe::{IdentityInfo, RuleInfo, Written},
    excerpt::Excerpt,
    moment::Moment,
};
use crate::{
    acl::{
        Question, Reason, Section, State, Truth, Web,
        fact::{Scope, Service},
        failure::RepoProblem,
        freshness::LOOKUP_WAIT,
        identity::Claims,
        record::{Effect, Place, Rule},
        record_uri,
        sync::Limit,
    },
    proto::{Did, RepoPath, Timestamp, tidy},
    store::StoredRecord,
    tasks::blocking,
};

const MAX_RULES: usize = 1_000;
const MAX_FAULTY_BYTES: usize = 8 << 20;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Explanation {
    #[serde(flatten)]
    pub answer: Answer,
    time: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    identity: Option<Account>,
    repo: RepoInfo,
    rules: Vec<Considered>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    groups: Vec<GroupInfo>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    truncated: bool,
    would_change: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Account {
    #[serde(flatten)]
    identity: IdentityInfo,
    /// The last look-up, where that was not after the moment explained.
    #[serde(skip_serializing_if = "Option::is_none")]
    checked_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    inactive: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct RepoInfo {
    read: bool,
    behind: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    over: Option<Limit>,
    #[serde(skip_serializing_if = "Option::is_none")]
    confirmed_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    problem: Option<RepoProblem>,
}

/// A membership that the hold refers to.
#[derive(Serialize)]
struct GroupInfo {
    /// The patterns that lead to it, and its own.
    path: Vec<String>,
    state: State,
    /// `yes`, `no`, `unknown`, or `was` for a last known member.
    member: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    problem: Option<RepoProblem>,
}

fn groups(excerpt: &Excerpt, web: &Web) -> Vec<GroupInfo> {
    let describe = |(place, group): (usize, &crate::acl::Group)| GroupInfo {
        path: web.path_to(place),
        state: group.state,
        member: match (group.reading.admits, group.reading.excludes) {
            (Truth::Yes, _) => "yes",
            (Truth::No, _) => "no",
            (Truth::Unknown, Truth::Yes) => "was",
            (Truth::Unknown, _) => "unknown",
        },
        rule: group.rule.map(|rule| record_uri(&group.reference.section.repo, &rule.path)),
        problem: excerpt.problem_of(&group.reference.section),
    };
    web.groups.iter().enumerate().map(describe).collect()
}

#[derive(Serialize)]
struct Considered {
    outcome: Outcome,
    detail: String,
    rule: RuleInfo,
    #[serde(skip)]
    path: RepoPath,
    #[serde(skip)]
    effect: Effect,
}

/// In the order shown.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Outcome {
    Decides,
    Matches,
    Uncertain,
    Expired,
    OtherAction,
    Unverified,
    Excepted,
    Faulty,
    Ignored,
    OtherHold,
}

impl Query {
    pub async fn explain(&self, question: Question, at: Option<At>) -> Result<Explanation> {
        // Even where the answer needs no identity, the rules that came near it do.
        let subject = question.subject.as_ref().filter(|_| at.is_none());
        let identified = self.identify(subject, Instant::now() + LOOKUP_WAIT).await;
        if !self.is_out_of_reach(&identified) {
            identified?;
        }
        let (moment, mut answers) = self.answer_all(std::slice::from_ref(&question), at).await?;
        let answer = answers.pop().ok_or(QueryError::Busy)?;
        blocking(move || explain(&moment, &question, answer)).await
    }
}

fn explain(moment: &Moment, question: &Question, answer: Answer) -> Result<Explanation> {
    let (Question { hold, subject, .. }, Moment { past, time, .. }) = (question, moment);
    let mut excerpt = Excerpt::new(moment, hold)?;
    let mut records = past.general(&hold.repo, &hold.name)?;
    if let Some(subject) = subject {
        excerpt.admit(subject)?;
        records.extend(past.naming(subject, &hold.repo)?);
        // An account may have written itself a grant, in its own repo.
        records.extend(past.naming(subject, subject)?);
        let mut bytes = 0;
        for record in past.faulty(&hold.repo, (hold.repo.as_str(), "")).take(MAX_RULES) {
            let record = record?;
            bytes += record.bytes.len();
            if record.repo != hold.repo || bytes > MAX_FAULTY_BYTES {
                break;
            }
            records.push(record);
        }
    }
    let records: BTreeMap<_, _> =
        records.iter().map(|record| ((&record.repo, &record.path), record)).collect();
    let web = subject.iter().fold(excerpt.web(), Web::with_member);
    let mut rules: Vec<_> = records
        .into_values()
        .filter_map(|record| consider((&excerpt, &web), question, &answer, record))
        .collect();
    rules.sort_by_key(|considered| considered.outcome);

    let view = &excerpt.view;
    let sync = past.sync(&hold.repo)?;
    let confirmed = view.confirmation((&hold.repo, &Scope::Holds), &sync, *time);
    let repo = RepoInfo {
        read: sync.read,
        behind: confirmed.doubtful,
        over: sync.over,
        confirmed_at: Some(confirmed.at).filter(|at| sync.read && *at != Timestamp::default()),
        problem: excerpt.problem_of(&Section::holds(&hold.repo)),
    };
    let account = |did: &Did| -> Result<Option<Account>> {
        let checked_at = past.notes().checked(did)?.filter(|checked| checked <= time);
        let says = |(by, status): &(Service, String)| format!("{status}, says {}", by.url());
        let inactive = view.inactive.get(did).into_iter().flatten().map(says).collect();
        Ok(view.identities.get(did).map(|identity| Account {
            identity: IdentityInfo::new(identity, *time),
            checked_at,
            inactive,
        }))
    };
    let identity = subject.as_ref().map(account).transpose()?.flatten();
    let would_change = would_change(moment, question, &answer, &rules)?;
    let truncated = rules.len() > MAX_RULES;
    rules.truncate(MAX_RULES);
    Ok(Explanation {
        answer,
        time: *time,
        identity,
        repo,
        rules,
        groups: groups(&excerpt, &web),
        truncated,
        would_change,
    })
}

/// `None` for a record that does not come near the subject.
fn consider(
    (excerpt, web): (&Excerpt, &Web),
    question: &Question,
    answer: &Answer,
    record: &StoredRecord,
) -> Option<Considered> {
    let (rule, time) = (record.rule(), excerpt.moment.time);
    let info = RuleInfo::new(record, &rule, time);
    let (outcome, detail) = if answer.rule.as_ref() == Some(&info.uri) {
        let fault = rule
            .faults
            .first()
            .map(|fault| fault.cause_and_fix())
            .map(|(cause, fix)| format!(", and is faulty: {cause}; {fix}"));
        (
            Outcome::Decides,
            format!("it gives the answer `{}`{}", answer.reason, fault.unwrap_or_default()),
        )
    } else {
        outcome((excerpt, web), question, record, &rule)?
    };
    Some(Considered { outcome, detail, rule: info, path: rule.path, effect: rule.effect })
}

fn outcome(
    (excerpt, web): (&Excerpt, &Web),
    question: &Question,
    record: &StoredRecord,
    rule: &Rule,
) -> Option<(Outcome, String)> {
    let (Question { hold, subject, action }, time) = (question, excerpt.moment.time);
    let subject = subject.as_ref()?;
    let read = |reference: &_| web.reading(reference);
    let who = Claims {
        memberships: Some(&read),
        ..Claims::of(excerpt.view.identities.get(subject), time)
    };
    let named = rule.member.as_ref() == Some(subject);
    let patterns = || rule.patterns.iter();
    let by_pattern = Truth::any(
        patterns()
            .map(|it| if rule.effect == Effect::Bar { it.bars(&who) } else { it.admits(&who) }),
    );
    let truth = by_pattern.max(named.into());
    let (claimed, excepted) = patterns().map(|it| it.touches(&who)).max().unwrap_or_default();
    let named_by_handle = || {
        let member = Written::read(&record.bytes).text("member");
        member
            .zip(who.handle.value)
            .is_some_and(|(member, handle)| tidy(&member).eq_ignore_ascii_case(handle.as_str()))
    };
    if truth == Truth::No && !claimed && !named_by_handle() {
        return None;
    }
    let own_handle =
        excerpt.view.identities.get(&hold.repo).and_then(|identity| identity.verified_handle(time));
    let fault = || {
        rule.faults
            .first()
            .map(|fault| fault.cause_and_fix())
            .map(|(cause, fix)| format!("{cause}; {fix}"))
    };
    Some(match (&rule.place, rule.effect) {
        (Place::Foreign(named), _) if **named == *hold => (Outcome::Ignored, fault()?),
        _ if record.repo != hold.repo => return None,
        (place, _) if place.name().is_some_and(|name| *name != hold.name) => {
            (Outcome::OtherHold, named.then_some("it names the subject, for another hold")?.into())
        }
        (Place::Foreign(_), _) | (_, Effect::Void) => (Outcome::Faulty, fault()?),
        (Place::ByHandle(handle, _), _) if own_handle != Some(handle) => (
            Outcome::Ignored,
            format!("it names the hold by {handle}, which is not the repo's verified handle"),
        ),
        _ if truth == Truth::No && excepted => {
            (Outcome::Excepted, "an exception leaves the subject out".into())
        }
        _ if truth == Truth::No => {
            (Outcome::Unverified, "the subject's claim matches, but is not verified".into())
        }
        _ if rule.expired(time) => (Outcome::Expired, format!("it expired at {}", rule.expires?)),
        (_, Effect::Grant(actions)) if !actions.contains(*action) => {
            (Outcome::OtherAction, format!("it does not give {action}"))
        }
        _ if truth == Truth::Unknown => (
            Outcome::Uncertain,
            fault().unwrap_or("the subject's identity or a membership cannot be told".into()),
        ),
        _ => (Outcome::Matches, "it matches, but another line or record comes first".into()),
    })
}

fn would_change(
    moment: &Moment,
    question: &Question,
    answer: &Answer,
    rules: &[Considered],
) -> Result<Vec<String>> {
    let action = question.action;
    let without = |what: &str, pick: fn(Effect) -> bool| -> Result<Option<String>> {
        let picked: Vec<_> =
            rules.iter().filter(|it| it.outcome <= Outcome::Uncertain && pick(it.effect)).collect();
        let overrides = picked.iter().map(|it| (it.path.clone(), None)).collect();
        let then = Excerpt::supposing(moment, &question.hold, overrides)?
            .answer(question.subject.as_ref(), action)?;
        let paths: Vec<_> = picked.iter().take(10).map(|it| it.path.as_str()).collect();
        let more = if picked.len() > paths.len() { " and more" } else { "" };
        let verdict = if then.allowed { "allowed" } else { "denied" };
        let text = format!(
            "Deleting the matching {what} ({}{more}) would make it {verdict}: {}.",
            paths.join(", "),
            then.reason
        );
        Ok((then.reason != answer.reason).then_some(text))
    };
    let (by_deleting, otherwise) = match answer.reason {
        Reason::Owner if answer.rule.is_none() => {
            (None, "Nothing: the hold's own DID is always allowed.".into())
        }
        Reason::Owner => (
            None,
            "Naming another `owner` in the captain record. No bar applies to an owner.".into(),
        ),
        Reason::OverLimit => {
            (None, "Bringing the repo under its limit, or raising the limit.".into())
        }
        Reason::UnknownHold => (
            None,
            "A record in the hold's repo that declares or names it, once that repo has been read. A repo is not read if --track or --shard leaves it out, or while its PDS or its DID document cannot be reached."
                .into(),
        ),
        Reason::HoldInactive => (None, "The hold's account becoming active again.".into()),
        Reason::Stale if moment.past.sync_of(&Section::private(&question.hold.repo))?.behind => (
            None,
            "Its private records being read again, which muster's log tells of; or else `--drop-space`."
                .into(),
        ),
        Reason::Stale => (None, "The repo's PDS confirming it.".into()),
        Reason::Public => (None, "Making the hold private. No bar stops a public read.".into()),
        Reason::AccountInactive => (None, "The subject's account becoming active again.".into()),
        Reason::Barred => (
            without("bars", |effect| effect == Effect::Bar)?,
            "No grant can outweigh a bar.".into(),
        ),
        Reason::Member | Reason::Pattern => (
            without("grants", |effect| matches!(effect, Effect::Grant(_)))?,
            "A bar on the subject's DID would deny it.".into(),
        ),
        Reason::Uncertain => (
            without("bars", |effect| effect == Effect::Bar)?,
            format!(
                "Mending a faulty bar, or else a successful look-up or read of a group, would settle it. A grant of {action} by DID would stand meanwhile."
            ),
        ),
        Reason::Expired => {
            (None, "A later `expiresAt` in the expired grant would allow it.".into())
        }
        Reason::NoGrant if question.subject.is_none() => {
            (None, "An anonymous caller can only read, and only a public hold.".into())
        }
        Reason::NoGrant => (
            None,
            format!("A crew record that gives {action} to the subject's DID would allow it."),
        ),
    };
    let is_settled = answer.reason != Reason::Uncertain;
    let last = answer
        .via
        .last()
        .filter(|_| is_settled)
        .and_then(|step| Some((&step.group, step.rule.as_ref()?)));
    let in_group = last.map(|(group, rule)| {
        format!("A change to {rule}, which is what puts the subject in {group}.")
    });
    Ok(by_deleting.into_iter().chain(in_group).chain([otherwise]).collect())
}
