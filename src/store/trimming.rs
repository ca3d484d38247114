//! Dropping the oldest decisions, and giving their space back to the disk.

use std::time::Duration;

use fjall::{AbstractTree, Keyspace};

use super::{
    Result,
    decisions::{DecisionTable, TrailEntry, TrailEvent, TrailPosition, trail_key},
    disk::{DiskBatch, KeyspaceId},
};
use crate::proto::Timestamp;

const DELETIONS_AT_ONCE: usize = 10_000;
/// A trail up to this size is rewritten after a trim. A larger trail drops only whole tables, and
/// so keeps up to one table of dead entries until the next trim.
const MAX_REWRITTEN_BYTES: u64 = 256 << 20;
/// An entry takes about this many times the room in memory that it takes in a table.
const COMPRESSION: u64 = 3;
/// No entry has this key, since it is shorter than a time.
const UNUSED_KEY: [u8; 1] = [0];

impl DecisionTable<'_> {
    fn keyspace(&self) -> &Keyspace {
        self.disk.keyspace(KeyspaceId::Decisions)
    }

    /// About how much of the disk the trail takes.
    pub fn bytes(self) -> u64 {
        self.keyspace().disk_space() + self.keyspace().tree.active_memtable().size() / COMPRESSION
    }

    /// The most that the trail may take: `max_bytes`, and no more than it leaves free for the log.
    pub fn room(self, max_bytes: u64) -> Result<u64> {
        Ok(max_bytes.min((self.keyspace().disk_space() + self.disk.free_bytes()?) / 2))
    }

    /// Drops the entries from before `horizon`. This blocks.
    pub fn drop_expired(self, horizon: Timestamp) -> Result<()> {
        let oldest = self.since(TrailPosition::default()).next().transpose()?;
        if oldest.is_some_and(|oldest| oldest.time < horizon) {
            self.drop_before((horizon, 0))?;
        }
        Ok(())
    }

    /// Drops the oldest entries until about `target_bytes` are left, and leaves an entry that says
    /// so in their place. Gives how many decisions went. This blocks.
    pub fn shrink_to(self, target_bytes: u64) -> Result<u64> {
        self.flush_to_table()?;
        let bytes = self.keyspace().disk_space().max(1);
        let excess = bytes.saturating_sub(target_bytes) as f64 / bytes as f64;
        let entries_to_drop = (self.keyspace().len()? as f64 * excess) as usize;

        let mut dropped_now = 0;
        let mut dropped_before = 0;
        let mut last = None;
        for entry in self.since(TrailPosition::default()).take(entries_to_drop) {
            let entry = entry?;
            match entry.what {
                TrailEvent::Dropped => dropped_before += entry.count,
                _ => dropped_now += entry.count,
            }
            last = Some(entry);
        }
        let Some(last) = last else { return Ok(0) };

        // Written first, so that no crash leaves the loss unrecorded.
        let count = dropped_before + dropped_now;
        let notice = TrailEntry { count, what: TrailEvent::Dropped, node: None, ..last };
        self.put(std::slice::from_ref(&notice), None)?;
        self.drop_before(notice.place())?;
        Ok(dropped_now)
    }

    /// Deletes the entries before `end`, and gives their room back to the disk.
    fn drop_before(self, end: TrailPosition) -> Result<()> {
        let keyspace = self.keyspace();
        let dropped = ..trail_key(end);
        // Deleting a row takes more room, until a compaction. Dropping a table takes none.
        keyspace.tree.drop_range(dropped.clone()).map_err(fjall::Error::from)?;

        let mut remaining = keyspace.range(dropped).peekable();
        while remaining.peek().is_some() {
            let mut batch = DiskBatch::default();
            for row in remaining.by_ref().take(DELETIONS_AT_ONCE) {
                batch.set(KeyspaceId::Decisions, row.key()?.to_vec(), None);
            }
            self.disk.write(batch, false)?;
        }
        // An open iterator would keep the dropped tables.
        drop(remaining);

        self.flush_to_table()?;
        if keyspace.disk_space() <= MAX_REWRITTEN_BYTES.min(self.disk.free_bytes()?) {
            keyspace.major_compact()?;
            self.flush_to_table()?;
        }
        Ok(())
    }

    /// Moves the entries in memory to a table. Only at such a flush does fjall delete the tables
    /// that it has replaced or dropped.
    fn flush_to_table(self) -> Result<()> {
        // With nothing in memory there would be no flush. And with no table left, fjall would
        // bring the dropped entries back from its journal.
        let mut batch = DiskBatch::default();
        batch.set(KeyspaceId::Decisions, UNUSED_KEY.into(), Some(Vec::new()));
        self.disk.write(batch, false)?;

        self.keyspace().rotate_memtable()?;
        while self.keyspace().sealed_memtable_count() > 0 {
            // This fails if the flush has, which would otherwise be waited for without end.
            self.disk.require_healthy()?;
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }
}
