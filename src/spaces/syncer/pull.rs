//! One pull: the operations since our copy, or else the whole archive. Only the commit is
//! authenticated, so nothing counts until the records add up to its digest.

use std::collections::BTreeMap;

use metrics::counter;
use serde::Deserialize;
use serde_json::Value;

use super::{
    PullError, Result, Syncer,
    copy::{Changes, Copy, MAX_RULES, stored_rules},
    host::{Host, Session},
};
use crate::{
    acl::{BARRED, CREW},
    proto::{Cid, RepoPath, Tid, Timestamp, block::cid_of, commit::CLOCK_DRIFT, data, emit::cbor},
    spaces::format::{Commit, LtHash, SpaceRef, archive},
    store::Past,
    tasks::blocking,
};

const OPERATIONS: &str = "com.atproto.space.listRepoOps";
const ARCHIVE: &str = "com.atproto.space.getRepo";
/// Past either, the archive is the shorter way.
const MAX_PAGES: usize = 50;
const MAX_OPERATION_BYTES: u64 = 16 << 20;

#[derive(Deserialize)]
struct Page {
    ops: Vec<Operation>,
    commit: Value,
    cursor: Option<String>,
}

#[derive(Deserialize)]
struct Operation {
    collection: String,
    rkey: String,
    cid: Option<String>,
    prev: Option<String>,
    value: Option<Value>,
}

fn is_rule(path: &RepoPath) -> bool {
    [CREW, BARRED].contains(&path.collection())
}

/// Where the operations lead from `old`, if that is to `commit`.
fn replay(
    old: &Copy,
    operations: Vec<Operation>,
    commit: &Commit,
    past: &Past,
) -> Result<(Copy, Changes)> {
    let diverged = || PullError::Wrong("its operations do not lead to its commit");
    let (mut new, repo) = (Copy { rev: Some(commit.rev), ..old.clone() }, &old.space.authority);
    // Each rule's record before them and after, and the latter's value.
    let mut touched = BTreeMap::<RepoPath, (Option<Cid>, Option<Cid>, Option<Value>)>::new();
    for Operation { collection, rkey, cid, prev, value } in operations {
        let path: RepoPath = format!("{collection}/{rkey}").parse().map_err(|_| diverged())?;
        let link = |text: Option<String>| {
            text.map(|text| text.parse::<Cid>()).transpose().map_err(|_| diverged())
        };
        let (cid, prev) = (link(cid)?, link(prev)?);
        prev.iter().for_each(|prev| new.hash.remove(&path, prev));
        cid.iter().for_each(|cid| new.hash.add(&path, cid));
        if is_rule(&path) {
            let path = path.in_space(&old.space.name);
            let (before, latest) = match touched.get(&path) {
                Some((before, latest, _)) => (*before, *latest),
                None => past.record(repo, &path)?.map(|it| (it.cid, it.cid)).unzip(),
            };
            // The sum is the same in any order, so a forger could otherwise end on a deletion.
            if prev != latest {
                return Err(diverged());
            }
            touched.insert(path, (before, cid, value));
        }
    }
    let mut changes = Changes::new();
    for (path, (before, after, value)) in
        touched.into_iter().filter(|(_, (before, after, _))| before != after)
    {
        let bytes = value.and_then(|value| data::from_json(value).ok()).map(|record| cbor(&record));
        let bytes = bytes.filter(|bytes| after.is_some() && bytes.len() <= archive::MAX_VALUE);
        if bytes.as_deref().map(cid_of) != after {
            return Err(diverged());
        }
        new.rules =
            (new.rules + usize::from(after.is_some())).saturating_sub(before.is_some().into());
        changes.insert(path, bytes);
    }
    if new.hash.digest() == commit.data { Ok((new, changes)) } else { Err(diverged()) }
}

fn unpack(space: SpaceRef, bytes: &[u8], commit: &Commit, past: &Past) -> Result<(Copy, Changes)> {
    let archive::Archive { commit: inner, hash, mut records } = archive::read(bytes)?;
    if inner != *commit {
        return Err(PullError::Mac);
    }
    records.retain(|(path, _)| is_rule(path));
    let mut stored = stored_rules(past, &space.authority)?;
    let mut changes = Changes::new();
    for (path, record) in records.iter().take(MAX_RULES + 1) {
        let path = path.in_space(&space.name);
        if stored.remove(&path) != Some(cid_of(record)) {
            changes.insert(path, Some(record.to_vec()));
        }
    }
    changes.extend(stored.into_keys().map(|path| (path, None)));
    Ok((Copy { space, rev: Some(commit.rev), hash, rules: records.len() }, changes))
}

async fn by_operations(
    host: &Host<'_>,
    old: &Copy,
    since: Tid,
    past: &Past,
) -> Result<(Copy, Changes)> {
    let (since, mut cursor, mut operations, mut room) =
        (since.to_string(), None::<String>, Vec::new(), MAX_OPERATION_BYTES);
    for _ in 0..MAX_PAGES {
        let mut params = vec![("since", &*since), ("limit", "500")];
        params.extend(cursor.as_deref().map(|cursor| ("cursor", cursor)));
        let (commit, body) = host.read(OPERATIONS, &params, room).await?;
        let page: Page = serde_json::from_slice(&body)
            .map_err(|_| PullError::Wrong("its operations are unreadable"))?;
        if data::from_json(page.commit).ok().and_then(|it| Commit::read(&it)).as_ref()
            != Some(&commit)
        {
            return Err(PullError::Mac);
        }
        operations.extend(page.ops);
        (cursor, room) = (page.cursor, room - body.len() as u64);
        if cursor.is_none() {
            let (old, past) = (old.clone(), past.clone());
            return blocking(move || replay(&old, operations, &commit, &past)).await;
        }
    }
    Err(PullError::Wrong("it has too many operations"))
}

async fn by_archive(
    host: &Host<'_>,
    space: &SpaceRef,
    old: Option<&Copy>,
    past: &Past,
) -> Result<(Copy, Changes)> {
    let (space, past) = (space.clone(), past.clone());
    match host.read(ARCHIVE, &[], archive::MAX_BYTES).await {
        Ok((commit, bytes)) => blocking(move || unpack(space, &bytes, &commit, &past)).await,
        Err(PullError::Call(_, error)) if error.xrpc_name() == "RepoNotFound" => match old {
            // A missing repo is an empty one. But no MAC covers that, so it lifts no bar.
            Some(old) if old.rules > 0 => Err(PullError::Wrong("its host no longer has the repo")),
            _ => {
                let rev = old.filter(|old| old.space == space).and_then(|old| old.rev);
                Ok((Copy { space, rev, hash: LtHash::default(), rules: 0 }, Changes::new()))
            }
        },
        Err(error) => Err(error),
    }
}

impl Syncer {
    /// Gives the time at which our copy was the host's.
    pub(super) async fn pull(&self, session: &mut Session) -> Result<Timestamp> {
        let (old, base) = self.copies.read(&self.space.authority).await?;
        if let Some(other) = old.as_ref().filter(|old| old.space != self.space && old.rules > 0) {
            return Err(PullError::Replaces(other.space.clone()));
        }
        let (host, asked_at) = (self.connect(session).await?, self.clock.now());
        let same = old.as_ref().filter(|old| old.space == self.space);
        let mut stepped = None;
        if let Some((old, since)) = same.and_then(|old| Some((old, old.rev?))) {
            let outcome = by_operations(&host, old, since, &base.past).await;
            stepped = outcome
                .inspect_err(|error| tracing::debug!("reading {} whole: {error}", self.space))
                .ok();
        }
        let way = if stepped.is_some() { "operations" } else { "archive" };
        let (new, changes) = match stepped {
            Some(stepped) => stepped,
            None => by_archive(&host, &self.space, old.as_ref(), &base.past).await?,
        };
        // Revisions only rise, or a removed grant could come back.
        if same.is_some_and(|old| new.rev < old.rev || new.rev == old.rev && !changes.is_empty()) {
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
        let is_new = old.as_ref() != Some(&new);
        self.copies.save(base, (&new, is_new), changes, (host.url(), asked_at)).await?;
        counter!("muster_space_pulls_total", "outcome" => way).increment(1);
        Ok(asked_at)
    }
}
