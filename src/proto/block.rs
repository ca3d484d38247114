//! Content-addressed blocks, and the CAR archives that carry them.

use foldhash::HashMap;
use futures_util::FutureExt;
use ipld_core::cid::multihash::Multihash;
use sha2::{Digest, Sha256};
use tokio::io::AsyncRead;

use super::Cid;

// Multicodec codes, as a CID carries them.
const DAG_CBOR: u64 = 0x71;
const SHA_256: u64 = 0x12;

/// The bytes of some blocks, by their CIDs.
pub type BlockMap = HashMap<Cid, Vec<u8>>;

/// Why a CAR archive could not be read.
#[derive(Debug, thiserror::Error)]
pub enum CarError {
    #[error("unreadable archive: {0}")]
    Malformed(#[from] iroh_car::Error),
    #[error("the archive has no root")]
    NoRoot,
    #[error("block {0} does not match its hash")]
    WrongHash(Box<Cid>),
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    Sha256::digest(bytes).into()
}

/// The CID of a DAG-CBOR block.
pub fn cid_of(bytes: &[u8]) -> Cid {
    // Wrapping fails only for a digest over 64 bytes.
    Cid::new_v1(DAG_CBOR, Multihash::wrap(SHA_256, &sha256(bytes)).unwrap_or_default())
}

/// A reader of a CAR archive that checks each block's hash, which iroh-car leaves to its caller.
pub struct CarReader<R>(iroh_car::CarReader<R>);

impl<R: AsyncRead + Unpin> CarReader<R> {
    /// Reads the archive's header. Also gives the first root, which in atproto is the commit.
    pub async fn open(input: R) -> Result<(Self, Cid), CarError> {
        let reader = iroh_car::CarReader::new(input).await?;
        let root = *reader.header().roots().first().ok_or(CarError::NoRoot)?;
        Ok((Self(reader), root))
    }

    /// The next block whose hash can be checked, or `None` at the end of the archive.
    pub async fn next(&mut self) -> Result<Option<(Cid, Vec<u8>)>, CarError> {
        while let Some((cid, bytes)) = self.0.next_block().await? {
            // Under another hash a block cannot be checked, so it counts as absent.
            if cid.hash().code() != SHA_256 {
                continue;
            }
            if cid.hash().digest() != sha256(&bytes) {
                return Err(CarError::WrongHash(Box::new(cid)));
            }
            return Ok(Some((cid, bytes)));
        }
        Ok(None)
    }
}

/// Reads a whole archive from memory, and gives its root and its blocks.
pub fn read_car(bytes: &[u8]) -> Result<(Cid, BlockMap), CarError> {
    let read = async {
        let (mut reader, root) = CarReader::open(bytes).await?;
        let mut blocks = BlockMap::default();
        while let Some((cid, bytes)) = reader.next().await? {
            blocks.insert(cid, bytes);
        }
        Ok((root, blocks))
    };

    // Reading a slice never waits.
    read.now_or_never().unwrap_or(Err(CarError::NoRoot))
}
