//! The view on disk: every version of every fact, by position.
//!
//! Folding an entry only writes. It reads nothing but the entry and its blocks.

use std::sync::Arc;

use fjall::{Keyspace, Slice};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{
    Result, StoreError,
    disk::{Batch, Space, decode, encode, key, numbered},
    log::Entry,
};
use crate::{
    acl::{
        View,
        fact::{Fact, Records, Service},
        record::Rule,
    },
    proto::{Cid, Did, RepoPath, block::Blocks},
};

const CURRENT: u8 = b'c';
const HISTORY: u8 = b'h';
const RECORD: u8 = b'r';
const CLOSED: u8 = b'x';

const IDENTITY: &str = "identity";

#[derive(Serialize, Deserialize)]
struct Version<'a> {
    /// The spanning change that this is part of.
    change: Option<u64>,
    cid: Option<Cid>,
    #[serde(with = "serde_bytes")]
    bytes: &'a [u8],
}

pub struct StoredRecord {
    pub path: RepoPath,
    pub cid: Cid,
    pub bytes: Vec<u8>,
}

/// The rule now at each changed path.
pub type RuleChanges = Vec<(RepoPath, Option<Arc<Rule>>)>;

/// Adds an entry's effect on the view to `batch`.
pub fn fold(batch: &mut Batch, entry: &Entry, blocks: &Blocks) -> Result<RuleChanges> {
    let since;
    // A later fact replaces an earlier one in the same slot.
    let slot: &[&str] = match &entry.fact {
        Fact::Records(records) => return fold_records(batch, entry.seq, records, blocks),
        Fact::Settings(_) => &["settings"],
        Fact::Source { url, span } => {
            since = span.since.micros().to_string();
            &["source", url.as_str(), &since]
        }
        Fact::Identity { did, .. } => &[IDENTITY, did.as_str()],
        Fact::Account { did, by: Service::Relay(url), .. } => {
            &["account", did.as_str(), "relay", url.as_str()]
        }
        Fact::Account { did, by: Service::Pds(url), .. } => {
            &["account", did.as_str(), "pds", url.as_str()]
        }
        Fact::Sync { repo, .. } => &["sync", repo.as_str(), "holds"],
    };
    let value = encode(&entry.fact)?;
    batch.set(Space::View, numbered(key(HISTORY, slot), !entry.seq), Some(value.clone()));
    batch.set(Space::View, key(CURRENT, slot), Some(value));
    Ok(Vec::new())
}

fn fold_records(
    batch: &mut Batch,
    seq: u64,
    records: &Records,
    blocks: &Blocks,
) -> Result<RuleChanges> {
    let Records { repo, changes, part, .. } = records;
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
        let key = numbered(key(RECORD, &[repo.as_str(), change.path.as_str()]), !seq);
        batch.set(Space::View, key, Some(encode(&version)?));
        let rule = bytes.map(|bytes| Arc::new(Rule::read(repo, change.path.clone(), bytes)));
        rules.push((change.path.clone(), rule));
    }
    if let Some(part) = part.filter(|part| part.closing) {
        batch.set(
            Space::View,
            numbered(key(CLOSED, &[repo.as_str()]), part.change),
            Some(encode(&seq)?),
        );
    }
    Ok(rules)
}

#[derive(Clone, Copy)]
pub struct DiskView<'a>(pub &'a Keyspace);

impl DiskView<'_> {
    /// The present, less what is loaded on demand: rules and identities.
    pub fn current(self, seq: u64) -> Result<View> {
        let mut view = View { seq, ..View::default() };
        for kind in ["settings", "source", "account", "sync"] {
            for item in self.0.prefix(key(CURRENT, &[kind])) {
                view.apply(&decode(&item.value()?, "fact")?);
            }
        }
        Ok(view)
    }

    pub fn identity(self, did: &Did) -> Result<Option<Fact>> {
        self.0
            .get(key(CURRENT, &[IDENTITY, did.as_str()]))?
            .map(|value| decode(&value, "fact"))
            .transpose()
    }

    pub fn records(
        self,
        repo: &Did,
        seq: u64,
    ) -> impl Iterator<Item = Result<StoredRecord>> + use<> {
        let prefix = key(RECORD, &[repo.as_str()]);
        let mut versions = Versions {
            space: self.0.clone(),
            repo: repo.clone(),
            seq,
            closed: HashMap::default(),
            settled: Vec::new(),
        };
        let skip = prefix.len();
        self.0.prefix(prefix).filter_map(move |item| {
            let read = |(key, value): (Slice, Slice)| versions.read(&key[skip..], &value);
            item.into_inner().map_err(Into::into).and_then(read).transpose()
        })
    }
}

/// Picks, from each path's versions, the one in effect at a position.
struct Versions {
    space: Keyspace,
    repo: Did,
    seq: u64,
    closed: HashMap<u64, bool>,
    /// The last path whose version has been picked.
    settled: Vec<u8>,
}

impl Versions {
    fn read(&mut self, key: &[u8], value: &[u8]) -> Result<Option<StoredRecord>> {
        let damaged = || StoreError::Damaged("record");
        let (path, seq) = key.split_last_chunk().ok_or_else(damaged)?;
        if !u64::from_be_bytes(*seq) > self.seq || path == self.settled {
            return Ok(None);
        }
        let version: Version = decode(value, "record")?;
        if let Some(change) = version.change
            && !self.is_closed(change)?
        {
            return Ok(None);
        }
        path.clone_into(&mut self.settled);
        let Some(cid) = version.cid else { return Ok(None) };
        let path =
            str::from_utf8(path).ok().and_then(|path| path.trim_end_matches('\0').parse().ok());
        Ok(Some(StoredRecord { path: path.ok_or_else(damaged)?, cid, bytes: version.bytes.into() }))
    }

    fn is_closed(&mut self, change: u64) -> Result<bool> {
        if let Some(closed) = self.closed.get(&change) {
            return Ok(*closed);
        }
        let value = self.space.get(numbered(key(CLOSED, &[self.repo.as_str()]), change))?;
        let at: Option<u64> = value.map(|value| decode(&value, "change")).transpose()?;
        Ok(*self.closed.entry(change).or_insert(at.is_some_and(|at| at <= self.seq)))
    }
}
