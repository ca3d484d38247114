//! A backup's bytes: a line of JSON, rows, and the hash of all that.

use std::io::{self, BufRead, BufReader, Read, Write};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::BackupError;
use crate::{proto::Timestamp, store::disk::Space};

const FORMAT: &str = "muster-backup";
pub const VERSION: u64 = 2;
const MAX_HEADER_BYTES: u64 = 4 << 10;
/// Four times the largest block.
const MAX_VALUE_BYTES: u32 = 16 << 20;
const END: u8 = b'.';

#[derive(Clone, Serialize, Deserialize)]
pub struct Header {
    format: String,
    version: u64,
    pub time: Timestamp,
    pub seq: u64,
    /// Of the log's last entry.
    pub hash: Option<String>,
    /// About how many follow, for showing progress.
    pub rows: u64,
}

impl Header {
    pub(super) fn new(time: Timestamp, seq: u64, hash: Option<String>, rows: u64) -> Self {
        Self { format: FORMAT.into(), version: VERSION, time, seq, hash, rows }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    Key = b'k',
    Entry = b'l',
    Block = b'b',
    Note = b'n',
    Decision = b'd',
    Hold = b'h',
}

impl Kind {
    pub const SPACES: [(Self, Space); 5] = [
        (Self::Entry, Space::Log),
        (Self::Block, Space::Blocks),
        (Self::Note, Space::Notes),
        (Self::Decision, Space::Decisions),
        (Self::Hold, Space::Hold),
    ];
}

pub struct Writer<W>(W, Sha256);

impl<W: Write> Writer<W> {
    pub fn new(out: W, header: &Header) -> io::Result<Self> {
        let mut writer = Self(out, Sha256::new());
        writer.put(&[&serde_json::to_vec(header)?, b"\n"]).map(|()| writer)
    }

    fn put(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        parts.iter().for_each(|part| self.1.update(part));
        parts.iter().try_for_each(|part| self.0.write_all(part))
    }

    /// fjall holds keys to 16 bits of length, and values to 32.
    pub fn row(&mut self, kind: Kind, key: &[u8], value: &[u8]) -> io::Result<()> {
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
        self.0.write_all(&self.1.finalize())?;
        self.0.flush()
    }
}

/// A row's keyspace, or `None` for the hold's key; its key; and its value.
pub(super) type Row = (Option<Space>, Vec<u8>, Vec<u8>);

pub struct Reader<R> {
    pub header: Header,
    input: BufReader<R>,
    hash: Sha256,
}

impl<R: Read> Reader<R> {
    pub fn open(input: R) -> Result<Self, BackupError> {
        let (mut input, mut line) = (BufReader::with_capacity(256 << 10, input), Vec::new());
        input.by_ref().take(MAX_HEADER_BYTES).read_until(b'\n', &mut line)?;
        let json: serde_json::Value = serde_json::from_slice(&line).unwrap_or_default();
        match json["version"].as_u64().filter(|_| json["format"] == FORMAT) {
            None => Err(BackupError::NotABackup),
            Some(version) if version > VERSION => Err(BackupError::Newer(version)),
            Some(_) => {
                let header = serde_json::from_value(json)
                    .map_err(|_| BackupError::Damaged("has a damaged header"))?;
                Ok(Self { header, input, hash: Sha256::new_with_prefix(&line) })
            }
        }
    }

    fn bytes(&mut self, count: usize) -> Result<Vec<u8>, BackupError> {
        let mut bytes = vec![0; count];
        self.input.read_exact(&mut bytes).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => BackupError::Damaged("is cut short"),
            _ => error.into(),
        })?;
        self.hash.update(&bytes);
        Ok(bytes)
    }

    fn number(&mut self, bytes: usize) -> Result<u32, BackupError> {
        Ok(self.bytes(bytes)?.into_iter().fold(0, |number, byte| number << 8 | u32::from(byte)))
    }

    /// `None` only once the hash at the end has matched.
    pub(super) fn next(&mut self) -> Result<Option<Row>, BackupError> {
        let (kind, changed) =
            (self.number(1)? as u8, BackupError::Damaged("has been changed since it was made"));
        if kind == END {
            let hash = self.hash.clone().finalize();
            let is_whole = self.bytes(hash.len())? == hash[..] && self.input.fill_buf()?.is_empty();
            return if is_whole { Ok(None) } else { Err(changed) };
        }
        let space = Kind::SPACES
            .into_iter()
            .find(|(known, _)| *known as u8 == kind)
            .map(|(_, space)| space);
        let (key, value) = (self.number(2)?, self.number(4)?);
        let is_row = if kind == Kind::Key as u8 { key == 0 } else { space.is_some() && key > 0 };
        if !is_row || value > MAX_VALUE_BYTES {
            return Err(changed);
        }
        Ok(Some((space, self.bytes(key as usize)?, self.bytes(value as usize)?)))
    }

    /// Reads to the end. `progress` is told how many rows are done, and of about how many.
    pub fn check(mut self, mut progress: impl FnMut(u64, u64)) -> Result<Header, BackupError> {
        let mut rows = 0;
        while self.next()?.is_some() {
            rows += 1;
            progress(rows, self.header.rows.max(rows));
        }
        Ok(self.header)
    }
}
