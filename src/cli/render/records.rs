//! The output of the commands that list or edit grants and bars. They read records straight from
//! their repo.

use serde::Deserialize;
use serde_json::Value;

use super::layout::{
    comma_list, join, json_text, optional, or_if_empty, prefixed, record_path, table,
};
use crate::{acl::BARRED, proto::text::printable};

/// The grants or bars of one hold.
#[derive(Deserialize)]
pub struct CrewRecordRows {
    records: Vec<CrewRecordRow>,
}

/// What is shown of a grant or bar. Fields that are copied as their owner wrote them have any
/// shape.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CrewRecordRow {
    uri: String,
    #[serde(default)]
    member: Value,
    handle: Option<String>,
    #[serde(default)]
    member_pattern: Value,
    actions: Option<Vec<String>>,
    state: String,
    expires_at: Option<String>,
    #[serde(default)]
    reason: Value,
}

impl CrewRecordRow {
    fn subjects(&self) -> String {
        join([json_text(&self.member), json_text(&self.member_pattern)], ", ")
    }

    fn action_list(&self) -> Option<String> {
        self.actions.as_deref().map(comma_list)
    }
}

pub fn record_table(list: &CrewRecordRows) -> String {
    let rows = list.records.iter().map(|record| {
        [
            record.subjects(),
            optional(&record.handle),
            record.action_list().unwrap_or_default(),
            printable(&record.state),
            optional(&record.expires_at),
            record_path(&record.uri),
            json_text(&record.reason),
        ]
    });
    let headings = ["WHO", "HANDLE", "ACTIONS", "STATE", "EXPIRES", "RECORD", "REASON"];
    or_if_empty(table(headings, rows), "None.")
}

pub fn edited_record(verb: &str, record: &CrewRecordRow) -> String {
    let kind = if record_path(&record.uri).starts_with(BARRED) { "bar on" } else { "grant to" };
    let account = match &record.handle {
        Some(handle) => format!("{} ({})", printable(handle), record.subjects()),
        None => record.subjects(),
    };

    let parts = [
        format!("{verb}: {kind} {account}"),
        prefixed("of ", &record.action_list()),
        prefixed("until ", &record.expires_at),
    ];
    join(parts, " ")
}
