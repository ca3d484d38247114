//! The position and time that a query is answered at, and the cursors that keep pages there.

use std::{str::FromStr, time::Duration};

use data_encoding::BASE64URL_NOPAD;
use serde::Serialize;

use super::{Query, QueryError, Result};
use crate::{
    proto::{SyntaxError, Timestamp},
    store::Past,
};

/// A caller's "now" may be this far ahead of ours.
const CLOCK_SKEW: Duration = Duration::from_secs(5);
/// A page ends after this much work, even if it is not full.
const PAGE_RECORDS: usize = 10_000;
const PAGE_BYTES: usize = 8 << 20;

/// A point in history, as a caller names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum At {
    Seq(u64),
    Time(Timestamp),
}

impl FromStr for At {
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

/// Serializes as its `seq` and `time`.
#[derive(Clone)]
pub struct Moment {
    pub past: Past,
    pub time: Timestamp,
    /// It stands for the present, but nothing could be looked up for it.
    pub offline: bool,
    /// As the view's, where it stands for the present.
    pub heard: Option<Timestamp>,
}

impl Moment {
    /// A moment of history, which is the same on every node.
    pub(super) fn then(past: Past, time: Timestamp) -> Self {
        Self { past, time, offline: false, heard: None }
    }
}

impl Serialize for Moment {
    fn serialize<S: serde::Serializer>(&self, out: S) -> std::result::Result<S::Ok, S::Error> {
        serde_json::json!({ "seq": self.past.seq, "time": self.time }).serialize(out)
    }
}

/// Which page of a list. A cursor carries its own moment.
#[derive(Clone, Debug)]
pub struct Paging {
    pub at: Option<At>,
    pub cursor: Option<String>,
    pub limit: usize,
}

impl Paging {
    /// Whether it asks for the first page of the present, before which look-ups still help.
    pub(super) fn is_live(&self) -> bool {
        self.at.is_none() && self.cursor.is_none()
    }
}

/// One page being filled.
#[derive(Clone)]
pub struct Page {
    list: &'static str,
    pub moment: Moment,
    /// The two-part key of the last item of the page before; empty on the first.
    pub after: (String, String),
    room: usize,
    records: usize,
    bytes: usize,
}

impl Page {
    pub fn is_first(&self) -> bool {
        self.after.0.is_empty()
    }

    /// Counts a record that was read, and the items that it gave.
    pub fn spend(&mut self, bytes: usize, items: usize) {
        (self.records, self.bytes) = (self.records + 1, self.bytes + bytes);
        self.room = self.room.saturating_sub(items);
    }

    pub fn is_full(&self) -> bool {
        self.room == 0 || self.records >= PAGE_RECORDS || self.bytes >= PAGE_BYTES
    }

    /// The cursor of the page that follows this key.
    pub fn cursor(&self, first: &str, second: &str) -> String {
        let Moment { past, time, offline, heard } = &self.moment;
        let (list, seq, time) = (self.list, past.seq, time.micros());
        let heard = heard.map_or("-".into(), |heard| heard.micros().to_string());
        let text = format!("{list} {seq} {time} {offline} {heard} {first} {second}");
        BASE64URL_NOPAD.encode(text.as_bytes())
    }
}

impl Query {
    pub(super) fn present(&self) -> Moment {
        let (time, view) = (self.clock.now(), self.store.view());
        let (past, offline) = (self.store.at(view.seq), self.running.is_none());
        Moment { past, time, offline, heard: view.heard }
    }

    /// Whether the log has `seq`, which a node of a cluster may first have to catch up with.
    async fn has(&self, seq: u64) -> Result<bool> {
        let has = seq <= self.store.view().seq;
        Ok(has || self.store.is_shared() && seq <= self.store.flush().await?)
    }

    pub async fn moment(&self, at: Option<At>) -> Result<Moment> {
        let Some(at) = at else { return Ok(self.present()) };
        let (now, log) = (self.clock.now(), self.store.log());
        let end = self.store.view().seq;
        let (seq, time) = match at {
            At::Seq(seq) if !self.has(seq).await? => {
                return Err(QueryError::Invalid(format!("seq {seq} is past the log's end, {end}")));
            }
            At::Seq(seq) => (seq, log.head_at(seq)?.time),
            At::Time(time) if time > now + CLOCK_SKEW => {
                return Err(QueryError::Invalid(format!(
                    "{time} is in the future; here it is {now}"
                )));
            }
            At::Time(time) => {
                // An entry of that time may still be on its way to the disk.
                let end =
                    if log.head_at(end)?.time <= time { self.store.flush().await? } else { end };
                (log.seq_at(time, end)?, time.min(now))
            }
        };
        Ok(Moment::then(self.store.at(seq), time))
    }

    pub(super) async fn page(&self, list: &'static str, paging: &Paging) -> Result<Page> {
        let (moment, after) = match &paging.cursor {
            None => (self.moment(paging.at).await?, Default::default()),
            Some(cursor) => match self.resume(list, cursor) {
                Some(resumed) if self.has(resumed.0.past.seq).await? => resumed,
                _ => {
                    return Err(QueryError::Invalid(
                        "`cursor` is not one that this method gave; start again without it".into(),
                    ));
                }
            },
        };
        Ok(Page { list, moment, after, room: paging.limit, records: 0, bytes: 0 })
    }

    fn resume(&self, list: &str, cursor: &str) -> Option<(Moment, (String, String))> {
        let text = String::from_utf8(BASE64URL_NOPAD.decode(cursor.as_bytes()).ok()?).ok()?;
        let [of, seq, time, offline, heard, first, second] =
            text.split(' ').collect::<Vec<_>>().try_into().ok()?;
        let past = self.store.at(seq.parse().ok().filter(|_| of == list)?);
        let read = |micros: &str| micros.parse().ok().map(Timestamp::from_micros);
        let moment =
            Moment { past, time: read(time)?, offline: offline.parse().ok()?, heard: read(heard) };
        Some((moment, (first.into(), second.into())))
    }
}
