//! Which of a source's frames are still being handled, so that its cursor never passes one.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;

use crate::store::notes::SourceCursor;

/// Tracks one source's unfinished frames, and so knows which cursor is safe to save.
#[derive(Default)]
pub struct CursorTracker(Mutex<CursorState>);

/// The part of a [`CursorTracker`] that is behind its lock.
#[derive(Default)]
struct CursorState {
    /// How many holds have been issued. Each hold is numbered by this count.
    issued: u64,
    /// The last event taken in.
    received: Option<SourceCursor>,
    /// For each unreleased hold, the cursor that would bring its frame again.
    held: BTreeMap<u64, Option<SourceCursor>>,
}

/// Keeps a source's saved cursor before one frame. Only [`CursorHold::release`] lets go, since a
/// frame dropped by a shutdown or a failure must come again.
#[must_use]
pub struct CursorHold(Option<IssuedHold>);

/// A hold's number, and the tracker that issued it.
struct IssuedHold {
    tracker: Arc<CursorTracker>,
    number: u64,
}

impl CursorTracker {
    /// The last event taken in, whether or not it has been handled.
    pub fn received(&self) -> Option<SourceCursor> {
        self.0.lock().received
    }

    /// Call once a frame has been handled, or has its hold.
    pub fn set_received(&self, cursor: Option<SourceCursor>) {
        self.0.lock().received = cursor;
    }

    /// A hold for the frame that follows the last event received.
    pub fn issue(self: &Arc<Self>) -> CursorHold {
        let mut state = self.0.lock();
        state.issued += 1;
        let number = state.issued;
        let cursor_before = state.received;
        state.held.insert(number, cursor_before);
        CursorHold(Some(IssuedHold { tracker: self.clone(), number }))
    }

    /// How many holds have been issued.
    pub fn issued(&self) -> u64 {
        self.0.lock().issued
    }

    /// Whether the first `count` holds have been released.
    pub fn has_finished(&self, count: u64) -> bool {
        self.0.lock().held.keys().next().is_none_or(|first| *first > count)
    }

    /// The cursor that is safe to save.
    pub fn safe_cursor(&self) -> Option<SourceCursor> {
        let state = self.0.lock();
        state.held.values().next().copied().unwrap_or(state.received)
    }
}

impl IssuedHold {
    fn release(self) {
        self.tracker.0.lock().held.remove(&self.number);
    }
}

impl CursorHold {
    /// The hold of a frame from a recording, which has no cursor.
    pub const NONE: Self = Self(None);

    /// Another hold for the same frame. Call before the source takes in its next event.
    pub fn duplicate(&self) -> Self {
        self.0.as_ref().map_or(Self::NONE, |hold| hold.tracker.issue())
    }

    /// Call once the frame's facts are in the writer's queue, where any later cursor comes after them.
    pub fn release(self) {
        if let Some(hold) = self.0 {
            hold.release();
        }
    }
}

/// The holds of several frames. Only the oldest of each source is kept, since it holds back as much
/// as all of them would.
#[derive(Default)]
#[must_use]
pub struct CursorHolds(Vec<IssuedHold>);

impl CursorHolds {
    pub fn add(&mut self, hold: CursorHold) {
        let Some(mut hold) = hold.0 else { return };
        match self.0.iter_mut().find(|kept| Arc::ptr_eq(&kept.tracker, &hold.tracker)) {
            Some(kept) => {
                if hold.number < kept.number {
                    std::mem::swap(kept, &mut hold);
                }
                hold.release();
            }
            None => self.0.push(hold),
        }
    }

    pub fn merge(&mut self, other: Self) {
        for hold in other.0 {
            self.add(CursorHold(Some(hold)));
        }
    }

    pub fn release(self) {
        for hold in self.0 {
            hold.release();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cursor_stops_before_the_oldest_unfinished_frame() {
        let tracker = Arc::<CursorTracker>::default();
        let at = |seq| Some(SourceCursor { seq, fingerprint: None });
        let [first, second, third, fourth] = [10, 11, 12, 13].map(|seq| {
            tracker.set_received(at(seq));
            tracker.issue()
        });
        tracker.set_received(at(14));

        let mut holds = CursorHolds::default();
        holds.add(third);
        holds.add(second);
        assert_eq!(tracker.safe_cursor(), at(10));

        first.release();
        assert_eq!(tracker.safe_cursor(), at(11));
        assert!(tracker.has_finished(1) && !tracker.has_finished(2));

        holds.release();
        drop(fourth);
        assert_eq!(tracker.safe_cursor(), at(13));
    }
}
