//! The position and time that a query is answered at.

use std::{str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Query, QueryError, Result};
use crate::{
    proto::{SyntaxError, Timestamp},
    store::ViewAt,
};

/// A caller's "now" may be this far ahead of ours.
const CLOCK_SKEW: Duration = Duration::from_secs(5);

/// A point in history, as a caller names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HistoryPoint {
    Seq(u64),
    Time(Timestamp),
}

impl FromStr for HistoryPoint {
    type Err = SyntaxError;
    fn from_str(text: &str) -> std::result::Result<Self, SyntaxError> {
        // In a URL, the `+` of a zone offset that was not escaped arrives as a space.
        let mut time = text.trim().to_ascii_uppercase().replace("-00:00", "Z").replace(' ', "+");
        if time.get(10..11) == Some("+") {
            time.replace_range(10..11, "T");
        }

        let at = text.trim().parse().map(Self::Seq).or_else(|_| time.parse().map(Self::Time));
        at.map_err(|_| SyntaxError::new(text, "a seq, or a time such as 2030-01-31T12:00:00Z"))
    }
}

/// The position of the log, and the time, that a query is answered at.
#[derive(Clone)]
pub struct LogMoment {
    /// The stored facts as they were at that position.
    pub past: ViewAt,
    pub time: Timestamp,
    /// The moment stands for the present, but nothing could be looked up for it.
    pub offline: bool,
    /// The view's `heard`, where the moment stands for the present.
    pub heard: Option<Timestamp>,
}

/// A moment, as a response gives it.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct MomentInfo {
    pub seq: u64,
    pub time: Timestamp,
}

impl LogMoment {
    /// A moment of history, which is the same on every node.
    pub(super) fn historical(past: ViewAt, time: Timestamp) -> Self {
        Self { past, time, offline: false, heard: None }
    }

    pub(super) fn info(&self) -> MomentInfo {
        MomentInfo { seq: self.past.seq, time: self.time }
    }
}

impl Query {
    pub(super) fn present(&self) -> LogMoment {
        let time = self.clock.now();
        let view = self.store.view();
        let past = self.store.at(view.seq);
        LogMoment { past, time, offline: self.running.is_none(), heard: view.heard }
    }

    /// Whether the log has `seq`, which a node of a cluster may first have to catch up with.
    pub(super) async fn has_seq(&self, seq: u64) -> Result<bool> {
        let is_in_view = seq <= self.store.view().seq;
        Ok(is_in_view || self.store.is_shared() && seq <= self.store.flush().await?)
    }

    /// The moment that a caller names, or else the present.
    pub async fn moment(&self, at: Option<HistoryPoint>) -> Result<LogMoment> {
        let Some(at) = at else { return Ok(self.present()) };
        let now = self.clock.now();
        let log = self.store.log();
        let end = self.store.view().seq;

        let (seq, time) = match at {
            HistoryPoint::Seq(seq) if !self.has_seq(seq).await? => {
                return Err(QueryError::Invalid(format!("seq {seq} is past the log's end, {end}")));
            }
            HistoryPoint::Seq(seq) => (seq, log.head_at(seq)?.time),
            HistoryPoint::Time(time) if time > now + CLOCK_SKEW => {
                return Err(QueryError::Invalid(format!(
                    "{time} is in the future; here it is {now}"
                )));
            }
            HistoryPoint::Time(time) => {
                // An entry of that time may still be on its way to the disk.
                let end =
                    if log.head_at(end)?.time <= time { self.store.flush().await? } else { end };
                (log.seq_at(time, end)?, time.min(now))
            }
        };
        Ok(LogMoment::historical(self.store.at(seq), time))
    }
}
