//! A downloaded repo in a temporary file. Its blocks come in any order, so they cannot be judged
//! as they pass; memory holds only 16 bytes for each.

use std::{borrow::Cow, fs::File, io, os::unix::fs::FileExt, path::Path, pin::pin};

use futures_util::stream;
use tokio::io::{AsyncWriteExt, BufWriter};
use tokio_util::io::StreamReader;

use crate::{
    net::{HttpError, http::ResponseBody},
    proto::{
        Cid,
        block::{CarError, CarReader, sha256},
        mst::{BlockSource, TreeError},
    },
    tasks::blocking,
};

const MAX_BLOCKS: usize = 16_000_000;
/// At most this many blocks with the same short hash are read in search of one block.
const MAX_COLLISIONS: usize = 8;
/// The low bits of a block's place are its length, which iroh-car holds to 4 MiB.
const LENGTH_BITS: u32 = 23;

/// Why a repo could not be downloaded to a temporary file.
#[derive(Debug, thiserror::Error)]
pub enum SpoolError {
    #[error(transparent)]
    Http(HttpError),
    #[error(transparent)]
    Car(#[from] CarError),
    #[error("it has over {MAX_BLOCKS} blocks")]
    TooManyBlocks,
    #[error("cannot keep the download in the data folder: {0}")]
    Disk(#[from] io::Error),
}

/// A repo's archive in a temporary file, with an index of its blocks.
pub struct SpooledArchive {
    file: File,
    /// Sorted by hash.
    index: Vec<SpooledBlock>,
    /// The CID of the repo's commit.
    pub root: Cid,
}

/// Where one block is in the file.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SpooledBlock {
    short_hash: u64,
    /// The block's offset, above `LENGTH_BITS` bits of its length.
    place: u64,
}

/// The first eight bytes of a CID's hash.
fn short_hash(cid: &Cid) -> u64 {
    cid.hash().digest().first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

impl SpooledArchive {
    /// Reads a response into a temporary file in `folder`.
    pub async fn download(body: ResponseBody, folder: &Path) -> Result<Self, SpoolError> {
        // The archive reader flattens errors to text, so the cause is kept here.
        let mut cut_short = None;
        let chunks = stream::unfold((body, &mut cut_short), async |(mut body, cause)| {
            let chunk = body.chunk().await.transpose()?;
            let chunk = chunk.map_err(|error| io::Error::other(cause.insert(error).clone()));
            Some((chunk, (body, cause)))
        });
        let spool = Self::fill(StreamReader::new(chunks), folder).await;

        match cut_short {
            Some(error) => Err(SpoolError::Http(error)),
            None => spool,
        }
    }

    /// Copies an archive's blocks into a temporary file in `folder`, and indexes them.
    async fn fill(input: impl tokio::io::AsyncRead, folder: &Path) -> Result<Self, SpoolError> {
        let input = pin!(input);
        let (mut car, root) = CarReader::open(input).await?;

        // The file has no name, so that not even a kill leaves it behind.
        let file = tokio::fs::File::from_std(tempfile::tempfile_in(folder)?);
        let mut file = BufWriter::with_capacity(512 << 10, file);

        let mut index = Vec::new();
        let mut offset = 0;
        while let Some((cid, bytes)) = car.next().await? {
            if index.len() == MAX_BLOCKS {
                return Err(SpoolError::TooManyBlocks);
            }
            file.write_all(&bytes).await?;
            let place = offset << LENGTH_BITS | bytes.len() as u64;
            index.push(SpooledBlock { short_hash: short_hash(&cid), place });
            offset += bytes.len() as u64;
        }

        file.flush().await?;
        let file = file.into_inner().into_std().await;
        Ok(blocking(move || {
            index.sort_unstable();
            Self { file, index, root }
        })
        .await)
    }
}

impl BlockSource for SpooledArchive {
    fn block(&self, cid: &Cid) -> Result<Cow<'_, [u8]>, TreeError> {
        let wanted = short_hash(cid);
        let first = self.index.partition_point(|block| block.short_hash < wanted);
        let candidates = self.index[first..].iter().take_while(|block| block.short_hash == wanted);

        for block in candidates.take(MAX_COLLISIONS) {
            let length = block.place & ((1 << LENGTH_BITS) - 1);
            let mut bytes = vec![0; length as usize];
            self.file.read_exact_at(&mut bytes, block.place >> LENGTH_BITS)?;
            if cid.hash().digest() == sha256(&bytes) {
                return Ok(bytes.into());
            }
        }
        Err(TreeError::Missing(Box::new(*cid)))
    }
}
