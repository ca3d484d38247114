//! The data folder: its lock and its format version.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;

use super::{Result, StoreError};

pub const FORMAT: &str = "2";
/// These open as they are, and become [`FORMAT`] at their first write.
const OLDER_FORMATS: [&str; 1] = ["1"];
const FORMAT_FILE: &str = "FORMAT";
/// Where a restore works. A failed one leaves it, so that the folder does not pass for a new one.
pub const RESTORING: &str = "restore.partial";
pub const HOLD_KEY: &str = "hold.key";

/// Holds the folder's lock while it lives.
pub struct Folder {
    pub path: PathBuf,
    has_older_format: Mutex<bool>,
    _lock: File,
}

pub fn require_existing(path: &Path) -> Result<()> {
    match path.join(FORMAT_FILE).try_exists() {
        Ok(true) => Ok(()),
        Ok(false) => Err(StoreError::NoData(path.into())),
        Err(error) => Err(StoreError::Folder(path.into(), error)),
    }
}

pub fn require_no_failed_restore(path: &Path) -> Result<()> {
    match path.join(RESTORING).exists() && !path.join("db").exists() {
        true => Err(StoreError::HalfRestored(path.into())),
        false => Ok(()),
    }
}

/// Whether a muster could open the folder, or make it. It leaves nothing behind.
pub fn inspect(path: &Path) -> Result<()> {
    if require_existing(path).is_ok() {
        return Folder::open(path).and_then(|_| require_no_failed_restore(path));
    }
    let nearest = path.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
    tempfile::tempfile_in(nearest).map(drop).map_err(|error| StoreError::Folder(path.into(), error))
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        let failed = |error| StoreError::Folder(path.into(), error);
        // It holds the key that signs our URLs, and private blobs.
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed)?;
        let lock = File::create(path.join("LOCK")).map_err(failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::Locked(path.into()),
            TryLockError::Error(error) => failed(error),
        })?;
        let folder = Self { path: path.into(), has_older_format: Mutex::new(false), _lock: lock };
        match fs::read_to_string(path.join(FORMAT_FILE)) {
            Ok(found) if found.trim() == FORMAT => {}
            Ok(found) if OLDER_FORMATS.contains(&found.trim()) => {
                *folder.has_older_format.lock() = true;
            }
            Ok(found) => {
                return Err(StoreError::NewerFormat(
                    path.into(),
                    found.trim().chars().take(20).collect(),
                ));
            }
            Err(error) if error.kind() == ErrorKind::NotFound => folder.write_format()?,
            Err(error) => return Err(failed(error)),
        }
        Ok(folder)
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
            let written = File::create(partial).and_then(write);
            written.map_err(|error| StoreError::Folder(self.path.clone(), error))
        })
    }

    /// Makes `name` appear whole or not at all, whenever the process is killed.
    pub fn create(&self, name: &str, make: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        let failed = |error: io::Error| StoreError::Folder(self.path.clone(), error);
        let partial = self.path.join(format!("{name}.partial"));
        if partial.is_dir() {
            fs::remove_dir_all(&partial).map_err(failed)?;
        }
        make(&partial)?;
        fs::rename(&partial, self.path.join(name)).map_err(failed)?;
        File::open(&self.path).and_then(|folder| folder.sync_all()).map_err(failed)
    }
}
