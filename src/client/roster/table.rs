//! A CSV of accounts, whose header names its columns.

use std::str::FromStr;

use super::{CrewRoster, DELIMITERS, RosterFault, RosterRow, parse_account, unquoted};
use crate::{
    client::plan::{CrewRole, RequestedExpiry, RuleTerms},
    proto::{SyntaxError, Timestamp, trim_pasted},
};

// Names must match whole: `Invited by DID` and `Job role` are other things.
const ACCOUNT_COLUMNS: [&str; 7] =
    ["did", "handle", "account", "member", "subject", "user", "username"];
const ACCOUNT_PREFIXES: [&str; 7] = ["", "bluesky", "bsky", "atproto", "account", "member", "user"];
const ROLE_COLUMNS: [&str; 4] = ["role", "access", "accesslevel", "permission"];
const EXPIRY_COLUMNS: [&str; 9] = [
    "expire",
    "expiresat",
    "expiry",
    "expirydate",
    "expiration",
    "expirationdate",
    "until",
    "validuntil",
    "enddate",
];
/// Words that other products use for roles. They show that a column was meant to give roles.
const OTHER_ROLES: [&str; 7] = ["viewer", "reader", "readonly", "pull", "writer", "editor", "push"];

/// Reads the lines as a table. `None` if the first row is not a header.
pub fn read(lines: &[&str], now: Timestamp) -> Option<CrewRoster> {
    let text = lines.join("\n");
    let mut csv_rows = csv_rows(&text, delimiter(lines));
    let header = csv_rows.next()?;
    if !is_header(&header.cells) {
        return None;
    }

    let mut roster = CrewRoster::default();
    let columns = match RosterColumns::from_header(&header.cells) {
        Ok(columns) => columns,
        Err(problem) => {
            roster.faults.push(RosterFault { line: header.line, problem });
            return Some(roster);
        }
    };
    roster.unused_columns = columns
        .unused()
        .map(|column| columns.names[column].clone())
        .filter(|name| !name.is_empty())
        .collect();

    for row in csv_rows {
        match row.require_unambiguous(lines).and_then(|()| columns.read_row(&row, now)) {
            Ok(row) => roster.rows.push(row),
            Err(problem) => roster.faults.push(RosterFault { line: row.line, problem }),
        }
    }
    Some(roster)
}

/// The first delimiter on the first line that is not blank, or else a comma.
fn delimiter(lines: &[&str]) -> u8 {
    let first_line = lines.iter().find(|line| !line.trim().is_empty());
    first_line.and_then(|line| line.matches(DELIMITERS).next()?.bytes().next()).unwrap_or(b',')
}

/// The cells of one row of a CSV, and the line that the row starts on.
struct RosterCells {
    line: usize,
    cells: Vec<String>,
}

/// Splits a CSV into rows, and leaves out the empty rows.
fn csv_rows(text: &str, delimiter: u8) -> impl Iterator<Item = RosterCells> {
    let reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());

    let row = |record: csv::StringRecord| {
        // The reader's position is from before the blank lines that it skips.
        let line = record.position().map_or(0, |position| position.line() as usize);
        let offset = record.position().map_or(0, |position| position.byte() as usize);
        let blank_lines = text.bytes().skip(offset).take_while(|byte| *byte == b'\n').count();

        let cells = record.iter().map(|cell| unquoted(cell).to_owned()).collect();
        RosterCells { line: line + blank_lines, cells }
    };
    reader.into_records().flatten().map(row).filter(|row| !row.cells.iter().all(String::is_empty))
}

impl RosterCells {
    /// The text in a column, unless the cell is empty or missing.
    fn cell(&self, column: usize) -> Option<&String> {
        self.cells.get(column).filter(|cell| !cell.is_empty())
    }

    /// Parses the cell in `column`, if the table has that column and the cell is not empty.
    fn parse_cell<T: FromStr<Err = SyntaxError>>(
        &self,
        column: Option<usize>,
    ) -> Result<Option<T>, String> {
        let Some(text) = column.and_then(|column| self.cell(column)) else { return Ok(None) };
        text.parse::<T>().map(Some).map_err(|error| error.to_string())
    }

    /// Refuses a row that may be a comment, or whose open quote has swallowed later rows.
    fn require_unambiguous(&self, lines: &[&str]) -> Result<(), String> {
        if lines.get(self.line - 1).is_some_and(|text| trim_pasted(text).starts_with('#')) {
            return Err(
                "it may be a comment or a row; put a space after the #, or quote the cell".into()
            );
        }

        let later_lines = self.cells.iter().flat_map(|cell| cell.lines().skip(1));
        let mut swallowed_cells = later_lines.flat_map(|line| line.split(DELIMITERS));
        if swallowed_cells.any(|cell| parse_account(cell).is_ok()) {
            return Err("a quote that opens here takes in later rows; close it".into());
        }
        Ok(())
    }
}

/// A name's letters alone, in lower case and in the singular.
fn normalized(name: &str) -> String {
    name.to_lowercase().replace(|c: char| !c.is_alphabetic(), "").trim_end_matches('s').into()
}

fn columns_named(header: &[String], name: &str) -> Vec<usize> {
    let name = normalized(name);
    (0..header.len()).filter(|column| normalized(&header[*column]) == name).collect()
}

/// The columns that name accounts, in order of preference: a DID comes before a handle.
fn account_columns(header: &[String]) -> Vec<usize> {
    let mut columns = Vec::new();
    for name in ACCOUNT_COLUMNS {
        for prefix in ACCOUNT_PREFIXES {
            columns.extend(columns_named(header, &format!("{prefix}{name}")));
        }
    }
    columns
}

/// The column that has one of these names, if any. Two such columns are refused.
fn only_column(header: &[String], names: &[&str]) -> Result<Option<usize>, String> {
    let found: Vec<usize> = names.iter().flat_map(|name| columns_named(header, name)).collect();
    if let [first, second, ..] = found[..] {
        return Err(format!(
            "{:?} and {:?} could mean the same; keep one",
            header[first], header[second]
        ));
    }
    Ok(found.first().copied())
}

/// A header names a column of accounts, and holds no account itself.
fn is_header(cells: &[String]) -> bool {
    !account_columns(cells).is_empty() && cells.iter().all(|cell| parse_account(cell).is_err())
}

/// Whether `text` is an expiry that has not passed. A past date may be the day that someone joined.
fn is_future_expiry(text: &str, now: Timestamp) -> bool {
    match text.parse() {
        Ok(RequestedExpiry::At(time)) => time > now,
        Ok(_) => true,
        Err(_) => false,
    }
}

/// Which of a table's columns give the account, the role and the expiry.
struct RosterColumns {
    names: Vec<String>,
    accounts: Vec<usize>,
    role: Option<usize>,
    expiry: Option<usize>,
}

impl RosterColumns {
    fn from_header(header: &[String]) -> Result<Self, String> {
        Ok(Self {
            names: header.into(),
            accounts: account_columns(header),
            role: only_column(header, &ROLE_COLUMNS)?,
            expiry: only_column(header, &EXPIRY_COLUMNS)?,
        })
    }

    /// The columns that give neither an account nor a term.
    fn unused(&self) -> impl Iterator<Item = usize> {
        (0..self.names.len()).filter(|column| {
            !self.accounts.contains(column) && ![self.role, self.expiry].contains(&Some(*column))
        })
    }

    fn read_row(&self, row: &RosterCells, now: Timestamp) -> Result<RosterRow, String> {
        if row.cells.iter().skip(self.names.len()).any(|cell| !cell.is_empty()) {
            return Err("it has more cells than the header".into());
        }
        self.require_no_stray_terms(row, now)?;

        let mut names = self.accounts.iter().filter_map(|column| row.cell(*column));
        let first_name = names.next().ok_or("it names no account")?;
        let terms = RuleTerms {
            role: row.parse_cell(self.role)?,
            expires: row.parse_cell(self.expiry)?,
            reason: None,
        };

        let account = parse_account(first_name).map_err(|error| error.to_string())?;
        let aliases = names.filter_map(|name| parse_account(name).ok()).collect();
        Ok(RosterRow { line: row.line, account, aliases, terms })
    }

    /// Refuses a role or an expiry in an unused column, since passing over either would grant more
    /// than was meant.
    fn require_no_stray_terms(&self, row: &RosterCells, now: Timestamp) -> Result<(), String> {
        for column in self.unused() {
            let Some(text) = row.cell(column) else { continue };
            let name = &self.names[column];

            let is_role = text.parse::<CrewRole>().is_ok()
                || OTHER_ROLES.contains(&normalized(text).as_str());
            let is_expiry = is_future_expiry(text, now) || normalized(name).contains("expir");
            let meant = if is_role && self.role.is_none() {
                "role"
            } else if is_expiry && self.expiry.is_none() {
                "expires"
            } else {
                continue;
            };

            return Err(format!(
                "{text:?} is in the unused column {name:?}; name that `{meant}`, or add an empty column that is"
            ));
        }
        Ok(())
    }
}
