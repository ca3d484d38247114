//! Reading the view as it was at one position. Each answer is a few seeks, however long the log.

use std::sync::Arc;

use fjall::{Keyspace, Slice};
use foldhash::HashMap;

use super::{
    Log, Result, StoreError,
    disk::{Disk, Space, after, decode, key, numbered, part, path_part},
    notes::Notes,
    view::{
        BY_ACCOUNT, BY_EXPIRY, BY_HANDLE, BY_HOLD, BY_MEMBER, BY_SUBJECT, CURRENT, EVERY, FAULTY,
        GENERAL, HISTORY, MEMBERSHIP, OPEN, RECORD, REFERRING, Version, closing_key, record_key,
        time_part,
    },
};
use crate::{
    acl::{
        HoldName, Section,
        fact::{Fact, Scope, TokenCid},
        identity::Identity,
        record::Rule,
        sync::RepoSync,
    },
    proto::{Cid, Did, Handle, RepoPath, ServiceUrl, Timestamp},
};

#[derive(Clone, Debug)]
pub struct StoredRecord {
    pub repo: Did,
    pub path: RepoPath,
    pub cid: Cid,
    pub bytes: Vec<u8>,
    /// Where this version took effect.
    pub seq: u64,
}

impl StoredRecord {
    pub fn rule(&self) -> Rule {
        Rule::read(&self.repo, self.path.clone(), &self.bytes)
    }
}

#[derive(Clone)]
pub struct Past {
    disk: Arc<Disk>,
    pub seq: u64,
}

impl Past {
    pub(super) fn new(disk: Arc<Disk>, seq: u64) -> Self {
        Self { disk, seq }
    }

    pub fn at(&self, seq: u64) -> Self {
        Self::new(self.disk.clone(), seq)
    }

    pub fn log(&self) -> Log<'_> {
        self.disk.log()
    }

    /// Notes have no history: these are today's.
    pub fn notes(&self) -> Notes<'_> {
        self.disk.notes()
    }

    fn space(&self) -> &Keyspace {
        self.disk.space(Space::View)
    }

    /// What follows `prefix` in each key under it, from the one that goes on with `from`.
    fn tails(
        &self,
        prefix: Vec<u8>,
        from: &[u8],
    ) -> impl DoubleEndedIterator<Item = Result<Vec<u8>>> + use<> {
        let skip = prefix.len();
        let range = [&prefix, from].concat()..after(prefix);
        self.space().range(range).map(move |item| Ok(item.key()?[skip..].to_vec()))
    }

    /// The first next part, under `prefix`, that sorts after `previous`.
    fn next_part(&self, prefix: Vec<u8>, previous: &str) -> Result<Option<String>> {
        let from = [previous.as_bytes(), &[1]].concat();
        self.tails(prefix, &from).next().map(|tail| part(&tail?, 0)).transpose()
    }

    fn fact(&self, slot: &[&str]) -> Result<Option<Fact>> {
        let prefix = key(HISTORY, slot);
        let newest = self.space().range(numbered(prefix.clone(), !self.seq)..after(prefix)).next();
        newest.map(|item| decode(&item.value()?, "fact")).transpose()
    }

    pub fn settings(&self) -> Result<Option<Fact>> {
        self.fact(&["settings"])
    }

    pub fn sync(&self, repo: &Did) -> Result<RepoSync> {
        self.sync_of(&Section::holds(repo))
    }

    pub fn sync_of(&self, Section { repo, scope }: &Section) -> Result<RepoSync> {
        Ok(match self.fact(&["sync", repo.as_str(), scope.as_str()])? {
            Some(Fact::Sync { state, .. }) => state,
            _ => RepoSync::default(),
        })
    }

    pub fn identity(&self, did: &Did) -> Result<Option<Identity>> {
        Ok(match self.fact(&["identity", did.as_str()])? {
            Some(Fact::Identity { identity, .. }) => Some(identity),
            _ => None,
        })
    }

    pub fn is_revoked(&self, delegation: TokenCid, by: &Did) -> Result<bool> {
        Ok(self.fact(&["revocation", &delegation.to_string(), by.as_str()])?.is_some())
    }

    /// Each service's last word on an account.
    pub fn statuses(&self, did: &Did) -> Result<Vec<Fact>> {
        let each = self.tails(key(CURRENT, &["account", did.as_str()]), &[]).map(|tail| {
            let tail = tail?;
            self.fact(&[
                "account",
                did.as_str(),
                &part::<String>(&tail, 0)?,
                &part::<String>(&tail, 1)?,
            ])
        });
        each.filter_map(Result::transpose).collect()
    }

    /// The source's span that was running at `time`, and the one after it.
    pub fn spans(&self, url: &ServiceUrl, time: Timestamp) -> Result<Vec<Fact>> {
        let (prefix, time) = (key(CURRENT, &["source", url.as_str()]), time_part(time));
        let split = [&prefix, time.as_bytes(), &[1]].concat();
        let running = self.space().range(prefix.clone()..split).next_back();
        let running =
            running.map(|item| part::<String>(&item.key()?[prefix.len()..], 0)).transpose()?;
        let starts = running.into_iter().chain(self.next_part(prefix, &time)?);
        starts
            .filter_map(|since| self.fact(&["source", url.as_str(), &since]).transpose())
            .collect()
    }

    pub fn record(&self, repo: &Did, path: &RepoPath) -> Result<Option<StoredRecord>> {
        let (prefix, mut closings) = (record_key(repo, path), HashMap::default());
        for item in self.space().range(numbered(prefix.clone(), !self.seq)..after(prefix)) {
            if let Some(version) = self.in_effect(repo, item.into_inner()?, &mut closings)? {
                return Ok(version);
            }
        }
        Ok(None)
    }

    /// A repo's live hold records whose paths sort after `previous`.
    pub fn records(
        &self,
        repo: &Did,
        previous: &str,
    ) -> impl Iterator<Item = Result<StoredRecord>> + use<> {
        self.records_of(&Section::holds(repo), previous)
    }

    pub fn records_of(
        &self,
        Section { repo, scope }: &Section,
        previous: &str,
    ) -> impl Iterator<Item = Result<StoredRecord>> + use<> {
        let (tag, prefixes) =
            (if scope.is_holds() { RECORD } else { MEMBERSHIP }, scope.prefixes());
        let start = |prefix: &str| [&key(tag, &[repo.as_str()]), prefix.as_bytes()].concat();
        let from = after(key(tag, &[repo.as_str(), previous]));
        let ranges = match scope {
            Scope::Holds => vec![from..after(start(""))],
            _ => Vec::from_iter(
                prefixes.iter().map(|it| start(it).max(from.clone())..after(start(it))),
            ),
        };
        let space = self.space().clone();
        let (past, repo) = (self.clone(), repo.clone());
        let (mut closings, mut settled) = (HashMap::default(), Vec::new());
        let mut read = move |item: fjall::Guard| {
            let (key, value) = item.into_inner()?;
            let path = key.split_last_chunk::<8>().map_or(&[][..], |(path, _)| path);
            if path == settled {
                return Ok(None);
            }
            let version = past.in_effect(&repo, (key.clone(), value), &mut closings)?;
            version.iter().for_each(|_| path.clone_into(&mut settled));
            Ok(version.flatten())
        };
        let items = ranges.into_iter().filter(|range| range.start < range.end);
        items
            .flat_map(move |range| space.range(range))
            .filter_map(move |item| read(item).transpose())
    }

    /// Its live records of one hold collection.
    pub fn collection(
        &self,
        repo: &Did,
        name: &'static str,
    ) -> impl Iterator<Item = Result<StoredRecord>> + use<> {
        let is_in = move |record: &StoredRecord| record.path.collection() == name;
        self.records(repo, &format!("{name}/"))
            .take_while(move |record| record.as_ref().map_or(true, is_in))
    }

    /// Where a spanning change was closed, if it ever was.
    pub fn closing(&self, repo: &Did, scope: &Scope, change: u64) -> Result<Option<u64>> {
        self.space()
            .get(closing_key(repo, scope, change))?
            .map(|at| decode(&at, "change"))
            .transpose()
    }

    /// `None` for a version that has not taken effect, and `Some(None)` for a deletion that has.
    fn in_effect(
        &self,
        repo: &Did,
        (stored_key, value): (Slice, Slice),
        closings: &mut HashMap<u64, u64>,
    ) -> Result<Option<Option<StoredRecord>>> {
        let (parts, seq) = stored_key.split_last_chunk().ok_or(StoreError::Damaged("record"))?;
        let version: Version = decode(&value, "record")?;
        let seq = match version.change.map(|change| (change, closings.get(&change))) {
            None => !u64::from_be_bytes(*seq),
            Some((_, Some(closing))) => *closing,
            Some((change, None)) => {
                let closing = self.closing(repo, &Scope::of(&path_part(parts, 1)?), change)?;
                *closings.entry(change).or_insert(closing.unwrap_or(u64::MAX))
            }
        };
        if seq > self.seq {
            return Ok(None);
        }
        let Some(cid) = version.cid else { return Ok(Some(None)) };
        Ok(Some(Some(StoredRecord {
            repo: repo.clone(),
            path: path_part(parts, 1)?,
            cid,
            bytes: version.bytes.into(),
            seq,
        })))
    }

    /// The live records that an index points to. They may have changed since they were indexed.
    fn indexed(
        &self,
        prefix: Vec<u8>,
        from: &[u8],
        locate: impl Fn(&[u8]) -> Result<(Did, RepoPath)>,
    ) -> impl Iterator<Item = Result<StoredRecord>> {
        self.tails(prefix, from).filter_map(move |tail| {
            tail.and_then(|tail| locate(&tail))
                .and_then(|(repo, path)| self.record(&repo, &path))
                .transpose()
        })
    }

    /// Records of `repo` that have named `did`.
    pub fn naming(&self, did: &Did, repo: &Did) -> Result<Vec<StoredRecord>> {
        let prefix = key(BY_MEMBER, &[did.as_str(), repo.as_str()]);
        self.indexed(prefix, &[], |tail| Ok((repo.clone(), path_part(tail, 0)?))).collect()
    }

    /// The same among a section's records, of whatever kind.
    pub fn naming_in(
        &self,
        did: &Did,
        Section { repo, scope }: &Section,
    ) -> Result<Vec<StoredRecord>> {
        if scope.is_holds() {
            return self.naming(did, repo);
        }
        let prefix = key(BY_SUBJECT, &[did.as_str(), repo.as_str()]);
        let all = self.indexed(prefix, &[], |tail| Ok((repo.clone(), path_part(tail, 0)?)));
        all.filter(|record| record.as_ref().map_or(true, |it| scope.covers(it.path.as_str())))
            .collect()
    }

    /// Records of any repo that have named a membership.
    pub fn referring(&self) -> impl Iterator<Item = Result<StoredRecord>> {
        self.indexed(vec![REFERRING], &[], |tail| Ok((part(tail, 0)?, path_part(tail, 1)?)))
    }

    pub fn referring_paths(&self, repo: &Did) -> Result<Vec<RepoPath>> {
        self.tails(key(REFERRING, &[repo.as_str()]), &[]).map(|tail| path_part(&tail?, 0)).collect()
    }

    /// Whether a record of any repo has ever named `did`.
    pub fn was_named(&self, did: &Did) -> Result<bool> {
        Ok(self.next_part(key(BY_MEMBER, &[did.as_str()]), "")?.is_some())
    }

    /// Whether a record of `repo` has ever declared or named the hold.
    pub fn was_hold(&self, repo: &Did, hold: &HoldName) -> Result<bool> {
        Ok(self
            .tails(key(BY_HOLD, &[repo.as_str(), hold.key()]), &[])
            .next()
            .transpose()?
            .is_some())
    }

    /// Records that have been a declaration or had a pattern, for this hold or for every hold.
    pub fn general(&self, repo: &Did, hold: &HoldName) -> Result<Vec<StoredRecord>> {
        let under = |hold| {
            self.indexed(key(GENERAL, &[repo.as_str(), hold]), &[], |tail| {
                Ok((repo.clone(), path_part(tail, 0)?))
            })
        };
        under(hold.key()).chain(under(EVERY)).collect()
    }

    /// Records that have named the hold, by DID or else by `handle`, newest first.
    pub fn naming_hold(
        &self,
        repo: &Did,
        hold: &HoldName,
        handle: Option<&Handle>,
    ) -> impl Iterator<Item = Result<StoredRecord>> {
        let prefix = key(BY_HOLD, &[repo.as_str(), hold.key(), handle.map_or("", Handle::as_str)]);
        let from = format!("{:016x}", !self.seq);
        let tails = self.tails(prefix, from.as_bytes());
        tails.filter_map(|tail| {
            tail.and_then(|tail| self.record(repo, &path_part(&tail, 1)?)).transpose()
        })
    }

    /// The next handle after `previous` by which a record has named the hold.
    pub fn next_hold_handle(
        &self,
        repo: &Did,
        hold: &HoldName,
        previous: Option<&Handle>,
    ) -> Result<Option<Handle>> {
        let next = self.next_part(
            key(BY_HOLD, &[repo.as_str(), hold.key()]),
            previous.map_or("", Handle::as_str),
        )?;
        Ok(next.and_then(|handle| handle.parse().ok()))
    }

    /// The next hold after `previous` that a record of `repo` has ever named.
    pub fn next_hold(&self, repo: &Did, previous: &str) -> Result<Option<HoldName>> {
        Ok(self
            .next_part(key(BY_HOLD, &[repo.as_str()]), previous)?
            .as_deref()
            .and_then(HoldName::from_key))
    }

    /// The next repo after `previous` that has had records; given a subject, one that could admit it.
    pub fn next_repo(&self, previous: &str, subject: Option<&Did>) -> Result<Option<Did>> {
        let next = match subject {
            None => self.next_part(vec![RECORD], previous)?,
            Some(did) => {
                let own = (did.as_str() > previous).then(|| did.to_string());
                let named = self.next_part(key(BY_MEMBER, &[did.as_str()]), previous)?;
                [own, named, self.next_part(vec![OPEN], previous)?].into_iter().flatten().min()
            }
        };
        next.map(|did| did.parse().map_err(|_| StoreError::Damaged("key"))).transpose()
    }

    /// Records in any repo that have been faulty and spoke of `repo`'s holds, after `previous`.
    pub fn faulty(
        &self,
        repo: &Did,
        previous: (&str, &str),
    ) -> impl Iterator<Item = Result<StoredRecord>> {
        let from = [previous.0.as_bytes(), &[0], previous.1.as_bytes(), &[1]].concat();
        let tails = self.tails(key(FAULTY, &[repo.as_str()]), &from);
        tails.filter_map(|tail| {
            tail.and_then(|tail| self.record(&part(&tail, 0)?, &path_part(&tail, 1)?)).transpose()
        })
    }

    /// The first position after `previous` with a fact about one of `accounts`.
    pub fn next_about<'a>(
        &self,
        accounts: impl IntoIterator<Item = &'a Did>,
        previous: u64,
    ) -> Result<Option<u64>> {
        let mut first = None::<u64>;
        for did in accounts {
            let next = self
                .tails(key(BY_ACCOUNT, &[did.as_str()]), &(previous + 1).to_be_bytes())
                .next()
                .transpose()?;
            let next = next.and_then(|tail| tail.try_into().ok()).map(u64::from_be_bytes);
            first = first.into_iter().chain(next).min();
        }
        Ok(first.filter(|seq| *seq <= self.seq))
    }

    /// The first time after `previous` at which a record was ever set to expire.
    pub fn next_expiry(
        &self,
        repo: Option<&Did>,
        previous: Timestamp,
    ) -> Result<Option<Timestamp>> {
        let next = self
            .next_part(key(BY_EXPIRY, &[repo.map_or(EVERY, Did::as_str)]), &time_part(previous))?;
        Ok(next.and_then(|micros| micros.parse().ok()).map(Timestamp::from_micros))
    }

    /// Records that have been set to expire at `time`.
    pub fn expiring(
        &self,
        repo: Option<&Did>,
        time: Timestamp,
    ) -> impl Iterator<Item = Result<StoredRecord>> {
        let prefix = key(BY_EXPIRY, &[repo.map_or(EVERY, Did::as_str), &time_part(time)]);
        self.indexed(prefix, &[], |tail| Ok((part(tail, 0)?, path_part(tail, 1)?)))
    }

    /// Accounts that have ever had `handle` verified.
    pub fn holders(&self, handle: &Handle) -> Result<Vec<Did>> {
        self.tails(key(BY_HANDLE, &[handle.as_str()]), &[]).map(|tail| part(&tail?, 0)).collect()
    }
}
