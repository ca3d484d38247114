//! Making a data folder from a backup. It appears verified and whole, or not at all.

use std::{io::Read, path::Path};

use super::{
    BackupError, BackupHeader, BackupReader,
    format::{BackupRow, SigningKeyFile},
    read_key_files,
};
use crate::{
    acl::admin::AdminAct,
    proto::Clock,
    secrets::write_private,
    store::{
        StoreError,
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
    let key_files = copy_rows(reader, work, &mut progress)?;
    rebuild_with(work, ProofChecking::Check, |done, total| {
        progress(RecoveryStage::Verifying, done, total)
    })?;

    let failed = |error| folder.error(error);
    for there in read_key_files(&folder.path).map_err(failed)? {
        if key_files.iter().any(|file| file.kind == there.kind && file.contents != there.contents) {
            return Err(BackupError::OtherKey(folder.path.join(there.name)));
        }
    }
    for SigningKeyFile { name, contents, .. } in key_files {
        write_private(&folder.path.join(name), &String::from_utf8_lossy(&contents))
            .map_err(failed)?;
    }
    Ok(folder.take_database_from(work)?)
}

/// Copies the backup's rows into a new data folder at `path`, logs the restore there, and gives the signing keys.
fn copy_rows(
    reader: &mut BackupReader<impl Read>,
    path: &Path,
    progress: &mut impl FnMut(RecoveryStage, u64, u64),
) -> Result<Vec<SigningKeyFile>, BackupError> {
    let disk = StoreDatabase::open(path)?;
    let mut writer = BulkWriter::new(&disk);
    let mut key_files: Vec<SigningKeyFile> = Vec::new();
    let mut rows = 0;
    while let Some(row) = reader.next_row()? {
        match row {
            BackupRow::Stored { keyspace, key, value } => writer.put(keyspace, key, value)?,
            BackupRow::KeyFile(file) => {
                key_files.retain(|earlier| earlier.kind != file.kind);
                key_files.push(file);
            }
        }
        rows += 1;
        progress(RecoveryStage::Reading, rows, reader.header.rows.max(rows));
    }

    let time = Clock::System.now().max(reader.header.time);
    let restoration = Restoration { seq: reader.header.seq, time };
    writer.put(KeyspaceId::Notes, restoration.key(), encode(&restoration)?)?;
    writer.flush()?;

    let head = disk.log().head()?;
    let hash = head.hash.map(|hash| hash.to_string());
    if head.seq != reader.header.seq || hash != reader.header.hash {
        return Err(BackupError::Damaged("has a log that does not end where it says"));
    }
    disk.append_admin_act(AdminAct::Restored { backup_time: reader.header.time })?;
    Ok(key_files)
}
