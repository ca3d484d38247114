//! The encoding of the database's keys and values.

use serde::{Deserialize, Serialize};

use super::{Result, StoreError};
use crate::proto::RepoPath;

/// Starts the key of every row of a named table.
const TABLE_TAG: u8 = b't';

/// Makes a key of a tag, then each part with a zero after the part. No identifier holds a zero,
/// so keys sort as their parts do, and each key is a prefix of only its own extensions.
pub fn make_key(tag: u8, parts: &[&str]) -> Vec<u8> {
    let mut key = Vec::with_capacity(parts.iter().map(|part| part.len() + 1).sum::<usize>() + 9);
    key.push(tag);
    for part in parts {
        key.extend_from_slice(part.as_bytes());
        key.push(0);
    }
    key
}

/// Parses one of the zero-ended parts in `bytes`.
pub fn key_part<T: std::str::FromStr>(bytes: &[u8], index: usize) -> Result<T> {
    let text = bytes.split(|byte| *byte == 0).nth(index).and_then(|part| str::from_utf8(part).ok());
    text.and_then(|text| text.parse().ok()).ok_or(StoreError::Damaged("key"))
}

/// Parses one of the zero-ended parts as a record's path, which may be a private record's.
pub fn path_part(bytes: &[u8], index: usize) -> Result<RepoPath> {
    RepoPath::from_stored(&key_part::<String>(bytes, index)?)
        .map_err(|_| StoreError::Damaged("key"))
}

/// The least key after all the keys that start with `prefix`, which [`make_key`] made.
pub fn prefix_end(mut prefix: Vec<u8>) -> Vec<u8> {
    if let Some(last) = prefix.last_mut() {
        *last += 1;
    }
    prefix
}

/// The start of the keys of all the rows of a named table.
pub fn table_prefix(table: &str) -> Vec<u8> {
    make_key(TABLE_TAG, &[table])
}

/// The key of one row of a named table.
pub fn table_row_key(table: &str, id: &str) -> Vec<u8> {
    make_key(TABLE_TAG, &[table, id])
}

/// Appends a number to a key, so that such keys sort by their numbers.
pub fn with_number(mut key: Vec<u8>, number: u64) -> Vec<u8> {
    key.extend_from_slice(&number.to_be_bytes());
    key
}

/// Encodes a value as DAG-CBOR.
pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_ipld_dagcbor::to_vec(value).map_err(|error| StoreError::Disk(error.to_string()))
}

/// Decodes a stored value. `what` names the value in the error, if the bytes are damaged.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8], what: &'static str) -> Result<T> {
    serde_ipld_dagcbor::from_slice(bytes).map_err(|_| StoreError::Damaged(what))
}
