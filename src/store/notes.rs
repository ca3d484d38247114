//! Working state, such as how far each stream has been read. No decision depends on it, so it is
//! kept outside the log.

use fjall::Keyspace;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    KeyValue, Result, StoreWrite,
    disk::{KeyspaceId, StoreDatabase},
    encoding::{decode, encode, key_part, make_key},
    note_keys::{CHECKED, CHECKPOINT, CURSOR, NOTICE, POSITION, RESTORATION, STREAM_ORIGIN},
};
use crate::{
    acl::{
        RepoSection,
        fact::{SectionScope, Service},
    },
    proto::{Cid, Did, ServiceUrl, Tid, Timestamp, key::PublicKey},
};

/// The last message of a cluster's stream that a folder has taken in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalPosition {
    pub seq: u64,
    /// The message's unique id, which shows whether the stream has since been replaced.
    pub id: String,
}

/// How far one *section* of a repo has been read: its hold records, or its lists, follows or trust
/// lists. A section is followed for as long as it has a checkpoint.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SectionCheckpoint {
    pub repo: Did,
    #[serde(default, skip_serializing_if = "SectionScope::is_holds")]
    pub scope: SectionScope,
    /// `None` until the repo has been read whole.
    pub head: Option<RepoHead>,
    /// How many live records the section's collections have.
    pub rules: u64,
    pub usage: StorageUsage,
}

impl SectionCheckpoint {
    pub fn section(&self) -> RepoSection {
        RepoSection { repo: self.repo.clone(), scope: self.scope.clone() }
    }

    /// The revision that the repo has been indexed up to, which a query can wait for by giving
    /// `minRev`. Only the section of hold records counts for that.
    pub(super) fn rev(&self) -> Option<(Did, Tid)> {
        if !self.scope.is_holds() {
            return None;
        }
        Some((self.repo.clone(), self.head.as_ref()?.rev))
    }
}

pub(super) fn checkpoint_key(RepoSection { repo, scope }: &RepoSection) -> Vec<u8> {
    make_key(CHECKPOINT, &[scope.as_str(), repo.as_str()])
}

/// The last commit of a repo that has been accepted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RepoHead {
    pub rev: Tid,
    /// The tree root.
    pub data: Cid,
    /// The account's signing key when this commit was accepted.
    pub key: PublicKey,
    /// The commit itself. Version 1 of the data folder did not keep it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub commit: Option<Cid>,
}

/// The last event of a source that has been handled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceCursor {
    pub seq: u64,
    /// Tells that event from another with the same number. Version 1 did not keep it.
    pub fingerprint: Option<u32>,
}

/// The bytes that a repo has added to the disk, which count against `--daily-limit` and
/// `--disk-budget`. Repos that `--track` names have no such limits, and are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StorageUsage {
    /// Days since 1970, UTC.
    pub day: i64,
    pub today: u64,
    pub total: u64,
}

/// A firehose's `#account` event, kept out of the log until muster first has a use for that account.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccountNotice {
    /// The relay or PDS that sent the event.
    pub by: Service,
    /// The account's status, such as `takendown`. `None` if it is active.
    pub inactive: Option<String>,
}

/// A note that the folder was restored or repaired. Whatever happened between entry `seq` and
/// `time` is lost.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Restoration {
    pub seq: u64,
    pub time: Timestamp,
}

impl Restoration {
    pub(super) fn key(&self) -> Vec<u8> {
        [&[RESTORATION][..], &self.time.micros().to_be_bytes()].concat()
    }
}

/// A reader of the notes: cursors, checkpoints, look-up times, notices and restorations.
#[derive(Clone, Copy)]
pub struct WorkingState<'a> {
    keyspace: &'a Keyspace,
}

impl StoreDatabase {
    pub fn notes(&self) -> WorkingState<'_> {
        WorkingState { keyspace: self.keyspace(KeyspaceId::Notes) }
    }
}

impl WorkingState<'_> {
    pub(super) fn get<T: DeserializeOwned>(self, key: Vec<u8>) -> Result<Option<T>> {
        self.keyspace.get(key)?.map(|value| decode(&value, "note")).transpose()
    }

    fn all<T: DeserializeOwned>(self, prefix: Vec<u8>) -> Result<Vec<T>> {
        self.keyspace.prefix(prefix).map(|item| decode(&item.value()?, "note")).collect()
    }

    pub(super) fn position(self) -> Result<Option<JournalPosition>> {
        self.get(POSITION.into())
    }

    /// The id of the first message of the cluster's stream that the folder is a copy of.
    pub fn stream_origin(self) -> Result<Option<String>> {
        self.get(STREAM_ORIGIN.into())
    }

    pub fn cursor(self, source: &ServiceUrl) -> Result<Option<SourceCursor>> {
        let Some(value) = self.keyspace.get(make_key(CURSOR, &[source.as_str()]))? else {
            return Ok(None);
        };

        // Version 1 of the data folder stored the number alone.
        if let Ok(seq) = decode(&value, "note") {
            return Ok(Some(SourceCursor { seq, fingerprint: None }));
        }
        decode(&value, "note").map(Some)
    }

    pub fn checkpoints(self) -> Result<Vec<SectionCheckpoint>> {
        self.all(vec![CHECKPOINT])
    }

    pub fn checkpoint(self, section: &RepoSection) -> Result<Option<SectionCheckpoint>> {
        self.get(checkpoint_key(section))
    }

    /// When an account was last *looked up*, if ever: when its DID document, handle and status were
    /// fetched. An old look-up is repeated before it is trusted.
    pub fn last_looked_up(self, did: &Did) -> Result<Option<Timestamp>> {
        self.get(make_key(CHECKED, &[did.as_str()]))
    }

    /// Every account looked up since `time`.
    pub fn looked_up_since(self, time: Timestamp) -> impl Iterator<Item = Result<Did>> + use<> {
        let read = move |item: fjall::Guard| {
            let (key, value) = item.into_inner()?;
            if decode::<Timestamp>(&value, "note")? < time {
                return Ok(None);
            }
            key_part(&key[1..], 0).map(Some)
        };
        self.keyspace.prefix([CHECKED]).filter_map(move |item| read(item).transpose())
    }

    /// Every restore and repair of the folder, oldest first.
    pub fn restorations(self) -> Result<Vec<Restoration>> {
        self.all(vec![RESTORATION])
    }

    pub fn last_restored(self) -> Result<Option<Timestamp>> {
        Ok(self.restorations()?.last().map(|restoration| restoration.time))
    }

    /// The account's `#account` events that have not yet become facts, one for each service.
    pub fn notices(self, did: &Did) -> Result<Vec<AccountNotice>> {
        self.all(make_key(NOTICE, &[did.as_str()]))
    }
}

/// Each of these methods sets a note, or removes the note if given `None`.
impl StoreWrite {
    fn note(&mut self, key: Vec<u8>, value: Option<&impl Serialize>) -> Result<()> {
        self.notes.push(KeyValue(key, value.map(encode).transpose()?));
        Ok(())
    }

    pub fn set_cursor(&mut self, source: &ServiceUrl, cursor: Option<SourceCursor>) -> Result<()> {
        self.note(make_key(CURSOR, &[source.as_str()]), cursor.as_ref())
    }

    pub fn set_checkpoint(
        &mut self,
        section: &RepoSection,
        checkpoint: Option<&SectionCheckpoint>,
    ) -> Result<()> {
        self.rev = checkpoint.and_then(SectionCheckpoint::rev);
        self.note(checkpoint_key(section), checkpoint)
    }

    /// Notes when an account was looked up.
    pub fn set_looked_up(&mut self, did: &Did, time: Timestamp) -> Result<()> {
        self.note(make_key(CHECKED, &[did.as_str()]), Some(&time))
    }

    pub fn set_notice(
        &mut self,
        did: &Did,
        by: &Service,
        notice: Option<&AccountNotice>,
    ) -> Result<()> {
        self.note(make_key(NOTICE, &[did.as_str(), by.url().as_str()]), notice)
    }
}
