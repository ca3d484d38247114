//! Making secrets, and keeping them in files.

use std::{
    fs::{self, File, Permissions},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::{MetadataExt, PermissionsExt, fchown},
    path::Path,
};

use crate::proto::{block::sha256, text::utf8_reader};

const MAX_SECRET_BYTES: u64 = 16 << 10;

/// `bytes` random bytes, in hex.
pub fn random_hex(bytes: usize) -> io::Result<String> {
    Ok(data_encoding::HEXLOWER.encode(&random_bytes(bytes)?))
}

/// `bytes` random bytes from the system's secure generator.
pub fn random_bytes(bytes: usize) -> io::Result<Vec<u8>> {
    let mut random = vec![0; bytes];
    aws_lc_rs::rand::fill(&mut random)
        .map_err(|_| io::Error::other("the system gave no random numbers"))?;
    Ok(random)
}

/// A secret as it was given, or else from its file, without what editors add around it.
pub fn read_secret(given: Option<&str>, file: Option<&Path>) -> io::Result<Option<String>> {
    match given {
        Some(text) => Ok(Some(text.trim().into())),
        None => file.map(read_secret_file).transpose(),
    }
}

fn read_secret_file(path: &Path) -> io::Result<String> {
    let text = File::open(path)
        .and_then(|file| io::read_to_string(utf8_reader(file.take(MAX_SECRET_BYTES + 1))));

    let problem = match text {
        Ok(text) if text.len() as u64 > MAX_SECRET_BYTES => "it is over 16 KiB".into(),
        Ok(text) if text.trim().is_empty() => "it is empty".into(),
        Ok(text) if text.trim().contains(['\n', '\r']) => "it has several lines".into(),
        Ok(text) => return Ok(text.trim().into()),
        Err(error) => error.to_string(),
    };
    Err(io::Error::other(format!(
        "cannot read a secret from {path:?}: {problem}; give a readable file that holds only that"
    )))
}

/// The folder that holds `path`, which is `.` for a bare file name.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Replaces the file whole and durably. At no moment can another user read it.
pub fn write_private(path: &Path, text: &str) -> io::Result<()> {
    replace_with(tempfile::NamedTempFile::new_in(folder_of(path))?, path, text)
}

/// As [`write_private`], but a file that exists keeps its owner, its mode and any link to it.
pub fn replace_keeping_access(path: &Path, text: &str) -> io::Result<()> {
    let path = match path.canonicalize() {
        Err(error) if error.kind() == ErrorKind::NotFound => return write_private(path, text),
        found => found?,
    };
    let old = fs::metadata(&path)?;

    let new = tempfile::NamedTempFile::new_in(folder_of(&path))?;
    fchown(&new, Some(old.uid()), Some(old.gid()))?;
    new.as_file().set_permissions(old.permissions())?;
    replace_with(new, &path, text)
}

fn replace_with(mut file: tempfile::NamedTempFile, path: &Path, text: &str) -> io::Result<()> {
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;

    file.persist(path)?;
    File::open(folder_of(path))?.sync_all()
}

/// Reads a file of the data folder that holds a key, once the file exists and is private. A new key
/// is 32 random bytes, in hex.
pub fn read_or_create_key(path: &Path) -> io::Result<String> {
    match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            write_private(path, &format!("{}\n", random_hex(32)?))?
        }
        Ok(file) if file.permissions().mode() & 0o077 != 0 => {
            tracing::warn!("others could read {path:?}; making it private");
            fs::set_permissions(path, Permissions::from_mode(0o600))?;
        }
        _ => {}
    }
    fs::read_to_string(path)
}

/// A kind of credential that muster makes, whose text is `<prefix><id>_<secret>` in hex.
pub struct SecretKind {
    pub prefix: &'static str,
}

/// A new credential. Only its id and its hash are stored.
pub struct IssuedSecret {
    pub id: String,
    pub text: String,
    pub hash: String,
}

impl SecretKind {
    const ID_BYTES: usize = 8;
    const SECRET_BYTES: usize = 32;

    pub fn issue(&self) -> io::Result<IssuedSecret> {
        let id = random_hex(Self::ID_BYTES)?;
        let text = format!("{}{id}_{}", self.prefix, random_hex(Self::SECRET_BYTES)?);
        Ok(IssuedSecret { hash: Self::hash(&text), id, text })
    }

    /// A plain hash will do, since the secret is 256 random bits.
    pub fn hash(text: &str) -> String {
        data_encoding::HEXLOWER.encode(&sha256(text.as_bytes()))
    }

    /// The id in a credential's whole text, or in a text that is only an id.
    pub fn id_in<'a>(&self, text: &'a str) -> Option<&'a str> {
        let id = text.strip_prefix(self.prefix).unwrap_or(text).split('_').next()?;
        (id.len() == 2 * Self::ID_BYTES).then_some(id)
    }
}
