//! Making secrets, and keeping them in files.

use std::{
    fs::File,
    io::{self, Write},
    path::Path,
};

/// `bytes` random bytes, in hex.
pub fn random_hex(bytes: usize) -> io::Result<String> {
    let mut random = vec![0; bytes];
    aws_lc_rs::rand::fill(&mut random)
        .map_err(|_| io::Error::other("the system gave no random numbers"))?;
    Ok(data_encoding::HEXLOWER.encode(&random))
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Replaces the file whole and durably. At no moment can another user read it.
pub fn write_private(path: &Path, text: &str) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder_of(path))?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(folder_of(path))?.sync_all()
}
