//! Turns the API's responses into text for people. Start with [`response`], and then `answers.rs`.
//!
//! All text from a response passes through `printable`, so that none can act on a terminal.

mod administration;
mod answers;
mod changes;
mod keys;
mod layout;
mod lists;
mod problems;
mod records;
mod status;
mod tokens;

use serde::de::DeserializeOwned;
use serde_json::Value;

pub use self::{
    answers::{answer, answered_checks, explanation},
    changes::{diff, history, simulated_access, watch_event},
    lists::{holds, members, rules},
    problems::problems,
    status::status,
};
use crate::{
    proto::{Did, Handle, text::printable_json},
    query::Answer,
};

/// Reads `body` as the type that `render` takes, and renders it. A body that does not fit the type,
/// such as one with a reason that only a newer server knows, is shown as JSON.
pub fn response<T: DeserializeOwned>(body: &Value, render: impl FnOnce(&T) -> String) -> String {
    match T::deserialize(body) {
        Ok(response) => render(&response),
        Err(_) => printable_json(body.to_string()),
    }
}

/// Renders the response of `simulate`.
pub fn simulation(body: &Value) -> String {
    response(body, simulated_access)
}

/// Renders the response of `createKey`, `listKeys` or `revokeKey`.
pub fn keys(body: &Value) -> String {
    response(body, keys::secret_or_table)
}

/// Renders the response of `createToken`.
pub fn new_operator_token(body: &Value) -> String {
    response(body, administration::token_text)
}

/// Renders the response of `listTokens`.
pub fn operator_tokens(body: &Value) -> String {
    response(body, administration::token_table)
}

/// Renders the response of `listDelegations`.
pub fn delegations(body: &Value) -> String {
    response(body, administration::delegation_table)
}

/// Renders the response of `listDecisions`.
pub fn decisions(body: &Value) -> String {
    response(body, administration::decision_table)
}

/// Renders the report of `muster ucan inspect`.
pub fn tokens(body: &Value) -> String {
    response(body, tokens::token_list)
}

/// Renders a list of grants or bars, as their repo has them.
pub fn records(list: &Value) -> String {
    response(list, records::record_table)
}

/// Renders one grant or bar, after a verb that says what was done to the record.
pub fn edit(verb: &str, record: &Value) -> String {
    response(record, |record| records::edited_record(verb, record))
}

/// Sums up an account's access, from its answers for `read`, `write` and `admin`.
pub fn standing_of(name: &str, answers: &Value) -> String {
    response(answers, |answers: &[Answer; 3]| answers::access_summary(name, answers))
}

/// An account's DID, after its handle if that is known.
pub fn named(did: &Did, handle: Option<&Handle>) -> String {
    match handle {
        Some(handle) => format!("{handle} ({did})"),
        None => did.to_string(),
    }
}
