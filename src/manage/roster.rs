//! A list or CSV of accounts, as editors and spreadsheets save them. No I/O.

use super::plan::{Expiry, Role, Terms};
use crate::proto::{Authority, SyntaxError, tidy};

/// Best first: a DID outlasts the handle beside it.
const ACCOUNT_COLUMNS: [&str; 7] =
    ["did", "handle", "account", "member", "subject", "user", "username"];
const ROLE_COLUMNS: [&str; 4] = ["role", "access", "permission", "action"];
const EXPIRY_COLUMNS: [&str; 3] = ["expir", "until", "validuntil"];

#[derive(Debug, PartialEq, Eq)]
pub struct Row {
    pub line: usize,
    pub account: Authority,
    pub terms: Terms,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Roster {
    pub rows: Vec<Row>,
    /// A line, and what is wrong with it.
    pub faults: Vec<(usize, String)>,
    pub unused_columns: Vec<String>,
}

/// Also reads what people paste: a profile's address, or a spreadsheet's guard before an `@`.
pub fn account(text: &str) -> Result<Authority, SyntaxError> {
    let text =
        tidy(tidy(text).trim_start_matches('\'')).trim_matches(crate::proto::text::is_unsafe);
    let bare = text
        .split_once("/profile/")
        .map_or(text.trim_start_matches("at://"), |(_, account)| account);
    Authority::from_typed(bare.trim_end_matches('/'))
}

#[derive(Default)]
struct Columns {
    accounts: Vec<usize>,
    role: Option<usize>,
    expiry: Option<usize>,
    count: usize,
}

fn is_column(name: &str, known: &str) -> bool {
    let words = name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words
        .map(|word| word.trim_end_matches('s'))
        .next_back()
        .is_some_and(|last| last.eq_ignore_ascii_case(known))
}

impl Columns {
    /// `None` unless these cells are a header.
    fn read(cells: &[String]) -> Option<Result<Self, String>> {
        let named = |known| (0..cells.len()).filter(move |i| is_column(&cells[*i], known));
        let accounts: Vec<_> = ACCOUNT_COLUMNS.into_iter().flat_map(named).collect();
        if accounts.is_empty() || cells.iter().any(|cell| account(cell).is_ok()) {
            return None;
        }
        // Where two could be meant, a guess might give more than was meant.
        let only = |known: &[&str], what: &str| {
            let plain = |i: &usize| {
                cells[*i].to_ascii_lowercase().replace(|c: char| !c.is_alphanumeric(), "")
            };
            match Vec::from_iter(
                (0..cells.len()).filter(|i| known.iter().any(|name| plain(i).contains(name))),
            )[..]
            {
                [a, b, ..] => Err(format!(
                    "{:?} and {:?} could each be the {what}; keep one",
                    cells[a], cells[b]
                )),
                ref found => Ok(found.first().copied()),
            }
        };
        Some((|| {
            Ok(Self {
                accounts,
                role: only(&ROLE_COLUMNS, "role")?,
                expiry: only(&EXPIRY_COLUMNS, "expiry")?,
                count: cells.len(),
            })
        })())
    }

    fn is_used(&self, column: usize) -> bool {
        self.accounts.contains(&column) || [self.role, self.expiry].contains(&Some(column))
    }

    fn row(&self, cells: &[String]) -> Result<(Vec<Authority>, Terms), String> {
        if cells.iter().skip(self.count).any(|cell| !cell.is_empty()) {
            return Err("it has more cells than the header".into());
        }
        // Passing over a role under a mistyped header would grant the default instead.
        let stray = (0..cells.len()).find(|i| {
            self.role.is_none() && !self.is_used(*i) && cells[*i].parse::<Role>().is_ok()
        });
        if let Some(column) = stray {
            return Err(format!("{:?} looks like a role; name its column `role`", cells[column]));
        }
        let cell = |column: Option<usize>| cells.get(column?).filter(|cell| !cell.is_empty());
        let name = self
            .accounts
            .iter()
            .find_map(|column| cell(Some(*column)))
            .ok_or("it names no account")?;
        let read = || {
            let (role, expires) = (
                cell(self.role).map(|it| it.parse()).transpose()?,
                cell(self.expiry).map(|it| it.parse()).transpose()?,
            );
            Ok((vec![account(name)?], Terms { role, expires, reason: None }))
        };
        read().map_err(|error: SyntaxError| error.to_string())
    }
}

/// With no header, a line is accounts, and then perhaps a role and an expiry.
fn plain_row(cells: &[String]) -> Result<(Vec<Authority>, Terms), String> {
    let (mut accounts, mut terms) = (Vec::new(), Terms::default());
    let cells = cells
        .iter()
        .take_while(|cell| !cell.starts_with('#'))
        .map(|cell| cell.split(" #").next().unwrap_or_default());
    let words = cells.flat_map(|cell| {
        if cell.parse::<Expiry>().is_ok() { vec![cell] } else { cell.split_whitespace().collect() }
    });
    for word in words {
        match (account(word), word.parse(), word.parse()) {
            (Ok(account), ..) if terms == Terms::default() => accounts.push(account),
            (Err(error), ..) if accounts.is_empty() => return Err(error.to_string()),
            (_, Ok(role), _) if terms.role.is_none() => terms.role = Some(role),
            (_, _, Ok(expiry)) if terms.expires.is_none() => terms.expires = Some(expiry),
            _ => {
                return Err(format!(
                    "{word:?} does not fit ACCOUNT [ROLE] [EXPIRY]; for other columns, add a header such as handle,role,name"
                ));
            }
        }
    }
    Ok((accounts, terms))
}

/// `text` has only `\n` for line ends.
pub fn read(text: &str) -> Roster {
    // Comments become blank lines, so that neither their quotes nor their commas count.
    let is_skipped = |line: &str| {
        tidy(line).trim_start_matches('"').starts_with('#')
            || tidy(line).to_ascii_lowercase().starts_with("sep=")
    };
    let lines: Vec<_> = text
        .split('\n')
        .map(
            |line| if is_skipped(line) && !line.trim_start().starts_with("#,") { "" } else { line },
        )
        .collect();
    let delimiter = lines.iter().find_map(|line| {
        [b'\t', b';', b',']
            .into_iter()
            .filter(|it| line.as_bytes().contains(it))
            .min_by_key(|it| line.find(char::from(*it)))
    });
    let text = lines.join("\n");
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter.unwrap_or(b','))
        .from_reader(text.as_bytes());
    let (mut roster, mut columns, mut first) = (Roster::default(), None, true);
    for record in reader.records().flatten() {
        // The reader's position is from before the blank lines that it skips.
        let (line, at) =
            record.position().map_or((0, 0), |at| (at.line() as usize, at.byte() as usize));
        let line = line + text.bytes().skip(at).take_while(|byte| *byte == b'\n').count();
        let cells: Vec<_> = record
            .iter()
            .map(|cell| tidy(tidy(cell).trim_matches(['"', '“', '”'])).to_owned())
            .collect();
        if cells.iter().all(String::is_empty) {
            continue;
        }
        if record.iter().any(|cell| {
            cell.contains('\n')
                && cell
                    .lines()
                    .skip(1)
                    .any(|line| line.split([',', ';', '\t']).any(|it| account(it).is_ok()))
        }) {
            roster
                .faults
                .push((line, "a quote that opens here takes in later rows; close it".into()));
            continue;
        }
        match std::mem::take(&mut first).then(|| Columns::read(&cells)).flatten() {
            Some(Err(fault)) => return Roster { faults: vec![(line, fault)], ..roster },
            Some(Ok(header)) => {
                let unused = cells
                    .iter()
                    .enumerate()
                    .filter(|(i, name)| !header.is_used(*i) && !name.is_empty());
                (roster.unused_columns, columns) =
                    (unused.map(|(_, name)| name.clone()).collect(), Some(header));
            }
            None => match columns
                .as_ref()
                .map_or_else(|| plain_row(&cells), |columns| columns.row(&cells))
            {
                Ok((accounts, terms)) => {
                    roster.rows.extend(accounts.into_iter().map(|account| Row {
                        line,
                        account,
                        terms: terms.clone(),
                    }))
                }
                Err(fault) => roster.faults.push((line, fault)),
            },
        }
    }
    roster
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_of_saving_a_crew_reads_the_same() {
        for text in [
            "a.test\ndid:web:b.test read\n",
            "# the team, \"so far\n\n @A.test  # Alice\n\"did:web:b.test\" ,  Read ,,\n",
            "https://bsky.app/profile/a.test/\nat://did:web:b.test\tread",
            "Handle,Role\n'@a.test,\ndid:web:b.test,READ\n,\n",
            "sep=;\nName;Bluesky handle;DID;Access level\n\"Smith; Al\";a.test;;\nBo, Jr;old.test;did:web:b.test;read",
            "#,role,notes,accounts\n1,,\"two\nlines\",a.test\u{202c}\n2,read,,did:web:b.test",
        ] {
            let roster = read(text);
            let rows: Vec<_> =
                roster.rows.iter().map(|row| (row.account.to_string(), row.terms.role)).collect();
            assert_eq!(
                (rows, roster.faults),
                (
                    vec![("a.test".into(), None), ("did:web:b.test".into(), Some(Role::Read))],
                    vec![]
                ),
                "{text}"
            );
        }
    }

    #[test]
    fn a_bad_row_is_named_by_its_line() {
        for (text, line, expected) in [
            ("a.test\n\n\nal@example.com", 4, "not a DID or a handle"),
            ("a.test,wrte", 1, "does not fit"),
            ("a.test read b.test", 1, "does not fit"),
            ("# x\nhandle,rol\na.test,read", 3, "name its column"),
            ("handle,role\na.test,boss", 2, "not a role"),
            ("handle,role\n,read", 2, "names no account"),
            ("handle,expires\na.test,01/02/2030", 2, "not an expiry"),
            ("handle,expires\na.test,47500", 2, "not an expiry"),
            ("handle\na.test,read", 2, "more cells"),
            ("handle,role,old role\na.test,read,admin", 1, "keep one"),
            ("handle,note\na.test,\"oops\nb.test,fine\n", 2, "close it"),
            ("*.test", 1, "not a DID or a handle"),
        ] {
            let faults = read(text).faults;
            assert!(
                matches!(&faults[..], [(at, fault)] if *at == line && fault.contains(expected)),
                "{text}: {faults:?}"
            );
        }
    }
}
