//! Reading the view as it was at one position. Each answer is a few seeks, however long the log.

use std::{ops::Range, sync::Arc};

use fjall::Keyspace;
use foldhash::HashMap;

use super::{
    LogReader, Result, StoreError,
    disk::{KeyspaceId, StoreDatabase},
    encoding::{decode, key_part, make_key, path_part, prefix_end, with_number},
    notes::WorkingState,
    view::RecordVersion,
    view_keys::{
        BY_ACCOUNT, BY_EXPIRY, BY_HANDLE, BY_HOLD, BY_MEMBER, BY_SUBJECT, CURRENT, EVERY, FAULTY,
        GENERAL, HISTORY, MEMBERSHIP, OPEN, RECORD, REFERRING, closing_key, record_key, time_part,
    },
};
use crate::{
    acl::{
        HoldName, RepoSection,
        fact::{Fact, SectionScope, TokenCid},
        identity::Identity,
        record::Rule,
        sync::RepoSync,
    },
    proto::{Cid, Did, Handle, RepoPath, ServiceUrl, Timestamp},
};

/// One version of a record, as the view on disk has it.
#[derive(Clone, Debug)]
pub struct StoredRecord {
    pub repo: Did,
    pub path: RepoPath,
    pub cid: Cid,
    pub bytes: Vec<u8>,
    /// The log position at which this version took effect.
    pub seq: u64,
}

impl StoredRecord {
    pub fn rule(&self) -> Rule {
        Rule::read(&self.repo, self.path.clone(), &self.bytes)
    }
}

/// A reader of the view on disk, as the view was when entry `seq` was the log's last.
#[derive(Clone)]
pub struct ViewAt {
    disk: Arc<StoreDatabase>,
    pub seq: u64,
}

/// What one stored version of a record means at the position that is being read.
enum VersionEffect {
    /// The version had not taken effect, so an older version decides.
    NotYet,
    Deleted,
    Live(StoredRecord),
}

/// Where each spanning change that a read has met was closed. `u64::MAX` means never.
type ClosingPositions = HashMap<u64, u64>;

impl ViewAt {
    pub(super) fn new(disk: Arc<StoreDatabase>, seq: u64) -> Self {
        Self { disk, seq }
    }

    /// A reader of the same view at another position.
    pub fn at(&self, seq: u64) -> Self {
        Self::new(self.disk.clone(), seq)
    }

    pub fn log(&self) -> LogReader<'_> {
        self.disk.log()
    }

    /// The present working state, since notes have no history.
    pub fn notes(&self) -> WorkingState<'_> {
        self.disk.notes()
    }

    fn keyspace(&self) -> &Keyspace {
        self.disk.keyspace(KeyspaceId::View)
    }

    /// What follows `prefix` in each key under the prefix, from the suffix `from` on.
    fn key_suffixes(
        &self,
        prefix: Vec<u8>,
        from: &[u8],
    ) -> impl DoubleEndedIterator<Item = Result<Vec<u8>>> + use<> {
        let skip = prefix.len();
        let range = [&prefix, from].concat()..prefix_end(prefix);
        self.keyspace().range(range).map(move |item| Ok(item.key()?[skip..].to_vec()))
    }

    /// The least key part that directly follows `prefix` and sorts after `previous`.
    fn next_part(&self, prefix: Vec<u8>, previous: &str) -> Result<Option<String>> {
        let from = [previous.as_bytes(), &[1]].concat();
        self.key_suffixes(prefix, &from).next().map(|suffix| key_part(&suffix?, 0)).transpose()
    }

    /// The latest fact in a slot, such as one account's identity.
    fn fact(&self, slot: &[&str]) -> Result<Option<Fact>> {
        let prefix = make_key(HISTORY, slot);
        let newest = self
            .keyspace()
            .range(with_number(prefix.clone(), !self.seq)..prefix_end(prefix))
            .next();
        newest.map(|item| decode(&item.value()?, "fact")).transpose()
    }

    pub fn settings(&self) -> Result<Option<Fact>> {
        self.fact(&["settings"])
    }

    /// The sync state of a repo's hold records.
    pub fn sync(&self, repo: &Did) -> Result<RepoSync> {
        self.sync_of(&RepoSection::holds(repo))
    }

    /// The sync state of any section of a repo.
    pub fn sync_of(&self, RepoSection { repo, scope }: &RepoSection) -> Result<RepoSync> {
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

    /// Whether the account `by` has revoked the delegation.
    pub fn is_revoked(&self, delegation: TokenCid, by: &Did) -> Result<bool> {
        Ok(self.fact(&["revocation", &delegation.to_string(), by.as_str()])?.is_some())
    }

    /// Each service's last word on an account's status.
    pub fn statuses(&self, did: &Did) -> Result<Vec<Fact>> {
        let mut statuses = Vec::new();
        for suffix in self.key_suffixes(make_key(CURRENT, &["account", did.as_str()]), &[]) {
            let suffix = suffix?;
            let service_kind: String = key_part(&suffix, 0)?;
            let url: String = key_part(&suffix, 1)?;
            statuses.extend(self.fact(&["account", did.as_str(), &service_kind, &url])?);
        }
        Ok(statuses)
    }

    /// The source's span that was running at `time`, and the next span.
    pub fn spans(&self, url: &ServiceUrl, time: Timestamp) -> Result<Vec<Fact>> {
        let prefix = make_key(CURRENT, &["source", url.as_str()]);
        let time = time_part(time);
        let just_after_time = [&prefix, time.as_bytes(), &[1]].concat();
        let running_since = match self.keyspace().range(prefix.clone()..just_after_time).next_back()
        {
            Some(row) => Some(key_part::<String>(&row.key()?[prefix.len()..], 0)?),
            None => None,
        };
        let next_since = self.next_part(prefix, &time)?;

        let mut spans = Vec::new();
        for since in [running_since, next_since].into_iter().flatten() {
            spans.extend(self.fact(&["source", url.as_str(), &since])?);
        }
        Ok(spans)
    }

    /// The live record at a path, if there is one.
    pub fn record(&self, repo: &Did, path: &RepoPath) -> Result<Option<StoredRecord>> {
        let prefix = record_key(repo, path);
        let newest_first = with_number(prefix.clone(), !self.seq)..prefix_end(prefix);
        let mut closings = ClosingPositions::default();
        for row in self.keyspace().range(newest_first) {
            let (key, value) = row.into_inner()?;
            match self.version_effect(repo, &key, &value, &mut closings)? {
                VersionEffect::NotYet => {}
                VersionEffect::Deleted => return Ok(None),
                VersionEffect::Live(record) => return Ok(Some(record)),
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
        self.records_of(&RepoSection::holds(repo), previous)
    }

    /// A section's live records whose paths sort after `previous`.
    pub fn records_of(
        &self,
        section: &RepoSection,
        previous: &str,
    ) -> impl Iterator<Item = Result<StoredRecord>> + use<> {
        let ranges = record_key_ranges(section, previous);
        let keyspace = self.keyspace().clone();
        let view = self.clone();
        let repo = section.repo.clone();

        let mut closings = ClosingPositions::default();
        // A record's versions come newest first. The first that is in effect hides the rest.
        let mut decided_record = Vec::new();
        let mut read = move |row: fjall::Guard| {
            let (key, value) = row.into_inner()?;
            let record_key = key.split_last_chunk::<8>().map_or(&[][..], |(start, _seq)| start);
            if record_key == decided_record {
                return Ok(None);
            }

            let record = match view.version_effect(&repo, &key, &value, &mut closings)? {
                VersionEffect::NotYet => return Ok(None),
                VersionEffect::Deleted => None,
                VersionEffect::Live(record) => Some(record),
            };
            record_key.clone_into(&mut decided_record);
            Ok(record)
        };

        ranges
            .into_iter()
            .filter(|range| range.start < range.end)
            .flat_map(move |range| keyspace.range(range))
            .filter_map(move |row| read(row).transpose())
    }

    /// A repo's live records of one hold collection.
    pub fn collection(
        &self,
        repo: &Did,
        name: &'static str,
    ) -> impl Iterator<Item = Result<StoredRecord>> + use<> {
        let is_in_collection = move |record: &StoredRecord| record.path.collection() == name;
        self.records(repo, &format!("{name}/"))
            .take_while(move |record| record.as_ref().map_or(true, is_in_collection))
    }

    /// Where a spanning change was closed, if it ever was.
    pub fn closed_at(&self, repo: &Did, scope: &SectionScope, change: u64) -> Result<Option<u64>> {
        self.keyspace()
            .get(closing_key(repo, scope, change))?
            .map(|at| decode(&at, "change"))
            .transpose()
    }

    /// Decodes a stored version of a record, and says whether the version had taken effect.
    fn version_effect(
        &self,
        repo: &Did,
        key: &[u8],
        value: &[u8],
        closings: &mut ClosingPositions,
    ) -> Result<VersionEffect> {
        let (parts, inverted_seq) = key.split_last_chunk().ok_or(StoreError::Damaged("record"))?;
        let version: RecordVersion = decode(value, "record")?;

        // A part of a spanning change takes effect only where the change is closed.
        let seq = match version.change {
            None => !u64::from_be_bytes(*inverted_seq),
            Some(change) => match closings.get(&change) {
                Some(closed_at) => *closed_at,
                None => {
                    let scope = SectionScope::of(&path_part(parts, 1)?);
                    let closed_at = self.closed_at(repo, &scope, change)?.unwrap_or(u64::MAX);
                    closings.insert(change, closed_at);
                    closed_at
                }
            },
        };
        if seq > self.seq {
            return Ok(VersionEffect::NotYet);
        }

        let Some(cid) = version.cid else { return Ok(VersionEffect::Deleted) };
        Ok(VersionEffect::Live(StoredRecord {
            repo: repo.clone(),
            path: path_part(parts, 1)?,
            cid,
            bytes: version.bytes.into(),
            seq,
        }))
    }

    /// The live records that an index points to under `prefix`. The records may have changed since
    /// they were indexed. `locate` reads a record's repo and path from the rest of an index key.
    fn indexed(
        &self,
        prefix: Vec<u8>,
        locate: impl Fn(&[u8]) -> Result<(Did, RepoPath)>,
    ) -> impl Iterator<Item = Result<StoredRecord>> {
        let read = move |suffix: Result<Vec<u8>>| {
            let (repo, path) = locate(&suffix?)?;
            self.record(&repo, &path)
        };
        self.key_suffixes(prefix, &[]).filter_map(move |suffix| read(suffix).transpose())
    }

    /// Records of `repo` that have named `did`.
    pub fn records_naming(&self, did: &Did, repo: &Did) -> Result<Vec<StoredRecord>> {
        let prefix = make_key(BY_MEMBER, &[did.as_str(), repo.as_str()]);
        self.indexed(prefix, |suffix| Ok((repo.clone(), path_part(suffix, 0)?))).collect()
    }

    /// Records of a section, of whatever kind, that have named `did`.
    pub fn records_naming_in(
        &self,
        did: &Did,
        RepoSection { repo, scope }: &RepoSection,
    ) -> Result<Vec<StoredRecord>> {
        if scope.is_holds() {
            return self.records_naming(did, repo);
        }

        let prefix = make_key(BY_SUBJECT, &[did.as_str(), repo.as_str()]);
        let all = self.indexed(prefix, |suffix| Ok((repo.clone(), path_part(suffix, 0)?)));
        all.filter(|record| {
            record.as_ref().map_or(true, |record| scope.covers(record.path.as_str()))
        })
        .collect()
    }

    /// Records of any repo that have named a membership.
    pub fn referring_records(&self) -> impl Iterator<Item = Result<StoredRecord>> {
        self.indexed(vec![REFERRING], |suffix| Ok((key_part(suffix, 0)?, path_part(suffix, 1)?)))
    }

    /// The paths of the records of `repo` that have ever named a membership.
    pub fn referring_paths(&self, repo: &Did) -> Result<Vec<RepoPath>> {
        self.key_suffixes(make_key(REFERRING, &[repo.as_str()]), &[])
            .map(|suffix| path_part(&suffix?, 0))
            .collect()
    }

    /// Whether a record of any repo has ever named `did`.
    pub fn was_named(&self, did: &Did) -> Result<bool> {
        Ok(self.next_part(make_key(BY_MEMBER, &[did.as_str()]), "")?.is_some())
    }

    /// Whether a record of `repo` has ever declared or named the hold.
    pub fn was_hold(&self, repo: &Did, hold: &HoldName) -> Result<bool> {
        let prefix = make_key(BY_HOLD, &[repo.as_str(), hold.key()]);
        let first = self.key_suffixes(prefix, &[]).next().transpose()?;
        Ok(first.is_some())
    }

    /// Records that have been a declaration or had a pattern, for this hold or for every hold.
    pub fn general_records(&self, repo: &Did, hold: &HoldName) -> Result<Vec<StoredRecord>> {
        let under = |hold| {
            self.indexed(make_key(GENERAL, &[repo.as_str(), hold]), |suffix| {
                Ok((repo.clone(), path_part(suffix, 0)?))
            })
        };
        under(hold.key()).chain(under(EVERY)).collect()
    }

    /// Records that have named the hold, by DID or else by `handle`, newest first.
    pub fn records_naming_hold(
        &self,
        repo: &Did,
        hold: &HoldName,
        handle: Option<&Handle>,
    ) -> impl Iterator<Item = Result<StoredRecord>> {
        let prefix =
            make_key(BY_HOLD, &[repo.as_str(), hold.key(), handle.map_or("", Handle::as_str)]);
        let from = format!("{:016x}", !self.seq);
        let suffixes = self.key_suffixes(prefix, from.as_bytes());
        suffixes.filter_map(|suffix| {
            suffix.and_then(|suffix| self.record(repo, &path_part(&suffix, 1)?)).transpose()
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
            make_key(BY_HOLD, &[repo.as_str(), hold.key()]),
            previous.map_or("", Handle::as_str),
        )?;
        Ok(next.and_then(|handle| handle.parse().ok()))
    }

    /// The next hold after `previous` that a record of `repo` has ever named.
    pub fn next_hold(&self, repo: &Did, previous: &str) -> Result<Option<HoldName>> {
        let next = self.next_part(make_key(BY_HOLD, &[repo.as_str()]), previous)?;
        Ok(next.as_deref().and_then(HoldName::from_key))
    }

    /// The next repo after `previous` that has had hold records. Given a subject, only a repo that
    /// could admit the subject counts.
    pub fn next_repo(&self, previous: &str, subject: Option<&Did>) -> Result<Option<Did>> {
        let next = match subject {
            None => self.next_part(vec![RECORD], previous)?,
            Some(did) => {
                let own = (did.as_str() > previous).then(|| did.to_string());
                let named = self.next_part(make_key(BY_MEMBER, &[did.as_str()]), previous)?;
                let open = self.next_part(vec![OPEN], previous)?;
                [own, named, open].into_iter().flatten().min()
            }
        };
        next.map(|did| did.parse().map_err(|_| StoreError::Damaged("key"))).transpose()
    }

    /// Records in any repo that have been faulty and spoke of `repo`'s holds, after the given
    /// record.
    pub fn faulty_records(
        &self,
        repo: &Did,
        previous_repo: &str,
        previous_path: &str,
    ) -> impl Iterator<Item = Result<StoredRecord>> {
        let from = [previous_repo.as_bytes(), &[0], previous_path.as_bytes(), &[1]].concat();
        let suffixes = self.key_suffixes(make_key(FAULTY, &[repo.as_str()]), &from);
        suffixes.filter_map(|suffix| {
            suffix
                .and_then(|suffix| self.record(&key_part(&suffix, 0)?, &path_part(&suffix, 1)?))
                .transpose()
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
            let prefix = make_key(BY_ACCOUNT, &[did.as_str()]);
            let suffix =
                self.key_suffixes(prefix, &(previous + 1).to_be_bytes()).next().transpose()?;
            let next = suffix.and_then(|suffix| suffix.try_into().ok()).map(u64::from_be_bytes);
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
        let next = self.next_part(
            make_key(BY_EXPIRY, &[repo.map_or(EVERY, Did::as_str)]),
            &time_part(previous),
        )?;
        Ok(next.and_then(|micros| micros.parse().ok()).map(Timestamp::from_micros))
    }

    /// Records that have been set to expire at `time`.
    pub fn records_expiring_at(
        &self,
        repo: Option<&Did>,
        time: Timestamp,
    ) -> impl Iterator<Item = Result<StoredRecord>> {
        let prefix = make_key(BY_EXPIRY, &[repo.map_or(EVERY, Did::as_str), &time_part(time)]);
        self.indexed(prefix, |suffix| Ok((key_part(suffix, 0)?, path_part(suffix, 1)?)))
    }

    /// Accounts that have ever had `handle` verified.
    pub fn handle_holders(&self, handle: &Handle) -> Result<Vec<Did>> {
        self.key_suffixes(make_key(BY_HANDLE, &[handle.as_str()]), &[])
            .map(|suffix| key_part(&suffix?, 0))
            .collect()
    }
}

/// The ranges of keys that hold a section's records after the path `previous`. Some may be empty.
fn record_key_ranges(
    RepoSection { repo, scope }: &RepoSection,
    previous: &str,
) -> Vec<Range<Vec<u8>>> {
    let tag = if scope.is_holds() { RECORD } else { MEMBERSHIP };
    let start_of = |prefix: &str| [&make_key(tag, &[repo.as_str()]), prefix.as_bytes()].concat();
    let after_previous = prefix_end(make_key(tag, &[repo.as_str(), previous]));
    if matches!(scope, SectionScope::Holds) {
        return vec![after_previous..prefix_end(start_of(""))];
    }

    let mut ranges = Vec::new();
    for prefix in scope.prefixes().iter() {
        ranges.push(start_of(prefix).max(after_previous.clone())..prefix_end(start_of(prefix)));
    }
    ranges
}
