//! CSV for spreadsheets: a row for each change of a record, with no evidence.

use std::io::Write;

use super::{
    ExportError, TrailName,
    line::{NO_PROOF, SilentNode},
};
use crate::{
    acl::{
        fact::{Change, Delegated, Fact},
        record_uri,
    },
    proto::text::is_unsafe,
    query::{Written, kind_of},
    store::{
        Entry, Past,
        decisions::{TrailEntry, What},
    },
};

const CHANGES: [&str; 17] = [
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
const DECISIONS: [&str; 14] = [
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
];
/// A cell holds 32,767 UTF-16 units in Excel.
const MAX_CELL_CHARS: usize = 16_000;

/// A leading apostrophe keeps what would be a formula as text.
fn cell(text: &str) -> String {
    let text: String =
        text.chars().take(MAX_CELL_CHARS).map(|c| if is_unsafe(c) { ' ' } else { c }).collect();
    // Where the list separator is a semicolon, a spreadsheet starts a cell there too.
    let guard = |part: &str| {
        let formula = part
            .trim_start_matches([' ', '"'])
            .trim_start()
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        if formula { format!("'{part}") } else { part.into() }
    };
    text.split(';').map(guard).collect::<Vec<_>>().join(";")
}

fn text(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn chain(links: &[Delegated]) -> String {
    Vec::from_iter(links.iter().map(|Delegated { cid, to }| format!("{to} ({cid})"))).join(" > ")
}

pub struct Sheet<W: Write> {
    out: csv::Writer<W>,
    columns: &'static [&'static str],
}

impl<W: Write> Sheet<W> {
    pub fn new(mut out: W, trail: TrailName) -> Result<Self, ExportError> {
        // Without the mark, Excel reads UTF-8 as a legacy code page.
        out.write_all("\u{feff}".as_bytes())?;
        let mut out = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(out);
        let columns: &[&str] = if trail == TrailName::Changes { &CHANGES } else { &DECISIONS };
        out.write_record(columns)?;
        Ok(Self { out, columns })
    }

    fn row(&mut self, cells: &[(&str, String)]) -> Result<(), ExportError> {
        let value = |column| {
            cells
                .iter()
                .find(|(name, _)| name == column)
                .map_or(String::new(), |(_, text)| cell(text))
        };
        Ok(self.out.write_record(self.columns.iter().map(value))?)
    }

    pub fn change(
        &mut self,
        past: &Past,
        entry: &Entry,
        changes: &[&Change],
    ) -> Result<(), ExportError> {
        let common = [
            ("seq", entry.seq.to_string()),
            ("time", entry.time.to_string()),
            ("account", text(entry.fact.account())),
        ];
        let Fact::Records(records) = &entry.fact else {
            let serde_json::Value::Object(fact) = serde_json::to_value(&entry.fact)? else {
                return Ok(());
            };
            let handle = match &entry.fact {
                Fact::Identity { identity, .. } => identity.verified_handle(entry.time),
                _ => None,
            };
            let own = [
                ("kind", text(fact.keys().next())),
                ("detail", text(fact.values().next())),
                ("handle", text(handle)),
                ("actor", text(entry.actor.as_ref())),
            ];
            return self.row(&[&common[..], &own].concat());
        };
        let closing = records.part.map_or(Ok(Some(entry.seq)), |part| {
            past.closing(&records.repo, &records.scope, part.change)
        })?;
        // The parts of a change that was never closed changed nothing.
        let Some(closing) = closing else { return Ok(()) };
        for change in changes {
            let version = |seq| past.at(seq).record(&records.repo, &change.path);
            let (op, record) = match (version(closing - 1)?, version(closing)?) {
                (old, None) => ("delete", old),
                (None, new) => ("create", new),
                (Some(_), new) => ("update", new),
            };
            let written = Written::read(record.as_ref().map_or(&[], |record| &record.bytes));
            let fields = |names: &[&str]| {
                names.iter().flat_map(|name| written.texts(name)).collect::<Vec<_>>().join(" ")
            };
            let own = [
                ("kind", kind_of(&change.path).into()),
                ("op", op.into()),
                ("rule", record_uri(&records.repo, &change.path)),
                ("hold", fields(&["hold", "list"])),
                ("subject", fields(&["member", "memberPattern", "owner", "subject", "pds"])),
                ("role", fields(&["role", "permissions"])),
                ("expiresAt", fields(&["expiresAt"])),
                ("reason", fields(&["reason"])),
                ("rev", records.rev.to_string()),
                ("proof", if records.are_private() { NO_PROOF } else { "signed" }.into()),
                ("actor", text(entry.actor.as_ref())),
                ("delegations", chain(&entry.delegations)),
                (
                    "detail",
                    text(record.and_then(|record| crate::proto::data::as_json(&record.bytes))),
                ),
            ];
            self.row(&[&common[..], &own].concat())?;
        }
        Ok(())
    }

    pub fn decision(&mut self, entry: &TrailEntry) -> Result<(), ExportError> {
        let (time, count) = (("time", entry.time.to_string()), ("count", entry.count.to_string()));
        let node = ("node", text(entry.node.as_ref()));
        match &entry.what {
            What::Overload => self.row(&[time, count, node, ("reason", "lost: overload".into())]),
            What::Crash => self.row(&[time, node, ("reason", "lost: crash".into())]),
            What::Dropped => self.row(&[time, count, node, ("reason", "lost: dropped".into())]),
            What::Decided(it) => self.row(&[
                time,
                count,
                ("subject", text(it.subject.as_ref())),
                ("handle", text(it.handle.as_ref())),
                ("hold", it.hold.to_string()),
                ("action", it.action.to_string()),
                ("allowed", it.allowed.to_string()),
                ("reason", it.reason.to_string()),
                ("rule", text(it.rule.as_ref())),
                ("degraded", it.degraded.to_string()),
                ("seq", it.seq.to_string()),
                ("delegations", chain(&it.delegations)),
                ("via", Vec::from_iter(it.via.iter().map(|step| &*step.group)).join(" > ")),
                node,
            ]),
        }
    }

    pub fn silent(&mut self, SilentNode { node, since }: &SilentNode) -> Result<(), ExportError> {
        let reason = ("reason", "missing from here on: the node did not answer".into());
        self.row(&[("time", since.to_string()), ("node", node.to_string()), reason])
    }

    pub fn finish(mut self) -> Result<(), ExportError> {
        Ok(self.out.flush()?)
    }
}

#[cfg(test)]
mod tests {
    use super::cell;

    #[test]
    fn no_cell_can_start_a_formula() {
        for (text, expected) in [
            ("=1+1", "'=1+1"),
            ("\t@SUM(A1)", "' @SUM(A1)"),
            ("a;-2", "a;'-2"),
            ("a\r\n=b", "a  =b"),
            ("é, \"plain\"", "é, \"plain\""),
        ] {
            assert_eq!(cell(text), expected);
        }
    }
}
