//! Our copy of an authority's private records: facts in the log, and a row with the hash of them all.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    acl::{
        fact::{Change, Fact, Part, Records, Scope},
        sync::RepoSync,
    },
    node::Node,
    proto::{Cid, Clock, Did, RepoPath, ServiceUrl, Tid, Timestamp, block::cid_of},
    spaces::{
        carry_on,
        format::{LtHash, SpaceRef},
    },
    store::{Cell, Origin, Past, Result, Store, Table, Write},
    tasks::blocking,
};

pub const MAX_RULES: usize = 100_000;
/// With the longest paths, this keeps an entry under 512 KiB.
const CHANGES_IN_AN_ENTRY: usize = 250;

/// Each record's new bytes, or `None` for its deletion.
pub type Changes = BTreeMap<RepoPath, Option<Vec<u8>>>;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Copy {
    pub space: SpaceRef,
    pub rev: Option<Tid>,
    /// Of all the repo's records, rules or not.
    pub hash: LtHash,
    pub rules: usize,
}

/// What a change is worked out from. It is refused if another node has made one since.
pub struct Base {
    pub past: Past,
    row: Cell,
}

pub struct Copies {
    store: Arc<Store>,
    clock: Clock,
    /// By authority.
    rows: Table<Copy>,
}

pub fn stored_rules(past: &Past, repo: &Did) -> Result<BTreeMap<RepoPath, Cid>> {
    let each = past
        .records(repo, "")
        .map(|record| record.map(|it| it.path.space().is_some().then_some((it.path, it.cid))));
    each.filter_map(Result::transpose).collect()
}

fn sync_fact(repo: &Did, state: RepoSync) -> Fact {
    Fact::Sync { repo: repo.clone(), scope: Scope::Private, state }
}

impl Base {
    fn write(self, repo: &Did, rev: Tid, changes: Changes, origin: &Origin) -> Write {
        let (mut write, mut listed) = (Write::default(), Vec::new());
        for (path, bytes) in changes {
            let cid = bytes.as_deref().map(cid_of);
            write.blocks.extend(cid.zip(bytes));
            listed.push(Change { path, cid });
        }
        let count = listed.len().div_ceil(CHANGES_IN_AN_ENTRY);
        for (number, changes) in listed.chunks(CHANGES_IN_AN_ENTRY).enumerate() {
            let part = (count > 1).then_some(Part {
                change: self.past.seq | Part::PRIVATE,
                closing: number + 1 == count,
            });
            let records = Records {
                repo: repo.clone(),
                scope: Scope::Holds,
                rev,
                changes: changes.into(),
                part,
            };
            write.fact(origin.clone(), Fact::Records(records));
        }
        write.unless_changed = Some(self.row);
        write
    }
}

impl Copies {
    pub fn of(node: &Node) -> Self {
        Self {
            store: node.store.clone(),
            clock: node.clock.clone(),
            rows: node.store.table("space copy"),
        }
    }

    fn state(&self, repo: &Did) -> Option<RepoSync> {
        self.store.view().private.get(repo).cloned()
    }

    pub fn is_behind(&self, space: &SpaceRef) -> bool {
        self.state(&space.authority).is_none_or(|state| state.behind)
    }

    pub async fn read(&self, repo: &Did) -> Result<(Option<Copy>, Base)> {
        let (store, (copy, row)) = (&self.store, self.rows.read(repo.as_str())?);
        // Afterwards, so that the view has all that the row does.
        let seq = store.flush().await?;
        Ok((copy, Base { past: store.at(seq), row }))
    }

    /// That the copy was the host's at `asked_at` is logged only where it tells something new.
    pub async fn save(
        &self,
        base: Base,
        (copy, is_new): (&Copy, bool),
        changes: Changes,
        (host, asked_at): (&ServiceUrl, Timestamp),
    ) -> Result<()> {
        let (repo, store) = (&copy.space.authority, &self.store);
        let rev = copy.rev.unwrap_or(Tid::after(None, asked_at));
        let mut write = base.write(repo, rev, changes, &Origin::Read { url: host.clone() });
        if is_new {
            self.rows.put_in(&mut write, repo.as_str(), copy)?;
        }
        let fresh_for = store.view().settings.max_staleness() / 4;
        if self
            .state(repo)
            .is_none_or(|old| old.behind || asked_at.since(old.confirmed_at) > fresh_for)
        {
            write.fact(
                Origin::Muster,
                sync_fact(
                    repo,
                    RepoSync { read: true, confirmed_at: asked_at, ..RepoSync::default() },
                ),
            );
        }
        store.commit(write).await.map(drop)
    }

    /// The records stay. Without a time at which they were `confirmed`, their holds are stale at once.
    pub async fn fall_behind(&self, space: &SpaceRef, confirmed: Option<Timestamp>) -> Result<()> {
        let old = self.state(&space.authority).unwrap_or_default();
        let confirmed_at = match confirmed {
            Some(_) if old.behind => old.confirmed_at,
            Some(confirmed) => confirmed.max(old.confirmed_at),
            None => Timestamp::default(),
        };
        let (new, mut write) =
            (RepoSync { behind: true, confirmed_at, ..old.clone() }, Write::default());
        if new != old {
            write.fact(Origin::Muster, sync_fact(&space.authority, new));
        }
        // Even a space that was never read has a row, so that it can be named, and dropped by name.
        let (copy, row) = self.rows.read(space.authority.as_str())?;
        if copy.is_none_or(|copy| copy.space != *space && copy.rules == 0) {
            let blank = Copy { space: space.clone(), rev: None, hash: LtHash::default(), rules: 0 };
            self.rows.put_in(&mut write, space.authority.as_str(), &blank)?;
            write.unless_changed = Some(row);
        }
        if write.is_empty() { Ok(()) } else { self.store.commit(write).await.map(drop) }
    }

    async fn drop_all(&self, space: &SpaceRef, is_replaced: bool) -> Result<()> {
        let (repo, (copy, base)) = (space.authority.clone(), self.read(&space.authority).await?);
        if let Some(other) = copy.as_ref().filter(|copy| copy.space != *space) {
            tracing::warn!(
                "--drop-space {space} does nothing: the private rules of {repo} are from {}",
                other.space
            );
        } else if self.state(&repo).is_some() && (copy.is_some() || !is_replaced) {
            let (past, of) = (base.past.clone(), repo.clone());
            let deletions = blocking(move || stored_rules(&past, &of))
                .await?
                .into_keys()
                .map(|path| (path, None));
            let rev = copy.and_then(|copy| copy.rev).unwrap_or(Tid::after(None, self.clock.now()));
            let mut write = base.write(&repo, rev, deletions.collect(), &Origin::Muster);
            // The holds then wait for the space that takes its place.
            write.fact(
                Origin::Muster,
                sync_fact(&repo, RepoSync { behind: is_replaced, ..RepoSync::default() }),
            );
            self.rows.discard_in(&mut write, repo.as_str());
            self.store.commit(write).await?;
            tracing::warn!("the private rules from {space}, bars too, no longer apply");
        }
        Ok(())
    }
}

/// Ends a space's rules. Only the operator's word does that, so that no bar just disappears.
pub fn drop_space(node: &Node, space: SpaceRef, is_replaced: bool) {
    let copies = Copies::of(node);
    node.tasks.spawn(async move {
        while let Err(error) = copies.drop_all(&space, is_replaced).await {
            carry_on(error)?;
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        Result::Ok(())
    });
}

pub fn copied_spaces(node: &Node) -> Result<Vec<SpaceRef>> {
    Copies::of(node).rows.all().map(|copy| Ok(copy?.space)).collect()
}
