//! Stamps, which show whether a keyspace has all of its writes, in order.
//!
//! Each write to a keyspace adds a numbered stamp to it, and removes the one before. If a write in
//! the middle is lost or misordered, the stamp that it should have removed is still there. If the
//! first is lost, so is the founding stamp, which is never removed.

use fjall::{Keyspace, OwnedWriteBatch};

use super::FolderDamage;

/// Stamps sort after every other key.
pub const STAMP_TAG: u8 = 0xff;
const FOUNDING: u64 = 0;

/// A keyspace's latest write. The default stands for a keyspace that has had no stamped write.
#[derive(Clone, Copy, Debug, Default)]
pub struct WriteStamp {
    /// From 1.
    pub number: u64,
    /// The log's last entry after that write.
    pub seq: u64,
}

fn key(number: u64) -> Vec<u8> {
    [&[STAMP_TAG][..], &number.to_be_bytes()].concat()
}

impl WriteStamp {
    /// Reads a keyspace's stamp, and fails if the keyspace has lost a write before it.
    pub fn read(keyspace: &Keyspace) -> Result<Self, FolderDamage> {
        let lost = || FolderDamage::LostWrites(keyspace.name().to_string());
        let mut stamps = Vec::new();
        for row in keyspace.prefix([STAMP_TAG]).take(3) {
            let (key, value) = row.into_inner()?;
            stamps.push(Self {
                number: u64::from_be_bytes(key[1..].try_into().map_err(|_| lost())?),
                seq: u64::from_be_bytes(value[..].try_into().map_err(|_| lost())?),
            });
        }

        match stamps[..] {
            [] => Ok(Self::default()),
            [Self { number: FOUNDING, .. }, latest] => Ok(latest),
            _ => Err(lost()),
        }
    }

    /// Stamps `batch` as the write to `keyspace` that follows this one, and gives the new stamp.
    pub fn add_next(self, batch: &mut OwnedWriteBatch, keyspace: &Keyspace, seq: u64) -> Self {
        if self.number == FOUNDING {
            batch.insert(keyspace, key(FOUNDING), seq.to_be_bytes());
        } else {
            batch.remove(keyspace, key(self.number));
        }
        let next = Self { number: self.number + 1, seq };
        batch.insert(keyspace, key(next.number), seq.to_be_bytes());
        next
    }
}

impl From<fjall::Error> for FolderDamage {
    fn from(error: fjall::Error) -> Self {
        match error {
            fjall::Error::Storage(fjall::LsmError::ChecksumMismatch { .. }) => {
                Self::Unreadable("a block does not match its checksum".into())
            }
            other => Self::Unreadable(format!("{other:?}")),
        }
    }
}
