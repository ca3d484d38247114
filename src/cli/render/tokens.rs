//! The output of `muster ucan inspect`.

use serde::Deserialize;
use serde_json::Value;

use super::layout::{json_text, labelled_lines, optional, or_if_empty, paragraphs, text_if};
use crate::proto::text::printable;

/// The tokens in a UCAN container.
#[derive(Deserialize)]
pub struct InspectedTokens {
    tokens: Vec<InspectedToken>,
}

/// What is shown of one delegation or invocation.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct InspectedToken {
    kind: String,
    cid: String,
    issuer: String,
    signature: String,
    audience: Option<String>,
    #[serde(default)]
    origin: Value,
    subject: Option<String>,
    command: String,
    #[serde(default)]
    policy: Value,
    #[serde(default)]
    args: Value,
    not_before: Option<String>,
    expires_at: Option<String>,
    expired: bool,
}

pub fn token_list(inspected: &InspectedTokens) -> String {
    paragraphs(inspected.tokens.iter().map(token_details))
}

fn token_details(token: &InspectedToken) -> String {
    let issuer = format!("{} (signature {})", token.issuer, token.signature);
    let expiry = or_if_empty(optional(&token.expires_at), "never");
    let details = labelled_lines([
        ("from", printable(issuer)),
        ("to", optional(&token.audience)),
        ("origin", json_text(&token.origin)),
        ("subject", or_if_empty(optional(&token.subject), "any: a powerline")),
        ("command", printable(&token.command)),
        ("policy", json_unless_empty(&token.policy)),
        ("args", json_unless_empty(&token.args)),
        ("starts", optional(&token.not_before)),
        ("expires", expiry + &text_if(token.expired, " (expired)")),
    ]);
    format!("{} {}\n{details}", printable(&token.kind), printable(&token.cid))
}

fn json_unless_empty(value: &Value) -> String {
    let is_empty = value.is_null() || value.as_array().is_some_and(Vec::is_empty);
    text_if(!is_empty, printable(value))
}
