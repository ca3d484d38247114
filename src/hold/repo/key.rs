//! The hold's signing key, in a file that only its owner can read.

use std::path::Path;

use data_encoding::HEXLOWER_PERMISSIVE;

use crate::{
    hold::{HoldError, Result},
    proto::{key::SigningKey, trim_pasted},
    secrets::{read_or_create_key, read_secret},
    store::HOLD_KEY,
};

/// Reads the key in the data folder, and first makes a key if the folder has none.
pub fn open(folder: &Path) -> Result<SigningKey> {
    let path = folder.join(HOLD_KEY);
    let text = read_or_create_key(&path).map_err(|error| {
        HoldError::Invalid(format!("cannot use the hold's key {path:?}: {error}"))
    })?;
    parse(&text).ok_or_else(|| {
        HoldError::Invalid(format!("{path:?} is not a K-256 key in 64 hex digits; restore it, or remove it to make a new key"))
    })
}

/// Reads the key from a file that the operator gave. The file is never made or changed.
pub fn read_key_file(path: &Path) -> Result<SigningKey> {
    let text =
        read_secret(None, Some(path)).map_err(|error| HoldError::Invalid(error.to_string()))?;
    text.as_deref().and_then(parse).ok_or_else(|| {
        HoldError::Invalid(format!(
            "{path:?} is not a K-256 key in 64 hex digits; make one with `openssl rand -hex 32`"
        ))
    })
}

/// Reads a K-256 key from 64 hex digits.
pub fn parse(text: &str) -> Option<SigningKey> {
    SigningKey::from_bytes(&HEXLOWER_PERMISSIVE.decode(trim_pasted(text).as_bytes()).ok()?)
}
