//! A repo's queue. A task runs only while there is work; in between, its state is parked here.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use super::{
    follower::{Message, RepoState},
    progress::Tickets,
};

/// The most that one repo may keep waiting. Past it, the repo is read again instead.
pub const MAX_WAITING_BYTES: usize = 16 << 20;

pub fn take_room(pool: &Arc<Semaphore>, bytes: usize) -> Option<OwnedSemaphorePermit> {
    pool.clone().try_acquire_many_owned(bytes.try_into().ok()?).ok()
}

pub struct Mailbox {
    inner: Mutex<Inner>,
    posted: Notify,
}

struct Inner {
    queue: VecDeque<Message>,
    parked: Option<Box<RepoState>>,
    /// While the follower waits on something slow: the bytes of frames that have queued up.
    stalled: Option<usize>,
}

impl Inner {
    fn push(&mut self, mut message: Message, spare: &Arc<Semaphore>) {
        if let Some(bytes) = &mut self.stalled
            && let Message::Frame(mut delivery) = message
        {
            // Its room in the source's queue is given back, so that other repos are not held up.
            let size = delivery.bytes.len();
            delivery.room =
                take_room(spare, size).filter(|_| *bytes + size <= MAX_WAITING_BYTES).map(Arc::new);
            message = if delivery.room.is_some() {
                *bytes += size;
                Message::Frame(delivery)
            } else if let Some(Message::Lost(tickets)) = self.queue.back_mut() {
                return tickets.add(delivery.ticket);
            } else {
                let mut tickets = Tickets::default();
                tickets.add(delivery.ticket);
                Message::Lost(tickets)
            };
        }
        self.queue.push_back(message);
    }
}

impl Mailbox {
    pub fn new(state: Box<RepoState>) -> Self {
        let inner = Inner { queue: VecDeque::new(), parked: Some(state), stalled: None };
        Self { inner: Mutex::new(inner), posted: Notify::new() }
    }

    /// Gives the parked state if no task is running, and the caller must then start one.
    pub fn post(&self, message: Message, spare: &Arc<Semaphore>) -> Option<Box<RepoState>> {
        let mut inner = self.inner.lock();
        inner.push(message, spare);
        let parked = inner.parked.take();
        if parked.is_none() {
            self.posted.notify_one();
        }
        parked
    }

    pub async fn next(&self) -> Message {
        loop {
            if let Some(message) = self.inner.lock().queue.pop_front() {
                return message;
            }
            self.posted.notified().await;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.inner.lock().queue.is_empty()
    }

    /// Lets go of all that waits, for a repo that is followed no more.
    pub fn discard(&self) {
        for message in std::mem::take(&mut self.inner.lock().queue) {
            match message {
                Message::Frame(delivery) => delivery.ticket.done(),
                Message::Lost(tickets) => tickets.done(),
                _ => {}
            }
        }
    }

    /// Gives the state back if there is more to do.
    pub fn park(&self, state: Box<RepoState>) -> Option<Box<RepoState>> {
        let mut inner = self.inner.lock();
        if !inner.queue.is_empty() {
            return Some(state);
        }
        inner.queue = VecDeque::new();
        inner.parked = Some(state);
        None
    }

    /// Waits for something slow without holding up the sources.
    pub async fn stall<T>(&self, spare: &Arc<Semaphore>, slow: impl Future<Output = T>) -> T {
        {
            let mut inner = self.inner.lock();
            inner.stalled = Some(0);
            std::mem::take(&mut inner.queue)
                .into_iter()
                .for_each(|message| inner.push(message, spare));
        }
        let result = slow.await;
        self.inner.lock().stalled = None;
        result
    }
}
