//! Joining an upload's parts into one file. Three threads overlap the copying, the hashing and the
//! syncing, and the very buffers that are written are the buffers that are hashed.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::Path,
    sync::mpsc::{self, Receiver, SyncSender},
};

use super::{part_etag, unless_absent};
use crate::{
    atcr::{DigestHasher, UploadedPart},
    hold::{
        HoldError, Result,
        blobs::{
            SealedBlob, part_not_received,
            scratch::{DiskReservation, ScratchFolder},
        },
    },
};

const BUFFER_BYTES: usize = 1 << 20;
/// The disk is set to work this often, so that little is left for the last sync.
const SYNC_BYTES: usize = 64 << 20;

/// Copies `parts` from `folder` into a new scratch file, and hashes them on the way. It blocks.
pub fn join_parts(
    scratch: &ScratchFolder,
    folder: &Path,
    parts: &[UploadedPart],
    mut hasher: DigestHasher,
    mut reservation: DiskReservation,
) -> Result<SealedBlob> {
    let (output, path) = scratch.new_file()?.into_parts();
    let (to_hasher, written_buffers) = mpsc::sync_channel::<Vec<u8>>(2);
    let (give_back, spare_buffers) = mpsc::channel();
    let (to_syncer, sync_requests) = mpsc::sync_channel(1);

    let size = std::thread::scope(|scope| {
        let output = &output;
        let hasher = &mut hasher;
        let reservation = &mut reservation;
        let hashing = scope.spawn(move || {
            for buffer in written_buffers {
                hasher.update(&buffer);
                drop(give_back.send(buffer));
            }
        });
        let syncing =
            scope.spawn(move || sync_requests.iter().try_for_each(|()| output.sync_data()));

        let copier = PartCopier {
            output,
            reservation,
            to_hasher,
            spare_buffers,
            to_syncer,
            unsynced_bytes: 0,
        };
        let size = copier.copy_all(folder, parts);

        let panicked = |_| HoldError::Storage("a thread panicked".into());
        hashing.join().map_err(panicked)?;
        syncing.join().map_err(panicked)??;
        size
    })?;

    output.sync_all()?;
    Ok(SealedBlob { digest: hasher.finish(), size, file: Some(path), etag: None })
}

/// The copying thread's state, with its channels to the hashing thread and the syncing thread.
struct PartCopier<'a> {
    output: &'a File,
    reservation: &'a mut DiskReservation,
    to_hasher: SyncSender<Vec<u8>>,
    /// Buffers that have been hashed, and can be used again.
    spare_buffers: Receiver<Vec<u8>>,
    to_syncer: SyncSender<()>,
    unsynced_bytes: usize,
}

impl PartCopier<'_> {
    /// Gives the total size. It takes `self`, since the other threads end when the senders drop.
    fn copy_all(mut self, folder: &Path, parts: &[UploadedPart]) -> Result<u64> {
        let mut total = 0;
        for part in parts {
            total += self.copy_part(folder, part)?;
        }
        Ok(total)
    }

    /// Appends one part, and gives its size. Fails if the bytes do not match the part's ETag.
    fn copy_part(&mut self, folder: &Path, part: &UploadedPart) -> Result<u64> {
        let file = unless_absent(File::open(folder.join(part.number.to_string())))?;
        let mut file = file.ok_or_else(|| part_not_received(part))?;
        let mut crc = crc32fast::Hasher::new();
        let mut size = 0;

        loop {
            let mut buffer = self.spare_buffers.try_recv().unwrap_or_default();
            buffer.resize(BUFFER_BYTES, 0);
            let length = file.read(&mut buffer)?;
            if length == 0 {
                break;
            }
            buffer.truncate(length);

            crc.update(&buffer);
            self.output.write_all(&buffer)?;
            self.reservation.release(length as u64);
            size += length as u64;
            self.to_hasher.send(buffer).map_err(io::Error::other)?;

            self.unsynced_bytes += length;
            if self.unsynced_bytes >= SYNC_BYTES {
                // If the channel is full, the sync that is still to start covers these bytes too.
                let _ = self.to_syncer.try_send(());
                self.unsynced_bytes = 0;
            }
        }

        if part_etag(crc.finalize(), size) != part.etag {
            return Err(part_not_received(part));
        }
        Ok(size)
    }
}
