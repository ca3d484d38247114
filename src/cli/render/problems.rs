//! The output of `problems`, parts of which other commands show too.

use super::layout::{or_if_empty, paragraphs, text_if};
use crate::{
    acl::failure::RepoProblem,
    proto::text::printable,
    query::{ProblemList, RuleProblem},
};

pub fn problems(list: &ProblemList) -> String {
    let all = paragraphs([repo_problems(&list.repos), rule_problems(&list.problems)]);
    or_if_empty(all, "No problems.")
}

/// A paragraph for each record that does not do what it seems to.
pub fn rule_problems(problems: &[RuleProblem]) -> String {
    paragraphs(problems.iter().map(|problem| {
        let heading = format!("{}: {}", printable(&problem.kind), printable(&problem.rule.uri));
        with_advice(&heading, &problem.cause, &problem.fix)
    }))
}

/// A paragraph for each repo that cannot be read or confirmed.
pub fn repo_problems<'a>(problems: impl IntoIterator<Item = &'a RepoProblem>) -> String {
    paragraphs(problems.into_iter().map(|problem| {
        let scope = text_if(!problem.scope.is_holds(), format!(" ({})", printable(&problem.scope)));
        let heading = format!("unreadable: {}{scope}", printable(&problem.repo));
        with_advice(&heading, &problem.cause, &problem.fix)
    }))
}

fn with_advice(heading: &str, cause: &str, fix: &str) -> String {
    format!("{heading}\n  cause: {}\n  fix:   {}", printable(cause), printable(fix))
}
