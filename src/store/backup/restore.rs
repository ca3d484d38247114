//! Making a data folder from a backup. It appears verified and whole, or not at all.

use std::{fs, io::Read, path::Path};

use super::{BackupError, Header, Reader, read_key};
use crate::{
    proto::Clock,
    secrets::write_private,
    store::{
        HOLD_KEY, StoreError,
        disk::{Batch, Disk, Space, encode},
        folder::{Folder, RESTORING},
        notes::Restoration,
        refold::prove_and_rebuild,
    },
};

const BATCH_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Reading,
    Verifying,
}

/// `path` may hold blobs already. `progress` is told how much of a stage is done, and of how much.
pub fn restore(
    input: impl Read,
    path: &Path,
    mut progress: impl FnMut(Stage, u64, u64),
) -> Result<Header, BackupError> {
    let mut reader = Reader::open(input)?;
    let failed = |error| StoreError::Folder(path.into(), error);
    if path.join("db").try_exists().map_err(failed)? {
        return Err(BackupError::Occupied(path.into()));
    }
    let (folder, work) = (Folder::open(path)?, path.join(RESTORING));
    let empty = || {
        let removed = if work.exists() { fs::remove_dir_all(&work) } else { Ok(()) };
        removed.and_then(|()| fs::create_dir(&work)).map_err(failed)
    };
    empty()?;
    let mut restore = || {
        let key = fill(&mut reader, &work, &mut progress)?;
        let head = prove_and_rebuild(&work, |done, total| progress(Stage::Verifying, done, total))?;
        if (head.seq, head.hash.map(|hash| hash.to_string()))
            != (reader.header.seq, reader.header.hash.clone())
        {
            return Err(BackupError::Damaged("has a log that does not end where it says"));
        }
        if let Some(key) = key {
            if read_key(path).map_err(failed)?.is_some_and(|there| there != key) {
                return Err(BackupError::OtherKey(path.join(HOLD_KEY)));
            }
            write_private(&path.join(HOLD_KEY), &String::from_utf8_lossy(&key)).map_err(failed)?;
        }
        folder.upgrade_format()?;
        Ok(folder.create("db", |partial| fs::rename(work.join("db"), partial).map_err(failed))?)
    };
    restore().or_else(|error| empty().map_err(BackupError::from).and(Err(error)))?;
    fs::remove_dir_all(&work).map_err(failed)?;
    Ok(reader.header)
}

/// Gives the hold's key, if there is one.
fn fill(
    reader: &mut Reader<impl Read>,
    path: &Path,
    progress: &mut impl FnMut(Stage, u64, u64),
) -> Result<Option<Vec<u8>>, BackupError> {
    let (disk, mut hold_key) = (Disk::open(path)?, None);
    let (mut batch, mut bytes, mut rows) = (Batch::default(), 0, 0);
    while let Some((space, key, value)) = reader.next()? {
        (bytes, rows) = (bytes + 100 + key.len() + value.len(), rows + 1);
        match space {
            Some(space) => batch.set(space, key, Some(value)),
            None => hold_key = Some(value),
        }
        if bytes > BATCH_BYTES {
            disk.write(std::mem::take(&mut batch), false)?;
            bytes = 0;
            progress(Stage::Reading, rows, reader.header.rows.max(rows));
        }
    }
    let time = Clock::System.now().max(reader.header.time);
    let restoration = Restoration { seq: reader.header.seq, time };
    batch.set(Space::Notes, restoration.key(), Some(encode(&restoration)?));
    disk.write(batch, false)?;
    disk.sync()?;
    Ok(hold_key)
}
