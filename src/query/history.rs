//! `history`: the changes that bore on one hold, a page at a time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    HistoryPoint, HoldSubjectFilter, PageRequest, Query, QueryError, Result,
    change_events::{ChangeCursor, ChangeEvent},
    changes::FeedBatch,
    hold_snapshot::HoldSnapshot,
    moment::LogMoment,
};
use crate::{
    acl::{Action, HoldId},
    proto::Did,
    tasks::blocking,
};

/// The response of `history`.
#[derive(Serialize, Deserialize)]
pub struct HoldHistory {
    pub changes: Vec<ChangeEvent>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
}

impl Query {
    /// A hold's changes from `since` up to the page's moment, oldest first. With a subject, only
    /// the changes that could bear on the subject are given, each with the answer for `action` just
    /// after.
    pub async fn history(
        &self,
        hold: HoldId,
        subject: Option<Did>,
        action: Action,
        since: Option<HistoryPoint>,
        paging: &PageRequest,
    ) -> Result<HoldHistory> {
        let page = self.start_page("history", paging).await?;
        let from = if page.is_first() {
            self.cursor_just_before(since).await?
        } else {
            let invalid = |_| QueryError::Invalid("`cursor` is not one from this method".into());
            page.after.major.parse().map_err(invalid)?
        };
        let filter = HoldSubjectFilter { hold: Some(hold.clone()), subject: subject.clone() };
        let mut feed = self.feed(filter, Some(from)).await?.for_history();
        let limit = paging.limit;

        blocking(move || {
            let end = &page.moment;
            if !end.past.was_hold(&hold.repo, &hold.name)? {
                return Err(QueryError::UnknownHold(hold));
            }
            if feed.is_after(end) {
                return Err(QueryError::Invalid(
                    "`since` is after the end asked for; swap them".into(),
                ));
            }

            let FeedBatch { mut changes, has_reached_end } = feed.read(end, limit)?;
            if let Some(subject) = &subject {
                for change in &mut changes {
                    let then = LogMoment::historical(end.past.at(change.seq), change.time);
                    let mut snapshot = HoldSnapshot::new(&then, &hold)?;
                    change.answer = Some(snapshot.answer(Some(subject), action)?);
                }
            }

            let cursor =
                (!has_reached_end).then(|| page.cursor_after(&feed.cursor().to_string(), ""));
            Ok(HoldHistory { changes, cursor })
        })
        .await
    }

    /// The cursor from which a feed gives the changes at `since` and later, or else all changes.
    async fn cursor_just_before(&self, since: Option<HistoryPoint>) -> Result<ChangeCursor> {
        Ok(match since {
            None => ChangeCursor { seq: 0, time: None },
            Some(HistoryPoint::Seq(seq)) => ChangeCursor { seq: seq.saturating_sub(1), time: None },
            Some(HistoryPoint::Time(time)) => {
                let just_before = HistoryPoint::Time(time.minus(Duration::from_micros(1)));
                let moment = self.moment(Some(just_before)).await?;
                ChangeCursor { seq: moment.past.seq, time: Some(moment.time) }
            }
        })
    }
}
