//! The output of `simulate`, `diff`, `history` and `watch`.

use serde::Deserialize;
use serde_json::Value;

use super::{
    answers::verdict,
    layout::{
        api_name, comma_list, group_chain, join, optional, or_if_empty, paragraphs, prefixed,
        record_path, table, text_if,
    },
    lists::rule_subjects,
    problems::rule_problems,
    response,
};
use crate::{
    proto::text::printable,
    query::{
        AccessChange, AccessChanges, ChangeDetail, ChangeEvent, HoldDiff, HoldHistory, MomentInfo,
        RuleChange, RuleInfo, Simulation,
    },
};

pub fn simulated_access(simulation: &Simulation) -> String {
    paragraphs([access_changes(&simulation.access), rule_problems(&simulation.problems)])
}

pub fn diff(diff: &HoldDiff) -> String {
    let moment = |moment: &MomentInfo| format!("seq {} ({})", moment.seq, moment.time);
    paragraphs([
        format!("From {} to {}", moment(&diff.from), moment(&diff.to)),
        or_if_empty(join(diff.rules.iter().map(rule_change), "\n"), "No record changed."),
        text_if(diff.truncated, "More records changed than are shown."),
        access_changes(&diff.access),
    ])
}

pub fn history(history: &HoldHistory) -> String {
    or_if_empty(join(history.changes.iter().map(change_event), "\n"), "No changes.")
}

/// Renders an event of `watch`. Ticks, errors and kinds that only a newer server knows give
/// nothing.
pub fn watch_event(event: &Value) -> String {
    // The kind is read alone first, since such events lack fields that every change has.
    if let Ok(ChangeDetail::Unknown) = ChangeDetail::deserialize(event) {
        return String::new();
    }
    response(event, change_event)
}

fn access_changes(access: &AccessChanges) -> String {
    let row = |verb: &str, change: &AccessChange| {
        [
            or_if_empty(optional(&change.did), "anonymous callers"),
            optional(&change.handle),
            format!("{verb} {}", comma_list(&change.actions)),
            format!("{} -> {}", change.before, change.after),
            group_chain(&change.via),
        ]
    };
    let gains = access.gains.iter().map(|change| row("gains", change));
    let losses = access.losses.iter().map(|change| row("loses", change));
    let changes = table(["ACCOUNT", "HANDLE", "CHANGE", "REASON", "VIA"], gains.chain(losses));

    let caveat = text_if(!access.complete, " Others may be affected too.");
    paragraphs([
        or_if_empty(changes, "None of them gains or loses access."),
        format!("Accounts compared: {}.{caveat}", access.considered),
    ])
}

fn rule_change(change: &RuleChange) -> String {
    let RuleChange { op, rule, previous, through } = change;
    let has_moved = previous.as_ref().is_some_and(|previous| previous.hold != rule.hold);
    let was = previous.as_ref().map(|old| format!("[was {}]", rule_summary(old, has_moved)));
    let groups = join(through.iter().map(printable), " > ");

    let parts = [
        printable(op),
        printable(&rule.kind),
        record_path(&rule.uri),
        rule_summary(rule, has_moved),
        was.unwrap_or_default(),
        text_if(!groups.is_empty(), format!("in {groups}")),
    ];
    join(parts, " ")
}

fn rule_summary(rule: &RuleInfo, shows_hold: bool) -> String {
    let parts = [
        rule_subjects(rule),
        text_if(!rule.actions.is_empty(), format!("({})", comma_list(&rule.actions))),
        text_if(shows_hold, format!("in {}", or_if_empty(optional(&rule.hold), "every hold"))),
        prefixed("until ", &rule.expires_at),
        text_if(rule.state == "void", "(void)"),
    ];
    join(parts, " ")
}

/// A line for each thing that changed, with the position and the time to the second.
fn change_event(event: &ChangeEvent) -> String {
    let time = event.time.to_string();
    let answer = prefixed("  => ", &event.answer.as_ref().map(verdict));
    let lines = descriptions(&event.detail).into_iter();
    join(lines.map(|line| format!("{:>6}  {time:.19}Z  {line}{answer}", event.seq)), "\n")
}

fn descriptions(detail: &ChangeDetail) -> Vec<String> {
    let description = match detail {
        ChangeDetail::Rules { actor, delegations, rules, truncated, .. } => {
            let mut authors = prefixed(" by ", actor);
            for link in delegations {
                authors += &format!(" > {}", printable(&link.to));
            }
            return rule_lines(rules, &authors, *truncated);
        }
        ChangeDetail::Expiry { rules, truncated } => return rule_lines(rules, "", *truncated),
        ChangeDetail::Unknown => return Vec::new(),
        ChangeDetail::Identity { did, identity } => {
            let handle = or_if_empty(optional(&identity.handle), "without a handle");
            format!("{} is {handle} ({})", printable(did), printable(&identity.handle_status))
        }
        ChangeDetail::Account { did, by, status, .. } => {
            let status = or_if_empty(optional(status), "active");
            format!("{} is {status}, says {}", printable(did), printable(by))
        }
        ChangeDetail::Repo { did, scope, read, behind, over } => {
            let scope = text_if(!scope.is_holds(), format!(" ({})", printable(scope)));
            let state = match over {
                Some(limit) => format!("past its limit on {}", api_name(limit)),
                None if !read => "not followed".into(),
                None if *behind => "behind".into(),
                None => "read whole".into(),
            };
            format!("repo {}{scope} is {state}", printable(did))
        }
        ChangeDetail::Gap { by: Some(source), .. } => {
            format!("{} may have missed changes", printable(source))
        }
        ChangeDetail::Gap { by: None, .. } => {
            "this node is cut off from its cluster, and may be missing changes".into()
        }
        ChangeDetail::Settings => "muster's settings changed".into(),
    };
    vec![description]
}

fn rule_lines(changes: &[RuleChange], authors: &str, truncated: bool) -> Vec<String> {
    let mut lines: Vec<_> = changes.iter().map(|change| rule_change(change) + authors).collect();
    if truncated {
        lines.push("and more".into());
    }
    lines
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn ticks_and_unknown_kinds_of_event_print_nothing() {
        assert_eq!(watch_event(&json!({ "kind": "tick", "cursor": "7" })), "");
        assert_eq!(watch_event(&json!({ "kind": "novel", "seq": 7 })), "");
    }

    #[test]
    fn a_history_passes_over_unknown_kinds_and_fields() {
        let event = |kind: &str| json!({ "kind": kind, "cursor": "7", "seq": 7, "time": "2030-01-31T12:00:00Z", "new": 1 });
        let body = json!({ "changes": [event("novel"), event("settings")], "new": 1 });

        let expected = "     7  2030-01-31T12:00:00Z  muster's settings changed";
        assert_eq!(response(&body, history), expected);
    }
}
