//! The output of `muster token`, `muster ucan list` and `muster audit decisions`.

use serde::Deserialize;

use super::layout::{comma_list, join, optional, or_if_empty, paragraphs, table, text_if};
use crate::{
    acl::{Action, HoldId, Reason, call::CallInfo},
    api::operator::OperatorTokenInfo,
    hold::delegation::DelegationPage,
    proto::{
        Did, Handle, Timestamp,
        text::{WordChoice, printable},
    },
};

/// The part of `createToken`'s response that is printed.
#[derive(Deserialize)]
pub struct NewTokenText {
    token: String,
}

/// The token alone, so that a script can take it.
pub fn token_text(new: &NewTokenText) -> String {
    printable(&new.token)
}

/// The response of `listTokens`.
#[derive(Deserialize)]
pub struct OperatorTokenList {
    tokens: Vec<OperatorTokenInfo>,
}

pub fn token_table(list: &OperatorTokenList) -> String {
    let rows = list.tokens.iter().map(|token| {
        [
            printable(&token.id),
            printable(&token.name),
            comma_list(&token.scopes),
            token.created_at.to_string(),
            optional(&token.expires_at),
            optional(&token.revoked_at),
        ]
    });
    or_if_empty(
        table(["ID", "NAME", "SCOPES", "CREATED", "EXPIRES", "REVOKED"], rows),
        "No tokens.",
    )
}

pub fn delegation_table(list: &DelegationPage) -> String {
    let rows = list.delegations.iter().map(|issued| {
        [
            issued.cid.to_string(),
            printable(&issued.origin),
            printable(&issued.audience),
            printable(&issued.command),
            issued.expires_at.to_string(),
        ]
    });
    or_if_empty(table(["CID", "FROM", "TO", "COMMAND", "EXPIRES"], rows), "No live delegations.")
}

/// The response of `listDecisions`.
#[derive(Deserialize)]
pub struct ReceivedDecisions {
    decisions: Vec<ReceivedDecision>,
    #[serde(default)]
    lossy: bool,
}

/// What is shown of one entry of the trail of decisions.
#[derive(Deserialize)]
struct ReceivedDecision {
    time: Timestamp,
    count: u64,
    hold: HoldId,
    subject: Option<Did>,
    handle: Option<Handle>,
    action: Action,
    allowed: bool,
    reason: Reason,
    call: Option<CallInfo>,
}

impl ReceivedDecision {
    fn row(&self) -> [String; 7] {
        let call = self.call.as_ref();
        let account = or_if_empty(optional(&self.handle), &optional(&self.subject));
        let refusal = call.and_then(|call| call.refusal);
        let why = refusal.map_or(self.reason.to_string(), |refusal| refusal.word().into());
        let verdict = if self.allowed { "allowed" } else { "denied" };
        let times = text_if(self.count > 1, format!("{} times", self.count));

        [
            self.time.to_string(),
            or_if_empty(account, "anonymous"),
            join([format!("{} {verdict}: {why}", self.action), times], ", "),
            optional(&call.map(|call| format!("{} {}", call.entry.word(), call.method))),
            optional(&call.and_then(|call| call.credential.as_ref())),
            call.map(describe_target).unwrap_or_default(),
            printable(&self.hold),
        ]
    }
}

fn describe_target(call: &CallInfo) -> String {
    let size = call.size.map(|size| format!("({size} bytes)"));
    join([&call.repository, &call.space, &call.digest, &size].map(optional), " ")
}

pub fn decision_table(list: &ReceivedDecisions) -> String {
    let headings = ["TIME", "ACCOUNT", "ANSWER", "CALL", "CREDENTIAL", "OF", "HOLD"];
    let rows = table(headings, list.decisions.iter().map(ReceivedDecision::row));
    let warning = "Some decisions in this span are missing; an export shows where and why.";
    paragraphs([or_if_empty(rows, "No decisions match."), text_if(list.lossy, warning)])
}
