//! The trail counts repeats, owns up to loss, and forgets in time.

use std::time::Duration;

use tempfile::TempDir;

use super::{histories::HOLDS, open_query};
use crate::{
    acl::{Action, Question, call::CallInfo},
    proto::Clock,
    query::{DecisionTrail, Query, TrailLimits, trail::MAX_QUEUED},
    store::decisions::TrailEvent,
};

const RETENTION: Duration = Duration::from_secs(3600);

/// An empty store, with a clock that moves only when told to.
struct TrailFixture {
    query: Query,
    clock: Clock,
    _folder: TempDir,
}

impl TrailFixture {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let clock = Clock::stopped_at("2030-01-01T00:00:00Z".parse().unwrap());
        Self { query: open_query(folder.path(), &clock), clock, _folder: folder }
    }

    fn open_trail(&self) -> DecisionTrail {
        let limits = TrailLimits { retention: RETENTION, ..TrailLimits::default() };
        DecisionTrail::open(self.query.store.clone(), self.clock.clone(), limits, None).unwrap()
    }

    fn advance(&self, seconds: u64) {
        self.clock.advance_to(self.clock.now() + Duration::from_secs(seconds));
    }

    /// Records one decision `times` times over, and then flushes.
    async fn record(&self, trail: &DecisionTrail, times: usize) {
        let question =
            Question { hold: HOLDS[0].parse().unwrap(), subject: None, action: Action::Read };
        let answer = self.query.check(&question, CallInfo::of_library()).await.unwrap();
        for _ in 0..times {
            trail.record(&question, &answer, &[], CallInfo::of_library().into(), self.clock.now());
        }
        trail.flush().unwrap();
    }

    /// The kind and the count of each stored entry.
    fn stored(&self) -> Vec<(&'static str, u64)> {
        let mut stored = Vec::new();
        for entry in self.query.store.decisions().since(Default::default()) {
            let entry = entry.unwrap();
            let kind = match entry.what {
                TrailEvent::Decided(_) => "decided",
                TrailEvent::Overload => "overload",
                TrailEvent::Crash => "crash",
                TrailEvent::Dropped => "dropped",
            };
            stored.push((kind, entry.count));
        }
        stored
    }
}

#[tokio::test]
async fn repeats_within_a_second_share_an_entry() {
    let fixture = TrailFixture::new();
    let trail = fixture.open_trail();

    fixture.record(&trail, 2).await;
    fixture.record(&trail, 3).await;
    assert_eq!(fixture.stored(), [("decided", 5)]);

    fixture.advance(1);
    fixture.record(&trail, 1).await;
    assert_eq!(fixture.stored(), [("decided", 5), ("decided", 1)]);
}

#[tokio::test]
async fn decisions_that_find_the_queue_full_are_counted_as_lost() {
    let fixture = TrailFixture::new();

    fixture.record(&fixture.open_trail(), MAX_QUEUED + 7).await;

    assert_eq!(fixture.stored(), [("decided", MAX_QUEUED as u64), ("overload", 7)]);
}

#[tokio::test]
async fn opening_a_trail_that_was_not_closed_notes_a_crash() {
    let fixture = TrailFixture::new();
    fixture.record(&fixture.open_trail(), 1).await;

    fixture.advance(600);
    fixture.open_trail();

    assert_eq!(fixture.stored(), [("decided", 1), ("crash", 0)]);
}

#[tokio::test]
async fn a_trim_drops_only_the_entries_past_retention() {
    let fixture = TrailFixture::new();
    let trail = fixture.open_trail();
    fixture.record(&trail, 1).await;
    fixture.advance(600);
    fixture.record(&trail, 2).await;
    trail.close().unwrap();

    fixture.advance(3400);
    fixture.open_trail().trim().unwrap();

    assert_eq!(fixture.stored(), [("decided", 2)]);
}
