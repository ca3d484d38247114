//! Pages of a list, and the cursors that keep every page at the moment of the first.

use data_encoding::BASE64URL_NOPAD;

use super::{HistoryPoint, Query, QueryError, Result, moment::LogMoment};
use crate::proto::Timestamp;

/// A page ends after reading this many records, even if it is not full.
const MAX_RECORDS_READ: usize = 10_000;
/// A page also ends after reading this many bytes of records.
const MAX_BYTES_READ: usize = 8 << 20;
/// A hold's snapshot costs about as much to read as this many bytes of records.
pub const SNAPSHOT_COST: usize = 4 << 10;

/// The page of a list that a caller asks for. A cursor carries its own moment.
#[derive(Clone, Debug)]
pub struct PageRequest {
    pub at: Option<HistoryPoint>,
    pub cursor: Option<String>,
    pub limit: usize,
}

impl PageRequest {
    /// Whether this is the first page of the present, before which look-ups still help.
    pub(super) fn is_live(&self) -> bool {
        self.at.is_none() && self.cursor.is_none()
    }
}

/// Where an item sorts in its list. Each list gives the two parts their meaning, such as a repo and
/// a path.
#[derive(Clone, Default)]
pub struct PageKey {
    pub major: String,
    pub minor: String,
}

/// One page that is being filled, with a count of the work that it has taken.
#[derive(Clone)]
pub struct PageBuilder {
    /// The name of the list, so that its cursors serve for no other.
    list: &'static str,
    pub moment: LogMoment,
    /// The key of the last item of the page before. It is empty on the first page.
    pub after: PageKey,
    items_left: usize,
    records_read: usize,
    bytes_read: usize,
}

impl PageBuilder {
    fn new(list: &'static str, moment: LogMoment, after: PageKey, limit: usize) -> Self {
        Self { list, moment, after, items_left: limit, records_read: 0, bytes_read: 0 }
    }

    pub fn is_first(&self) -> bool {
        self.after.major.is_empty()
    }

    /// Counts a record that was read, and the items that it gave.
    pub fn count_record(&mut self, bytes: usize, items: usize) {
        self.records_read += 1;
        self.bytes_read += bytes;
        self.items_left = self.items_left.saturating_sub(items);
    }

    pub fn is_full(&self) -> bool {
        self.items_left == 0
            || self.records_read >= MAX_RECORDS_READ
            || self.bytes_read >= MAX_BYTES_READ
    }

    /// The cursor of the page that follows the key with these two parts.
    pub fn cursor_after(&self, major: &str, minor: &str) -> String {
        let LogMoment { past, time, offline, heard } = &self.moment;
        let time = time.micros();
        let heard = heard.map_or("-".into(), |heard| heard.micros().to_string());
        let text = format!("{} {} {time} {offline} {heard} {major} {minor}", self.list, past.seq);
        BASE64URL_NOPAD.encode(text.as_bytes())
    }
}

/// The error for a cursor that is damaged, or is from another list.
pub fn foreign_cursor() -> QueryError {
    QueryError::Invalid("`cursor` is not one that this method gave; start again without it".into())
}

impl Query {
    /// Starts the page of `list` that a caller asks for.
    pub(super) async fn start_page(
        &self,
        list: &'static str,
        paging: &PageRequest,
    ) -> Result<PageBuilder> {
        let Some(cursor) = &paging.cursor else {
            let moment = self.moment(paging.at).await?;
            return Ok(PageBuilder::new(list, moment, PageKey::default(), paging.limit));
        };

        let page = self.resume_page(list, cursor, paging.limit).ok_or_else(foreign_cursor)?;
        if !self.has_seq(page.moment.past.seq).await? {
            return Err(foreign_cursor());
        }
        Ok(page)
    }

    /// Reads a cursor that [`PageBuilder::cursor_after`] wrote.
    fn resume_page(&self, list: &'static str, cursor: &str, limit: usize) -> Option<PageBuilder> {
        let text = String::from_utf8(BASE64URL_NOPAD.decode(cursor.as_bytes()).ok()?).ok()?;
        let [cursor_list, seq, time, offline, heard, major, minor] =
            text.split(' ').collect::<Vec<_>>().try_into().ok()?;
        if cursor_list != list {
            return None;
        }

        let parse_time = |micros: &str| micros.parse().ok().map(Timestamp::from_micros);
        let moment = LogMoment {
            past: self.store.at(seq.parse().ok()?),
            time: parse_time(time)?,
            offline: offline.parse().ok()?,
            heard: parse_time(heard),
        };
        let after = PageKey { major: major.into(), minor: minor.into() };
        Some(PageBuilder::new(list, moment, after, limit))
    }
}
