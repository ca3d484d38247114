//! Judging a resumed stream: whether it is unbroken, and whether its backlog is worth replaying.
//!
//! Bluesky's relay accepts any cursor, and says nothing when it no longer has the events that
//! follow it. So muster asks from just before its cursor, and expects its last event again.

use std::time::Duration;

use crate::{
    proto::{Timestamp, frame::FirehoseEvent},
    store::notes::SourceCursor,
};

/// A shorter backlog is always replayed, since the replay keeps every change in the history.
const LONG_BACKLOG: Duration = Duration::from_secs(10 * 60);
/// A replay runs this long before its speed is judged.
const TRIAL_PERIOD: Duration = Duration::from_secs(5);
/// A cautious figure for comparisons with PDSes after a gap.
const REPOS_CONFIRMED_A_SECOND: u64 = 50;

/// The cursor that stands for an event.
pub fn cursor_of(event: &FirehoseEvent) -> SourceCursor {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(event.did.as_bytes());
    hasher.update(event.time.as_bytes());
    SourceCursor { seq: event.seq, fingerprint: Some(hasher.finalize()) }
}

/// What to send as `cursor`, so that `last` comes again whether or not the server's replay
/// includes the event that `cursor` names. Servers differ in that.
pub fn just_before(last: SourceCursor) -> u64 {
    last.seq.saturating_sub(1)
}

/// What one of the first events of a resumed stream shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Continuity {
    /// The event is the one before our last.
    NotYetKnown,
    /// The event is our last one again.
    Unbroken,
    /// The event is any other, so some may have been missed.
    Gap,
}

/// Judges one of the first events of a resumed stream, given our `last` event.
pub fn continuity(last: SourceCursor, event: &FirehoseEvent) -> Continuity {
    if cursor_of(event) == last {
        Continuity::Unbroken
    } else if event.seq + 1 == last.seq {
        Continuity::NotYetKnown
    } else {
        Continuity::Gap
    }
}

/// How quickly a replay is gaining on the present.
pub struct ReplayPace {
    began: Timestamp,
    first_event: Timestamp,
    newest_event: Timestamp,
}

impl ReplayPace {
    pub fn new(first_event: Timestamp, now: Timestamp) -> Self {
        Self { began: now, first_event, newest_event: first_event }
    }

    /// Notes that the replay has reached an event of `event_time`.
    pub fn note(&mut self, event_time: Timestamp, now: Timestamp) {
        // An event's time comes from its PDS, whose clock may be wrong.
        if event_time <= now {
            self.newest_event = self.newest_event.max(event_time);
        }
    }

    /// Whether confirming `repos` repos with their PDSes would be quicker than the rest of the replay.
    pub fn is_too_slow(&self, repos: usize, now: Timestamp) -> bool {
        let backlog = now.since(self.newest_event);
        let spent = now.since(self.began);
        if backlog < LONG_BACKLOG || spent < TRIAL_PERIOD {
            return false;
        }

        let gained = self.newest_event.since(self.first_event).saturating_sub(spent);
        let seconds_left = backlog.as_secs_f64() * spent.as_secs_f64() / gained.as_secs_f64();
        let confirming =
            TRIAL_PERIOD + Duration::from_secs(repos as u64 / REPOS_CONFIRMED_A_SECOND);
        seconds_left > confirming.as_secs_f64()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::frame::FirehoseEventKind;

    #[test]
    fn only_the_same_event_again_shows_a_stream_unbroken() {
        let event = |seq, did| FirehoseEvent {
            seq,
            did,
            time: "2030-01-01T00:00:00Z",
            kind: FirehoseEventKind::Sync,
        };
        let last = cursor_of(&event(7, "did:web:a.test"));
        for (first, expected) in [
            (event(6, "did:web:b.test"), Continuity::NotYetKnown),
            (event(7, "did:web:a.test"), Continuity::Unbroken),
            (event(7, "did:web:b.test"), Continuity::Gap),
            (event(8, "did:web:a.test"), Continuity::Gap),
            (event(1, "did:web:a.test"), Continuity::Gap),
        ] {
            assert_eq!(continuity(last, &first), expected, "{first:?}");
        }

        let from_version_1 = SourceCursor { fingerprint: None, ..last };
        assert_eq!(continuity(from_version_1, &event(7, "did:web:a.test")), Continuity::Gap);
    }

    #[test]
    fn a_replay_is_given_up_only_when_confirming_is_quicker() {
        let at = Timestamp::from_seconds;
        // The backlog, the seconds of it that 10 s have replayed, the repos, and the verdict.
        for (backlog, replayed, repos, is_too_slow) in [
            (300, 0, 1, false),
            (36_000, 0, 1_000_000, true),
            (36_000, 200, 1_000, true),
            (36_000, 200, 1_000_000, false),
            (36_000, 30_000, 1, false),
        ] {
            let mut pace = ReplayPace::new(at(0), at(backlog));
            pace.note(at(replayed), at(backlog + 10));
            pace.note(at(10 * backlog), at(backlog + 10));
            assert!(!pace.is_too_slow(repos, at(backlog + 1)));
            assert_eq!(pace.is_too_slow(repos, at(backlog + 10)), is_too_slow, "{backlog} {repos}");
        }
    }
}
