//! Finding out what a repair could not keep, so that the operator can be told.

use std::path::PathBuf;

use super::salvage::SalvagedDatabase;
use crate::{
    acl::{
        fact::{Fact, RecordBatch},
        record::Rule,
    },
    proto::{Did, Handle, RepoPath, Timestamp},
    store::{
        LogEntry, LogHead, Result,
        encoding::{decode, table_row_key},
        integrity::mark::ProgressMark,
    },
};

const MAX_LISTED_CHANGES: usize = 1_000;

/// What a damaged folder has lost.
pub struct RepairLoss {
    /// The last entry that was kept.
    pub head: LogHead,
    /// The log had got at least this far, by this time.
    pub reached_seq: u64,
    pub reached_time: Timestamp,
    /// How many of the lost entries could not even be read.
    pub unreadable_entries: u64,
    /// The lost changes to the hold's own repo that could still be read, oldest first.
    pub own_changes: Vec<LostChange>,
    /// How many more such changes there are than are listed.
    pub unlisted_changes: u64,
    /// The lost bindings of a registry's handles that could still be read.
    pub bindings: Vec<LostBinding>,
    pub was_in_cluster: bool,
    /// Where the damaged database now is.
    pub kept_at: Option<PathBuf>,
}

/// A handle that was bound to an account, and may now be free.
pub struct LostBinding {
    pub handle: Handle,
    pub did: Did,
}

/// A change of one record.
pub struct LostChange {
    pub time: Timestamp,
    pub path: RepoPath,
    pub is_deletion: bool,
    /// The account that the new record names.
    pub member: Option<Did>,
}

impl RepairLoss {
    /// Looks through `remains` for the entries after `head`.
    pub(super) fn find(
        head: LogHead,
        mark: ProgressMark,
        remains: &SalvagedDatabase,
    ) -> Result<Self> {
        let mut loss = Self {
            head,
            reached_seq: mark.seq,
            reached_time: mark.time,
            unreadable_entries: 0,
            own_changes: Vec::new(),
            unlisted_changes: 0,
            bindings: Vec::new(),
            was_in_cluster: mark.in_cluster,
            kept_at: None,
        };

        let own_repo = find_own_repo(remains);
        let mut readable_entries = 0;
        for (_, bytes) in remains.rows("log")? {
            let Ok(entry) = decode::<LogEntry>(&bytes, "log entry") else { continue };
            if entry.seq <= head.seq {
                continue;
            }
            readable_entries += 1;
            loss.reached_seq = loss.reached_seq.max(entry.seq);
            loss.reached_time = loss.reached_time.max(entry.time);

            if let Fact::Records(records) = &entry.fact
                && Some(&records.repo) == own_repo.as_ref()
            {
                loss.list_changes(records, entry.time, remains);
            }
            if let Fact::Binding { handle, did, released: false } = entry.fact
                && loss.bindings.len() < MAX_LISTED_CHANGES
            {
                loss.bindings.push(LostBinding { handle, did });
            }
        }

        loss.unreadable_entries = loss.reached_seq.saturating_sub(head.seq + readable_entries);
        Ok(loss)
    }

    fn list_changes(&mut self, records: &RecordBatch, time: Timestamp, remains: &SalvagedDatabase) {
        for change in &records.changes {
            if self.own_changes.len() == MAX_LISTED_CHANGES {
                self.unlisted_changes += 1;
                continue;
            }

            let record = change.cid.and_then(|cid| remains.get("blocks", &cid.to_bytes()));
            let rule = record.map(|bytes| Rule::read(&records.repo, change.path.clone(), &bytes));
            self.own_changes.push(LostChange {
                time,
                path: change.path.clone(),
                is_deletion: change.cid.is_none(),
                member: rule.and_then(|rule| rule.member),
            });
        }
    }
}

/// The repo that the folder's hold keeps, which no PDS could give back.
fn find_own_repo(remains: &SalvagedDatabase) -> Option<Did> {
    /// The part of that repo's head that names it.
    #[derive(serde::Deserialize)]
    struct NamedRepo {
        did: Did,
    }

    let row = remains.get("hold", &table_row_key("repo", "head"))?;
    decode::<NamedRepo>(&row, "repo").ok().map(|head| head.did)
}
