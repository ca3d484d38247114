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

const WRITE_BYTES: usize = 1 << 20;
/// A smaller chunk is copied, since it may pin a whole read buffer.
const SMALL_CHUNK: usize = 32 << 10;
const WRITE_CHUNKS: usize = 1024;
/// A part may stall this long, and must then keep up this many bytes a second on average.
const STALL: Duration = Duration::from_secs(60);
const MIN_RATE: u64 = 4 << 10;

#[derive(Clone)]
pub struct Scratch {
    folder: PathBuf,
    min_free: u64,
    /// Promised to completions under way, and not yet written.
    reserved: Arc<AtomicU64>,
}

/// Disk space that nothing else will take.
pub struct Reservation(Arc<AtomicU64>, u64);

impl Reservation {
    pub fn release(&mut self, bytes: u64) {
        let bytes = bytes.min(self.1);
        self.1 -= bytes;
        self.0.fetch_sub(bytes, Ordering::AcqRel);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.release(self.1);
    }
}

pub struct Received {
    pub file: TempPath,
    pub size: u64,
    pub crc: u32,
}

impl Scratch {
    /// Whatever is there was cut short by a crash.
    pub fn open(folder: PathBuf, min_free: u64) -> io::Result<Self> {
        if folder.exists() {
            fs::remove_dir_all(&folder)?;
        }
        make_private_folder(&folder).map(|()| Self { folder, min_free, reserved: Arc::default() })
    }

    /// A disk that is wholly full would stop the log, and with it every check.
    pub fn need(&self, bytes: u64) -> Result<()> {
        let bytes = bytes.saturating_add(self.reserved.load(Ordering::Acquire));
        let disk = rustix::fs::statvfs(&self.folder).map_err(io::Error::from)?;
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        if free >= bytes.saturating_add(self.min_free) { Ok(()) } else { Err(HoldError::DiskFull) }
    }

    pub fn reserve(&self, bytes: u64) -> Result<Reservation> {
        self.reserved.fetch_add(bytes, Ordering::AcqRel);
        let reservation = Reservation(self.reserved.clone(), bytes);
        self.need(0).map(|()| reservation)
    }

    pub fn file(&self) -> Result<NamedTempFile> {
        Ok(NamedTempFile::new_in(&self.folder)?)
    }

    pub async fn receive(
        &self,
        body: impl Stream<Item = io::Result<Bytes>>,
        limit: u64,
    ) -> Result<Received> {
        self.need(0)?;
        let (mut body, mut size, began) = (pin!(body), 0, Instant::now());
        let mut sink = (self.file()?, crc32fast::Hasher::new());
        let (mut chunks, mut waiting) = (Vec::new(), 0);
        loop {
            let due = Instant::now().min(began + Duration::from_secs(size / MIN_RATE));
            let next = timeout_at(due + STALL, body.next())
                .await
                .unwrap_or(Some(Err(io::ErrorKind::TimedOut.into())));
            let chunk = next.transpose().map_err(|error| {
                HoldError::Rejected(format!("the part broke off ({error}); send it again"))
            })?;
            let (ended, length) = (chunk.is_none(), chunk.as_ref().map_or(0, Bytes::len));
            (size, waiting) = (size + length as u64, waiting + length);
            if size > limit {
                return Err(HoldError::TooLarge(format!(
                    "the part passes the limit on a part or on the blob, which leaves it {limit} bytes"
                )));
            }
            chunks.extend(chunk.map(|chunk| {
                if length < SMALL_CHUNK { Bytes::copy_from_slice(&chunk) } else { chunk }
            }));
            if ended || waiting >= WRITE_BYTES || chunks.len() >= WRITE_CHUNKS {
                self.need(std::mem::take(&mut waiting) as u64)?;
                let batch = std::mem::take(&mut chunks);
                sink = blocking(move || {
                    batch.iter().for_each(|chunk| sink.1.update(chunk));
                    batch
                        .iter()
                        .try_for_each(|chunk| sink.0.as_file().write_all(chunk))
                        .map(|()| sink)
                })
                .await?;
            }
            if ended {
                return Ok(Received {
                    file: sink.0.into_temp_path(),
                    size,
                    crc: sink.1.finalize(),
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
        let (scratch, most) = (
            Scratch::open(folder.path().join("scratch"), 0).unwrap(),
            disk.f_bavail * disk.f_frsize / 3 * 2,
        );
        let first = scratch.reserve(most).unwrap();
        assert!(matches!(scratch.reserve(most), Err(HoldError::DiskFull)));
        drop(first);
        assert!(scratch.reserve(most).is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn a_part_that_trickles_is_broken_off() {
        let folder = tempfile::tempdir().unwrap();
        let trickle = futures_util::stream::iter(0..100).then(async |_| {
            tokio::time::sleep(STALL / 2).await;
            Ok(Bytes::from_static(b"x"))
        });
        let received =
            Scratch::open(folder.path().join("scratch"), 0).unwrap().receive(trickle, 1000).await;
        assert!(matches!(received, Err(HoldError::Rejected(_))));
    }
}
