//! Looking into a data folder, and changing it behind muster's back.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// Every file under `folder`, in order.
pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.path().is_dir() {
            files.extend(files_under(&entry.path()));
        } else {
            files.push(entry.path());
        }
    }

    files.sort();
    files
}

pub fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().flatten() {
        let copy = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &copy);
        } else {
            fs::copy(entry.path(), copy).unwrap();
        }
    }
}

/// Moves what is in the journal into tables, as happens by itself in a larger folder. It does so
/// for the keyspaces whose names start with `prefix`.
pub fn flush_to_tables(data: &Path, prefix: &str) {
    let database = fjall::Database::builder(data.join("db")).open().unwrap();
    for name in database.list_keyspace_names() {
        if name.starts_with(prefix) {
            let keyspace = database.keyspace(&name, Default::default).unwrap();
            keyspace.rotate_memtable_and_wait().unwrap();
        }
    }
}
