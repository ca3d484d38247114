//! Reading a list or CSV of accounts, as editors and spreadsheets save them.
//!
//! Start at [`read`]. A file with a header is read by `table.rs`, and any other by `list.rs`.
//! Nothing here does I/O.

mod list;
mod table;

use super::plan::RuleTerms;
use crate::proto::{DidOrHandle, SyntaxError, Timestamp, text::is_unsafe, trim_pasted};

const DELIMITERS: [char; 3] = [',', ';', '\t'];

/// One account to import, with the terms that the file gives it.
#[derive(Debug, PartialEq, Eq)]
pub struct RosterRow {
    pub line: usize,
    pub account: DidOrHandle,
    /// The other names in the row, which must be the same account's.
    pub aliases: Vec<DidOrHandle>,
    pub terms: RuleTerms,
}

/// A line that cannot be imported, and what is wrong with it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RosterFault {
    pub line: usize,
    pub problem: String,
}

/// All that was read from a file of accounts.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct CrewRoster {
    pub rows: Vec<RosterRow>,
    pub faults: Vec<RosterFault>,
    /// The names of the header's columns that give neither an account nor a term.
    pub unused_columns: Vec<String>,
}

/// Reads a file of accounts. `text` must have only `\n` for line ends.
pub fn read(text: &str, now: Timestamp) -> CrewRoster {
    // Comments become blank lines, so that neither their quotes nor their commas count.
    let lines: Vec<&str> = text
        .split('\n')
        .map(|line| if is_comment(trim_pasted(line)) { "" } else { line })
        .collect();

    table::read(&lines, now).unwrap_or_else(|| list::read(&lines))
}

/// Whether a line is a comment, or the `sep=` hint that spreadsheets write.
fn is_comment(line: &str) -> bool {
    line.starts_with("# ")
        || (line.starts_with('#') && !line.contains(DELIMITERS))
        || line.to_ascii_lowercase().starts_with("sep=")
}

/// Reads a DID or a handle. It also reads what people paste: a profile's address, or a handle
/// with the `'` that a spreadsheet puts before an `@`.
pub fn parse_account(text: &str) -> Result<DidOrHandle, SyntaxError> {
    let text = trim_pasted(trim_pasted(text).trim_start_matches('\'')).trim_matches(is_unsafe);
    let bare = match text.split_once("/profile/") {
        Some((_, account)) => account,
        None => text.trim_start_matches("at://"),
    };
    DidOrHandle::from_typed(bare.trim_end_matches('/'))
}

fn unquoted(cell: &str) -> &str {
    trim_pasted(trim_pasted(cell).trim_matches(['"', '“', '”']))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::plan::CrewRole;

    fn read(text: &str) -> CrewRoster {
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
                    vec![("a.test".into(), None), ("did:web:b.test".into(), Some(CrewRole::Read))],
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
                matches!(&faults[..], [fault] if fault.line == line && fault.problem.contains(expected)),
                "{text}: {faults:?}"
            );
        }
    }
}
