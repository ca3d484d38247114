//! The one writer. It chains writes in batches, has each batch made durable, and only then shows
//! the result.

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
    Result, StoreError, StoreWrite,
    disk::KeyspaceId,
    notes::JournalPosition,
    replica::LogReplica,
    write::{KeyValue, WriteBatch},
};
use crate::{
    proto::Clock,
    tasks::{TaskFailure, Tasks},
};

/// Senders wait once this much is queued. The limit also bounds a batch, and so the wait of a
/// look-up that is behind the batch.
const QUEUE_BYTES: usize = 8 << 20;

/// Where the log is made durable.
pub trait WriteJournal: Send + 'static {
    /// Makes a batch durable, and blocks meanwhile. Gives the batch's place in a shared journal, or
    /// `None` to have the data folder synced. After an error the batch may or may not be in the
    /// journal, and no other batch may follow.
    fn append(&mut self, batch: &WriteBatch) -> Result<Option<JournalPosition>>;
}

/// The journal of a lone server, which is its database's own.
pub struct LocalJournal;

impl WriteJournal for LocalJournal {
    fn append(&mut self, _: &WriteBatch) -> Result<Option<JournalPosition>> {
        Ok(None)
    }
}

/// Tells a waiting sender the log's position after its write, or why the write was refused.
type CommitSender = oneshot::Sender<Result<u64>>;

/// A write in the writer's queue.
struct QueuedWrite {
    write: StoreWrite,
    done: Option<CommitSender>,
    /// The write's share of [`QUEUE_BYTES`], which is given back when the request is dropped.
    _room: OwnedSemaphorePermit,
}

/// The state of the writer's thread.
struct WriterThread<J> {
    replica: Arc<LogReplica>,
    journal: J,
    clock: Clock,
    tasks: Tasks,
}

/// A sender that is answered once the batch with its write has been applied.
struct PendingAnswer<'a> {
    done: &'a mut Option<CommitSender>,
    /// False if the row that the write depends on had changed.
    is_accepted: bool,
}

/// The queue of the one thread that writes the log. Dropping this waits for the queued writes.
pub struct LogWriter {
    room: Arc<Semaphore>,
    /// `None` ends the thread.
    queue: mpsc::UnboundedSender<Option<QueuedWrite>>,
    thread: Option<JoinHandle<()>>,
}

impl LogWriter {
    /// Starts the writer's thread.
    pub fn start(
        replica: Arc<LogReplica>,
        journal: impl WriteJournal,
        clock: Clock,
        tasks: Tasks,
    ) -> Result<Self> {
        let (queue, mut requests) = mpsc::unbounded_channel();
        let mut writer = Self { room: Arc::new(Semaphore::new(QUEUE_BYTES)), queue, thread: None };
        let folder = replica.disk.folder().to_owned();
        let mut state = WriterThread { replica, journal, clock, tasks };
        let mut received = Vec::new();

        // Virtual time would not wait for a thread.
        #[cfg(test)]
        if matches!(state.clock, Clock::Virtual(..)) {
            tokio::spawn(async move {
                while requests.recv_many(&mut received, usize::MAX).await > 0 {
                    tokio::time::sleep(std::time::Duration::from_millis(fastrand::u64(..20))).await;
                    state.serve(&mut received);
                }
            });
            return Ok(writer);
        }

        let run = move || {
            while requests.blocking_recv_many(&mut received, usize::MAX) > 0 {
                if !state.serve(&mut received) {
                    break;
                }
            }
        };
        let thread = std::thread::Builder::new().name("muster-writer".into()).spawn(run);
        writer.thread = Some(thread.map_err(|error| StoreError::Folder(folder, error))?);
        Ok(writer)
    }

    /// Queues a write once the queue has room. `done` is told the outcome.
    pub async fn submit(&self, write: StoreWrite, done: Option<CommitSender>) -> Result<()> {
        let size = (500 + write.cost()).min(QUEUE_BYTES) as u32;
        let room =
            self.room.clone().acquire_many_owned(size).await.map_err(|_| StoreError::Stopped)?;
        self.queue
            .send(Some(QueuedWrite { write, done, _room: room }))
            .map_err(|_| StoreError::Stopped)
    }
}

impl Drop for LogWriter {
    fn drop(&mut self) {
        // Both fail only if the thread has ended, and then it has reported why.
        let _ = self.queue.send(None);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl<J: WriteJournal> WriterThread<J> {
    /// Writes the received requests as one batch, and says whether the thread should go on.
    fn serve(&mut self, received: &mut Vec<Option<QueuedWrite>>) -> bool {
        let is_last_batch = received.iter().any(Option::is_none);
        // The requests are dropped last, so that the cause of a failure is reported before its
        // effects.
        let mut requests = Vec::from_iter(received.drain(..).flatten());

        match catch_unwind(AssertUnwindSafe(|| self.write_batch(&mut requests))) {
            Ok(Ok(())) => return !is_last_batch,
            Ok(Err(StoreError::Unavailable(_))) => self.tasks.stop(),
            Ok(Err(error)) => self.tasks.fail(error),
            Err(_) => {
                self.tasks.fail(TaskFailure::other("the writer panicked; please report this"))
            }
        }
        false
    }

    /// Chains the writes, makes them durable, applies them, and then answers their senders.
    fn write_batch(&mut self, requests: &mut [QueuedWrite]) -> Result<()> {
        let mut head = self.replica.head();
        let now = self.clock.now();
        let mut batch = WriteBatch::default();
        let mut arrivals = Vec::new();
        let mut answers = Vec::new();
        for request in requests {
            let write = std::mem::take(&mut request.write);
            let is_accepted = match &write.unless_changed {
                Some(row) => self.is_unchanged(row, &batch)?,
                None => true,
            };
            answers.push(PendingAnswer { done: &mut request.done, is_accepted });
            if !is_accepted {
                continue;
            }

            arrivals.extend(write.arrived);
            let sealed = write.seal(&mut head, now)?;
            if !sealed.is_empty() {
                batch.0.push(sealed);
            }
        }

        if !batch.0.is_empty() {
            let position = self.journal.append(&batch)?;
            self.replica.apply(batch, position)?;
        }

        let delays = metrics::histogram!("muster_commit_delay_seconds");
        let applied_at = Instant::now();
        for arrived in arrivals {
            delays.record(applied_at - arrived);
        }

        for PendingAnswer { done, is_accepted } in answers {
            let Some(done) = done.take() else { continue };
            // The sender may have stopped waiting.
            let _ = done.send(if is_accepted { Ok(head.seq) } else { Err(StoreError::Conflict) });
        }
        Ok(())
    }

    /// Whether a table's row will still be as it was read, once `batch` has been applied.
    fn is_unchanged(&self, KeyValue(key, as_read): &KeyValue, batch: &WriteBatch) -> Result<bool> {
        let mut pending_rows = batch.0.iter().flat_map(|sealed| &sealed.rows);
        if let Some(KeyValue(_, pending)) = pending_rows.rfind(|KeyValue(other, _)| other == key) {
            return Ok(pending == as_read);
        }

        let stored = self.replica.disk.keyspace(KeyspaceId::Hold).get(key)?;
        Ok(stored.as_deref() == as_read.as_deref())
    }
}
