//! This machine's copy of the log. Every write reaches its disk and its view here, whoever made it.

use std::{path::Path, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::{
    Head, Result, StoreError,
    cache::Cache,
    disk::{Batch, Disk, Space, encode},
    notes::{POSITION, Position},
    view::{self, fold},
    write::{Cell, Chained, Group, Sealed},
};
use crate::{acl::fact::Fact, proto::mst::BlockSource};

pub struct Replica {
    pub disk: Arc<Disk>,
    pub cache: Arc<Cache>,
    /// Held from the disk's write until the view's.
    head: Mutex<Head>,
    /// `None` unless it has taken in a part of a cluster's stream.
    pub position: watch::Sender<Option<Position>>,
}

impl Replica {
    pub fn open(folder: &Path, cache_bytes: u64) -> Result<Self> {
        let disk = Arc::new(Disk::open(folder)?);
        let head = disk.log().head()?;
        let mut view = view::current(disk.space(Space::View), head.seq)?;
        for checkpoint in disk.notes().checkpoints()?.into_iter().filter(|it| it.scope.is_holds()) {
            view.repos.entry(checkpoint.repo).or_default().rev =
                checkpoint.head.map(|head| head.rev);
        }
        Ok(Self {
            cache: Arc::new(Cache::new(disk.clone(), view, cache_bytes)),
            head: Mutex::new(head),
            position: watch::Sender::new(disk.notes().position()?),
            disk,
        })
    }

    pub fn head(&self) -> Head {
        *self.head.lock()
    }

    /// Stores and folds a group, whole or not at all. With a `position`, a stream has it already:
    /// it need not be synced, and may come twice.
    pub fn apply(&self, group: Group, position: Option<Position>) -> Result<()> {
        let mut stored_head = self.head.lock();
        let known = self.position.borrow().as_ref().map_or(0, |known| known.seq);
        if position.as_ref().is_some_and(|position| position.seq <= known) {
            return Ok(());
        }
        let (mut head, mut batch, mut must_last) = (*stored_head, Batch::default(), false);
        let mut folded = Vec::with_capacity(group.0.len());
        for Sealed { entries, mut blocks, notes, rows, rev } in group.0 {
            // Notes lost to a power cut only cause work to be done again.
            must_last |= !entries.is_empty() || !rows.is_empty();
            let mut changes = Vec::with_capacity(entries.len());
            for Chained { entry, bytes } in entries {
                head = head.followed_by(&entry, &bytes).ok_or(StoreError::Diverged(entry.seq))?;
                // An import sends the blocks ahead of the entries.
                if let Fact::Records(records) = &entry.fact {
                    for cid in records.changes.iter().filter_map(|change| change.cid) {
                        if !blocks.contains_key(&cid)
                            && let Ok(block) = self.disk.log().block(&cid)
                        {
                            blocks.insert(cid, block.into_owned());
                        }
                    }
                }
                let rules = fold(&mut batch, &entry, &blocks)?;
                batch.set(Space::Log, entry.seq.to_be_bytes().into(), Some(bytes));
                changes.push((entry, rules));
            }
            folded.extend((!changes.is_empty() || rev.is_some()).then_some((changes, rev)));
            for (cid, bytes) in blocks {
                batch.set(Space::Blocks, cid.to_bytes(), Some(bytes));
            }
            notes.into_iter().for_each(|Cell(key, value)| batch.set(Space::Notes, key, value));
            rows.into_iter().for_each(|Cell(key, row)| batch.set(Space::Hold, key, row));
        }
        if let Some(position) = &position {
            batch.set(Space::Notes, POSITION.into(), Some(encode(position)?));
        }
        self.disk.upgrade_format()?;
        self.disk.write(batch, must_last && position.is_none())?;
        *stored_head = head;
        if !folded.is_empty() {
            folded.into_iter().for_each(|(entries, rev)| self.cache.apply(&entries, rev));
            self.cache.changed.send_replace(());
        }
        if position.is_some() {
            self.position.send_replace(position);
        }
        Ok(())
    }
}
