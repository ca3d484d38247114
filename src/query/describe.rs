//! Rules and identities as callers see them.

use serde::Serialize;

use crate::{
    acl::{
        Action, BARRED, BINDING, CREW, Truth,
        identity::{Identity, Proof},
        is_hold_path,
        record::{Effect, Rule},
        record_uri,
        section::{FOLLOW, LIST, LIST_ITEM},
    },
    proto::{
        Did, Handle, RepoPath, ServiceUrl, Timestamp,
        data::{self, Ipld, Object},
        tidy,
    },
    store::StoredRecord,
};

const MAX_TEXT_CHARS: usize = 3_000;

/// A record's fields as its owner wrote them, whatever they are taken to mean.
pub struct Written(Object);

impl Written {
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
            Ipld::String(text) if !tidy(text).is_empty() => {
                Some(text.trim().chars().take(MAX_TEXT_CHARS).collect())
            }
            _ => None,
        };
        items.iter().filter_map(text).collect()
    }

    pub fn text(&self, field: &str) -> Option<String> {
        self.texts(field).into_iter().next()
    }
}

pub fn kind_of(path: &RepoPath) -> &'static str {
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

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RuleInfo {
    pub uri: String,
    cid: String,
    /// Where this version took effect.
    seq: u64,
    kind: &'static str,
    state: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    hold: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    member: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    member_pattern: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    actions: Vec<Action>,
    #[serde(skip_serializing_if = "Option::is_none")]
    public: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
}

impl RuleInfo {
    pub fn new(record: &StoredRecord, rule: &Rule, now: Timestamp) -> Self {
        let (written, is_ours) = (Written::read(&record.bytes), is_hold_path(record.path.as_str()));
        Self {
            uri: record_uri(&record.repo, &record.path),
            cid: record.cid.to_string(),
            seq: record.seq,
            kind: kind_of(&record.path),
            state: match rule.effect {
                _ if record.path.collection() == BINDING => "live",
                Effect::Void => "void",
                _ if rule.expired(now) => "expired",
                _ if rule.faults.is_empty() => "live",
                _ => "faulty",
            },
            hold: written.text(if is_ours { "hold" } else { "list" }),
            member: rule.member.as_ref().map(Did::to_string).or_else(|| written.text("member")),
            member_pattern: written.texts(if is_ours { "memberPattern" } else { "pds" }),
            actions: if let Effect::Grant(actions) = rule.effect {
                actions.iter().collect()
            } else {
                Vec::new()
            },
            public: if let Effect::Declare { public } = rule.effect {
                Some(public).filter(|_| is_ours)
            } else {
                None
            },
            expires_at: rule.expires,
            reason: written.text("reason"),
        }
    }
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct IdentityInfo {
    /// As claimed, whatever its status.
    #[serde(skip_serializing_if = "Option::is_none")]
    handle: Option<Handle>,
    handle_status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pds: Option<ServiceUrl>,
    pds_status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    /// While re-checks fail: when what was verified stops counting.
    #[serde(skip_serializing_if = "Option::is_none")]
    lapses_at: Option<Timestamp>,
}

impl IdentityInfo {
    pub fn new(identity: &Identity, now: Timestamp) -> Self {
        let status = |claimed: bool, proof: Proof| match proof.at(now) {
            Truth::Yes => "verified",
            Truth::No if claimed => "refuted",
            Truth::No => "none",
            Truth::Unknown => "unknown",
        };
        Self {
            handle: identity.handle.clone(),
            handle_status: status(identity.handle.is_some(), identity.handle_proof),
            pds: identity.pds.clone(),
            pds_status: status(identity.pds.is_some(), identity.pds_proof),
            key: identity.key.as_ref().map(ToString::to_string),
            lapses_at: identity.next_lapse(now),
        }
    }
}
