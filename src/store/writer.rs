//! The one writer. It appends, folds and syncs in groups, and only then shows the result.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread::JoinHandle,
};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot},
    time::Instant,
};

use super::{
    Draft, Origin, Result, StoreError,
    cache::Cache,
    disk::{Batch, Disk, Space},
    log::Head,
    view::fold,
};
use crate::{
    acl::fact::Fact,
    proto::{Clock, Did, Tid, block::Blocks},
    tasks::Tasks,
};

/// Senders wait past this, which also bounds a group and the wait of a look-up behind it.
const QUEUE_BYTES: usize = 8 << 20;

/// What must reach the disk together or not at all.
#[derive(Debug, Default)]
pub struct Write {
    pub facts: Vec<Draft>,
    /// The evidence of `facts`.
    pub blocks: Blocks,
    /// When the frame that brought them came, to measure the time to their effect.
    pub arrived: Option<Instant>,
    pub(super) notes: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// Of tables.
    pub(super) rows: Vec<(Vec<u8>, Vec<u8>)>,
    /// The revision in a checkpoint among `notes`.
    pub(super) rev: Option<(Did, Tid)>,
}

impl Write {
    pub fn of(origin: Origin, fact: Fact) -> Self {
        let mut write = Self::default();
        write.fact(origin, fact);
        write
    }

    pub fn fact(&mut self, origin: Origin, fact: Fact) {
        self.facts.push(Draft { origin, actor: None, fact, evidence: None });
    }

    /// About how many bytes it adds to the log and the view, before compression.
    pub fn cost(&self) -> usize {
        let fact = |draft: &Draft| match &draft.fact {
            Fact::Records(records) => {
                let each = records.changes.iter().map(|change| {
                    let record = change.cid.and_then(|cid| self.blocks.get(&cid));
                    400 + 5 * change.path.as_str().len() + record.map_or(0, Vec::len)
                });
                400 + each.sum::<usize>()
            }
            _ => 600,
        };
        self.facts.iter().map(fact).chain(self.blocks.values().map(|block| 40 + block.len())).sum()
    }
}

struct Request {
    write: Write,
    done: Option<oneshot::Sender<u64>>,
    _room: OwnedSemaphorePermit,
}

pub struct Writer {
    room: Arc<Semaphore>,
    /// `None` ends the thread.
    queue: mpsc::UnboundedSender<Option<Request>>,
    thread: Option<JoinHandle<()>>,
}

impl Writer {
    pub fn start(
        disk: Arc<Disk>,
        cache: Arc<Cache>,
        mut head: Head,
        clock: Clock,
        tasks: Tasks,
    ) -> std::io::Result<Self> {
        let ((queue, mut requests), mut waiting) = (mpsc::unbounded_channel(), Vec::new());
        let mut writer = Self { room: Arc::new(Semaphore::new(QUEUE_BYTES)), queue, thread: None };
        #[cfg(test)]
        let is_simulated = matches!(clock, Clock::Virtual(..));
        // Says whether to go on.
        let mut write = move |waiting: &mut Vec<Option<Request>>| {
            let last = waiting.iter().any(Option::is_none);
            let write = || {
                write_group(&disk, &cache, &mut head, &clock, waiting.drain(..).flatten().collect())
            };
            match catch_unwind(AssertUnwindSafe(write)) {
                Ok(Ok(())) => return !last,
                Ok(Err(error)) => tasks.fail(&error),
                Err(_) => tasks.fail(&"the writer panicked; please report this"),
            }
            false
        };
        // Virtual time would not wait for a thread.
        #[cfg(test)]
        if is_simulated {
            tokio::spawn(async move {
                while requests.recv_many(&mut waiting, usize::MAX).await > 0 {
                    tokio::time::sleep(std::time::Duration::from_millis(fastrand::u64(..20))).await;
                    write(&mut waiting);
                }
            });
            return Ok(writer);
        }
        let run = move || {
            while requests.blocking_recv_many(&mut waiting, usize::MAX) > 0 && write(&mut waiting) {
            }
        };
        writer.thread = Some(std::thread::Builder::new().name("muster-writer".into()).spawn(run)?);
        Ok(writer)
    }

    pub async fn submit(&self, write: Write, done: Option<oneshot::Sender<u64>>) -> Result<()> {
        let size = (500 + write.cost()).min(QUEUE_BYTES) as u32;
        let room =
            self.room.clone().acquire_many_owned(size).await.map_err(|_| StoreError::Stopped)?;
        self.queue.send(Some(Request { write, done, _room: room })).map_err(|_| StoreError::Stopped)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // Both fail only if the thread has ended, and then it has reported why.
        let _ = self.queue.send(None);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn write_group(
    disk: &Disk,
    cache: &Cache,
    head: &mut Head,
    clock: &Clock,
    mut group: Vec<Request>,
) -> Result<()> {
    let (before, now) = (head.seq, clock.now());
    let (mut batch, mut has_rows) = (Batch::default(), false);
    let (mut folded, mut arrivals) = (Vec::with_capacity(group.len()), Vec::new());
    for request in &mut group {
        let Write { facts, blocks, arrived, notes, rows, rev } = std::mem::take(&mut request.write);
        arrivals.extend(arrived);
        let mut entries = Vec::with_capacity(facts.len());
        for draft in facts {
            let entry = disk.log().append(&mut batch, head, draft, now)?;
            let rules = fold(&mut batch, &entry, &blocks)?;
            entries.push((entry, rules));
        }
        folded.extend((!entries.is_empty() || rev.is_some()).then_some((entries, rev)));
        blocks.into_iter().for_each(|(cid, bytes)| disk.log().add_block(&mut batch, &cid, bytes));
        notes.into_iter().for_each(|(key, value)| batch.set(Space::Notes, key, value));
        has_rows |= !rows.is_empty();
        rows.into_iter().for_each(|(key, row)| batch.set(Space::Hold, key, Some(row)));
    }
    // Notes lost to a power cut only cause work to be done again.
    disk.write(batch, head.seq > before || has_rows)?;
    if !folded.is_empty() {
        folded.into_iter().for_each(|(entries, rev)| cache.apply(&entries, rev));
        cache.changed.send_replace(());
        let (delays, now) = (metrics::histogram!("muster_commit_delay_seconds"), Instant::now());
        arrivals.into_iter().for_each(|arrived| delays.record(now - arrived));
    }
    for done in group.into_iter().filter_map(|request| request.done) {
        // The sender may have stopped waiting.
        let _ = done.send(head.seq);
    }
    Ok(())
}
