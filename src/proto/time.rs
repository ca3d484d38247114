//! Moments, and the clock that is passed to whatever needs one.

use std::{
    fmt,
    ops::Add,
    str::FromStr,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering},
    },
    time::{Duration, SystemTime},
};

use chrono::{DateTime, Datelike, SecondsFormat};
use serde::{Deserialize, Serialize};

use super::SyntaxError;

/// The end of the year 9999. A zone offset can reach later times, which RFC 3339 cannot print.
const LAST_MICROS: i64 = 253_402_300_799_999_999;

/// A moment, to the microsecond. It parses from and prints as RFC 3339.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

impl Timestamp {
    pub(crate) const fn from_micros(micros: i64) -> Self {
        Self(micros)
    }

    pub(crate) const fn from_seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(1_000_000))
    }

    /// Seconds since 1970, rounded down.
    pub(crate) const fn seconds(self) -> i64 {
        self.0.div_euclid(1_000_000)
    }

    /// Microseconds since 1970.
    pub(crate) const fn micros(self) -> i64 {
        self.0
    }

    pub(crate) fn minus(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span.as_micros().try_into().unwrap_or(i64::MAX)))
    }

    /// The time from `earlier` to this moment. It is zero if `earlier` is not earlier.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }
}

/// Text in JSON, and microseconds since 1970 in stored formats.
impl Serialize for Timestamp {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if out.is_human_readable() { out.collect_str(self) } else { out.serialize_i64(self.0) }
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        if input.is_human_readable() {
            String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
        } else {
            i64::deserialize(input).map(Self)
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let span = Duration::from_micros(time.0.unsigned_abs());
        if time.0 < 0 { Self::UNIX_EPOCH - span } else { Self::UNIX_EPOCH + span }
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;
    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_micros().try_into().unwrap_or(i64::MAX)))
    }
}

/// atproto's datetime: what RFC 3339 and ISO 8601 both allow.
impl FromStr for Timestamp {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let invalid = || SyntaxError::new(text, "a time such as 2030-01-31T12:00:00Z");
        let is_also_iso_8601 = text.is_ascii()
            && text.as_bytes().get(10) == Some(&b'T')
            && !text.ends_with('z')
            && !text.ends_with("-00:00");

        let time = DateTime::parse_from_rfc3339(text).map_err(|_| invalid())?;
        if !is_also_iso_8601 || time.to_utc().year() < 0 {
            return Err(invalid());
        }
        Ok(Self(time.timestamp_micros().min(LAST_MICROS)))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match DateTime::from_timestamp_micros(self.0) {
            Some(time) => f.pad(&time.to_rfc3339_opts(SecondsFormat::AutoSi, true)),
            None => write!(f, "{} µs after 1970", self.0),
        }
    }
}

/// The source of the current time.
#[derive(Clone, Debug)]
pub enum Clock {
    System,
    /// Stands still until advanced. A replay keeps the recording's time this way.
    Manual(Arc<AtomicI64>),
    /// The time at an instant of the runtime's own clock, which a simulation runs fast.
    #[cfg(test)]
    Virtual(Timestamp, tokio::time::Instant),
}

impl Clock {
    /// A manual clock that shows `time`.
    pub fn stopped_at(time: Timestamp) -> Self {
        Self::Manual(Arc::new(AtomicI64::new(time.0)))
    }

    pub fn now(&self) -> Timestamp {
        match self {
            Self::System => Timestamp(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            Self::Manual(micros) => Timestamp(micros.load(Ordering::SeqCst)),
            #[cfg(test)]
            Self::Virtual(time, instant) => *time + instant.elapsed(),
        }
    }

    /// Moves a manual clock forward. Other clocks move by themselves.
    pub fn advance_to(&self, time: Timestamp) {
        if let Self::Manual(micros) = self {
            micros.fetch_max(time.0, Ordering::SeqCst);
        }
    }
}

/// When something was last used, to the second. Many threads can mark it without contending.
#[derive(Debug, Default)]
pub struct LastUse(AtomicI64);

impl LastUse {
    pub fn get(&self) -> Timestamp {
        Timestamp(self.0.load(Ordering::Relaxed))
    }

    /// Records a use at `now`, and gives the time of the use before.
    pub fn mark(&self, now: Timestamp) -> Timestamp {
        let last = self.get();
        if now.since(last) < Duration::from_secs(1) {
            return last;
        }
        Timestamp(self.0.swap(now.0, Ordering::Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_zone_and_the_last_day_are_read() {
        let read = |text: &str| text.parse::<Timestamp>().unwrap().to_string();
        assert_eq!(read("2030-01-01T00:00:00-10:00"), "2030-01-01T10:00:00Z");
        assert_eq!(read("9999-12-31T23:59:59Z"), "9999-12-31T23:59:59Z");
    }
}
