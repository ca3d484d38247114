//! A follower's queue. Its task runs only while there is work; in between, its state is parked here.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use super::{FollowerMessage, FollowerState};
use crate::ingest::cursor_tracker::CursorHolds;

/// The most that one repo may keep waiting. Past this, the repo is read again instead.
pub const MAX_WAITING_BYTES: usize = 16 << 20;

/// Reserves `bytes` of a pool of memory, if that much is free now.
pub fn take_room(pool: &Arc<Semaphore>, bytes: usize) -> Option<OwnedSemaphorePermit> {
    pool.clone().try_acquire_many_owned(bytes.try_into().ok()?).ok()
}

/// The messages that wait for the follower of one section.
pub struct Mailbox {
    contents: Mutex<MailboxState>,
    posted: Notify,
}

/// The part of a mailbox that is behind its lock.
struct MailboxState {
    queue: VecDeque<FollowerMessage>,
    /// The follower's state, while no task runs.
    parked: Option<Box<FollowerState>>,
    /// While the follower waits on something slow: the bytes of frames that have queued up.
    stalled_bytes: Option<usize>,
}

impl MailboxState {
    /// Queues a message. While the follower is stalled, a frame must fit in the `spare_memory` pool, and
    /// is otherwise queued as lost.
    fn push(&mut self, message: FollowerMessage, spare_memory: &Arc<Semaphore>) {
        let Some(stalled_bytes) = &mut self.stalled_bytes else {
            self.queue.push_back(message);
            return;
        };
        let FollowerMessage::Frame(mut delivery) = message else {
            self.queue.push_back(message);
            return;
        };

        // The frame's room in its source's queue is given back, so that other repos are not held up.
        let size = delivery.bytes.len();
        let fits = *stalled_bytes + size <= MAX_WAITING_BYTES;
        delivery.room = if fits { take_room(spare_memory, size).map(Arc::new) } else { None };

        if delivery.room.is_some() {
            *stalled_bytes += size;
            self.queue.push_back(FollowerMessage::Frame(delivery));
        } else if let Some(FollowerMessage::Lost(cursor_holds)) = self.queue.back_mut() {
            cursor_holds.add(delivery.cursor_hold);
        } else {
            let mut cursor_holds = CursorHolds::default();
            cursor_holds.add(delivery.cursor_hold);
            self.queue.push_back(FollowerMessage::Lost(cursor_holds));
        }
    }
}

impl Mailbox {
    pub fn new(state: Box<FollowerState>) -> Self {
        let contents =
            MailboxState { queue: VecDeque::new(), parked: Some(state), stalled_bytes: None };
        Self { contents: Mutex::new(contents), posted: Notify::new() }
    }

    /// Queues a message. If no task is running, gives the parked state, and the caller must start a
    /// task with it.
    pub fn post(
        &self,
        message: FollowerMessage,
        spare_memory: &Arc<Semaphore>,
    ) -> Option<Box<FollowerState>> {
        let mut contents = self.contents.lock();
        contents.push(message, spare_memory);
        let parked = contents.parked.take();
        if parked.is_none() {
            self.posted.notify_one();
        }
        parked
    }

    /// Waits for the next message.
    pub async fn next(&self) -> FollowerMessage {
        loop {
            if let Some(message) = self.contents.lock().queue.pop_front() {
                return message;
            }
            self.posted.notified().await;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.contents.lock().queue.is_empty()
    }

    /// Lets go of every waiting message, for a repo that is followed no more.
    pub fn discard(&self) {
        for message in std::mem::take(&mut self.contents.lock().queue) {
            match message {
                FollowerMessage::Frame(delivery) => delivery.cursor_hold.release(),
                FollowerMessage::Lost(cursor_holds) => cursor_holds.release(),
                _ => {}
            }
        }
    }

    /// Keeps the state of a task that is ending. Gives the state back if more messages have come.
    pub fn park(&self, state: Box<FollowerState>) -> Option<Box<FollowerState>> {
        let mut contents = self.contents.lock();
        if !contents.queue.is_empty() {
            return Some(state);
        }

        // A new queue frees the old one's memory, since most mailboxes stay parked.
        contents.queue = VecDeque::new();
        contents.parked = Some(state);
        None
    }

    /// Waits for something slow. Meanwhile, frames wait in the `spare_memory` pool, so that they do not
    /// hold up the sources.
    pub async fn stall<T>(
        &self,
        spare_memory: &Arc<Semaphore>,
        slow: impl Future<Output = T>,
    ) -> T {
        {
            let mut contents = self.contents.lock();
            contents.stalled_bytes = Some(0);
            for message in std::mem::take(&mut contents.queue) {
                contents.push(message, spare_memory);
            }
        }

        let result = slow.await;
        self.contents.lock().stalled_bytes = None;
        result
    }
}
