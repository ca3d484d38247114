//! Our copy of an authority's private records: facts in the log, and a row with the hash of them all.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    acl::{
        fact::{ChangePart, Fact, LoggedRecordChange, RecordBatch, SectionScope},
        sync::RepoSync,
    },
    node::Node,
    proto::{Cid, Clock, Did, RepoPath, ServiceUrl, Tid, Timestamp, block::cid_of},
    spaces::{
        format::{LtHash, SpaceRef},
        ignore_if_transient,
    },
    store::{FactOrigin, KeyValue, Result, StateTable, Store, StoreWrite, ViewAt},
    tasks::blocking,
};

pub const MAX_RULES: usize = 100_000;
/// With the longest paths, this keeps an entry under 512 KiB.
const CHANGES_IN_AN_ENTRY: usize = 250;

/// Each record's new bytes, or `None` for its deletion.
pub type RecordChanges = BTreeMap<RepoPath, Option<Vec<u8>>>;

/// The stored row that says which state of an authority's repo in a space we have copied.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpaceCopy {
    pub space: SpaceRef,
    pub rev: Option<Tid>,
    /// The hash of all the repo's records, whether they are rules or not.
    pub hash: LtHash,
    /// How many of the records are crew or bars.
    pub rules: usize,
}

/// The outcome of a pull: the new row, and the rules that differ from those stored.
pub struct CopyUpdate {
    pub copy: SpaceCopy,
    pub changes: RecordChanges,
}

/// The stored state that a change is worked out from. The change is refused if another node has
/// made one since.
pub struct CopyBaseline {
    pub copy: Option<SpaceCopy>,
    /// A view with the records that `copy` stands for.
    pub past: ViewAt,
    /// The row of `copy` as it was read.
    row: KeyValue,
}

/// Reads and changes the stored copies of spaces. Each authority has at most one.
pub struct SpaceCopies {
    store: Arc<Store>,
    clock: Clock,
    /// The rows, by the authority's DID.
    rows: StateTable<SpaceCopy>,
}

/// The path and CID of each record of `repo` that was copied from a space.
pub fn stored_rules(past: &ViewAt, repo: &Did) -> Result<BTreeMap<RepoPath, Cid>> {
    let mut rules = BTreeMap::new();
    for record in past.records(repo, "") {
        let record = record?;
        if record.path.space().is_some() {
            rules.insert(record.path, record.cid);
        }
    }
    Ok(rules)
}

/// The fact that says how current the private rules of `repo` are.
fn sync_fact(repo: &Did, sync_state: RepoSync) -> Fact {
    Fact::Sync { repo: repo.clone(), scope: SectionScope::Private, state: sync_state }
}

impl CopyBaseline {
    /// The write that logs `changes`, in as many entries as they need.
    fn into_write(
        self,
        repo: &Did,
        rev: Tid,
        changes: RecordChanges,
        origin: &FactOrigin,
    ) -> StoreWrite {
        let mut write = StoreWrite::default();
        let mut listed = Vec::new();
        for (path, bytes) in changes {
            let cid = bytes.as_deref().map(cid_of);
            write.blocks.extend(cid.zip(bytes));
            listed.push(LoggedRecordChange { path, cid });
        }

        let count = listed.len().div_ceil(CHANGES_IN_AN_ENTRY);
        for (number, changes) in listed.chunks(CHANGES_IN_AN_ENTRY).enumerate() {
            let part = (count > 1).then_some(ChangePart {
                change: self.past.seq | ChangePart::PRIVATE,
                closing: number + 1 == count,
            });
            let records = RecordBatch {
                repo: repo.clone(),
                scope: SectionScope::Holds,
                rev,
                changes: changes.into(),
                part,
            };
            write.add_fact(origin.clone(), Fact::Records(records));
        }

        write.unless_changed = Some(self.row);
        write
    }
}

impl SpaceCopies {
    pub fn of(node: &Node) -> Self {
        Self {
            store: node.store.clone(),
            clock: node.clock.clone(),
            rows: node.store.table("space copy"),
        }
    }

    fn sync_state(&self, repo: &Did) -> Option<RepoSync> {
        self.store.view().private.get(repo).cloned()
    }

    pub fn is_behind(&self, space: &SpaceRef) -> bool {
        self.sync_state(&space.authority).is_none_or(|sync_state| sync_state.behind)
    }

    pub async fn read(&self, repo: &Did) -> Result<CopyBaseline> {
        let (copy, row) = self.rows.read(repo.as_str())?;
        // The flush comes afterwards, so that the view has all that the row does.
        let seq = self.store.flush().await?;
        Ok(CopyBaseline { copy, past: self.store.at(seq), row })
    }

    /// Stores the outcome of a pull from `host`, which was begun at `asked_at`.
    pub async fn save(
        &self,
        baseline: CopyBaseline,
        update: CopyUpdate,
        host: &ServiceUrl,
        asked_at: Timestamp,
    ) -> Result<()> {
        let CopyUpdate { copy, changes } = update;
        let repo = &copy.space.authority;
        let is_new = baseline.copy.as_ref() != Some(&copy);
        let rev = copy.rev.unwrap_or(Tid::after(None, asked_at));
        let mut write =
            baseline.into_write(repo, rev, changes, &FactOrigin::Read { url: host.clone() });
        if is_new {
            self.rows.put_in(&mut write, repo.as_str(), &copy)?;
        }

        // The confirmation that the copy is current is logged only when it tells something new.
        let fresh_for = self.store.view().settings.max_staleness() / 4;
        let old = self.sync_state(repo);
        if old.is_none_or(|old| old.behind || asked_at.since(old.confirmed_at) > fresh_for) {
            let confirmed = RepoSync { read: true, confirmed_at: asked_at, ..RepoSync::default() };
            write.add_fact(FactOrigin::Muster, sync_fact(repo, confirmed));
        }
        self.store.commit(write).await.map(drop)
    }

    /// Logs that a space could not be read. Its records stay. Without a time at which they were
    /// `confirmed`, their holds are stale at once.
    pub async fn mark_behind(&self, space: &SpaceRef, confirmed: Option<Timestamp>) -> Result<()> {
        let old = self.sync_state(&space.authority).unwrap_or_default();
        let confirmed_at = match confirmed {
            Some(_) if old.behind => old.confirmed_at,
            Some(confirmed) => confirmed.max(old.confirmed_at),
            None => Timestamp::default(),
        };
        let new = RepoSync { behind: true, confirmed_at, ..old.clone() };
        let mut write = StoreWrite::default();
        if new != old {
            write.add_fact(FactOrigin::Muster, sync_fact(&space.authority, new));
        }

        // Even a space that was never read has a row, so that it can be named, and dropped by name.
        let (copy, row) = self.rows.read(space.authority.as_str())?;
        if copy.is_none_or(|copy| copy.space != *space && copy.rules == 0) {
            let blank =
                SpaceCopy { space: space.clone(), rev: None, hash: LtHash::default(), rules: 0 };
            self.rows.put_in(&mut write, space.authority.as_str(), &blank)?;
            write.unless_changed = Some(row);
        }

        if write.is_empty() { Ok(()) } else { self.store.commit(write).await.map(drop) }
    }

    /// Deletes the rules that were copied from a space, and its row.
    async fn drop_rules(&self, space: &SpaceRef, is_replaced: bool) -> Result<()> {
        let repo = &space.authority;
        let baseline = self.read(repo).await?;
        let copy = baseline.copy.as_ref();
        if let Some(other) = copy
            && other.space != *space
        {
            tracing::warn!(
                "--drop-space {space} does nothing: the private rules of {repo} are from {}",
                other.space
            );
            return Ok(());
        }
        if self.sync_state(repo).is_none() || (copy.is_none() && is_replaced) {
            return Ok(());
        }

        let past = baseline.past.clone();
        let authority = repo.clone();
        let rules = blocking(move || stored_rules(&past, &authority)).await?;
        let deletions = rules.into_keys().map(|path| (path, None)).collect();
        let rev = copy.and_then(|copy| copy.rev).unwrap_or(Tid::after(None, self.clock.now()));
        let mut write = baseline.into_write(repo, rev, deletions, &FactOrigin::Muster);

        // If another space takes this space's place, the holds wait for that space to be read.
        let sync_state = RepoSync { behind: is_replaced, ..RepoSync::default() };
        write.add_fact(FactOrigin::Muster, sync_fact(repo, sync_state));
        self.rows.discard_in(&mut write, repo.as_str());
        self.store.commit(write).await?;
        tracing::warn!("the private rules from {space}, bars too, no longer apply");
        Ok(())
    }
}

/// Ends a space's rules. Only the operator's word does that, so that no bar just disappears.
pub fn drop_space(node: &Node, space: SpaceRef, is_replaced: bool) {
    let copies = SpaceCopies::of(node);
    node.tasks.spawn(async move {
        while let Err(error) = copies.drop_rules(&space, is_replaced).await {
            ignore_if_transient(error)?;
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        Result::Ok(())
    });
}

/// The spaces that this node's store has a copy of.
pub fn copied_spaces(node: &Node) -> Result<Vec<SpaceRef>> {
    SpaceCopies::of(node).rows.all().map(|copy| Ok(copy?.space)).collect()
}
