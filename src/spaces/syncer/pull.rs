//! One pull: the operations since our copy, or else the whole archive. Only the commit is
//! authenticated, so nothing counts until the records add up to its digest.

use std::collections::BTreeMap;

use metrics::counter;
use serde::Deserialize;
use serde_json::Value;

use super::{
    PullError, Result, SpaceSyncer,
    copy::{CopyUpdate, MAX_RULES, RecordChanges, SpaceCopy, stored_rules},
    host::{AuthenticatedAnswer, SpaceHost, SyncSession},
};
use crate::{
    acl::{BARRED, CREW},
    proto::{
        Cid, RepoPath, Tid, Timestamp, block::cid_of, commit::CLOCK_DRIFT, data, emit::to_cbor,
    },
    spaces::format::{LtHash, SpaceCommit, SpaceRef, archive},
    store::ViewAt,
    tasks::blocking,
};

const LIST_OPERATIONS: &str = "com.atproto.space.listRepoOps";
const GET_ARCHIVE: &str = "com.atproto.space.getRepo";
/// With more pages or bytes of operations than these limits, the archive is the shorter way.
const MAX_PAGES: usize = 50;
const MAX_OPERATION_BYTES: u64 = 16 << 20;

/// One page of the answer to `listRepoOps`.
#[derive(Deserialize)]
struct OperationsPage {
    ops: Vec<RecordOperation>,
    commit: Value,
    cursor: Option<String>,
}

/// One change to a record. `cid` is absent for a deletion, and `prev` for a creation.
#[derive(Deserialize)]
struct RecordOperation {
    collection: String,
    rkey: String,
    cid: Option<String>,
    prev: Option<String>,
    value: Option<Value>,
}

/// The net effect of a run of operations on one rule's record.
struct TouchedRule {
    before: Option<Cid>,
    after: Option<Cid>,
    /// The record that `after` should be the hash of.
    value: Option<Value>,
}

fn diverged() -> PullError {
    PullError::Wrong("its operations do not lead to its commit")
}

fn parse_cid(text: Option<String>) -> Result<Option<Cid>> {
    text.map(|text| text.parse()).transpose().map_err(|_| diverged())
}

fn is_rule(path: &RepoPath) -> bool {
    [CREW, BARRED].contains(&path.collection())
}

/// Applies operations to the copy `old`. Fails unless they lead to `commit`.
fn replay(
    old: &SpaceCopy,
    operations: Vec<RecordOperation>,
    commit: &SpaceCommit,
    past: &ViewAt,
) -> Result<CopyUpdate> {
    let mut copy = SpaceCopy { rev: Some(commit.rev), ..old.clone() };
    let touched = apply_to_hash(&mut copy, operations, past)?;

    let mut changes = RecordChanges::new();
    for (path, TouchedRule { before, after, value }) in touched {
        if before == after {
            continue;
        }
        let bytes =
            value.and_then(|value| data::from_json(value).ok()).map(|record| to_cbor(&record));
        let bytes = bytes.filter(|bytes| after.is_some() && bytes.len() <= archive::MAX_VALUE);
        if bytes.as_deref().map(cid_of) != after {
            return Err(diverged());
        }

        if before.is_none() {
            copy.rules += 1;
        } else if after.is_none() {
            copy.rules = copy.rules.saturating_sub(1);
        }
        changes.insert(path, bytes);
    }

    if copy.hash.digest() != commit.data {
        return Err(diverged());
    }
    Ok(CopyUpdate { copy, changes })
}

/// Applies operations to a copy's hash, and gives the rules that they touch.
fn apply_to_hash(
    copy: &mut SpaceCopy,
    operations: Vec<RecordOperation>,
    past: &ViewAt,
) -> Result<BTreeMap<RepoPath, TouchedRule>> {
    let mut touched = BTreeMap::<RepoPath, TouchedRule>::new();
    for RecordOperation { collection, rkey, cid, prev, value } in operations {
        let path: RepoPath = format!("{collection}/{rkey}").parse().map_err(|_| diverged())?;
        let cid = parse_cid(cid)?;
        let prev = parse_cid(prev)?;
        if let Some(prev) = &prev {
            copy.hash.remove(&path, prev);
        }
        if let Some(cid) = &cid {
            copy.hash.add(&path, cid);
        }
        if !is_rule(&path) {
            continue;
        }

        let path = path.in_space(&copy.space.name);
        let earlier = touched.get(&path);
        let before = match earlier {
            Some(rule) => rule.before,
            None => past.record(&copy.space.authority, &path)?.map(|record| record.cid),
        };
        // The sum is the same in any order, so a forger could otherwise end on a deletion.
        if prev != earlier.map_or(before, |rule| rule.after) {
            return Err(diverged());
        }
        touched.insert(path, TouchedRule { before, after: cid, value });
    }
    Ok(touched)
}

/// Compares an archive with the rules that are stored. Fails unless it is the archive of `commit`.
fn unpack(
    space: SpaceRef,
    bytes: &[u8],
    commit: &SpaceCommit,
    past: &ViewAt,
) -> Result<CopyUpdate> {
    let archive::SpaceArchive { commit: archived, hash, mut records } = archive::read(bytes)?;
    if archived != *commit {
        return Err(PullError::Mac);
    }
    records.retain(|(path, _)| is_rule(path));

    let mut stored = stored_rules(past, &space.authority)?;
    let mut changes = RecordChanges::new();
    for (path, record) in records.iter().take(MAX_RULES + 1) {
        let path = path.in_space(&space.name);
        if stored.remove(&path) != Some(cid_of(record)) {
            changes.insert(path, Some(record.to_vec()));
        }
    }
    // The stored rules that are left are not in the archive, and so have been deleted.
    changes.extend(stored.into_keys().map(|path| (path, None)));

    let copy = SpaceCopy { space, rev: Some(commit.rev), hash, rules: records.len() };
    Ok(CopyUpdate { copy, changes })
}

/// Brings the copy `old` up to date from the operations after the revision `since`.
async fn pull_operations(
    host: &SpaceHost<'_>,
    old: &SpaceCopy,
    since: Tid,
    past: &ViewAt,
) -> Result<CopyUpdate> {
    let since = since.to_string();
    let mut cursor: Option<String> = None;
    let mut operations = Vec::new();
    let mut bytes_left = MAX_OPERATION_BYTES;
    for _ in 0..MAX_PAGES {
        let mut params = vec![("since", &*since), ("limit", "500")];
        params.extend(cursor.as_deref().map(|cursor| ("cursor", cursor)));
        let AuthenticatedAnswer { commit, body } =
            host.read(LIST_OPERATIONS, &params, bytes_left).await?;

        let page: OperationsPage = serde_json::from_slice(&body)
            .map_err(|_| PullError::Wrong("its operations are unreadable"))?;
        let page_commit =
            data::from_json(page.commit).ok().and_then(|fields| SpaceCommit::read(&fields));
        if page_commit.as_ref() != Some(&commit) {
            return Err(PullError::Mac);
        }

        operations.extend(page.ops);
        cursor = page.cursor;
        bytes_left -= body.len() as u64;
        if cursor.is_none() {
            let old = old.clone();
            let past = past.clone();
            return blocking(move || replay(&old, operations, &commit, &past)).await;
        }
    }
    Err(PullError::Wrong("it has too many operations"))
}

/// Makes a new copy from the archive of the whole repo.
async fn pull_archive(
    host: &SpaceHost<'_>,
    space: &SpaceRef,
    old: Option<&SpaceCopy>,
    past: &ViewAt,
) -> Result<CopyUpdate> {
    let space = space.clone();
    let past = past.clone();
    match host.read(GET_ARCHIVE, &[], archive::MAX_BYTES).await {
        Ok(AuthenticatedAnswer { commit, body }) => {
            blocking(move || unpack(space, &body, &commit, &past)).await
        }
        Err(PullError::Call(_, error)) if error.xrpc_name() == "RepoNotFound" => {
            // A missing repo counts as empty. But no MAC covers that answer, so it lifts no bar.
            if old.is_some_and(|old| old.rules > 0) {
                return Err(PullError::Wrong("its host no longer has the repo"));
            }
            let rev = old.filter(|old| old.space == space).and_then(|old| old.rev);
            let copy = SpaceCopy { space, rev, hash: LtHash::default(), rules: 0 };
            Ok(CopyUpdate { copy, changes: RecordChanges::new() })
        }
        Err(error) => Err(error),
    }
}

impl SpaceSyncer {
    /// Brings our copy up to date, and gives the time at which it was the same as the host's.
    pub(super) async fn pull(&self, session: &mut SyncSession) -> Result<Timestamp> {
        let baseline = self.copies.read(&self.space.authority).await?;
        let old = baseline.copy.as_ref();
        if let Some(old) = old
            && old.space != self.space
            && old.rules > 0
        {
            return Err(PullError::Replaces(old.space.clone()));
        }
        let old_of_this_space = old.filter(|old| old.space == self.space);

        let host = self.connect(session).await?;
        let asked_at = self.clock.now();
        let mut replayed = None;
        if let Some(old) = old_of_this_space
            && let Some(since) = old.rev
        {
            match pull_operations(&host, old, since, &baseline.past).await {
                Ok(update) => replayed = Some(update),
                Err(error) => tracing::debug!("reading {} whole: {error}", self.space),
            }
        }
        let outcome = if replayed.is_some() { "operations" } else { "archive" };
        let update = match replayed {
            Some(update) => update,
            None => pull_archive(&host, &self.space, old, &baseline.past).await?,
        };

        self.require_acceptable(old_of_this_space, &update)?;
        self.copies.save(baseline, update, host.url(), asked_at).await?;
        counter!("muster_space_pulls_total", "outcome" => outcome).increment(1);
        Ok(asked_at)
    }

    /// Refuses an update that goes back in time, is dated ahead, or has too many rules.
    fn require_acceptable(&self, old: Option<&SpaceCopy>, update: &CopyUpdate) -> Result<()> {
        let CopyUpdate { copy: new, changes } = update;
        // Revisions only rise, or a removed grant could come back.
        if old.is_some_and(|old| new.rev < old.rev || (new.rev == old.rev && !changes.is_empty())) {
            return Err(PullError::Wrong("its host has an older revision than ours"));
        }
        if new.rev.is_some_and(|rev| rev.time() > self.clock.now() + CLOCK_DRIFT) {
            return Err(PullError::Wrong(
                "its revision is in the future; check this machine's clock",
            ));
        }
        if new.rules > MAX_RULES {
            return Err(PullError::Wrong("it has over 100,000 rules"));
        }
        Ok(())
    }
}
