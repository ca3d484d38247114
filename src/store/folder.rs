//! The data folder: its lock, its format version, and who may read it.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;

use super::{
    Result, StoreError,
    file_system::{make_private_folder, open_in_place},
    integrity::{DamageCure, FolderDamage, mark::MARK_FILE},
    ownership::hand_back,
};

/// The version of the data folder that this muster writes.
pub const FORMAT: &str = "2";
/// Folders of these versions open as they are, and become [`FORMAT`] at their first write.
const OLDER_FORMATS: [&str; 1] = ["1"];
const FORMAT_FILE: &str = "FORMAT";
pub const DATABASE: &str = "db";
/// Where a restore and a repair work. A failed run leaves its folder, so that the data folder
/// does not pass for a new one.
pub const RESTORING: &str = "restore.partial";
pub const REPAIRING: &str = "repair.partial";
/// The file that has the hold's signing key.
pub const HOLD_KEY: &str = "hold.key";
/// The file that has the keys which sign a registry's tokens.
pub const REGISTRY_KEY: &str = "registry.key";
/// These folders hold the key that signs our URLs, private records and private blobs.
const PRIVATE_FOLDERS: [&str; 4] = [DATABASE, "blobs", "uploads", "scratch"];

/// A data folder, locked against other processes while this value lives.
pub struct DataFolder {
    pub path: PathBuf,
    has_older_format: Mutex<bool>,
    _lock: File,
}

/// Fails unless a muster has used the folder.
pub fn require_existing(path: &Path) -> Result<()> {
    for name in [FORMAT_FILE, DATABASE] {
        if path.join(name).try_exists().map_err(|error| StoreError::Folder(path.into(), error))? {
            return Ok(());
        }
    }
    Err(StoreError::NoData(path.into()))
}

/// Fails if the folder lacks a database because a restore or a repair was cut short.
pub fn require_no_failed_restore(path: &Path) -> Result<()> {
    if path.join(DATABASE).exists() {
        return Ok(());
    }
    if path.join(RESTORING).exists() {
        return Err(StoreError::HalfRestored(path.into()));
    }
    if path.join(REPAIRING).exists() {
        let damage = FolderDamage::MissingFile(path.join(DATABASE));
        return Err(StoreError::DamagedFolder {
            folder: path.into(),
            damage,
            cure: DamageCure::Repair,
        });
    }
    Ok(())
}

/// Fails unless a muster could make the folder. The check leaves nothing behind.
pub fn require_creatable(path: &Path) -> Result<()> {
    let nearest = path.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
    tempfile::tempfile_in(nearest).map(drop).map_err(|error| StoreError::Folder(path.into(), error))
}

impl DataFolder {
    /// Makes the folder if need be, locks the folder, and checks its format.
    pub fn open(path: &Path) -> Result<Self> {
        let failed = |error| StoreError::Folder(path.into(), error);
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed)?;
        let lock = open_in_place(&path.join("LOCK")).map_err(failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::Locked(path.into()),
            TryLockError::Error(error) => failed(error),
        })?;

        let folder = Self { path: path.into(), has_older_format: Mutex::new(false), _lock: lock };
        folder.check_format()?;
        for name in PRIVATE_FOLDERS.into_iter().filter(|name| path.join(name).is_dir()) {
            folder.make_private_folder(name).map_err(failed)?;
        }
        Ok(folder)
    }

    fn check_format(&self) -> Result<()> {
        let found = match fs::read(self.path.join(FORMAT_FILE)) {
            Ok(bytes) => String::from_utf8_lossy(&bytes).trim().to_owned(),
            Err(error) if error.kind() == ErrorKind::NotFound => return self.write_format(),
            Err(error) => return Err(self.error(error)),
        };

        if OLDER_FORMATS.contains(&found.as_str()) {
            *self.has_older_format.lock() = true;
        } else if found != FORMAT {
            return Err(StoreError::NewerFormat(
                self.path.clone(),
                found.chars().take(20).collect(),
            ));
        }
        Ok(())
    }

    pub fn has_older_format(&self) -> bool {
        *self.has_older_format.lock()
    }

    /// Call before storing anything that an older muster could misread.
    pub fn upgrade_format(&self) -> Result<()> {
        let mut has_older_format = self.has_older_format.lock();
        if *has_older_format {
            self.write_format()?;
            *has_older_format = false;
        }
        Ok(())
    }

    fn write_format(&self) -> Result<()> {
        self.create(FORMAT_FILE, |partial| {
            let write = |mut file: File| writeln!(file, "{FORMAT}").and_then(|()| file.sync_all());
            open_in_place(partial).and_then(write).map_err(|error| self.error(error))
        })
    }

    /// Wraps an I/O error with the folder's path.
    pub fn error(&self, error: io::Error) -> StoreError {
        StoreError::Folder(self.path.clone(), error)
    }

    pub fn damaged(&self, damage: FolderDamage, cure: DamageCure) -> StoreError {
        StoreError::DamagedFolder { folder: self.path.clone(), damage, cure }
    }

    pub fn make_private_folder(&self, name: &str) -> io::Result<()> {
        make_private_folder(&self.path.join(name))
    }

    /// Makes `name` appear whole or not at all, whenever the process is killed. `make` builds the
    /// file or folder at the temporary path that it is given.
    pub fn create(&self, name: &str, make: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        let failed = |error| self.error(error);
        let partial = self.path.join(format!("{name}.partial"));
        if partial.is_dir() {
            fs::remove_dir_all(&partial).map_err(failed)?;
        }
        if PRIVATE_FOLDERS.contains(&name) {
            make_private_folder(&partial).map_err(failed)?;
        }

        make(&partial)?;
        fs::rename(&partial, self.path.join(name)).map_err(failed)?;
        self.sync().map_err(failed)
    }

    /// Moves the database and its mark here from another data folder. This folder must have no
    /// database.
    pub fn take_database_from(&self, other: &Path) -> Result<()> {
        let failed = |error| self.error(error);
        self.upgrade_format()?;

        // The mark goes first, since the old mark would make the new database seem damaged.
        for name in [MARK_FILE, DATABASE] {
            fs::rename(other.join(name), self.path.join(name)).map_err(failed)?;
            self.sync().map_err(failed)?;
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }
}

impl Drop for DataFolder {
    fn drop(&mut self) {
        hand_back(&self.path);
    }
}
