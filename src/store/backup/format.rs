//! A backup's bytes: a line of JSON, rows, and the hash of all that.

use std::io::{self, BufRead, BufReader, Read, Write};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::BackupError;
use crate::{
    proto::Timestamp,
    store::{HOLD_KEY, REGISTRY_KEY, disk::KeyspaceId},
};

const FORMAT: &str = "muster-backup";
pub const VERSION: u64 = 2;
const MAX_HEADER_BYTES: u64 = 4 << 10;
/// Four times the largest block.
const MAX_VALUE_BYTES: u32 = 16 << 20;
/// Follows the last row, and is followed by the hash.
const END: u8 = b'.';

/// The first line of a backup, which says when the backup was taken and where its log ends.
#[derive(Clone, Serialize, Deserialize)]
pub struct BackupHeader {
    format: String,
    version: u64,
    pub time: Timestamp,
    pub seq: u64,
    /// The hash of the log's last entry.
    pub hash: Option<String>,
    /// About how many rows follow, for showing progress.
    pub rows: u64,
}

impl BackupHeader {
    pub(super) fn new(time: Timestamp, seq: u64, hash: Option<String>, rows: u64) -> Self {
        Self { format: FORMAT.into(), version: VERSION, time, seq, hash, rows }
    }
}

/// The byte that starts a row of a backup, and says what the row holds.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum BackupRowKind {
    HoldKey = b'k',
    RegistryKey = b'r',
    Entry = b'l',
    Block = b'b',
    Note = b'n',
    Decision = b'd',
    Hold = b'h',
}

impl BackupRowKind {
    /// The file in the data folder of each kind of row that holds a signing key.
    pub const KEY_FILES: [(Self, &str); 2] =
        [(Self::HoldKey, HOLD_KEY), (Self::RegistryKey, REGISTRY_KEY)];

    /// The keyspace of each other kind of row.
    pub const KEYSPACES: [(Self, KeyspaceId); 5] = [
        (Self::Entry, KeyspaceId::Log),
        (Self::Block, KeyspaceId::Blocks),
        (Self::Note, KeyspaceId::Notes),
        (Self::Decision, KeyspaceId::Decisions),
        (Self::Hold, KeyspaceId::Hold),
    ];
}

/// Writes a backup's bytes, and hashes them on the way.
pub struct BackupWriter<W> {
    out: W,
    hash: Sha256,
}

impl<W: Write> BackupWriter<W> {
    pub fn new(out: W, header: &BackupHeader) -> io::Result<Self> {
        let mut writer = Self { out, hash: Sha256::new() };
        writer.put(&[&serde_json::to_vec(header)?, b"\n"])?;
        Ok(writer)
    }

    fn put(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        for part in parts {
            self.hash.update(part);
            self.out.write_all(part)?;
        }
        Ok(())
    }

    /// Writes one row. The lengths fit, since fjall limits a key's to 16 bits and a value's to 32.
    pub fn write_row(&mut self, kind: BackupRowKind, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.put(&[
            &[kind as u8],
            &(key.len() as u16).to_be_bytes(),
            &(value.len() as u32).to_be_bytes(),
            key,
            value,
        ])
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.put(&[&[END]])?;
        self.out.write_all(&self.hash.finalize())?;
        self.out.flush()
    }
}

/// One row of a backup.
pub(super) enum BackupRow {
    Stored { keyspace: KeyspaceId, key: Vec<u8>, value: Vec<u8> },
    KeyFile(SigningKeyFile),
}

/// A file of the data folder that holds a signing key.
pub(super) struct SigningKeyFile {
    pub kind: BackupRowKind,
    pub name: &'static str,
    pub contents: Vec<u8>,
}

/// Reads a backup's rows, and checks the hash at the end.
pub struct BackupReader<R> {
    pub header: BackupHeader,
    input: BufReader<R>,
    hash: Sha256,
}

impl<R: Read> BackupReader<R> {
    /// Reads the header, and fails unless the input is a backup of a version that this muster
    /// reads.
    pub fn open(input: R) -> Result<Self, BackupError> {
        let mut input = BufReader::with_capacity(256 << 10, input);
        let mut line = Vec::new();
        input.by_ref().take(MAX_HEADER_BYTES).read_until(b'\n', &mut line)?;

        let json: serde_json::Value = serde_json::from_slice(&line).unwrap_or_default();
        if json["format"] != FORMAT {
            return Err(BackupError::NotABackup);
        }
        let version = json["version"].as_u64().ok_or(BackupError::NotABackup)?;
        if version > VERSION {
            return Err(BackupError::Newer(version));
        }

        let header = serde_json::from_value(json)
            .map_err(|_| BackupError::Damaged("has a damaged header"))?;
        Ok(Self { header, input, hash: Sha256::new_with_prefix(&line) })
    }

    fn read_bytes(&mut self, count: usize) -> Result<Vec<u8>, BackupError> {
        let mut bytes = vec![0; count];
        self.input.read_exact(&mut bytes).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => BackupError::Damaged("is cut short"),
            _ => error.into(),
        })?;
        self.hash.update(&bytes);
        Ok(bytes)
    }

    /// Reads a big-endian number of that many bytes.
    fn read_number(&mut self, bytes: usize) -> Result<u32, BackupError> {
        Ok(self
            .read_bytes(bytes)?
            .into_iter()
            .fold(0, |number, byte| number << 8 | u32::from(byte)))
    }

    /// Reads the next row. Gives `None` only once the hash at the end has matched.
    pub(super) fn next_row(&mut self) -> Result<Option<BackupRow>, BackupError> {
        let changed = BackupError::Damaged("has been changed since it was made");
        let kind = self.read_number(1)? as u8;
        if kind == END {
            let hash = self.hash.clone().finalize();
            let is_whole =
                self.read_bytes(hash.len())? == hash[..] && self.input.fill_buf()?.is_empty();
            return if is_whole { Ok(None) } else { Err(changed) };
        }

        let key_length = self.read_number(2)?;
        let value_length = self.read_number(4)?;
        if value_length > MAX_VALUE_BYTES {
            return Err(changed);
        }
        let key = self.read_bytes(key_length as usize)?;
        let value = self.read_bytes(value_length as usize)?;

        for (known, keyspace) in BackupRowKind::KEYSPACES {
            if known as u8 == kind && !key.is_empty() {
                return Ok(Some(BackupRow::Stored { keyspace, key, value }));
            }
        }
        for (known, name) in BackupRowKind::KEY_FILES {
            if known as u8 == kind && key.is_empty() {
                let file = SigningKeyFile { kind: known, name, contents: value };
                return Ok(Some(BackupRow::KeyFile(file)));
            }
        }
        Err(changed)
    }

    /// Reads to the end. `progress` is told how many rows are done, and of about how many.
    pub fn check(
        mut self,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<BackupHeader, BackupError> {
        let mut rows = 0;
        while self.next_row()?.is_some() {
            rows += 1;
            progress(rows, self.header.rows.max(rows));
        }
        Ok(self.header)
    }
}
