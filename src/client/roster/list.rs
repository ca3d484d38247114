//! A file of accounts with no header.

use super::{CrewRoster, DELIMITERS, RosterFault, RosterRow, parse_account, unquoted};
use crate::client::plan::{RequestedExpiry, RuleTerms};

pub fn read(lines: &[&str]) -> CrewRoster {
    let mut roster = CrewRoster::default();
    for (line, text) in (1..).zip(lines) {
        match read_line(line, text) {
            Ok(rows) => roster.rows.extend(rows),
            Err(problem) => roster.faults.push(RosterFault { line, problem }),
        }
    }
    roster
}

/// Reads several accounts, or one account with perhaps a role and an expiry.
fn read_line(line: usize, text: &str) -> Result<Vec<RosterRow>, String> {
    let mut accounts = Vec::new();
    let mut terms = RuleTerms::default();

    for word in words(text) {
        match parse_account(unquoted(word)) {
            Ok(account) if terms == RuleTerms::default() => accounts.push(account),
            Err(error) if accounts.is_empty() => {
                return Err(format!(
                    "{error}; a header, if any, goes first and has a column `handle` or `did`"
                ));
            }
            _ => {
                if accounts.len() != 1 || !set_term(&mut terms, word) {
                    return Err(format!(
                        "{word:?} does not fit ACCOUNT [ROLE] [EXPIRY]; for other columns, add a header such as handle,role,name"
                    ));
                }
            }
        }
    }

    let row = |account| RosterRow { line, account, aliases: Vec::new(), terms: terms.clone() };
    Ok(accounts.into_iter().map(row).collect())
}

/// The words of a line, up to any comment. An expiry such as `7 days` counts as one word.
fn words(text: &str) -> Vec<&str> {
    let before_comment = text.split('#').next().unwrap_or_default();

    let mut words = Vec::new();
    for cell in before_comment.split(DELIMITERS).map(unquoted) {
        if cell.parse::<RequestedExpiry>().is_ok() {
            words.push(cell);
        } else {
            words.extend(cell.split_whitespace());
        }
    }
    words
}

/// Takes `word` as a role or an expiry that `terms` still lacks. Returns whether the word fitted.
fn set_term(terms: &mut RuleTerms, word: &str) -> bool {
    if terms.role.is_none()
        && let Ok(role) = word.parse()
    {
        terms.role = Some(role);
        return true;
    }
    if terms.expires.is_none()
        && let Ok(expiry) = word.parse()
    {
        terms.expires = Some(expiry);
        return true;
    }
    false
}
