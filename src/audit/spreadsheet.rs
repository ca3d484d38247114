//! CSV for spreadsheets: a row for each change of a record, with no evidence.

use std::io::Write;

use super::{
    ExportError, TrailName,
    line::{NO_PROOF, SilentNode},
    selection::effective_seq,
};
use crate::{
    acl::{
        call::CallInfo,
        fact::{DelegationLink, Fact, LoggedRecordChange, RecordBatch},
        record_uri,
    },
    proto::{
        data::record_to_json,
        text::{WordChoice, is_unsafe},
    },
    query::{RawRecordFields, record_kind},
    store::{
        LogEntry, ViewAt,
        decisions::{TrailEntry, TrailEvent},
    },
};

const CHANGE_COLUMNS: [&str; 17] = [
    "seq",
    "time",
    "kind",
    "account",
    "op",
    "rule",
    "hold",
    "subject",
    "handle",
    "role",
    "expiresAt",
    "reason",
    "rev",
    "actor",
    "detail",
    "delegations",
    "proof",
];
const DECISION_COLUMNS: [&str; 24] = [
    "time",
    "count",
    "subject",
    "handle",
    "hold",
    "action",
    "allowed",
    "reason",
    "rule",
    "degraded",
    "seq",
    "node",
    "via",
    "delegations",
    "entry",
    "method",
    "credential",
    "credentialId",
    "tokenName",
    "digest",
    "repository",
    "space",
    "size",
    "refusal",
];
/// A cell holds 32,767 UTF-16 units in Excel.
const MAX_CELL_CHARS: usize = 16_000;

/// The text of a cell, made safe: bounded, on one line, and never read as a formula.
fn safe_cell(text: &str) -> String {
    let text: String =
        text.chars().take(MAX_CELL_CHARS).map(|c| if is_unsafe(c) { ' ' } else { c }).collect();

    // Where the list separator is a semicolon, a spreadsheet starts a cell there too.
    text.split(';').map(escape_formula).collect::<Vec<_>>().join(";")
}

/// A leading apostrophe keeps what would be a formula as text.
fn escape_formula(text: &str) -> String {
    let start = text.trim_start_matches([' ', '"']).trim_start();
    let is_formula = start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    if is_formula { format!("'{text}") } else { text.into() }
}

fn or_blank(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn describe_delegations(links: &[DelegationLink]) -> String {
    Vec::from_iter(links.iter().map(|DelegationLink { cid, to }| format!("{to} ({cid})")))
        .join(" > ")
}

/// The cells that say what a decision was for, each after its column's name.
fn call_cells(call: &CallInfo) -> [(&'static str, String); 10] {
    let credential = call.credential.as_ref();
    [
        ("entry", call.entry.word().into()),
        ("method", call.method.to_string()),
        ("credential", or_blank(credential.map(|credential| credential.kind.word()))),
        ("credentialId", or_blank(credential.and_then(|credential| credential.id.as_ref()))),
        ("tokenName", or_blank(credential.and_then(|credential| credential.name.as_ref()))),
        ("digest", or_blank(call.digest.as_ref())),
        ("repository", or_blank(call.repository.as_ref())),
        ("space", or_blank(call.space.as_ref())),
        ("size", or_blank(call.size)),
        ("refusal", or_blank(call.refusal.map(WordChoice::word))),
    ]
}

/// A writer of one trail as CSV.
pub struct SpreadsheetWriter<W: Write> {
    out: csv::Writer<W>,
    columns: &'static [&'static str],
}

impl<W: Write> SpreadsheetWriter<W> {
    /// Starts the file, with a row that names the trail's columns.
    pub fn new(mut out: W, trail: TrailName) -> Result<Self, ExportError> {
        // Without a byte-order mark, Excel reads UTF-8 as a legacy code page.
        out.write_all("\u{feff}".as_bytes())?;

        let mut out = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(out);
        let columns: &[&str] =
            if trail == TrailName::Changes { &CHANGE_COLUMNS } else { &DECISION_COLUMNS };
        out.write_record(columns)?;
        Ok(Self { out, columns })
    }

    /// Writes a row from pairs of a column's name and its text. Other columns are left blank.
    fn write_row(&mut self, cells: &[(&str, String)]) -> Result<(), ExportError> {
        let cell_in = |column| match cells.iter().find(|(name, _)| name == column) {
            Some((_, text)) => safe_cell(text),
            None => String::new(),
        };
        Ok(self.out.write_record(self.columns.iter().map(cell_in))?)
    }

    /// Writes a log entry: a row for each of `changes`, or one row if the entry is of another kind.
    pub fn write_entry(
        &mut self,
        past: &ViewAt,
        entry: &LogEntry,
        changes: &[&LoggedRecordChange],
    ) -> Result<(), ExportError> {
        match &entry.fact {
            Fact::Records(records) => self.write_record_changes(past, entry, records, changes),
            _ => self.write_other_fact(entry),
        }
    }

    fn write_other_fact(&mut self, entry: &LogEntry) -> Result<(), ExportError> {
        // A fact serializes as an object with one field, whose name is the fact's kind.
        let serde_json::Value::Object(fact) = serde_json::to_value(&entry.fact)? else {
            return Ok(());
        };
        let handle = match &entry.fact {
            Fact::Identity { identity, .. } => identity.verified_handle(entry.time),
            _ => None,
        };

        let cells = [
            ("kind", or_blank(fact.keys().next())),
            ("detail", or_blank(fact.values().next())),
            ("handle", or_blank(handle)),
        ];
        self.write_entry_row(entry, &cells)
    }

    fn write_record_changes(
        &mut self,
        past: &ViewAt,
        entry: &LogEntry,
        records: &RecordBatch,
        changes: &[&LoggedRecordChange],
    ) -> Result<(), ExportError> {
        let Some(effective) = effective_seq(past, entry, records)? else { return Ok(()) };

        for change in changes {
            let record_at = |seq| past.at(seq).record(&records.repo, &change.path);
            let (op, record) = match (record_at(effective - 1)?, record_at(effective)?) {
                (old, None) => ("delete", old),
                (None, new) => ("create", new),
                (Some(_), new) => ("update", new),
            };

            let written =
                RawRecordFields::read(record.as_ref().map_or(&[], |record| &record.bytes));
            let fields = |names: &[&str]| {
                names.iter().flat_map(|name| written.texts(name)).collect::<Vec<_>>().join(" ")
            };
            let cells = [
                ("kind", record_kind(&change.path).into()),
                ("op", op.into()),
                ("rule", record_uri(&records.repo, &change.path)),
                ("hold", fields(&["hold", "list"])),
                ("subject", fields(&["member", "memberPattern", "owner", "subject", "pds"])),
                ("role", fields(&["role", "permissions"])),
                ("expiresAt", fields(&["expiresAt"])),
                ("reason", fields(&["reason"])),
                ("rev", records.rev.to_string()),
                ("proof", if records.are_private() { NO_PROOF } else { "signed" }.into()),
                ("delegations", describe_delegations(&entry.delegations)),
                ("detail", or_blank(record.and_then(|record| record_to_json(&record.bytes)))),
            ];
            self.write_entry_row(entry, &cells)?;
        }
        Ok(())
    }

    /// Writes a row of `cells`, and of the cells that every row about `entry` has.
    fn write_entry_row(
        &mut self,
        entry: &LogEntry,
        cells: &[(&str, String)],
    ) -> Result<(), ExportError> {
        let actor = match &entry.fact {
            Fact::Admin { by, .. } => by.to_string(),
            _ => or_blank(entry.actor.as_ref()),
        };
        let common = [
            ("seq", entry.seq.to_string()),
            ("time", entry.time.to_string()),
            ("account", or_blank(entry.fact.account())),
            ("actor", actor),
        ];
        self.write_row(&[&common[..], cells].concat())
    }

    pub fn write_decision(&mut self, entry: &TrailEntry) -> Result<(), ExportError> {
        let time = ("time", entry.time.to_string());
        let count = ("count", entry.count.to_string());
        let node = ("node", or_blank(entry.node.as_ref()));

        match &entry.what {
            TrailEvent::Overload => {
                self.write_row(&[time, count, node, ("reason", "lost: overload".into())])
            }
            TrailEvent::Crash => self.write_row(&[time, node, ("reason", "lost: crash".into())]),
            TrailEvent::Dropped => {
                self.write_row(&[time, count, node, ("reason", "lost: dropped".into())])
            }
            TrailEvent::Decided(decided) => {
                let mut cells = vec![
                    time,
                    count,
                    ("subject", or_blank(decided.subject.as_ref())),
                    ("handle", or_blank(decided.handle.as_ref())),
                    ("hold", decided.hold.to_string()),
                    ("action", decided.action.to_string()),
                    ("allowed", decided.allowed.to_string()),
                    ("reason", decided.reason.to_string()),
                    ("rule", or_blank(decided.rule.as_ref())),
                    ("degraded", decided.degraded.to_string()),
                    ("seq", decided.seq.to_string()),
                    ("delegations", describe_delegations(&decided.delegations)),
                    (
                        "via",
                        Vec::from_iter(decided.via.iter().map(|step| &*step.group)).join(" > "),
                    ),
                    node,
                ];
                cells.extend(decided.call.iter().flat_map(|call| call_cells(call)));
                self.write_row(&cells)
            }
        }
    }

    /// Writes a row that says that a node's decisions are missing.
    pub fn write_silent_node(
        &mut self,
        SilentNode { node, since }: &SilentNode,
    ) -> Result<(), ExportError> {
        let reason = ("reason", "missing from here on: the node did not answer".into());
        self.write_row(&[("time", since.to_string()), ("node", node.to_string()), reason])
    }

    pub fn finish(mut self) -> Result<(), ExportError> {
        Ok(self.out.flush()?)
    }
}

#[cfg(test)]
mod tests {
    use super::safe_cell;

    #[test]
    fn no_cell_can_start_a_formula() {
        for (text, expected) in [
            ("=1+1", "'=1+1"),
            ("\t@SUM(A1)", "' @SUM(A1)"),
            ("a;-2", "a;'-2"),
            ("a\r\n=b", "a  =b"),
            ("é, \"plain\"", "é, \"plain\""),
        ] {
            assert_eq!(safe_cell(text), expected);
        }
    }
}
