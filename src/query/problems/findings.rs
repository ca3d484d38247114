//! Judging one rule: by itself, by the groups that it names, and among its hold's other rules.

use crate::{
    acl::{
        Action, ActionSet, GroupGraph, GroupNode, GroupState, Reason,
        pattern::{Pattern, PatternTerm},
        record::{FaultAdvice, GroupMention, HoldCoverage, RecordFault, Rule, RuleEffect},
        record_uri,
    },
    proto::{Did, Timestamp},
    query::{
        Result,
        hold_snapshot::{HoldSnapshot, RuleOverrides},
    },
};

const FEWER_GROUPS: &str = "nest groups at most 8 deep, and name at most 64 in all for one hold";
const DELETE_GRANT_OR_BAR: &str = "delete the grant or the bar";

/// One thing that is wrong with a rule, in words for people.
pub struct RuleFinding {
    pub kind: &'static str,
    pub cause: String,
    pub fix: &'static str,
}

impl RuleFinding {
    fn group(cause: String, fix: &'static str) -> Self {
        Self { kind: "group", cause, fix }
    }

    fn shadowed(cause: String, fix: &'static str) -> Self {
        Self { kind: "shadowed", cause, fix }
    }
}

/// A rule's faults, and its expiry if that has passed.
pub fn in_rule_alone(rule: &Rule, now: Timestamp) -> Vec<RuleFinding> {
    let consequence = match rule.effect {
        RuleEffect::Void => ", so it has no effect",
        RuleEffect::Bar if rule.patterns.iter().any(|pattern| pattern.unreadable) => {
            ", so no pattern admits anyone while it stands"
        }
        _ => "",
    };

    let mut findings = Vec::new();
    for fault in rule.faults.iter() {
        let FaultAdvice { cause, fix } = fault.cause_and_fix();
        findings.push(match fault {
            RecordFault::ForeignHold | RecordFault::CaptainKey => {
                RuleFinding { kind: "ignored", cause: cause.into(), fix }
            }
            _ => RuleFinding { kind: "faulty", cause: format!("{cause}{consequence}"), fix },
        });
    }

    if let Some(end) = rule.expires
        && rule.is_expired(now)
    {
        findings.push(RuleFinding {
            kind: "expired",
            cause: format!("it expired at {end}"),
            fix: "delete it, or set a later `expiresAt`",
        });
    }
    findings
}

/// The first thing amiss with the memberships that a rule leads to.
pub fn in_groups(rule: &Rule, graph: &GroupGraph) -> Option<RuleFinding> {
    for GroupMention { reference, .. } in rule.named_groups() {
        if graph.index_of(reference).is_none() {
            let cause = format!("{reference} is past the limits, so its members are unknown");
            return Some(RuleFinding::group(cause, FEWER_GROUPS));
        }
    }

    rule.named_groups().find_map(|GroupMention { reference, .. }| {
        graph.reachable_from(graph.index_of(reference)?).find_map(in_one_group)
    })
}

fn in_one_group(group: &GroupNode) -> Option<RuleFinding> {
    let reference = &group.reference;
    let (trouble, fix) = match group.state {
        _ if group.is_cut_short => ("names a membership that is past the limits", FEWER_GROUPS),
        GroupState::Current => return None,
        GroupState::Missing => {
            let cause = format!("{reference} does not exist");
            return Some(RuleFinding::group(cause, "check its id, or remove it"));
        }
        GroupState::Unread => (
            "has not been read",
            "check its DID, and that its PDS can be reached; it is read once a rule names it",
        ),
        GroupState::Stale => ("has not been confirmed lately", "check that its PDS can be reached"),
        GroupState::Inactive => {
            ("belongs to an inactive account", "remove it, unless that account will return")
        }
        GroupState::OverLimit => {
            ("is past a limit on size or churn", "name a smaller one, or raise the limit")
        }
        GroupState::Tangled => ("is on a cycle through a bar or an exception", "break the cycle"),
    };
    Some(RuleFinding::group(format!("{reference} {trouble}, so its members are unknown"), fix))
}

/// The first thing that keeps a sound rule of the snapshot's repo from doing what it seems to.
pub fn among_other_rules(snapshot: &mut HoldSnapshot, rule: &Rule) -> Result<Option<RuleFinding>> {
    if let Some(finding) = named_by_wrong_handle(snapshot, rule) {
        return Ok(Some(finding));
    }
    if rule.named_groups().next().is_some()
        && let Some(finding) = in_groups(rule, &snapshot.group_graph())
    {
        return Ok(Some(finding));
    }

    let strongest_action = match rule.effect {
        RuleEffect::Grant(actions) => actions.iter().last(),
        RuleEffect::Bar => Some(Action::Write),
        RuleEffect::Declare { .. } | RuleEffect::Void => None,
    };
    let Some(action) = strongest_action else { return Ok(None) };
    if let Some(member) = &rule.member
        && let Some(finding) = overruled(snapshot, rule, member, action)?
    {
        return Ok(Some(finding));
    }

    let RuleEffect::Grant(actions) = rule.effect else { return Ok(None) };
    match &rule.member {
        Some(member) => redundant_grant(snapshot, rule, member, actions),
        None => Ok(bar_on_everyone(snapshot)),
    }
}

fn named_by_wrong_handle(snapshot: &HoldSnapshot, rule: &Rule) -> Option<RuleFinding> {
    let HoldCoverage::ByHandle(handle, _) = &rule.place else { return None };
    let owner = snapshot.view.identities.get(&snapshot.hold.repo);
    if owner.and_then(|owner| owner.verified_handle(snapshot.moment.time)) == Some(handle) {
        return None;
    }

    Some(RuleFinding {
        kind: "ignored",
        cause: format!("`hold` uses the handle {handle}, which is not this repo's verified handle"),
        fix: "write the repo's DID in `hold`",
    })
}

/// Finds a bar on an owner, or a grant to someone who is barred.
fn overruled(
    snapshot: &mut HoldSnapshot,
    rule: &Rule,
    member: &Did,
    action: Action,
) -> Result<Option<RuleFinding>> {
    let answer = snapshot.answer(Some(member), action)?;
    Ok(match (rule.effect, answer.reason, answer.rule) {
        // A bar for every hold may still bind a captain's owner in the other holds.
        (RuleEffect::Bar, Reason::Owner, captain)
            if captain.is_none() || rule.place != HoldCoverage::EveryHold =>
        {
            Some(RuleFinding::shadowed("an owner cannot be barred".into(), "delete it"))
        }
        (RuleEffect::Grant(_), Reason::Barred, Some(bar)) => {
            let cause = format!("its member is barred by {bar}");
            Some(RuleFinding::shadowed(cause, DELETE_GRANT_OR_BAR))
        }
        _ => None,
    })
}

/// Finds a bar that leaves no pattern anyone to admit.
fn bar_on_everyone(snapshot: &HoldSnapshot) -> Option<RuleFinding> {
    let rules = snapshot.rules()?;
    let own_rules = rules.hold(&snapshot.hold.name).map(|hold| &hold.own);
    let rule_sets = own_rules.into_iter().chain([rules.every_hold()]);

    let matches_everyone = |pattern: &Pattern| {
        pattern.except.is_empty()
            && pattern.plain.iter().any(|term| matches!(term, PatternTerm::Everyone))
    };
    let mut bars = rule_sets.flat_map(|set| set.bars.unfiled_rules());
    let bar = bars.find(|bar| {
        !bar.is_expired(snapshot.moment.time) && bar.patterns.iter().any(matches_everyone)
    })?;

    let cause = format!("{} bars everyone", record_uri(&snapshot.hold.repo, &bar.path));
    Some(RuleFinding::shadowed(cause, DELETE_GRANT_OR_BAR))
}

/// Finds another grant that gives `member` all that `grant` does.
fn redundant_grant(
    snapshot: &HoldSnapshot,
    grant: &Rule,
    member: &Did,
    actions: ActionSet,
) -> Result<Option<RuleFinding>> {
    let Some(rules) = snapshot.rules() else { return Ok(None) };
    let own_rules = rules.hold(&snapshot.hold.name).map(|hold| &hold.own);
    let rule_sets = own_rules.into_iter().chain([rules.every_hold()]);

    let grants = rule_sets.flat_map(|set| set.grants.naming(member));
    let superseding = grants.filter(|other| supersedes(other, grant, actions));
    let Some(other_path) = superseding.map(|other| &other.path).min() else { return Ok(None) };

    // The grant may be all that makes its hold known.
    if grant.place.hold_name().is_some() {
        let without_grant = RuleOverrides::from_iter([(grant.path.clone(), None)]);
        if !HoldSnapshot::supposing(&snapshot.moment, &snapshot.hold, without_grant)?.is_known()? {
            return Ok(None);
        }
    }

    let cause = format!(
        "{} grants its member as much, so deleting either alone leaves access",
        record_uri(&snapshot.hold.repo, other_path)
    );
    Ok(Some(RuleFinding::shadowed(cause, "delete this one")))
}

/// Whether `other` gives `actions` for as long as `grant` does, and in as many holds. Of two equal
/// grants the earlier supersedes the later, so that only one is reported.
fn supersedes(other: &Rule, grant: &Rule, actions: ActionSet) -> bool {
    let RuleEffect::Grant(other_actions) = other.effect else { return false };
    let lasts_as_long =
        other.expires.is_none() || grant.expires.is_some_and(|end| other.expires >= Some(end));
    let reaches_as_far =
        other.place == HoldCoverage::EveryHold || grant.place != HoldCoverage::EveryHold;
    let is_equal =
        other_actions == actions && other.expires == grant.expires && other.place == grant.place;

    other_actions.covers(actions)
        && lasts_as_long
        && reaches_as_far
        && (!is_equal || other.path < grant.path)
}
