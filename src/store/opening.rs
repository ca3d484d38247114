//! Opening a data folder's database, which succeeds only if nothing is missing from it.

use std::{fs, io, path::Path};

use fjall::{Database, Keyspace};

use super::{
    LogEntry, Result, StoreError,
    encoding::decode,
    engine::{self, OpenError, VIEW_PREFIX, existing_keyspace},
    file_system::remove_folder,
    folder::{DATABASE, DataFolder},
    integrity::{DamageCure, FolderDamage, files, mark::ProgressMark, stamps::WriteStamp},
    note_keys::{POSITION, VIEW_NUMBER},
    view_keys::BY_ACCOUNT,
};

/// How much of each keyspace's tables a start reads. Each block has a checksum too, which fjall
/// checks whenever it reads the block.
pub const TABLE_BYTES_AT_START: u64 = 64 << 20;
/// Where a copy of a database that does not open is tried without its view.
const TRIAL_FOLDER: &str = "trial.partial";

/// A keyspace that has been checked, and its latest write.
pub struct CheckedKeyspace {
    pub keyspace: Keyspace,
    pub stamp: WriteStamp,
}

/// A database in which everything but the view is whole.
pub struct OpenedDatabase {
    pub log: Keyspace,
    pub blocks: CheckedKeyspace,
    pub notes: CheckedKeyspace,
    pub hold: CheckedKeyspace,
    pub decisions: Keyspace,
    pub view: std::result::Result<CheckedKeyspace, FolderDamage>,
    pub view_number: u64,
    /// The log's last entry.
    pub seq: u64,
    pub in_cluster: bool,
    pub database: Database,
}

/// What to do about a view that keeps the whole database from opening.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BrokenView {
    Refuse,
    Delete,
}

/// Opens the folder's database, or makes it. `table_bytes` is how much of each keyspace to read.
pub fn open(
    folder: &DataFolder,
    table_bytes: u64,
    broken_view: BrokenView,
) -> Result<OpenedDatabase> {
    let failed = |error| folder.error(error);
    let path = folder.path.join(DATABASE);
    let mark = ProgressMark::read(&folder.path).map_err(failed)?;
    if mark.is_none() && !path.try_exists().map_err(failed)? {
        folder.create(DATABASE, engine::create)?;
    }

    // With no mark, any batch may have been synced. In a cluster, any may have been answered from.
    let last_synced_batch =
        mark.filter(|mark| !mark.in_cluster).map_or(u64::MAX, |mark| mark.batch);
    let mark = mark.unwrap_or_default();
    let cure = if mark.in_cluster { DamageCure::Rejoin } else { DamageCure::Repair };
    let explain = |error| match error {
        OpenError::Damaged(damage) => folder.damaged(damage, cure),
        OpenError::Failed(error) => error,
    };
    if let Some(damage) = files::find_damage(&path, last_synced_batch).map_err(failed)? {
        return Err(folder.damaged(damage, cure));
    }

    let damage = match open_engine(&path) {
        Ok(database) => return check_keyspaces(database, &mark, table_bytes).map_err(explain),
        Err(OpenError::Damaged(damage)) => damage,
        Err(OpenError::Failed(error)) => return Err(error),
    };
    if !is_whole_without_view(folder, &mark).map_err(failed)? {
        return Err(folder.damaged(damage, cure));
    }
    if broken_view == BrokenView::Refuse {
        return Err(folder.damaged(damage, DamageCure::Rebuild));
    }
    delete_views(&path).map_err(failed)?;
    open_engine(&path)
        .and_then(|database| check_keyspaces(database, &mark, table_bytes))
        .map_err(explain)
}

/// Opens the database with fjall, unless the manifest of a view is damaged.
fn open_engine(path: &Path) -> std::result::Result<Database, OpenError> {
    let failed = |error| StoreError::Folder(path.into(), error);
    for view in files::view_folders(path).map_err(failed)? {
        // A view that was being made or deleted has no manifest, and fjall removes it.
        if view.join(files::MANIFEST_POINTER).exists()
            && let Some(damage) = files::manifest_damage(&view).map_err(failed)?
        {
            return Err(damage.into());
        }
    }
    engine::open(path)
}

fn delete_views(database: &Path) -> io::Result<()> {
    for view in files::view_folders(database)? {
        fs::remove_dir_all(view)?;
    }
    Ok(())
}

/// Whether a copy of the database passes its checks once its views are deleted. The trial is
/// needed because fjall does not say which keyspace it could not open.
fn is_whole_without_view(folder: &DataFolder, mark: &ProgressMark) -> io::Result<bool> {
    let trial = folder.path.join(TRIAL_FOLDER);
    remove_folder(&trial)?;
    folder.make_private_folder(TRIAL_FOLDER)?;
    files::copy_folder(&folder.path.join(DATABASE), &trial)?;
    delete_views(&trial)?;

    let opened = engine::open(&trial);
    let is_whole =
        opened.and_then(|database| check_keyspaces(database, mark, TABLE_BYTES_AT_START)).is_ok();
    remove_folder(&trial)?;
    Ok(is_whole)
}

/// Checks each keyspace's tables and stamps against the log and the mark.
fn check_keyspaces(
    database: Database,
    mark: &ProgressMark,
    table_bytes: u64,
) -> std::result::Result<OpenedDatabase, OpenError> {
    let readable = |name: &str| {
        let keyspace = existing_keyspace(&database, name)?;
        files::check_tables(&keyspace, table_bytes)?;
        Ok::<_, FolderDamage>(keyspace)
    };
    let log = readable("log")?;
    let seq = check_log(&log, mark)?;

    let stamped = |name: &str, marked_writes: u64| {
        let keyspace = readable(name)?;
        let stamp = WriteStamp::read(&keyspace)?;
        if stamp.seq > seq {
            return Err(FolderDamage::AheadOfLog {
                keyspace: name.into(),
                ahead: stamp.seq,
                found: seq,
            });
        }
        if stamp.number < marked_writes {
            return Err(FolderDamage::LostWrites(name.into()));
        }
        Ok(CheckedKeyspace { keyspace, stamp })
    };
    let blocks = stamped("blocks", mark.blocks)?;
    let notes = stamped("notes", mark.notes)?;
    let hold = stamped("hold", mark.hold)?;
    let decisions = readable("decisions")?;

    let view_number = match notes.keyspace.get(VIEW_NUMBER)? {
        Some(number) => decode(&number, "note")?,
        None => 0,
    };
    let view = stamped(&format!("{VIEW_PREFIX}{view_number}"), 0);
    let view = match view.and_then(|view| check_view(view, seq)) {
        // The log has lost what the view still shows, so a rebuild would hide the loss.
        Err(damage @ FolderDamage::AheadOfLog { .. }) => return Err(damage.into()),
        view => view,
    };

    let in_cluster = notes.keyspace.contains_key(POSITION)?;
    Ok(OpenedDatabase {
        log,
        blocks,
        notes,
        hold,
        decisions,
        view,
        view_number,
        seq,
        in_cluster,
        database,
    })
}

/// Checks that the log has lost no entry, and gives the number of its last entry.
fn check_log(log: &Keyspace, mark: &ProgressMark) -> std::result::Result<u64, OpenError> {
    let seq = match log.last_key_value() {
        Some(last) => decode::<LogEntry>(&last.value()?, "log entry")?.seq,
        None => 0,
    };
    if seq < mark.seq {
        return Err(
            FolderDamage::ShortLog { found: seq, expected: mark.seq, time: mark.time }.into()
        );
    }
    // No entry is ever replaced or deleted, so this count is exact.
    if (log.approximate_len() as u64) < seq {
        return Err(FolderDamage::LostWrites("log".into()).into());
    }
    Ok(seq)
}

/// Checks that the view is as of `seq`, which is the log's last entry.
fn check_view(
    view: CheckedKeyspace,
    seq: u64,
) -> std::result::Result<CheckedKeyspace, FolderDamage> {
    let name = view.keyspace.name().to_string();
    if view.stamp.number > 0 {
        return if view.stamp.seq < seq { Err(FolderDamage::LostWrites(name)) } else { Ok(view) };
    }

    // Version 1 of the data folder has no stamps, but the view indexes entries by their accounts.
    for row in view.keyspace.prefix([BY_ACCOUNT]) {
        let ahead = row.key()?.last_chunk().copied().map_or(0, u64::from_be_bytes);
        if ahead > seq {
            return Err(FolderDamage::AheadOfLog { keyspace: name, ahead, found: seq });
        }
    }
    Ok(view)
}
