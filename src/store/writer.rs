//! The one writer. It chains writes in groups, has each made durable, and only then shows the result.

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
    Result, StoreError, Write,
    disk::Space,
    notes::Position,
    replica::Replica,
    write::{Cell, Group},
};
use crate::{proto::Clock, tasks::Tasks};

/// Senders wait past this, which also bounds a group and the wait of a look-up behind it.
const QUEUE_BYTES: usize = 8 << 20;

/// Where the log is made durable.
pub trait Journal: Send + 'static {
    /// Gives the group's place in a shared journal, or `None` to have the data folder synced.
    /// It blocks. After an error the group may or may not be there, and no other may follow.
    fn append(&mut self, group: &Group) -> Result<Option<Position>>;
}

/// The journal of a lone server, which is its database's own.
pub struct Local;

impl Journal for Local {
    fn append(&mut self, _: &Group) -> Result<Option<Position>> {
        Ok(None)
    }
}

type Done = oneshot::Sender<Result<u64>>;

struct Request {
    write: Write,
    done: Option<Done>,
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
        replica: Arc<Replica>,
        mut journal: impl Journal,
        clock: Clock,
        tasks: Tasks,
    ) -> Result<Self> {
        let ((queue, mut requests), mut waiting) = (mpsc::unbounded_channel(), Vec::new());
        let mut writer = Self { room: Arc::new(Semaphore::new(QUEUE_BYTES)), queue, thread: None };
        let folder = replica.disk.folder().to_owned();
        #[cfg(test)]
        let is_simulated = matches!(clock, Clock::Virtual(..));
        // Says whether to go on.
        let mut write = move |waiting: &mut Vec<Option<Request>>| {
            let last = waiting.iter().any(Option::is_none);
            // Dropped last, so that the cause of a failure is reported before its effects.
            let mut requests = Vec::from_iter(waiting.drain(..).flatten());
            let write = || write_group(&replica, &mut journal, &clock, &mut requests);
            match catch_unwind(AssertUnwindSafe(write)) {
                Ok(Ok(())) => return !last,
                Ok(Err(StoreError::Unavailable(_))) => tasks.stop(),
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
        let thread = std::thread::Builder::new().name("muster-writer".into()).spawn(run);
        writer.thread = Some(thread.map_err(|error| StoreError::Folder(folder, error))?);
        Ok(writer)
    }

    pub async fn submit(&self, write: Write, done: Option<Done>) -> Result<()> {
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

/// Whether a row is as it was read, once `group` has been applied.
fn is_unchanged(replica: &Replica, group: &Group, Cell(key, read): &Cell) -> Result<bool> {
    let mut pending = group.0.iter().flat_map(|sealed| &sealed.rows);
    Ok(match pending.rfind(|Cell(other, _)| other == key) {
        Some(Cell(_, row)) => row == read,
        None => replica.disk.space(Space::Hold).get(key)?.as_deref() == read.as_deref(),
    })
}

fn write_group(
    replica: &Replica,
    journal: &mut impl Journal,
    clock: &Clock,
    requests: &mut [Request],
) -> Result<()> {
    let (mut head, now) = (replica.head(), clock.now());
    let (mut group, mut arrivals, mut waiting) = (Group::default(), Vec::new(), Vec::new());
    for request in requests {
        let write = std::mem::take(&mut request.write);
        let guard = write.unless_changed.as_ref();
        let is_taken = guard.map_or(Ok(true), |row| is_unchanged(replica, &group, row))?;
        waiting.push((&mut request.done, is_taken));
        if is_taken {
            arrivals.extend(write.arrived);
            group.0.extend(Some(write.seal(&mut head, now)?).filter(|sealed| !sealed.is_empty()));
        }
    }
    if !group.0.is_empty() {
        let position = journal.append(&group)?;
        replica.apply(group, position)?;
    }
    let (delays, now) = (metrics::histogram!("muster_commit_delay_seconds"), Instant::now());
    arrivals.into_iter().for_each(|arrived| delays.record(now - arrived));
    for (done, is_taken) in waiting.into_iter().filter_map(|(done, it)| Some((done.take()?, it))) {
        // The sender may have stopped waiting.
        let _ = done.send(if is_taken { Ok(head.seq) } else { Err(StoreError::Conflict) });
    }
    Ok(())
}
