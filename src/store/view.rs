//! The view on disk: every version of every fact, by position.
//!
//! Folding an entry only writes. It reads nothing but the entry and its blocks.

use std::sync::Arc;

use fjall::Keyspace;
use serde::{Deserialize, Serialize};

use super::{
    LogEntry, Result, StoreError,
    disk::{DiskBatch, KeyspaceId},
    encoding::{decode, encode, make_key, with_number},
    view_keys::{
        BY_ACCOUNT, BY_EXPIRY, BY_HANDLE, BY_HOLD, BY_MEMBER, BY_SUBJECT, CURRENT, EVERY, FAULTY,
        GENERAL, HISTORY, OPEN, REFERRING, closing_key, record_key, time_part,
    },
};
use crate::{
    acl::{
        View,
        fact::{Fact, RecordBatch, Service},
        record::{HoldCoverage, Rule, RuleEffect},
    },
    proto::{Cid, Did, RepoPath, block::BlockMap},
};

/// One stored version of a record. A deletion has no CID and no bytes.
#[derive(Serialize, Deserialize)]
pub struct RecordVersion<'a> {
    /// The spanning change that this version is part of.
    pub change: Option<u64>,
    pub cid: Option<Cid>,
    #[serde(with = "serde_bytes")]
    pub bytes: &'a [u8],
}

fn add_to_index(batch: &mut DiskBatch, key: Vec<u8>) {
    batch.set(KeyspaceId::View, key, Some(Vec::new()));
}

/// The rule now at each changed path.
pub type RuleChanges = Vec<(RepoPath, Option<Arc<Rule>>)>;

/// Adds an entry's effect on the view to `batch`.
pub fn fold(batch: &mut DiskBatch, entry: &LogEntry, blocks: &BlockMap) -> Result<RuleChanges> {
    if let Some(did) = entry.fact.account() {
        add_to_index(batch, with_number(make_key(BY_ACCOUNT, &[did.as_str()]), entry.seq));
    }
    if let Fact::Identity { did, identity } = &entry.fact
        && let Some(handle) = identity.verified_handle(entry.time)
    {
        add_to_index(batch, make_key(BY_HANDLE, &[handle.as_str(), did.as_str()]));
    }

    let text;
    // A later fact replaces an earlier one in the same slot.
    let slot: &[&str] = match &entry.fact {
        Fact::Records(records) => return fold_records(batch, entry, records, blocks),
        Fact::Epoch { .. } | Fact::Binding { .. } | Fact::Admin { .. } => return Ok(Vec::new()),
        Fact::Settings(_) => &["settings"],
        Fact::Source { url, span } => {
            text = time_part(span.since);
            &["source", url.as_str(), &text]
        }
        Fact::Revocation { delegation, by } => {
            text = delegation.to_string();
            &["revocation", &text, by.as_str()]
        }
        Fact::Identity { did, .. } => &["identity", did.as_str()],
        Fact::Account { did, by: Service::Relay(url), .. } => {
            &["account", did.as_str(), "relay", url.as_str()]
        }
        Fact::Account { did, by: Service::Pds(url), .. } => {
            &["account", did.as_str(), "pds", url.as_str()]
        }
        Fact::Account { did, by: Service::Directory(url), .. } => {
            &["account", did.as_str(), "directory", url.as_str()]
        }
        Fact::Sync { repo, scope, .. } => &["sync", repo.as_str(), scope.as_str()],
    };

    let value = encode(&entry.fact)?;
    batch.set(
        KeyspaceId::View,
        with_number(make_key(HISTORY, slot), !entry.seq),
        Some(value.clone()),
    );
    batch.set(KeyspaceId::View, make_key(CURRENT, slot), Some(value));
    Ok(Vec::new())
}

/// Adds a new version of each changed record to `batch`, and indexes the version.
fn fold_records(
    batch: &mut DiskBatch,
    entry: &LogEntry,
    records: &RecordBatch,
    blocks: &BlockMap,
) -> Result<RuleChanges> {
    let RecordBatch { repo, scope, changes, part, .. } = records;
    let seq = entry.seq;

    let mut rules = Vec::with_capacity(changes.len());
    for change in changes {
        let block =
            |cid| blocks.get(cid).ok_or(StoreError::Damaged("log entry, whose record is missing"));
        let bytes = change.cid.as_ref().map(block).transpose()?;
        let version = RecordVersion {
            change: part.map(|part| part.change),
            cid: change.cid,
            bytes: bytes.map_or(&[], Vec::as_slice),
        };
        // The position is inverted, so that the newest version comes first.
        let key = with_number(record_key(repo, &change.path), !seq);
        batch.set(KeyspaceId::View, key, Some(encode(&version)?));

        let rule = bytes.map(|bytes| Arc::new(Rule::read(repo, change.path.clone(), bytes)));
        match &rule {
            Some(rule) if scope.is_holds() => index_hold_rule(batch, entry, repo, rule),
            Some(rule) => index_membership(batch, repo, rule),
            None => {}
        }
        rules.push((change.path.clone(), rule));
    }

    if let Some(part) = part.filter(|part| part.closing) {
        batch.set(KeyspaceId::View, closing_key(repo, scope, part.change), Some(encode(&seq)?));
    }
    Ok(rules)
}

/// Indexes a record outside the hold collections, such as a list item or a follow.
fn index_membership(batch: &mut DiskBatch, repo: &Did, rule: &Rule) {
    if let Some(member) = &rule.member {
        let parts = [member.as_str(), repo.as_str(), rule.path.as_str()];
        add_to_index(batch, make_key(BY_SUBJECT, &parts));
    }
}

/// Adds a hold record to each index that should lead to the record.
fn index_hold_rule(batch: &mut DiskBatch, entry: &LogEntry, repo: &Did, rule: &Rule) {
    let repo = repo.as_str();
    let path = rule.path.as_str();
    if let Some(member) = &rule.member {
        add_to_index(batch, make_key(BY_MEMBER, &[member.as_str(), repo, path]));
    }
    if !rule.faults.is_empty() {
        let about =
            if let HoldCoverage::Foreign(hold) = &rule.place { hold.repo.as_str() } else { repo };
        add_to_index(batch, make_key(FAULTY, &[about, repo, path]));
    }

    let (hold, handle) = match &rule.place {
        HoldCoverage::EveryHold => (EVERY, ""),
        HoldCoverage::Hold(name) => (name.key(), ""),
        HoldCoverage::ByHandle(handle, name) => (name.key(), handle.as_str()),
        HoldCoverage::Foreign(_) | HoldCoverage::Nowhere => return,
    };
    if hold != EVERY {
        let newest_first = format!("{:016x}", !entry.seq);
        add_to_index(batch, make_key(BY_HOLD, &[repo, hold, handle, &newest_first, path]));
    }
    if rule.named_groups().next().is_some() {
        add_to_index(batch, make_key(REFERRING, &[repo, path]));
    }
    if rule.is_general() {
        add_to_index(batch, make_key(GENERAL, &[repo, hold, path]));
        if matches!(rule.effect, RuleEffect::Grant(_) | RuleEffect::Declare { public: true }) {
            add_to_index(batch, make_key(OPEN, &[repo]));
        }
    }

    if let Some(end) = rule.expires
        && end > entry.time
        && rule.effect != RuleEffect::Void
    {
        for scope in [EVERY, repo] {
            add_to_index(batch, make_key(BY_EXPIRY, &[scope, &time_part(end), repo, path]));
        }
    }
}

/// Reads the present view, less what is loaded on demand: rules and identities.
pub fn current(keyspace: &Keyspace, seq: u64) -> Result<View> {
    let mut view = View { seq, ..View::default() };
    for kind in ["settings", "source", "account", "sync"] {
        for item in keyspace.prefix(make_key(CURRENT, &[kind])) {
            view.apply(&decode(&item.value()?, "fact")?);
        }
    }
    Ok(view)
}
