//! The two blob stores, a folder and an S3 bucket, behind one interface.
//!
//! Start reading at [`BlobStore`]. An upload begins with a slot and takes parts. The parts are then
//! sealed, which joins and hashes them, and the result is published under its digest.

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
    folder::FolderBlobStore,
    scratch::{ReceivedPart, ScratchFolder},
};
use super::{HoldError, Result};
use crate::{
    atcr::{Digest, DigestHasher, PartNumber, UploadId, UploadedPart},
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

/// The place in the blob store where an upload's parts wait.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UploadSlot {
    pub id: UploadId,
    /// S3's own id for the multipart upload. `None` in a folder.
    multipart: Option<String>,
}

/// An upload's bytes in a form that no part can change any more, and what they hash to.
pub struct SealedBlob {
    pub digest: Digest,
    pub size: u64,
    /// The joined file, if the blob store is a folder.
    file: Option<TempPath>,
    /// The ETag of the object that was hashed, if the blob store is a bucket.
    etag: Option<String>,
}

/// Where blobs are kept.
enum BlobBackend {
    Folder(FolderBlobStore),
    S3(Box<S3>),
}

/// A hold's blobs, and the parts of its open uploads.
pub struct BlobStore {
    scratch: ScratchFolder,
    backend: BlobBackend,
}

/// Warns of files from a time when the hold had no bucket.
fn warn_of_unused_folders(data: &Path) {
    for folder in ["blobs", "uploads"].map(|name| data.join(name)) {
        if folder.read_dir().is_ok_and(|mut files| files.next().is_some()) {
            tracing::warn!(
                "with a bucket, nothing in {folder:?} is served or swept; copy what you need, and remove it"
            );
        }
    }
}

fn part_not_received(part: &UploadedPart) -> HoldError {
    HoldError::MissingParts(format!(
        "part {} was not received with that ETag; send it again",
        part.number
    ))
}

/// Calls the same method on either backend.
macro_rules! on_backend {
    ($blobs:ident, $store:ident => $call:expr) => {
        match &$blobs.backend {
            BlobBackend::Folder($store) => $call,
            #[cfg(feature = "s3")]
            BlobBackend::S3($store) => $call,
            #[cfg(not(feature = "s3"))]
            BlobBackend::S3(absent) => match **absent {},
        }
    };
}

/// The HTTP method that a download's URL will be used with. S3 signs a URL for one method only.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DownloadMethod {
    Get,
    Head,
}

impl BlobStore {
    /// `min_free` is the space in the data folder that blobs must leave for the log.
    pub fn open(data: &Path, min_free: u64, s3: Option<S3>) -> Result<Self> {
        let scratch = ScratchFolder::open(data.join("scratch"), min_free)?;
        let backend = match s3 {
            Some(s3) => {
                warn_of_unused_folders(data);
                BlobBackend::S3(Box::new(s3))
            }
            None => BlobBackend::Folder(FolderBlobStore::open(data, scratch.clone())?),
        };
        Ok(Self { scratch, backend })
    }

    pub async fn begin(&self, id: UploadId) -> Result<UploadSlot> {
        on_backend!(self, store => store.begin(id).await)
    }

    /// A presigned URL for one part. `None` where parts must come through the hold.
    pub async fn part_url(
        &self,
        slot: &UploadSlot,
        number: PartNumber,
        life: Duration,
    ) -> Result<Option<String>> {
        let BlobBackend::S3(store) = &self.backend else { return Ok(None) };
        store.part_url(slot, number, life).await.map(Some)
    }

    /// Takes in up to `limit` bytes. The part is in no upload until [`Self::put_part`].
    pub async fn receive(
        &self,
        body: impl Stream<Item = std::io::Result<Bytes>>,
        limit: u64,
    ) -> Result<ReceivedPart> {
        self.scratch.receive(body, limit).await
    }

    /// Replaces any part of that number, and gives the ETag.
    pub async fn put_part(
        &self,
        slot: &UploadSlot,
        number: PartNumber,
        part: ReceivedPart,
    ) -> Result<String> {
        on_backend!(self, store => store.put_part(slot, number, part).await)
    }

    pub async fn part_sizes(&self, slot: &UploadSlot) -> Result<BTreeMap<PartNumber, u64>> {
        on_backend!(self, store => store.part_sizes(slot).await)
    }

    /// Joins and hashes `parts`, once `limits` has accepted the size of the largest part and the
    /// size of the whole.
    pub async fn seal(
        &self,
        slot: &UploadSlot,
        parts: &[UploadedPart],
        hasher: DigestHasher,
        limits: impl Fn(u64, u64) -> Result<()>,
    ) -> Result<SealedBlob> {
        on_backend!(self, store => store.seal(slot, parts, hasher, limits).await)
    }

    /// Whether sealing uses the parts up, so that they cannot be changed and sealed again.
    pub fn seals_once(&self) -> bool {
        matches!(self.backend, BlobBackend::S3(_))
    }

    /// Makes the blob durable under its digest, unless that blob is there already.
    pub async fn publish(&self, slot: &UploadSlot, sealed: SealedBlob) -> Result<()> {
        on_backend!(self, store => store.publish(slot, sealed).await)
    }

    /// Removes all that is left of an upload. A second call does no harm.
    pub async fn discard(&self, slot: &UploadSlot) -> Result<()> {
        on_backend!(self, store => store.discard(slot).await)
    }

    /// Every upload that has something in the store.
    pub async fn slots(&self) -> Result<Vec<UploadSlot>> {
        on_backend!(self, store => store.slots().await)
    }

    /// `None` if there is no such blob.
    pub async fn size(&self, digest: &Digest) -> Result<Option<u64>> {
        on_backend!(self, store => store.size(&digest.path()).await)
    }

    /// A presigned URL for a blob. `None` where the hold must serve the blob from [`Self::file`].
    pub async fn download_url(
        &self,
        digest: &Digest,
        method: DownloadMethod,
        life: Duration,
    ) -> Result<Option<String>> {
        let BlobBackend::S3(store) = &self.backend else { return Ok(None) };
        store.download_url(digest, method, life).await.map(Some)
    }

    /// Where a blob would be on disk. `None` if blobs are kept in a bucket.
    pub fn file(&self, digest: &Digest) -> Option<PathBuf> {
        let BlobBackend::Folder(store) = &self.backend else { return None };
        Some(store.blobs.join(digest.path()))
    }
}
