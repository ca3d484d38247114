//! Reading whatever can still be read of a damaged database. The original is left as it is.

use std::{
    fs, io,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
};

use fjall::{Database, Iter, KvPair, Slice};

use crate::store::{
    Result, StoreError,
    disk::ROWS,
    engine::{self, OpenError},
    file_system::remove_folder,
    integrity::{
        LASTING_KEYSPACES,
        files::{self, keyspace_folder},
        journal::{self, JournalExtent, JournalFile},
    },
};

/// A new database with the damaged database's whole batches, and those of its keyspaces that open.
pub struct SalvagedDatabase(Database);

impl SalvagedDatabase {
    /// Puts the new database together in the folder `work`.
    pub fn of(damaged: &Path, work: &Path, extent: JournalExtent) -> Result<Self> {
        let failed = |error| StoreError::Folder(work.into(), error);
        let mut usable = Vec::new();
        for number in LASTING_KEYSPACES {
            let keyspace = keyspace_folder(damaged, number);
            if keyspace.is_dir() {
                transplant(&[number], damaged, work)?;
                match engine::open(work) {
                    Ok(_) => usable.push(number),
                    Err(OpenError::Damaged(damage)) => {
                        tracing::warn!("the tables in {keyspace:?} are lost: {damage}");
                    }
                    Err(OpenError::Failed(error)) => return Err(error),
                }
            }
        }

        transplant(&usable, damaged, work)?;
        if damaged.is_dir() {
            copy_journals(damaged, work, extent).map_err(failed)?;
        }
        match engine::open(work) {
            Ok(database) => Ok(Self(database)),
            Err(OpenError::Damaged(damage)) => Err(StoreError::Disk(damage.to_string())),
            Err(OpenError::Failed(error)) => Err(error),
        }
    }

    /// A keyspace's rows in order, less those between its first and its last unreadable block.
    pub fn rows(&self, name: &str) -> Result<impl Iterator<Item = KvPair> + use<>> {
        let keyspace = engine::keyspace(&self.0, name)?;
        let mut from_start = keyspace.range(ROWS);
        let mut is_in_tail = false;
        Ok(std::iter::from_fn(move || match read(&mut from_start, Iter::next) {
            SalvagedRow::Found(row) => Some(row),
            SalvagedRow::Unreadable if !is_in_tail => {
                is_in_tail = true;
                let mut from_end = keyspace.range(ROWS);
                let mut first_of_tail = None;
                while let SalvagedRow::Found((key, _)) = read(&mut from_end, Iter::next_back) {
                    first_of_tail = Some(key);
                }

                from_start = keyspace.range(&*first_of_tail?..&ROWS.end[..]);
                match read(&mut from_start, Iter::next) {
                    SalvagedRow::Found(row) => Some(row),
                    SalvagedRow::Unreadable | SalvagedRow::End => None,
                }
            }
            SalvagedRow::Unreadable | SalvagedRow::End => None,
        }))
    }

    /// `None` if the row is absent, or cannot be read.
    pub fn get(&self, name: &str, key: &[u8]) -> Option<Slice> {
        let keyspace = engine::keyspace(&self.0, name).ok()?;
        catch_unwind(AssertUnwindSafe(|| keyspace.get(key))).ok()?.ok()?
    }

    /// About how many rows a keyspace has.
    pub fn count(&self, name: &str) -> Result<u64> {
        Ok(engine::keyspace(&self.0, name)?.approximate_len() as u64)
    }
}

/// What one step through a keyspace finds.
enum SalvagedRow {
    Found(KvPair),
    Unreadable,
    End,
}

/// Takes one step through a keyspace. A damaged block can make fjall panic, so panics are caught.
fn read(rows: &mut Iter, step: fn(&mut Iter) -> Option<fjall::Guard>) -> SalvagedRow {
    match catch_unwind(AssertUnwindSafe(|| step(rows).map(fjall::Guard::into_inner))) {
        Ok(Some(Ok(row))) => SalvagedRow::Found(row),
        Ok(None) => SalvagedRow::End,
        Ok(Some(Err(_))) | Err(_) => SalvagedRow::Unreadable,
    }
}

/// Makes a new database at `work`, with copies of these keyspaces of `damaged` in place of its own.
fn transplant(keyspaces: &[u64], damaged: &Path, work: &Path) -> Result<()> {
    let failed = |error| StoreError::Folder(work.into(), error);
    remove_folder(work).map_err(failed)?;
    engine::create(work)?;

    for number in keyspaces {
        let copy = keyspace_folder(work, *number);
        let replace = || {
            remove_folder(&copy)?;
            files::copy_folder(&keyspace_folder(damaged, *number), &copy)?;
            if files::manifest_damage(&copy)?.is_some() {
                files::point_at_newest_manifest(&copy)?;
            }
            Ok(())
        };
        replace().map_err(failed)?;
    }
    Ok(())
}

fn copy_journals(from: &Path, to: &Path, extent: JournalExtent) -> io::Result<()> {
    // As one journal, so that fjall flushes nothing while it opens.
    let mut batches = Vec::new();
    for path in journal::paths(from)? {
        batches.extend(JournalFile::read(path)?.without_damage(extent));
    }
    fs::write(to.join("0.jnl"), batches)
}
