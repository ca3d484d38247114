//! All that a folder holds for a cluster, as batches of writes that make another folder the same.

use sha2::{Digest, Sha256};

use super::{
    Result, Store, StoreError,
    disk::{DiskBatch, KeyspaceId, ROWS},
    encoding::{decode, encode, table_prefix, table_row_key},
    note_keys,
    notes::{JournalPosition, SectionCheckpoint},
    write::{ChainedEntry, KeyValue, SealedWrite, WriteBatch},
};
use crate::proto::Cid;

const BATCH_BYTES: usize = 256 << 10;

/// A write of one block, entry, note or row.
struct TransferItem {
    write: SealedWrite,
    /// About how many bytes the write has.
    size: usize,
}

/// A run of items, which are never put in one batch with the items of another run.
type TransferItems = Box<dyn Iterator<Item = Result<TransferItem>>>;

impl TransferItem {
    fn of_block(row: fjall::Guard) -> Result<Self> {
        let (cid, bytes) = row.into_inner()?;
        let cid = Cid::try_from(&*cid).map_err(|_| StoreError::Damaged("block"))?;
        let blocks = [(cid, bytes.to_vec())].into_iter().collect();
        Ok(Self { write: SealedWrite { blocks, ..SealedWrite::default() }, size: bytes.len() })
    }

    fn of_entry(entry: ChainedEntry) -> Self {
        let size = entry.bytes.len();
        Self { write: SealedWrite { entries: vec![entry], ..SealedWrite::default() }, size }
    }

    fn of_note(note: KeyValue) -> Result<Self> {
        let rev = match &note {
            KeyValue(key, Some(value)) if note_keys::is_checkpoint(key) => {
                decode::<SectionCheckpoint>(value, "note")?.rev()
            }
            _ => None,
        };
        let size = stored_size(&note);
        Ok(Self { write: SealedWrite { notes: vec![note], rev, ..SealedWrite::default() }, size })
    }

    fn of_row(row: KeyValue) -> Self {
        let size = stored_size(&row);
        Self { write: SealedWrite { rows: vec![row], ..SealedWrite::default() }, size }
    }
}

fn stored_size(KeyValue(key, value): &KeyValue) -> usize {
    key.len() + value.as_ref().map_or(0, Vec::len)
}

/// Takes items until they fill a batch, and gives the batch with the number of its items.
fn next_batch(items: &mut TransferItems) -> Result<Option<(WriteBatch, u64)>> {
    let mut batch = WriteBatch::default();
    let mut bytes = 0;
    while bytes < BATCH_BYTES
        && let Some(item) = items.next()
    {
        let TransferItem { write, size } = item?;
        batch.0.push(write);
        bytes += 50 + size;
    }

    let count = batch.0.len() as u64;
    Ok((count > 0).then_some((batch, count)))
}

impl Store {
    /// The notes and rows that are not this machine's alone.
    fn shared_rows(&self, space: KeyspaceId) -> impl Iterator<Item = Result<KeyValue>> + use<> {
        let secrets = table_prefix("secret");
        let rows = self.replica.disk.keyspace(space).range(ROWS).map(|item| {
            let (key, value) = item.into_inner()?;
            Ok(KeyValue(key.to_vec(), Some(value.to_vec())))
        });
        rows.filter(move |cell| match cell {
            Ok(KeyValue(key, _)) if space == KeyspaceId::Notes => !note_keys::is_local(key),
            Ok(KeyValue(key, _)) => !key.starts_with(&secrets),
            Err(_) => true,
        })
    }

    /// A hash that stays the same for as long as the folder has the same data to transfer.
    pub fn fingerprint(&self) -> Result<[u8; 32]> {
        let mut hash = Sha256::new_with_prefix(encode(&self.replica.head().hash)?);
        for cell in self.shared_rows(KeyspaceId::Notes).chain(self.shared_rows(KeyspaceId::Hold)) {
            hash.update(encode(&cell?)?);
        }
        Ok(hash.finalize().into())
    }

    /// The folder's data as batches of writes, each with the number of its items. Evidence comes
    /// first, so that the evidence is there for the entries. Nothing may write meanwhile.
    pub fn transfer_batches(&self) -> impl Iterator<Item = Result<(WriteBatch, u64)>> + use<> {
        let disk = &self.replica.disk;
        let blocks = disk.keyspace(KeyspaceId::Blocks).range(ROWS).map(TransferItem::of_block);
        let entries = disk.log().entries(1..=u64::MAX).map(|item| {
            let (entry, bytes) = item?;
            Ok(TransferItem::of_entry(ChainedEntry { entry, bytes }))
        });
        let notes = self.shared_rows(KeyspaceId::Notes).map(|note| TransferItem::of_note(note?));
        let rows = self.shared_rows(KeyspaceId::Hold).map(|row| row.map(TransferItem::of_row));

        let runs: [TransferItems; 2] =
            [Box::new(blocks), Box::new(entries.chain(notes).chain(rows))];
        runs.into_iter()
            .flat_map(|mut items| std::iter::from_fn(move || next_batch(&mut items).transpose()))
    }

    /// About how many items a transfer of the folder has, for showing progress.
    pub fn transfer_item_count(&self) -> u64 {
        let spaces = [KeyspaceId::Blocks, KeyspaceId::Log, KeyspaceId::Notes, KeyspaceId::Hold];
        spaces.map(|space| self.replica.disk.keyspace(space).approximate_len() as u64).iter().sum()
    }

    /// Notes the id of the first message of the stream that the folder is a copy of.
    pub fn set_stream_origin(&self, id: &str) -> Result<()> {
        let mut batch = DiskBatch::default();
        batch.set(KeyspaceId::Notes, note_keys::STREAM_ORIGIN.into(), Some(encode(&id)?));
        self.replica.disk.write(batch, false)
    }

    /// Makes the folder a cluster node's, which has all of the cluster's stream up to `position`.
    pub fn join_cluster_at(self, position: &JournalPosition) -> Result<()> {
        let mut batch = DiskBatch::default();
        batch.set(KeyspaceId::Notes, note_keys::POSITION.into(), Some(encode(position)?));
        batch.set(KeyspaceId::Notes, note_keys::GATHERED.into(), None);
        batch.set(KeyspaceId::Notes, note_keys::STREAM_ORIGIN.into(), None);
        batch.set(KeyspaceId::Hold, table_row_key("secret", "links"), None);
        self.replica.disk.write(batch, true)
    }
}
