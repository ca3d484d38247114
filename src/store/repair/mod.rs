//! Making a damaged data folder usable again, from the part of its log that is whole.
//!
//! The result is treated as a restored folder is. Rows and notes may be older or newer than the
//! log, so whatever has to agree with the log is dropped, and made again by its owner.

mod salvage;

use std::{
    fs,
    path::{Path, PathBuf},
};

use self::salvage::Salvage;
use super::{
    Entry, Head, Result,
    backup::Stage,
    disk::{Batch, BulkWriter, Disk, Space, decode, encode, key},
    folder::{DATABASE, Folder, REPAIRING, remove_folder},
    integrity::{Cure, mark::Mark},
    notes::{self, Checkpoint, Restoration, Usage},
    ownership::ActingAsOwner,
    prove,
    refold::{self, RefoldError},
    view,
};
use crate::{
    acl::{
        Section,
        fact::{Fact, Records},
        record::Rule,
    },
    proto::{Clock, Did, RepoPath, Timestamp, mst::BlockSource},
};

/// Damaged databases are kept under this name, followed by the time of their repair.
const DAMAGED_PREFIX: &str = "db.damaged-";
/// The hold signs its repo again from the view, and pulls private rules whole. An upload is lost,
/// as in a restore.
const DROPPED_TABLES: [&str; 5] = ["repo", "event", "space copy", "upload", "receipt"];
const MAX_LISTED_CHANGES: usize = 1_000;

/// What a repair did.
pub enum Repair {
    NothingWasWrong(Head),
    RebuiltView(Head),
    Salvaged(Box<Loss>),
}

/// What a damaged folder has lost.
pub struct Loss {
    /// The last entry that was kept.
    pub head: Head,
    /// The log had got at least this far, by this time.
    pub reached_seq: u64,
    pub reached_time: Timestamp,
    /// The lost changes to the hold's own repo that could still be read, oldest first.
    pub own_changes: Vec<LostChange>,
    pub was_in_cluster: bool,
    /// Where the damaged database now is.
    pub kept_at: Option<PathBuf>,
}

/// A change of one record.
pub struct LostChange {
    pub time: Timestamp,
    pub path: RepoPath,
    pub is_deletion: bool,
    /// The account that the new record names.
    pub member: Option<Did>,
}

/// `progress` is told how much of a stage is done, and of about how much.
pub fn repair(
    path: &Path,
    mut progress: impl FnMut(Stage, u64, u64),
) -> std::result::Result<Repair, RefoldError> {
    let mut verifying = |done, total| progress(Stage::Verifying, done, total);
    let cure = match refold::verify(path, &mut verifying) {
        Ok(head) => return Ok(Repair::NothingWasWrong(head)),
        Err(fault) => fault.cure().ok_or(fault)?,
    };
    if cure == Cure::Rebuild {
        match refold::rebuild_with(path, refold::Proofs::Check, &mut verifying) {
            Ok(head) => return Ok(Repair::RebuiltView(head)),
            Err(fault) if fault.cure().is_some() => {}
            Err(error) => return Err(error),
        }
    }

    let _owner = ActingAsOwner::of(path);
    let folder = Folder::open(path)?;
    let failed = |error| folder.error(error);
    let work = path.join(REPAIRING);
    let damaged = find_damaged_database(path).map_err(failed)?;
    remove_folder(&work).and_then(|()| folder.make_private_folder(REPAIRING)).map_err(failed)?;

    let repaired = work.join("repaired");
    let salvage = Salvage::of(&damaged, &work.join("salvaged"))?;
    let mark = Mark::read(path).map_err(failed)?.unwrap_or_default();
    let mut loss = fill(&repaired, &salvage, mark, &mut progress)?;
    drop(salvage);
    refold::rebuild(&repaired, |done, total| progress(Stage::Verifying, done, total))?;
    note_repair(&Disk::open(&repaired)?, loss.head)?;

    if damaged.exists() {
        let kept_at = path.join(format!("{DAMAGED_PREFIX}{}", Clock::System.now().micros()));
        fs::rename(&damaged, &kept_at).map_err(failed)?;
        loss.kept_at = Some(kept_at);
    }
    folder.take_database_from(&repaired)?;
    remove_folder(&work).map_err(failed)?;
    Ok(Repair::Salvaged(Box::new(loss)))
}

/// A repair that was cut short may have moved the database aside already.
fn find_damaged_database(folder: &Path) -> std::io::Result<PathBuf> {
    let database = folder.join(DATABASE);
    if database.exists() || !folder.join(REPAIRING).exists() {
        return Ok(database);
    }

    let mut newest = None;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with(DAMAGED_PREFIX) {
            newest = newest.max(Some(entry.path()));
        }
    }
    Ok(newest.unwrap_or(database))
}

/// Copies what is worth keeping into a new data folder at `path`.
fn fill(
    path: &Path,
    salvage: &Salvage,
    mark: Mark,
    progress: &mut impl FnMut(Stage, u64, u64),
) -> Result<Loss> {
    let disk = Disk::open(path)?;
    let mut writer = BulkWriter::new(&disk);
    let dropped_tables = DROPPED_TABLES.map(|table| key(b't', &[table]));
    let spaces = [
        ("blocks", Space::Blocks),
        ("notes", Space::Notes),
        ("hold", Space::Hold),
        ("decisions", Space::Decisions),
    ];
    for (name, space) in spaces {
        for (key, value) in salvage.rows(name)? {
            let is_kept = match space {
                Space::Notes => notes::outlasts_repair(&key),
                Space::Hold => !dropped_tables.iter().any(|table| key.starts_with(table)),
                _ => true,
            };
            if is_kept {
                writer.put(space, key.to_vec(), value.to_vec())?;
            }
        }
    }
    writer.flush()?;

    let mut loss = Loss {
        head: Head::default(),
        reached_seq: mark.seq,
        reached_time: mark.time,
        own_changes: Vec::new(),
        was_in_cluster: mark.in_cluster,
        kept_at: None,
    };
    let own_repo = find_own_repo(salvage)?;
    let total = salvage.count("log")?;
    for (key, bytes) in salvage.rows("log")? {
        let Ok(entry) = decode::<Entry>(&bytes, "log entry") else { continue };
        progress(Stage::Reading, entry.seq, total.max(entry.seq));
        loss.reached_seq = loss.reached_seq.max(entry.seq);
        loss.reached_time = loss.reached_time.max(entry.time);

        if let Some(head) = loss.head.followed_by(&entry, &bytes)
            && is_proven(&entry, &disk)
        {
            loss.head = head;
            writer.put(Space::Log, key.to_vec(), bytes.to_vec())?;
        } else if let Fact::Records(records) = &entry.fact
            && Some(&records.repo) == own_repo.as_ref()
        {
            loss.list_changes(records, entry.time, &disk);
        }
    }
    writer.flush()?;
    disk.sync()?;
    Ok(loss)
}

/// The repo that the folder's hold keeps, which no PDS could give back.
fn find_own_repo(salvage: &Salvage) -> Result<Option<Did>> {
    #[derive(serde::Deserialize)]
    struct OwnHead {
        did: Did,
    }

    let head_key = key(b't', &["repo", "head"]);
    let head = salvage.rows("hold")?.find(|(key, _)| *key == head_key);
    Ok(head.and_then(|(_, row)| decode::<OwnHead>(&row, "repo").ok()).map(|head| head.did))
}

fn is_proven(entry: &Entry, disk: &Disk) -> bool {
    let Fact::Records(records) = &entry.fact else { return true };
    prove(entry, records, &Vec::from_iter(&records.changes), &disk.log()).is_ok()
}

impl Loss {
    fn list_changes(&mut self, records: &Records, time: Timestamp, disk: &Disk) {
        let log = disk.log();
        let room = MAX_LISTED_CHANGES - self.own_changes.len();
        for change in records.changes.iter().take(room) {
            let record = change.cid.and_then(|cid| log.block(&cid).ok());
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

/// Marks the folder as restored, and has every followed repo read whole again.
fn note_repair(disk: &Disk, head: Head) -> Result<()> {
    let mut batch = Batch::default();
    for (section, _) in view::current(disk.space(Space::View), head.seq)?.sections() {
        let key = notes::checkpoint_key(&section);
        let Section { repo, scope } = section;
        let blank = Checkpoint { repo, scope, head: None, rules: 0, usage: Usage::default() };
        batch.set(Space::Notes, key, Some(encode(&blank)?));
    }
    // Where the old checkpoint was kept, it still tells what the repo has been charged.
    for checkpoint in disk.notes().checkpoints()? {
        let key = notes::checkpoint_key(&checkpoint.section());
        let reset = Checkpoint { head: None, rules: 0, ..checkpoint };
        batch.set(Space::Notes, key, Some(encode(&reset)?));
    }

    let restoration = Restoration { seq: head.seq, time: Clock::System.now().max(head.time) };
    batch.set(Space::Notes, restoration.key(), Some(encode(&restoration)?));
    // The trail then shows that decisions may be missing.
    batch.set(Space::Notes, notes::RECORDING.into(), Some(Vec::new()));
    disk.write(batch, true)
}
