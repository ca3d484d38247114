//! The hold's signing key, in a file that only its owner can read.

use std::{
    fs::{self, Permissions},
    io::{self, ErrorKind},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use data_encoding::HEXLOWER_PERMISSIVE;

use crate::{
    hold::{HoldError, Result},
    proto::{key::SigningKey, tidy},
    secrets::{random_hex, secret, write_private},
    store::HOLD_KEY,
};

/// Makes one if the data folder has none.
pub fn open(folder: &Path) -> Result<SigningKey> {
    let path = folder.join(HOLD_KEY);
    let read = || -> io::Result<String> {
        match fs::metadata(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                write_private(&path, &format!("{}\n", random_hex(32)?))?
            }
            Ok(file) if file.permissions().mode() & 0o077 != 0 => {
                tracing::warn!("others could read {path:?}; making it private");
                fs::set_permissions(&path, Permissions::from_mode(0o600))?;
            }
            _ => {}
        }
        fs::read_to_string(&path)
    };
    let text = read().map_err(|error| {
        HoldError::Invalid(format!("cannot use the hold's key {path:?}: {error}"))
    })?;
    parse(&text).ok_or_else(|| {
        HoldError::Invalid(format!("{path:?} is not a K-256 key in 64 hex digits; restore it, or remove it to make a new key"))
    })
}

/// From a file of the operator's, which is never made or changed.
pub fn given(path: &Path) -> Result<SigningKey> {
    let text = secret(None, Some(path)).map_err(|error| HoldError::Invalid(error.to_string()))?;
    text.as_deref().and_then(parse).ok_or_else(|| {
        HoldError::Invalid(format!(
            "{path:?} is not a K-256 key in 64 hex digits; make one with `openssl rand -hex 32`"
        ))
    })
}

pub fn parse(text: &str) -> Option<SigningKey> {
    SigningKey::from_bytes(&HEXLOWER_PERMISSIVE.decode(tidy(text).as_bytes()).ok()?)
}
