//! Fixing the bounds of an export, and writing it line by line.

use std::{collections::BTreeSet, io::Write, ops::RangeInclusive, sync::Arc, time::Duration};

use serde::Serialize;

use super::{
    ExportError,
    hash_chain::LineHashChain,
    key_proofs::key_history_line,
    line::{
        ExportHeader, ExportTrailer, FORMAT_NAME, FORMAT_VERSION, SilentNode, TrailName,
        change_line, decision_line, to_json_line,
    },
    selection::select_changes,
    spreadsheet::SpreadsheetWriter,
};
use crate::{
    acl::{call::CallFilter, fact::LoggedRecordChange},
    proto::{Timestamp, text::WordChoice},
    query::{DecisionFilter, FactFilter, HistoryPoint, HoldSubjectFilter, Query, QueryError},
    store::{
        self, LogEntry, Store, ViewAt,
        decisions::{TrailEntry, TrailEvent},
    },
};

/// The file format of an export. Only JSON Lines carries evidence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum ExportFormat {
    #[default]
    Jsonl,
    Csv,
}

impl WordChoice for ExportFormat {
    const CHOICES: &[(&str, Self)] = &[("jsonl", Self::Jsonl), ("csv", Self::Csv)];
}

impl std::str::FromStr for ExportFormat {
    type Err = String;
    fn from_str(text: &str) -> std::result::Result<Self, String> {
        Self::choose(text)
    }
}

/// What an export is asked to hold, and in which format.
pub struct ExportRequest {
    pub trail: TrailName,
    pub format: ExportFormat,
    pub filter: HoldSubjectFilter,
    /// Only for the trail of decisions.
    pub call: CallFilter,
    /// The start of the span to export. Both `since` and `until` are included.
    pub since: Option<HistoryPoint>,
    pub until: Option<HistoryPoint>,
}

/// An export whose bounds are fixed, ready to be written.
pub struct AuditExport {
    store: Arc<Store>,
    /// The time of the oldest decision that is kept.
    horizon: Option<Timestamp>,
    request: ExportRequest,
    header: ExportHeader,
    /// The log entries that lie in the requested span.
    seqs: RangeInclusive<u64>,
    /// The view at the moment when the export was asked for.
    past: ViewAt,
}

impl AuditExport {
    /// Checks a request and fixes its bounds, so that later entries do not change the export.
    pub async fn new(
        query: &Query,
        store: Arc<Store>,
        request: ExportRequest,
    ) -> Result<Self, QueryError> {
        if request.trail == TrailName::Changes && !request.call.is_empty() {
            let problem = "only decisions have an entry point, a method, a credential, a digest or a repository; ask for the trail `decisions`";
            return Err(QueryError::Invalid(problem.into()));
        }

        query.flush_trail().await?;
        let silent = match request.trail {
            TrailName::Decisions => query.gather_decisions().await?,
            TrailName::Changes => Vec::new(),
        };
        let now = query.moment(None).await?;
        let past = now.past.clone();

        let seqs = seqs_in_span(&past, &request)?;
        let since = time_of(request.since, &past, now.time)?;
        let until = time_of(request.until, &past, now.time)?;
        if since.zip(until).is_some_and(|(since, until)| since > until) {
            return Err(QueryError::Invalid("`since` is after `until`; swap them".into()));
        }

        let HoldSubjectFilter { hold, subject } = request.filter.clone();
        let is_of_changes = request.trail == TrailName::Changes;
        if is_of_changes
            && let Some(hold) = &hold
            && !past.was_hold(&hold.repo, &hold.name)?
        {
            return Err(QueryError::UnknownHold(hold.clone()));
        }

        let is_unfiltered =
            hold.is_none() && subject.is_none() && since.is_none() && until.is_none();
        let silent_nodes = silent
            .into_iter()
            .filter(|silent| until.is_none_or(|until| silent.shared_through <= until))
            .map(|silent| SilentNode { node: silent.node, since: silent.shared_through })
            .collect();
        let header = ExportHeader {
            format: FORMAT_NAME.into(),
            version: FORMAT_VERSION,
            trail: request.trail,
            complete: is_of_changes && is_unfiltered,
            hold,
            subject,
            since,
            until,
            call: request.call.clone(),
            head: past.log().head_at(past.seq)?.into(),
            exported_at: now.time,
            silent_nodes,
        };
        Ok(Self { store, horizon: query.trail_horizon(), request, header, seqs, past })
    }

    /// Writes the export. This blocks, and holds one entry in memory at a time.
    pub fn write(&self, out: impl Write) -> Result<(), ExportError> {
        match self.request.format {
            ExportFormat::Csv => self.write_csv(out),
            ExportFormat::Jsonl => self.write_json_lines(out),
        }
    }

    fn write_csv(&self, out: impl Write) -> Result<(), ExportError> {
        let mut sheet = SpreadsheetWriter::new(out, self.request.trail)?;

        match self.request.trail {
            TrailName::Changes => self
                .visit_changes(|entry, _, changes| sheet.write_entry(&self.past, entry, changes))?,
            TrailName::Decisions => self.visit_decisions(|entry| sheet.write_decision(entry))?,
        }

        for node in &self.header.silent_nodes {
            sheet.write_silent_node(node)?;
        }
        sheet.finish()
    }

    fn write_json_lines(&self, mut out: impl Write) -> Result<(), ExportError> {
        let mut chain = LineHashChain::default();
        let mut write_line = |line| writeln!(out, "{}", chain.seal(line));
        write_line(to_json_line(&self.header)?)?;

        let mut count = 0;
        let mut write_counted = |line| {
            write_line(line)?;
            count += 1;
            Ok(())
        };
        let mut signers = BTreeSet::new();
        match self.request.trail {
            TrailName::Changes => self.visit_changes(|entry, stored, changes| {
                if entry.evidence.is_some() {
                    signers.extend(entry.fact.account().cloned());
                }
                write_counted(change_line(entry, stored, changes, &self.past.log())?)
            })?,
            TrailName::Decisions => {
                self.visit_decisions(|entry| write_counted(decision_line(entry)?))?
            }
        }

        for did in &signers {
            if let Some(line) = key_history_line(&self.store, did)? {
                write_line(line)?;
            }
        }
        write_line(to_json_line(&ExportTrailer { count, head: self.header.head.clone() })?)?;
        Ok(out.flush()?)
    }

    /// Passes to `emit` each log entry that the request selects, with its stored bytes and the
    /// changes of records to show.
    fn visit_changes(
        &self,
        mut emit: impl FnMut(&LogEntry, &[u8], &[&LoggedRecordChange]) -> Result<(), ExportError>,
    ) -> Result<(), ExportError> {
        let start = self.past.at(self.seqs.start() - 1);
        let log = self.past.log();
        let start_time = log.head_at(start.seq.min(self.past.seq))?.time;
        let mut reach = FactFilter::new(self.request.filter.clone(), &start, start_time)?;
        let mut emit_if_selected =
            |reach: &FactFilter, entry: &LogEntry, stored: &[u8]| match select_changes(
                &self.past, reach, entry,
            )? {
                Some(changes) => emit(entry, stored, &changes),
                None => Ok(()),
            };

        if self.request.filter.hold.is_none() {
            for item in log.entries(self.seqs.clone()) {
                let (entry, stored) = item?;
                emit_if_selected(&reach, &entry, &stored)?;
            }
            return Ok(());
        }

        // Only entries about the accounts that bear on the hold are read. Each entry may change
        // which accounts those are, as rules come to refer to other groups.
        let end = self.past.at(*self.seqs.end());
        let mut seq = start.seq;
        while let Some(next) = end.next_about(reach.accounts(), seq)? {
            let (entry, stored) = log.entry(next)?;
            emit_if_selected(&reach, &entry, &stored)?;
            reach.follow(&end.at(next), &entry)?;
            seq = next;
        }
        Ok(())
    }

    /// Passes to `emit` each entry of the decision trail that the request selects.
    fn visit_decisions(
        &self,
        mut emit: impl FnMut(&TrailEntry) -> Result<(), ExportError>,
    ) -> Result<(), ExportError> {
        let ExportHeader { since, until, call, .. } = &self.header;
        let filter = DecisionFilter {
            filter: self.request.filter.clone(),
            allowed: None,
            call: call.clone(),
        };
        if let Some(dropped) = self.store.decisions().dropped()?
            && let Some(until) = until.filter(|until| *until < dropped.time)
        {
            // All that was asked for is gone, and an empty export would not say so.
            return emit(&TrailEntry { time: until, count: 0, ..dropped });
        }

        let start = (*since).max(self.horizon).unwrap_or_default();
        for entry in self.store.decisions().since((start, 0)) {
            let entry = entry?;
            if until.is_some_and(|until| entry.time > until) {
                break;
            }

            let is_wanted = match &entry.what {
                TrailEvent::Decided(decided) => filter.matches(decided),
                // What was lost may have been wanted.
                TrailEvent::Overload | TrailEvent::Crash | TrailEvent::Dropped => true,
            };
            if is_wanted {
                emit(&entry)?;
            }
        }
        Ok(())
    }
}

/// The log entries, up to `past`, that lie between the request's `since` and `until`.
fn seqs_in_span(past: &ViewAt, request: &ExportRequest) -> store::Result<RangeInclusive<u64>> {
    let log = past.log();
    let first = match request.since {
        Some(HistoryPoint::Seq(seq)) => seq.max(1),
        Some(HistoryPoint::Time(time)) => {
            log.seq_at(time.minus(Duration::from_micros(1)), past.seq)? + 1
        }
        None => 1,
    };
    let last = match request.until {
        Some(HistoryPoint::Seq(seq)) => seq.min(past.seq),
        Some(HistoryPoint::Time(time)) => log.seq_at(time, past.seq)?,
        None => past.seq,
    };
    Ok(first..=last)
}

/// The time that a bound stands for. A `seq` that the log has not reached stands for `now`.
fn time_of(
    bound: Option<HistoryPoint>,
    past: &ViewAt,
    now: Timestamp,
) -> store::Result<Option<Timestamp>> {
    Ok(match bound {
        Some(HistoryPoint::Seq(seq)) if seq <= past.seq => Some(past.log().head_at(seq)?.time),
        Some(HistoryPoint::Seq(_)) => Some(now),
        Some(HistoryPoint::Time(time)) => Some(time),
        None => None,
    })
}
