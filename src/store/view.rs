//! The view on disk: every version of every fact, by position.
//!
//! Folding an entry only writes. It reads nothing but the entry and its blocks.

use std::sync::Arc;

use fjall::Keyspace;
use serde::{Deserialize, Serialize};

use super::{
    Result, StoreError,
    disk::{Batch, Space, decode, encode, key, numbered},
    log::Entry,
};
use crate::{
    acl::{
        View,
        fact::{Fact, Records, Scope, Service},
        is_hold_path,
        record::{Effect, Place, Rule},
    },
    proto::{Cid, Did, RepoPath, Timestamp, block::Blocks},
};

pub const CURRENT: u8 = b'c';
pub const HISTORY: u8 = b'h';
pub const RECORD: u8 = b'r';
const CLOSED: u8 = b'x';
/// As [`RECORD`], outside the hold collections.
pub const MEMBERSHIP: u8 = b'g';

// Indexes only ever grow. They say where to look, and the versions say what was true.
pub const BY_ACCOUNT: u8 = b'e';
pub const BY_HANDLE: u8 = b'a';
pub const BY_MEMBER: u8 = b'm';
pub const BY_HOLD: u8 = b'n';
pub const BY_EXPIRY: u8 = b't';
pub const GENERAL: u8 = b'p';
pub const OPEN: u8 = b'q';
pub const FAULTY: u8 = b'f';
pub const BY_SUBJECT: u8 = b'l';
pub const REFERRING: u8 = b'u';

/// Stands for "every hold" or "every repo" in a key.
pub const EVERY: &str = "*";

#[derive(Serialize, Deserialize)]
pub struct Version<'a> {
    /// The spanning change that this is part of.
    pub change: Option<u64>,
    pub cid: Option<Cid>,
    #[serde(with = "serde_bytes")]
    pub bytes: &'a [u8],
}

/// A time as a part of a key, which sorts as it does.
pub fn time_part(time: Timestamp) -> String {
    format!("{:019}", time.micros().max(0))
}

pub fn record_key(repo: &Did, path: &RepoPath) -> Vec<u8> {
    key(
        if is_hold_path(path.as_str()) { RECORD } else { MEMBERSHIP },
        &[repo.as_str(), path.as_str()],
    )
}

pub fn closing_key(repo: &Did, scope: &Scope, change: u64) -> Vec<u8> {
    numbered(key(CLOSED, &[repo.as_str(), scope.as_str()]), change)
}

fn mark(batch: &mut Batch, key: Vec<u8>) {
    batch.set(Space::View, key, Some(Vec::new()));
}

/// The rule now at each changed path.
pub type RuleChanges = Vec<(RepoPath, Option<Arc<Rule>>)>;

/// Adds an entry's effect on the view to `batch`.
pub fn fold(batch: &mut Batch, entry: &Entry, blocks: &Blocks) -> Result<RuleChanges> {
    if let Some(did) = entry.fact.account() {
        mark(batch, numbered(key(BY_ACCOUNT, &[did.as_str()]), entry.seq));
    }
    if let Fact::Identity { did, identity } = &entry.fact
        && let Some(handle) = identity.verified_handle(entry.time)
    {
        mark(batch, key(BY_HANDLE, &[handle.as_str(), did.as_str()]));
    }
    let text;
    // A later fact replaces an earlier one in the same slot.
    let slot: &[&str] = match &entry.fact {
        Fact::Records(records) => return fold_records(batch, entry, records, blocks),
        Fact::Epoch { .. } => return Ok(Vec::new()),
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
    batch.set(Space::View, numbered(key(HISTORY, slot), !entry.seq), Some(value.clone()));
    batch.set(Space::View, key(CURRENT, slot), Some(value));
    Ok(Vec::new())
}

fn fold_records(
    batch: &mut Batch,
    entry: &Entry,
    records: &Records,
    blocks: &Blocks,
) -> Result<RuleChanges> {
    let (Records { repo, scope, changes, part, .. }, seq) = (records, entry.seq);
    let mut rules = Vec::with_capacity(changes.len());
    for change in changes {
        let block =
            |cid| blocks.get(cid).ok_or(StoreError::Damaged("log entry, whose record is missing"));
        let bytes = change.cid.as_ref().map(block).transpose()?;
        let version = Version {
            change: part.map(|part| part.change),
            cid: change.cid,
            bytes: bytes.map_or(&[], |b| b),
        };
        // Inverted, so that the newest version comes first.
        let key = numbered(record_key(repo, &change.path), !seq);
        batch.set(Space::View, key, Some(encode(&version)?));
        let rule = bytes.map(|bytes| Arc::new(Rule::read(repo, change.path.clone(), bytes)));
        match &rule {
            Some(rule) if scope.is_holds() => index(batch, entry, repo, rule),
            Some(rule) => rule.member.iter().for_each(|member| {
                mark(
                    batch,
                    self::key(BY_SUBJECT, &[member.as_str(), repo.as_str(), rule.path.as_str()]),
                )
            }),
            None => {}
        }
        rules.push((change.path.clone(), rule));
    }
    if let Some(part) = part.filter(|part| part.closing) {
        batch.set(Space::View, closing_key(repo, scope, part.change), Some(encode(&seq)?));
    }
    Ok(rules)
}

fn index(batch: &mut Batch, entry: &Entry, repo: &Did, rule: &Rule) {
    let (repo, path) = (repo.as_str(), rule.path.as_str());
    if let Some(member) = &rule.member {
        mark(batch, key(BY_MEMBER, &[member.as_str(), repo, path]));
    }
    if !rule.faults.is_empty() {
        let about = if let Place::Foreign(hold) = &rule.place { hold.repo.as_str() } else { repo };
        mark(batch, key(FAULTY, &[about, repo, path]));
    }
    let (hold, handle) = match &rule.place {
        Place::EveryHold => (EVERY, ""),
        Place::Hold(name) => (name.key(), ""),
        Place::ByHandle(handle, name) => (name.key(), handle.as_str()),
        Place::Foreign(_) | Place::Nowhere => return,
    };
    if hold != EVERY {
        let newest_first = format!("{:016x}", !entry.seq);
        mark(batch, key(BY_HOLD, &[repo, hold, handle, &newest_first, path]));
    }
    if rule.references().next().is_some() {
        mark(batch, key(REFERRING, &[repo, path]));
    }
    if rule.is_general() {
        mark(batch, key(GENERAL, &[repo, hold, path]));
        if matches!(rule.effect, Effect::Grant(_) | Effect::Declare { public: true }) {
            mark(batch, key(OPEN, &[repo]));
        }
    }
    if let Some(end) = rule.expires.filter(|end| *end > entry.time && rule.effect != Effect::Void) {
        for scope in [EVERY, repo] {
            mark(batch, key(BY_EXPIRY, &[scope, &time_part(end), repo, path]));
        }
    }
}

/// The present, less what is loaded on demand: rules and identities.
pub fn current(space: &Keyspace, seq: u64) -> Result<View> {
    let mut view = View { seq, ..View::default() };
    for kind in ["settings", "source", "account", "sync"] {
        for item in space.prefix(key(CURRENT, &[kind])) {
            view.apply(&decode(&item.value()?, "fact")?);
        }
    }
    Ok(view)
}
