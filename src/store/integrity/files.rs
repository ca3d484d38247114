//! Checking fjall's manifests and tables against the checksums that it stores and does not verify.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use bytes::Buf;
use fjall::{AbstractTree, Keyspace};
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::{
    FolderDamage, LASTING_KEYSPACES,
    journal::{self, JournalFile},
};

/// The file that names a keyspace's manifest, `v<number>`, and has that manifest's hash.
pub const MANIFEST_POINTER: &str = "current";
/// Where fjall lists the other keyspaces. It deletes any that it does not find there.
const CATALOG: u64 = 0;

fn keyspaces_folder(database: &Path) -> PathBuf {
    database.join("keyspaces")
}

pub fn keyspace_folder(database: &Path, number: u64) -> PathBuf {
    keyspaces_folder(database).join(number.to_string())
}

/// The folders of the view in use, and of any that a rebuild left behind.
pub fn view_folders(database: &Path) -> io::Result<Vec<PathBuf>> {
    let mut folders = Vec::new();
    for entry in fs::read_dir(keyspaces_folder(database))? {
        let entry = entry?;
        let Ok(number) = entry.file_name().to_string_lossy().parse() else { continue };
        let is_lasting = number == CATALOG || LASTING_KEYSPACES.contains(&number);
        if !is_lasting && entry.file_type()?.is_dir() {
            folders.push(entry.path());
        }
    }
    Ok(folders)
}

/// Finds the damage to which fjall would answer by deleting data. It changes nothing.
pub fn find_damage(database: &Path, last_synced_batch: u64) -> io::Result<Option<FolderDamage>> {
    for path in [database.to_owned(), database.join("version")] {
        if !path.try_exists()? {
            return Ok(Some(FolderDamage::MissingFile(path)));
        }
    }

    for number in [CATALOG].into_iter().chain(LASTING_KEYSPACES) {
        if let Some(damage) = manifest_damage(&keyspace_folder(database, number))? {
            return Ok(Some(damage));
        }
    }

    let journals = journal::paths(database)?;
    if journals.is_empty() {
        return Ok(Some(FolderDamage::MissingFile(database.join("*.jnl"))));
    }
    for file in journals {
        let journal = JournalFile::read(file)?;
        if let Some(offset) = journal.first_damage(last_synced_batch) {
            return Ok(Some(FolderDamage::BrokenJournal { file: journal.path, offset }));
        }
    }
    Ok(None)
}

fn read_if_present(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

pub fn manifest_damage(keyspace: &Path) -> io::Result<Option<FolderDamage>> {
    let pointer_path = keyspace.join(MANIFEST_POINTER);
    let Some(pointer) = read_if_present(&pointer_path)? else {
        return Ok(Some(FolderDamage::MissingFile(pointer_path)));
    };
    let mut pointer = &pointer[..];
    let (Ok(number), Ok(hash)) = (pointer.try_get_u64_le(), pointer.try_get_u128_le()) else {
        return Ok(Some(FolderDamage::CorruptFile(pointer_path)));
    };

    let path = keyspace.join(format!("v{number}"));
    Ok(match read_if_present(&path)? {
        None => Some(FolderDamage::MissingFile(path)),
        Some(manifest) if xxh3_128(&manifest) != hash => Some(FolderDamage::CorruptFile(path)),
        Some(_) => None,
    })
}

/// Points a keyspace at its newest manifest, if it has any.
pub fn point_at_newest_manifest(keyspace: &Path) -> io::Result<()> {
    let mut newest = None;
    for entry in fs::read_dir(keyspace)? {
        let name = entry?.file_name();
        let number = name.to_str().and_then(|name| name.strip_prefix('v')?.parse::<u64>().ok());
        newest = newest.max(number);
    }
    let Some(number) = newest else { return Ok(()) };

    let hash = xxh3_128(&fs::read(keyspace.join(format!("v{number}")))?);
    let pointer = [&number.to_le_bytes()[..], &hash.to_le_bytes(), &[0]].concat();
    fs::write(keyspace.join(MANIFEST_POINTER), pointer)
}

/// Checks those of a keyspace's tables that fit in `max_bytes`, newest first.
pub fn check_tables(keyspace: &Keyspace, mut max_bytes: u64) -> Result<(), FolderDamage> {
    // While this is held, no compaction deletes a table.
    let version = keyspace.tree.current_version();
    for table in version.iter_tables() {
        let Some(left) = max_bytes.checked_sub(table.metadata.file_size) else { continue };
        max_bytes = left;

        match hash_file(&table.path) {
            Ok(hash) if hash == table.checksum().into_u128() => {}
            Ok(_) => return Err(FolderDamage::CorruptFile(table.path.to_path_buf())),
            Err(error) => {
                return Err(FolderDamage::Unreadable(format!("{:?}: {error}", table.path)));
            }
        }
    }
    Ok(())
}

fn hash_file(path: &Path) -> io::Result<u128> {
    let mut file = File::open(path)?;
    let mut hasher = Xxh3::new();
    let mut buffer = vec![0; 256 << 10];
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hasher.digest128()),
            count => hasher.update(&buffer[..count]),
        }
    }
}

/// Copies a database, or a folder of one. fjall never changes a table, so tables are only linked.
pub fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let copy = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_folder(&entry.path(), &copy)?;
        } else if !from.ends_with("tables") || fs::hard_link(entry.path(), &copy).is_err() {
            io::copy(&mut File::open(entry.path())?, &mut File::create(copy)?)?;
        }
    }
    Ok(())
}
