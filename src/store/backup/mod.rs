//! Backups: one instant of everything but the view and the blobs. `schema/layout.md` gives the
//! format.
//!
//! Start reading at `Backup::write`. `format` reads and writes the bytes, and `restore` makes a
//! data folder from them.

mod format;
mod restore;

use std::{io, path::Path, sync::Arc};

use data_encoding::HEXLOWER;
use fjall::{Readable, Snapshot};
pub use format::{BackupHeader, BackupReader};
pub use restore::{RecoveryStage, restore};

use self::format::{BackupRowKind, BackupWriter};
use super::{
    HOLD_KEY, StoreError,
    disk::{KeyspaceId, ROWS, StoreDatabase},
    encoding::table_prefix,
    note_keys,
    refold::RefoldError,
};
use crate::proto::{
    Timestamp,
    block::{cid_of, sha256},
};

/// Why a backup could not be written, read or restored.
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

/// One instant of a data folder, which can be written out while work goes on.
pub struct BackupSnapshot {
    disk: Arc<StoreDatabase>,
    snapshot: Snapshot,
    header: BackupHeader,
    hold_key: Option<Vec<u8>>,
}

/// The hold's signing key, if the folder has such a key.
fn read_hold_key(folder: &Path) -> io::Result<Option<Vec<u8>>> {
    match std::fs::read(folder.join(HOLD_KEY)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

/// Hashes the signing key with the server's start time. The proof serves for one run of the server,
/// so a proof that is given to an impostor is worth nothing.
fn proof(key: &[u8], started: Timestamp) -> String {
    HEXLOWER.encode(&sha256(&[format!("muster backup {started} ").as_bytes(), key].concat()))
}

/// Shows that the caller can read the signing key in `folder`, and tells nothing of it.
pub fn key_proof(folder: &Path, started: Timestamp) -> Option<String> {
    Some(proof(&read_hold_key(folder).ok()??, started))
}

impl BackupSnapshot {
    pub(super) fn take(disk: Arc<StoreDatabase>, time: Timestamp) -> Result<Self, StoreError> {
        let snapshot = disk.snapshot()?;

        let mut seq = 0;
        let mut hash = None;
        if let Some(last) = snapshot.last_key_value(disk.keyspace(KeyspaceId::Log)) {
            let (key, entry) = last.into_inner()?;
            seq = key.first_chunk().copied().map_or(0, u64::from_be_bytes);
            hash = Some(cid_of(&entry).to_string());
        }
        let mut rows = 0;
        for (_, id) in BackupRowKind::KEYSPACES {
            rows += disk.keyspace(id).approximate_len() as u64;
        }
        let header = BackupHeader::new(time, seq, hash, rows);

        let hold_key = read_hold_key(disk.folder())
            .map_err(|error| StoreError::Folder(disk.folder().into(), error))?;
        Ok(Self { disk, snapshot, header, hold_key })
    }

    /// The proof that a caller must show to get this backup. `None` if the backup has no signing
    /// key.
    pub fn key_proof(&self, started: Timestamp) -> Option<String> {
        self.hold_key.as_deref().map(|key| proof(key, started))
    }

    pub fn write(self, out: impl io::Write) -> Result<(), BackupError> {
        let mut out = BackupWriter::new(out, &self.header)?;
        if let Some(hold_key) = &self.hold_key {
            out.write_row(BackupRowKind::Key, &[], hold_key)?;
        }

        let upload_tables = ["upload", "receipt"].map(table_prefix);
        for (kind, id) in BackupRowKind::KEYSPACES {
            for row in self.snapshot.range(self.disk.keyspace(id), ROWS) {
                let (key, value) = row.into_inner().map_err(StoreError::from)?;
                let is_left_out = match kind {
                    // The recording mark is kept, since a restore loses decisions as a crash does.
                    BackupRowKind::Note => note_keys::is_local(&key) && key != note_keys::RECORDING,
                    // An upload is nothing without its parts.
                    BackupRowKind::Hold => upload_tables.iter().any(|table| key.starts_with(table)),
                    _ => false,
                };
                if !is_left_out {
                    out.write_row(kind, &key, &value)?;
                }
            }
        }
        Ok(out.finish()?)
    }
}
