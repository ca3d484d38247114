//! The file `MARK`, which says how far the database is known to have got.
//!
//! It is written after each synced write, and is never synced itself. So a power cut can leave it
//! behind the database, or unreadable, but nothing except damage leaves it ahead.

use std::{fs::File, io, os::unix::fs::FileExt, path::Path};

use serde::{Deserialize, Serialize};

use crate::{proto::Timestamp, store::file_system::open_in_place};

pub const MARK_FILE: &str = "MARK";
/// Always the same, so that a write replaces the last in place, within one sector.
const MARK_BYTES: usize = 256;
const CHECKSUM_BYTES: usize = 4;

/// The state of the database at a synced write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ProgressMark {
    pub time: Timestamp,
    /// The log's last entry.
    pub seq: u64,
    /// How many stamped writes each of these keyspaces had had.
    pub blocks: u64,
    pub notes: u64,
    pub hold: u64,
    /// The journal's batches up to this number were on disk.
    pub batch: u64,
    pub in_cluster: bool,
}

impl ProgressMark {
    /// `None` if the folder has no mark, or one that cannot be read.
    pub fn read(folder: &Path) -> io::Result<Option<Self>> {
        let bytes = match std::fs::read(folder.join(MARK_FILE)) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(error),
        };

        let mark = Self::decode(&bytes);
        if mark.is_none() && !bytes.is_empty() {
            tracing::warn!(
                "{:?} cannot be read, so a loss of the latest writes would go unnoticed; if the disk was damaged, check the latest bars and revocations",
                folder.join(MARK_FILE)
            );
        }
        Ok(mark)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (json, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>()?;
        if crc32fast::hash(json).to_be_bytes() != *checksum {
            return None;
        }
        serde_json::from_slice(json).ok()
    }

    fn encode(&self) -> io::Result<Vec<u8>> {
        let mut bytes = serde_json::to_vec(self)?;
        bytes.resize(MARK_BYTES - CHECKSUM_BYTES, b' ');
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        Ok(bytes)
    }
}

/// The mark's file, open for writing.
pub struct MarkFile(File);

impl MarkFile {
    pub fn open(folder: &Path) -> io::Result<Self> {
        open_in_place(&folder.join(MARK_FILE)).map(Self)
    }

    pub fn write(&self, mark: &ProgressMark) -> io::Result<()> {
        self.0.write_all_at(&mark.encode()?, 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_mark_fits_and_no_changed_one_is_read() {
        let most = u64::MAX;
        let time = "2999-12-31T23:59:59.999999Z".parse().unwrap();
        let mark = ProgressMark {
            time,
            seq: most,
            blocks: most,
            notes: most,
            hold: most,
            batch: most,
            in_cluster: false,
        };
        let bytes = mark.encode().unwrap();
        assert_eq!(ProgressMark::decode(&bytes), Some(mark));

        for place in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[place] ^= 1;
            assert_eq!(ProgressMark::decode(&changed), None);
        }
    }
}
