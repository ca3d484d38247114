//! Blobs in the data folder. A part is a file that is replaced whole, and never written to again.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, ErrorKind, Read, Write},
    path::{Path, PathBuf},
    sync::mpsc,
};

use super::{
    Sealed, Slot, missing,
    scratch::{Received, Reservation, Scratch},
};
use crate::{
    atcr::{Hasher, Part, PartNumber, UploadId},
    hold::{HoldError, Result},
    store::make_private_folder,
    tasks::blocking,
};

const BUFFER_BYTES: usize = 1 << 20;
/// The disk is set to work this often, so that little is left for the last sync.
const SYNC_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct Folder {
    pub blobs: PathBuf,
    uploads: PathBuf,
    scratch: Scratch,
}

/// It tells a client's slips apart. What is published rests on the digest alone.
fn etag(crc: u32, size: u64) -> String {
    format!("{crc:08x}-{size:x}")
}

fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result
        .map(Some)
        .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

/// The entries of a folder whose names parse.
fn named<T: std::str::FromStr>(folder: &Path) -> io::Result<Vec<(T, fs::DirEntry)>> {
    let entries = unless_absent(fs::read_dir(folder))?
        .into_iter()
        .flatten()
        .collect::<io::Result<Vec<_>>>()?;
    Ok(entries
        .into_iter()
        .filter_map(|entry| Some((entry.file_name().to_str()?.parse().ok()?, entry)))
        .collect())
}

impl Folder {
    pub fn open(data: &Path, scratch: Scratch) -> io::Result<Self> {
        let (blobs, uploads) = (data.join("blobs"), data.join("uploads"));
        make_private_folder(&blobs)?;
        make_private_folder(&uploads)?;
        File::open(data)?.sync_all()?;
        Ok(Self { blobs, uploads, scratch })
    }

    fn parts(&self, slot: &Slot) -> PathBuf {
        self.uploads.join(slot.id.to_string())
    }

    pub async fn begin(&self, id: UploadId) -> Result<Slot> {
        self.scratch.need(0)?;
        Ok(Slot { id, multipart: None })
    }

    pub async fn put_part(
        &self,
        slot: &Slot,
        number: PartNumber,
        part: Received,
    ) -> Result<String> {
        let (folder, etag) = (self.parts(slot), etag(part.crc, part.size));
        blocking(move || {
            fs::create_dir_all(&folder)
                .and_then(|()| Ok(part.file.persist(folder.join(number.to_string()))?))
        })
        .await?;
        Ok(etag)
    }

    pub async fn part_sizes(&self, slot: &Slot) -> Result<BTreeMap<PartNumber, u64>> {
        let folder = self.parts(slot);
        blocking(move || {
            named(&folder)?
                .into_iter()
                .map(|(number, entry)| Ok((number, entry.metadata()?.len())))
                .collect()
        })
        .await
    }

    pub async fn seal(
        &self,
        slot: &Slot,
        parts: &[Part],
        hasher: Hasher,
        limits: impl Fn(u64, u64) -> Result<()>,
    ) -> Result<Sealed> {
        let stored = self.part_sizes(slot).await?;
        let sizes = parts
            .iter()
            .map(|part| stored.get(&part.number).copied().ok_or_else(|| missing(part)))
            .collect::<Result<Vec<_>>>()?;
        limits(sizes.iter().copied().max().unwrap_or(0), sizes.iter().sum())?;
        let room = self.scratch.reserve(sizes.iter().sum())?;
        let (this, folder, parts) = (self.clone(), self.parts(slot), parts.to_vec());
        blocking(move || this.join(&folder, &parts, hasher, room)).await
    }

    /// The very buffers that are hashed are the ones written. Three threads overlap the hashing,
    /// the copying and the disk.
    fn join(
        &self,
        folder: &Path,
        parts: &[Part],
        mut hasher: Hasher,
        mut room: Reservation,
    ) -> Result<Sealed> {
        let (out, path) = self.scratch.file()?.into_parts();
        let (to_hash, hashing) = mpsc::sync_channel::<Vec<u8>>(2);
        let (give_back, spare) = mpsc::channel();
        let (to_sync, syncing) = mpsc::sync_channel(1);
        let (out, panicked) = (&out, |_| HoldError::Storage("a thread panicked".into()));
        let size = std::thread::scope(|scope| {
            let hasher = &mut hasher;
            let hashed = scope.spawn(move || {
                for buffer in hashing {
                    hasher.update(&buffer);
                    drop(give_back.send(buffer));
                }
            });
            let synced = scope.spawn(move || syncing.iter().try_for_each(|()| out.sync_data()));
            let mut copy = move || {
                let (mut out, mut total, mut unsynced) = (out, 0, 0);
                for part in parts {
                    let mut file = unless_absent(File::open(folder.join(part.number.to_string())))?
                        .ok_or_else(|| missing(part))?;
                    let (mut crc, mut size) = (crc32fast::Hasher::new(), 0);
                    loop {
                        let mut buffer: Vec<u8> = spare.try_recv().unwrap_or_default();
                        buffer.resize(BUFFER_BYTES, 0);
                        let length = file.read(&mut buffer)?;
                        if length == 0 {
                            break;
                        }
                        buffer.truncate(length);
                        crc.update(&buffer);
                        out.write_all(&buffer)?;
                        room.release(length as u64);
                        (size, unsynced) = (size + length as u64, unsynced + length);
                        to_hash.send(buffer).map_err(io::Error::other)?;
                        if unsynced >= SYNC_BYTES {
                            // A sync that is still to start will cover these bytes too.
                            (_, unsynced) = (to_sync.try_send(()), 0);
                        }
                    }
                    if etag(crc.finalize(), size) != part.etag {
                        return Err(missing(part));
                    }
                    total += size;
                }
                Ok(total)
            };
            let size = copy();
            // It owns the senders, and the other two threads end when those are gone.
            drop(copy);
            hashed.join().map_err(panicked)?;
            synced.join().map_err(panicked)??;
            size
        })?;
        out.sync_all()?;
        Ok(Sealed { digest: hasher.finish(), size, file: Some(path), etag: None })
    }

    pub async fn publish(&self, _: &Slot, sealed: Sealed) -> Result<()> {
        let (root, path) = (self.blobs.clone(), self.blobs.join(sealed.digest.path()));
        let file = sealed.file.ok_or(HoldError::InvalidUploadId)?;
        blocking(move || {
            let folders =
                || path.ancestors().skip(1).take_while(|folder| folder.starts_with(&root));
            folders().take(1).try_for_each(fs::create_dir_all)?;
            match file.persist_noclobber(&path) {
                Err(failed) if failed.error.kind() != ErrorKind::AlreadyExists => {
                    return Err(failed.error.into());
                }
                // If another upload put it there, that one may not have synced its name yet.
                _ => {}
            }
            Ok(folders().try_for_each(|folder| File::open(folder)?.sync_all())?)
        })
        .await
    }

    pub async fn discard(&self, slot: &Slot) -> Result<()> {
        Ok(unless_absent(tokio::fs::remove_dir_all(self.parts(slot)).await).map(drop)?)
    }

    pub async fn slots(&self) -> Result<Vec<Slot>> {
        let uploads = self.uploads.clone();
        Ok(blocking(move || named(&uploads))
            .await?
            .into_iter()
            .map(|(id, _)| Slot { id, multipart: None })
            .collect())
    }

    pub async fn size(&self, path: &str) -> Result<Option<u64>> {
        Ok(unless_absent(tokio::fs::metadata(self.blobs.join(path)).await)?.map(|file| file.len()))
    }
}
