//! The pieces that all output is built from. An empty string stands for "nothing to show".

use std::fmt::Display;

use serde::Serialize;
use serde_json::Value;

use crate::{acl::Step, proto::text::printable};

/// A longer cell does not widen its column.
const MAX_COLUMN_WIDTH: usize = 80;

/// The printable text of a value that may be absent.
pub fn optional(value: &Option<impl Display>) -> String {
    value.as_ref().map(printable).unwrap_or_default()
}

/// The printable text of each item, with commas between.
pub fn comma_list(items: &[impl Display]) -> String {
    items.iter().map(printable).collect::<Vec<_>>().join(", ")
}

/// The printable text of JSON that may have any shape, such as a field of someone's record.
pub fn json_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => printable(text),
        Value::Array(items) => items.iter().map(json_text).collect::<Vec<_>>().join(", "),
        other => printable(other),
    }
}

/// The name that the API gives to a variant of an enum.
pub fn api_name(variant: &impl Serialize) -> String {
    json_text(&serde_json::to_value(variant).unwrap_or_default())
}

/// A record's path, for where its repo is plain from the context.
pub fn record_path(uri: &str) -> String {
    printable(uri).splitn(4, '/').nth(3).unwrap_or_default().into()
}

/// The same as [`record_path`], for a record that may be absent.
pub fn optional_record_path(uri: &Option<String>) -> String {
    uri.as_deref().map(record_path).unwrap_or_default()
}

/// The memberships through which a rule applies, outermost first.
pub fn group_chain(via: &[Step]) -> String {
    join(via.iter().map(|step| printable(&step.group)), " > ")
}

/// Joins the parts that are not empty.
pub fn join(parts: impl IntoIterator<Item = String>, separator: &str) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(separator)
}

/// Joins the parts that are not empty, with a blank line between.
pub fn paragraphs(parts: impl IntoIterator<Item = String>) -> String {
    join(parts, "\n\n")
}

pub fn text_if(condition: bool, text: impl Into<String>) -> String {
    if condition { text.into() } else { String::new() }
}

/// A value after its prefix, or nothing if the value is absent.
pub fn prefixed(prefix: &str, value: &Option<impl Display>) -> String {
    text_if(value.is_some(), format!("{prefix}{}", optional(value)))
}

pub fn or_if_empty(text: String, fallback: &str) -> String {
    if text.is_empty() { fallback.into() } else { text }
}

/// A body under its title, or nothing if the body is empty.
pub fn titled(title: &str, body: String) -> String {
    text_if(!body.is_empty(), format!("{title}\n{body}"))
}

/// A line for each label whose value is not empty.
pub fn labelled_lines<const N: usize>(fields: [(&str, String); N]) -> String {
    let lines =
        fields.map(|(label, value)| text_if(!value.is_empty(), format!("{label:7} {value}")));
    join(lines, "\n")
}

/// Aligned columns, or nothing if there are no rows. A column with nothing in it is left out.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = rows.collect();

    let mut widths = [None; N];
    for (column, heading) in headings.iter().enumerate() {
        let widest_cell = rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        if widest_cell > 0 {
            widths[column] = Some(widest_cell.max(heading.len()).min(MAX_COLUMN_WIDTH));
        }
    }

    let line = |row: &[String; N]| {
        let mut cells = Vec::new();
        for (cell, width) in row.iter().zip(widths) {
            if let Some(width) = width {
                cells.push(format!("{cell:width$}"));
            }
        }
        cells.join("  ").trim_end().to_owned()
    };
    join(std::iter::once(&headings.map(String::from)).chain(&rows).map(line), "\n")
}
