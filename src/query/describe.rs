//! Rules and identities as callers see them.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::{
    acl::{
        Action, BARRED, BINDING, CREW, Truth,
        identity::{ClaimProof, Identity},
        is_hold_path,
        record::{Rule, RuleEffect},
        record_uri,
        section::{FOLLOW, LIST, LIST_ITEM},
    },
    proto::{
        Did, Handle, RepoPath, ServiceUrl, Timestamp,
        data::{self, Ipld, IpldMap},
        trim_pasted,
    },
    store::StoredRecord,
};

const MAX_TEXT_CHARS: usize = 3_000;

/// A record's fields as its owner wrote them, whatever they are taken to mean.
pub struct RawRecordFields(IpldMap);

impl RawRecordFields {
    /// Decodes a record. A record that cannot be decoded has no fields.
    pub fn read(bytes: &[u8]) -> Self {
        Self(data::from_cbor(bytes).unwrap_or_default())
    }

    /// The field's text, or that of each item if it is a list.
    pub fn texts(&self, field: &str) -> Vec<String> {
        let items = match self.0.get(field) {
            Some(Ipld::List(items)) => items.as_slice(),
            other => other.map(std::slice::from_ref).unwrap_or_default(),
        };
        let text = |item: &Ipld| match item {
            Ipld::String(text) if !trim_pasted(text).is_empty() => {
                Some(text.trim().chars().take(MAX_TEXT_CHARS).collect())
            }
            _ => None,
        };
        items.iter().filter_map(text).collect()
    }

    /// The field's text, or that of its first item if it is a list.
    pub fn text(&self, field: &str) -> Option<String> {
        self.texts(field).into_iter().next()
    }
}

/// The API's name for the kind of record at `path`.
pub fn record_kind(path: &RepoPath) -> &'static str {
    match path.collection() {
        CREW => "grant",
        BARRED => "bar",
        BINDING => "binding",
        LIST => "list",
        LIST_ITEM => "listItem",
        FOLLOW => "follow",
        _ if is_hold_path(path.as_str()) => "declaration",
        _ => "trustList",
    }
}

/// One version of a record, as responses show it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RuleInfo {
    pub uri: String,
    pub cid: String,
    /// The position of the log at which this version took effect.
    pub seq: u64,
    pub kind: Cow<'static, str>,
    /// `live`, `faulty`, `expired` or `void`.
    pub state: Cow<'static, str>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hold: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub member_pattern: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub actions: Vec<Action>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public: Option<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl RuleInfo {
    pub fn new(record: &StoredRecord, rule: &Rule, now: Timestamp) -> Self {
        let written = RawRecordFields::read(&record.bytes);
        let is_hold_record = is_hold_path(record.path.as_str());

        let state = match rule.effect {
            _ if record.path.collection() == BINDING => "live",
            RuleEffect::Void => "void",
            _ if rule.is_expired(now) => "expired",
            _ if rule.faults.is_empty() => "live",
            _ => "faulty",
        };
        let actions = match rule.effect {
            RuleEffect::Grant(actions) => actions.iter().collect(),
            _ => Vec::new(),
        };
        let public = match rule.effect {
            RuleEffect::Declare { public } if is_hold_record => Some(public),
            _ => None,
        };

        Self {
            uri: record_uri(&record.repo, &record.path),
            cid: record.cid.to_string(),
            seq: record.seq,
            kind: record_kind(&record.path).into(),
            state: state.into(),
            hold: written.text(if is_hold_record { "hold" } else { "list" }),
            member: rule.member.as_ref().map(Did::to_string).or_else(|| written.text("member")),
            member_pattern: written.texts(if is_hold_record { "memberPattern" } else { "pds" }),
            actions,
            public,
            expires_at: rule.expires,
            reason: written.text("reason"),
        }
    }
}

/// What an account claims, and whether each claim is verified, as responses show it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct IdentityInfo {
    /// The handle that is claimed, whatever its status.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handle: Option<Handle>,
    pub handle_status: Cow<'static, str>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pds: Option<ServiceUrl>,
    pub pds_status: Cow<'static, str>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// While re-checks fail, the time at which the verified claims stop counting.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lapses_at: Option<Timestamp>,
}

impl IdentityInfo {
    pub fn new(identity: &Identity, now: Timestamp) -> Self {
        let status = |is_claimed: bool, proof: ClaimProof| match proof.at(now) {
            Truth::Yes => "verified",
            Truth::No if is_claimed => "refuted",
            Truth::No => "none",
            Truth::Unknown => "unknown",
        };
        Self {
            handle: identity.handle.clone(),
            handle_status: status(identity.handle.is_some(), identity.handle_proof).into(),
            pds: identity.pds.clone(),
            pds_status: status(identity.pds.is_some(), identity.pds_proof).into(),
            key: identity.key.as_ref().map(ToString::to_string),
            lapses_at: identity.next_lapse(now),
        }
    }
}
