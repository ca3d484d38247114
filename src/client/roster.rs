//! A list or CSV of accounts, as editors and spreadsheets save them. No I/O.

use super::plan::{Expiry, Role, Terms};
use crate::proto::{Authority, SyntaxError, Timestamp, tidy};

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
const OTHER_ROLES: [&str; 7] = ["viewer", "reader", "readonly", "pull", "writer", "editor", "push"];

#[derive(Debug, PartialEq, Eq)]
pub struct Row {
    pub line: usize,
    pub account: Authority,
    /// Its other names in the row, which must be the same account's.
    pub aliases: Vec<Authority>,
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

struct Columns {
    names: Vec<String>,
    accounts: Vec<usize>,
    role: Option<usize>,
    expiry: Option<usize>,
}

/// Only its letters, in lower case and the singular.
fn plain(name: &str) -> String {
    name.to_lowercase().replace(|c: char| !c.is_alphabetic(), "").trim_end_matches('s').into()
}

impl Columns {
    /// `None` unless these cells are a header.
    fn read(cells: &[String]) -> Option<Result<Self, String>> {
        let named =
            |known: String| (0..cells.len()).filter(move |i| plain(&cells[*i]) == plain(&known));
        let names = ACCOUNT_COLUMNS
            .iter()
            .flat_map(|name| ACCOUNT_PREFIXES.map(|prefix| format!("{prefix}{name}")));
        let accounts = Vec::from_iter(names.flat_map(named));
        if accounts.is_empty() || cells.iter().any(|cell| account(cell).is_ok()) {
            return None;
        }
        let only = |known: &[&str]| match Vec::from_iter(
            known.iter().flat_map(|name| named((*name).into())),
        )[..]
        {
            [a, b, ..] => {
                Err(format!("{:?} and {:?} could mean the same; keep one", cells[a], cells[b]))
            }
            ref found => Ok(found.first().copied()),
        };
        Some((|| {
            Ok(Self {
                names: cells.into(),
                accounts,
                role: only(&ROLE_COLUMNS)?,
                expiry: only(&EXPIRY_COLUMNS)?,
            })
        })())
    }

    fn unused(&self) -> impl Iterator<Item = usize> {
        (0..self.names.len())
            .filter(|i| !self.accounts.contains(i) && ![self.role, self.expiry].contains(&Some(*i)))
    }

    fn row(&self, line: usize, cells: &[String], now: Timestamp) -> Result<Vec<Row>, String> {
        if cells.iter().skip(self.names.len()).any(|cell| !cell.is_empty()) {
            return Err("it has more cells than the header".into());
        }
        let cell = |column: usize| cells.get(column).filter(|cell| !cell.is_empty());
        // Passing over a role or an expiry under another header would grant more than was meant.
        for (name, text) in
            self.unused().filter_map(|column| Some((&self.names[column], cell(column)?)))
        {
            let ends =
                text.parse().is_ok_and(|expiry| !matches!(expiry, Expiry::At(time) if time <= now))
                    || plain(name).contains("expir");
            let meant = match () {
                () if self.role.is_none()
                    && (text.parse::<Role>().is_ok() || OTHER_ROLES.contains(&&*plain(text))) =>
                {
                    "role"
                }
                () if self.expiry.is_none() && ends => "expires",
                () => continue,
            };
            return Err(format!(
                "{text:?} is in the unused column {name:?}; name that `{meant}`, or add an empty column that is"
            ));
        }
        let mut names = self.accounts.iter().filter_map(|column| cell(*column));
        let first = names.next().ok_or("it names no account")?;
        let read = || {
            let (role, expires) = (
                self.role.and_then(cell).map(|it| it.parse()).transpose()?,
                self.expiry.and_then(cell).map(|it| it.parse()).transpose()?,
            );
            let aliases = names.filter_map(|name| account(name).ok()).collect();
            Ok(vec![Row {
                line,
                account: account(first)?,
                aliases,
                terms: Terms { role, expires, reason: None },
            }])
        };
        read().map_err(|error: SyntaxError| error.to_string())
    }
}

/// With no header, a line is several accounts, or one with perhaps a role and an expiry.
fn plain_row(line: usize, text: &str) -> Result<Vec<Row>, String> {
    let (mut accounts, mut terms) = (Vec::new(), Terms::default());
    let cells = text.split('#').take(1).flat_map(|text| text.split(DELIMITERS)).map(unquoted);
    for word in cells.flat_map(|cell| {
        if cell.parse::<Expiry>().is_ok() { vec![cell] } else { cell.split_whitespace().collect() }
    }) {
        match (account(unquoted(word)), word.parse(), word.parse()) {
            (Ok(account), ..) if terms == Terms::default() => accounts.push(account),
            (Err(error), ..) if accounts.is_empty() => {
                return Err(format!(
                    "{error}; a header, if any, goes first and has a column `handle` or `did`"
                ));
            }
            (_, Ok(role), _) if accounts.len() == 1 && terms.role.is_none() => {
                terms.role = Some(role)
            }
            (_, _, Ok(expiry)) if accounts.len() == 1 && terms.expires.is_none() => {
                terms.expires = Some(expiry)
            }
            _ => {
                return Err(format!(
                    "{word:?} does not fit ACCOUNT [ROLE] [EXPIRY]; for other columns, add a header such as handle,role,name"
                ));
            }
        }
    }
    Ok(accounts
        .into_iter()
        .map(|account| Row { line, account, aliases: Vec::new(), terms: terms.clone() })
        .collect())
}

const DELIMITERS: [char; 3] = [',', ';', '\t'];

fn unquoted(cell: &str) -> &str {
    tidy(tidy(cell).trim_matches(['"', '“', '”']))
}

/// Each row that is not empty, with the line that it starts on.
fn records(text: &str, delimiter: u8) -> impl Iterator<Item = (usize, Vec<String>)> {
    let reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());
    let row = |record: csv::StringRecord| {
        // The reader's position is from before the blank lines that it skips.
        let (line, at) =
            record.position().map_or((0, 0), |at| (at.line() as usize, at.byte() as usize));
        (
            line + text.bytes().skip(at).take_while(|byte| *byte == b'\n').count(),
            Vec::from_iter(record.iter().map(|cell| unquoted(cell).to_owned())),
        )
    };
    reader
        .into_records()
        .flatten()
        .map(row)
        .filter(|(_, cells)| !cells.iter().all(String::is_empty))
}

impl Roster {
    fn add(&mut self, line: usize, rows: Result<Vec<Row>, String>) {
        match rows {
            Ok(rows) => self.rows.extend(rows),
            Err(fault) => self.faults.push((line, fault)),
        }
    }
}

/// `text` has only `\n` for line ends.
pub fn read(text: &str, now: Timestamp) -> Roster {
    // Comments become blank lines, so that neither their quotes nor their commas count.
    let is_skipped = |line: &str| {
        line.starts_with("# ")
            || line.starts_with('#') && !line.contains(DELIMITERS)
            || line.to_ascii_lowercase().starts_with("sep=")
    };
    let lines =
        Vec::from_iter(text.split('\n').map(|line| if is_skipped(tidy(line)) { "" } else { line }));
    let first = lines.iter().find(|line| !line.trim().is_empty());
    let delimiter =
        first.and_then(|line| line.matches(DELIMITERS).next()?.bytes().next()).unwrap_or(b',');
    let (text, mut roster) = (lines.join("\n"), Roster::default());
    let mut records = records(&text, delimiter);
    match records.next().and_then(|(line, cells)| Some((line, Columns::read(&cells)?))) {
        None => (1..).zip(lines).for_each(|(line, text)| roster.add(line, plain_row(line, text))),
        Some((line, Err(fault))) => roster.faults.push((line, fault)),
        Some((_, Ok(columns))) => {
            roster.unused_columns = columns
                .unused()
                .map(|column| columns.names[column].clone())
                .filter(|name| !name.is_empty())
                .collect();
            let has_rows = |cell: &String| {
                cell.lines()
                    .skip(1)
                    .flat_map(|line| line.split(DELIMITERS))
                    .any(|it| account(it).is_ok())
            };
            for (line, cells) in records {
                let rows = match lines.get(line - 1) {
                    Some(text) if tidy(text).starts_with('#') => Err(
                        "it may be a comment or a row; put a space after the #, or quote the cell"
                            .into(),
                    ),
                    _ if cells.iter().any(has_rows) => {
                        Err("a quote that opens here takes in later rows; close it".into())
                    }
                    _ => columns.row(line, &cells, now),
                };
                roster.add(line, rows);
            }
        }
    }
    roster
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Roster {
        super::read(text, "2030-01-01T00:00:00Z".parse().unwrap())
    }

    #[test]
    fn each_way_of_saving_a_crew_reads_the_same() {
        for text in [
            "a.test\ndid:web:b.test read\n",
            "# the team, \"so far\n\n @A.test  # replaces c.test, d.test; admin\n\"did:web:b.test\" ,  Read ,,\n",
            "https://bsky.app/profile/a.test/\nat://did:web:b.test\tread",
            "Handle,Role\n'@a.test,\ndid:web:b.test,READ\n,\n",
            "sep=;\nName;Bluesky handle;DID;Access level\n\"Smith; Al\";a.test;;\nBo, Jr;old.test;did:web:b.test;read",
            "member,Invited by DID,role,Job role,joined\na.test,did:web:c.test,,admin,2020-01-01\n# x.test,,\ndid:web:b.test,,read",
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
            ("# x\nhandle,rol\na.test,read", 3, "name that `role`"),
            ("handle,type\na.test,Read-only", 2, "name that `role`"),
            ("handle,duration\na.test,7d", 2, "name that `expires`"),
            ("handle,Access expires\na.test,1/2/30", 2, "name that `expires`"),
            ("team,handle\n#infra,a.test", 2, "comment or a row"),
            ("a.test, b.test admin", 1, "does not fit"),
            ("handle,role\na.test,boss", 2, "not a role"),
            ("handle,role\n,read", 2, "names no account"),
            ("handle,expires\na.test,01/02/2030", 2, "not an expiry"),
            ("handle,expires\na.test,47500", 2, "not an expiry"),
            ("handle\na.test,read", 2, "more cells"),
            ("handle,role,access\na.test,read,admin", 1, "keep one"),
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
