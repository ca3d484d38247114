//! Which of a source's frames are still being handled, so that its cursor never passes one.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;

use crate::store::notes::Cursor;

#[derive(Default)]
pub struct Progress(Mutex<Open>);

#[derive(Default)]
struct Open {
    issued: u64,
    /// The last event taken in.
    received: Option<Cursor>,
    /// For each open ticket, the cursor that would bring its frame again.
    cursors: BTreeMap<u64, Option<Cursor>>,
}

/// Holds the cursor back. Only [`Ticket::done`] lets go: a frame dropped by a shutdown or a
/// failure must come again.
#[must_use]
pub struct Ticket(Option<(Arc<Progress>, u64)>);

impl Progress {
    pub fn received(&self) -> Option<Cursor> {
        self.0.lock().received
    }

    /// Call once a frame has been handled, or has its ticket.
    pub fn set_received(&self, cursor: Option<Cursor>) {
        self.0.lock().received = cursor;
    }

    /// A ticket for the frame after the last one received.
    pub fn issue(self: &Arc<Self>) -> Ticket {
        let mut open = self.0.lock();
        open.issued += 1;
        let (number, cursor_before) = (open.issued, open.received);
        open.cursors.insert(number, cursor_before);
        Ticket(Some((self.clone(), number)))
    }

    pub fn issued(&self) -> u64 {
        self.0.lock().issued
    }

    /// Whether the first `count` tickets are done.
    pub fn has_finished(&self, count: u64) -> bool {
        self.0.lock().cursors.keys().next().is_none_or(|first| *first > count)
    }

    /// The cursor that is safe to save.
    pub fn safe_cursor(&self) -> Option<Cursor> {
        let open = self.0.lock();
        open.cursors.values().next().copied().unwrap_or(open.received)
    }
}

impl Ticket {
    /// For a frame from a recording.
    pub const NONE: Self = Self(None);

    /// Another for the same frame.
    pub fn twin(&self) -> Self {
        self.0.as_ref().map_or(Self::NONE, |(progress, _)| progress.issue())
    }

    /// The frame's facts are in the writer's queue, which any later cursor joins behind them.
    pub fn done(self) {
        if let Some((progress, number)) = self.0 {
            progress.0.lock().cursors.remove(&number);
        }
    }
}

/// The oldest ticket of each source, which holds back as much as all of them would.
#[derive(Default)]
#[must_use]
pub struct Tickets(Vec<(Arc<Progress>, u64)>);

impl Tickets {
    pub fn add(&mut self, ticket: Ticket) {
        let Some((progress, mut number)) = ticket.0 else { return };
        match self.0.iter_mut().find(|(source, _)| Arc::ptr_eq(source, &progress)) {
            Some((_, kept)) => {
                if number < *kept {
                    std::mem::swap(kept, &mut number);
                }
                Ticket(Some((progress, number))).done();
            }
            None => self.0.push((progress, number)),
        }
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|ticket| self.add(Ticket(Some(ticket))));
    }

    pub fn done(self) {
        self.0.into_iter().for_each(|ticket| Ticket(Some(ticket)).done());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cursor_stops_before_the_oldest_unfinished_frame() {
        let progress = Arc::<Progress>::default();
        let at = |seq| Some(Cursor { seq, fingerprint: None });
        let [first, second, third, fourth] = [10, 11, 12, 13].map(|seq| {
            progress.set_received(at(seq));
            progress.issue()
        });
        progress.set_received(at(14));
        let mut held = Tickets::default();
        held.add(third);
        held.add(second);
        assert_eq!(progress.safe_cursor(), at(10));
        first.done();
        assert_eq!(progress.safe_cursor(), at(11));
        assert!(progress.has_finished(1) && !progress.has_finished(2));
        held.done();
        drop(fourth);
        assert_eq!(progress.safe_cursor(), at(13));
    }
}
