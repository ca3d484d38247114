//! Temporary files in the data folder, which never take the last of its disk.

use std::{
    fs,
    io::{self, Write},
    path::PathBuf,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tempfile::{NamedTempFile, TempPath};
use tokio::time::{Instant, timeout_at};

use crate::{
    hold::{HoldError, Result},
    store::make_private_folder,
    tasks::blocking,
};

/// Chunks are written to disk once this many bytes, or `WRITE_CHUNKS` chunks, are waiting.
const WRITE_BYTES: usize = 1 << 20;
const WRITE_CHUNKS: usize = 1024;
/// A smaller chunk is copied, since it may pin a whole read buffer.
const SMALL_CHUNK: usize = 32 << 10;
/// A part may stall this long, and must then keep up `MIN_BYTES_PER_SECOND` on average.
const MAX_STALL: Duration = Duration::from_secs(60);
const MIN_BYTES_PER_SECOND: u64 = 4 << 10;

/// The folder of temporary files, and the account of the disk space that they may use.
#[derive(Clone)]
pub struct ScratchFolder {
    folder: PathBuf,
    /// The bytes that must stay free on the disk.
    min_free: u64,
    /// The bytes that are promised to completions under way, and not yet written.
    reserved: Arc<AtomicU64>,
}

/// Disk space that no other upload will take, until the reservation is dropped.
pub struct DiskReservation {
    /// The sum of all reservations.
    total: Arc<AtomicU64>,
    remaining: u64,
}

impl DiskReservation {
    /// Stops reserving bytes that have now been written.
    pub fn release(&mut self, bytes: u64) {
        let bytes = bytes.min(self.remaining);
        self.remaining -= bytes;
        self.total.fetch_sub(bytes, Ordering::AcqRel);
    }
}

impl Drop for DiskReservation {
    fn drop(&mut self) {
        self.release(self.remaining);
    }
}

/// A part that has arrived whole, in a temporary file.
pub struct ReceivedPart {
    pub file: TempPath,
    pub size: u64,
    pub crc: u32,
}

/// The file of a part that is still arriving, and the checksum of its bytes so far.
struct IncomingPart {
    file: NamedTempFile,
    crc: crc32fast::Hasher,
}

impl IncomingPart {
    /// Takes and returns `self`, so that the writing can move to a blocking thread.
    fn append(mut self, chunks: &[Bytes]) -> io::Result<Self> {
        for chunk in chunks {
            self.crc.update(chunk);
            self.file.as_file().write_all(chunk)?;
        }
        Ok(self)
    }
}

impl ScratchFolder {
    /// Empties the folder, since any file there was cut short by a crash.
    pub fn open(folder: PathBuf, min_free: u64) -> io::Result<Self> {
        if folder.exists() {
            fs::remove_dir_all(&folder)?;
        }
        make_private_folder(&folder)?;
        Ok(Self { folder, min_free, reserved: Arc::default() })
    }

    /// Requires room for `bytes` beyond the reservations and the minimum. A disk that is wholly
    /// full would stop the log, and with the log every check.
    pub fn require_free(&self, bytes: u64) -> Result<()> {
        let needed = bytes.saturating_add(self.reserved.load(Ordering::Acquire));
        let disk = rustix::fs::statvfs(&self.folder).map_err(io::Error::from)?;
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        if free < needed.saturating_add(self.min_free) {
            return Err(HoldError::DiskFull);
        }
        Ok(())
    }

    pub fn reserve(&self, bytes: u64) -> Result<DiskReservation> {
        self.reserved.fetch_add(bytes, Ordering::AcqRel);
        let reservation = DiskReservation { total: self.reserved.clone(), remaining: bytes };
        self.require_free(0)?;
        Ok(reservation)
    }

    pub fn new_file(&self) -> Result<NamedTempFile> {
        Ok(NamedTempFile::new_in(&self.folder)?)
    }

    /// Writes a request's body to a new file. Refuses a body that passes `limit` or is too slow.
    pub async fn receive(
        &self,
        body: impl Stream<Item = io::Result<Bytes>>,
        limit: u64,
    ) -> Result<ReceivedPart> {
        self.require_free(0)?;
        let mut body = pin!(body);
        let began = Instant::now();
        let mut part = IncomingPart { file: self.new_file()?, crc: crc32fast::Hasher::new() };
        let mut size = 0;
        let mut waiting_chunks = Vec::new();
        let mut waiting_bytes = 0;

        loop {
            let due = Instant::now().min(began + Duration::from_secs(size / MIN_BYTES_PER_SECOND));
            let next = timeout_at(due + MAX_STALL, body.next())
                .await
                .unwrap_or(Some(Err(io::ErrorKind::TimedOut.into())));
            let chunk = next.transpose().map_err(|error| {
                HoldError::Rejected(format!("the part broke off ({error}); send it again"))
            })?;

            let has_ended = chunk.is_none();
            let length = chunk.as_ref().map_or(0, Bytes::len);
            size += length as u64;
            waiting_bytes += length;
            if size > limit {
                return Err(HoldError::TooLarge(format!(
                    "the part passes the limit on a part or on the blob, which leaves it {limit} bytes"
                )));
            }
            if let Some(chunk) = chunk {
                waiting_chunks.push(if length < SMALL_CHUNK {
                    Bytes::copy_from_slice(&chunk)
                } else {
                    chunk
                });
            }

            if has_ended || waiting_bytes >= WRITE_BYTES || waiting_chunks.len() >= WRITE_CHUNKS {
                self.require_free(waiting_bytes as u64)?;
                waiting_bytes = 0;
                let chunks = std::mem::take(&mut waiting_chunks);
                part = blocking(move || part.append(&chunks)).await?;
            }
            if has_ended {
                return Ok(ReceivedPart {
                    file: part.file.into_temp_path(),
                    size,
                    crc: part.crc.finalize(),
                });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn space_is_promised_only_once() {
        let folder = tempfile::tempdir().unwrap();
        let disk = rustix::fs::statvfs(folder.path()).unwrap();
        let scratch = ScratchFolder::open(folder.path().join("scratch"), 0).unwrap();
        let most = disk.f_bavail * disk.f_frsize / 3 * 2;

        let first = scratch.reserve(most).unwrap();
        assert!(matches!(scratch.reserve(most), Err(HoldError::DiskFull)));
        drop(first);
        assert!(scratch.reserve(most).is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn a_part_that_trickles_is_broken_off() {
        let folder = tempfile::tempdir().unwrap();
        let trickle = futures_util::stream::iter(0..100).then(async |_| {
            tokio::time::sleep(MAX_STALL / 2).await;
            Ok(Bytes::from_static(b"x"))
        });
        let received = ScratchFolder::open(folder.path().join("scratch"), 0)
            .unwrap()
            .receive(trickle, 1000)
            .await;
        assert!(matches!(received, Err(HoldError::Rejected(_))));
    }
}
