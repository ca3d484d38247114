//! Blobs in the data folder. A part is a file that is replaced whole, and never written to again.
//!
//! Start reading at [`FolderBlobStore`]. `join` makes one file of an upload's parts.

mod join;

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    str::FromStr,
};

use super::{
    SealedBlob, UploadSlot, part_not_received,
    scratch::{ReceivedPart, ScratchFolder},
};
use crate::{
    atcr::{DigestHasher, PartNumber, UploadId, UploadedPart},
    hold::{HoldError, Result},
    store::make_private_folder,
    tasks::blocking,
};

/// A blob store on the local disk.
#[derive(Clone)]
pub struct FolderBlobStore {
    /// The folder of published blobs.
    pub blobs: PathBuf,
    /// The folder that has a folder of parts for each open upload.
    uploads: PathBuf,
    scratch: ScratchFolder,
}

/// A part's ETag. It only catches a client's slips: what is published rests on the digest alone.
fn part_etag(crc: u32, size: u64) -> String {
    format!("{crc:08x}-{size:x}")
}

/// Turns "not found" into `None`.
fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// The entries of a folder whose names parse as `T`. A folder that is absent has no entries.
fn entries_named<T: FromStr>(folder: &Path) -> io::Result<Vec<(T, fs::DirEntry)>> {
    let mut found = Vec::new();
    let Some(entries) = unless_absent(fs::read_dir(folder))? else { return Ok(found) };
    for entry in entries {
        let entry = entry?;
        if let Some(name) = entry.file_name().to_str().and_then(|name| name.parse().ok()) {
            found.push((name, entry));
        }
    }
    Ok(found)
}

impl FolderBlobStore {
    pub fn open(data: &Path, scratch: ScratchFolder) -> io::Result<Self> {
        let blobs = data.join("blobs");
        let uploads = data.join("uploads");
        make_private_folder(&blobs)?;
        make_private_folder(&uploads)?;
        File::open(data)?.sync_all()?;
        Ok(Self { blobs, uploads, scratch })
    }

    fn parts_folder(&self, slot: &UploadSlot) -> PathBuf {
        self.uploads.join(slot.id.to_string())
    }

    pub async fn begin(&self, id: UploadId) -> Result<UploadSlot> {
        self.scratch.require_free(0)?;
        Ok(UploadSlot { id, multipart: None })
    }

    pub async fn put_part(
        &self,
        slot: &UploadSlot,
        number: PartNumber,
        part: ReceivedPart,
    ) -> Result<String> {
        let folder = self.parts_folder(slot);
        let etag = part_etag(part.crc, part.size);
        blocking(move || -> io::Result<()> {
            fs::create_dir_all(&folder)?;
            Ok(part.file.persist(folder.join(number.to_string()))?)
        })
        .await?;
        Ok(etag)
    }

    pub async fn part_sizes(&self, slot: &UploadSlot) -> Result<BTreeMap<PartNumber, u64>> {
        let folder = self.parts_folder(slot);
        blocking(move || {
            let mut sizes = BTreeMap::new();
            for (number, entry) in entries_named(&folder)? {
                sizes.insert(number, entry.metadata()?.len());
            }
            Ok(sizes)
        })
        .await
    }

    pub async fn seal(
        &self,
        slot: &UploadSlot,
        parts: &[UploadedPart],
        hasher: DigestHasher,
        limits: impl Fn(u64, u64) -> Result<()>,
    ) -> Result<SealedBlob> {
        let stored_sizes = self.part_sizes(slot).await?;
        let mut largest = 0;
        let mut total = 0;
        for part in parts {
            let size = *stored_sizes.get(&part.number).ok_or_else(|| part_not_received(part))?;
            largest = size.max(largest);
            total += size;
        }
        limits(largest, total)?;

        let reservation = self.scratch.reserve(total)?;
        let scratch = self.scratch.clone();
        let folder = self.parts_folder(slot);
        let parts = parts.to_vec();
        blocking(move || join::join_parts(&scratch, &folder, &parts, hasher, reservation)).await
    }

    pub async fn publish(&self, _: &UploadSlot, sealed: SealedBlob) -> Result<()> {
        let root = self.blobs.clone();
        let path = self.blobs.join(sealed.digest.path());
        let file = sealed.file.ok_or(HoldError::InvalidUploadId)?;

        blocking(move || {
            if let Some(parent) = path.parent() {
                fs::create_dir_all(parent)?;
            }
            if let Err(failed) = file.persist_noclobber(&path)
                && failed.error.kind() != ErrorKind::AlreadyExists
            {
                return Err(failed.error.into());
            }

            // The folders are synced even if another upload put the blob there, since that upload
            // may not have synced the blob's name yet.
            for folder in path.ancestors().skip(1).take_while(|folder| folder.starts_with(&root)) {
                File::open(folder)?.sync_all()?;
            }
            Ok(())
        })
        .await
    }

    pub async fn discard(&self, slot: &UploadSlot) -> Result<()> {
        unless_absent(tokio::fs::remove_dir_all(self.parts_folder(slot)).await)?;
        Ok(())
    }

    pub async fn slots(&self) -> Result<Vec<UploadSlot>> {
        let uploads = self.uploads.clone();
        let entries = blocking(move || entries_named(&uploads)).await?;
        Ok(entries.into_iter().map(|(id, _)| UploadSlot { id, multipart: None }).collect())
    }

    pub async fn size(&self, path: &str) -> Result<Option<u64>> {
        let metadata = unless_absent(tokio::fs::metadata(self.blobs.join(path)).await)?;
        Ok(metadata.map(|file| file.len()))
    }
}
