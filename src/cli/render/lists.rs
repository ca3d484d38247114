//! The output of `rules`, `members` and `holds`.

use super::layout::{
    comma_list, group_chain, join, optional, optional_record_path, or_if_empty, paragraphs,
    record_path, table, text_if, titled,
};
use crate::{
    proto::text::printable,
    query::{HoldList, HoldStanding, MemberList, RuleInfo, RuleList},
};

/// Whom a rule is about: its member and patterns, or for a declaration whether the hold is public.
pub fn rule_subjects(rule: &RuleInfo) -> String {
    let visibility = match rule.public {
        Some(true) => "public",
        Some(false) => "private",
        None => "",
    };
    join([optional(&rule.member), comma_list(&rule.member_pattern), visibility.into()], ", ")
}

fn rule_table(rules: &[RuleInfo]) -> String {
    let rows = rules.iter().map(|rule| {
        [
            printable(&rule.kind),
            rule_subjects(rule),
            comma_list(&rule.actions),
            printable(&rule.state),
            optional(&rule.expires_at),
            record_path(&rule.uri),
            optional(&rule.reason),
        ]
    });
    table(["KIND", "WHO", "ACTIONS", "STATE", "EXPIRES", "RECORD", "REASON"], rows)
}

fn standing_sentences(standing: &HoldStanding) -> String {
    let closed =
        standing.closed.map(|reason| format!("The hold answers {reason} to all but its own DID."));
    let sentences = [
        closed.unwrap_or_default(),
        text_if(standing.public, "Anyone may read."),
        text_if(standing.degraded, "Its repo is behind."),
    ];
    join(sentences, " ")
}

pub fn rules(list: &RuleList) -> String {
    paragraphs([rule_table(&list.rules), standing_sentences(&list.standing)])
}

pub fn members(list: &MemberList) -> String {
    let rows = list.members.iter().map(|member| {
        [
            printable(&member.did),
            optional(&member.handle),
            comma_list(&member.actions),
            format!("{}{}", member.reason, text_if(member.degraded, " (degraded)")),
            optional_record_path(&member.rule),
            group_chain(&member.via),
        ]
    });
    let incomplete = text_if(!list.complete, "The accounts named are not a complete list.");

    paragraphs([
        table(["ACCOUNT", "HANDLE", "ACTIONS", "REASON", "RECORD", "VIA"], rows),
        titled(
            "And any account that these match, unless it is barred:",
            rule_table(&list.patterns),
        ),
        titled("Barred:", rule_table(&list.bars)),
        join([standing_sentences(&list.standing), incomplete], " "),
    ])
}

pub fn holds(list: &HoldList) -> String {
    let rows = list.holds.iter().map(|info| {
        let HoldStanding { closed, public, degraded } = info.standing;
        let state = [optional(&closed), text_if(public, "public"), text_if(degraded, "degraded")];
        [
            printable(&info.hold),
            comma_list(&info.actions),
            join(state, ", "),
            group_chain(&info.via),
        ]
    });
    let undecided_rows = list
        .undecided
        .iter()
        .map(|undecided| [printable(&undecided.hold), undecided.reason.to_string()]);

    paragraphs([
        or_if_empty(table(["HOLD", "ACTIONS", "STATE", "VIA"], rows), "No holds."),
        titled("Cannot be told:", table(["HOLD", "REASON"], undecided_rows)),
    ])
}
