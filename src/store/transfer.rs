//! All that a folder holds for a cluster, as groups that make another folder the same.

use sha2::{Digest, Sha256};

use super::{
    Result, Store, StoreError,
    disk::{Batch, ROWS, Space, decode, encode, key},
    notes::{self, Position},
    write::{Cell, Chained, Group, Sealed},
};
use crate::proto::Cid;

const GROUP_BYTES: usize = 256 << 10;

/// Each with about its size.
type Items = Box<dyn Iterator<Item = Result<(Sealed, usize)>>>;

impl Store {
    /// The notes and rows that are not this machine's alone.
    fn shared(&self, space: Space) -> impl Iterator<Item = Result<Cell>> + use<> {
        let secrets = key(b't', &["secret"]);
        let each = self.replica.disk.space(space).range(ROWS).map(|item| {
            let (key, value) = item.into_inner()?;
            Ok(Cell(key.to_vec(), Some(value.to_vec())))
        });
        each.filter(move |cell| match cell {
            Ok(Cell(key, _)) if space == Space::Notes => !notes::is_local(key),
            Ok(Cell(key, _)) => !key.starts_with(&secrets),
            Err(_) => true,
        })
    }

    /// The same for as long as [`Self::groups`] gives the same.
    pub fn fingerprint(&self) -> Result<[u8; 32]> {
        let mut hash = Sha256::new_with_prefix(encode(&self.replica.head().hash)?);
        for cell in self.shared(Space::Notes).chain(self.shared(Space::Hold)) {
            hash.update(encode(&cell?)?);
        }
        Ok(hash.finalize().into())
    }

    /// Evidence comes first, so that it is there for the entries. Nothing may write meanwhile.
    /// Each group comes with the number of items in it, of about [`Self::items`].
    pub fn groups(&self) -> impl Iterator<Item = Result<(Group, u64)>> + use<> {
        let disk = &self.replica.disk;
        let blocks = disk.space(Space::Blocks).range(ROWS).map(|item| {
            let (cid, bytes) = item.into_inner()?;
            let cid = Cid::try_from(&*cid).map_err(|_| StoreError::Damaged("block"))?;
            let blocks = [(cid, bytes.to_vec())].into_iter().collect();
            Ok((Sealed { blocks, ..Sealed::default() }, bytes.len()))
        });
        let entries = disk.log().entries(1..=u64::MAX).map(|item| {
            let (entry, bytes) = item?;
            let size = bytes.len();
            Ok((Sealed { entries: vec![Chained { entry, bytes }], ..Sealed::default() }, size))
        });
        let size = |Cell(key, value): &Cell| key.len() + value.as_ref().map_or(0, Vec::len);
        let notes = self.shared(Space::Notes).map(move |note| {
            let note = note?;
            let checkpoint = note.1.as_ref().filter(|_| notes::is_checkpoint(&note.0));
            let checkpoint: Option<notes::Checkpoint> =
                checkpoint.map(|bytes| decode(bytes, "note")).transpose()?;
            let (rev, size) = (checkpoint.and_then(|it| it.rev()), size(&note));
            Ok((Sealed { notes: vec![note], rev, ..Sealed::default() }, size))
        });
        let rows = self.shared(Space::Hold).map(move |row| {
            row.map(|row| (size(&row), row))
                .map(|(size, row)| (Sealed { rows: vec![row], ..Sealed::default() }, size))
        });
        let stages: [Items; 2] = [Box::new(blocks), Box::new(entries.chain(notes).chain(rows))];
        stages.into_iter().flat_map(|mut items| {
            std::iter::from_fn(move || {
                let (mut group, mut bytes) = (Group::default(), 0);
                while bytes < GROUP_BYTES
                    && let Some(item) = items.next()
                {
                    match item {
                        Ok((sealed, size)) => (group.0.push(sealed), bytes += 50 + size),
                        Err(error) => return Some(Err(error)),
                    };
                }
                let count = group.0.len() as u64;
                (count > 0).then_some(Ok((group, count)))
            })
        })
    }

    pub fn items(&self) -> u64 {
        let spaces = [Space::Blocks, Space::Log, Space::Notes, Space::Hold];
        spaces.map(|space| self.replica.disk.space(space).approximate_len() as u64).iter().sum()
    }

    /// Notes the id of the first message of the stream that the folder is a copy of.
    pub fn set_stream_origin(&self, id: &str) -> Result<()> {
        let mut batch = Batch::default();
        batch.set(Space::Notes, notes::STREAM_ORIGIN.into(), Some(encode(&id)?));
        self.replica.disk.write(batch, false)
    }

    /// Makes the folder a member's, which has what a stream has up to `position`.
    pub fn enlist(self, position: &Position) -> Result<()> {
        let mut batch = Batch::default();
        batch.set(Space::Notes, notes::POSITION.into(), Some(encode(position)?));
        batch.set(Space::Notes, notes::GATHERED.into(), None);
        batch.set(Space::Notes, notes::STREAM_ORIGIN.into(), None);
        batch.set(Space::Hold, key(b't', &["secret", "links"]), None);
        self.replica.disk.write(batch, true)
    }
}
