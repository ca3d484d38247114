//! What would change an answer, in sentences for people.

use super::outcomes::{JudgedRule, RuleOutcome};
use crate::{
    acl::{Question, Reason, RepoSection, record::RuleEffect},
    query::{Answer, Result, hold_snapshot::HoldSnapshot, moment::LogMoment},
};

const MAX_PATHS_SHOWN: usize = 10;

pub fn what_would_change(
    moment: &LogMoment,
    question: &Question,
    answer: &Answer,
    rules: &[JudgedRule],
) -> Result<Vec<String>> {
    let mut remedies = Vec::from_iter(by_deleting_rules(moment, question, answer, rules)?);

    if answer.reason != Reason::Uncertain
        && let Some(innermost) = answer.via.last()
        && let Some(rule) = &innermost.rule
    {
        let group = &innermost.group;
        remedies.push(format!("A change to {rule}, which is what puts the subject in {group}."));
    }

    remedies.push(by_reason(moment, question, answer)?);
    Ok(remedies)
}

/// Says what deleting the matching bars or grants would do, if that would change the reason.
fn by_deleting_rules(
    moment: &LogMoment,
    question: &Question,
    answer: &Answer,
    rules: &[JudgedRule],
) -> Result<Option<String>> {
    let deletes_bars = match answer.reason {
        Reason::Barred | Reason::Uncertain => true,
        Reason::Member | Reason::Pattern => false,
        _ => return Ok(None),
    };
    let is_deleted = |rule: &&JudgedRule| {
        let is_of_kind = if deletes_bars {
            rule.effect == RuleEffect::Bar
        } else {
            matches!(rule.effect, RuleEffect::Grant(_))
        };
        is_of_kind && rule.shown.outcome <= RuleOutcome::Uncertain
    };
    let deleted: Vec<_> = rules.iter().filter(is_deleted).collect();

    let overrides = deleted.iter().map(|rule| (rule.path.clone(), None)).collect();
    let mut snapshot = HoldSnapshot::supposing(moment, &question.hold, overrides)?;
    let supposed = snapshot.answer(question.subject.as_ref(), question.action)?;
    if supposed.reason == answer.reason {
        return Ok(None);
    }

    let kind = if deletes_bars { "bars" } else { "grants" };
    let paths: Vec<_> =
        deleted.iter().take(MAX_PATHS_SHOWN).map(|rule| rule.path.as_str()).collect();
    let more = if deleted.len() > paths.len() { " and more" } else { "" };
    let verdict = if supposed.allowed { "allowed" } else { "denied" };
    Ok(Some(format!(
        "Deleting the matching {kind} ({}{more}) would make it {verdict}: {}.",
        paths.join(", "),
        supposed.reason
    )))
}

/// The advice that goes with the answer's reason.
fn by_reason(moment: &LogMoment, question: &Question, answer: &Answer) -> Result<String> {
    let action = question.action;
    Ok(match answer.reason {
        Reason::Owner if answer.rule.is_none() => {
            "Nothing: the hold's own DID is always allowed.".into()
        }
        Reason::Owner => {
            "Naming another `owner` in the captain record. No bar applies to an owner.".into()
        }
        Reason::OverLimit => "Bringing the repo under its limit, or raising the limit.".into(),
        Reason::UnknownHold => {
            "A record in the hold's repo that declares or names it, once that repo has been read. \
             A repo is not read if --track or --shard leaves it out, or while its PDS or its DID \
             document cannot be reached."
                .into()
        }
        Reason::HoldInactive => "The hold's account becoming active again.".into(),
        Reason::Stale
            if moment.past.sync_of(&RepoSection::private(&question.hold.repo))?.behind =>
        {
            "Its private records being read again, which muster's log tells of; or else \
             `--drop-space`."
                .into()
        }
        Reason::Stale => "The repo's PDS confirming it.".into(),
        Reason::Public => "Making the hold private. No bar stops a public read.".into(),
        Reason::AccountInactive => "The subject's account becoming active again.".into(),
        Reason::Barred => "No grant can outweigh a bar.".into(),
        Reason::Member | Reason::Pattern => "A bar on the subject's DID would deny it.".into(),
        Reason::Uncertain => format!(
            "Mending a faulty bar, or else a successful look-up or read of a group, would settle \
             it. A grant of {action} by DID would stand meanwhile."
        ),
        Reason::Expired => "A later `expiresAt` in the expired grant would allow it.".into(),
        Reason::NoGrant if question.subject.is_none() => {
            "An anonymous caller can only read, and only a public hold.".into()
        }
        Reason::NoGrant => {
            format!("A crew record that gives {action} to the subject's DID would allow it.")
        }
    })
}
