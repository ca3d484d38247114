//! The keys of the view's keyspace. The first byte of a key says what kind of row the key is for.

use super::encoding::{make_key, with_number};
use crate::{
    acl::{fact::SectionScope, is_hold_path},
    proto::{Did, RepoPath, Timestamp},
};

/// The latest fact in each slot. A slot is what a fact is about, such as one account's identity.
pub const CURRENT: u8 = b'c';
/// Every fact that each slot has had, newest first.
pub const HISTORY: u8 = b'h';
/// Every version of each hold record, newest first.
pub const RECORD: u8 = b'r';
/// The position at which each spanning change was closed.
const CLOSED: u8 = b'x';
/// Every version of each record outside the hold collections, newest first.
pub const MEMBERSHIP: u8 = b'g';

// Indexes only ever grow. They say where to look, and the versions say what was true.

/// Indexes the log's entries by the account that they are about.
pub const BY_ACCOUNT: u8 = b'e';
/// Indexes accounts by their verified handles.
pub const BY_HANDLE: u8 = b'a';
/// Indexes hold records by the account that they name.
pub const BY_MEMBER: u8 = b'm';
/// Indexes hold records by the hold that they name.
pub const BY_HOLD: u8 = b'n';
/// Indexes hold records by the time at which they expire.
pub const BY_EXPIRY: u8 = b't';
/// Indexes declarations and records with patterns, by their hold.
pub const GENERAL: u8 = b'p';
/// Indexes the repos that could admit an account without naming the account.
pub const OPEN: u8 = b'q';
/// Indexes faulty records by the repo whose holds they speak of.
pub const FAULTY: u8 = b'f';
/// Indexes records outside the hold collections by the account that they name.
pub const BY_SUBJECT: u8 = b'l';
/// Indexes the hold records that refer to a membership.
pub const REFERRING: u8 = b'u';

/// Stands for "every hold" or "every repo" in a key.
pub const EVERY: &str = "*";

/// A time as a part of a key, padded so that such keys sort by time.
pub fn time_part(time: Timestamp) -> String {
    format!("{:019}", time.micros().max(0))
}

/// The start of the keys of all the versions of a record.
pub fn record_key(repo: &Did, path: &RepoPath) -> Vec<u8> {
    let tag = if is_hold_path(path.as_str()) { RECORD } else { MEMBERSHIP };
    make_key(tag, &[repo.as_str(), path.as_str()])
}

/// The key of the position at which a spanning change was closed.
pub fn closing_key(repo: &Did, scope: &SectionScope, change: u64) -> Vec<u8> {
    with_number(make_key(CLOSED, &[repo.as_str(), scope.as_str()]), change)
}
