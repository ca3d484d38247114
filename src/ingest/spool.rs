//! A downloaded repo in a temporary file. Its blocks come in any order, so they cannot be judged
//! as they pass; memory holds only 16 bytes for each.

use std::{borrow::Cow, fs::File, io, os::unix::fs::FileExt, path::Path, pin::pin};

use futures_util::stream;
use tokio::io::{AsyncWriteExt, BufWriter};
use tokio_util::io::StreamReader;

use crate::{
    net::{HttpError, http::Body},
    proto::{
        Cid,
        block::{CarError, CarReader, sha256},
        mst::{BlockSource, TreeError},
    },
    tasks::blocking,
};

const MAX_BLOCKS: usize = 16_000_000;
/// The low bits of a place are the length, which iroh-car holds to 4 MiB.
const LENGTH_BITS: u32 = 23;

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

pub struct Spool {
    file: File,
    /// The start of each block's hash, and its place in the file. Sorted.
    index: Vec<(u64, u64)>,
    pub root: Cid,
}

fn short_hash(cid: &Cid) -> u64 {
    cid.hash().digest().first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

impl Spool {
    pub async fn download(body: Body, folder: &Path) -> Result<Self, SpoolError> {
        // The archive reader flattens errors to text, so the cause is kept here.
        let mut cut_short = None;
        let chunks = stream::unfold((body, &mut cut_short), async |(mut body, cause)| {
            let chunk = body.chunk().await.transpose()?;
            let chunk = chunk.map_err(|error| io::Error::other(cause.insert(error).clone()));
            Some((chunk, (body, cause)))
        });
        let spool = Self::fill(StreamReader::new(chunks), folder).await;
        cut_short.map_or(spool, |error| Err(SpoolError::Http(error)))
    }

    async fn fill(input: impl tokio::io::AsyncRead, folder: &Path) -> Result<Self, SpoolError> {
        let input = pin!(input);
        let (mut car, root) = CarReader::open(input).await?;
        // Unnamed, so that not even a kill leaves it behind.
        let file = tokio::fs::File::from_std(tempfile::tempfile_in(folder)?);
        let mut file = BufWriter::with_capacity(512 << 10, file);
        let (mut index, mut offset) = (Vec::new(), 0);
        while let Some((cid, bytes)) = car.next().await? {
            if index.len() == MAX_BLOCKS {
                return Err(SpoolError::TooManyBlocks);
            }
            file.write_all(&bytes).await?;
            index.push((short_hash(&cid), offset << LENGTH_BITS | bytes.len() as u64));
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

impl BlockSource for Spool {
    fn block(&self, cid: &Cid) -> Result<Cow<'_, [u8]>, TreeError> {
        let short = short_hash(cid);
        let from = self.index.partition_point(|(hash, _)| *hash < short);
        let mut places = self.index[from..].iter().take_while(|(hash, _)| *hash == short).take(8);
        let found = places.find_map(|(_, place)| {
            let mut bytes = vec![0; (place & ((1 << LENGTH_BITS) - 1)) as usize];
            let read = self.file.read_exact_at(&mut bytes, place >> LENGTH_BITS);
            read.map(|()| (cid.hash().digest() == sha256(&bytes)).then_some(bytes)).transpose()
        });
        Ok(found.ok_or_else(|| TreeError::Missing(Box::new(*cid)))??.into())
    }
}
