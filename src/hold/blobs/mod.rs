//! The two blob stores, behind one interface.

mod folder;
#[cfg_attr(not(feature = "s3"), path = "no_s3.rs")]
mod s3;
mod scratch;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use bytes::Bytes;
use futures_util::Stream;
pub use s3::S3;
use serde::{Deserialize, Serialize};
use tempfile::TempPath;

use self::{
    folder::Folder,
    scratch::{Received, Scratch},
};
use super::{HoldError, Result};
use crate::{
    atcr::{Digest, Hasher, Part, PartNumber, UploadId},
    proto::ServiceUrl,
};

/// Which bucket to use, and how to reach it.
#[derive(Clone, Debug)]
pub struct S3Settings {
    pub bucket: String,
    pub endpoint: Option<ServiceUrl>,
    /// Where clients reach the store, if not where we do.
    pub public_endpoint: Option<ServiceUrl>,
    /// A larger blob is copied in parts. `CopyObject` stops at 5 GiB.
    pub copy_threshold: u64,
}

/// Where an upload's parts wait.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Slot {
    pub id: UploadId,
    /// S3's own id for it.
    multipart: Option<String>,
}

/// An upload's bytes in a form that no part can change any more, and what they hash to.
pub struct Sealed {
    pub digest: Digest,
    pub size: u64,
    /// In a folder.
    file: Option<TempPath>,
    /// Of the object that was hashed, on S3.
    etag: Option<String>,
}

enum Backend {
    Folder(Folder),
    S3(Box<S3>),
}

pub struct Blobs {
    scratch: Scratch,
    backend: Backend,
}

fn missing(part: &Part) -> HoldError {
    HoldError::MissingParts(format!(
        "part {} was not received with that ETag; send it again",
        part.number
    ))
}

/// Calls the same method of whichever store it is.
macro_rules! either {
    ($blobs:ident, $store:ident => $call:expr) => {
        match &$blobs.backend {
            Backend::Folder($store) => $call,
            #[cfg(feature = "s3")]
            Backend::S3($store) => $call,
            #[cfg(not(feature = "s3"))]
            Backend::S3(absent) => match **absent {},
        }
    };
}

impl Blobs {
    /// `min_free` is the space in the data folder that blobs must leave for the log.
    pub fn open(data: &Path, min_free: u64, s3: Option<S3>) -> Result<Self> {
        let scratch = Scratch::open(data.join("scratch"), min_free)?;
        let backend = match s3 {
            Some(s3) => {
                for folder in ["blobs", "uploads"].map(|name| data.join(name)) {
                    if folder.read_dir().is_ok_and(|mut files| files.next().is_some()) {
                        tracing::warn!(
                            "with a bucket, nothing in {folder:?} is served or swept; copy what you need, and remove it"
                        );
                    }
                }
                Backend::S3(Box::new(s3))
            }
            None => Backend::Folder(Folder::open(data, scratch.clone())?),
        };
        Ok(Self { scratch, backend })
    }

    pub async fn begin(&self, id: UploadId) -> Result<Slot> {
        either!(self, store => store.begin(id).await)
    }

    /// `None` where parts must come through us.
    pub async fn part_url(
        &self,
        slot: &Slot,
        number: PartNumber,
        life: Duration,
    ) -> Result<Option<String>> {
        let Backend::S3(store) = &self.backend else { return Ok(None) };
        store.part_url(slot, number, life).await.map(Some)
    }

    /// Takes a part in, up to `limit` bytes. It is in no upload until [`Self::put_part`].
    pub async fn receive(
        &self,
        body: impl Stream<Item = std::io::Result<Bytes>>,
        limit: u64,
    ) -> Result<Received> {
        self.scratch.receive(body, limit).await
    }

    /// Replaces any part of that number, and gives the ETag.
    pub async fn put_part(
        &self,
        slot: &Slot,
        number: PartNumber,
        part: Received,
    ) -> Result<String> {
        either!(self, store => store.put_part(slot, number, part).await)
    }

    pub async fn part_sizes(&self, slot: &Slot) -> Result<BTreeMap<PartNumber, u64>> {
        either!(self, store => store.part_sizes(slot).await)
    }

    /// Joins and hashes `parts`, once `limits` has passed the largest one's size and their sum.
    pub async fn seal(
        &self,
        slot: &Slot,
        parts: &[Part],
        hasher: Hasher,
        limits: impl Fn(u64, u64) -> Result<()>,
    ) -> Result<Sealed> {
        either!(self, store => store.seal(slot, parts, hasher, limits).await)
    }

    /// Whether sealing uses the parts up, so that they cannot be changed and sealed again.
    pub fn seals_once(&self) -> bool {
        matches!(self.backend, Backend::S3(_))
    }

    /// Makes the blob durable under its digest, unless one is there already.
    pub async fn publish(&self, slot: &Slot, sealed: Sealed) -> Result<()> {
        either!(self, store => store.publish(slot, sealed).await)
    }

    /// Removes all that is left of an upload. It may be called twice.
    pub async fn discard(&self, slot: &Slot) -> Result<()> {
        either!(self, store => store.discard(slot).await)
    }

    /// Every upload that has something in the store.
    pub async fn slots(&self) -> Result<Vec<Slot>> {
        either!(self, store => store.slots().await)
    }

    pub async fn size(&self, digest: &Digest) -> Result<Option<u64>> {
        either!(self, store => store.size(&digest.path()).await)
    }

    /// `None` where downloads must come through us, from [`Self::file`].
    pub async fn download_url(&self, digest: &Digest, life: Duration) -> Result<Option<String>> {
        let Backend::S3(store) = &self.backend else { return Ok(None) };
        store.download_url(digest, life).await.map(Some)
    }

    pub fn file(&self, digest: &Digest) -> Option<PathBuf> {
        let Backend::Folder(store) = &self.backend else { return None };
        Some(store.blobs.join(digest.path()))
    }
}
