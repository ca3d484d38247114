//! Working state that is no input to a decision, and so stays outside the chain.

use fjall::Keyspace;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    Cell, Result, Write,
    disk::{decode, encode, key, part},
};
use crate::{
    acl::{
        Section,
        fact::{Scope, Service},
    },
    proto::{Cid, Did, ServiceUrl, Tid, Timestamp, key::PublicKey},
};

const CURSOR: u8 = b'c';
const CHECKPOINT: u8 = b'p';
const CHECKED: u8 = b'k';
const NOTICE: u8 = b'n';
const RESTORATION: u8 = b'b';

/// The number of the view in use. A rebuild makes the next.
pub(super) const VIEW_NUMBER: &[u8] = b"v";
/// Present while decisions may be waiting in memory.
pub(super) const RECORDING: &[u8] = b"d";
pub(super) const POSITION: &[u8] = b"s";
/// The key of the first decision that the cluster has not been given.
pub(super) const UNSHARED: &[u8] = b"u";
pub(super) const GATHERED: &[u8] = b"g";
/// The id of the first message of the cluster's stream, which tells it from any other stream.
pub(super) const STREAM_ORIGIN: &[u8] = b"o";

/// Whether a note is about this copy of the log, and so untrue of any other.
pub(super) fn is_local(key: &[u8]) -> bool {
    [VIEW_NUMBER, RECORDING, POSITION, UNSHARED, GATHERED, STREAM_ORIGIN].contains(&key)
}

/// Whether a repair keeps a note. A cursor may be past frames whose facts were lost.
pub(super) fn outlasts_repair(key: &[u8]) -> bool {
    !is_local(key) && key.first() != Some(&CURSOR)
}

pub(super) fn is_lookup_time(key: &[u8]) -> bool {
    key.first() == Some(&CHECKED)
}

pub(super) fn is_checkpoint(key: &[u8]) -> bool {
    key.first() == Some(&CHECKPOINT)
}

/// The last message of a cluster's stream that a folder has taken in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub seq: u64,
    /// No other stream has a message with this id.
    pub id: String,
}

/// Where a followed repo stands. Its presence is what makes a repo followed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub repo: Did,
    #[serde(default, skip_serializing_if = "Scope::is_holds")]
    pub scope: Scope,
    /// `None` until the repo has been read whole.
    pub head: Option<RepoHead>,
    /// Live records in its collections.
    pub rules: u64,
    pub usage: Usage,
}

impl Checkpoint {
    pub fn section(&self) -> Section {
        Section { repo: self.repo.clone(), scope: self.scope.clone() }
    }

    /// What `minRev` is compared with.
    pub(super) fn rev(&self) -> Option<(Did, Tid)> {
        Some((self.repo.clone(), self.head.as_ref().filter(|_| self.scope.is_holds())?.rev))
    }
}

pub(super) fn checkpoint_key(Section { repo, scope }: &Section) -> Vec<u8> {
    key(CHECKPOINT, &[scope.as_str(), repo.as_str()])
}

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
pub struct Cursor {
    pub seq: u64,
    /// Tells that event from another with the same number. Version 1 did not keep it.
    pub fingerprint: Option<u32>,
}

/// Bytes written for a repo that the operator did not name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Days since 1970, UTC.
    pub day: i64,
    pub today: u64,
    pub total: u64,
}

/// An `#account` event that has not yet become a fact.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notice {
    pub by: Service,
    pub inactive: Option<String>,
}

/// The folder was restored or repaired. Whatever happened between entry `seq` and `time` is lost.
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

#[derive(Clone, Copy)]
pub struct Notes<'a>(pub(super) &'a Keyspace);

impl Notes<'_> {
    pub(super) fn get<T: DeserializeOwned>(self, key: Vec<u8>) -> Result<Option<T>> {
        self.0.get(key)?.map(|value| decode(&value, "note")).transpose()
    }

    fn all<T: DeserializeOwned>(self, prefix: Vec<u8>) -> Result<Vec<T>> {
        self.0.prefix(prefix).map(|item| decode(&item.value()?, "note")).collect()
    }

    pub(super) fn position(self) -> Result<Option<Position>> {
        self.get(POSITION.into())
    }

    pub fn stream_origin(self) -> Result<Option<String>> {
        self.get(STREAM_ORIGIN.into())
    }

    pub fn cursor(self, source: &ServiceUrl) -> Result<Option<Cursor>> {
        let Some(value) = self.0.get(key(CURSOR, &[source.as_str()]))? else { return Ok(None) };
        // Version 1 of the data folder stored the number alone.
        if let Ok(seq) = decode(&value, "note") {
            return Ok(Some(Cursor { seq, fingerprint: None }));
        }
        decode(&value, "note").map(Some)
    }

    pub fn checkpoints(self) -> Result<Vec<Checkpoint>> {
        self.all(vec![CHECKPOINT])
    }

    pub fn checkpoint(self, section: &Section) -> Result<Option<Checkpoint>> {
        self.get(checkpoint_key(section))
    }

    /// When an account was last looked up, if ever.
    pub fn checked(self, did: &Did) -> Result<Option<Timestamp>> {
        self.get(key(CHECKED, &[did.as_str()]))
    }

    /// Every account looked up since `time`.
    pub fn checked_since(self, time: Timestamp) -> impl Iterator<Item = Result<Did>> + use<> {
        let read = move |item: fjall::Guard| {
            let (key, value) = item.into_inner()?;
            (decode::<Timestamp>(&value, "note")? >= time).then(|| part(&key[1..], 0)).transpose()
        };
        self.0.prefix([CHECKED]).filter_map(move |item| read(item).transpose())
    }

    /// Oldest first.
    pub fn restorations(self) -> Result<Vec<Restoration>> {
        self.all(vec![RESTORATION])
    }

    pub fn last_restored(self) -> Result<Option<Timestamp>> {
        Ok(self.restorations()?.last().map(|it| it.time))
    }

    pub fn notices(self, did: &Did) -> Result<Vec<Notice>> {
        self.all(key(NOTICE, &[did.as_str()]))
    }
}

/// Each of these sets a note, or removes it given `None`.
impl Write {
    fn note(&mut self, key: Vec<u8>, value: Option<&impl Serialize>) -> Result<()> {
        self.notes.push(Cell(key, value.map(encode).transpose()?));
        Ok(())
    }

    pub fn cursor(&mut self, source: &ServiceUrl, cursor: Option<Cursor>) -> Result<()> {
        self.note(key(CURSOR, &[source.as_str()]), cursor.as_ref())
    }

    pub fn checkpoint(&mut self, section: &Section, checkpoint: Option<&Checkpoint>) -> Result<()> {
        self.rev = checkpoint.and_then(Checkpoint::rev);
        self.note(checkpoint_key(section), checkpoint)
    }

    pub fn checked(&mut self, did: &Did, time: Timestamp) -> Result<()> {
        self.note(key(CHECKED, &[did.as_str()]), Some(&time))
    }

    pub fn notice(&mut self, did: &Did, by: &Service, notice: Option<&Notice>) -> Result<()> {
        self.note(key(NOTICE, &[did.as_str(), by.url().as_str()]), notice)
    }
}
