//! Temporary files in the data folder, which never take the last of its disk.

use std::{
    fs,
    io::{self, Write},
    path::PathBuf,
    pin::pin,
    time::Duration,
};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tempfile::{NamedTempFile, TempPath};

use crate::{
    hold::{HoldError, Result},
    tasks::blocking,
};

const WRITE_BYTES: usize = 1 << 20;
const STALL: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Scratch {
    folder: PathBuf,
    min_free: u64,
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
        fs::create_dir(&folder).map(|()| Self { folder, min_free })
    }

    /// A disk that is wholly full would stop the log, and with it every check.
    pub fn need(&self, bytes: u64) -> Result<()> {
        let disk = rustix::fs::statvfs(&self.folder).map_err(io::Error::from)?;
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        if free >= bytes.saturating_add(self.min_free) { Ok(()) } else { Err(HoldError::DiskFull) }
    }

    pub fn file(&self) -> Result<NamedTempFile> {
        self.need(0)?;
        Ok(NamedTempFile::new_in(&self.folder)?)
    }

    pub async fn receive(
        &self,
        body: impl Stream<Item = io::Result<Bytes>>,
        limit: u64,
    ) -> Result<Received> {
        let (mut body, mut size) = (pin!(body), 0);
        let mut sink = (self.file()?, crc32fast::Hasher::new());
        let (mut chunks, mut waiting) = (Vec::new(), 0);
        loop {
            let next = tokio::time::timeout(STALL, body.next())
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
            chunks.extend(chunk);
            if ended || waiting >= WRITE_BYTES {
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
