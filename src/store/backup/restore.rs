//! Making a data folder from a backup. It appears verified and whole, or not at all.

use std::{io::Read, path::Path};

use super::{BackupError, BackupHeader, BackupReader, format::BackupRow, read_hold_key};
use crate::{
    proto::Clock,
    secrets::write_private,
    store::{
        HOLD_KEY, StoreError,
        disk::{BulkWriter, KeyspaceId, StoreDatabase},
        encoding::encode,
        file_system::remove_folder,
        folder::{DATABASE, DataFolder, RESTORING},
        notes::Restoration,
        ownership::ActingAsOwner,
        refold::{ProofChecking, rebuild_with},
    },
};

/// The part of a restore or a repair that is under way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RecoveryStage {
    Reading,
    Verifying,
}

/// Makes the data folder at `path` from a backup. The folder may hold blobs already.
/// `progress` is told how much of a stage is done, and of how much.
pub fn restore(
    input: impl Read,
    path: &Path,
    progress: impl FnMut(RecoveryStage, u64, u64),
) -> Result<BackupHeader, BackupError> {
    let mut reader = BackupReader::open(input)?;
    let failed = |error| StoreError::Folder(path.into(), error);
    if path.join(DATABASE).try_exists().map_err(failed)? {
        return Err(BackupError::Occupied(path.into()));
    }

    let _owner = ActingAsOwner::of(path);
    let folder = DataFolder::open(path)?;
    let work = path.join(RESTORING);
    let empty_work = || remove_folder(&work).and_then(|()| folder.make_private_folder(RESTORING));
    empty_work().map_err(failed)?;
    if let Err(error) = restore_through(&work, &mut reader, &folder, progress) {
        empty_work().map_err(failed)?;
        return Err(error);
    }

    remove_folder(&work).map_err(failed)?;
    Ok(reader.header)
}

/// Makes the database in the folder `work`, and moves it to `folder` once it has been verified.
fn restore_through(
    work: &Path,
    reader: &mut BackupReader<impl Read>,
    folder: &DataFolder,
    mut progress: impl FnMut(RecoveryStage, u64, u64),
) -> Result<(), BackupError> {
    let hold_key = copy_rows(reader, work, &mut progress)?;
    let head = rebuild_with(work, ProofChecking::Check, |done, total| {
        progress(RecoveryStage::Verifying, done, total)
    })?;
    let hash = head.hash.map(|hash| hash.to_string());
    if head.seq != reader.header.seq || hash != reader.header.hash {
        return Err(BackupError::Damaged("has a log that does not end where it says"));
    }

    if let Some(key) = hold_key {
        let failed = |error| folder.error(error);
        let key_file = folder.path.join(HOLD_KEY);
        if read_hold_key(&folder.path).map_err(failed)?.is_some_and(|there| there != key) {
            return Err(BackupError::OtherKey(key_file));
        }
        write_private(&key_file, &String::from_utf8_lossy(&key)).map_err(failed)?;
    }
    Ok(folder.take_database_from(work)?)
}

/// Copies the backup's rows into a new data folder at `path`, and gives the hold's key, if there is
/// one.
fn copy_rows(
    reader: &mut BackupReader<impl Read>,
    path: &Path,
    progress: &mut impl FnMut(RecoveryStage, u64, u64),
) -> Result<Option<Vec<u8>>, BackupError> {
    let disk = StoreDatabase::open(path)?;
    let mut writer = BulkWriter::new(&disk);
    let mut hold_key = None;
    let mut rows = 0;
    while let Some(BackupRow { keyspace, key, value }) = reader.next_row()? {
        match keyspace {
            Some(keyspace) => writer.put(keyspace, key, value)?,
            None => hold_key = Some(value),
        }
        rows += 1;
        progress(RecoveryStage::Reading, rows, reader.header.rows.max(rows));
    }

    let time = Clock::System.now().max(reader.header.time);
    let restoration = Restoration { seq: reader.header.seq, time };
    writer.put(KeyspaceId::Notes, restoration.key(), encode(&restoration)?)?;
    writer.flush()?;
    disk.sync()?;
    Ok(hold_key)
}
