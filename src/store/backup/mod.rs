//! Backups: one instant of everything but the view and the blobs. `schema/layout.md` gives the format.

mod format;
mod restore;

use std::{io, path::Path, sync::Arc};

use data_encoding::HEXLOWER;
use fjall::{Readable, Snapshot};
pub use format::{Header, Reader};
pub use restore::{Stage, restore};

use self::format::{Kind, Writer};
use super::{
    HOLD_KEY, StoreError,
    disk::{Disk, ROWS, Space, key},
    notes,
    refold::RefoldError,
};
use crate::proto::{
    Timestamp,
    block::{cid_of, sha256},
};

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("this is not a muster backup; make one with `muster backup`")]
    NotABackup,
    #[error("the backup has version {0}, and this muster reads version {max}; upgrade muster", max = format::VERSION)]
    Newer(u64),
    #[error("the backup {0}; use another copy")]
    Damaged(&'static str),
    #[error(
        "{0:?} already holds muster data; restore into a new folder, or move its db folder away, which keeps its blobs"
    )]
    Occupied(std::path::PathBuf),
    #[error(
        "{0:?} is not the key in the backup; move it away, and put it back afterwards to use it"
    )]
    OtherKey(std::path::PathBuf),
    #[error("the backup's log does not verify: {0}")]
    Log(#[from] RefoldError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub struct Backup {
    disk: Arc<Disk>,
    snapshot: Snapshot,
    header: Header,
    key: Option<Vec<u8>>,
}

fn read_key(folder: &Path) -> io::Result<Option<Vec<u8>>> {
    match std::fs::read(folder.join(HOLD_KEY)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

/// It serves for one run of the server, so one given to an impostor is worth nothing.
fn proof(key: &[u8], started: Timestamp) -> String {
    HEXLOWER.encode(&sha256(&[format!("muster backup {started} ").as_bytes(), key].concat()))
}

/// Shows that the caller can read the signing key in `folder`, and tells nothing of it.
pub fn key_proof(folder: &Path, started: Timestamp) -> Option<String> {
    Some(proof(&read_key(folder).ok()??, started))
}

impl Backup {
    pub(super) fn take(disk: Arc<Disk>, time: Timestamp) -> Result<Self, StoreError> {
        let snapshot = disk.snapshot()?;
        let last = snapshot
            .last_key_value(disk.space(Space::Log))
            .map(fjall::Guard::into_inner)
            .transpose()?;
        let seq = last
            .as_ref()
            .and_then(|(seq, _)| seq.first_chunk().copied())
            .map_or(0, u64::from_be_bytes);
        let rows =
            Kind::SPACES.iter().map(|(_, space)| disk.space(*space).approximate_len() as u64).sum();
        let header =
            Header::new(time, seq, last.map(|(_, entry)| cid_of(&entry).to_string()), rows);
        let key = read_key(disk.folder())
            .map_err(|error| StoreError::Folder(disk.folder().into(), error))?;
        Ok(Self { disk, snapshot, header, key })
    }

    /// `None` if it holds no signing key.
    pub fn key_proof(&self, started: Timestamp) -> Option<String> {
        self.key.as_deref().map(|key| proof(key, started))
    }

    pub fn write(self, out: impl io::Write) -> Result<(), BackupError> {
        let mut out = Writer::new(out, &self.header)?;
        let uploads = ["upload", "receipt"].map(|table| key(b't', &[table]));
        self.key.iter().try_for_each(|key| out.row(Kind::Key, &[], key))?;
        for (kind, space) in Kind::SPACES {
            for item in self.snapshot.range(self.disk.space(space), ROWS) {
                let (key, value) = item.into_inner().map_err(StoreError::from)?;
                // An upload is nothing without its parts. A restore loses decisions as a crash does.
                let left_out =
                    kind == Kind::Note && notes::is_local(&key) && key != notes::RECORDING
                        || kind == Kind::Hold && uploads.iter().any(|table| key.starts_with(table));
                if !left_out {
                    out.row(kind, &key, &value)?;
                }
            }
        }
        Ok(out.finish()?)
    }
}
