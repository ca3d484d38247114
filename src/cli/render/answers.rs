//! The output of `check`, `check-many` and `explain`.

use serde::Deserialize;

use super::{
    layout::{
        api_name, comma_list, group_chain, join, labelled_lines, optional, optional_record_path,
        or_if_empty, paragraphs, record_path, table, text_if, titled,
    },
    lists::rule_subjects,
    problems::repo_problems,
};
use crate::{
    proto::text::printable,
    query::{Answer, ExplainedAccount, ExplainedGroup, ExplainedRepo, Explanation},
};

/// The response of `checkMany`, to which the command has added the checks that it asked.
#[derive(Deserialize)]
pub struct AnsweredChecks {
    checks: Vec<AskedCheck>,
    results: Vec<Answer>,
}

/// One check in a request to `checkMany`.
#[derive(Deserialize)]
struct AskedCheck {
    hold: String,
    subject: Option<String>,
    action: String,
}

/// An answer in a few words, such as `denied: barred`.
pub fn verdict(answer: &Answer) -> String {
    let verdict = if answer.allowed { "allowed" } else { "denied" };
    format!("{verdict}: {}{}", answer.reason, text_if(answer.degraded, " (degraded)"))
}

pub fn answer(answer: &Answer) -> String {
    let details = labelled_lines([
        ("rule", optional(&answer.rule)),
        ("via", group_chain(&answer.via)),
        ("handle", optional(&answer.handle)),
        ("seq", answer.seq.to_string()),
        ("until", optional(&answer.valid_until)),
    ]);
    join([verdict(answer), details], "\n")
}

pub fn answered_checks(answered: &AnsweredChecks) -> String {
    let rows = answered.checks.iter().zip(&answered.results).map(|(check, answer)| {
        [
            printable(&check.hold),
            optional(&check.subject),
            optional(&answer.handle),
            printable(&check.action),
            verdict(answer),
        ]
    });
    table(["HOLD", "SUBJECT", "HANDLE", "ACTION", "ANSWER"], rows)
}

/// One line about an account: the answer for its strongest allowed action, or else for `write`.
pub fn access_summary(name: &str, answers: &[Answer; 3]) -> String {
    let [_, write_answer, _] = answers;
    let mut shown = write_answer;
    let mut allowed_actions = Vec::new();
    for (action, answer) in ["read", "write", "admin"].into_iter().zip(answers) {
        if answer.allowed {
            allowed_actions.push(action);
            shown = answer;
        }
    }

    let actions =
        text_if(!allowed_actions.is_empty(), format!(" ({})", allowed_actions.join(", ")));
    let summary = format!("{name} is {}{actions}", verdict(shown));
    join([summary, optional_record_path(&shown.rule)], ", by ")
}

pub fn explanation(explanation: &Explanation) -> String {
    let Explanation { identity, repo, rules, groups, would_change, .. } = explanation;
    let account_facts = identity.as_ref().map(account_facts).unwrap_or_default();
    let repo_facts = labelled_lines([("repo", repo_state(repo))]);

    let rule_rows = rules.iter().map(|considered| {
        [
            api_name(&considered.outcome),
            record_path(&considered.rule.uri),
            rule_subjects(&considered.rule),
            printable(&considered.detail),
        ]
    });
    let rule_table = table(["OUTCOME", "RECORD", "WHO", "DETAIL"], rule_rows);

    let group_problems = groups.iter().filter_map(|group| group.problem.as_ref());
    let remedies = would_change.iter().map(|line| format!("- {}", printable(line)));
    paragraphs([
        join([answer(&explanation.answer), account_facts, repo_facts], "\n"),
        or_if_empty(rule_table, "No record comes near."),
        text_if(explanation.truncated, "More records match than are shown."),
        group_tree(groups),
        repo_problems(group_problems.chain(&repo.problem)),
        titled("What would change it:", join(remedies, "\n")),
    ])
}

fn account_facts(account: &ExplainedAccount) -> String {
    let claim =
        |value: String, status: &str| join([value, format!("({})", printable(status))], " ");
    let identity = &account.identity;
    labelled_lines([
        ("claims", claim(optional(&identity.handle), &identity.handle_status)),
        ("pds", claim(optional(&identity.pds), &identity.pds_status)),
        ("checked", optional(&account.checked_at)),
        ("status", comma_list(&account.inactive)),
    ])
}

fn repo_state(repo: &ExplainedRepo) -> String {
    let confirmation = if repo.read {
        format!("confirmed at {}", optional(&repo.confirmed_at))
    } else {
        "not read".into()
    };
    let over_limit = repo.over.map(|limit| format!("past its limit on {}", api_name(&limit)));
    join([confirmation, text_if(repo.behind, "behind"), over_limit.unwrap_or_default()], ", ")
}

/// A table in which each group is indented under the group that names it.
fn group_tree(groups: &[ExplainedGroup]) -> String {
    let mut groups = Vec::from_iter(groups);
    groups.sort_by_cached_key(|group| Vec::from_iter(group.path.iter().map(printable)));

    let rows = groups.into_iter().map(|group| {
        let indent = "  ".repeat(group.path.len().saturating_sub(1));
        [
            indent + &optional(&group.path.last()),
            api_name(&group.state),
            printable(&group.member),
            optional_record_path(&group.rule),
        ]
    });
    table(["GROUP", "STATE", "MEMBER", "RECORD"], rows)
}
