//! Reading the outline of fjall's journals, without changing them.
//!
//! In fjall's format 3, a batch is a header with its count of items and its number, the items, and
//! a trailer with the XXH3 hash of the items. The hash does not cover the header.
//!
//! Past a damaged place, batches can only be found by scanning. A record can hold bytes that look
//! like a batch, so what a scan finds may be anyone's forgery, and is never applied.

use std::{
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use bytes::Buf;
use xxhash_rust::xxh3::xxh3_64;

use super::LASTING_KEYSPACES;

const HEADER_TAG: u8 = 1;
const ITEM_TAG: u8 = 2;
const TRAILER_TAG: u8 = 3;
const TRAILER_END: &[u8] = b"FJL\x03";
/// Only a flipped bit gives a batch such a number.
const IMPOSSIBLE_NUMBER: u64 = 1 << 56;

/// A batch whose items match their hash.
struct JournalBatch {
    number: u64,
    place: Range<usize>,
    /// It is from a rebuild or a verification. Once such a view is deleted, fjall gives the
    /// numbers of its batches to others.
    writes_only_a_view: bool,
}

/// How much of a damaged journal to read.
#[derive(Clone, Copy)]
pub enum JournalExtent {
    UpToDamage,
    /// This may include forged batches.
    AlsoPastDamage,
}

/// One journal file, less the zeros that fjall reserves after its end.
pub struct JournalFile {
    pub path: PathBuf,
    bytes: Vec<u8>,
    batches: Vec<JournalBatch>,
}

/// The journals of the database in `folder`, oldest first.
pub fn paths(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut numbered = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let stem = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".jnl"));
        if let Some(number) = stem.and_then(|stem| stem.parse::<u64>().ok()) {
            numbered.push((number, path));
        }
    }
    numbered.sort();
    Ok(numbered.into_iter().map(|(_, path)| path).collect())
}

impl JournalFile {
    pub fn read(path: PathBuf) -> io::Result<Self> {
        let bytes = read_without_padding(&path)?;
        let mut batches = Vec::new();
        let mut start = 0;
        while start < bytes.len() {
            match parse_batch(&bytes, start) {
                Some(batch) => {
                    start = batch.place.end;
                    batches.push(batch);
                }
                None => start += 1,
            }
        }
        Ok(Self { path, bytes, batches })
    }

    /// Where fjall would misread the journal, or stop and discard batches up to `last_synced`.
    ///
    /// A power cut can tear any write that was not synced, and leave later ones whole. That is no
    /// damage, so it gives `None`.
    pub fn first_damage(&self, last_synced: u64) -> Option<usize> {
        let mut readable_end = 0;
        let mut previous = None;
        for (index, batch) in self.batches.iter().enumerate() {
            if batch.place.start > readable_end {
                let is_synced =
                    |it: &JournalBatch| Some(it.number) > previous && it.number <= last_synced;
                return self.batches[index..].iter().any(is_synced).then_some(readable_end);
            }
            if batch.number >= IMPOSSIBLE_NUMBER {
                return Some(batch.place.start);
            }
            if !batch.writes_only_a_view {
                if Some(batch.number) <= previous {
                    return Some(batch.place.start);
                }
                previous = Some(batch.number);
            }
            readable_end = batch.place.end;
        }
        None
    }

    /// The batches that follow each other from the start of the file.
    fn unbroken(&self) -> &[JournalBatch] {
        let mut end = 0;
        for (index, batch) in self.batches.iter().enumerate() {
            if batch.place.start != end {
                return &self.batches[..index];
            }
            end = batch.place.end;
        }
        &self.batches
    }

    /// The journal with only the batches that are whole and in order, less those of rebuilds.
    pub fn without_damage(&self, extent: JournalExtent) -> Vec<u8> {
        let batches = match extent {
            JournalExtent::UpToDamage => self.unbroken(),
            JournalExtent::AlsoPastDamage => &self.batches,
        };

        let mut kept = Vec::new();
        let mut previous = None;
        let mut batches = batches.iter().filter(|batch| !batch.writes_only_a_view).peekable();
        while let Some(batch) = batches.next() {
            let next = batches.peek().map(|next| next.number);
            let is_too_high = batch.number >= IMPOSSIBLE_NUMBER
                || next.is_some_and(|next| next <= batch.number && Some(next) > previous);
            if Some(batch.number) > previous && !is_too_high {
                kept.extend_from_slice(&self.bytes[batch.place.clone()]);
                previous = Some(batch.number);
            }
        }
        kept
    }
}

fn read_without_padding(path: &Path) -> io::Result<Vec<u8>> {
    const CHUNK: usize = 256 << 10;
    let file = File::open(path)?;
    let zeros = vec![0; CHUNK];
    let mut chunk = vec![0; CHUNK];
    let mut end = file.metadata()?.len() as usize;
    while end >= CHUNK {
        file.read_exact_at(&mut chunk, (end - CHUNK) as u64)?;
        if chunk != zeros {
            break;
        }
        end -= CHUNK;
    }

    let mut bytes = vec![0; end];
    file.read_exact_at(&mut bytes, 0)?;
    Ok(bytes)
}

/// The batch that begins at `start`, if a whole one does.
fn parse_batch(bytes: &[u8], start: usize) -> Option<JournalBatch> {
    let mut rest = bytes[start..].strip_prefix(&[HEADER_TAG])?;
    let count = rest.try_get_u32_le().ok()?;
    let number = rest.try_get_u64_le().ok()?;

    let from_first_item = rest;
    let mut writes_only_a_view = true;
    for _ in 0..count {
        writes_only_a_view &= !LASTING_KEYSPACES.contains(&read_item(&mut rest)?);
    }
    let items = &from_first_item[..from_first_item.len() - rest.len()];

    rest = rest.strip_prefix(&[TRAILER_TAG])?;
    let hash = rest.try_get_u64_le().ok()?;
    rest = rest.strip_prefix(TRAILER_END)?;
    let place = start..bytes.len() - rest.len();
    (hash == xxh3_64(items)).then_some(JournalBatch { number, place, writes_only_a_view })
}

/// Moves past one item, and gives the number of its keyspace.
fn read_item(bytes: &mut &[u8]) -> Option<u64> {
    let [ITEM_TAG, _kind, _compression, rest @ ..] = *bytes else { return None };
    let mut rest = rest;
    let keyspace = rest.try_get_u64_le().ok()?;
    let key_length = rest.try_get_u16_le().ok()?;
    let _value_length = rest.try_get_u32_le().ok()?;
    let compressed_length = rest.try_get_u32_le().ok()?;
    *bytes = rest.get(usize::from(key_length) + compressed_length as usize..)?;
    Some(keyspace)
}
