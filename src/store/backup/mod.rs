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

use self::format::{BackupRowKind, BackupWriter, SigningKeyFile};
use super::{
    StoreError,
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
    key_files: Vec<SigningKeyFile>,
}

/// The signing keys that the folder has.
fn read_key_files(folder: &Path) -> io::Result<Vec<SigningKeyFile>> {
    let mut files = Vec::new();
    for (kind, name) in BackupRowKind::KEY_FILES {
        match std::fs::read(folder.join(name)) {
            Ok(contents) => files.push(SigningKeyFile { kind, name, contents }),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
    }
    Ok(files)
}

/// Shows that the caller can read the signing keys in `folder`, and tells nothing of them. `None`
/// if the folder has no such key.
///
/// The server's start time is hashed too, so a proof that is given to an impostor is worth nothing.
pub fn key_proof(folder: &Path, started: Timestamp) -> io::Result<Option<String>> {
    let Some(file) = read_key_files(folder)?.into_iter().next() else { return Ok(None) };
    let text = [format!("muster backup {started} ").as_bytes(), &file.contents].concat();
    Ok(Some(HEXLOWER.encode(&sha256(&text))))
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

        let key_files = read_key_files(disk.folder())
            .map_err(|error| StoreError::Folder(disk.folder().into(), error))?;
        Ok(Self { disk, snapshot, header, key_files })
    }

    pub fn write(self, out: impl io::Write) -> Result<(), BackupError> {
        let mut out = BackupWriter::new(out, &self.header)?;
        for file in &self.key_files {
            out.write_row(file.kind, &[], &file.contents)?;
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
