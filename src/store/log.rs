//! Reading the log: facts in order, chained by hash, with their evidence.

use std::{borrow::Cow, ops::RangeInclusive};

use super::{
    DraftEntry, LogEntry, LogHead, Result, StoreError,
    disk::{BulkWriter, KeyspaceId, StoreDatabase},
    encoding::decode,
    this_user,
};
use crate::{
    acl::admin::AdminAct,
    proto::{
        Cid, Clock, Timestamp,
        block::cid_of,
        mst::{BlockSource, TreeError},
    },
};

/// A reader of the log's entries, and of the blocks that are their evidence.
#[derive(Clone, Copy)]
pub struct LogReader<'a> {
    disk: &'a StoreDatabase,
}

impl StoreDatabase {
    pub fn log(&self) -> LogReader<'_> {
        LogReader { disk: self }
    }

    /// Adds an act of this process's user to the log of a folder that is being made. The view must
    /// be folded afterwards.
    pub(super) fn append_admin_act(&self, act: AdminAct) -> Result<()> {
        let draft = DraftEntry::of_admin_act(act, this_user());
        let (entry, bytes) = self.log().head()?.extend(draft, Clock::System.now())?;

        let mut writer = BulkWriter::new(self);
        writer.put(KeyspaceId::Log, entry.seq.to_be_bytes().into(), bytes)?;
        writer.flush()?;
        self.sync()
    }
}

impl LogReader<'_> {
    pub fn head(self) -> Result<LogHead> {
        let Some(last) = self.disk.keyspace(KeyspaceId::Log).iter().next_back() else {
            return Ok(LogHead::default());
        };
        let bytes = last.value()?;
        Ok(LogHead::at(&decode(&bytes, "log entry")?, &bytes))
    }

    /// The entries in a range, each with its stored bytes.
    pub fn entries(
        self,
        seqs: RangeInclusive<u64>,
    ) -> impl Iterator<Item = Result<(LogEntry, Vec<u8>)>> + use<> {
        let keys =
            (!seqs.is_empty()).then(|| seqs.start().to_be_bytes()..=seqs.end().to_be_bytes());
        let rows = keys.map(|keys| self.disk.keyspace(KeyspaceId::Log).range(keys));

        rows.into_iter().flatten().map(|item| {
            let bytes = item.value()?;
            Ok((decode(&bytes, "log entry")?, bytes.to_vec()))
        })
    }

    /// One entry, with its stored bytes.
    pub fn entry(self, seq: u64) -> Result<(LogEntry, Vec<u8>)> {
        let bytes = self
            .disk
            .keyspace(KeyspaceId::Log)
            .get(seq.to_be_bytes())?
            .ok_or(StoreError::Damaged("log"))?;
        Ok((decode(&bytes, "log entry")?, bytes.to_vec()))
    }

    /// The head that the log had when entry `seq` was its last.
    pub fn head_at(self, seq: u64) -> Result<LogHead> {
        if seq == 0 {
            return Ok(LogHead::default());
        }
        let (entry, bytes) = self.entry(seq)?;
        Ok(LogHead::at(&entry, &bytes))
    }

    /// The last position up to `end` whose time is not after `time`.
    pub fn seq_at(self, time: Timestamp, end: u64) -> Result<u64> {
        let mut low = 0;
        let mut high = end;
        while low < high {
            let middle = (low + high).div_ceil(2);
            let (entry, _) = self.entry(middle)?;
            if entry.time <= time {
                low = middle;
            } else {
                high = middle - 1;
            }
        }
        Ok(low)
    }
}

impl BlockSource for LogReader<'_> {
    fn block(&self, cid: &Cid) -> std::result::Result<Cow<'_, [u8]>, TreeError> {
        let bytes = self
            .disk
            .keyspace(KeyspaceId::Blocks)
            .get(cid.to_bytes())
            .map_err(std::io::Error::other)?;
        // A block that does not match its hash counts as missing.
        let whole = bytes.filter(|bytes| cid_of(bytes).hash() == cid.hash());
        whole.map(|bytes| bytes.to_vec().into()).ok_or_else(|| TreeError::Missing(Box::new(*cid)))
    }
}
