//! Choosing what goes into an export, and writing it line by line.

use std::{io::Write, ops::RangeInclusive, sync::Arc, time::Duration};

use serde::Serialize;

use super::{
    ExportError,
    line::{self, Chain, FORMAT, Header, SilentNode, TrailName, Trailer, VERSION},
    sheet::Sheet,
};
use crate::{
    acl::fact::{Change, Fact},
    proto::{Timestamp, text::Choice},
    query::{At, Filter, Query, QueryError, Reach},
    store::{
        self, Entry, Past, Store,
        decisions::{TrailEntry, What},
    },
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Format {
    #[default]
    Jsonl,
    Csv,
}

impl Choice for Format {
    const CHOICES: &[(&str, Self)] = &[("jsonl", Self::Jsonl), ("csv", Self::Csv)];
}

impl std::str::FromStr for Format {
    type Err = String;
    fn from_str(text: &str) -> std::result::Result<Self, String> {
        Self::choose(text)
    }
}

pub struct Request {
    pub trail: TrailName,
    pub format: Format,
    pub filter: Filter,
    /// Both ends are included.
    pub since: Option<At>,
    pub until: Option<At>,
}

/// An export whose bounds are fixed, ready to be written.
pub struct Export {
    store: Arc<Store>,
    /// The time of the oldest decision that is kept.
    horizon: Option<Timestamp>,
    request: Request,
    header: Header,
    seqs: RangeInclusive<u64>,
    past: Past,
}

impl From<QueryError> for ExportError {
    fn from(error: QueryError) -> Self {
        match error {
            QueryError::Store(error) => Self::Store(error),
            other => Self::Query(other.to_string()),
        }
    }
}

impl Export {
    pub async fn new(
        query: &Query,
        store: Arc<Store>,
        request: Request,
    ) -> Result<Self, QueryError> {
        query.flush_trail().await?;
        let silent = match request.trail {
            TrailName::Decisions => query.gather_decisions().await?,
            TrailName::Changes => Vec::new(),
        };
        let now = query.moment(None).await?;
        let (log, past) = (now.past.log(), now.past.clone());
        let time = |at: Option<At>| -> store::Result<Option<Timestamp>> {
            Ok(match at {
                Some(At::Seq(seq)) if seq <= past.seq => Some(log.head_at(seq)?.time),
                Some(At::Seq(_)) => Some(now.time),
                Some(At::Time(time)) => Some(time),
                None => None,
            })
        };
        let first = match request.since {
            Some(At::Seq(seq)) => seq.max(1),
            Some(At::Time(time)) => log.seq_at(time.minus(Duration::from_micros(1)), past.seq)? + 1,
            None => 1,
        };
        let last = match request.until {
            Some(At::Seq(seq)) => seq.min(past.seq),
            Some(At::Time(time)) => log.seq_at(time, past.seq)?,
            None => past.seq,
        };
        let (Filter { hold, subject }, since, until) =
            (request.filter.clone(), time(request.since)?, time(request.until)?);
        if since.zip(until).is_some_and(|(since, until)| since > until) {
            return Err(QueryError::Invalid("`since` is after `until`; swap them".into()));
        }
        let of_changes = request.trail == TrailName::Changes;
        if let Some(hold) = hold.as_ref().filter(|_| of_changes)
            && !past.was_hold(&hold.repo, &hold.name)?
        {
            return Err(QueryError::UnknownHold(hold.clone()));
        }
        let header = Header {
            format: FORMAT.into(),
            version: VERSION,
            trail: request.trail,
            complete: of_changes
                && hold.is_none()
                && subject.is_none()
                && since.or(until).is_none(),
            hold,
            subject,
            since,
            until,
            head: log.head_at(past.seq)?.into(),
            exported_at: now.time,
            silent_nodes: silent
                .into_iter()
                .filter(|(_, since)| until.is_none_or(|until| *since <= until))
                .map(|(node, since)| SilentNode { node, since })
                .collect(),
        };
        Ok(Self {
            store,
            horizon: query.trail_horizon(),
            request,
            header,
            seqs: first..=last,
            past,
        })
    }

    /// It blocks, and holds one entry in memory at a time.
    pub fn write(&self, mut out: impl Write) -> Result<(), ExportError> {
        if self.request.format == Format::Csv {
            let mut sheet = Sheet::new(out, self.request.trail)?;
            match self.request.trail {
                TrailName::Changes => {
                    self.changes(|entry, _, changes| sheet.change(&self.past, entry, changes))?
                }
                TrailName::Decisions => self.decisions(|entry| sheet.decision(entry))?,
            }
            self.header.silent_nodes.iter().try_for_each(|node| sheet.silent(node))?;
            return sheet.finish();
        }
        let mut chain = Chain::default();
        let mut put = |line| writeln!(out, "{}", chain.seal(line));
        put(line::json(&self.header)?)?;
        let mut count = 0;
        let mut put_counted = |line| Ok(put(line).map(|()| count += 1)?);
        match self.request.trail {
            TrailName::Changes => {
                self.changes(|entry, stored, changes| {
                    put_counted(line::change(entry, stored, changes, &self.past.log())?)
                })?;
            }
            TrailName::Decisions => self.decisions(|entry| put_counted(line::decision(entry)?))?,
        }
        put(line::json(&Trailer { count, head: self.header.head.clone() })?)?;
        Ok(out.flush()?)
    }

    fn changes(
        &self,
        mut emit: impl FnMut(&Entry, &[u8], &[&Change]) -> Result<(), ExportError>,
    ) -> Result<(), ExportError> {
        let (start, log) = (self.past.at(self.seqs.start() - 1), self.past.log());
        let time = log.head_at(start.seq.min(self.past.seq))?.time;
        let mut reach = Reach::new(self.request.filter.clone(), &start, time)?;
        let mut consider = |reach: &Reach, (entry, stored): &(Entry, Vec<u8>)| {
            self.chosen(reach, entry)?.map_or(Ok(()), |changes| emit(entry, stored, &changes))
        };
        if self.request.filter.hold.is_none() {
            return log.entries(self.seqs.clone()).try_for_each(|item| consider(&reach, &item?));
        }
        let (past, mut seq) = (self.past.at(*self.seqs.end()), start.seq);
        while let Some(next) = past.next_about(reach.accounts(), seq)? {
            let entry = log.entry(next)?;
            consider(&reach, &entry)?;
            reach.follow(&past.at(next), &entry.0)?;
            seq = next;
        }
        Ok(())
    }

    /// `None` if the filter leaves the entry out; else which of its records' changes to show.
    fn chosen<'a>(
        &self,
        reach: &Reach,
        entry: &'a Entry,
    ) -> store::Result<Option<Vec<&'a Change>>> {
        let filter = &reach.filter;
        let unfiltered = reach.accounts().next().is_none();
        let Fact::Records(records) = &entry.fact else {
            return Ok((unfiltered
                || reach.accounts().any(|did| Some(did) == entry.fact.account()))
            .then(Vec::new));
        };
        if unfiltered {
            return Ok(Some(records.changes.iter().collect()));
        }
        let closing = records.part.map_or(Ok(Some(entry.seq)), |part| {
            self.past.closing(&records.repo, &records.scope, part.change)
        })?;
        let Some(closing) = closing else { return Ok(None) };
        let mut chosen = Vec::new();
        for change in &records.changes {
            let version = |seq| self.past.at(seq).record(&records.repo, &change.path);
            let takes = |record: store::StoredRecord| {
                let rule = record.rule();
                // Without a hold, every pattern on the network would count.
                reach.takes(&records.repo, &rule)
                    && (filter.hold.is_some() || rule.member == filter.subject)
            };
            chosen.extend(
                version(closing)?
                    .into_iter()
                    .chain(version(closing - 1)?)
                    .any(takes)
                    .then_some(change),
            );
        }
        Ok(Some(chosen).filter(|chosen| !chosen.is_empty()))
    }

    fn decisions(
        &self,
        mut emit: impl FnMut(&TrailEntry) -> Result<(), ExportError>,
    ) -> Result<(), ExportError> {
        let Header { hold, subject, since, until, .. } = &self.header;
        if let Some(dropped) = self.store.decisions().dropped()?
            && let Some(until) = until.filter(|until| *until < dropped.time)
        {
            // All that was asked for is gone, and an empty export would not say so.
            return emit(&TrailEntry { time: until, count: 0, ..dropped });
        }

        let horizon = self.horizon;
        for entry in self.store.decisions().since(((*since).max(horizon).unwrap_or_default(), 0)) {
            let entry = entry?;
            if until.is_some_and(|until| entry.time > until) {
                break;
            }
            let wanted = match &entry.what {
                What::Decided(it) => {
                    hold.as_ref().is_none_or(|hold| *hold == it.hold)
                        && (subject.is_none() || *subject == it.subject)
                }
                // What was lost may have been wanted.
                What::Overload | What::Crash | What::Dropped => true,
            };
            if wanted {
                emit(&entry)?;
            }
        }
        Ok(())
    }
}
